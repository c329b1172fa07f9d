"""The singular values that the noise rank is read from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dynnet.display.plots.axes import legend_below, one_axes, set_title
from dynnet.display.plots.style import BLUE, INK, ORANGE
from dynnet.numerics.arrays import Array


def plot_singular_values(
    singular_values: Array, margins: Array, rank: int, ax: Axes | None = None
) -> Axes:
    """Draw both sequences on a logarithmic scale, with a line after the first `rank`."""
    ax = one_axes(ax)
    size = 6 if len(singular_values) <= 40 else 2
    series = (singular_values, "singular value", BLUE, "o"), (margins, "margin", ORANGE, "^")
    for values, label, colour, marker in series:
        # An exact zero has no place on the scale.
        shown = np.maximum(values, 1e-20 * (np.max(values, initial=0.0) or 1.0))
        places = np.arange(1, len(values) + 1)
        ax.semilogy(places, shown, color=colour, marker=marker, ms=size, lw=1, label=label)
    ax.axhline(1, color=ORANGE, ls=":", label="margins above 1 count")
    ax.axvline(rank + 0.5, color=INK, ls="--", lw=1, label=f"rank {rank}")
    ax.set(xlabel="direction", xlim=(0.3, len(singular_values) + 0.7))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    set_title(ax, f"Noise rank {rank} of {len(singular_values)}")
    legend_below(ax, ax.lines[-4:], 0.5)
    return ax
