"""The stages of the sparse route, from the first residuals to the last blocks."""

import logging
from collections.abc import Collection, Hashable, Iterable, Mapping

import attrs
import numpy as np

from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.identification.sparse import innovation
from dynnet.identification.sparse.blocks import Block, blocks_of, fit_block
from dynnet.identification.sparse.innovation import ABOVE_ROUNDING, MOST_SOURCES, with_sources
from dynnet.identification.sparse.leading import InnovationGroups
from dynnet.identification.sparse.neighbourhood import Neighbourhood
from dynnet.identification.sparse.rows import RowEstimate, RowTask, fit_row
from dynnet.identification.sparse.screening import screen
from dynnet.identification.sparse.tasks import NetworkSignals
from dynnet.identification.sparse.workers import Workers
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array
from dynnet.numerics.rational import h2_norm

_LOG = logging.getLogger(__name__)
# The most rounds of adding leading nodes, and of adding sources. Blocks get twice as many.
# Empirical.
_MOST_ROUNDS = 5
# The residual of an exact relation may be `_EXACT_RESIDUAL / N` of its node's noise variance. That
# allows for the errors of imported noise, and for dynamics too weak to earn a coefficient.
# Empirical.
_EXACT_RESIDUAL = 60.0


@attrs.frozen(eq=False)
class JointNoise:
    """The noise model of a joint fit, which cannot be read from the residuals.

    Attributes
    ----------
    covariance
        Λ, for the leading nodes in declared order.
    margins
        Each node's own process noise variance, over the least that counts as a source.
    sensors
        The variance of each noisy sensor that was estimated, and its standard error.
    linked
        For each node, those with which the model correlates its residual at any lag.
    lacking
        For each node, the nearby sources that have no edge to it but clearly predict it.
    """

    covariance: Array
    margins: Mapping[str, float]
    sensors: Mapping[str, tuple[float, float]]
    linked: Mapping[str, set[str]]
    lacking: Mapping[str, list[str]]


@attrs.frozen(eq=False)
class SparseEstimate:
    """The rows as they were fitted alone, and the blocks of those that are needed."""

    rows: Mapping[str, RowEstimate]
    blocks: list[Block]
    settled: bool
    crowded: frozenset[str] = frozenset()
    """The rows that still had sources to try when the search ended."""
    joint: JointNoise | None = None

    @property
    def variances(self) -> dict[str, float]:
        """The variance of each node's residual, from its block if it is in one."""
        joint = {n: value for one in self.blocks for n, value in one.estimate.variances.items()}
        return {node: row.variance for node, row in self.rows.items()} | joint

    @property
    def own_noise(self) -> dict[str, float]:
        """Each node's residual variance, capped at its ARX model's so that misfit is not noise."""
        return {node: min(one, self.rows[node].innovation) for node, one in self.variances.items()}

    @property
    def parts(self) -> list[Part]:
        """Every row once: in its block, or else alone."""
        parts = [block.estimate.part for block in self.blocks]
        solved = {node for part in parts for node in part.nodes}
        return parts + [row.part for node, row in self.rows.items() if node not in solved]

    @property
    def leading(self) -> list[str]:
        """The leading nodes, in declared order."""
        return [node for node, row in self.rows.items() if row.part.leading]


@attrs.frozen(eq=False)
class SparseRun:
    """One declared network with its signals. `wanted` are the nodes whose edges were asked for."""

    model: Model
    signals: NetworkSignals
    workers: Workers
    wanted: frozenset[str]
    keep_values: str = ""
    """The matrices whose edges start from their own values."""

    def with_declared_noise(
        self, rows: Mapping[str, Part], first: Mapping[str, Neighbourhood]
    ) -> SparseEstimate:
        """Estimate rows that already hold all their edges of H."""
        innovation.with_declared_sources(self.signals, rows, first, self.workers)
        needed = self._needed(rows)
        return self._in_blocks(self._fit_rows(rows, needed, {})[0], needed)

    def with_unknown_noise(
        self,
        rows: Mapping[str, Part],
        first: Mapping[str, Neighbourhood],
        rank: int | None,
        given: Collection[str] | None,
    ) -> SparseEstimate:
        """Estimate the rows and find H. The `rank` or the leading nodes may be `given`."""
        signals = self.signals
        leaders = {node: _as_leading(row) for node, row in rows.items()}
        found = innovation.with_found_sources(signals, leaders, first, self.workers)
        innovations = InnovationGroups.of_regressions(signals, found)
        leading = innovations.leading(rank) if given is None else set(given)
        known: dict[Hashable, RowEstimate] = {}
        for _ in range(_MOST_ROUNDS):
            _LOG.info("The relations among the innovations leave %d leading nodes.", len(leading))
            direct = dict(innovations.direct_sources(leading))
            starts = {}
            for node, row in rows.items():
                sources = [one for name in found[node].sources for one in direct.get(name, [name])]
                sources = [name for name in sources if name != node]
                own = leaders[node] if node in leading else row
                starts[node] = with_sources(own, sources, direct.get(node, ()))
            estimate = self._with_screening(starts, known)
            if rank is not None or not (more := self._with_own_noise(estimate)):
                break
            leading |= more
            signals.update({node: one.residual for node, one in found.items()}, 0.0)
        return estimate

    @property
    def resolution(self) -> float:
        """The least share of a node's noise variance that is detectable as a source of its own."""
        return min(_EXACT_RESIDUAL / self.signals.samples, 0.3)

    def limits(self, estimate: SparseEstimate) -> dict[str, float]:
        """The largest residual variance at each node that is consistent with an exact relation.

        A source is reconstructed with an error in proportion to all the noise at its own node, and
        an edge passes that error on.
        """
        share, noise = self.resolution, self.signals.noise
        limits = {}
        for node, row in estimate.rows.items():
            entering = (t for t in row.part.terms if t.matrix == "H" and row.part.dependent)
            passed_on = sum(noise[t.source] * h2_norm(t.num, t.den) ** 2 for t in entering)
            limits[node] = share * max(noise[node], passed_on) + ABOVE_ROUNDING * row.floor
        return limits

    def unexplained(
        self, parts: Iterable[Part], tried: Mapping[str, Collection[str]], penalties: float = 1.0
    ) -> dict[str, list[str]]:
        """For each row of `tried`, the untried sources whose screen exceeds so many `penalties`."""
        signals, parts = self.signals, list(parts)
        dependent = {node for part in parts for node in part.dependent}
        sources = {node: signals.variance(node) ** 0.5 for part in parts for node in part.leading}
        targets = {
            node: (penalties * (signals.variance(node) + floor)) ** 0.5
            for node in tried
            for floor in [signals.noise[node] * (node in dependent)]
        }
        return screen(signals, targets, {n: s for n, s in sources.items() if s}, tried, dependent)

    def _with_screening(
        self, starts: Mapping[str, Part], known: dict[Hashable, RowEstimate]
    ) -> SparseEstimate:
        """Fit the rows, and add the sources that screening their residuals finds, in rounds."""
        needed = self._needed(starts)
        tried = {node: starts[node].imported for node in starts if node in needed}
        rows: dict[str, RowEstimate] = {}
        blank, crowded = dict(starts), set()
        for _ in range(_MOST_ROUNDS):
            fitted, moved = self._fit_rows(starts, needed, {} if rows else known)
            rows |= fitted
            unseen = {node: tried[node] for node in fitted if node in needed}
            new = self.unexplained((row.part for row in rows.values()), unseen)
            starts = {}
            for node, row in rows.items():
                more = new.get(node, [])[: max(MOST_SOURCES - len(row.part.imported), 0)]
                if more or (node in needed and row.part.imported & moved):
                    tried[node].update(more)
                    starts[node] = _restart(blank[node], row.part, more)
                elif node in new:
                    crowded.add(node)
            if not starts:
                break
        return attrs.evolve(self._in_blocks(rows, needed), crowded=frozenset(crowded.union(starts)))

    def _fit_rows(
        self,
        starts: Mapping[str, Part],
        needed: Collection[str],
        known: dict[Hashable, RowEstimate],
    ) -> tuple[dict[str, RowEstimate], set[str]]:
        """The rows, and the nodes whose residual has changed much.

        `known` gathers the rows that were fitted on the present residuals, by their start.
        """

        def job(node: str) -> RowTask:
            task = self.signals.task(starts[node])
            return RowTask(task, self.model.feedback[node], self.keep_values, node in needed)

        keys = {node: (node, part.shape) for node, part in starts.items()}
        tolerance, moved = innovation.tolerance(self.signals.samples), set()
        # An exact relation shows every error of its sources, so they are brought up to date first.
        for leads in (True, False):
            nodes = [node for node, part in starts.items() if bool(part.leading) == leads]
            new = [node for node in nodes if keys[node] not in known]
            results = self.workers.map("rows", fit_row, map(job, new))
            known.update(zip(map(keys.get, new), results, strict=True))
            moved |= self.signals.update({n: known[keys[n]].residual for n in nodes}, tolerance)
        return {node: known[keys[node]] for node in starts}, moved

    def _in_blocks(
        self, rows: Mapping[str, RowEstimate], needed: Collection[str]
    ) -> SparseEstimate:
        signals = attrs.evolve(self.signals, drifting={n for n, row in rows.items() if row.drifts})
        own = {node: row.part for node, row in rows.items() if node in needed}
        parts = {
            index: Part.joined(own[node] for node in nodes)
            for index, nodes in enumerate(blocks_of(own, signals.noise))
        }
        blocks: dict[int, Block] = {}
        for _ in range(2 * _MOST_ROUNDS):
            results = self.workers.map("blocks", fit_block, map(signals.task, parts.values()))
            for index, block in zip(parts, results, strict=True):
                first = blocks.get(index, block).start_deviance
                blocks[index] = attrs.evolve(block, start_deviance=first)
            residuals = {node: one for block in results for node, one in block.residuals.items()}
            moved = signals.update(residuals, innovation.tolerance(signals.samples) / 4)
            parts = {
                i: b.estimate.part for i, b in blocks.items() if b.estimate.part.imported & moved
            }
            if not parts:
                break
        return SparseEstimate(rows, list(blocks.values()), not parts)

    def _needed(self, rows: Mapping[str, Part]) -> set[str]:
        """The wanted rows, the dependent ones that share their noise, and the sources of both."""
        nodes = self.wanted.union(*(rows[node].imported for node in self.wanted))
        tied = {node for node, row in rows.items() if row.dependent and row.imported & nodes}
        return set(nodes).union(tied, *(rows[node].imported for node in tied))

    def _with_own_noise(self, estimate: SparseEstimate) -> set[str]:
        """The dependent nodes that must lead, as their relation turned out not to be exact."""
        limits, variances = self.limits(estimate), estimate.own_noise
        missed = {
            node: limits[node]
            for block in estimate.blocks
            for node in block.estimate.part.dependent
            if variances[node] > limits[node]
        }
        return InnovationGroups.of(self.signals, missed, {}).leading(None)


def _as_leading(row: Part) -> Part:
    (node,) = row.nodes
    own = Term("H", node, node, np.ones(1), np.ones(1), 0, earliest=0)
    return Part((node,), (), (*row.terms, own))


def _restart(blank: Part, fitted: Part, more: Iterable[str]) -> Part:
    """A row as it began, but with the sources that its fit kept, and some more."""
    row = blank.with_terms({term.key: None for term in blank.terms if term.optional})
    sources = [*(term.source for term in fitted.terms if term.optional), *more]
    return with_sources(row, sources, sources if row.dependent else ())
