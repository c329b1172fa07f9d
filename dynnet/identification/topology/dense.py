"""The graph of a small network, by the likelihood of all its nodes together."""

from collections import Counter
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from dynnet.identification.topology.detours import rerouted
from dynnet.identification.topology.evidence import FoundGraph, Rival, weighed
from dynnet.identification.topology.fit import GraphFit
from dynnet.identification.topology.moves import GraphMove
from dynnet.identification.topology.order import by_lag
from dynnet.identification.topology.search import declared, searched
from dynnet.identification.topology.signals import ScaledSignals, dispersion_of
from dynnet.identification.topology.space import ANY_DELAY, Space
from dynnet.identification.topology.terms import CONSTANT, GraphEdge, Graphs, Option, Pair
from dynnet.identification.topology.whittle import FINE, ROUGH, Resolution, WhittleProblem
from dynnet.model.description import Model
from dynnet.model.edges import Unknown
from dynnet.numerics.arrays import Array
from dynnet.numerics.autoregression import Autoregression
from dynnet.numerics.filtering import apply_responses

# The order of the ARX model whose residuals give the dispersion and first correlations. Empirical.
_ARX_ORDER = 6
# The threshold on ``N ρ²`` of two innovations. Under χ²(1), chance exceeds it once in ten thousand.
_CORRELATED = 15.0
# A rerouted graph whose score is within this of the best is searched further, since it may win once
# its terms are chosen again. Empirical.
_REROUTING_MARGIN = 20.0


def search_whole(space: Space, signals: ScaledSignals) -> FoundGraph:
    """The best graph that the local search reaches, and the evidence for each pair."""
    innovations = _innovations(signals, len(space.model.nodes))
    dispersion = dispersion_of(innovations)
    rough, fine = (problem_of(space, signals, dispersion, one) for one in (ROUGH, FINE))
    fit, detours = _without_bypasses(searched(fine, _rough_graph(rough, innovations).values))
    names, weights = space.signals, weighed(fit, detours)
    deviance, margin = np.full((2, fit.problem.graphs.nodes, len(names)), np.nan)
    for (_, source, target), weight in weights.items():
        deviance[target, source], margin[target, source] = weight[:2]
    edges, rivals = {}, {}
    for pair, kernel in sorted(fit.terms, key=lambda term: term.pair[::-1]):
        if pair in weights and (move := weights[pair].move):
            key = names[pair.source], names[pair.target]
            is_direct = not kernel.delay and pair.source < len(deviance)
            edges[key], rivals[key] = Unknown(delay=0 if is_direct else None), _rival(move, names)
    return FoundGraph(edges, rivals, deviance, margin, dispersion)


def _rough_graph(rough: WhittleProblem, innovations: Array) -> GraphFit:
    """A coarse search, started from the better of two graphs that have no shared noise.

    One has delayed modules and correlated sources, and the other has direct terms instead. Noise
    edges come later: once they stand in for a module, no single move brings it back.
    """
    graphs = rough.graphs
    tests = np.atleast_2d(np.corrcoef(innovations)) ** 2 * rough.bands.samples
    correlated = [
        p for p in graphs.options if p.kind == "correlation" and tests[p[1:]] > _CORRELATED
    ]
    delayed = _narrowed(rough, None)
    values = declared(delayed) | {GraphEdge(p, CONSTANT[p.kind]): np.zeros(1) for p in correlated}
    start = searched(delayed, values)
    # Where one end is excited, a single move finds the direct term and its direction.
    if any(graphs.excited.isdisjoint(pair[1:]) for pair in correlated):
        direct = _narrowed(rough, by_lag(rough))
        start = min(start, searched(direct, declared(direct)), key=lambda f: f.score)
    return searched(rough, start.values)


def _without_bypasses(fit: GraphFit) -> tuple[GraphFit, list[GraphMove]]:
    """Reroute edges through noisy sensors while that improves the score.

    Returns the final graph, and the reroutings that were tried on it.
    """
    while True:
        trials = list(rerouted(fit, fit.score + _REROUTING_MARGIN))
        near = (trial for move, trial in trials if move.change < _REROUTING_MARGIN)
        others = [
            searched(fit.problem, one.values) for one in sorted(near, key=lambda f: f.score)[:2]
        ]
        best = min(others, key=lambda one: one.score, default=fit)
        if best.score > fit.score - FINE.least_gain:
            return fit, [move for move, _ in trials]
        fit = best


def _narrowed(problem: WhittleProblem, order: Sequence[int] | None) -> WhittleProblem:
    """The problem without shared noise: with direct terms along `order`, or else correlations."""
    options, place = {}, {node: index for index, node in enumerate(order or ())}
    for pair, option in problem.graphs.options.items():
        if pair.kind == "shared" or (pair.kind == "correlation" and order):
            continue
        is_module = pair.kind == "edge" and pair.source < problem.graphs.nodes
        is_late = is_module and not (order and place[pair.source] < place[pair.target])
        is_open = option.delays == ANY_DELAY
        options[pair] = option._replace(delays=ANY_DELAY[1:]) if is_late and is_open else option
    return attrs.evolve(problem, graphs=attrs.evolve(problem.graphs, options=options))


def problem_of(
    space: Space, signals: ScaledSignals, dispersion: float, resolution: Resolution
) -> WhittleProblem:
    """The Whittle problem of all nodes together."""
    model, place, bands = space.model, signals.place, signals.bands(space, dispersion, resolution)
    count, transforms = len(model.nodes), bands.transforms(signals.records)
    known, readers = np.zeros((2, len(bands.starts), count, len(place)), complex)
    options, direct = dict(_noise_options(model)), []
    for row, node in enumerate(model.nodes):
        options |= {Pair("edge", place[s], row): one for s, one in space.options(node).items()}
        for source, edge in (model.G.known_into(node) | model.R.known_into(node)).items():
            known[:, row, place[source]] = signals.response(source, node, edge, bands.frequencies)
            readers[:, row, place[source]] = known[:, row, place[source]] * edge.reads_sensor
            direct += [(place[source], row)] * (not edge.delay)
    entered = Counter(source for source, _ in model.R)
    excited = frozenset(place[node] for source, node in model.R if entered[source] == 1)
    sizes = Counter(option.group for option in options.values())
    graphs = Graphs(count, options, sizes, tuple(direct), excited)
    spectra = bands.spectra(transforms, transforms)
    return WhittleProblem(graphs, bands, spectra, known, readers[:, :, :count], resolution)


def _noise_options(model: Model) -> Iterator[tuple[Pair, Option]]:
    """The possible noise terms. With H declared, only nodes with a common source share noise."""
    noisy = model.nodes if model.sensor_noise is None else dict(model.sensor_noise)
    sources = [set(model.noise_edges.into(node)) for node in model.nodes]
    for row, node in enumerate(model.nodes):
        yield Pair("level", row, row), Option(None)
        yield Pair("colour", row, row), Option("colour", range(1, 2))
        if node in noisy:
            yield Pair("sensor", row, row), Option("sensor")
        for other in range(len(model.nodes)):
            if other != row and (model.H is None or sources[row] & sources[other]):
                yield Pair("shared", other, row), Option("noise", ANY_DELAY)
            if other < row:
                yield Pair("correlation", other, row), Option("correlation")


def _innovations(signals: ScaledSignals, nodes: int) -> Array:
    arx = Autoregression.of(signals.records, nodes, _ARX_ORDER)
    return np.hstack(
        [apply_responses(arx.filter, list(r))[:, arx.order :] for r in signals.records]
    )


def _rival(move: GraphMove, names: Sequence[str]) -> Rival:
    if move.added is None or move.added.pair.source == move.added.pair.target:
        return Rival()
    kind, source, target = move.added.pair
    key = names[source], names[target]
    return Rival(edge=key) if kind == "edge" else Rival(noise=key)
