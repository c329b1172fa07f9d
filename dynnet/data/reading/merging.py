"""Tables with their time stamps, as one data set with one sample time."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import attrs
import numpy as np

from dynnet import limits
from dynnet.data.clock import interpolated, read_clock, require_order
from dynnet.data.dataset import Dataset
from dynnet.data.reading.tables import LoggedTable
from dynnet.errors import DataError, DataWarning, listed
from dynnet.model.sample_time import measured_sample_time
from dynnet.numerics.arrays import Array

# A reading this near to a sample, as a share of the sample time, is taken as that sample. So is
# one within the jitter, if the readings of its signal are centred on the samples.
_SAME_SAMPLE, _CENTRED_JITTER = 0.1, 0.4
# A signal with a larger share of empty rows is logged on a clock of its own.
_MOST_EMPTY = 0.3


def as_dataset(tables: Sequence[LoggedTable], step: float | None, given: float | None) -> Dataset:
    """Interpolated to the sample time `step` or, without one, on the fastest even clock."""
    tables = [_forwards(table) for table in tables if table.signals]
    names = [name for table in tables for name in table.signals]
    if not names:
        raise DataError("It holds no signals. Check the file, or pass time=False.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two columns are called {twice!r}. Tell them apart with names=.")
    first = tables[0]
    if first.stamps is None:
        data = Dataset(Dataset(first.signals, first.dt), given)
        return data if step is None else data.resample(step)
    if step is not None:
        return _resampled(tables, step)
    if not all(np.array_equal(_stamps(one), first.stamps) for one in tables):
        return Dataset(_on_the_fastest_clock(tables), given)
    signals = {name: values for one in tables for name, values in one.signals.items()}
    return Dataset(_clocked(attrs.evolve(first, signals=signals)), given)


def _stamps(table: LoggedTable) -> Array:
    return np.asarray(table.stamps)


def _forwards(table: LoggedTable) -> LoggedTable:
    """Some exports begin with the latest row."""
    backwards = table.stamps is not None and len(table.stamps) > 2
    return (
        table.taken(slice(None, None, -1))
        if backwards and all(np.diff(_stamps(table)) < 0)
        else table
    )


def _clocked(table: LoggedTable) -> Dataset:
    clock = read_clock(_stamps(table), table.label, table.row, len(table.signals))
    dt = measured_sample_time(("its sample time", table.dt), [(table.label, clock.dt, clock.exact)])
    signals = {name: clock.spread(values) for name, values in table.signals.items()}
    return Dataset.clocked(signals, dt, clock.exact)


def _grid(tables: Sequence[LoggedTable], origin: float, dt: float, reach: float) -> Array:
    """The times of the samples through `origin`, to within `reach` samples beyond the stamps."""
    begin = np.ceil((min(_stamps(one)[0] for one in tables) - origin) / dt - reach)
    end = np.floor((max(_stamps(one)[-1] for one in tables) - origin) / dt + reach) + 1
    size = 8.0 * (end - begin) * (8 + 3 * sum(len(one.signals) for one in tables))
    limits.require_memory(size, f"Sampling it at dt={dt:g}", "Split it, or choose a longer dt.")
    return np.asarray(origin + dt * np.arange(begin, end))


def _resampled(tables: Sequence[LoggedTable], step: float) -> Dataset:
    for table in tables:
        require_order(_stamps(table), table.label, table.row, repeats=True)
        if 3 * len(np.unique(_stamps(table))) <= len(_stamps(table)):
            message = (
                f"{table.label} repeats most of its times, and only the last reading of each is "
                "used. If the stamps are too coarse, pass time=False and dt."
            )
            warnings.warn(message, DataWarning, stacklevel=4)
    grid, signals = _grid(tables, min(_stamps(one)[0] for one in tables), step, 1e-9), {}
    for table in tables:
        for name, values in table.signals.items():
            read = ~np.isnan(values)
            kept = read if 0 < read.mean() < 1 - _MOST_EMPTY else slice(None)
            signals[name] = interpolated(_stamps(table)[kept], values[kept], grid, step)
    return Dataset(signals, step)


def _on_the_fastest_clock(tables: Sequence[LoggedTable]) -> Dataset:
    """Each reading gives the sample nearest to it, so a slower signal has gaps between them."""
    clocks = {}
    for table in tables:
        require_order(_stamps(table), table.label, table.row)
        with suppress(DataError):
            clocks[table] = read_clock(_stamps(table), table.label, table.row, 1)
    longest = max(len(_stamps(table)) for table in tables)
    rates = {t: c.dt for t, c in clocks.items() if c.dt and 2 * len(c.places) >= longest}
    if not rates:
        raise DataError(
            "Its signals are on different clocks, and the one with most readings is not evenly "
            "spaced. Pass resample=, with a sample time to interpolate to."
        )
    fastest = min(rates, key=rates.__getitem__)
    dt, places, times = rates[fastest], clocks[fastest].places, _stamps(fastest)
    signals, moved = {}, []
    # In samples of that clock, which may drift against its rounded sample time.
    counted = [
        attrs.evolve(
            one, stamps=np.interp(t, times, places) + (t - t.clip(times[0], times[-1])) / dt
        )
        for one, t in zip(tables, map(_stamps, tables), strict=True)
    ]
    grid = _grid(counted, 0.0, 1.0, _SAME_SAMPLE)
    for table in counted:
        own = _stamps(table)
        nearest = np.floor(own + 0.5 + _SAME_SAMPLE / 2)
        away = own - nearest
        exact = np.abs(away) <= (
            _CENTRED_JITTER if abs(np.median(away)) <= _SAME_SAMPLE else _SAME_SAMPLE
        )
        if len(np.unique(nearest)) < len(nearest) or not exact.all():
            moved += list(table.signals)
        inside = (nearest >= grid[0]) & (nearest <= grid[-1])
        for name, values in table.signals.items():
            shifted = np.where(exact, values, np.interp(nearest, own, values, np.nan, np.nan))
            signals[name] = np.full(len(grid), np.nan)
            signals[name][(nearest - grid[0])[inside].astype(int)] = shifted[inside]
    if moved:
        message = (
            f"The readings of {listed(map(repr, moved))} lie between those of "
            f"{next(iter(fastest.signals))!r}, and were interpolated to its samples. Pass "
            "resample= to choose the sample time yourself."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return Dataset.clocked(signals, dt, clocks[fastest].exact)
