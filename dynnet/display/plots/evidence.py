"""How much likelihood each pair of signals carries."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dynnet.display.plots.axes import legend_below, set_title
from dynnet.display.plots.matrix import label_matrix, matrix_axes
from dynnet.display.plots.style import FAINT, INK, ORANGE
from dynnet.numerics.arrays import Array

_MARKS = {"kept": ("o", INK), "undecided": ("D", ORANGE), "declared": ("s", "white")}
# Chance alone gives a pair about this much, which stays white.
_LEAST = 3.0


def plot_evidence(
    rows: Sequence[str],
    columns: Sequence[str],
    deviance: Array,
    marks: Mapping[str, Sequence[tuple[int, int]]],
    ax: Axes | None = None,
) -> Axes:
    """Shade each cell by its deviance, and mark the (row, column) of each edge by its verdict."""
    ax = matrix_axes(len(rows), len(columns), ax, beside=1.0)
    shades = LinearSegmentedColormap.from_list("", colormaps["Blues"](np.linspace(0, 0.8, 9)))
    norm = LogNorm(_LEAST, float(np.nanmax(deviance, initial=100.0)))
    image = ax.imshow(
        np.maximum(deviance, _LEAST), shades.with_extremes(bad=FAINT), norm, interpolation="nearest"
    )
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="deviance")
    cell, note = label_matrix(ax, rows, columns)
    handles: list[Line2D | Patch] = []
    for verdict, (marker, colour) in _MARKS.items():
        if places := marks.get(verdict):
            down, across = zip(*places, strict=True)
            size, rim = max(0.32 * cell, 2.0), min(cell / 30, 0.8)
            ax.scatter(across, down, size**2, colour, marker=marker, edgecolors=INK, linewidths=rim)
            handles.append(Line2D([], [], ls="", marker=marker, mfc=colour, mec=INK, label=verdict))
    set_title(ax, f"Evidence for an edge from each column to each row{note}")
    legend_below(ax, [*handles, Patch(color=FAINT, label="not searched")])
    return ax
