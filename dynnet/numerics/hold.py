"""The zero-order hold of a fraction with a dead time, and its inverse. Time is in samples.

Under a held input, the sampled system has the step response of the continuous one at the samples.
After the dead time that is a sum of modes, ``e₁ᵀ exp(M t) z``, where M is the companion matrix of
``s den(s)`` and z holds the response and its derivatives (Åström and Wittenmark,
Computer-Controlled Systems, 1997, section 2.3).
"""

import math

import attrs
import numpy as np
from scipy import linalg, optimize, signal

from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray, padded

# Density of the grid on which `crossings` looks for changes of sign. An empirical choice.
_POINTS_PER_SAMPLE = 32
# A dead time within this relative distance of a whole number of samples is rounded to it.
_WHOLE = 1e-9


@attrs.frozen(eq=False)
class StepCurve:
    """A sum of the modes of `den` and a constant, with these `derivatives` at the time `origin`."""

    den: Array
    derivatives: Array
    origin: float

    @classmethod
    def of_fraction(cls, num: Array, den: Array, dead_time: float) -> "StepCurve":
        """The step response of a proper fraction in powers of s."""
        top = np.append(np.zeros(len(den) - len(num)), num) / den[0]
        return cls(den / den[0], rational.impulse_response(top, den / den[0], len(den)), dead_time)

    @classmethod
    def through(cls, num: Array, den: Array, poles: ComplexArray, others: Array) -> "StepCurve":
        """The part of a sampled step response that has the continuous `poles`.

        `others` is the factor of `den` that has the remaining poles. Filtering by it takes their
        modes out of the samples, and the rest is interpolated.
        """
        bottom, delay = rational.from_roots(poles), int(np.flatnonzero(num)[0])
        first = max(len(num) - len(den), delay - 1)
        steps = np.append(0.0, step_response(num, den, first + len(den)))[first + 1 :]
        rows = cls(bottom, np.eye(len(bottom)), 0.0).sampled(0.0, len(den))
        rows, steps = (signal.lfilter(others, 1.0, one, axis=0) for one in (rows, steps))
        kept = slice(len(others) - 1, None)
        return cls(bottom, np.linalg.solve(rows[kept], steps[kept]), first)

    def at(self, time: float) -> Array:
        """The curve and its derivatives, up to the order of `den`."""
        return np.asarray(self._flow(time - self.origin) @ self.derivatives)

    def sampled(self, first: float, count: int) -> Array:
        """The curve at `count` times one sample apart, from the time `first`."""
        return self._trace(first, count, 1.0)[:, 0]

    def crossings(self, order: int, begin: float, end: float) -> list[float]:
        """The times at which a derivative of this order is zero, the latest first."""
        count = math.ceil((end - begin) * _POINTS_PER_SAMPLE)
        times = np.linspace(begin, end, count + 1)
        signs = np.sign(self._trace(begin, count + 1, times[1] - begin)[:, order])
        found = []
        for k in np.flatnonzero(signs[1:] != signs[:-1])[::-1]:
            left, right = (self.at(times[k + side])[order] for side in (0, 1))
            root = times[k] if abs(left) < abs(right) else times[k + 1]
            if left * right < 0:
                root = optimize.brentq(lambda t: self.at(t)[order], *times[k : k + 2], xtol=1e-14)
            found.append(_snapped(root))
        return found

    def numerator(self, dead_time: float, vanishing: int = 0) -> Array:
        """The numerator in s of the fraction whose step response is the curve from `dead_time` on.

        The first `vanishing` derivatives at that time, counting the value itself, are set to zero.
        """
        derivatives = self.at(dead_time)
        derivatives[:vanishing] = 0.0
        return np.convolve(derivatives, self.den)[vanishing : len(self.den)]

    def _trace(self, first: float, count: int, step: float) -> Array:
        flow, states = self._flow(step), [self.at(first)]
        for _ in range(count - 1):
            states.append(flow @ states[-1])
        return np.array(states)

    def _flow(self, time: float) -> Array:
        companion = np.eye(len(self.den), k=1)
        companion[-1, 1:] = -self.den[:0:-1]
        return np.asarray(linalg.expm(companion * time))


def step_response(num: Array, den: Array, length: int) -> Array:
    """The first `length` samples of the step response of a fraction in powers of q⁻¹."""
    return np.cumsum(rational.impulse_response(num, den, length)) if length else np.zeros(0)


def sampled_fraction(num: Array, den: Array, dead_time: float) -> tuple[Array, Array]:
    """The zero-order-hold equivalent, in powers of q⁻¹, of a proper fraction in powers of s."""
    dead_time = _snapped(dead_time)
    first, bottom = math.ceil(dead_time), rational.from_roots(np.exp(np.roots(den).astype(complex)))
    steps = StepCurve.of_fraction(num, den, dead_time).sampled(first, len(den))
    top = np.convolve(np.diff(steps, prepend=0.0), bottom)[: len(den)]
    return np.append(np.zeros(first), top), padded(bottom, len(den))


def _snapped(time: float) -> float:
    return float(round(time) if abs(time - round(time)) < _WHOLE * max(abs(time), 1) else time)
