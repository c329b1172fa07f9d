"""One number for each of some names, as bars."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dynnet.display.plots.axes import one_axes, say_empty, set_title
from dynnet.display.plots.style import BLUE, LITERAL, RED
from dynnet.numerics.arrays import Array

MOST_BARS = 50


def plot_bars(
    names: Sequence[str],
    values: Array,
    texts: Sequence[str],
    quantity: str,
    title: str,
    ax: Axes | None = None,
) -> Axes:
    """Draw bars from the top down, each with its text. An infinite one is hatched."""
    ax = one_axes(ax, (7.0, max(0.18 * len(names) + 1.3, 3.0)))
    set_title(ax, title)
    if not names:
        say_empty(ax, "There is nothing to show.")
        return ax
    finite = np.isfinite(values)
    longest = values[finite].max(initial=0.0) or 1.0
    bars = ax.barh(range(len(names)), np.where(finite, values, 1.05 * longest), 0.7, color=BLUE)
    for index in np.flatnonzero(~finite):
        bars[index].set(facecolor="white", edgecolor=RED, hatch="///")
    ax.bar_label(bars, texts, padding=3, size=8, **LITERAL)
    ax.set_yticks(range(len(names)), names, size=8, **LITERAL)
    room = 1.1 + 0.016 * max(map(len, texts))
    ax.set(xlabel=quantity, xlim=(0, room * longest), ylim=(len(names) - 0.4, -0.6))
    return ax
