"""`DynamicNetwork`, and the networks that carry a report."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import attrs
import networkx as nx
from numpy.typing import ArrayLike

from dynnet import files, storage
from dynnet.assessment.comparison import Comparison, compare
from dynnet.assessment.forecast.dynamic import JointCovariance
from dynnet.assessment.noise_model import NoiseModel
from dynnet.assessment.residual_tests import Origin
from dynnet.assessment.summary import Summary
from dynnet.data.segments import describe
from dynnet.errors import (
    AccuracyWarning,
    ArgumentTypeError,
    DeclarationWarning,
    warn_user,
)
from dynnet.graph import conversion
from dynnet.graph.allocation import Allocation, Requirement, allocate_excitation
from dynnet.graph.immersion import Immersion, immerse
from dynnet.identification.noise_structure import source_names
from dynnet.identification.report import IdentificationReport, RankReport
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.settings import Settings
from dynnet.model import sensors
from dynnet.model.by_name import ByName
from dynnet.model.declaration import declare, probable_typos
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, EdgeLike, Unknown, Valued
from dynnet.network.editing import Editing
from dynnet.network.identifying import Identifying
from dynnet.network.planning import Planning
from dynnet.network.using import Using
from dynnet.numerics.arrays import Array

_Report = TypeVar("_Report")


@attrs.frozen(init=False, repr=False, eq=False)
class DynamicNetwork(Editing["DynamicNetwork"], Planning, Identifying["IdentifiedNetwork"], Using):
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
    _kind: ClassVar[str] = "network"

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
        for diagnostic in probable_typos(self._model) if nodes is None else ():
            warnings.warn(diagnostic, DeclarationWarning, stacklevel=2)

    def save(self, path: files.PathLike) -> None:
        """Write the network and its report as JSON, which `load` reads back bit for bit."""
        storage.save(
            path, self._kind, self._model, self.report if isinstance(self, _Annotated) else None
        )

    @staticmethod
    def from_networkx(graph: nx.DiGraph) -> "DynamicNetwork":
        """The network of a graph with the attributes of `to_networkx`.

        A vertex without ``kind`` is a node. An edge without ``tf`` or ``edge`` is ``Unknown()``,
        or 1 if it leaves an excitation.
        """
        return wrap(conversion.from_networkx(graph))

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

    def immerse(self, keep: Iterable[str]) -> "ImmersedNetwork":
        """The network of the nodes in `keep` alone, in which they have the same signals.

        The paths through the other nodes are folded into its modules, excitation edges and noise
        edges. Its `report` says which modules are unchanged.
        """
        model, report = immerse(self._model, keep)
        warn_user(map(AccuracyWarning, report.warnings))
        return ImmersedNetwork(model, report)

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

    def _edited(self, model: Model) -> "DynamicNetwork":
        return wrap(model)

    def _identified(self, estimate: ReportedEstimate) -> "IdentifiedNetwork":
        warn_user(estimate.warnings, depth=1)
        return IdentifiedNetwork(estimate.model, estimate.report)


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
    _kind = "allocated"

    def summary(self) -> Summary:
        """The allocation, and every edge."""
        return Summary(self._model, preface=self.report)


class ImmersedNetwork(_Annotated[Immersion]):
    """A network seen from some of its nodes. Its `report` says which modules are unchanged."""

    __slots__ = ()
    _kind = "immersed"


class IdentifiedNetwork(_Annotated[IdentificationReport]):
    """A network that came from data. Its `report` holds the record of each step that ran."""

    __slots__ = ()
    _kind = "identified"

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


def wrap(model: Model) -> DynamicNetwork:
    """The user's object for a model that is already checked."""
    network = DynamicNetwork.__new__(DynamicNetwork)
    object.__setattr__(network, "_model", model)
    return network
