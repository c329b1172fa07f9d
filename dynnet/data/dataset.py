"""Named signals of one experiment."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import overload

import numpy as np
import pandas as pd

from dynnet import files, limits
from dynnet.data import processing
from dynnet.data.clock import interpolated, is_time
from dynnet.data.signal_input import Signals, read_signals
from dynnet.display.plots.axes import AxesArray, AxesLike
from dynnet.display.plots.signals import plot_signals
from dynnet.display.table import Table
from dynnet.errors import (
    ArgumentTypeError,
    DataError,
    OptionError,
    checked_count,
    checked_positive,
    looked_up,
    unknown_name,
)
from dynnet.model.sample_time import checked_sample_time, measured_sample_time
from dynnet.numerics.arrays import Array, Mask

__all__ = ["SAMPLE_COLUMN", "Dataset", "Signals", "select", "stacked", "with_empty_cells"]

# Heads a column that only counts, in a file whose signals could be taken for a clock.
SAMPLE_COLUMN = "(sample)"
_ROWS_AT_A_TIME = 10_000


class Dataset(Mapping[str, Array]):
    """Signals of equal length, by name, with NaN at gaps. It keeps read-only copies.

    Index it by a name for a signal, or by a slice for some samples of all.

    Parameters
    ----------
    signals
        A mapping from name to 1-D array, or a DataFrame, whose time column or index gives `dt`.
    dt
        The sample time, if it is known.

    Examples
    --------
    >>> data = Dataset({"pump": [0, 1, 1], "tank": [0.0, 0.0, 0.4]}, dt=0.5)
    >>> data.samples, data[1:]["tank"].tolist()
    (3, [0.0, 0.4])
    """

    __slots__ = ("_dt", "_exact", "_signals")
    _dt: float | None
    _exact: bool

    def __init__(self, signals: Signals, dt: float | None = None) -> None:
        self._read(signals, None, isinstance(signals, pd.DataFrame))
        if (given := checked_sample_time(dt, "the data", DataError)) is not None:
            self._dt = measured_sample_time(("dt=", given), [("the data", self._dt, self._exact)])
            self._exact = True

    def _read(self, signals: Signals, names: Sequence[str] | None, timed: bool) -> None:
        self._signals, clock = read_signals(signals, names, timed, isinstance(signals, Dataset))
        for values in self._signals.values():
            values.flags.writeable = False
        self._dt = clock.dt if clock else None
        self._exact = clock.exact if clock else True
        if isinstance(signals, Dataset):
            self._dt, self._exact = signals.dt, signals.dt_is_exact

    @classmethod
    def clocked(cls, signals: Mapping[str, Array], dt: float | None, exact: bool) -> "Dataset":
        """A data set whose `dt` may have been read from stamps with jitter."""
        data = cls(dict(signals), dt)
        data._exact = exact
        return data

    @property
    def dt(self) -> float | None:
        """The sample time; in seconds if it came from date-times."""
        return self._dt

    @property
    def dt_is_exact(self) -> bool:
        """False if `dt` was measured from stamps, so that a network's may differ by 2 %."""
        return self._exact

    @property
    def samples(self) -> int:
        """The length of each signal."""
        return len(next(iter(self._signals.values()), ()))

    @property
    def time(self) -> Array:
        """The time since the first sample; in samples if there is no `dt`."""
        return np.arange(self.samples) * (self.dt or 1.0)

    def renamed(self, names: Mapping[str, str]) -> "Dataset":
        """The data with some signals renamed, from the column's name to the network's."""
        if not isinstance(names, Mapping):
            raise ArgumentTypeError("Give a mapping from old name to new, such as {'TI101': 'T'}.")
        for name in names:
            if name not in self:
                raise unknown_name(name, self, "signal", "Map each old name to its new one.")
        new = [names.get(name, name) for name in self]
        if len(set(new)) < len(new):
            twice = next(name for name in new if new.count(name) > 1)
            raise DataError(f"Two signals would be called {twice!r}. Give each a name of its own.")
        return self._like(zip(new, self.values(), strict=True))

    def split(self, share: float = 2 / 3) -> tuple["Dataset", "Dataset"]:
        """The first `share` of the samples, to estimate from, and the rest, to validate on."""
        cut = round(share * self.samples) if isinstance(share, Real) and 0 < share < 1 else 0
        if not 0 < cut < self.samples:
            raise OptionError(
                f"share={share!r} leaves one part empty. Give a number between 0 and 1, or cut at "
                "a sample with data[:n] and data[n:]."
            )
        return self[:cut], self[cut:]

    def detrend(self, degree: int = 1) -> "Dataset":
        """Each signal less its mean (degree 0), its straight line (1) or a higher polynomial."""
        degree = checked_count(degree, "degree", 0)
        return self._like((name, processing.detrended(one, degree)) for name, one in self.items())

    def decimate(self, factor: int) -> "Dataset":
        """Every `factor`-th sample, after the same causal low-pass filter on each signal.

        One filter on all signals leaves the modules between them as they are.
        """
        factor = checked_count(factor, "factor", 1)
        if factor > max(self.samples, 1):
            raise OptionError(f"factor={factor} exceeds the {self.samples} samples. Lower it.")
        signals = ((name, processing.decimated(one, factor)) for name, one in self.items())
        return self._like(signals, factor)

    def resample(self, dt: float) -> "Dataset":
        """The signals at another sample time, by linear interpolation. Gaps stay gaps."""
        dt = checked_positive(dt, "dt")
        if self.dt is None or not self.samples:
            raise DataError("Resampling needs samples and their dt. Give it as Dataset(data, dt).")
        count = np.floor(self.time[-1] / dt + 1e-9) + 1
        size = 8 * count * (8 + 3 * len(self))
        limits.require_memory(size, f"Resampling to {dt:g}", "Choose a longer sample time.")
        grid = dt * np.arange(count)
        return Dataset({n: interpolated(self.time, one, grid, dt) for n, one in self.items()}, dt)

    def to_frame(self) -> pd.DataFrame:
        """A DataFrame with one column for each signal."""
        return pd.DataFrame(self._signals, copy=True)

    def to_csv(self, path: files.PathLike) -> None:
        """Write a file that `read_data` reads back unchanged, with a time column for `dt`."""
        header, columns = [files.as_text(name) for name in self], list(self.values())
        if self.dt is not None:
            header, columns = (
                ["time (clock)" if "time" in self else "time", *header],
                [self.time, *columns],
            )
        elif any(map(is_time, self)):
            header, columns = [SAMPLE_COLUMN, *header], [self.time, *columns]

        def parts() -> Iterator[str]:
            yield files.csv_lines([header])
            for begin in range(0, self.samples, _ROWS_AT_A_TIME):
                block = np.transpose([one[begin : begin + _ROWS_AT_A_TIME] for one in columns])
                yield files.csv_lines(block.tolist())

        # Spreadsheets need the byte-order mark to see that a name is not in their code page.
        files.write_atomically(path, parts(), "utf-8" if "".join(header).isascii() else "utf-8-sig")

    def plot(self, ax: AxesLike | None = None) -> AxesArray:
        """The signals against time, one to a panel."""
        return plot_signals(self.time, self, "sample" if self.dt is None else "time", ax)

    @overload
    def __getitem__(self, key: str) -> Array: ...
    @overload
    def __getitem__(self, key: slice) -> "Dataset": ...
    def __getitem__(self, key: str | slice) -> "Array | Dataset":
        if isinstance(key, str):
            return looked_up(key, self._signals, "signal").view()
        bounds = (key.start, key.stop, key.step) if isinstance(key, slice) else (None, None, "")
        if not all(one is None or isinstance(one, int | np.integer) for one in bounds):
            raise ArgumentTypeError(
                f"Index a Dataset by a name, or by a slice of samples such as [100:], not {key!r}."
            )
        if key.step is not None and key.step < 1:
            raise OptionError(f"A slice's step must be at least 1, not {key.step}.")
        return self._like(((name, one[key]) for name, one in self.items()), key.step or 1)

    def _like(self, signals: Iterable[tuple[str, Array]], step: int = 1) -> "Dataset":
        return Dataset.clocked(
            dict(signals), self.dt and self.dt * int(step), self._exact and step == 1
        )

    def __contains__(self, name: object) -> bool:
        return name in self._signals

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __len__(self) -> int:
        return len(self._signals)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Dataset):
            return NotImplemented
        return (self.dt, set(self)) == (other.dt, set(other)) and all(
            np.array_equal(self[name], other[name], equal_nan=True) for name in self
        )

    def __reduce__(self) -> tuple[object, tuple[dict[str, Array], float | None, bool]]:
        return Dataset.clocked, (self._signals, self._dt, self._exact)

    def __repr__(self) -> str:
        return f"Dataset({self.samples} samples of {list(self)}, dt={self.dt})"

    def __str__(self) -> str:
        return f"{self._headline()}\n\n{self._table().as_text()}"

    def _repr_html_(self) -> str:
        content = f"<p>{self._headline()}</p>{self._table().as_html()}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'

    def _headline(self) -> str:
        return f"{self.samples} samples" + ("." if self.dt is None else f" at dt={self.dt:g}.")

    def _table(self) -> Table:
        rows = ((name, *processing.statistics(values)) for name, values in self.items())
        return Table(("signal", "least", "mean", "most", "missing", "outliers"), rows)


def stacked(data: Dataset, names: Sequence[str]) -> Array:
    """A copy of some signals, one to a row."""
    return np.reshape([data[name] for name in names], (len(names), data.samples))


def with_empty_cells(data: Dataset, cells: Iterable[tuple[str, int | Mask]]) -> Dataset:
    """A copy with NaN in some cells, each given as a signal and its row or a mask of its rows."""
    changed: dict[str, Array] = {}
    for name, rows in cells:
        if name not in changed:
            changed[name] = data[name].copy()
        changed[name][rows] = np.nan
    return Dataset.clocked({**data, **changed}, data.dt, data.dt_is_exact)


def select(signals: Signals, names: Iterable[str], gaps: bool = False) -> Dataset:
    """The named signals, which must be finite. With `gaps`, NaN is allowed and stamps are read."""
    data = Dataset.__new__(Dataset)
    data._read(signals, list(names), gaps and not isinstance(signals, Dataset))
    for name, values in data.items():
        bad = np.flatnonzero(np.isinf(values) if gaps else ~np.isfinite(values))
        if bad.size:
            fault = "infinite" if gaps else "missing or not finite (NaN or inf)"
            remedy = "Set them to NaN, to make them gaps." if gaps else "Fill them in."
            raise DataError(
                f"Signal {name!r} is {fault} at {len(bad)} of its samples, first at row "
                f"{bad[0]}. {remedy}"
            )
    return data
