"""The search for a more probable graph: moves are ranked by a quadratic model, and then tried."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dynnet.display.progress import advance
from dynnet.identification.topology.fit import GraphFit, feasible, maximised
from dynnet.identification.topology.kernels import Kernel
from dynnet.identification.topology.moves import GraphMove, after, moves, started
from dynnet.identification.topology.shortlist import shortlist
from dynnet.identification.topology.terms import CONSTANT, GraphEdge
from dynnet.identification.topology.whittle import FINE, ROUGH, WhittleProblem
from dynnet.numerics.arrays import Array

# The most rounds in a search, and the most sets of moves that may fail in one round. Empirical.
_MOST_ROUNDS, _MOST_FAILURES = 40, 3


def declared(problem: WhittleProblem) -> dict[GraphEdge, Array]:
    """The graph of the declared edges and each node's own noise, with all coefficients zero."""
    terms = [
        GraphEdge(pair, CONSTANT.get(pair.kind) or Kernel("real", option.delays.start, 0.4))
        for pair, option in problem.graphs.options.items()
        if option.group in (None, "colour")
    ]
    return {term: np.zeros(term.size) for term in terms}


def searched(problem: WhittleProblem, start: Mapping[GraphEdge, Array]) -> GraphFit:
    """Improve the graph from `start` in rounds of moves.

    Each round looks at the rows that had a promising move in the last. Except at the rough
    resolution, all rows are checked once more before the search ends.
    """
    fit, least_gain = maximised(feasible(problem, start)), problem.resolution.least_gain
    failed: set[frozenset[GraphEdge]] = set()
    rows = every_row = frozenset(range(problem.graphs.nodes))
    for _ in range(_MOST_ROUNDS):
        advance()
        promising = [move for move in moves(fit, shortlist(fit, rows)) if move.change < -least_gain]
        promising.sort(key=lambda move: move.change)
        if better := _round(fit, promising, failed):
            fit, rows = better, every_row & {row for move in promising for row in move.rows}
        elif problem.resolution == ROUGH or rows == every_row:
            break
        else:
            rows = every_row
    return fit


def tried(fit: GraphFit, chosen: Sequence[GraphMove], goal: float) -> GraphFit:
    """The graph after some moves. Its fit stops early if the score cannot get below `goal`."""
    return maximised(started(fit, after(fit, chosen)), goal)


def reversal(fit: GraphFit, term: GraphEdge) -> GraphMove | None:
    """The move that turns a module around, where that is allowed."""
    graphs, pair = fit.problem.graphs, term.pair
    turned = GraphEdge(pair._replace(source=pair.target, target=pair.source), term.kernel)
    option, move = graphs.options.get(turned.pair), GraphMove(0.0, turned, frozenset([term]))
    if option is None or term.kernel.delay not in option.delays:
        return None
    is_free = graphs.options[pair].group and all(one.pair != turned.pair for one in fit.terms)
    return move if is_free and graphs.admits(after(fit, [move])) else None


def _round(
    fit: GraphFit, ranked: Sequence[GraphMove], failed: set[frozenset[GraphEdge]]
) -> GraphFit | None:
    """Try the best move of each row at once, and halve that set until the score improves."""
    goal = fit.score - FINE.least_gain / 2
    for _ in range(_MOST_FAILURES):
        chosen = _apart(fit, (move for move in ranked if move.terms not in failed))
        while chosen:
            if (trial := tried(fit, chosen, goal)).score < goal:
                return trial
            if len(chosen) == 1:
                failed.add(chosen[0].terms)
            chosen = chosen[: len(chosen) // 2]
    return None


def _apart(fit: GraphFit, ranked: Iterable[GraphMove]) -> list[GraphMove]:
    """The best moves of which no two touch the same row."""
    graphs = fit.problem.graphs
    chosen: list[GraphMove] = []
    taken: set[int] = set()
    for move in ranked:
        rows = {row for row in move.rows if row < graphs.nodes}
        if taken.isdisjoint(rows) and graphs.admits(after(fit, [*chosen, move])):
            chosen.append(move)
            taken |= rows
    return chosen
