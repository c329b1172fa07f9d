"""The evidence for each edge of a graph, and the best graph without that edge."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from dynnet.identification.topology.fit import GraphFit
from dynnet.identification.topology.moves import GraphMove, after, losses, moves
from dynnet.identification.topology.report import DECISIVE
from dynnet.identification.topology.search import reversal, tried
from dynnet.identification.topology.shortlist import shortlist
from dynnet.identification.topology.terms import GraphEdge, Pair
from dynnet.model.edges import EdgeKey, Unknown
from dynnet.numerics.arrays import Array


class Weight(NamedTuple):
    """A pair's gain in deviance, its margin, and the best `move` that adds or drops it."""

    deviance: float
    margin: float
    move: GraphMove | None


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
    is_filled: bool = False
    """Whether much of some signal was filled in."""


def weighed(fit: GraphFit, fitted: Sequence[GraphMove] = ()) -> dict[Pair, Weight]:
    """The evidence for every pair of G and R. `fitted` are further moves with exact changes."""
    graphs, held = fit.problem.graphs, {t.pair: t for t in fit.terms if t.pair.kind == "edge"}
    deviances = {term.pair: _as_ratio(fit, loss) for term, loss in losses(fit).items()}
    changing: dict[Pair, list[GraphMove]] = {}
    for move in moves(fit, shortlist(fit, range(graphs.nodes), every_edge=True)):
        if move.added and not move.dropped:
            deviances[move.added.pair] = max(deviances.get(move.added.pair, 0.0), -move.objective)
        move = move._replace(change=move.change - move.objective + _as_ratio(fit, move.objective))
        for pair in _changed(move):
            changing.setdefault(pair, []).append(move)
    weights = {}
    for pair in dict.fromkeys([*held, *changing]):
        exact = [move for move in fitted if pair in _changed(move)]
        if pair not in held:
            move = min([*changing[pair], *exact], key=_change)
            weights[pair] = Weight(deviances[pair], min(-move.change, 0.0), move)
        elif graphs.options[pair].group:
            move = min([*_rivals(fit, held[pair], changing[pair]), *exact], key=_change)
            weights[pair] = Weight(deviances[pair], max(move.change, 0.0), move)
        else:
            weights[pair] = Weight(deviances[pair], float("nan"), None)
    return weights


def _rivals(fit: GraphFit, term: GraphEdge, dropping: list[GraphMove]) -> Iterator[GraphMove]:
    """The best moves that drop a term, fitted where their estimated change is not decisive."""

    def checked(move: GraphMove, goal: float) -> GraphMove:
        return move._replace(change=tried(fit, [move], fit.score + goal).score - fit.score)

    ranked = sorted(dropping, key=_change)
    yield next(move for move in ranked if not move.added)
    best = next(move for move in ranked if fit.problem.graphs.admits(after(fit, [move])))
    yield checked(best, DECISIVE) if best.added and best.change < DECISIVE else best
    # The quadratic model is poor for the reversal of a direct term, so that is always fitted.
    if not term.kernel.delay and (turn := reversal(fit, term)):
        yield checked(turn, best.change)


def _changed(move: GraphMove) -> set[Pair]:
    """The pairs of G and R that a move adds or drops."""
    pairs = {term.pair for term in move.dropped} ^ ({move.added.pair} if move.added else set())
    return {pair for pair in pairs if pair.kind == "edge"}


def _change(move: GraphMove) -> float:
    return move.change


def _as_ratio(fit: GraphFit, wald: float) -> float:
    """The likelihood ratio for Wald's statistic W: ``N log(1 + W / N)``, as in a regression."""
    samples = fit.problem.bands.samples
    return float(samples * np.log1p(wald / samples)) if wald > 0 else wald
