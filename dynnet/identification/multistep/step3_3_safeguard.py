"""Our own safeguard on Step 3.3, for the runs in which WNSF fails.

WNSF is meant to find the rational edges nearest to η̂. Its regressors contain η̂'s noise, so with
weak excitation or a nearly cancelling pole and zero it can cycle, settle away from the minimum, or
fit the last few lags with an unstable pole. Only then is ``(η̂ - η(θ))ᵀ P⁻¹ (η̂ - η(θ))`` minimised
directly, by Gauss-Newton.
"""

import numpy as np

from dynnet.identification.multistep.step3_3_wnsf import WeightedEquations, WnsfFit, is_small
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, Mask
from dynnet.numerics.least_squares import Regression

# The next three are empirical, and are in residual variances, that is, χ² values. Gauss-Newton has
# converged once a step's estimated gain is below this.
_NOTHING_TO_GAIN = 1e-3
# The least gain for which a converged fit is replaced.
_WORTH_LEAVING = 1.0
# The most misfit that a stable fit may add and still replace an unstable one.
_MOST_LOSS_FOR_STABILITY = 12.0
# A misfit this many standard deviations above its expectation may be a local minimum. Empirical.
_MISFIT_DEVIATIONS = 4.0
# The bound on the pole radius in a restarted fit. Empirical.
_LARGEST_POLE = 0.95
# The most halvings of one step. Empirical.
_HALVINGS = 10


def safeguarded(fit: WnsfFit, variance: float, most: int) -> WnsfFit:
    """`fit` itself, unless one that is clearly nearer to η̂, or as near and stable, is found."""
    equations, best = fit.equations, fit
    everything = np.ones(len(fit.theta), dtype=bool)
    if np.isfinite(fit.misfit) and (
        not fit.converged or _step(equations, fit.theta, everything)[1] > _WORTH_LEAVING * variance
    ):
        best = _descend(fit, fit.theta, np.inf, variance, most)
    spare = len(equations.residual(best.theta)) - len(best.theta)
    if best.misfit > (spare + _MISFIT_DEVIATIONS * np.sqrt(2 * max(spare, 1))) * variance:
        start = _with_poles_shrunk(equations, best.theta, 0.0, beyond=0.0)
        other = _descend(fit, start, _LARGEST_POLE, variance, most)
        best = other if other.misfit < best.misfit - _WORTH_LEAVING * variance else best
    if all(rational.is_stable(den) for _, den in best.polynomials):
        return best
    starts = (_with_poles_shrunk(equations, best.theta, shrink) for shrink in (0.0, 0.7))
    stable = min(
        (_descend(fit, start, _LARGEST_POLE, variance, most) for start in starts),
        key=lambda one: one.misfit,
    )
    return stable if stable.misfit < best.misfit + _MOST_LOSS_FOR_STABILITY * variance else best


def _step(equations: WeightedEquations, theta: Array, free: Mask) -> tuple[Array, float]:
    """The Gauss-Newton step in the `free` coefficients, and its estimated gain."""
    matrix = np.column_stack([equations.jacobian(theta)[:, free], equations.residual(theta)])
    regression = Regression.of(matrix.T @ matrix)
    step = np.zeros(len(theta))
    step[free] = regression.coefficients()[:, 0]
    return step, float(np.sum(regression.projections**2))


def _descend(
    fit: WnsfFit, theta: Array, largest_pole: float, variance: float, most: int
) -> WnsfFit:
    """Damped Gauss-Newton. A denominator whose poles would cross `largest_pole` is held fixed."""
    equations = fit.equations
    free = np.ones(len(theta), dtype=bool)
    limits = [
        max(largest_pole, rational.pole_radius(den)) for _, den in equations.polynomials(theta)
    ]
    misfit, converged = equations.misfit(theta), False
    for _ in range(most):
        step, gain = _step(equations, theta, free)
        for _ in range(_HALVINGS):
            beyond = _beyond(equations, theta + step, limits)
            if not beyond.any() and (trial := equations.misfit(theta + step)) <= misfit:
                theta, misfit = theta + step, trial
                break
            step /= 2
        else:
            if beyond.any():
                free &= ~beyond
                continue
            step[:] = 0.0
        if converged := is_small(step, theta) or gain < _NOTHING_TO_GAIN * variance:
            break
    return WnsfFit(equations, theta, misfit, fit.iterations, converged, safeguarded=True)


def _beyond(equations: WeightedEquations, theta: Array, limits: list[float]) -> Mask:
    """The coefficients of the denominators that have a pole beyond their limit."""
    beyond = np.zeros(len(theta), dtype=bool)
    for (_, den), span, limit in zip(
        equations.polynomials(theta), equations.spans, limits, strict=True
    ):
        if limit < np.inf and rational.pole_radius(den) > limit:
            beyond[span.start : span.start + len(den) - 1] = True
    return beyond


def _with_poles_shrunk(
    equations: WeightedEquations,
    theta: Array,
    shrink: float,
    beyond: float = rational.STABLE_RADIUS,
) -> Array:
    """A stable start for θ, with the numerators refitted.

    In each denominator whose pole radius reaches `beyond`, the unstable poles are mirrored into the
    unit circle, and all poles are multiplied by `shrink`.
    """
    start, numerators = theta.copy(), np.ones(len(theta), dtype=bool)
    for (_, den), span in zip(equations.polynomials(theta), equations.spans, strict=True):
        place = slice(span.start, span.start + len(den) - 1)
        numerators[place] = False
        if rational.pole_radius(den) >= beyond:
            start[place] = rational.mirrored(den)[1:] * shrink ** np.arange(1, len(den))
    return start + _step(equations, start, numerators)[0]
