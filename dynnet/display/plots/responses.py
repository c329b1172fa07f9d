"""Bode plots and step responses of edges, alone or against a reference."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from dynnet.display.plots.axes import (
    AxesArray,
    AxesLike,
    caption,
    checked_axes,
    columns_for,
    new_pairs,
    new_panels,
)
from dynnet.display.plots.style import BLUE, FAINT, GREY, INK, LITERAL
from dynnet.numerics.arrays import Array

_OWN: dict[str, Any] = {"color": BLUE, "lw": 1.6}
_REFERENCE: dict[str, Any] = {"color": INK, "lw": 1.2, "ls": "--"}
# Decibels: a band that reaches zero would otherwise stretch the scale without end.
_BAND_REACH = 20.0
# Decibels or degrees: a flat response would otherwise show its rounding errors.
_LEAST_SPAN = 1.0
# A measured point whose radius is a larger share of its size is drawn faintly, and has no phase.
_MOST_RELATIVE_RADIUS = 0.8


@attrs.frozen(eq=False)
class Bode:
    """A response as a ratio and in radians. A band has its two limits as rows."""

    label: str
    is_reference: bool
    frequencies: Array
    magnitude: Array
    phase: Array
    magnitude_band: Array | None
    phase_band: Array | None
    confidence: float


@attrs.frozen(eq=False)
class Points:
    """A response that was measured, each complex value to within a radius."""

    frequencies: Array
    magnitude: Array
    phase: Array
    radius: Array
    coherence: Array
    confidence: float


@attrs.frozen(eq=False)
class Step:
    """A step response."""

    label: str
    is_reference: bool
    times: Array
    values: Array


def plot_bode(
    titles: Sequence[str],
    curves: Sequence[Sequence[Bode]],
    unit: str,
    note: str,
    ax: AxesLike | None = None,
) -> AxesArray:
    """Draw the `curves` of each edge. Row 0 of the axes has the magnitudes, row 1 the phases."""
    count = len(titles)
    columns = columns_for(count, 4) if ax is None else count
    if ax is None:
        axes = new_pairs(count, columns, (3.3, 3.1))
    else:
        purpose = "a row of magnitudes and a row of phases with a column for each edge"
        axes = checked_axes(ax, 2 * count, purpose).reshape(2, count)
    handles: dict[str, Artist] = {}
    for index, (upper, lower) in enumerate(axes.T):
        for curve in curves[index]:
            handles |= _draw_bode(upper, lower, curve)
        upper.set_title(titles[index], fontsize="medium", **LITERAL)
        if index % columns == 0:
            upper.set_ylabel("magnitude (dB)")
            lower.set_ylabel("phase (°)")
        if index >= count - columns:
            lower.set_xlabel(f"frequency (rad/{unit})")
        for panel in upper, lower:
            panel.set_xscale("log")
            panel.margins(x=0)
            low, high = panel.get_ylim()
            if high - low < _LEAST_SPAN:
                panel.set_ylim(low - _LEAST_SPAN / 2, high + _LEAST_SPAN / 2)
            if count > 4:
                panel.xaxis.set_minor_locator(NullLocator())
            _tidy(panel)
    caption(axes, ax is None, note, list(handles.values()))
    return axes


def plot_empirical(
    title: str, points: Points, curve: Bode | None, note: str, ax: AxesLike | None = None
) -> AxesArray:
    """Draw the points, beneath a model's `curve` if there is one, and their coherence below."""
    if ax is None:
        figure = plt.figure(figsize=(6.4, 6.2), layout="constrained")
        axes = np.array(figure.subplots(3, sharex=True, height_ratios=(2, 2, 1)))
    else:
        axes = checked_axes(ax, 3, "for magnitude, phase and coherence")
    (upper, lower, bottom), handles, phase = axes, dict[str, Artist](), points.phase
    if curve is not None:
        handles |= _draw_bode(upper, lower, curve)
        order = np.argsort(curve.frequencies)
        own = np.interp(points.frequencies, curve.frequencies[order], curve.phase[order])
        phase = phase + 2 * np.pi * np.round((own - phase) / (2 * np.pi))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = points.radius / points.magnitude
    gain, clear = _decibels(points.magnitude), share < _MOST_RELATIVE_RADIUS
    below, above = -_decibels(1 - share[clear]), _decibels(1 + share[clear])
    pen: dict[str, Any] = {"color": GREY, "marker": "o", "ms": 3.5, "ls": "", "zorder": 1.5}
    label, at = f"data, {100 * points.confidence:.4g}% bars", points.frequencies[clear]
    handles[label] = upper.errorbar(at, gain[clear], [below, above], lw=0.8, label=label, **pen)
    lower.errorbar(at, np.degrees(phase[clear]), np.degrees(np.arcsin(share[clear])), lw=0.8, **pen)
    if np.isfinite(gain[~clear]).any():
        pen |= {"color": FAINT, "mfc": "none", "label": "data, mostly noise"}
        (handles["noise"],) = upper.plot(points.frequencies[~clear], gain[~clear], **pen)
    bottom.plot(points.frequencies, points.coherence, color=GREY, lw=1.2)
    upper.set_title(title, fontsize="medium", **LITERAL)
    for panel, name in zip(axes, ("magnitude (dB)", "phase (°)", "coherence"), strict=True):
        panel.set(xscale="log", ylabel=name)
        _tidy(panel)
    bottom.set(ylim=(-0.05, 1.05), yticks=(0, 0.5, 1), xlabel="frequency (rad/unit of time)")
    caption(axes, ax is None, note, list(handles.values()))
    return axes


def plot_steps(
    titles: Sequence[str],
    curves: Sequence[Sequence[Step]],
    time_label: str,
    note: str,
    ax: AxesLike | None = None,
) -> AxesArray:
    """Draw the `curves` of each edge in a panel of its own."""
    count = len(titles)
    columns = columns_for(count, 4) if ax is None else count
    if ax is None:
        axes = new_panels(count, columns, (3.2, 2.2))
    else:
        axes = checked_axes(ax, count, "one for each edge")
    handles: dict[str, Artist] = {}
    for index, panel in enumerate(axes):
        for curve in curves[index]:
            pen = _REFERENCE if curve.is_reference else _OWN
            (handles[curve.label],) = panel.step(
                curve.times, curve.values, where="post", label=curve.label, **pen
            )
        panel.set_title(titles[index], fontsize="medium", **LITERAL)
        if index % columns == 0:
            panel.set_ylabel("step response")
        if index >= count - columns:
            panel.set_xlabel(time_label)
        _tidy(panel)
    caption(axes, ax is None, note, list(handles.values()))
    return axes


def _draw_bode(upper: Axes, lower: Axes, curve: Bode) -> Mapping[str, Artist]:
    pen = _REFERENCE if curve.is_reference else _OWN
    kept = curve.frequencies > 0
    order = np.flatnonzero(kept)[np.argsort(curve.frequencies[kept])]
    if len(order) < 10:
        pen = {**pen, "marker": "o"}
    frequencies, handles = curve.frequencies[order], dict[str, Artist]()
    gain = _decibels(curve.magnitude[order])
    (handles[curve.label],) = upper.plot(frequencies, gain, label=curve.label, **pen)
    lower.plot(frequencies, np.degrees(curve.phase[order]), label=curve.label, **pen)
    if curve.magnitude_band is None or curve.phase_band is None:
        return handles
    label = f"{100 * curve.confidence:.4g}% band" + " of the reference" * curve.is_reference
    paint: dict[str, Any] = {"color": pen["color"], "alpha": 0.22, "lw": 0, "label": label}
    floor = np.fmin.reduce(gain, initial=np.inf) - _BAND_REACH
    gains = np.fmax(_decibels(curve.magnitude_band[:, order]), floor)
    handles[label] = upper.fill_between(frequencies, *gains, **paint)
    phases = np.clip(curve.phase_band, curve.phase - np.pi, curve.phase + np.pi)
    lower.fill_between(frequencies, *np.degrees(phases[:, order]), **paint)
    return handles


def _decibels(ratios: Array) -> Array:
    return np.asarray(20 * np.log10(np.where(ratios > 0, ratios, np.nan)))


def _tidy(panel: Axes) -> None:
    panel.grid(True, color="0.92")
    panel.yaxis.set_major_locator(MaxNLocator(4))
    panel.tick_params(labelsize="small")
