"""The group lasso for a whole grid of penalties at once, by ADMM."""

from collections.abc import Sequence

import numpy as np

from dynnet.numerics.arrays import Array

# ADMM stops when the primal residual and the step are below this, or at the iteration limit.
_TOLERANCE = 1e-5
_MOST_ITERATIONS = 5000
# Over-relaxation. Boyd et al. suggest 1.5 to 1.8.
_RELAXATION = 1.6


def group_lasso(gram: Array, cross: Array, sizes: Sequence[int], penalties: Array) -> Array:
    """Minimise ``½ xᵀ gram x - crossᵀ x + penalty Σ_g ‖x_g‖`` for each positive penalty.

    The groups are consecutive, of the given `sizes`. Returns one solution to a column.

    References
    ----------
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning
    via the alternating direction method of multipliers", 2011.
    """
    curvatures, axes = np.linalg.eigh(gram)
    curvatures = np.maximum(curvatures, 0.0)[:, None]
    starts = np.cumsum([0, *sizes[:-1]])
    solution = np.zeros((len(gram), len(penalties)))
    dual = np.zeros_like(solution)
    step = np.full(len(penalties), np.median(np.diagonal(gram)))
    active = np.arange(len(penalties))
    for iteration in range(_MOST_ITERATIONS):
        before, weight = solution[:, active], step[active]
        right = cross[:, None] + weight * (before - dual[:, active])
        smooth = axes @ ((axes.T @ right) / (curvatures + weight))
        point = _RELAXATION * smooth + (1 - _RELAXATION) * before + dual[:, active]
        norms = np.sqrt(np.add.reduceat(point**2, starts))
        shrink = 1 - penalties[active] / np.maximum(weight * norms, penalties[active])
        after = point * np.repeat(shrink, sizes, axis=0)
        solution[:, active], dual[:, active] = after, point - after
        gap = np.linalg.norm(smooth - after, axis=0)
        move = np.linalg.norm(after - before, axis=0)
        if iteration % 10 == 9:
            change = np.where(gap > 5 * move, 2.0, np.where(move > 5 * gap, 0.5, 1.0))
            step[active] *= change
            dual[:, active] /= change
        active = active[np.maximum(gap, move) > _TOLERANCE]
        if not active.size:
            break
    return solution
