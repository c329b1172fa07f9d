"""Lagged products over only the rows at which a regression's target was logged."""

import attrs
import numpy as np

from dynnet.numerics.arrays import Array, Indices


@attrs.frozen(eq=False)
class RowMoments:
    """Like `LagMoments`, for detrended signals and only the samples `chosen`, all from `lags` on.

    Lag 0 of a signal is taken from `present`, and all other lags from `past`.
    """

    past: Array
    present: Array
    chosen: Indices
    lags: int

    @property
    def rows(self) -> int:
        """How many rows count, less one for the level."""
        return len(self.chosen) - 1

    def gram(self, regressors: Indices) -> Array:
        """ΦᵀΦ, where Φ has one column for each (signal, lag) row of `regressors`."""
        matrix = np.empty((len(regressors), len(self.chosen)))
        for column, (signal, lag) in zip(matrix, regressors.tolist(), strict=True):
            (self.past if lag else self.present)[signal].take(self.chosen - lag, out=column)
        return np.asarray(matrix @ matrix.T)
