"""`PhysicalNetwork`: its declaration, its identification, and the estimate."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import attrs
import networkx as nx

from dynnet import files, storage
from dynnet.assessment.physical.comparison import PhysicalComparison, compare
from dynnet.assessment.physical.summary import PhysicalSummary, unsupported
from dynnet.data.experiments import Data
from dynnet.errors import (
    ArgumentTypeError,
    DeclarationWarning,
    warn_user,
)
from dynnet.graph import physical_conversion
from dynnet.identification.physical.identify import identify
from dynnet.identification.physical.report import PhysicalReport
from dynnet.identification.settings import Focus
from dynnet.model.physical.components import Quantity
from dynnet.model.physical.declaration import ByNode, ByPair, declare, probable_typos
from dynnet.model.physical.description import Hold, Measure, PhysicalModel
from dynnet.physical.editing import Editing
from dynnet.physical.planning import Planning
from dynnet.physical.using import Using

_Network = TypeVar("_Network", bound="PhysicalNetwork")


@attrs.frozen(init=False, repr=False, eq=False)
class PhysicalNetwork(Editing["PhysicalNetwork"], Planning, Using):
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

    @staticmethod
    def from_networkx(graph: nx.Graph) -> "PhysicalNetwork":
        """The network of a graph with the attributes of `to_networkx`, numbers or `Parameter`s.

        The vertices with a ``capacity`` or ``mass`` are the nodes. An edge with no value is a
        conductance or stiffness to be estimated.
        """
        return wrap(physical_conversion.from_networkx(graph))

    def save(self, path: files.PathLike) -> None:
        """Write the network and its report as JSON, which `load` reads back bit for bit."""
        report = self._report
        storage.save(path, "identified physical" if report else "physical", self._model, report)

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

    def _edited(self, model: PhysicalModel) -> "PhysicalNetwork":
        return wrap(model)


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
