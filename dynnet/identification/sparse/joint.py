"""Rows fitted with their neighbours, for noisy sensors and for direct terms in correlated noise.

In both cases a module's input is correlated with the innovation of its row, so a row fitted alone
is biased. The estimate for exact sensors is the start. See `Banded` for the likelihood.
"""

import logging
from collections.abc import Collection, Iterable, Sequence

import attrs
import networkx as nx
import numpy as np

from dynnet.identification.parametrisations.polynomials import CORRELATION, SENSOR, SOURCE, Term
from dynnet.identification.sparse import joint_start
from dynnet.identification.sparse.blocks import Block, blocks_of
from dynnet.identification.sparse.innovation import MOST_SOURCES
from dynnet.identification.sparse.noise_graph import USUAL_SENSOR, NoiseGraph, sensor
from dynnet.identification.sparse.refit import Refit, Refitted, refitted
from dynnet.identification.sparse.rows import has_open_modules
from dynnet.identification.sparse.run import JointNoise, SparseEstimate, SparseRun
from dynnet.identification.sparse.visit import MOST_FOLLOWED, SensorPenalties, Visit, visited
from dynnet.numerics.arrays import padded

_LOG = logging.getLogger(__name__)
# The most sweeps of the search for the noise structure. Empirical.
_MOST_SWEEPS = 4
# The most rows in a core, the block whose terms one local fit estimates. Its neighbours triple the
# number of rows, and the work of a step grows with the cube of that number.
_MOST_ROWS = 5
# `_TRIALS + nodes // _NODES_PER_TRIAL` suspects of each kind are tested for sensor noise.
# Empirical.
_TRIALS, _NODES_PER_TRIAL = 2, 50


def jointly(run: SparseRun, exact: SparseEstimate, open_rank: bool) -> SparseEstimate:
    """The estimate with the rows fitted jointly if they need it, or else `exact` itself."""
    joint = _Joint(run, joint_start.first_graph(run, exact), open_rank)
    if run.model.sensor_noise or (run.model.sensor_noise is None and joint.any_noisy(exact)):
        return joint.estimate(exact)
    if joint_start.has_confounded_direct_term(joint.graph):
        graph = attrs.evolve(joint.graph, model=attrs.evolve(run.model, sensor_noise=()))
        return attrs.evolve(joint, graph=graph).estimate(exact)
    return exact


@attrs.frozen(eq=False)
class _Joint:
    """Sweeps of local joint fits over a network. With `open_rank` the leading nodes may change."""

    run: SparseRun
    graph: NoiseGraph
    open_rank: bool

    def any_noisy(self, exact: SparseEstimate) -> bool:
        """Whether sensor noise improves the score of the local fit around any suspect."""
        penalties = self._penalties(0)
        for core in self._suspects(exact, penalties):
            # A source or an edge that a declared H lacks must not pass for a sensor.
            visit = attrs.evolve(self._visit(core, penalties), open_edges=True, open_rank=True)
            noisy = visit.best()
            if self._noisy(noisy.part.terms):
                without = attrs.evolve(visit, sensors=()).best()
                if penalties.score(noisy) < penalties.score(without):
                    _LOG.info("A sensor of %s is noisy.", core)
                    return True
        return False

    def _suspects(self, exact: SparseEstimate, penalties: SensorPenalties) -> list[tuple[str, ...]]:
        """The nodes, or pairs of nodes, that are most likely to have a noisy sensor.

        There are three signs: a large score test in `joint_start.mirrored`, two correlated
        innovations, and a dependent node whose residual is too large for an exact relation.
        """
        graph, near = self.graph, self.run.wanted.union(self.graph.parents(self.run.wanted))
        nodes = [node for node in graph.model.nodes if node in near]
        correlations = joint_start.correlations(graph)
        # A local fit cannot model noise that many nodes share, and would take it for a sensor's.
        crowded = {node for node, count in correlations.degree if count > MOST_SOURCES}
        correlations.remove_nodes_from(crowded)
        nodes = [node for node in nodes if node not in crowded]
        gains = joint_start.mirrored(graph, nodes)
        links = correlations.edges(nodes if self.open_rank else (), "share")
        limits, left = self.run.limits(exact), exact.own_noise
        penalty = penalties.coefficient + penalties.choice
        kinds: list[dict[tuple[str, ...], float]] = [
            {(node,): gain for node, gain in gains.items() if gain > penalty},
            {(first, second): share for first, second, share in links},
            {
                (node,): left[node] / limits[node]
                for node in nodes
                if not graph.get(SOURCE, node) and left[node] > limits[node]
            },
        ]
        count = _TRIALS + len(nodes) // _NODES_PER_TRIAL
        return [core for one in kinds for core in sorted(one, key=one.__getitem__)[::-1][:count]]

    def estimate(self, exact: SparseEstimate) -> SparseEstimate:
        """Search the noise structure in sweeps, and refit the modules after the first and last."""
        graph, signals, nodes = self.graph, self.graph.signals, self.graph.model.nodes
        left = {n: exact.variances[n] for n in nodes if not graph.get(SOURCE, n)}
        if graph.model.sensor_noise is None and self.open_rank:
            left |= joint_start.lower_rank(graph, nodes)
        elif self.open_rank:
            left |= joint_start.lower_rank(graph, graph.variances(SENSOR))
        for node, variance in left.items():
            term = graph.get(SENSOR, node)
            if graph.model.sensor_noise is None or (term and term.declared):
                graph.update({(SENSOR, node, node): sensor(node, variance, term is None)})
        # Until the noisy sensors have been counted, almost half are taken to be so.
        self._search(nodes, self._penalties(len(nodes) // 2 - 1))
        self._refit(choose_orders=True)
        stale: Collection[str] = nodes
        for _ in range(_MOST_SWEEPS - 1):
            stale = self._search(stale, self._penalties(len(graph.variances(SENSOR))))
            _LOG.info("A sweep changed the structure of the noise at %d nodes.", len(stale))
        results = self._refit()
        ends = np.cumsum([len(record.grid.angles) for record in signals.records])[:-1]
        blocks = []
        for one in results:
            residuals = {node: tuple(np.split(v, ends)) for node, v in one.whitened.items()}
            signals.update(residuals, 0.0)
            blocks.append(Block(one.estimate, one.start_deviance, residuals))
        # The joint variances include the floor, so add it to the ARX variances for comparison.
        rows = {
            node: attrs.evolve(
                row,
                part=graph.row(node),
                innovation=row.innovation + graph.floor * signals.noise[node],
            )
            for node, row in exact.rows.items()
        }
        return SparseEstimate(rows, blocks, True, exact.crowded, self._noise(results))

    def _search(self, stale: Collection[str], penalties: SensorPenalties) -> set[str]:
        """Visit the cores with a `stale` node. Returns the nodes that gained or lost a term."""
        graph = self.graph
        cores = [core for core in self._cores() if any(node in stale for node in core)]
        owner = {node: core for core in cores for node in core}
        conflicts = nx.Graph()
        conflicts.add_nodes_from(cores)
        for core in cores:
            conflicts.add_edges_from(
                (core, owner[n]) for n in graph.rows_around(core) if n in owner
            )
        conflicts.remove_edges_from(list(nx.selfloop_edges(conflicts)))
        # Cores of one colour do not read each other, so any number of workers may share them.
        colours = nx.greedy_color(conflicts)
        changed: set[str] = set()
        for colour in sorted(set(colours.values())):
            visits = [self._visit(core, penalties) for core in cores if colours[core] == colour]
            results = self.run.workers.map("noise and sensors", visited, visits)
            for visit, changes in zip(visits, results, strict=True):
                keys = visit.part.by_key
                moved = (key for key, term in changes.items() if (term is None) == (key in keys))
                changed.update(node for key in moved for node in key[1:])
                graph.update(changes)
            for node in (n for visit in visits for n in visit.core if not graph.get(SOURCE, n)):
                graph.update({t.key: None for t in graph.around(node) if _needs_source(t, node)})
        return changed

    def _visit(self, core: Sequence[str], penalties: SensorPenalties) -> Visit:
        graph = self.graph
        rows = graph.rows_around(core)
        free = {
            term.key: term
            for node in core
            for term in graph.around(node)
            if not term.is_module and term.target in rows
            if term.matrix == "H" or term.source in rows
        }
        # A source that the core may come to follow has adapted to it, and must be free as well.
        partners = [node for node in graph.partners(core)[:MOST_FOLLOWED] if node in rows]
        free |= {term.key: term for node in partners for term in graph.own(node)}
        return Visit(
            tuple(core),
            *graph.local(rows, free.values()),
            self._untried([*core, *partners]),
            penalties,
            {node: self._least(node) for node in core},
            graph.model.H is None,
            self.open_rank,
        )

    def _refit(self, choose_orders: bool = False) -> list[Refitted]:
        """Each core's terms at the maximum of the likelihood, modules included.

        A module's estimate is correlated with that of its source's sensor variance. So that
        variance is always estimated too, and the module's standard errors allow for it.
        """
        graph, jobs = self.graph, []
        earlier: set[str] = set()
        for core in self._cores():
            # A parent's row holds its own parents' sensor noise, and so does the module's input.
            parents = graph.parents(core)
            near = [*core, *parents, *graph.neighbours(core), *graph.parents(parents)]
            rows = list(dict.fromkeys(near))
            free = [t for n in core for t in graph.into(n) if t.matrix != CORRELATION]
            free = [term for term in free if term.size or term.matrix == "H"]
            for node in (node for node in parents if node not in core):
                free += map(_with_room_for_white_noise, graph.own(node))
            free += [attrs.evolve(term, num=term.num / 10) for term in self._untried(parents)]
            links = (t for node in core for t in graph.around(node) if t.matrix == CORRELATION)
            free += dict.fromkeys(t for t in links if t.source in rows and t.target in rows)
            likelihood, part = graph.local(rows, free, core)
            reduced = any(term.is_module and term.extra_coefficients < 0 for term in part.terms)
            search = choose_orders and (reduced or has_open_modules(part))
            before = earlier.intersection(rows)
            jobs.append(Refit(core, likelihood, part, self._penalties(len(rows)), before, search))
            earlier.update(core)
        results = self.run.workers.map("modules", refitted, jobs)
        for one in results:
            present = (t for t in one.estimate.part.terms if t.is_edge or graph.has(t.key))
            graph.update({term.key: term for term in present})
            graph.errors.update(one.errors)
        return results

    def _noise(self, results: Sequence[Refitted]) -> JointNoise:
        graph, sensors = self.graph, {}
        for part_estimate in (one.estimate for one in results):
            noisy = self._noisy(term for term in part_estimate.part.terms if graph.has(term.key))
            for term, span in zip(part_estimate.part.terms, part_estimate.part.spans, strict=True):
                if term in noisy:
                    spread = abs(part_estimate.covariance[span, span].item()) ** 0.5
                    sensors[term.source] = float(term.num[0]), float(spread)
        covariance, penalties = graph.noise_covariance(), graph.signals.penalties
        own = np.diagonal(np.linalg.cholesky(covariance)) ** 2
        margins = {n: v / self._least(n) for n, v in zip(graph.variances(SOURCE), own, strict=True)}
        # The penalty of a source: its variance, a pole and a zero, and the choice of the node.
        penalty = 3 * penalties.coefficient + penalties.edge
        for node, (size, gain) in (item for one in results for item in one.missed.items()):
            margins[node] = min(size / self._least(node), gain / penalty)
        lacking = {node: names for one in results for node, names in one.lacking.items()}
        return JointNoise(covariance, margins, sensors, graph.linked(), lacking)

    def _cores(self) -> list[tuple[str, ...]]:
        rows = {node: self.graph.row(node) for node in self.graph.model.nodes}
        return blocks_of(rows, self.graph.signals.noise, _MOST_ROWS)

    def _untried(self, nodes: Iterable[str]) -> tuple[Term, ...]:
        """A start for each of these sensors that may be noisy, and has no term."""
        graph = self.graph
        exact = (n for n in nodes if graph.model.sensor_noise is None and not graph.get(SENSOR, n))
        return tuple(sensor(node, USUAL_SENSOR * graph.signals.noise[node]) for node in exact)

    def _least(self, node: str) -> float:
        return self.run.resolution * self.graph.signals.noise[node]

    def _noisy(self, terms: Iterable[Term]) -> list[Term]:
        """The sensor terms that are declared, or whose variance is large enough to resolve."""
        sensors = (term for term in terms if term.matrix == SENSOR and term.size)
        return [t for t in sensors if not t.optional or t.num[0] > self._least(t.source)]

    def _penalties(self, noisy: int) -> SensorPenalties:
        nodes = len(self.graph.model.nodes)
        return SensorPenalties.given(self.graph.signals.penalties, noisy, nodes)


def _needs_source(term: Term, node: str) -> bool:
    return term.matrix == CORRELATION or term.key[:2] == ("H", node)


def _with_room_for_white_noise(term: Term) -> Term:
    """Pad a numerator of open order to the denominator's, so that the edge can absorb white noise.

    Otherwise the edge's orders, and not the data, would determine the sensor variance Σ.
    """
    if term.declared is None or term.declared.num is not None:
        return term
    return attrs.evolve(term, num=padded(term.num, max(len(term.num), len(term.den))))
