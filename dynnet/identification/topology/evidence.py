"""How much speaks for each edge of a graph, and which other graph comes nearest to it."""

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from dynnet.identification.topology.fit import GraphFit
from dynnet.identification.topology.moves import Move, after, losses, moves
from dynnet.identification.topology.search import reversal, tried
from dynnet.identification.topology.shortlist import shortlist
from dynnet.identification.topology.terms import Pair
from dynnet.model.edges import EdgeKey, Unknown
from dynnet.numerics.arrays import Array

# In the score: odds of 20 to 1, where strong evidence begins (Kass and Raftery, JASA, 1995).
DECISIVE = 6.0


class Weight(NamedTuple):
    """The deviance that a pair carries or would, and the best `move` that changes its verdict."""

    deviance: float
    margin: float
    move: Move | None


class Rival(NamedTuple):
    """What the best graph without some edge has instead: an edge, shared noise, or neither."""

    edge: EdgeKey | None = None
    noise: EdgeKey | None = None


@attrs.frozen(eq=False)
class FoundGraph:
    """What a route found. `deviance` and `margin` are as in `GraphReport`."""

    edges: Mapping[EdgeKey, Unknown]
    rivals: Mapping[EdgeKey, Rival]
    deviance: Array
    margin: Array
    dispersion: float


def weighed(fit: GraphFit) -> dict[Pair, Weight]:
    """For every pair of G and R. A close call is checked by fitting the other graph."""
    graphs, held = fit.problem.graphs, {t.pair: t for t in fit.terms if t.pair.kind == "edge"}
    deviances = {term.pair: loss for term, loss in losses(fit).items()}
    nearest: dict[Pair, Move] = {}
    for move in sorted(
        moves(fit, shortlist(fit, range(graphs.nodes), every_edge=True)), key=lambda one: one.change
    ):
        dropped = {term.pair for term in move.dropped}
        added = {move.added.pair} if move.added else set()
        if not dropped:
            deviances |= {pair: max(deviances.get(pair, 0.0), -move.cost) for pair in added}
        changed = [pair for pair in dropped ^ added if pair.kind == "edge" and pair not in nearest]
        if changed and (added.isdisjoint(changed) and not graphs.admits(after(fit, [move]))):
            continue
        nearest |= dict.fromkeys(changed, move)
    deviances |= {pair: _as_ratio(fit, deviances[pair]) for pair in held}
    goal, weights = fit.score + DECISIVE, {}
    for pair, term in held.items():
        if graphs.options[pair].group is None:
            weights[pair] = Weight(deviances[pair], float("nan"), None)
            continue
        move = nearest.pop(pair)
        move = move._replace(change=move.change - move.cost + _as_ratio(fit, move.cost))
        if move.change < DECISIVE and move.added:
            move = move._replace(change=tried(fit, [move], goal).score - fit.score)
        # The quadratic model is far off for a reversal within the sample.
        if not term.kernel.delay and (turn := reversal(fit, term)):
            turn = turn._replace(
                change=tried(fit, [turn], fit.score + move.change).score - fit.score
            )
            move = min(move, turn, key=lambda one: one.change)
        weights[pair] = Weight(deviances[pair], max(move.change, 0.0), move)
    return weights | {
        pair: Weight(deviances[pair], min(-move.change, 0.0), move)
        for pair, move in nearest.items()
    }


def _as_ratio(fit: GraphFit, wald: float) -> float:
    """The likelihood ratio for Wald's statistic W: ``N log(1 + W / N)``, as in a regression."""
    samples = fit.problem.bands.samples
    return float(samples * np.log1p(wald / samples)) if wald > 0 else wald
