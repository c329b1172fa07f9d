"""Signals against time, one to a panel."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np
from matplotlib.artist import Artist
from matplotlib.dates import ConciseDateFormatter

from dynnet.display.plots.axes import AxesArray, AxesLike, caption, checked_axes, new_panels
from dynnet.display.plots.style import BLUE, FAINT, GREY, LITERAL, shortened
from dynnet.errors import DataError
from dynnet.numerics.arrays import Array

MOST_SIGNALS = 32
_ROWS = 8
_WIDTHS = 9.0, 6.0, 5.0, 3.8
"""Of a panel, in inches, with one to four columns."""


def plot_signals(
    times: Array, signals: Mapping[str, Array], time_label: str, ax: AxesLike | None = None
) -> AxesArray:
    """Draw each signal in a panel of its own. A new figure holds the first `MOST_SIGNALS`."""
    if not signals:
        raise DataError("There is no signal to plot.")
    names = list(islice(signals, MOST_SIGNALS if ax is None else None))
    axes = _panels([shortened(name) for name in names], time_label, ax)
    for panel, name in zip(axes, names, strict=True):
        panel.plot(times, signals[name], color=BLUE, lw=0.8)
    if len(names) < len(signals):
        caption(axes, True, f"The first {len(names)} of {len(signals)} signals")
    return axes


def plot_fits(
    times: Array,
    titles: Sequence[str],
    measured: Sequence[Array],
    modelled: Sequence[Array],
    label: str,
    time_label: str,
    in_view: int,
    note: str,
    ax: AxesLike | None = None,
) -> AxesArray:
    """Draw each measured signal behind what the model makes of it, which goes by `label`.

    The first `in_view` samples are in view, and the rest can be panned to.
    """
    axes = _panels(titles, time_label, ax)
    for panel, true, own in zip(axes, measured, modelled, strict=True):
        handles = panel.plot(times, true, color=GREY, alpha=0.55, lw=2.0, label="measured")
        # A line skips a reading that has no neighbour, as all those of a slower sensor are.
        there = np.pad(np.isfinite(true), 1)
        if (alone := there[1:-1] & ~there[:-2] & ~there[2:]).any():
            panel.plot(times[alone], true[alone], ".", color=GREY, ms=6)
        handles += panel.plot(times, own, color=BLUE, lw=0.9, label=label)
        if in_view < len(times):
            panel.set_xlim(times[0], times[in_view - 1])
    caption(axes, ax is None, note, handles)
    return axes


def plot_forecasts(
    past: Array,
    measured: Mapping[str, Array],
    future: Array,
    forecasts: Mapping[str, tuple[Array, Array, Array]],
    label: str,
    time_label: str,
    note: str,
    ax: AxesLike | None = None,
) -> AxesArray:
    """Draw each node's readings, if it has any, and then its mean between its two limits."""
    if not forecasts:
        raise DataError("There is no signal to plot.")
    titles = [shortened(name) + " (hidden)" * (name not in measured) for name in forecasts]
    axes, handles = _panels(titles, time_label, ax), dict[str, Artist]()
    for panel, (name, (mean, low, high)) in zip(axes, forecasts.items(), strict=True):
        if name in measured:
            pen = {"color": GREY, "lw": 1.2, "marker": ".", "ms": 3, "label": "measured"}
            (handles["measured"],) = panel.plot(past, measured[name], **pen)
        panel.axvline(past[-1], color=FAINT, lw=0.8)
        marker = "o" if len(future) < 10 else ""
        (handles["mean"],) = panel.plot(
            future, mean, marker=marker, ms=3, color=BLUE, label="forecast"
        )
        edge = 6 * (len(future) == 1)
        paint = {"color": BLUE, "alpha": 0.22, "lw": edge, "label": label}
        handles["band"] = panel.fill_between(future, low, high, **paint)
        panel.set_xlim(past[0], future[-1] + (future[-1] - past[0]) / 100)
        if past.dtype.kind == "M":
            formatter = ConciseDateFormatter(panel.xaxis.get_major_locator())  # type: ignore[no-untyped-call, unused-ignore]
            panel.xaxis.set_major_formatter(formatter)
            panel.xaxis.get_offset_text().set_visible(panel is axes[-1])
    caption(axes, ax is None, note, list(handles.values()))
    return axes


def _panels(titles: Sequence[str], time_label: str, ax: AxesLike | None) -> AxesArray:
    count = len(titles)
    columns = min(math.ceil(count / _ROWS), 4)
    if ax is None:
        axes = new_panels(count, columns, (_WIDTHS[columns - 1], 1.2))
    else:
        axes = checked_axes(ax, count, "one for each signal")
    for index, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        panel.set_title(title, fontsize="small", pad=3, **LITERAL)
        panel.margins(x=0)
        if ax is None:
            panel.tick_params(labelsize="small", labelbottom=index >= count - columns)
            if index:
                panel.sharex(axes[0])
        if index >= count - (columns if ax is None else 1):
            panel.set_xlabel(time_label, **LITERAL)
    return axes
