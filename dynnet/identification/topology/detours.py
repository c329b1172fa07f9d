"""Edges that may be false because they only bypass a node whose sensor is noisy.

In a chain a -> b -> c, a may predict c better than a noisy reading of b does. The true graph is
then too far from the one with a -> c for the quadratic model to find, so it is fitted outright.
This is our own heuristic.
"""

from collections.abc import Iterator

import numpy as np

from dynnet.identification.topology.fit import GraphFit, feasible, maximised
from dynnet.identification.topology.kernels import BROAD
from dynnet.identification.topology.moves import GraphMove
from dynnet.identification.topology.shortlist import best_kernels
from dynnet.identification.topology.terms import CONSTANT, GraphEdge, Pair
from dynnet.numerics.arrays import Array

# A trial starts with this share of a node's white noise in its sensor. Empirical.
_SENSOR_SHARE = 0.8
# A trial is made if the path through the node can reproduce this share of the bypasses' weighted
# energy. Empirical.
_LEAST_CARRIED = 0.9


def rerouted(fit: GraphFit, goal: float) -> Iterator[tuple[GraphMove, GraphFit]]:
    """Each graph in which a module from a noisy sensor's node replaces the edges that bypass it.

    Each fit stops early if its score cannot get below `goal`.
    """
    graphs = fit.problem.graphs
    for pair, option in graphs.options.items():
        is_open = pair.kind == "edge" and option.delays[-1] > 0
        if not is_open or Pair("sensor", pair.source, pair.source) not in graphs.options:
            continue
        feeding = {t.pair.source for t in fit.terms if t.pair[::2] == ("edge", pair.source)}
        bypasses = [
            term
            for term in fit.terms
            if term.pair[::2] == ("edge", pair.target)
            and term.pair.source in feeding
            and graphs.options[term.pair].group
        ]
        if bypasses and (module := _in_place_of(fit, pair, bypasses)):
            shared = [t for t in fit.terms if t.pair.kind == "shared" and t.pair[1:] == pair[1:]]
            dropped = frozenset([*bypasses, *shared])
            values = {t: v for t, v in fit.values.items() if t not in dropped and t.pair != pair}
            values |= {module[0]: module[1]} | _noisy_sensor(fit, pair.source)
            trial = maximised(feasible(fit.problem, values), goal)
            yield GraphMove(trial.score - fit.score, module[0], dropped), trial


def _in_place_of(
    fit: GraphFit, pair: Pair, bypasses: list[GraphEdge]
) -> tuple[GraphEdge, Array] | None:
    """The module at `pair` that best replaces the bypasses, by weighted least squares.

    It is `None` if it reproduces too little of them.
    """
    bands, equation = fit.problem.bands, fit.whittle.equation
    entering = -equation[:, pair.source].T
    entering[pair.source] = 0
    sources = np.flatnonzero(entering.any(axis=1)).tolist()
    weights = fit.derivatives.weights([Pair("edge", source, pair.target) for source in sources])
    wanted = -equation[:, pair.target, pair.source] * entering
    for term in bypasses:
        wanted[term.pair.source] += fit.whittle.responses[term]
    entering, wanted = entering[sources], wanted[sources]
    score = np.sum(weights * entering * wanted.conj(), axis=0)
    weight = np.sum(weights * np.abs(entering) ** 2, axis=0)
    delays = fit.problem.graphs.options[pair].delays
    late = range(max(delays.start, 1), delays.stop)
    kernel = best_kernels(bands, score[None, None], weight[None], [late], BROAD)[1](0, 0)
    basis = bands.basis(kernel)
    gradient, information = (score @ basis).real, (basis.conj().T * weight @ basis).real
    theta = np.linalg.solve(information + np.eye(len(gradient)), gradient)
    carried = gradient @ theta / np.sum(weights * np.abs(wanted) ** 2)
    return (GraphEdge(pair, kernel), theta) if carried > _LEAST_CARRIED else None


def _noisy_sensor(fit: GraphFit, node: int) -> dict[GraphEdge, Array]:
    """A node's sensor and level terms, with most of its white noise moved into the sensor."""
    sensor, level = (
        GraphEdge(Pair(kind, node, node), CONSTANT[kind]) for kind in ("sensor", "level")
    )
    power = np.abs(fit.whittle.own_noise[:, node]) ** 2
    moved = _SENSOR_SHARE * np.quantile(power, 0.2)
    left = np.average(np.log(np.maximum(1 - moved / power, 1 - _SENSOR_SHARE)))
    return {
        sensor: fit.values.get(sensor, np.zeros(1)) + moved / sensor.kernel.scale,
        level: fit.values[level] + left / 2 / level.kernel.scale,
    }
