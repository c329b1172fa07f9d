"""Cross-validation and covariance of a weighted least-squares fit, from its linearisation."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import fft

from dynnet.identification.focus.timeline import BLOCKS, Timeline
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import solve_gram

# Relative damping of the normal equations. They would be singular where only a held-out block
# determines a parameter, or where a pole and a zero cancel.
DAMPING = 1e-9
# Relative damping of a cross-validation refit. It keeps the step where the linearisation is valid.
_REFIT_DAMPING = 1e-3
# Cap on the leverage in HC3. A frequency that alone fixes a coefficient has no residual to rescale.
_MOST_LEVERAGE = 0.9


@attrs.frozen(eq=False)
class Series:
    """A term ``weight |residual|²`` of a criterion, and the derivatives of its model.

    Row k of `slopes` is the derivative with respect to parameter ``places[k]``. The slopes and the
    residual are centred in each record.
    """

    places: Indices
    slopes: Array
    residual: Array
    weight: float


def normal_equations(every: Sequence[Series], size: int) -> tuple[Array, Array]:
    """The Gram matrix and the gradient of the criterion."""
    gram, gradient = np.zeros((size, size)), np.zeros(size)
    for one in every:
        gram[np.ix_(one.places, one.places)] += one.weight * (one.slopes @ one.slopes.T)
        gradient[one.places] += one.weight * (one.slopes @ one.residual)
    return gram, gradient


def held_out_errors(timeline: Timeline, every: Sequence[Series], size: int) -> Array:
    """The cross-validated mean square of each residual, by linearised refits with offsets."""
    records = len(timeline.lengths)
    grams, gradients = (
        np.zeros((len(timeline.folds), size, size)),
        np.zeros((len(timeline.folds), size)),
    )
    for one in every:
        rows = np.vstack([timeline.steps, one.slopes, one.residual])
        pieces = (rows[:, timeline.blocks == block] for block in range(BLOCKS + 1))
        products = one.weight * np.array([piece @ piece.T for piece in pieces])
        for gram, gradient, fold in zip(grams, gradients, timeline.folds, strict=True):
            seen = products[list(fold.fitted)].sum(axis=0)
            sums = seen[:records, records:]
            seen = seen[records:, records:] - sums.T @ (sums / np.diagonal(seen)[:records, None])
            gram[np.ix_(one.places, one.places)] += seen[:-1, :-1]
            gradient[one.places] += seen[:-1, -1]
    squares = np.zeros(len(every))
    for gram, gradient, fold in zip(grams, gradients, timeline.folds, strict=True):
        step = solve_gram(gram + _REFIT_DAMPING * np.diag(np.diagonal(gram)), gradient)
        errors = np.array([one.residual - step[one.places] @ one.slopes for one in every])
        squares += np.sum(timeline.judged(errors, fold) ** 2, axis=1)
    return squares


def covariance(every: Sequence[Series], precision: Array, trust: float) -> Array:
    """The sandwich covariance ``A⁻¹ (Σ s sᵀ) A⁻¹`` of the minimum, for noise of any colour.

    A is the Gram matrix plus the prior's `precision`. Each s is one frequency's term in the
    gradient, and these are taken as independent. Each residual is divided by one minus its leverage
    (HC3 of MacKinnon and White, Journal of Econometrics, 1985).

    Two terms are our own. The prior's mean has the covariance ``(trust precision)⁻¹``. And an
    averaged estimate is not at the minimum, so its distance from there counts as a bias.
    """
    gram, gradient = normal_equations(every, len(precision))
    gram += precision
    bread = solve_gram(gram + DAMPING * np.diag(np.diagonal(gram)), np.eye(len(gram)))
    samples = len(every[0].residual)
    scores = np.zeros((len(gram), samples // 2 + 1))
    for one in every:
        slopes, residual = (fft.rfft(x) * np.sqrt(2 / samples) for x in (one.slopes, one.residual))
        moves = bread[np.ix_(one.places, one.places)] @ slopes
        leverage = one.weight * np.sum(slopes.conj() * moves, axis=0).real / 2
        residual = residual / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        scores[one.places] += one.weight * (slopes.conj() * residual).real
    spread = bread @ np.column_stack([scores, gradient])
    return np.asarray(spread @ spread.T + bread @ precision @ bread / trust)


def independent_samples(residual: Array) -> float:
    """The effective sample size of a residual: N over its summed squared autocorrelations."""
    power = np.abs(fft.rfft(residual)) ** 2 + 1e-150
    # Each periodogram value is exponential, so its square has twice the squared mean.
    return float(4 * power.sum() ** 2 / np.sum(power**2))
