"""The poles of an edge in continuous time, with the sample as the unit of time."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np
from scipy import optimize

from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray

# A denominator that vanishes at 1 to this share of its coefficients has an integrator.
_ROUNDING = 4 * np.finfo(float).eps
# Rounding splits a repeated real pole into a complex pair, whose damping ratio is above this.
_CRITICAL = 0.99
# The step of the finite differences, as a share of a standard error.
_STEP = 1e-3
# A mode can be dominant only if its part of the step response is this share of the largest part, or
# of the peak gain if that is less.
_DOMINANT_SHARE = 0.1


@attrs.frozen(eq=False)
class Modes:
    """The logarithms of a denominator's roots, the slowest first."""

    integrators: int
    real: ComplexArray
    """The real poles other than integrators. A repeated one may have a small imaginary part."""
    pairs: ComplexArray
    """One of each complex pair."""
    others: Array
    """The factor that has the negative poles, which have no logarithm."""

    @classmethod
    def of(cls, den: Array) -> "Modes":
        """For a denominator in powers of q⁻¹."""
        den, integrators = np.trim_zeros(den, "b"), 0
        while len(den) > 1 and abs(den.sum()) <= _ROUNDING * np.abs(den).sum():
            den, integrators = np.cumsum(den)[:-1], integrators + 1
        roots = rational.roots(den)
        negative = (roots.real < 0) & (np.abs(roots.imag) <= 1e-3 * np.abs(roots))
        poles = np.log(roots[~negative])
        poles = poles[np.argsort(np.abs(poles), kind="stable")]
        real = np.abs(poles.real) >= _CRITICAL * np.abs(poles)
        pairs = poles[~real & (poles.imag > 0)]
        return cls(integrators, poles[real], pairs, rational.from_roots(roots[negative]))

    @property
    def poles(self) -> ComplexArray:
        """All continuous poles. Negative discrete poles have no logarithm, and are left out."""
        return np.hstack([np.zeros(self.integrators), self.real, self.pairs, self.pairs.conj()])

    def moved(self, den: Array) -> "Modes":
        """The modes of a slightly different denominator, matched to these and in their order."""
        roots, own = rational.roots(den), np.exp(np.r_[self.real, self.pairs])
        nearest = optimize.linear_sum_assignment(np.abs(own[:, None] - roots))[1]
        real, pairs = np.split(np.log(roots[nearest]), [len(self.real)])
        return attrs.evolve(self, real=real, pairs=pairs)

    def significant(self, num: Array, den: Array) -> list[int]:
        """The indices in `real` and `pairs` of the modes that no zero cancels, slowest first."""
        poles = np.r_[self.real, self.pairs]
        if not poles.size:
            return []
        roots = np.exp(poles)
        slopes = np.abs(np.polyval(np.polyder(den), roots) * (roots - 1))
        sizes = np.abs(np.polyval(np.trim_zeros(num), roots)) / np.maximum(slopes, 1e-300)
        counts = (sizes >= _DOMINANT_SHARE * min(sizes.max(), _peak(num, den))) | (poles.real > 0)
        return [int(k) for k in np.argsort(-poles.real, kind="stable") if counts[k]]


def _peak(num: Array, den: Array) -> float:
    """The largest gain of a fraction at some frequencies from zero up."""
    points = np.exp(1j * np.geomspace(1e-9, np.pi, 64))
    return float(np.nanmax(np.abs(rational.evaluate(np.trim_zeros(num), den, points))))


def static_gain(num: Array, den: Array, integrators: int, dt: float) -> float:
    """``sᵏ G(s)`` at zero, for an edge with k integrators."""
    for _ in range(integrators):
        den = np.cumsum(np.trim_zeros(den, "b"))[:-1]
    return float(num.sum() / den.sum() / dt**integrators)


def errors_of(
    values: Callable[[Array, Array], Array],
    num: Array,
    den: Array,
    directions: Sequence[Array] | None,
) -> Array:
    """The standard errors of some functions of the coefficients, by the delta method."""
    centre, coefficients = values(num, den), np.append(num, den)
    if directions is None:
        return np.full(centre.shape, np.nan)
    moved = (values(*np.split(coefficients + _STEP * one, [len(num)])) for one in directions)
    return np.asarray(np.sqrt(sum(((one - centre) ** 2 for one in moved), 0 * centre**2)) / _STEP)
