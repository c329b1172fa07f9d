"""Regressions among the lags of a few named signals, for the checks on data."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset, stacked
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.moments import LagMoments, TrendedSignals, columns

# Residual variances below this share of a signal's variance are rounding error.
FLOOR = 1e-10


@attrs.frozen(eq=False)
class Lagged:
    """The lagged covariances of some signals, each divided by its `scale` to unit variance."""

    scale: dict[str, float]
    _moments: LagMoments

    @classmethod
    def of(cls, experiments: Sequence[Dataset], names: Sequence[str], lags: int) -> "Lagged":
        """The covariances up to `lags`. Each experiment has its own offset."""
        parts = [stacked(data, names) for data in experiments]
        parts = [one - one.mean(axis=1, keepdims=True) for one in parts]
        scale = np.hstack(parts).std(axis=1)
        scale[scale == 0] = 1.0
        records = [
            TrendedSignals(one / scale[:, None], np.ones((1, one.shape[1]))) for one in parts
        ]
        return cls(dict(zip(names, scale.tolist(), strict=True)), LagMoments.of(records, lags))

    @property
    def rows(self) -> int:
        """How many samples the regressions have."""
        return self._moments.rows

    def columns(self, names: Iterable[str], first: int, last: int) -> Indices:
        """Each of `names` at the lag `first`, then at the next, up to and including `last`."""
        return columns(map(list(self.scale).index, names), range(first, last + 1))

    def covariance(self, *blocks: Indices) -> Array:
        """The covariance of some `columns`, with `FLOOR` added to its diagonal."""
        gram = self._moments.gram(np.vstack(blocks)) / self.rows
        return gram + FLOOR * np.eye(len(gram))

    def fit(self, target: str, *blocks: Indices) -> tuple[Array, float]:
        """The coefficients of `target` regressed on some `columns`, and the residual variance."""
        regression = Regression.of(self.covariance(*blocks, self.columns([target], 0, 0)))
        return regression.coefficients()[:, 0], max(float(regression.residual_sums()[-1]), FLOOR)


def complete_rows(experiments: Sequence[Dataset], lags: int) -> int:
    """`Lagged.rows` for that many lags."""
    return sum(max(data.samples - lags - 1, 0) for data in experiments)
