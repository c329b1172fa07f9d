"""Which noise source enters which node."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from dynnet.display.plots.axes import inches_of, legend_below, one_axes, say_empty, set_title
from dynnet.display.plots.style import INK, LITERAL, SKY, shortened
from dynnet.numerics.arrays import Mask

_LINE = 9.0
"""The height that a label needs, in points."""


def plot_pattern(
    rows: Sequence[str],
    columns: Sequence[str],
    direct: Mask,
    dynamic: Mask,
    ax: Axes | None = None,
) -> Axes:
    """Draw a square for each entry of H with dynamics, and a dot for each direct term."""
    inches = min(0.5, 7.5 / max(len(rows), len(columns), 1))
    ax = one_axes(ax, (max(inches * len(columns) + 1.6, 4.4), max(inches * len(rows) + 1.6, 3.0)))
    if not len(columns):
        say_empty(ax, "There is no noise.")
        return ax
    width, height = inches_of(ax)
    cell = 72 * min(width / len(columns), height / len(rows), 0.6)
    handles = []
    for mask, label, marker, colour, share in (
        (dynamic, "dynamics", "s", SKY, 0.78),
        (direct, "direct term", "o", INK, 0.32),
    ):
        down, across = np.nonzero(mask)
        size = max(cell, 3.0) * share
        ax.scatter(across, down, size**2, colour, marker=marker, linewidths=0, label=label)
        handles.append(Line2D([], [], ls="", marker=marker, color=colour, label=label))
    ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5), aspect="equal")
    ax.xaxis.tick_top()
    step = math.ceil(_LINE / cell)
    upright = step == 1 and 6.5 * max(map(len, columns)) < cell
    _label(ax.xaxis, columns, step, 0 if upright else 90)
    _label(ax.yaxis, rows, step, 0)
    note = "" if step == 1 else f", with one name in {step}"
    set_title(ax, f"H: nodes by noise sources{note}")
    legend_below(ax, handles)
    return ax


def _label(axis: Axis, names: Sequence[str], step: int, rotation: float) -> None:
    labels = [shortened(name) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), labels, size=8, rotation=rotation, **LITERAL)
    if step == 1:
        axis.set_ticks(np.arange(len(names) - 1) + 0.5, minor=True)
        axis.grid(True, which="minor", color="0.9")
    axis.grid(False, which="major")
    axis.set_tick_params(which="both", length=0)
