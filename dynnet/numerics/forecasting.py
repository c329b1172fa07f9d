"""The outputs of a linear system some steps after its last reading, and their variance."""

import numpy as np
from scipy import linalg

from dynnet.numerics.arrays import Array
from dynnet.numerics.recursion import flushed
from dynnet.numerics.riccati import Matrix


def forecast_mean(A: Matrix, state: Array, pushes: Array) -> Array:
    """The states of ``x(t+1) = A x(t) + pushes(t)`` from `state`, one sample to a row."""
    states = np.empty(pushes.shape)
    for row, push in zip(states, pushes, strict=True):
        row[:], state = state, A @ state + push
    return states


def forecast_variance(
    A: Matrix,
    C: Matrix,
    noise: Array,
    errors: Array,
    steps: int,
    pushes: Array | float = 0.0,
    offsets: Array | float = 0.0,
) -> Array:
    """The variance of ``C x + offsets`` for ``x(t+1) = A x + pushes + noise v``, a row per step.

    v is white with unit variance. Each column of `errors`, `pushes` and `offsets` is the effect of
    one unknown of unit variance on, respectively, the first state, every state update and the
    outputs.
    """
    result, gathered = np.empty((steps, C.shape[0])), np.zeros(C.shape[0])
    for row in result:
        row[:] = gathered + np.sum((C @ errors + offsets) ** 2, axis=1)
        gathered += np.sum((C @ noise) ** 2, axis=1)
        errors, noise = flushed(A @ errors + pushes), flushed(A @ noise)
    return result


def predicted_ahead(A: Matrix, B: Matrix, states: Array, inputs: Array, horizon: int) -> Array:
    """``x(t | t - horizon)`` from ``x(t | t - 1)``, one sample to a row.

    Samples before the horizon follow from the first state. With a dense A the steps are taken by
    doubling, in Schur form: squaring a companion matrix with slow poles loses every digit.
    """
    steps = min(horizon - 1, len(states))
    forced = np.vstack([states[:1], inputs[:-1] @ B.T])
    if not isinstance(A, np.ndarray) or steps < 2 or not len(A):
        for _ in range(steps):
            states = _advanced(states, forced, A, 1)
        return states
    (leap, basis), length = linalg.schur(A), 1
    states, forced = states @ basis, forced @ basis
    while steps:
        if steps % 2:
            states = _advanced(states, forced, leap, length)
        if steps := steps // 2:
            forced, leap, length = _advanced(forced, forced, leap, length), leap @ leap, 2 * length
    return np.asarray(states @ basis.T)


def _advanced(states: Array, forced: Array, leap: Matrix, length: int) -> Array:
    """The states `length` samples on, given A to that power and what the inputs add meanwhile."""
    result = forced.copy()
    result[length:] += states[:-length] @ leap.T
    return result
