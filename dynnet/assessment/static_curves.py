"""A static curve f in ``y = F(q) f(s)``: how far it is from a line, and what it looks like."""

import math
from collections.abc import Callable
from typing import Literal

import attrs
import numpy as np

from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram

# The limits of a shape are sought among this many knots. The free curve, which has no set shape,
# bends at every `_STRIDE`-th. These and the thresholds below are empirical choices.
_KNOTS = 47
_STRIDE = 6
# A shape is named if it explains this share of what the free curve gains over a line.
_MATCH = 0.9
# The penalty for each limit, beyond chance, as a share of that gain. Without it, a needless limit
# near the end of the range would fit as well as none.
_LEAST_LIMIT = 0.01
# With fewer distinct values of the signal no shape is named, as a limit could lie anywhere.
_FEW_LEVELS = 8


def hinges(values: Array, knots: Array) -> Array:
    """``max(s - k, 0)``, with a row for each knot k."""
    return np.asarray(np.maximum(values - knots[:, None], 0.0))


@attrs.frozen
class Curve:
    """A curve that is flat outside `low` and `high`, flat between them, or neither."""

    shape: Literal["saturation", "dead band", "other"]
    low: float | None
    high: float | None
    resolution: float
    distortion: float
    """The RMS distance of f(s) from its best line, over the RMS of that line."""
    slope: float
    """The best line's slope over the curve's slope where it is not flat. NaN without a shape."""

    @classmethod
    def fitted(
        cls, values: Array, span: tuple[float, float], responses: Callable[[Array], Array]
    ) -> "Curve":
        """The least-squares curve over the `span` of a signal's `values`.

        For some knots, `responses` gives the whitened response to each hinge, and last of all y.
        """
        grid = np.linspace(*span, _KNOTS + 2)
        rows = responses(grid[:-1])
        gram, right = rows[:-1] @ rows[:-1].T, rows[:-1] @ rows[-1]
        values, step = np.clip(values, *span), float(grid[1] - grid[0])

        free = np.arange(0, _KNOTS + 1, _STRIDE)
        slopes = solve_gram(gram[np.ix_(free, free)], right[free])
        linear, best = right[0] ** 2 / (gram[0, 0] or 1.0), slopes @ right[free]
        chance = len(free) * (rows[-1] @ rows[-1] - best) / rows.shape[1]
        distortion = _against_line(values, slopes @ hinges(values, grid[free]))[1]

        # A saturation is the difference of two hinges, and a dead band is the line less that.
        first, last = np.triu_indices(_KNOTS + 2, 1)
        clips = np.eye(_KNOTS + 2)[first, :-1] - np.eye(_KNOTS + 2)[last, :-1]
        shapes = np.vstack([clips, np.eye(1, _KNOTS + 1) - clips])
        sizes = np.sum((shapes @ gram) * shapes, axis=1)
        explained = (shapes @ right) ** 2 / np.where(sizes > 1e-9 * gram[0, 0], sizes, np.inf)
        limits = np.tile((first > 0).astype(int) + (last <= _KNOTS), 2)
        penalty = chance + _LEAST_LIMIT * (best - linear)
        chosen = int((explained - penalty * limits).argmax())
        matches = explained[chosen] - linear >= _MATCH * (best - linear - chance)
        if not matches or len(np.unique(values)) < _FEW_LEVELS:
            return cls("other", None, None, step, distortion, math.nan)
        slope, distortion = _against_line(values, shapes[chosen] @ hinges(values, grid[:-1]))
        is_band, pair = divmod(chosen, len(clips))
        low = float(grid[first[pair]]) if first[pair] > 0 else None
        high = float(grid[last[pair]]) if last[pair] <= _KNOTS else None
        if is_band and low is not None and high is not None:
            return cls("dead band", low, high, step, distortion, slope)
        # A dead band that reaches the end of the range is a saturation on that side.
        low, high = (high, low) if is_band else (low, high)
        return cls("saturation", low, high, step, distortion, slope)

    @property
    def behaviour(self) -> str:
        """What the signal seems to do, in words."""
        low, high = self._rounded(self.low), self._rounded(self.high)
        if self.shape == "dead band":
            return f"have a dead band from about {low} to {high}"
        if self.shape == "other":
            return "be nonlinear"
        sides = [f"below about {low}"] * bool(low) + [f"above about {high}"] * bool(high)
        return f"saturate {' and '.join(sides)}"

    def _rounded(self, limit: float | None) -> str:
        """A limit as text, rounded to the spacing of the knots."""
        if limit is None:
            return ""
        return f"{round(limit, -math.floor(math.log10(2 * self.resolution))) + 0.0:.12g}"


def _against_line(values: Array, curve: Array) -> tuple[float, float]:
    """The slope of the best line, and the curve's distance from it relative to that line's size."""
    values, curve = values - values.mean(), curve - curve.mean()
    slope = float(values @ curve / (values @ values))
    line = abs(slope) * float(np.linalg.norm(values))
    return slope, float(np.linalg.norm(curve - slope * values)) / max(line, 1e-150)
