"""The correlations behind the tests of the residuals."""

from collections.abc import Sequence

import attrs
import numpy as np
from matplotlib.artist import Artist
from matplotlib.ticker import MaxNLocator

from dynnet.display.plots.axes import (
    AxesArray,
    AxesLike,
    caption,
    checked_axes,
    columns_for,
    new_panels,
    say_empty,
)
from dynnet.display.plots.style import BLUE, INK, LITERAL, ORANGE, RED
from dynnet.numerics.arrays import Array


@attrs.frozen(eq=False)
class Correlations:
    """One residual against its own past and another signal, from lag 0. NaN is left out."""

    title: str
    ok: bool
    own: Array | None
    cross: Array | None


def plot_correlations(
    residuals: Sequence[Correlations],
    limit: float,
    limit_label: str,
    note: str,
    ax: AxesLike | None = None,
) -> AxesArray:
    """Draw a panel for each residual, with a band of ± `limit`."""
    count = len(residuals)
    columns = columns_for(count, 3 if count <= 9 else 5) if ax is None else count
    if ax is None:
        axes = new_panels(count, columns, (3.0, 2.2 if count <= 9 else 1.6))
    else:
        axes = checked_axes(ax, count, "one for each node")
    handles: dict[str, Artist] = {}
    for index, (panel, one) in enumerate(zip(axes, residuals, strict=True)):
        colour, weight = (INK, "normal") if one.ok else (RED, "bold")
        panel.set_title(one.title, fontsize="small", color=colour, weight=weight, **LITERAL)
        if one.own is None:
            say_empty(panel, "no residual to test")
            continue
        handles["band"] = panel.axhspan(-limit, limit, color="0.88", lw=0, label=limit_label)
        lags = np.arange(len(one.own))
        panel.vlines(lags, 0, one.own, color=BLUE, lw=1)
        (handles["own"],) = panel.plot(
            lags, one.own, "o", color=BLUE, ms=3, label="with its own past"
        )
        if one.cross is not None:
            (handles["cross"],) = panel.plot(
                lags, one.cross, "^-", color=ORANGE, ms=3, lw=0.8, label="with the signal named"
            )
        reach = max(1.5 * limit, *np.abs(panel.get_ylim()))
        panel.set_ylim(-reach, reach)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        panel.tick_params(labelsize="small")
        if index % columns == 0:
            panel.set_ylabel("correlation")
        if index >= count - columns:
            panel.set_xlabel("lag (samples)")
    caption(axes, ax is None, note, list(handles.values()))
    return axes
