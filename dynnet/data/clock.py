"""Time stamps: the sample time that they show, and the sample that each belongs to."""

import re
from collections.abc import Callable

import attrs
import numpy as np

from dynnet import limits
from dynnet.errors import DataError
from dynnet.numerics.arrays import Array, Indices

_TIME_NAME = re.compile(
    r"((elapsed|rel(ative)?)[ _]?)?(date[ _/]?time|time[ _]?(stamp)?|zeit|temps|tijd|tiempo)"
    r"([ _](s|secs?|seconds|ms|min|h|utc))?\s*([(\[/].*)?",
    re.IGNORECASE,
)
_PERHAPS_TIME_NAME = re.compile(r"(t|t_s|tout|X_Value|secs?|[sS]econds|[eE]lapsed)\s*([(\[/].*)?")
# A step is irregular if it misses a whole number of samples by more than the first. The second is
# the largest share of irregular steps that is accepted. Empirical choices.
_JITTER = 0.4
_MOST_ODD_STEPS = 0.05
# The largest share of steps that may skip samples. An empirical choice.
_MOST_SKIPS = 0.3
# The range within which the sample time may drift, and the most by which it is rounded, as shares.
_WANDER, _SNAP = 0.1, 0.01
# Filling gaps may give 100 times the rows plus this many samples. More suggests a wrong stamp.
_MOST_GAP_SAMPLES = 100_000
_UNEVEN = "Pass resample= to read_data, with a sample time to interpolate to, or time=False."


@attrs.frozen(eq=False)
class Clock:
    """An even grid of samples, and each row's place on it. `exact` is false with jitter."""

    dt: float | None
    places: Indices
    exact: bool = True

    def spread(self, values: Array) -> Array:
        """One value for each row, as a signal with NaN at the samples that were skipped."""
        if not len(values) or self.places[-1] + 1 == len(values):
            return values
        signal = np.full(self.places[-1] + 1, np.nan)
        signal[self.places] = values
        return signal


def is_time(name: str, values: Array | None = None) -> bool:
    """Whether a column of numbers is the time. One such as ``t`` must also rise like a clock."""
    if _TIME_NAME.fullmatch(name.strip()):
        return True
    if not _PERHAPS_TIME_NAME.fullmatch(name.strip()):
        return False
    return values is None or rises_evenly(values)


def rises_evenly(values: Array) -> bool:
    """Whether nearly all steps are about the same, and upward."""
    steps = np.diff(values[np.isfinite(values)])
    usual = np.median(steps) if len(steps) else 0.0
    return bool(usual > 0 and np.mean(np.abs(steps - usual) < _JITTER * usual) > 0.7)


def require_order(
    times: Array, label: str, row: Callable[[int], str], repeats: bool = False
) -> None:
    """Raise at the first stamp that is missing, goes back or, without `repeats`, stands still."""
    if (missing := np.flatnonzero(~np.isfinite(times))).size:
        raise DataError(f"{label} has no time at {row(missing[0])}. Fill it in, or drop that row.")
    with np.errstate(over="ignore"):
        steps = np.diff(times)
    if (wrong := np.flatnonzero((steps < 0 if repeats else steps <= 0) | np.isinf(steps))).size:
        if steps[wrong[0]] == 0:
            fault = "repeats a time"
            remedy = (
                "Drop the repeats. If the stamps are only too coarse, pass time=False and dt to "
                "read_data, and for a simulator's events resample="
            )
        else:
            fault = "goes backward"
            remedy = (
                "Sort the rows, or split the record there. If summer time ended, convert to UTC"
            )
        raise DataError(f"{label} {fault} at {row(wrong[0] + 1)}. {remedy}.")


def read_clock(times: Array, label: str, row: Callable[[int], str], signals: int) -> Clock:
    """Fit an even grid to time stamps. Jitter is accepted, and skipped samples become gaps."""
    require_order(times, label, row)
    if len(times) < 2:
        return Clock(None, np.arange(len(times)))
    steps = np.diff(times)
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    usual = float(steps[np.abs(steps / usual - 1) < 0.5].mean())
    ratios = np.minimum(steps / usual, 1e15)
    counts = np.rint(ratios)
    # A stamp that came late leaves a long step and a short one.
    for early in np.flatnonzero(counts == 0).tolist():
        if early and counts[early - 1] > 1:
            counts[early - 1], counts[early] = counts[early - 1] - 1, 1
    line = np.polyfit(np.arange(len(times)), times - times[0], 1)
    away = np.abs(np.polyval(line, np.arange(len(times))) - (times - times[0])).max() / line[0]
    # A skipped sample puts stamps half a step off any line. Many evenly spread skips are rounding.
    steady = away < (0.55 if np.mean(counts > 1) > 0.05 and len(times) > 40 else 0.45)
    steady &= len(times) > 20 or counts.max() == 1
    if steady or _only_coarse(times, usual):
        counts[:], ratios[:] = 1, 1
    for unit in 100, 10_000:
        # A time written as hhmmss skips from 60 to 100 at each new minute or hour.
        carries = steps[times[1:] // unit > times[:-1] // unit] - 0.4 * unit
        carried = carries.size and abs(np.median(carries) - usual) < usual / 2
        if carried and np.all(times % unit < 0.6 * unit) and usual < 0.4 * unit:
            raise DataError(f"{label} seems to hold hhmmss as numbers. Pass time=False and dt.")
    _require_even(
        ratios, counts, f"{label} is not evenly spaced (its usual step is {usual:.4g})", row
    )

    length, longest = counts.sum() + 1, int(counts.argmax())
    if length > 100 * len(times) + _MOST_GAP_SAMPLES:
        raise DataError(
            f"{label} jumps by {counts[longest]:.0f} samples at {row(longest + 1)}. Correct that "
            "time, or split the record there."
        )
    limits.require_memory(16.0 * length * signals, f"Filling the gaps of {label}", "Split it.")
    single = steps[counts == 1]
    dt = float(line[0] if counts.max() == 1 else single.mean())
    jitter = float(np.ptp(single))
    exact = jitter <= 8 * np.spacing(np.abs(times).max())
    slack = min(_SNAP * dt, jitter + 1e-13 * dt + 2 * np.spacing(np.abs(times).max()))
    if exact and times[0] == 0 and counts[0] == 1:
        dt = float(times[1])
    else:
        short = next(x for k in range(17) if abs((x := float(f"{dt:.{k}e}")) - dt) <= slack)
        # A day has no round number of seconds.
        hours = 3600.0 * round(dt / 3600)
        dt = hours if abs(hours - dt) < abs(short - dt) else short
    return Clock(dt, np.append(0, np.cumsum(counts)).astype(int), bool(exact and not times[0]))


def _require_even(ratios: Array, counts: Array, fault: str, row: Callable[[int], str]) -> None:
    odd = (np.abs(ratios - counts) > _JITTER) & (counts < 5)
    skips = counts > 1
    for wrong, most in [(counts == 0, 0), (odd, _MOST_ODD_STEPS), (skips, _MOST_SKIPS)]:
        if wrong.sum() > most * len(counts) + 2 * bool(most):
            raise DataError(f"{fault}, first at {row(int(wrong.argmax()) + 1)}. {_UNEVEN}")
    blocks = np.array_split(np.flatnonzero(counts == 1), max(1, min(8, len(counts) // 50)))
    for block in blocks:
        if len(block) and abs(ratios[block].mean() - 1) > _WANDER / 2:
            raise DataError(f"{fault}: its rate is another from {row(block[0])} on. {_UNEVEN}")


def _only_coarse(times: Array, usual: float) -> bool:
    """Whether the long steps come from rounding a slightly slow clock to a few digits.

    The early stamps, which are rounded more finely, must show that it is slow.
    """
    if len(times) > 10_000 or np.allclose(times / usual, np.rint(times / usual), atol=1e-6):
        return False
    grid = 10.0 ** (np.floor(np.log10(np.maximum(np.abs(times), usual))) - 2)
    whole = np.allclose(times / grid, np.rint(times / grid), atol=1e-6, rtol=0)
    if not whole or grid.max() < 0.9 * usual or np.array_equal(times, np.rint(times)):
        return False
    line = np.linspace(times[0], times[-1], len(times))
    return bool(np.all(np.abs(times - line) < grid + 0.25 * usual))


def interpolated(times: Array, values: Array, grid: Array, dt: float) -> Array:
    """A signal at the times of an even `grid`, with NaN beyond its ends and within its gaps.

    At a time that is repeated, as at a simulator's event, it takes the later value.
    """
    after = np.minimum(np.searchsorted(times, grid), len(times) - 1)
    before = np.maximum(after - 1, 0)
    nearest = np.where(times[after] - grid < grid - times[before], times[after], times[before])
    between = np.abs(nearest - grid) > 1e-6 * dt
    result = np.interp(np.where(between, grid, nearest), times, values, np.nan, np.nan)
    steps = np.diff(distinct := np.unique(times))
    if steps.size:
        # A solver's steps grow and shrink, and its long ones are no gaps.
        beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
        usual = (
            np.median(steps)
            if rises_evenly(distinct)
            else np.maximum(np.quantile(steps, 0.9), beside)
        )
        gaps = steps > np.maximum(4 * usual, 2 * dt)
        result[between & gaps[np.clip(np.searchsorted(distinct, grid) - 1, 0, len(steps) - 1)]] = (
            np.nan
        )
    return np.asarray(result)
