"""Linear recursions over a record, whose matrices are constant or differ from step to step.

Signals are indexed by time, case and component. A matrix has time as a first axis if it varies.
"""

import numpy as np

from dynnet.numerics.arrays import Array

# From this many multiplications per step on, a Python loop has negligible overhead.
_LOOP_FROM = 20_000
# Below this many multiplications in all, recursive doubling is fastest: it does more arithmetic, in
# fewer calls.
_DOUBLING_BELOW = 8_000
# Smaller numbers are set to zero: arithmetic on denormal ones is a hundred times slower.
_FLUSH_BELOW = 1e-60


def transposed(matrix: Array) -> Array:
    """Each matrix of a stack transposed."""
    return matrix.swapaxes(-1, -2)


def during(matrix: Array, steps: slice) -> Array:
    """The matrices of some steps."""
    return matrix if matrix.ndim == 2 else matrix[steps]


def times(matrix: Array, signals: Array) -> Array:
    """``matrix[t] @ signals[t, case]`` for every time and case."""
    if matrix.ndim == 3:
        return np.asarray(signals @ transposed(matrix))
    samples, cases, width = signals.shape
    product = signals.reshape(samples * cases, width) @ matrix.T
    return product.reshape(samples, cases, len(matrix))


def products(left: Array, right: Array) -> Array:
    """The sum of ``left[t, case] right[t, case]ᵀ`` over all times and cases."""
    count = left.shape[0] * left.shape[1]
    return left.reshape(count, left.shape[2]).T @ right.reshape(count, right.shape[2])


def states(transition: Array, drive: Array, start: Array | None = None) -> Array:
    """x(0) to x(T) of ``x(t+1) = transition(t) x(t) + drive(t)``, from `start` or from zero."""
    result = np.empty((len(drive) + 1, *drive.shape[1:]))
    result[0], result[1:] = 0.0 if start is None else start, drive
    if drive.shape[1] * drive.shape[2] ** 2 < _LOOP_FROM:
        result[1:2] += times(during(transition, slice(1)), result[:1])
        _accumulate(transition, result[1:])
        return result
    steps = np.broadcast_to(transposed(transition), (len(drive), *transition.shape[-2:]))
    for time, step in enumerate(steps):
        result[time + 1] += result[time] @ step
        if time % 64 == 0:
            flushed(result[time + 1])
    return result


def costates(transition: Array, drive: Array) -> Array:
    """r(-1) to r(T-1) of ``r(t-1) = transition(t)ᵀ r(t) + drive(t)``, from zero at the end."""
    return states(during(transposed(transition), slice(None, None, -1)), drive[::-1])[::-1]


def _accumulate(transition: Array, values: Array) -> None:
    """``values[t] += transition[t] @ values[t - 1]`` in order, by odd-even reduction."""
    if len(values) < 2:
        return
    if transition.ndim == 2 and values.size * len(transition) < _DOUBLING_BELOW:
        flat = values.reshape(-1, len(transition))
        shift, leap = values.shape[1], transition.T
        while shift < len(flat):
            flat[shift:] += flat[:-shift].dot(leap)
            shift, leap = 2 * shift, leap.dot(leap)
        return
    odd, even = during(transition, slice(1, None, 2)), during(transition, slice(2, None, 2))
    pairs = values[1::2] + times(odd, values[:-1:2])
    _accumulate(flushed(odd @ during(transition, slice(0, -1, 2))), pairs)
    values[1::2] = pairs
    values[2::2] += times(even, pairs[: (len(values) - 1) // 2])


def flushed(values: Array) -> Array:
    """Set the negligible entries of `values` to zero in place, and return it."""
    values[np.abs(values) < _FLUSH_BELOW] = 0.0
    return values
