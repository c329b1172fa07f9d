"""The result of a forecast."""

from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np
import pandas as pd

from dynnet.data.dataset import Dataset
from dynnet.display.plots.axes import AxesArray, AxesLike
from dynnet.display.plots.signals import MOST_SIGNALS, plot_forecasts
from dynnet.display.report import Report
from dynnet.display.table import Rounded, Table
from dynnet.errors import DynnetWarning, counted, looked_up, warn_user
from dynnet.model.declaration import checked_names
from dynnet.numerics.arrays import Array

_HEADER = "node", "step", "time", "mean", "low", "high"
_STEPS_SHOWN = 5
_LEAST_HISTORY = 30


@attrs.frozen(eq=False, repr=False)
class Forecast(Report):
    """The result of `forecast`. Row 0 of each `Dataset` is the first sample after the data.

    Attributes
    ----------
    mean
        The expected value of every node, hidden ones included.
    low, high
        The interval that contains a node's value at a sample with probability `confidence`.
    stderr
        The standard deviation of the forecast's error.
    record
        The data that it starts from.
    dates
        The date and time of each sample, if the data were a DataFrame that has them.
    """

    mean: Dataset
    low: Dataset
    high: Dataset
    stderr: Dataset
    confidence: float
    record: Dataset
    dates: pd.Index | None
    warnings: tuple[str, ...]
    _sources: str

    @property
    def time(self) -> Array:
        """The time of each forecast sample, continuing `record.time`."""
        return (self.record.samples + np.arange(self.mean.samples)) * (self.mean.dt or 1.0)

    def plot(self, nodes: Iterable[str] | None = None, ax: AxesLike | None = None) -> AxesArray:
        """The end of the record, and then the forecast within its interval, one node to a panel."""
        shown = checked_names(nodes, "nodes") if nodes is not None else tuple(self.mean)
        note = ""
        if nodes is None and ax is None and len(shown) > MOST_SIGNALS:
            shown, note = shown[:MOST_SIGNALS], f"The first {MOST_SIGNALS} of {len(shown)} nodes"
        past = np.arange(self.record.samples)[-max(2 * self.mean.samples, _LEAST_HISTORY) :]
        times = np.append(past * (self.mean.dt or 1.0), self.time)
        if self.dates is not None:
            since = pd.to_timedelta(times - self.time[0], unit="s")
            times = (self.dates[0].tz_localize(None) + since).to_numpy()
        return plot_forecasts(
            times[: len(past)],
            {name: self.record[name][past] for name in shown if name in self.record},
            times[len(past) :],
            {n: (looked_up(n, self.mean, "node"), self.low[n], self.high[n]) for n in shown},
            f"{100 * self.confidence:.4g}% interval",
            "sample" if self.mean.dt is None else "time",
            note,
            ax,
        )

    def blocks(self) -> Iterator[str | Table]:
        yield (
            f"A forecast of {counted(self.mean.samples, 'sample')} after {self.record.samples}, "
            f"with {100 * self.confidence:.4g}% intervals. They allow for {self._sources}."
        )
        steps = np.unique(np.linspace(0, self.mean.samples - 1, _STEPS_SHOWN).round().astype(int))
        yield Table(
            _HEADER,
            (
                (node, step, Rounded(time, 9), *(Rounded(x, _digits(*values)) for x in values))
                for node, step, time, *values in self._rows(steps.tolist())
            ),
        )
        yield from (f"Warning: {warning}" for warning in self.warnings)

    def table(self) -> Table:
        return Table(_HEADER, self._rows(list(range(self.mean.samples))))

    def _rows(self, steps: list[int]) -> Iterator[tuple[str, int, float, float, float, float]]:
        times = self.time[steps].tolist()
        for node in self.mean:
            parts = (one[node][steps].tolist() for one in (self.mean, self.low, self.high))
            for step, time, mean, low, high in zip(steps, times, *parts, strict=True):
                yield node, step + 1, time, mean, low, high


def delivered(
    data: object, results: Sequence[tuple[Forecast, Sequence[DynnetWarning]]]
) -> Forecast | list[Forecast]:
    """Give the warnings at the user's line, and return a list if `data` is one."""
    warn_user((warning for _, warnings in results for warning in warnings), depth=1)
    return [one for one, _ in results] if isinstance(data, list | tuple) else results[0][0]


def _digits(mean: float, low: float, high: float) -> int:
    """The significant digits that show the width of the interval to two digits."""
    ratio = max(abs(mean) / (high - low), 1.0) if high > low else 1.0
    return min(3 + round(float(np.log10(ratio))), 6)
