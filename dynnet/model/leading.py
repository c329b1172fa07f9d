"""The choice of leading nodes, whether the direct terms come from a model or from data.

The functions work on `loadings`: a row for each node, holding the direct part of its noise in terms
of independent unit sources, scaled to unit length so that no choice depends on units. The searches
are our own heuristics, and their thresholds are empirical.
"""

import heapq
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dynnet.numerics.arrays import Array

# A node is skipped if the part of its noise variance that is independent of the nodes already
# chosen is below this share of the best node's. That keeps H_a(∞) well conditioned.
_WELL_CONDITIONED = 0.02
# An independent part below this share of a node's variance is rounding error.
_INDEPENDENT = 1e-20
# The most choices that the search for a minimum-phase H_a tries.
_MOST_TRIALS = 150
# A pair counts as correlated once N ρ², which is χ² with one degree of freedom if they are not,
# exceeds this.
_CORRELATION_CHI2 = 12.0
# Two nodes have the same noise direction if their correlation is within this of 1 or -1.
_PARALLEL = 1e-5
# `by_cost` stops after expanding this many choices in a row that bring no improvement.
_PATIENCE = 8


def unit_rows(matrix: Array) -> Array:
    """`matrix` with every nonzero row scaled to unit length."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1.0))


def first_independent(loadings: Array, preference: Sequence[int]) -> list[int]:
    """The first well-conditioned nodes in order of `preference`, one for each source.

    Fewer come back if the nodes do not span the sources.
    """
    remainder = loadings[list(preference)]
    chosen = []
    for _ in range(loadings.shape[1]):
        new = np.einsum("ij,ij->i", remainder, remainder)
        if new.max(initial=0.0) < _INDEPENDENT:
            break
        pick = int(np.argmax(new >= _WELL_CONDITIONED * new.max()))
        chosen.append(preference[pick])
        direction = remainder[pick] / np.sqrt(new[pick])
        remainder = remainder - np.outer(remainder @ direction, direction)
    return chosen


def swaps(loadings: Array, leading: Sequence[int], nodes: Sequence[int]) -> list[tuple[int, int]]:
    """The pairs (node, place in `leading`) for which a swap keeps the choice well conditioned."""
    gamma = np.linalg.solve(loadings[list(leading)].T, loadings[list(nodes)].T).T
    return [(nodes[row], slot) for row, slot in np.argwhere(gamma**2 > _WELL_CONDITIONED).tolist()]


def directions(loadings: Array) -> list[int]:
    """For each node, the first node with parallel loadings. Either gives the same sources."""
    rows = unit_rows(loadings)
    alike = (np.abs(rows @ rows.T) > 1 - _PARALLEL) | np.eye(len(rows), dtype=bool)
    return [int(row.argmax()) for row in alike]


def correlated_pairs(loadings: Array, rows: Sequence[int], samples: int) -> float:
    """A soft count of the pairs among `rows` whose noise is significantly correlated.

    Each pair adds ``x / (1 + x)``, with ``x = max(N ρ² / _CORRELATION_CHI2 - 1, 0)``.
    True sources are seldom correlated, whereas a poor choice of leading nodes mixes them.
    """
    chosen = loadings[list(rows)]
    evidence = np.maximum(samples * np.triu(chosen @ chosen.T, 1) ** 2 / _CORRELATION_CHI2 - 1, 0)
    return float(np.sum(evidence / (1 + evidence)))


def by_cost(
    loadings: Array, start: Sequence[int], cost: Callable[[Sequence[int]], float]
) -> list[tuple[float, list[int]]]:
    """Choices near `start` that give different sources, each with its `cost`, the lowest first."""
    direction = directions(loadings)
    queue = [(cost(start), list(start))]
    found = {frozenset(direction[row] for row in start): queue[0]}
    distinct, patience, lowest = sorted(set(direction)), 0, np.inf
    while queue and patience < _PATIENCE:
        value, rows = heapq.heappop(queue)
        patience, lowest = (0, value) if value < lowest - 0.1 else (patience + 1, lowest)
        for row, slot in swaps(loadings, rows, distinct):
            trial = [*rows[:slot], row, *rows[slot + 1 :]]
            if (key := frozenset(direction[one] for one in trial)) not in found:
                found[key] = cost(trial), trial
                heapq.heappush(queue, found[key])
    return sorted(found.values())


def minimum_phase_choice(
    start: Sequence[int],
    loadings: Array,
    eligible: Iterable[int],
    unstable_zeros: Callable[[Sequence[int]], int],
) -> list[int] | None:
    """Leading nodes near `start` whose H_a has no unstable zero, if a search finds some.

    It swaps one node at a time, always from the choice with the fewest such zeros so far.
    """
    candidates = list(eligible)
    seen = {frozenset(start)}
    queue = [(unstable_zeros(start), 0, list(start))]
    if queue[0][0] == 0:
        return list(start)
    while queue:
        _, _, current = heapq.heappop(queue)
        for row, slot in swaps(loadings, current, candidates):
            trial = [*current[:slot], row, *current[slot + 1 :]]
            if frozenset(trial) in seen:
                continue
            if len(seen) > _MOST_TRIALS:
                return None
            seen.add(frozenset(trial))
            zeros = unstable_zeros(trial)
            if zeros == 0:
                return trial
            heapq.heappush(queue, (zeros, len(seen), trial))
    return None
