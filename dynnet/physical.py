"""The user's physical networks. Their methods only delegate to the layers below."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar, overload

import attrs
import control
import networkx as nx
import pandas as pd
from matplotlib.axes import Axes

from dynnet import files, storage
from dynnet.assessment.forecast.physical import forecast
from dynnet.assessment.forecast.plan import Planned
from dynnet.assessment.forecast.report import Forecast, delivered
from dynnet.assessment.physical import derived, prediction
from dynnet.assessment.physical.comparison import PhysicalComparison, compare
from dynnet.assessment.physical.derived import Derived, Mode
from dynnet.assessment.physical.identifiability import (
    PhysicalIdentifiability,
    check_identifiability,
)
from dynnet.assessment.physical.simulation import Initial, simulate
from dynnet.assessment.physical.summary import PhysicalSummary, headline, unsupported
from dynnet.assessment.physical.uncertainty import Uncertainty
from dynnet.assessment.physical.validation import validate
from dynnet.assessment.prediction import Kind, checked_horizon
from dynnet.assessment.residual_tests import Origin
from dynnet.assessment.spectra import Excitation
from dynnet.assessment.validation import Validation
from dynnet.data.dataset import Dataset, Signals
from dynnet.data.experiments import Data
from dynnet.errors import (
    AccuracyWarning,
    ArgumentTypeError,
    DeclarationWarning,
    checked_choice,
    warn_user,
)
from dynnet.graph import physical_conversion
from dynnet.identification.physical.accuracy import PhysicalAccuracy, predict_accuracy
from dynnet.identification.physical.identify import identify, with_noise_from
from dynnet.identification.physical.report import PhysicalReport
from dynnet.identification.settings import Focus
from dynnet.model.by_name import ByName
from dynnet.model.physical import edits
from dynnet.model.physical.components import Component, Components, Quantity
from dynnet.model.physical.declaration import ByNode, ByPair, declare, probable_typos
from dynnet.model.physical.description import Hold, Measure, PhysicalModel
from dynnet.numerics.seeds import Seed

_Network = TypeVar("_Network", bound="PhysicalNetwork")


@attrs.frozen(init=False, repr=False, eq=False)
class PhysicalNetwork:
    """Nodes joined by links without direction, in continuous time, as an immutable value.

    Declare one with `thermal` or `mechanical`. A component is a number, which is fixed, or a
    `Parameter`, which is estimated. Values are in the units of the data and of their `dt`.

    Examples
    --------
    >>> import dynnet as dn
    >>> room = dn.PhysicalNetwork.thermal(
    ...     {"air": 2e6}, {("air", "outside"): 80}, {("heater", "air"): 1},
    ...     sensor_noise={"air": 0.01},
    ... )
    >>> data = room.simulate(2000, dt=600, excitation_variance={"heater": 1e6}, seed=0)
    >>> fit = room.freed().structure().identify(data)
    >>> round(fit.conductance["outside", "air"].value, -1)
    80.0
    """

    _model: PhysicalModel

    def __init__(self, *arguments: object, **keywords: object) -> None:
        raise ArgumentTypeError("Declare it with PhysicalNetwork.thermal or .mechanical.")

    @staticmethod
    def thermal(
        capacity: ByNode,
        conductance: ByPair,
        inputs: ByPair | None = None,
        *,
        hidden: Iterable[str] = (),
        disturbed: Iterable[str] | ByNode | None = None,
        sensor_noise: ByNode | None = None,
        offsets: Iterable[str] | ByNode = (),
        hold: Hold = "constant",
        dt: float | None = None,
    ) -> "PhysicalNetwork":
        """``C x' + K x = B u``: a building, a battery pack or an RC circuit.

        Parameters
        ----------
        capacity
            That of each node. The names in it are the nodes.
        conductance
            That of each link, by its two ends. An end that is no node is a boundary, whose
            temperature is a signal in the data, or `GROUND`, which stays at zero.
        inputs
            The gain from each ``(signal, node)`` to the heat flow into that node.
        hidden
            The nodes that have no sensor.
        disturbed
            The nodes that a white heat flow enters; by default all. A mapping gives the intensity
            of each, which is the variance of the heat that it brings in a unit of time.
        sensor_noise
            The variance of each noisy sensor, or ``Unknown()``. By default every sensor's is
            estimated, and ``{}`` says that none is noisy.
        offsets
            The measured nodes and excitations whose readings are off by an unknown constant, or a
            mapping to those constants. All other levels are taken as physical.
        hold
            Whether the excitations are ``"constant"`` or ``"linear"`` between samples.
        dt
            The sample time of data that state none.
        """
        given = {"capacity": capacity, "conductance": conductance}
        return _declared(
            given, inputs, offsets, disturbed, sensor_noise, hidden, hold, "position", dt
        )

    @staticmethod
    def mechanical(
        mass: ByNode,
        damping: ByPair,
        stiffness: ByPair,
        inputs: ByPair | None = None,
        *,
        measures: Measure | Mapping[str, Measure] = "position",
        hidden: Iterable[str] = (),
        disturbed: Iterable[str] | ByNode | None = None,
        sensor_noise: ByNode | None = None,
        offsets: Iterable[str] | ByNode = (),
        hold: Hold = "constant",
        dt: float | None = None,
    ) -> "PhysicalNetwork":
        """``M x'' + D x' + K x = B u``: a structure, a drive train or an RLC circuit.

        The inputs and disturbances are forces. The other arguments are as in `thermal`.

        Parameters
        ----------
        mass
            That of each node.
        damping, stiffness
            Those of each link, by its two ends.
        measures
            ``"position"``, ``"velocity"`` or ``"acceleration"``: what is logged and predicted at
            all nodes, or by name. A boundary's signal is its position, unless it is named here.
        """
        given = {"mass": mass, "damping": damping, "stiffness": stiffness}
        return _declared(
            given, inputs, offsets, disturbed, sensor_noise, hidden, hold, measures, dt
        )

    # Reading

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names that have a capacity or a mass."""
        return self._model.nodes

    @property
    def hidden(self) -> tuple[str, ...]:
        """The nodes that have no sensor."""
        return self._model.hidden

    @property
    def boundaries(self) -> tuple[str, ...]:
        """The signals at the end of a link."""
        return self._model.boundaries

    @property
    def excitations(self) -> tuple[str, ...]:
        """The signals that drive the network: the inputs, and then the boundaries."""
        return self._model.excitations

    @property
    def hold(self) -> Hold:
        """How the excitations move between samples."""
        return self._model.hold

    @property
    def measures(self) -> Mapping[str, Measure]:
        """What the signal of each node and boundary is. A temperature counts as a position."""
        given = dict(self._model.measures)
        return ByName(
            "signal", ((name, given.get(name, "position")) for name in self._model.derivative)
        )

    @property
    def dt(self) -> float | None:
        """The sample time that was declared, or that of the data behind an estimate."""
        return self._model.dt

    @property
    def components(self) -> Mapping[str, Component]:
        """Every component, by a label such as ``"capacity['air']"``."""
        return ByName("component", ((one.label, one) for one in self._model.components))

    @property
    def capacity(self) -> Mapping[str, Component]:
        """That of each node of a thermal network."""
        return self._of("capacity")

    @property
    def conductance(self) -> Mapping[tuple[str, str], Component]:
        """That of each link of a thermal network, by its ends in either order."""
        return self._of("conductance")

    @property
    def mass(self) -> Mapping[str, Component]:
        """That of each node of a mechanical network."""
        return self._of("mass")

    @property
    def damping(self) -> Mapping[tuple[str, str], Component]:
        """That of each damper, by its ends in either order."""
        return self._of("damping")

    @property
    def stiffness(self) -> Mapping[tuple[str, str], Component]:
        """That of each spring, by its ends in either order."""
        return self._of("stiffness")

    @property
    def inputs(self) -> Mapping[tuple[str, str], Component]:
        """The gain of each input, by ``(signal, node)``."""
        return self._of("inputs")

    @property
    def offsets(self) -> Mapping[str, Component]:
        """By how much each signal that has an offset reads too high."""
        return self._of("offsets")

    @property
    def disturbed(self) -> Mapping[str, Component]:
        """The intensity of the disturbance at each node that has one."""
        return self._of("disturbed")

    @property
    def sensor_noise(self) -> Mapping[str, Component]:
        """The variance of each noisy sensor."""
        return self._of("sensor_noise")

    @property
    def time_constants(self) -> tuple[Derived, ...]:
        """Those of the modes that do not oscillate, the longest first."""
        return derived.modes(self._model, self._uncertainty)[0]

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The resonances, the lowest first, each with its `frequency` and `damping_ratio`."""
        return derived.modes(self._model, self._uncertainty)[1]

    def heat_loss_coefficient(self, nodes: Iterable[str] | None = None) -> Derived:
        """The steady heat flow that holds some nodes one degree above the boundaries and ground.

        Parameters
        ----------
        nodes
            By default the measured ones. The others, such as walls, settle in between.
        """
        return derived.heat_loss(self._model, nodes, self._uncertainty)

    def summary(self) -> PhysicalSummary:
        """Every component, and what follows from them, as a report."""
        return PhysicalSummary(self._model)

    def save(self, path: files.PathLike) -> None:
        """Write the network and its report as JSON, which `load` reads back bit for bit."""
        report = self._report
        storage.save(path, "identified physical" if report else "physical", self._model, report)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph, with the conductance or stiffness of each link that has one."""
        return self.summary().plot(ax)

    # Other libraries' objects

    def to_frame(self) -> pd.DataFrame:
        """A row for each component."""
        return self.summary().to_frame()

    def to_networkx(self) -> nx.Graph:
        """A fresh undirected graph of the nodes, the excitations and the ground.

        Each value is an attribute of its vertex or edge: ``capacity``, ``mass``, ``conductance``,
        ``damping``, ``stiffness``, ``gain``, ``offset``, ``disturbance`` or ``sensor_noise``. One
        that is not fixed also has, for example, ``mass_stderr`` and ``mass_parameter``.
        """
        return physical_conversion.to_networkx(self._model)

    @staticmethod
    def from_networkx(graph: nx.Graph) -> "PhysicalNetwork":
        """The network of a graph with the attributes of `to_networkx`, numbers or `Parameter`s.

        The vertices with a ``capacity`` or ``mass`` are the nodes. An edge with no value is a
        conductance or stiffness to be estimated.
        """
        return wrap(physical_conversion.from_networkx(graph))

    def to_statespace(self) -> control.StateSpace:
        """The continuous system from the excitations to all nodes, without noise or offsets.

        python-control allows no dot in a signal's name, so each becomes an underscore.
        """
        self._warn_of(self._undetermined)
        return physical_conversion.to_statespace(self._model)

    # Edits

    def structure(self) -> "PhysicalNetwork":
        """The network without its guesses and estimates. Fixed numbers and bounds stay."""
        return wrap(edits.structure(self._model))

    def freed(self) -> "PhysicalNetwork":
        """The network with each fixed number as the guess of a `Parameter`. Fixed gains stay."""
        return wrap(edits.freed(self._model))

    def with_components(self, **changes: Mapping[Any, Any]) -> "PhysicalNetwork":
        """The network with components added or replaced, and those given as `None` removed.

        The keywords are those of the declaration, as in ``stiffness={("a", "b"): 900}``.
        Estimates become guesses.
        """
        model, known = edits.replaced(self._model, changes), set(probable_typos(self._model))
        warn_user(DeclarationWarning(one) for one in probable_typos(model) if one not in known)
        return wrap(model)

    def with_hidden(self, *nodes: str) -> "PhysicalNetwork":
        """The network with these nodes hidden, and a sensor on every other."""
        return wrap(edits.with_hidden(self._model, nodes))

    def with_hold(self, hold: Hold) -> "PhysicalNetwork":
        """The network with its excitations ``"constant"`` or ``"linear"`` between samples."""
        checked_choice(hold, "hold", ("constant", "linear"))
        return wrap(edits.replaced(attrs.evolve(self._model, hold=hold), {}))

    # Before the experiment

    def check_identifiability(self) -> PhysicalIdentifiability:
        """Which components these sensors and inputs determine, and what remedies the others.

        It needs no values. The verdicts are local, and take the excitations to vary freely.
        """
        return check_identifiability(self._model)

    def predict_accuracy(
        self,
        samples: int | None = None,
        excitation: Excitation = 1.0,
        *,
        dt: float | None = None,
        initial: Initial = "mean",
    ) -> PhysicalAccuracy:
        """The Cramér-Rao bound for each component, taking the guesses or estimates as true.

        If every component is fixed, it is that of `freed`. Each sensor needs a variance, and a
        disturbance without an intensity is taken to be absent but still estimated.

        Parameters
        ----------
        samples
            The length of the experiment, unless signals in `excitation` give it.
        excitation
            The variance of white noise, a filter that shapes white noise of variance 1, or the
            signal itself: for all excitations, or by name, as in a `Dataset`.
        dt
            The sample time, unless `excitation` or the network has one.
        initial
            As in `simulate`. For a step from equilibrium, pass ``"steady"``.
        """
        result = predict_accuracy(self._model, samples, excitation, dt, initial)
        warn_user(AccuracyWarning(one.text) for one in result.ambiguities)
        return result

    def simulate(
        self,
        samples: int | None = None,
        *,
        r: Signals | None = None,
        dt: float | None = None,
        seed: Seed = None,
        excitation_variance: float | Mapping[str, float] = 1.0,
        initial: Initial = 0.0,
        burn_in: int = 0,
        include_hidden: bool = False,
    ) -> Dataset:
        """The nodes, as their sensors log them, and the excitations. Noise of no size is absent.

        Parameters
        ----------
        samples
            The length, unless `r` gives it.
        r
            Inputs and boundaries by name. What is not given is Gaussian white noise.
        dt
            The sample time, unless `r` or the network has one.
        seed
            For a repeatable draw.
        excitation_variance
            The variance of the excitations that are drawn, for all or by name.
        initial
            The temperature or position at which the nodes start, at rest: one number, or some by
            node. ``"steady"`` is the equilibrium under the excitations' first values, and
            ``"mean"`` that under their means.
        burn_in
            Run this many samples first, with the signals in `r` at their first values.
        include_hidden
            Add the hidden nodes to the result.
        """
        self._warn_of(self._undetermined if include_hidden else ())
        nodes = self.nodes if include_hidden else self._model.measured
        return simulate(
            self._model, samples, r, dt, seed, excitation_variance, burn_in, initial, nodes
        )

    # Identification and judging

    def identify(
        self, data: Data, *, focus: Focus = "auto", replace_outliers: bool = True
    ) -> "IdentifiedPhysicalNetwork":
        """The estimate of every `Parameter`. It needs no guesses.

        A component that the data do not determine has the value NaN, and gets a warning.

        Parameters
        ----------
        data
            Every excitation and every node that is not hidden, with their `dt`: a `Dataset`, a
            DataFrame with a time column, or a list of them. Cells may be empty (NaN).
        focus
            ``"prediction"`` is maximum likelihood, and ``"simulation"`` minimises the output error.
            By default that is taken only if `disturbed` was left open, the innovations are not
            white, and it simulates clearly better. ``report.focus`` says which and why.
        replace_outliers
            Whether to do without readings that all the others contradict, and without frozen,
            clipped or held ones. A warning names them.
        """
        model, report, diagnostics = identify(self._model, data, focus, replace_outliers)
        warn_user(diagnostics)
        return _made(IdentifiedPhysicalNetwork, _model=model, report=report)

    @overload
    def predict(
        self, data: Signals, kind: Kind = "one-step", *, horizon: int | None = None
    ) -> Dataset: ...
    @overload
    def predict(
        self, data: Sequence[Signals], kind: Kind = "one-step", *, horizon: int | None = None
    ) -> list[Dataset]: ...
    def predict(
        self, data: Data, kind: Kind = "one-step", *, horizon: int | None = None
    ) -> Dataset | list[Dataset]:
        """Every node at every sample of `data`, hidden ones too; a list for a list of experiments.

        The initial state is estimated from `data`, and so is noise that has no size. A node's
        prediction includes its sensor's offset.

        Parameters
        ----------
        kind
            ``"one-step"`` uses the past of every signal, ``"simulation"`` the excitations alone.
        horizon
            k, to predict each sample from the excitations and the readings up to k steps before.
        """
        horizon = checked_horizon(kind, horizon)
        records = with_noise_from(self._model, data, kind == "one-step")
        outputs = (
            prediction.predictions(records, horizon)
            if kind == "one-step"
            else prediction.simulations(records)
        )
        results = prediction.as_datasets(
            self._model, records.experiments, outputs, self._undetermined
        )
        return results if isinstance(data, list | tuple) else results[0]

    @overload
    def forecast(
        self,
        data: Signals,
        samples: int | None = None,
        *,
        r: Planned | None = None,
        confidence: float = 0.95,
        include_sensor_noise: bool = True,
    ) -> Forecast: ...
    @overload
    def forecast(
        self,
        data: Sequence[Signals],
        samples: int | None = None,
        *,
        r: Planned | Sequence[Planned] | None = None,
        confidence: float = 0.95,
        include_sensor_noise: bool = True,
    ) -> list[Forecast]: ...
    def forecast(
        self,
        data: Data,
        samples: int | None = None,
        *,
        r: Planned | Sequence[Planned] | None = None,
        confidence: float = 0.95,
        include_sensor_noise: bool = True,
    ) -> Forecast | list[Forecast]:
        """The nodes after the end of `data`, with intervals; a list for a list of experiments.

        The arguments and the result are those of `DynamicNetwork.forecast`. `r` holds the inputs
        and the boundaries. Noise that has no size is estimated from `data`, and levels are not.
        """
        options = confidence, include_sensor_noise, self._uncertainty
        origin = sum(self._report.samples) if self._report else 0, self._undetermined
        records = with_noise_from(self._model, data)
        return delivered(data, forecast(records, data, samples, r, *options, *origin))

    def validate(
        self, data: Data, *, before: Data | None = None, warm_up: int | None = None
    ) -> Validation:
        """How well the network simulates and predicts, tests of its residuals, and a verdict.

        The arguments and the report are those of `DynamicNetwork.validate`. The held-out simulation
        starts from the Kalman filter's state after the earlier samples.
        """
        origin = Origin(sum(self._report.samples)) if self._report else Origin()
        return validate(
            with_noise_from(self._model, data), origin, before, warm_up, self._undetermined
        )

    def compare(self, other: "PhysicalNetwork", confidence: float = 0.99) -> PhysicalComparison:
        """This network against the reference `other`, with the components that changed.

        Two estimates must come from separate records. Fixed numbers and guesses count as exact.

        Parameters
        ----------
        confidence
            The chance that no component at all is named if none has changed.
        """
        if not isinstance(other, PhysicalNetwork):
            raise ArgumentTypeError(
                f"compare takes a PhysicalNetwork, not a {type(other).__name__}."
            )
        doubtful = any(one and not one.explains_data for one in (self._report, other._report))
        return compare(self._model, other._model, confidence, doubtful)

    def __eq__(self, other: object) -> bool:
        return self._model == other._model if isinstance(other, PhysicalNetwork) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._model)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {headline(self._model)}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _of(self, quantity: Quantity) -> Components[Any]:
        return Components(quantity, self._model.components)

    @property
    def _report(self) -> PhysicalReport | None:
        return None

    @property
    def _uncertainty(self) -> Uncertainty | None:
        return self._report.uncertainty if self._report else None

    @property
    def _undetermined(self) -> tuple[str, ...]:
        return self._report.undetermined_nodes if self._report else ()

    @staticmethod
    def _warn_of(nodes: Sequence[str]) -> None:
        message = "The data did not determine the hidden node {!r}. Use only the other outputs."
        warn_user((AccuracyWarning(message.format(node)) for node in nodes), depth=1)


@attrs.frozen(init=False, repr=False, eq=False)
class IdentifiedPhysicalNetwork(PhysicalNetwork):  # type: ignore[override]
    """A physical network that came from data. Its components have standard errors."""

    report: PhysicalReport

    @property
    def log_likelihood(self) -> float:
        """That of the readings, in their own units."""
        return self.report.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of two networks on the same readings, the lower is the better."""
        return self.report.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which charges more for a parameter."""
        return self.report.bic

    @property
    def unsupported(self) -> tuple[str, ...]:
        """The labels of the links that are less than two standard errors above zero."""
        return unsupported(self._model)

    def summary(self) -> PhysicalSummary:
        """The components and derived values with their standard errors, and the warnings."""
        report = self.report
        notes = (report.headline(), *[str(report.focus)] * (report.focus.name == "simulation"))
        return PhysicalSummary(
            self._model,
            report.uncertainty,
            report.ambiguities,
            notes,
            report.warnings,
        )

    @property
    def _report(self) -> PhysicalReport:
        return self.report


KINDS: dict[str, tuple[type, type]] = {
    "physical": (PhysicalModel, type(None)),
    "identified physical": (PhysicalModel, PhysicalReport),
}
"""The types of the model and of the report in each kind of saved file."""


def wrap(model: PhysicalModel, report: PhysicalReport | None = None) -> PhysicalNetwork:
    """The user's object for a model."""
    if report is None:
        return _made(PhysicalNetwork, _model=model)
    return _made(IdentifiedPhysicalNetwork, _model=model, report=report)


def _made(kind: type[_Network], **fields: object) -> _Network:
    network = kind.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(network, name, value)
    return network


def _declared(
    components: Mapping[Any, Any],
    inputs: ByPair | None,
    offsets: object,
    disturbed: object,
    sensor_noise: object,
    hidden: Iterable[str],
    hold: Hold,
    measures: Measure | Mapping[str, Measure],
    dt: float | None,
) -> PhysicalNetwork:
    rest: dict[Quantity, object] = {
        "inputs": inputs,
        "offsets": offsets,
        "disturbed": disturbed,
        "sensor_noise": sensor_noise,
    }
    model = declare({**components, **rest}, hidden, hold, measures, dt)
    warn_user(map(DeclarationWarning, probable_typos(model)), depth=1)
    return wrap(model)
