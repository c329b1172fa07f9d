"""A vector autoregression with inputs, by least squares."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import Regression, cholesky, solve_lower
from dynnet.numerics.moments import LagMoments, TrendedSignals, columns

# The order is lowered to leave this many samples for each regressor. An empirical choice.
_ROWS_PER_REGRESSOR = 6
# This share of each signal's variance is added to the noise, to keep its covariance invertible.
_RIDGE = 1e-9


@attrs.frozen(eq=False, slots=False)
class Autoregression:
    """``A(q) y - B(q) u`` is white, for the first signals y and the others u.

    Attributes
    ----------
    filter
        ``[A, -B]``, by output, signal and lag. A is monic, and B has a direct term.
    covariance
        The covariance of that white noise.
    variances
        The variance of each signal.
    """

    filter: Array
    covariance: Array
    variances: Array

    @classmethod
    def of(cls, records: Sequence[Array], outputs: int, most: int) -> "Autoregression":
        """Fit the order `most`, or lower if the records are short. Each has its own offset."""
        count, lengths = len(records[0]), [one.shape[1] for one in records]
        order = min(most, sum(lengths) // (_ROWS_PER_REGRESSOR * count), max(lengths) // 4)
        order = max(order, 1)
        taps, residuals, _, rows = fitted_filter(records, outputs, order)
        covariance = residuals / max(rows - (count - outputs) - count * order, 1)
        centred = [one - one.mean(axis=1, keepdims=True) for one in records]
        variances = np.hstack(centred).var(axis=1) + 1e-300
        return cls(taps, covariance + np.diag(_RIDGE * variances[:outputs]), variances)

    @property
    def order(self) -> int:
        """The last lag."""
        return int(self.filter.shape[2] - 1)

    @cached_property
    def whitening(self) -> Array:
        """`filter`, scaled so that its output has unit covariance."""
        flat = self.filter.reshape(len(self.filter), -1)
        return solve_lower(cholesky(self.covariance)[0], flat).reshape(self.filter.shape)


def fitted_filter(
    records: Sequence[Array], outputs: int, order: int
) -> tuple[Array, Array, Array, int]:
    """The least-squares `Autoregression.filter` of this order, with an offset for each record.

    Also the Gram matrix of its residuals, each output's sum of squares, and the number of rows.
    """
    count = len(records[0])
    centred = (one - one.mean(axis=1, keepdims=True) for one in records)
    moments = LagMoments.of(
        [TrendedSignals(one, np.ones((1, one.shape[1]))) for one in centred], order
    )
    regressors = np.vstack(
        [columns(range(outputs, count), [0]), columns(range(count), range(1, order + 1))]
    )
    gram = moments.gram(np.vstack([regressors, columns(range(outputs), [0])]))
    regression = Regression.of(gram, outputs)
    taps = np.zeros((outputs, count, order + 1))
    taps[:, regressors[:, 0], regressors[:, 1]] = -regression.coefficients().T
    taps[range(outputs), range(outputs), 0] = 1.0
    return taps, regression.residual_gram(), np.diagonal(gram)[-outputs:], moments.rows
