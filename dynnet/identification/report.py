"""The typed record of each step of an identification, in the user's units."""

from collections.abc import Iterator

import attrs
import numpy as np
from matplotlib.axes import Axes

from dynnet.data.segments import Gap, describe
from dynnet.display.plots.pattern import plot_pattern
from dynnet.display.plots.rank import plot_singular_values
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import OptionError, counted, listed
from dynnet.graph.informativity import Informativity
from dynnet.identification.focus.report import FocusReport
from dynnet.identification.likelihood.report import LikelihoodReport
from dynnet.identification.route import Route
from dynnet.identification.settings import Settings
from dynnet.identification.topology.report import GraphReport
from dynnet.model.edges import EdgeKey
from dynnet.numerics.arrays import Array, frozen


@attrs.frozen(eq=False, repr=False)
class RankReport(Report):
    """Step 1.

    Attributes
    ----------
    arx_order
        n, given or chosen.
    singular_values
        Of the paper's Λ̂. They depend on the units, so they do not decide the rank.
    margins
        The variance of each direction of Λ̂ over what rounding and truncation would explain.
        They are free of units, and those above 1 are counted.
    estimated_rank, clear
        That count, and whether no margin is near 1.
    leading, dependent
        The nodes, split by the rank that was used: the estimated one, unless one was given.
    gamma, covariance
        Γ and Λ for those nodes.
    """

    arx_order: int
    singular_values: Array = attrs.field(converter=frozen)
    margins: Array = attrs.field(converter=frozen)
    estimated_rank: int
    clear: bool
    leading: tuple[str, ...]
    dependent: tuple[str, ...]
    gamma: Array = attrs.field(converter=frozen)
    covariance: Array = attrs.field(converter=frozen)

    @property
    def rank(self) -> int:
        """p, as used in the later steps."""
        return len(self.leading)

    def blocks(self) -> Iterator[str | Table]:
        verdict = "" if self.clear else " (unclear)"
        if self.rank != self.estimated_rank:
            verdict = f" as given (the data show {self.estimated_rank})"
        yield (
            f"Step 1: noise rank {self.rank}{verdict}, from an ARX model of order "
            f"{self.arx_order}. Leading nodes: {listed(self.leading) or 'none'}. A direction "
            "is noise if its margin over rounding and truncation error exceeds 1."
        )
        yield self.table()

    def plot(self, ax: Axes | None = None) -> Axes:
        """The singular values, with the rank that was chosen."""
        return plot_singular_values(self.singular_values, self.margins, self.rank, ax)

    def table(self) -> Table:
        pairs = zip(self.singular_values.tolist(), self.margins.tolist(), strict=True)
        return Table(
            ("direction", "singular value", "margin", "noise"),
            [(i + 1, *pair, "yes" if i < self.rank else "no") for i, pair in enumerate(pairs)],
        )


@attrs.frozen
class NodeTopology:
    """The noise sources that enter one node.

    Attributes
    ----------
    direct
        Those with a direct term.
    dynamic
        Those that the criterion selected: the paper's set V_j.
    score
        The criterion's value for them, on the node scaled to unit variance.
    margins
        For every source, the score without it less the score with it. Positive favours the edge.
    penalty
        The tuned λ_j of the group lasso.
    """

    node: str
    direct: tuple[str, ...]
    dynamic: tuple[str, ...]
    score: float
    margins: tuple[tuple[str, float], ...]
    penalty: float | None

    @property
    def closest_call(self) -> str | None:
        """The source without a direct term whose selection was the closest decision."""
        open_calls = [pair for pair in self.margins if pair[0] not in self.direct]
        if not open_calls:
            return None
        source, margin = min(open_calls, key=lambda pair: abs(pair[1]))
        return f"{source} {'kept' if source in self.dynamic else 'left out'} ({margin:+.3g})"


@attrs.frozen(repr=False)
class TopologyReport(Report):
    """Step 2: the criterion, the number of lags, the kind of search, and each node's result."""

    selection: str
    length: int
    exhaustive: bool
    nodes: tuple[NodeTopology, ...]

    @property
    def edges(self) -> tuple[EdgeKey, ...]:
        """Every edge of H: those with a direct term, and those selected."""
        return tuple(
            (source, row.node)
            for row in self.nodes
            for source in dict.fromkeys(row.direct + row.dynamic)
        )

    def blocks(self) -> Iterator[str | Table]:
        yield (
            f"Step 2: {counted(len(self.edges), 'noise edge')}, selected by {self.selection!r} "
            f"from responses of up to {self.length} lags. The closest call gives the change in "
            "score for an edge."
        )
        yield self.table()

    def plot(self, ax: Axes | None = None) -> Axes:
        """The pattern of H."""
        sources = sorted({source for source, _ in self.edges}, key=lambda name: (len(name), name))
        direct, dynamic = (
            np.reshape(
                [[s in getattr(row, kind) for s in sources] for row in self.nodes],
                (len(self.nodes), len(sources)),
            ).astype(bool)
            for kind in ("direct", "dynamic")
        )
        return plot_pattern([row.node for row in self.nodes], sources, direct, dynamic, ax)

    def table(self) -> Table:
        return Table(
            ("node", "direct term from", "dynamics from", "closest call"),
            [
                (
                    row.node,
                    listed(row.direct) or None,
                    listed(row.dynamic) or None,
                    row.closest_call,
                )
                for row in self.nodes
            ],
        )


@attrs.frozen
class NodeFit:
    """Step 3 for one node.

    Attributes
    ----------
    lags
        The length of its impulse responses in Step 3.1.
    iterations, converged
        Of Step 3.3.
    safeguarded
        Whether WNSF went astray, and a direct minimisation of its criterion took over.
    residual_variance, innovation_variance
        What the parametric model leaves, and what Step 1's model shows to be unpredictable.
    """

    node: str
    lags: int
    iterations: int
    converged: bool
    safeguarded: bool
    residual_variance: float
    innovation_variance: float


@attrs.frozen(repr=False)
class ParametricReport(Report):
    """Step 3: each node's fit, and whether the true noise stood in for the innovation."""

    nodes: tuple[NodeFit, ...]
    true_noise: bool
    method: str = "weighted null-space fitting"

    @property
    def iterations(self) -> int:
        """The most iterations that any node took."""
        return max(node.iterations for node in self.nodes)

    @property
    def converged(self) -> bool:
        """Whether every node reached the tolerance."""
        return all(node.converged for node in self.nodes)

    def blocks(self) -> Iterator[str | Table]:
        yield (
            f"Step 3: {self.method}{' on the true noise' * self.true_noise}. "
            "The innovation variance is the least that any model could leave."
        )
        yield self.table()

    def table(self) -> Table:
        header = tuple(name.replace("_", " ") for name in attrs.fields_dict(NodeFit))
        return Table(header, map(attrs.astuple, self.nodes))


@attrs.frozen(eq=False, repr=False)
class IdentificationReport(Report):
    """What each step found. A step that did not run is `None`.

    Attributes
    ----------
    samples
        The length of each experiment or, with gaps, of each segment.
    gaps
        The rows with a missing sample.
    informativity
        Propositions 3 and 4, under the declared or estimated H.
    warnings
        The text of every warning that was given.
    route
        Which one `identify` or `refine` took, and why.
    focus
        Whether `identify` fitted G and R to predict or to simulate, and why.
    feedback
        The excitations that were found to respond to the nodes.
    graph
        The evidence for each edge of G, from `identify_topology`.
    """

    settings: Settings
    samples: tuple[int, ...]
    rank: RankReport | None
    topology: TopologyReport | None
    parametric: ParametricReport | None
    informativity: Informativity | None
    warnings: tuple[str, ...]
    likelihood: LikelihoodReport | None = None
    gaps: tuple[Gap, ...] = ()
    experiments: int = 1
    route: Route | None = None
    focus: FocusReport | None = None
    feedback: tuple[str, ...] = ()
    graph: GraphReport | None = None

    @property
    def covariance(self) -> Array | None:
        """The covariance of ``likelihood.coefficients``. `None` after Algorithm 1 alone."""
        return None if self.likelihood is None else self.likelihood.covariance

    @property
    def steps(self) -> tuple[Report, ...]:
        """The reports of the steps that ran."""
        steps = self.rank, self.topology, self.parametric, self.likelihood
        return tuple(step for step in steps if step)

    def blocks(self) -> Iterator[str | Table]:
        kind = "segments" if len(self.samples) > self.experiments else "experiments"
        parts = f" in {len(self.samples)} {kind}" * (len(self.samples) > 1)
        sparse = self.route is not None and self.route.name == "sparse"
        start = "regressions on each node's neighbourhood" if sparse else "Algorithm 1"
        methods = [start] * bool(self.rank) + ["maximum likelihood"] * bool(self.likelihood)
        method = " and then ".join(methods)
        if self.focus and self.focus.name == "simulation":
            method = "output error for G and R, and then maximum likelihood for the noise,"
        yield f"{method[0].upper()}{method[1:]} on {sum(self.samples)} samples{parts}."
        if self.route:
            yield str(self.route)
        if self.focus:
            yield str(self.focus)
        if self.gaps:
            yield describe(self.gaps, self.experiments)
        for warning in self.warnings:
            yield f"Warning: {warning}"
        if self.graph:
            yield from self.graph.blocks()
        # A table of every node for each step would bury the result.
        for step in self.steps[-1:] if sparse else self.steps:
            yield from step.blocks()

    def plot(self, ax: Axes | None = None) -> Axes:
        """The evidence for the graph, if that was searched, or else Step 1's singular values."""
        if self.graph:
            return self.graph.plot(ax)
        if self.rank is None:
            raise OptionError("refine has no singular values to plot. Use estimate_noise_rank.")
        return self.rank.plot(ax)

    def table(self) -> Table:
        return self.steps[-1].table()
