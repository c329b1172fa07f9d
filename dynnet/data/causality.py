"""A test for feedback from a node w to an excitation u.

Without feedback, the noise in w is independent of u at every lag, whatever kind of signal u is. So
the test is whether past innovations of w predict u (Caines and Chan, "Feedback between stationary
stochastic processes", 1975). The past of w itself would not do, since it holds information on older
values of u than the regression includes.

The statistic is ``N (1 - RSS₁ / RSS₀)``, where RSS₁ and RSS₀ are the residual sums of squares of an
autoregression of u with and without those innovations. Without feedback it is about χ², with one
degree of freedom for each lag of the innovation.
"""

from collections.abc import Sequence

import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.lagged import FLOOR, Lagged, complete_rows
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import Regression

# The order of the ARX model of w, and the lags of its innovation that are tested. Empirical.
ORDER, _INNOVATIONS = 8, 4
LAGS = ORDER + _INNOVATIONS
# Feedback matters above this `explained_share`: a long record shows any, however weak. Empirical.
LEAST_FEEDBACK_SHARE = 0.03
# Threshold of the statistic. χ² with four degrees of freedom exceeds it once in 200,000 tests.
CLEAR = 30.0
# An innovation below this share of its signal's variance is rounding error: the signal is
# deterministic, like a ramp or a sum of sines.
DETERMINISTIC = 1e4 * FLOOR
# Through a dead time, w holds old values of a periodic u, which also predict u. So a detection is
# confirmed with up to this many lags of u, as far as there are this many samples for each.
_DISTANT_PAST, _ROWS_PER_LAG = 150, 8


def explained_share(
    experiments: Sequence[Dataset], lagged: Lagged, name: str, node: str, others: Sequence[str]
) -> float:
    """The share of u's innovation variance that past innovations of w explain, if significant.

    Otherwise it is 0. u is the excitation `name`, w is `node`, and `lagged` holds both. The
    `others` are excitations that may drive both signals.
    """
    if _share(lagged, name, node, (), LAGS) * lagged.rows < CLEAR:
        return 0.0
    lags = min(_DISTANT_PAST, lagged.rows // _ROWS_PER_LAG)
    if lags < LAGS or complete_rows(experiments, lags) < lagged.rows / 2:
        lags = LAGS
    lagged = Lagged.of(experiments, [name, node, *others], lags)
    share = _share(lagged, name, node, others, lags)
    return share if share * (lagged.rows - lags - LAGS * (len(others) + 1)) > CLEAR else 0.0


def _share(lagged: Lagged, name: str, node: str, others: Sequence[str], lags: int) -> float:
    """``1 - RSS₁ / RSS₀`` for a regression on this many `lags` of u."""
    taps = lagged.columns([node], 1, ORDER), lagged.columns([name, *others], 0, ORDER)
    coefficients, noise = lagged.fit(node, *taps)
    if noise < DETERMINISTIC:
        return 0.0
    # The excitations are regressors anyway, so A(q) w can stand for the innovation.
    base = lagged.columns([name], 1, lags), lagged.columns(others, 0, LAGS)
    count = sum(map(len, base))
    basis = _filtering(np.append(1.0, -coefficients[:ORDER]), count)
    covariance = lagged.covariance(
        *base, lagged.columns([node], 1, LAGS), lagged.columns([name], 0, 0)
    )
    left = Regression.of(basis @ covariance @ basis.T).residual_sums()
    return float(1 - left[-1] / left[count]) if left[count] > DETERMINISTIC else 0.0


def _filtering(taps: Array, count: int) -> Array:
    """The matrix that turns the lags of w into lags of ``A(q) w``, where A has these `taps`.

    The first `count` variables and the last pass unchanged.
    """
    basis = np.zeros((count + _INNOVATIONS + 1, count + LAGS + 1))
    basis[:count, :count], basis[-1, -1] = np.eye(count), 1.0
    for row in range(count, count + _INNOVATIONS):
        basis[row, row : row + len(taps)] = taps
    return basis
