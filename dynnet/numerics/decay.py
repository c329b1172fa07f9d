"""Stability of a sparse system, tested by simulation where eigenvalues would be too slow."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dynnet.numerics.arrays import Array, ComplexArray, Indices, Mask
from dynnet.numerics.state_space import FEW_STATES, eigenvalues_by_loop, loops_of

# A random state of unit size has decayed below the first, and has diverged above the second.
_GONE = 1e-14
_BURST = 1e100
_STRIDE = 8
# A loop is simulated for this many steps per state before its eigenvalues are computed.
_STEPS_PER_STATE = 10


def decay_time(matrix: sparse.csr_array, most: int) -> int | None:
    """The steps in which a random state dies out; `None` if it lasts beyond `most`.

    A pole that does not decay keeps its part of that state, and the chance that this part is too
    small to be seen is about 1e-14.
    """
    state = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for steps in range(_STRIDE, most + 1, _STRIDE):
        for _ in range(_STRIDE):
            state = matrix @ state
        size = np.abs(state).max(initial=0.0)
        if size < _GONE:
            return steps
        if not size < _BURST:
            break
    return None


def lasting_poles(matrix: sparse.csr_array) -> Iterator[tuple[Indices, ComplexArray]]:
    """The states and poles of each loop. A loop that decays in simulation may be left out."""
    if matrix.shape[0] <= FEW_STATES:
        yield from eigenvalues_by_loop(matrix)
    elif decay_time(matrix, matrix.shape[0]) is None:
        for states in loops_of(matrix):
            loop = matrix[states][:, states]
            if len(states) <= FEW_STATES or not decay_time(loop, _STEPS_PER_STATE * len(states)):
                yield states, np.linalg.eigvals(loop.toarray()).astype(complex)


def beyond(matrix: sparse.csr_array, radius: float) -> Mask:
    """The states of the loops that have a pole beyond `radius`, which is about 1."""
    found = np.zeros(matrix.shape[0], dtype=bool)
    for states, poles in lasting_poles(matrix):
        found[states] = np.abs(poles).max() > radius
    return found


def moved_by(matrix: sparse.csr_array, states: Mask) -> Mask:
    """A mask of `states` and of all states that they affect, directly or indirectly."""
    if not states.any():
        return states
    steps: Array = csgraph.dijkstra(
        sparse.csr_matrix(matrix.T != 0), indices=np.flatnonzero(states), min_only=True
    )
    return np.isfinite(steps)
