"""Whether the noise in a node w goes on to move an excitation u.

Without feedback, that noise is independent of u at every lag, whatever kind of signal u is. So the
test is whether past innovations of w predict u (Caines and Chan, "Feedback between stationary
stochastic processes", 1975). The past of w itself would not do, since it remembers more of u than
a regression's few lags.
"""

from collections.abc import Sequence

import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.lagged import FLOOR, Lagged, complete_rows
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import Regression

ORDER, _INNOVATIONS = 8, 4
LAGS = ORDER + _INNOVATIONS
# A gain in deviance that four coefficients reach by chance once in 200,000 tests.
CLEAR = 30.0
# Below this share of its variance, an innovation is rounding: the signal is a ramp or some sines.
DETERMINISTIC = 1e4 * FLOOR
# A dead time passes on the distant past of a periodic input, so a suspect must beat that too.
_DISTANT_PAST, _ROWS_PER_LAG = 150, 8


def explained_share(
    experiments: Sequence[Dataset], lagged: Lagged, name: str, node: str, others: Sequence[str]
) -> float:
    """The share of the innovation of u that past innovations of w explain; 0 unless it is clear.

    `lagged` holds both signals. The `others` are excitations that may move the two alike.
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
    """Given that many `lags` of u."""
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
    """The matrix that keeps `count` columns and the last, and filters the lags between them."""
    basis = np.zeros((count + _INNOVATIONS + 1, count + LAGS + 1))
    basis[:count, :count], basis[-1, -1] = np.eye(count), 1.0
    for row in range(count, count + _INNOVATIONS):
        basis[row, row : row + len(taps)] = taps
    return basis
