"""The dead time of a sampled edge, in samples: the time at which its step response starts.

An edge with n poles and n + 1 numerator coefficients has a continuous equivalent for every dead
time within the sample before its first response. We take, as a heuristic, the one that starts most
smoothly: with the most derivatives zero, or within their standard errors of zero. If none starts
from zero, the edge has a direct term after a whole number of samples.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import attrs
import numpy as np

from dynnet.model.modes import Modes, errors_of
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.hold import StepCurve, step_response

# Relative to the first samples of the step response, less than this is rounding error.
_ROUNDING = 1e-8
# With clustered poles the rounding error is larger, up to this share of the peak.
_CLUSTERED = 1e-6
# An estimate within so many standard errors of zero may be zero.
_STANDARD_ERRORS = 3.0
# The step responses are compared for so many samples past the numerator.
_COMPARED = 50


@attrs.frozen(eq=False)
class Onset:
    """A dead time, and the continuous fraction that goes with it."""

    time: float
    order: int | None
    """The derivative of the step response whose zero fixes the time; `None` if the delay does."""
    fraction: tuple[Array, Array]
    misfit: float
    """The largest error in the sampled step response, as a share of its peak."""
    is_exact: bool
    """Whether the misfit is rounding error or, in an estimate, within its standard errors."""

    def moved(self, num: Array, den: Array) -> float:
        """The dead time for slightly different coefficients, by one step of Newton's method."""
        if self.order is None:
            return self.time
        derivatives = _curve(num, den).at(self.time)
        return self.time - float(derivatives[self.order] / derivatives[self.order + 1])


def onset(num: Array, den: Array, directions: Sequence[Array] | None) -> Onset:
    """The dead time with the smoothest start that fits exactly or, failing that, the best fit.

    `directions` are the columns of a factor of the covariance of the coefficients.
    """
    found = [Onset(0.0, None, (num, den), math.inf, False)]
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        curve = _curve(num, den)
        for time, order in _candidates(curve, num, den):
            if (one := _tried(curve, num, den, time, order, directions)) is not None:
                if one.is_exact:
                    return one
                found.append(one)
    return min(found, key=lambda one: one.misfit)


def _curve(num: Array, den: Array) -> StepCurve:
    modes = Modes.of(den)
    num, den = np.trim_zeros(num, "b"), np.trim_zeros(den, "b")
    return StepCurve.through(num, den, modes.poles, modes.others)


def _candidates(curve: StepCurve, num: Array, den: Array) -> Iterator[tuple[float, int | None]]:
    delay, order = int(np.flatnonzero(num)[0]), len(curve.den) - 1
    last = len(np.trim_zeros(num, "b")) - 1
    if delay and last - delay < order:
        yield delay - 1, None
    # An estimate may put the start a little before the sample that precedes its response.
    begin, end = max(delay - 1.5, 0.0), min(max(delay, last - order), delay + _COMPARED)
    for derivative in reversed(range(order if end > begin else 0)):
        yield from ((time, derivative) for time in curve.crossings(derivative, begin, end))
    yield from ((time, None) for time in range(delay, end + 1))


def _tried(
    curve: StepCurve,
    num: Array,
    den: Array,
    time: float,
    order: int | None,
    directions: Sequence[Array] | None,
) -> Onset | None:
    """The `Onset` at `time`; `None` if the derivatives below `order` are clearly not zero."""
    length, first, lower = len(num) + _COMPARED, math.ceil(time), order or 0

    def faults(own: StepCurve, b: Array, a: Array) -> Array:
        sampled = np.append(np.zeros(first), own.sampled(first, length - first))
        return np.append(own.at(time)[:lower], sampled - step_response(b, a, length))

    steps, sizes = np.abs(step_response(num, den, length)), np.abs(faults(curve, num, den))
    early = steps[: len(num) + len(den)].max()
    allowed = _ROUNDING * np.append(np.full(lower, early), np.maximum(steps, early))
    if directions is not None and not np.all(sizes <= allowed):
        errors = errors_of(lambda b, a: faults(_curve(b, a), b, a), num, den, directions)
        allowed += _STANDARD_ERRORS * errors
    if not np.all(sizes[:lower] <= allowed[:lower]):
        return None
    vanishing = np.cumprod(np.abs(curve.at(time)[:-1]) <= _ROUNDING * early).sum()
    peak = max(steps.max(), abs(num.sum() / den.sum()) if rational.is_stable(den) else 0.0)
    misfit = float(sizes[lower:].max() / peak)
    # A mode that had to be left out makes it inexact, however uncertain that mode is.
    whole = len(curve.den) == len(np.trim_zeros(den, "b"))
    has_room = len(np.trim_zeros(num)) <= len(curve.den)
    exact = whole and bool(np.all(sizes <= allowed) or (has_room and misfit < _CLUSTERED))
    fraction = curve.numerator(time, int(vanishing)), curve.den
    return Onset(float(time), order, fraction, 0.0 if misfit < _ROUNDING else misfit, exact)
