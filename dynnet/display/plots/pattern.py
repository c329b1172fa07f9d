"""Which noise source enters which node."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dynnet.display.plots.axes import legend_below, say_empty, set_title
from dynnet.display.plots.matrix import label_matrix, matrix_axes
from dynnet.display.plots.style import INK, SKY
from dynnet.numerics.arrays import Mask


def plot_pattern(
    rows: Sequence[str],
    columns: Sequence[str],
    direct: Mask,
    dynamic: Mask,
    ax: Axes | None = None,
) -> Axes:
    """Draw a square for each entry of H with dynamics, and a dot for each direct term."""
    ax = matrix_axes(len(rows), len(columns), ax)
    if not len(columns):
        say_empty(ax, "There is no noise.")
        return ax
    cell, note = label_matrix(ax, rows, columns)
    handles = []
    for mask, label, marker, colour, share in (
        (dynamic, "dynamics", "s", SKY, 0.78),
        (direct, "direct term", "o", INK, 0.32),
    ):
        down, across = np.nonzero(mask)
        size = max(cell, 3.0) * share
        ax.scatter(across, down, size**2, colour, marker=marker, linewidths=0, label=label)
        handles.append(Line2D([], [], ls="", marker=marker, color=colour, label=label))
    set_title(ax, f"H: nodes by noise sources{note}")
    legend_below(ax, handles)
    return ax
