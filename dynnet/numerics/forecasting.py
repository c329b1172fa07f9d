"""The outputs of a linear system some steps after its last reading, and their variance."""

import numpy as np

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

    Samples before the horizon follow from the first state. The steps are taken by doubling.
    """
    steps = min(horizon - 1, len(states))
    forced = np.vstack([states[:1], inputs[:-1] @ B.T])
    leap, length = A, 1

    def advanced(rows: Array) -> Array:
        result = forced.copy()
        result[length:] += rows[:-length] @ leap.T
        return result

    while steps:
        if steps % 2:
            states = advanced(states)
        if steps := steps // 2:
            forced, leap, length = advanced(forced), leap @ leap, 2 * length
    return states
