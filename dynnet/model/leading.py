"""The choice of leading nodes, whether the direct terms come from a model or from data.

Both work on `loadings`: a row for each node, holding the direct part of its noise in terms of
independent unit sources, scaled to unit length so that no choice depends on units.
"""

import heapq
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dynnet.numerics.arrays import Array

# A node is passed over if less than this share of its noise is new, relative to the best node.
_WELL_CONDITIONED = 0.02
_INDEPENDENT = 1e-20
_MOST_TRIALS = 150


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
    """Each of `nodes` with each place in `leading` that it could take and stay well conditioned."""
    gamma = np.linalg.solve(loadings[list(leading)].T, loadings[list(nodes)].T).T
    return [(nodes[row], slot) for row, slot in np.argwhere(gamma**2 > _WELL_CONDITIONED).tolist()]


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
