"""The axes to draw on: the caller's, checked, or those of a new figure."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from dynnet.display.plots.style import LITERAL
from dynnet.errors import OptionError

AxesArray: TypeAlias = NDArray[Any]
AxesLike: TypeAlias = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | AxesArray


def checked_axes(ax: AxesLike, count: int, purpose: str = "") -> AxesArray:
    """`ax` as a flat array of `count` axes. `purpose` tells what they are for."""
    try:
        axes = np.array(ax, dtype=object).ravel()
    except ValueError:
        axes = np.array([None])
    if not all(isinstance(one, Axes) for one in axes):
        raise OptionError(
            f"ax must be a matplotlib Axes or an array of them, not this {type(ax).__name__}."
        )
    if len(axes) != count:
        raise OptionError(
            f"This plot needs {count} Axes{purpose and ', ' + purpose}, and ax has {len(axes)}. "
            "Give as many, or leave ax out for a new figure."
        )
    return axes


def one_axes(ax: AxesLike | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    """The axes given, or those of a new figure of `size` inches."""
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    axes: Axes = checked_axes(ax, 1)[0]
    return axes


def new_panels(count: int, columns: int, size: tuple[float, float]) -> AxesArray:
    """A flat array of `count` axes of `size` inches each, row by row in a new figure."""
    rows = math.ceil(count / columns)
    inches = max(columns * size[0], 6.4), max(rows * size[1] + 1.0, 3.6)
    figure = plt.figure(figsize=inches, layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return np.array([figure.add_subplot(grid[index]) for index in range(count)], dtype=object)


def new_pairs(count: int, columns: int, size: tuple[float, float]) -> AxesArray:
    """`count` axes in row 0, each above its partner in row 1, in a new figure."""
    rows = math.ceil(count / columns)
    inches = max(columns * size[0], 6.4), max(rows * size[1] + 1.0, 5.0)
    figure = plt.figure(figsize=inches, layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns)
    axes = np.empty((2, count), dtype=object)
    for index in range(count):
        row, column = divmod(index, columns)
        axes[0, index] = upper = figure.add_subplot(grid[2 * row, column])
        axes[1, index] = figure.add_subplot(grid[2 * row + 1, column], sharex=upper)
        upper.tick_params(labelbottom=False)
    return axes


def columns_for(count: int, most: int) -> int:
    """The fewest columns that hold `count` panels in as few rows as `most` columns do."""
    return math.ceil(count / math.ceil(count / most))


def inches_of(ax: Axes) -> tuple[float, float]:
    """The width and the height that the axes may take."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return box.width / ax.figure.dpi, box.height / ax.figure.dpi


def set_title(ax: Axes, title: str) -> None:
    """A title that is wrapped to the width of the axes."""
    width = max(int(13 * inches_of(ax)[0]), 24)
    lines = (textwrap.fill(line, width) for line in title.splitlines())
    ax.set_title("\n".join(lines), fontsize="medium", **LITERAL)


def legend_below(ax: Axes, handles: Sequence[Artist], drop: float = 0.0) -> None:
    """A legend under the axes, `drop` inches down, in as many columns as fit."""
    width, height = inches_of(ax)
    longest = max((len(str(handle.get_label())) for handle in handles), default=0)
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, -drop / height),
        ncols=columns_for(max(len(handles), 1), max(int(width / (0.6 + 0.062 * longest)), 1)),
        frameon=False,
        fontsize="small",
    )


def caption(axes: AxesArray, own_figure: bool, note: str, handles: Sequence[Artist] = ()) -> None:
    """A note and a legend for all panels. In the caller's figure they stay within the first."""
    first = axes.flat[0]
    if own_figure:
        if note:
            width = int(12 * first.figure.get_figwidth())
            first.figure.suptitle(textwrap.fill(note, width), fontsize="medium", **LITERAL)
        if handles:
            first.figure.legend(
                handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9
            )
    elif note or handles:
        legend = first.legend(handles=handles, fontsize="x-small", loc="upper right")
        legend.set_title(textwrap.fill(note, 40), prop={"size": "x-small"})
        legend.get_title().set(**LITERAL)


def say_empty(ax: Axes, text: str) -> None:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **LITERAL)
    ax.set(xticks=[], yticks=[])
