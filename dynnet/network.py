"""The user's objects. Their methods only delegate to the layers below, and wrap the results."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic, TypeVar, overload

import attrs
import control
import networkx as nx
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from dynnet import files, physical, simulation, storage
from dynnet.assessment.accuracy import Accuracy, predict_accuracy
from dynnet.assessment.assumptions import Assumptions, check_assumptions
from dynnet.assessment.comparison import Comparison, compare
from dynnet.assessment.empirical_response import EmpiricalResponse, edge_in_data
from dynnet.assessment.forecast.dynamic import JointCovariance, forecast
from dynnet.assessment.forecast.plan import Planned
from dynnet.assessment.forecast.report import Forecast, delivered
from dynnet.assessment.frequency_response import FrequencyResponse, frequency_response
from dynnet.assessment.information import Estimator
from dynnet.assessment.noise_model import NoiseModel
from dynnet.assessment.prediction import Kind, predict
from dynnet.assessment.ranking import Ranking, rank_excitations
from dynnet.assessment.residual_tests import Origin
from dynnet.assessment.spectra import Excitation, SpectrumLike
from dynnet.assessment.summary import Summary, headline
from dynnet.assessment.validation import Validation, validate
from dynnet.data.dataset import Dataset, Signals
from dynnet.data.experiments import Data
from dynnet.data.segments import describe
from dynnet.errors import (
    AccuracyWarning,
    ArgumentTypeError,
    DeclarationWarning,
    StabilityWarning,
    listed,
    warn_user,
)
from dynnet.graph import conversion, measurement
from dynnet.graph.allocation import Allocation, Requirement, allocate_excitation
from dynnet.graph.drawing import draw_network
from dynnet.graph.identifiability import Identifiability, check_identifiability
from dynnet.graph.immersion import Immersion, immerse
from dynnet.graph.informativity import Informativity, check_informativity
from dynnet.identification.identify import identify
from dynnet.identification.multistep import algorithm
from dynnet.identification.noise_structure import source_names
from dynnet.identification.outcome import Outcome
from dynnet.identification.preparation import Options
from dynnet.identification.refine import refine
from dynnet.identification.report import IdentificationReport, RankReport
from dynnet.identification.route import RouteOption
from dynnet.identification.settings import Focus, Selection, Settings
from dynnet.identification.sparse.workers import Workers
from dynnet.identification.topology.identify import identify_topology
from dynnet.identification.topology.space import Space
from dynnet.identification.wanted import Wanted
from dynnet.model import direct_terms, edits, realisation, sensors
from dynnet.model.by_name import ByName
from dynnet.model.declaration import declare, probable_typos
from dynnet.model.description import Model
from dynnet.model.edges import Edge, EdgeKey, EdgeLike, Unknown, Valued
from dynnet.model.monic import monic_form, structure, with_leading, with_node_order
from dynnet.numerics.arrays import Array
from dynnet.numerics.seeds import Seed

_Report = TypeVar("_Report")


@attrs.frozen(init=False, repr=False, eq=False)
class DynamicNetwork:
    """A linear dynamic network ``w = G w + R r + H e``, as an immutable value.

    Edges are keyed ``(source, target)``, so the paper's G_jl is ``G[l, j]``. An edge is a number,
    a discrete transfer function, `Known`, `Unknown` or an edge of another network. A number or
    transfer function is known in `R`; in `G` and `H` it is a value for an edge to be identified.

    Parameters
    ----------
    G
        The modules, from node to node.
    R
        The edges from excitations to nodes.
    H
        The edges from white noise sources to nodes. `None` means that the disturbance topology
        is unknown, ``{}`` that there is no noise.
    noise_covariance
        Λ, as a matrix or a vector of variances, in the order in which `H` first mentions the
        sources. For an `H` with values it is the identity unless given.
    nodes
        The order of the nodes, which may add isolated ones. By default, that of first mention.
    dt
        The sample time. If left out, it comes from the edges, or later from the data.
    sensor_noise
        The variance of the white noise that each sensor adds to what is logged, or ``Unknown()``.
        `None` leaves it to the data which sensors are noisy, and ``{}`` says that none is.
    hidden
        The nodes that have no sensor.

    Examples
    --------
    >>> import dynnet as dn
    >>> duct = dn.DynamicNetwork(
    ...     {("fan", "flow"): dn.lag_tf([0, 0.5], [1, -0.6])},
    ...     {("speed", "fan"): 1},
    ...     {("gusts", "flow"): 0.2}
    ... )
    >>> fit = duct.structure(keep_noise=False).identify_multistep(duct.simulate(3000, seed=0))
    >>> fit.noise_rank, fit.G["fan", "flow"].den.round(1).tolist()
    (1, [1.0, -0.6])
    """

    _model: Model

    def __init__(
        self,
        G: Mapping[EdgeKey, EdgeLike],
        R: Mapping[EdgeKey, EdgeLike] | None = None,
        H: Mapping[EdgeKey, EdgeLike] | None = None,
        *,
        noise_covariance: ArrayLike | None = None,
        nodes: Iterable[str] | None = None,
        dt: float | None = None,
        sensor_noise: sensors.SensorNoise | None = None,
        hidden: Iterable[str] = (),
    ) -> None:
        model = declare(G, R, H, noise_covariance, nodes, dt)
        object.__setattr__(self, "_model", sensors.with_sensors(model, sensor_noise, hidden))
        for doubt in probable_typos(self._model) if nodes is None else ():
            warnings.warn(doubt, DeclarationWarning, stacklevel=2)

    # Reading

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names of the node signals w."""
        return self._model.nodes

    @property
    def excitations(self) -> tuple[str, ...]:
        """The names of the excitations r."""
        return self._model.excitations

    @property
    def noise_sources(self) -> tuple[str, ...]:
        """The names of the white noise sources e."""
        return self._model.noise_sources

    @property
    def G(self) -> Mapping[EdgeKey, Edge]:
        """The modules, by ``(source, target)``."""
        return self._model.G

    @property
    def R(self) -> Mapping[EdgeKey, Edge]:
        """The edges from the excitations, by ``(excitation, node)``."""
        return self._model.R

    @property
    def H(self) -> Mapping[EdgeKey, Edge] | None:
        """The edges from the noise, by ``(source, node)``; `None` if they are unknown."""
        return self._model.H

    @property
    def dt(self) -> float | None:
        """The sample time, if one was stated."""
        return self._model.dt

    @property
    def noise_rank(self) -> int | None:
        """p, the rank of the noise; `None` if the noise is unknown."""
        return None if self.H is None else direct_terms.noise_rank(self._model)

    @property
    def gamma(self) -> Array | None:
        """Γ of `noise_model`; `None` if H has no values."""
        return None if self.noise_rank is None else self.noise_model().gamma

    @property
    def noise_covariance(self) -> Array | None:
        """The covariance matrix of `noise_sources`; `None` if it is unknown."""
        return self._model.noise_covariance

    @property
    def sensor_noise(self) -> Mapping[str, float | Unknown] | None:
        """The variance of each noisy sensor; `None` if it is left to the data which those are."""
        noise = self._model.sensor_noise
        return None if noise is None else ByName("noisy sensor", noise)

    @property
    def hidden(self) -> tuple[str, ...]:
        """The nodes that have no sensor."""
        return self._model.hidden

    @property
    def operating_point(self) -> Mapping[str, float]:
        """The level of each node and excitation. The edges act on the deviations from it."""
        levels = dict(self._model.operating_point)
        return ByName("signal", ((n, levels.get(n, 0.0)) for n in self.nodes + self.excitations))

    def noise_model(self, leading: Iterable[str] | None = None) -> NoiseModel:
        """The noise in the form of Lemma 1: leading nodes, Γ, H_a, H_b, H̆, Λ and Λ̆.

        Parameters
        ----------
        leading
            One node for each source. By default the nodes on which H is already monic, or else
            the first in declared order that are well conditioned and make H_a minimum phase.
        """
        return NoiseModel.of(self._model, self._leading if leading is None else leading)

    def summary(self) -> Summary:
        """Every edge's gain, time constant, dead time and transfer function, as a report."""
        return Summary(self._model)

    def save(self, path: files.PathLike) -> None:
        """Write the network and its report as JSON, which `load` reads back bit for bit."""
        kind = next((name for name, one in _KINDS.items() if isinstance(self, one[0])), "network")
        storage.save(path, kind, self._model, self.report if isinstance(self, _Annotated) else None)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph, with nodes, hidden nodes, noisy sensors, excitations and noise told apart."""
        return draw_network(self._model, ax)

    # Other libraries' objects

    def to_frame(self) -> pd.DataFrame:
        """A row for each edge."""
        return self.summary().to_frame()

    def to_networkx(self) -> nx.DiGraph:
        """A fresh graph of the nodes, excitations and noise sources.

        A vertex has a ``kind`` (``"node"``, ``"excitation"`` or ``"noise"``). An edge has its
        ``matrix``, the ``edge`` itself and, if it has a value, its ``tf``. Where they apply, a node
        has ``hidden``, ``sensor_noise`` and ``sensor_stderr``, and a module ``reads_sensor``.
        A vertex keeps its name in ``original``, so that it can be relabelled.
        """
        return conversion.to_networkx(self._model)

    @staticmethod
    def from_networkx(graph: nx.DiGraph) -> "DynamicNetwork":
        """The network of a graph with the attributes of `to_networkx`.

        A vertex without ``kind`` is a node. An edge without ``tf`` or ``edge`` is ``Unknown()``,
        or 1 if it leaves an excitation.
        """
        return _wrap(conversion.from_networkx(graph))

    def to_statespace(self) -> control.StateSpace:
        """The closed network, from the excitations and then the noise sources to the nodes.

        The outputs are the nodes themselves, hidden ones included, and sensor noise is no input.
        python-control allows no dot in a signal's name, so each becomes an underscore.
        """
        return realisation.to_statespace(self._model)

    # Edits

    def structure(self, keep_noise: bool = True) -> "DynamicNetwork":
        """The network with each parametrised edge turned into an `Unknown` of the same orders.

        Sensor variances become `Unknown` too. With ``keep_noise=False`` the disturbance topology
        is forgotten, and so is which sensors are noisy.
        """
        return _wrap(structure(self._model, keep_noise))

    def reordered(self, leading: Iterable[str] | None = None) -> "DynamicNetwork":
        """The same network, listed from its leading nodes and with H monic on them (Lemma 1).

        `leading` is as in `noise_model`.
        """
        form = monic_form(self._model, self._leading if leading is None else leading)
        model = edits.replace(form.model, nodes=form.leading + form.dependent)
        if model.has_noise_values and direct_terms.unstable_zeros(model, form.leading).size:
            message = (
                f"H_a is not minimum phase on the leading nodes {listed(form.leading)}, so the "
                "sources are not the innovation. Choose others, or mirror the zeros of H."
            )
            warnings.warn(message, StabilityWarning, stacklevel=2)
        return _wrap(with_leading(model, form.leading))

    def with_edges(
        self,
        G: Mapping[EdgeKey, EdgeLike] | None = None,
        R: Mapping[EdgeKey, EdgeLike] | None = None,
        H: Mapping[EdgeKey, EdgeLike] | None = None,
    ) -> "DynamicNetwork":
        """The network with edges added or replaced. A new noise source has unit variance."""
        return _wrap(edits.with_edges(self._model, G, R, H))

    def without_edges(self, *keys: EdgeKey) -> "DynamicNetwork":
        """The network without these ``(source, target)`` edges of G, R or H. The nodes stay."""
        return _wrap(edits.without_edges(self._model, keys))

    def with_excitations(self, *nodes: str) -> "DynamicNetwork":
        """The network with a new excitation on each node, named like ``r5`` or ``r_tank``."""
        return _wrap(edits.with_excitations(self._model, nodes))

    def with_noise(
        self, H: Mapping[EdgeKey, EdgeLike] | None, noise_covariance: ArrayLike | None = None
    ) -> "DynamicNetwork":
        """The network with its noise replaced."""
        return _wrap(edits.replace(self._model, H=H, noise_covariance=noise_covariance))

    def with_sensor_noise(self, sensor_noise: sensors.SensorNoise | None) -> "DynamicNetwork":
        """The network with its sensor noise replaced."""
        return _wrap(sensors.with_sensors(self._model, sensor_noise, self.hidden))

    def with_hidden(self, *nodes: str) -> "DynamicNetwork":
        """The network with these nodes hidden, and a sensor on every other."""
        return _wrap(sensors.with_hidden(self._model, nodes))

    def with_node_order(self, nodes: Iterable[str]) -> "DynamicNetwork":
        """The network with its nodes in this order, which may add isolated ones."""
        return _wrap(with_node_order(self._model, nodes))

    def with_leading(self, leading: Iterable[str] | None) -> "DynamicNetwork":
        """The network with other leading nodes, and its H and node order as they are.

        `noise_model` and the checks then use them. `None` restores the default.
        """
        return _wrap(with_leading(self._model, leading))

    def with_operating_point(self, levels: Mapping[str, float] | None) -> "DynamicNetwork":
        """The network about these levels, and about zero for the signals that are not listed."""
        return _wrap(edits.with_operating_point(self._model, levels))

    def renamed(self, names: Mapping[str, str]) -> "DynamicNetwork":
        """The network with nodes, excitations or noise sources renamed, old name to new."""
        return _wrap(edits.renamed(self._model, names))

    # Before the experiment

    def check_assumptions(self) -> Assumptions:
        """Assumption 1, item by item."""
        return check_assumptions(self._model, self._leading)

    def check_informativity(self, leading: Iterable[str] | None = None) -> Informativity:
        """Propositions 3 and 4, each with its paths, or the cut that blocks them.

        It needs no values. With ``H=None`` a condition holds only if it does whatever the noise.
        The result is not `ok` if hidden nodes leave a module unidentifiable.

        Parameters
        ----------
        leading
            The leading nodes for Proposition 3. By default those of `noise_model`.
        """
        return check_informativity(
            self._model, self._leading if leading is None and self.H else leading
        )

    def check_identifiability(self, measured: Iterable[str] | None = None) -> Identifiability:
        """Generic identifiability of each module that is not `Known`, from the graph alone.

        With all nodes measured the verdicts are global, and declared noise counts as excitation.
        With only some `measured` they are local, and make no use of noise. By default the
        nodes that are not hidden are measured.
        """
        return check_identifiability(self._model, measured)

    def allocate_excitation(
        self,
        forbidden: Iterable[str] = (),
        costs: Mapping[str, float] | None = None,
        *,
        require: Requirement = "informativity",
        modules: Iterable[EdgeKey] | None = None,
        time_limit: float = 15.0,
    ) -> "AllocatedNetwork":
        """The network with the cheapest set of excitations added, and a `report` on them.

        It keeps the excitations that are there. It changes the leading nodes only if that is
        cheaper. With ``H=None`` it assumes no help from noise. With hidden nodes it also makes
        the modules identifiable from the others, and may not find the cheapest set.

        Parameters
        ----------
        forbidden
            The nodes that cannot take a new excitation.
        costs
            What an excitation costs, by node; 1 where it is not given.
        require
            ``"informativity"`` (Propositions 3 and 4), ``"proposition4"`` or ``"identifiability"``.
        modules
            The ``(source, target)`` modules that it must hold for. By default all.
        time_limit
            After about this many seconds, settle for a set that is not proven cheapest.
        """
        return AllocatedNetwork(
            *allocate_excitation(self._model, forbidden, costs, require, modules, time_limit)
        )

    def check_parallel_paths(
        self, module: EdgeKey, measured: Iterable[str] | None = None
    ) -> measurement.ParallelPaths:
        """Whether a module stays as it is when only the `measured` nodes are kept.

        It does if every other path from its source to its target, and every loop through its
        target, passes a measured node. By default those are the nodes that are not hidden.
        """
        return measurement.check_parallel_paths(self._model, module, measured)

    def nodes_to_measure(self, module: EdgeKey) -> measurement.Measurement:
        """A smallest set of nodes, `.nodes`, with which `check_parallel_paths` passes."""
        return measurement.nodes_to_measure(self._model, module)

    def immerse(self, keep: Iterable[str]) -> "ImmersedNetwork":
        """The network of the nodes in `keep` alone, in which they have the same signals.

        The paths through the other nodes are folded into its modules, excitation edges and noise
        edges. Its `report` says which modules are unchanged.
        """
        model, report = immerse(self._model, keep)
        warn_user(map(AccuracyWarning, report.warnings))
        return ImmersedNetwork(model, report)

    def predict_accuracy(
        self, samples: int, excitation: Excitation = 1.0, *, estimator: Estimator = "best"
    ) -> Accuracy:
        """The Cramér-Rao bound for each coefficient and edge, taking the network's values as true.

        It allows for hidden nodes and noisy sensors, whose variances count as estimated too.

        Parameters
        ----------
        samples
            N, the length of the experiment.
        excitation
            The variance of white noise, a filter that shapes white noise of variance 1, or the
            signal itself: for all excitations, or by name, as in a `Dataset`. They are taken to be
            mutually uncorrelated, and white with variance 1 where none is given.
        estimator
            ``"best"`` for the bound, or ``"multistep"`` for the error of Algorithm 1 with H given.
        """
        result = predict_accuracy(self._model, samples, excitation, estimator)
        warn_user(map(AccuracyWarning, result.warnings))
        return result

    def rank_excitations(
        self,
        samples: int,
        excitation: Excitation = 1.0,
        *,
        candidates: Iterable[str] | Mapping[str, SpectrumLike] | None = None,
        edges: Iterable[EdgeKey] | None = None,
        estimator: Estimator = "best",
    ) -> Ranking:
        """The nodes in order of what one more excitation on each would gain.

        Parameters
        ----------
        samples, excitation, estimator
            As in `predict_accuracy`.
        candidates
            The nodes to try, by default all; or a mapping from each to its excitation. Otherwise
            a candidate gets the one `excitation` that was given for all, or else white noise of
            the others' mean variance.
        edges
            The edges whose accuracy counts. By default those of G and R.
        """
        return rank_excitations(self._model, samples, excitation, candidates, edges, estimator)

    def simulate(
        self,
        samples: int | None = None,
        *,
        r: Signals | None = None,
        e: Signals | None = None,
        seed: Seed = None,
        excitation_variance: float | Mapping[str, float] = 1.0,
        burn_in: int = 0,
        include_noise: bool = False,
        include_hidden: bool = False,
    ) -> Dataset:
        """The nodes and excitations of an experiment that starts at the operating point.

        The nodes are as their sensors log them. With ``H=None`` the plant has no noise.

        Parameters
        ----------
        samples
            The length, unless `r` or `e` gives it.
        r, e
            Excitations and noise by name. What is not given is Gaussian white noise.
        seed
            For a repeatable draw.
        excitation_variance
            The variance of the excitations that are drawn, for all or by name.
        burn_in
            Run this many samples first, on drawn signals, for a plant that is already running.
        include_noise
            Add the noise sources to the result.
        include_hidden
            Add the hidden nodes to the result.
        """
        names = self.nodes if include_hidden else self._model.measured
        names += self.excitations + self.noise_sources * bool(include_noise)
        return simulation.simulate(
            self._model, samples, r, e, seed, excitation_variance, burn_in, names
        )

    # Identification

    def estimate_noise_rank(
        self,
        data: Data,
        arx_order: int | None = None,
        *,
        rank: int | None = None,
        leading: Iterable[str] | None = None,
    ) -> "IdentifiedNetwork":
        """Step 1: the structure, annotated with the noise rank, leading nodes, Γ and Λ.

        A declared H is ignored. The arguments are those of `identify_multistep`.
        """
        settings = self._settings(arx_order=arx_order, rank=rank, leading=leading)
        return _identified(algorithm.estimate_noise_rank(self._model, data, settings))

    def estimate_noise_topology(
        self,
        data: Data,
        selection: Selection = "auto",
        arx_order: int | None = None,
        *,
        rank: int | None = None,
        leading: Iterable[str] | None = None,
    ) -> "IdentifiedNetwork":
        """Steps 1 and 2: the structure, with the edges of H that were found.

        A declared H is ignored. The arguments are those of `identify_multistep`.
        """
        settings = self._settings(
            arx_order=arx_order, rank=rank, leading=leading, selection=selection
        )
        return _identified(algorithm.estimate_noise_topology(self._model, data, settings))

    def identify_multistep(
        self,
        data: Data,
        arx_order: int | None = None,
        selection: Selection = "auto",
        noise_orders: tuple[int, int] | None = None,
        *,
        rank: int | None = None,
        leading: Iterable[str] | None = None,
        noise: Data | None = None,
        max_iterations: int = 100,
        safeguard: bool = True,
    ) -> "IdentifiedNetwork":
        """The paper's Algorithm 1: every edge that is not `Known`, and the noise.

        It uses the orders of the edges and never their values. A declared H is taken as given.

        Parameters
        ----------
        data
            Every node and excitation: a `Dataset`, a mapping, a DataFrame, or a list of them.
        arx_order
            n, the number of lags of the high-order models. By default chosen from the data.
        selection
            How Step 2.2 finds the edges of H: the paper's ``"aic"``, ``"bic"``, ``"cv"`` or
            ``"glasso"``, or ``"auto"``.
        noise_orders
            (m_c, m_d) for the edges of H whose orders are open. By default chosen for each edge.
        rank, leading
            The noise rank and the leading nodes, in place of those that Step 1 would choose.
        noise
            The true noise sources, in place of the reconstructed innovation, for studies.
        max_iterations
            The most iterations of Step 3.3 for a node.
        safeguard
            Whether to step in where Step 3 goes astray: skip an update of the innovation that
            spoils it, and minimise WNSF's criterion directly. The paper does neither.

        References
        ----------
        Fonken, Ramaswamy and Van den Hof, "A scalable multi-step least squares method for network
        identification with unknown disturbance topology", Automatica, 2022.
        """
        settings = self._settings(
            arx_order=arx_order,
            rank=rank,
            leading=leading,
            selection=selection,
            noise_orders=noise_orders,
            max_iterations=max_iterations,
            safeguard=safeguard,
        )
        return _identified(algorithm.identify_multistep(self._model, data, settings, noise))

    def identify(
        self,
        data: Data,
        *,
        modules: Iterable[EdgeKey] | None = None,
        rows: Iterable[str] | None = None,
        rank: int | None = None,
        leading: Iterable[str] | None = None,
        focus: Focus = "auto",
        at_rest: bool = False,
        replace_outliers: bool = True,
        route: RouteOption = "auto",
        n_jobs: int | None = None,
    ) -> "IdentifiedNetwork":
        """The best estimate of every edge that is not `Known`, the noise and the operating point.

        It uses the declared orders and never the values. Orders and delays that are `None`, and
        with ``H=None`` the rank and edges of the noise, are chosen by their likelihood. So are the
        noisy sensors, with ``sensor_noise=None``. A module of open delay may get a direct term if
        the excitations alone identify it.

        Modules that hidden nodes leave unidentifiable stay `Unknown`, with a warning. With hidden
        nodes, the noise rank and the noisy sensors that are found are unreliable.

        Parameters
        ----------
        data
            Every excitation and every node that is not hidden: a `Dataset`, a mapping, a DataFrame,
            or a list of them. Cells may be empty (NaN).
        modules, rows
            Estimate only these edges of G and R, and all edges into these nodes. The rest stay
            `Unknown`.
        rank, leading
            The noise rank and the leading nodes, in place of those that the data suggest.
        focus
            ``"prediction"`` is maximum likelihood. ``"simulation"`` fits G and R by their output
            error, and then the noise. By default it is maximum likelihood wherever that explains
            the data, and ``report.focus`` says which and why.
        at_rest
            Whether the plant was in equilibrium when the record began, at the inputs' first values.
            It matters if the only step comes early, and the focus is then on simulation.
        replace_outliers
            Whether to do without samples that all the others contradict, and without frozen,
            clipped or held readings. A warning names them.
        route
            ``"dense"`` solves the network as one. ``"sparse"`` works from each node's
            neighbourhood, and suits thousands of nodes, but refuses hidden nodes and declared loops
            without delay. By default it goes by the size.
        n_jobs
            How many joblib workers the sparse route uses; -1 for one on each core. By default one,
            or what ``joblib.parallel_config`` has set. The result does not depend on it.
        """
        settings = self._settings(
            arx_order=None, rank=rank, leading=leading, focus=focus, at_rest=at_rest
        )
        wanted = Wanted.checked(self._model, modules, rows)
        options = Options(replace_outliers, route, Workers.checked(n_jobs))
        return _identified(identify(self._model, data, settings, wanted, options))

    def identify_topology(
        self,
        data: Data,
        *,
        inputs: Iterable[str] = (),
        candidates: Iterable[EdgeKey] | None = None,
        forbidden: Iterable[EdgeKey] = (),
        replace_outliers: bool = True,
        route: RouteOption = "auto",
        n_jobs: int | None = None,
    ) -> "IdentifiedNetwork":
        """Find which modules there are, and then `identify` them and the noise.

        Declared edges stay. ``report.graph`` has the evidence for every pair, and the alternatives
        to the edges that the data leave undecided, which also get a warning. Every node needs a
        sensor. The other arguments are those of `identify`.

        Parameters
        ----------
        inputs
            Excitations in `data` whose edges of R are to be found too.
        candidates
            The only ``(source, target)`` pairs that may be added. An input that none of them names
            may still enter every node.
        forbidden
            Pairs that may not be added.

        Examples
        --------
        >>> import dynnet as dn
        >>> plant = dn.catalog.random_network(3, seed=0)
        >>> blank = dn.DynamicNetwork({}, plant.R, nodes=plant.nodes)
        >>> blank.identify_topology(plant.simulate(1000, seed=0)).compare(plant).f1
        1.0
        """
        settings = self._settings(arx_order=None, rank=None, leading=None)
        space = Space.checked(structure(self._model), inputs, candidates, forbidden)
        options = Options(replace_outliers, route, Workers.checked(n_jobs))
        return _identified(identify_topology(space, data, settings, options))

    def refine(
        self,
        data: Data,
        *,
        replace_outliers: bool = True,
        route: RouteOption = "auto",
        n_jobs: int | None = None,
    ) -> "IdentifiedNetwork":
        """Maximum likelihood from the network's own values, which it never fits worse than.

        The edges and their orders stay, direct terms included. So do the hidden nodes and the noisy
        sensors: a variance that was given is held, and one that was estimated is estimated anew. If
        H has no values, the noise is found as in `identify`, whose arguments these are.

        References
        ----------
        Weerts, Van den Hof and Dankers, "Prediction error identification of linear dynamic
        networks with rank-reduced noise", Automatica, 2018.
        """
        settings = self._settings(arx_order=None, rank=None, leading=None)
        options = Options(replace_outliers, route, Workers.checked(n_jobs))
        return _identified(refine(self._model, data, settings, self._leading, options))

    # Judging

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
        """The nodes of `data` as the network predicts them; a list for a list of experiments.

        The initial state and operating point are estimated from `data`, which may have empty cells.
        The result has every node at every sample, hidden nodes included, and no sensor noise.

        Parameters
        ----------
        kind
            ``"one-step"`` uses the past of every signal, ``"simulation"`` the excitations alone.
        horizon
            k, to predict each sample from the excitations and the readings up to k steps before.
        """
        return predict(self._model, data, kind, horizon)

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

        The present state and the operating point are estimated from `data`. The intervals allow for
        their error, for the noise to come and, on an identified network, for the estimate's error.

        Parameters
        ----------
        samples
            How many to forecast, unless `r` gives it. With neither, the last rows of `data` that
            have no readings are the plan.
        r
            The planned excitations by name, each a signal or a number. One that is left out stays
            at its last value, with a warning.
        confidence
            The chance that an interval holds, at each node and sample on its own.
        include_sensor_noise
            Whether the intervals are for what the sensors will log, or for the nodes themselves.
        """
        options = confidence, include_sensor_noise, self._joint_covariance
        return delivered(data, forecast(self._model, data, samples, r, *options))

    def validate(
        self, data: Data, *, before: Data | None = None, warm_up: int | None = None
    ) -> Validation:
        """How well the network simulates and predicts, tests of its residuals, and a verdict.

        The held-out fit takes its initial state and offsets from earlier samples alone, and a
        plain ARX model that is fitted to those samples stands beside it.

        Parameters
        ----------
        before
            The record that ends where `data` begins, or a list with one for each experiment.
        warm_up
            How many samples at the start of each experiment count as earlier ones. By default a
            third of them, or none with `before`.
        """
        return validate(self._model, data, self._origin, before, warm_up)

    def frequency_response(
        self,
        edge: EdgeKey,
        frequencies: ArrayLike | None = None,
        confidence: float = 0.95,
        *,
        data: Data | None = None,
    ) -> FrequencyResponse:
        """One edge's response, with confidence bands if it came from `identify` or `refine`.

        Parameters
        ----------
        frequencies
            In radians per unit of time, as in python-control; per sample if there is no `dt`.
        confidence
            The chance that a band holds the true value, at each frequency on its own.
        data
            Add the `empirical_response` of these data, which the plot draws beneath the edge's.
        """
        result = frequency_response(self._model, edge, frequencies, confidence, self._covariance_of)
        if data is None:
            return result
        empirical, doubts = edge_in_data(self._model, edge, data, confidence)
        warn_user(doubts)
        return attrs.evolve(result, empirical=empirical)

    def empirical_response(
        self, edge: EdgeKey, data: Data, confidence: float = 0.95
    ) -> EmpiricalResponse:
        """One edge's frequency response and coherence from the data alone. It needs no values.

        The graph says what else enters the edge's target, and which excitations serve as
        instruments. With those it is unbiased in closed loop, and by noise in the sensors.
        """
        result, doubts = edge_in_data(self._model, edge, data, confidence)
        warn_user(doubts)
        return result

    def compare(self, other: "DynamicNetwork") -> Comparison:
        """This network against the reference `other`, edge by edge, in one noise basis."""
        if not isinstance(other, DynamicNetwork):
            raise ArgumentTypeError(
                f"compare takes a DynamicNetwork, not a {type(other).__name__}."
            )
        return compare(
            self._model,
            other._model,
            self._leading,
            other._leading,
            self._covariance_of,
            other._covariance_of,
        )

    def __eq__(self, other: object) -> bool:
        # A report is an annotation: it takes no part in what the network is.
        return self._model == other._model if isinstance(other, DynamicNetwork) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._model)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {headline(self._model)}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _leading(self) -> tuple[str, ...] | None:
        """The leading nodes in whose basis H was estimated."""
        return None

    @property
    def _origin(self) -> Origin:
        """The data that the network was estimated from, if any."""
        return Origin()

    @property
    def _joint_covariance(self) -> JointCovariance | None:
        """That of all estimated coefficients."""
        return None

    def _covariance_of(self, key: EdgeKey, edge: Valued) -> Array | str:
        """The covariance of an edge's ``[num, den]``, or why there is none."""
        return "the network was not identified from data"

    def _settings(self, **given: Any) -> Settings:
        return Settings.checked(self._model, **given)


@attrs.frozen(init=False, repr=False, eq=False)
class _Annotated(DynamicNetwork, Generic[_Report]):  # type: ignore[override]
    """A network with a report. An edit returns a plain one, which the report would not describe."""

    report: _Report

    def __init__(self, model: Model, report: _Report) -> None:
        object.__setattr__(self, "_model", model)
        object.__setattr__(self, "report", report)


class AllocatedNetwork(_Annotated[Allocation]):
    """A network with new excitations. Its `report` says where, why and at what cost."""

    __slots__ = ()

    def summary(self) -> Summary:
        """The allocation, and every edge."""
        return Summary(self._model, preface=self.report)


class ImmersedNetwork(_Annotated[Immersion]):
    """A network seen from some of its nodes. Its `report` says which modules are unchanged."""

    __slots__ = ()


class IdentifiedNetwork(_Annotated[IdentificationReport]):
    """A network that came from data. Its `report` holds the record of each step that ran."""

    __slots__ = ()

    def __init__(self, model: Model, report: IdentificationReport) -> None:
        step = report.likelihood
        super().__init__(step.with_covariances(model) if step else model, report)

    @property
    def noise_rank(self) -> int:
        """p, the rank of the noise."""
        return len(self._leading)

    @property
    def noise_covariance(self) -> Array | None:
        """The covariance matrix of the noise sources."""
        step = self._step_1
        return step.covariance if step and self.H is None else self._model.noise_covariance

    @property
    def sensor_noise(self) -> Mapping[str, float | Unknown]:
        """The variance of each sensor that was found, or declared, to be noisy."""
        return ByName("noisy sensor", self._model.sensor_noise or ())

    @property
    def sensor_stderr(self) -> Mapping[str, float]:
        """The standard error of each sensor variance that was estimated."""
        return ByName("estimated sensor", self._model.sensor_stderr)

    def noise_model(self, leading: Iterable[str] | None = None) -> NoiseModel:
        """As `DynamicNetwork.noise_model`. Before Step 3 it holds Step 1's Γ and Λ, and no H."""
        step = self._step_1
        if leading is not None or step is None:
            return super().noise_model(leading)
        sources = source_names(self._model, step.rank)
        return NoiseModel(step.leading, step.dependent, sources, step.gamma, step.covariance)

    def summary(self) -> Summary:
        """Every edge with its standard errors, and the warnings of the identification."""
        preface = self.report.rank if self.H is None else None
        notes = tuple(self.report.likelihood.notes()) if self.report.likelihood else ()
        if self.report.focus and self.report.focus.is_notable:
            notes = (str(self.report.focus), *notes)
        if self.report.graph:
            notes = (f"{self.report.graph.headline()} report.graph has the evidence.", *notes)
        if self.report.gaps:
            notes = (describe(self.report.gaps, self.report.experiments), *notes)
        return Summary(self._model, self.report.warnings, preface, notes)

    @property
    def _step_1(self) -> RankReport | None:
        """Its report, as long as no edge has been estimated."""
        return None if self.report.parametric else self.report.rank

    @property
    def _leading(self) -> tuple[str, ...]:
        step = self.report.likelihood or self.report.rank
        return step.leading if step else ()

    @property
    def _origin(self) -> Origin:
        return Origin(sum(self.report.samples), self.report.feedback)

    @property
    def _joint_covariance(self) -> JointCovariance | None:
        step = self.report.likelihood
        return step.joint_covariance(sum(self.report.samples)) if step else None

    def _covariance_of(self, key: EdgeKey, edge: Valued) -> Array | str:
        if self.report.likelihood is None:
            return "Algorithm 1 gives no covariance; refine(data) does"
        return self.report.likelihood.covariance_of(key, edge)

    def _settings(self, **given: Any) -> Settings:
        """A later step keeps the choices that were made for Steps 1 and 2."""
        earlier = self.report.settings
        if self._step_1 is not None:
            if given["arx_order"] is None:
                given["arx_order"] = earlier.arx_order
            if given["rank"] is None and given["leading"] is None:
                given |= {"rank": earlier.rank, "leading": earlier.leading}
        return super()._settings(**given)


_KINDS: dict[str, tuple[type[_Annotated[Any]], type]] = {
    "allocated": (AllocatedNetwork, Allocation),
    "immersed": (ImmersedNetwork, Immersion),
    "identified": (IdentifiedNetwork, IdentificationReport),
}


def load(path: files.PathLike) -> Any:
    """The dynamic or physical network that `save` wrote, of the same class and with its report."""
    reports = {"network": type(None)} | {kind: one[1] for kind, one in _KINDS.items()}
    kinds = {kind: (Model, report) for kind, report in reports.items()}
    return storage.load(path, kinds | physical.KINDS, _restored)


def _restored(kind: str, model: Any, report: Any) -> Any:
    if kind in physical.KINDS:
        return physical.wrap(model, report)
    return _KINDS[kind][0](model, report) if kind in _KINDS else _wrap(model)


def _wrap(model: Model) -> DynamicNetwork:
    network = DynamicNetwork.__new__(DynamicNetwork)
    object.__setattr__(network, "_model", model)
    return network


def _identified(outcome: Outcome) -> IdentifiedNetwork:
    warn_user(outcome.warnings, depth=1)
    return IdentifiedNetwork(outcome.model, outcome.report)
