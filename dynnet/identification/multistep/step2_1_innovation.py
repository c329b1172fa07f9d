"""Step 2.1: the innovation of the leading nodes, reconstructed as the residual of an ARX model."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.step1_arx import Arx
from dynnet.numerics.arrays import Array
from dynnet.numerics.filtering import apply_responses
from dynnet.numerics.moments import BorrowedRecord, TrendedSignals, without_trends


@attrs.frozen(eq=False)
class Innovation:
    """ε_a, the innovation of the leading nodes: one array for each record, zero before `start`."""

    leading: tuple[str, ...]
    signals: tuple[Array, ...]
    start: int
    covariance: Array
    error_share: float
    """About how much of the true innovation's variance the reconstruction misses."""


def reconstruct_innovation(
    problem: MultistepProblem, arx: Arx, leading: Sequence[str], least: int
) -> Innovation:
    """Step 2.1: refit the leading nodes without r_b, at the best order from `least` on.

    Leaving out r_b is right only if H_a is minimum phase. Where the fit shows that it is not,
    r_b stays in.
    """
    if not leading:
        empty = tuple(np.zeros((0, length)) for length in problem.lengths)
        return Innovation((), empty, 0, np.zeros((0, 0)), 0.0)
    fits = [arx.for_targets([problem.row[node] for node in leading])]
    if (drives := problem.drives_of(leading)) != problem.drives_of(problem.model.nodes):
        fits.insert(0, Arx.of(problem, arx.moments, leading, drives, arx.order))
    best = min((fit.best(least) for fit in fits), key=lambda fit: fit.criterion)
    responses = problem.mixing.T @ best.whitening_filter(len(problem.rounding))
    signals = tuple(residuals(responses, record, best.order) for record in problem.records)
    share = best.parameters / best.moments.rows
    return Innovation(tuple(leading), signals, best.order, best.covariance, share)


def residuals(responses: Array, record: TrendedSignals | BorrowedRecord, start: int) -> Array:
    """The record through a whitening filter, without trends, and zero before `start`."""
    if record.samples <= start:
        return np.zeros((len(responses), record.samples))
    used = np.flatnonzero(responses.any(axis=(0, 2)))
    filtered = apply_responses(responses[:, used], [record.signals[row] for row in used])
    return without_trends(filtered, record.trends, start)
