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
# A step may miss a whole number of samples by this much, and this share of steps by more.
_JITTER = 0.4
_MOST_ODD_STEPS = 0.05
_MOST_SKIPS = 0.3
# The sample time may wander by this share, and is rounded by at most that one.
_WANDER, _SNAP = 0.1, 0.01
_MOST_GAP_SAMPLES = 100_000
_UNEVEN = "Pass resample= to read_data, with a sample time to interpolate to, or time=False."


@attrs.frozen(eq=False)
class Clock:
    """Evenly spaced samples, and the one that each row is. `exact` is false with jitter."""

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
    return bool(usual > 0 and np.mean(np.abs(steps / usual - 1) < _JITTER) > 0.7)


def require_order(times: Array, label: str, row: Callable[[int], str]) -> None:
    """Raise at the first stamp that is missing, repeated or earlier than the one before."""
    if (missing := np.flatnonzero(~np.isfinite(times))).size:
        raise DataError(f"{label} has no time at {row(missing[0])}. Fill it in, or drop that row.")
    with np.errstate(over="ignore"):
        steps = np.diff(times)
    if (wrong := np.flatnonzero((steps <= 0) | np.isinf(steps))).size:
        fault = "repeats a time" if steps[wrong[0]] == 0 else "goes backward"
        raise DataError(
            f"{label} {fault} at {row(wrong[0] + 1)}. Sort the rows and drop repeats, or split the "
            "record there. If the stamps are only too coarse, pass time=False and dt to read_data."
        )


def read_clock(times: Array, label: str, row: Callable[[int], str], signals: int) -> Clock:
    """The clock of some stamps. Jitter passes, and skipped samples are left open."""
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
    # Skipped samples lie half a step off any line. So many, so evenly, are rounding.
    steady = away < (0.55 if np.mean(counts > 1) > 0.05 and len(times) > 40 else 0.45)
    steady &= len(times) > 20 or counts.max() == 1
    if steady or _only_coarse(times, usual):
        counts[:], ratios[:] = 1, 1
    crossings = (times[1:] // 100 > times[:-1] // 100)[counts > 1]
    if len(crossings) > 1 and crossings.all() and np.all(times % 100 < 60) and usual < 60:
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
        dt = next(x for digits in range(17) if abs((x := float(f"{dt:.{digits}e}")) - dt) <= slack)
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


def interpolated(times: Array, values: Array, dt: float) -> Array:
    """A signal on an even grid from the first stamp on, with NaN where a gap lies between."""
    count = np.floor((times[-1] - times[0]) / dt + 1e-9) + 1
    limits.require_memory(64.0 * count, f"Resampling to {dt:g}", "Choose a longer sample time.")
    grid = times[0] + dt * np.arange(int(count))
    result = np.interp(grid, times, values)
    if len(times) > 1:
        steps = np.diff(times)
        after = np.clip(np.searchsorted(times, grid), 1, len(times) - 1)
        away = np.minimum(times[after] - grid, grid - times[after - 1]) > 1e-6 * dt
        result[away & (steps[after - 1] > max(4 * np.median(steps), 2 * dt))] = np.nan
    return np.asarray(result)
