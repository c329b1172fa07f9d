"""Axes for a matrix whose rows and columns have names."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from dynnet.display.plots.axes import inches_of, one_axes
from dynnet.display.plots.style import LITERAL, shortened

_LINE = 9.0
"""The height that a label needs, in points."""


def matrix_axes(rows: int, columns: int, ax: Axes | None, beside: float = 0.0) -> Axes:
    """The axes given, or those of a figure that fits the matrix and so many inches `beside` it."""
    inches = min(0.5, 7.5 / max(rows, columns, 1))
    return one_axes(ax, (max(inches * columns + 1.6, 4.4) + beside, max(inches * rows + 1.6, 3.0)))


def label_matrix(ax: Axes, rows: Sequence[str], columns: Sequence[str]) -> tuple[float, str]:
    """Name as many rows and columns as fit. Returns a cell's size in points, and a title's end."""
    width, height = inches_of(ax)
    cell = 72 * min(width / len(columns), height / len(rows), 0.6)
    ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5), aspect="equal")
    ax.xaxis.tick_top()
    step = math.ceil(_LINE / cell)
    upright = step == 1 and 6.5 * max(map(len, columns)) < cell
    _label(ax.xaxis, columns, step, 0 if upright else 90)
    _label(ax.yaxis, rows, step, 0)
    return cell, "" if step == 1 else f", with one name in {step}"


def _label(axis: Axis, names: Sequence[str], step: int, rotation: float) -> None:
    labels = [shortened(name) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), labels, size=8, rotation=rotation, **LITERAL)
    if step == 1:
        axis.set_ticks(np.arange(len(names) - 1) + 0.5, minor=True)
        axis.grid(True, which="minor", color="0.9")
    axis.grid(False, which="major")
    axis.set_tick_params(which="both", length=0)
