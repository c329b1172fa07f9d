"""Γ, from the relation ε_b = Γ ε_a between the residuals."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import Regression

# An entry must explain at least this share of what the relation leaves unexplained. Rounding
# errors in the leading nodes would otherwise pass for entries in a long record.
_LEAST_ENTRY_SHARE = 0.1


@attrs.frozen(eq=False)
class GammaRow:
    """One row of Γ, zero outside the sources that it was fitted on."""

    values: Array
    stderr: Array


def fit_direct_terms(
    covariance: Array, rows: float, free: Sequence[int], optional: Sequence[int] = ()
) -> GammaRow:
    """Regress a node's residual on some sources, and drop `optional` ones that add nothing.

    `covariance` is that of the sources followed by the residual, estimated from `rows` samples.
    """
    kept = [*free, *optional]
    while True:
        regression = Regression.of(covariance[np.ix_([*kept, -1], [*kept, -1])])
        values = regression.coefficients()[:, 0]
        spread = np.sum(regression.inverse_factor**2, axis=0)
        left = float(regression.residual_sums()[-1])
        explained = (values**2 / spread)[len(free) :]
        share = max(_LEAST_ENTRY_SHARE, 2 * np.log(rows * len(covariance)) / rows)
        if explained.min(initial=np.inf) > share * left + 10 * NUMERICAL_FLOOR:
            break
        del kept[len(free) + int(explained.argmin())]
    result = GammaRow(np.zeros(len(covariance) - 1), np.zeros(len(covariance) - 1))
    result.values[kept], result.stderr[kept] = values, np.sqrt(spread * left / rows)
    return result


def estimate_gamma(covariance: Array, rows: float, leading: Sequence[int]) -> Array:
    """[I; Γ] with a row for every node, and exact zeros where the data show no direct term."""
    direct = np.zeros((len(covariance), len(leading)))
    direct[leading, range(len(leading))] = 1.0
    for node in set(range(len(covariance))).difference(leading):
        joint = covariance[np.ix_([*leading, node], [*leading, node])]
        direct[node] = fit_direct_terms(joint, rows, (), range(len(leading))).values
    return direct
