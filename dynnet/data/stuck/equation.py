"""A node's ARX equation, fitted to chosen rows, to estimate the node while its reading is stuck."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from dynnet.numerics.arrays import Array, Mask

# The highest order of A. An empirical choice.
_ORDER = 6
# The most coefficients for all inputs together. A single input can then have a long dead time.
INPUT_TAPS = 60
# The least samples for each regressor. An empirical choice.
_ROWS_PER_REGRESSOR = 5
# Longer records are thinned to this many rows, for speed. That is enough for so few regressors.
_MOST_ROWS = 2000
# The ridge, relative to a regressor's sum of squares, for inputs with too few frequencies.
_RIDGE = 1e-12


@attrs.frozen(eq=False)
class ArxEquation:
    """``A(q) w = Σ B_j(q) u_j + offset + e``, for records that lie end to end.

    Attributes
    ----------
    residual
        e, at every sample.
    """

    values: Array
    residual: Array
    _den: Array
    _lengths: Sequence[int]

    @classmethod
    def of(
        cls, values: Array, inputs: Sequence[Array], lengths: Sequence[int], rows: Mask
    ) -> "ArxEquation | None":
        """Fitted to `rows`, or `None` if they are too few. Each record has its own offset."""
        room = int(rows.sum()) // _ROWS_PER_REGRESSOR - len(lengths)
        order = min(_ORDER, room // (len(inputs) + 2))
        if order < 1:
            return None
        taps = max(min(INPUT_TAPS, room - order) // max(len(inputs), 1), order + 1)
        cuts = np.cumsum(lengths)[:-1]
        stride = 1 + int(rows.sum()) // _MOST_ROWS
        records = list(zip(*(np.split(one, cuts) for one in (rows, values, *inputs)), strict=True))
        blocks = []
        for used, own, *others in records:
            if (chosen := np.flatnonzero(used)[::stride]).size:
                lags = [_lags(own, order + 1), *(_lags(one, taps) for one in others)]
                block = np.hstack([one[chosen] for one in lags])
                blocks.append(block - block.mean(axis=0))
        table = np.vstack(blocks)
        gram = table.T @ table
        scale = np.sqrt(np.diagonal(gram)[1:]) + (np.diagonal(gram)[1:] == 0)
        unit = gram[1:, 1:] / np.outer(scale, scale) + _RIDGE * np.eye(len(scale))
        weights = np.linalg.solve(unit, gram[1:, 0] / scale) / scale
        den, nums = np.append(1.0, -weights[:order]), weights[order:].reshape(-1, taps)
        residuals = []
        for used, own, *others in records:
            left = _filtered(den, own) - sum(map(_filtered, nums, others))
            residuals.append(left - left[used if used.any() else ~used].mean())
        return cls(values, np.concatenate(residuals), den, lengths)

    def simulated(self) -> Array:
        """The node from its inputs alone or, if the equation is unstable, its mean."""
        if np.abs(np.roots(self._den)).max(initial=0.0) >= 1:
            return np.full(len(self.values), self.values.mean())
        parts = np.split(self.residual, np.cumsum(self._lengths)[:-1])
        # The first residuals stand for the initial state, so they stay in.
        parts = [np.where(np.arange(len(one)) < len(self._den), 0.0, one) for one in parts]
        noise: Array = np.concatenate([lfilter([1.0], self._den, one) for one in parts])
        return self.values - noise


def clear_of(mask: Mask) -> Mask:
    """The rows whose ARX equation uses none of the node's samples in `mask`."""
    return np.asarray(np.convolve(mask, np.ones(_ORDER + 1))[: len(mask)] == 0)


def _lags(values: Array, count: int) -> Array:
    """The lagged values, by row and lag, with the first value repeated before the start."""
    return sliding_window_view(np.pad(values, (count - 1, 0), mode="edge"), count)[:, ::-1]


def _filtered(taps: Array, values: Array) -> Array:
    return np.convolve(values - values[0], taps)[: len(values)]
