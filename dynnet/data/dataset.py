"""Named signals of one experiment."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import signal

from dynnet.errors import ArgumentTypeError, DataError, unknown_name
from dynnet.model.sample_time import checked_sample_time, common_sample_time
from dynnet.numerics.arrays import Array, frozen

Signals: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame


class Dataset(Mapping[str, Array]):
    """Signals of equal length, by name. It keeps read-only copies.

    Parameters
    ----------
    signals
        A mapping from name to 1-D array, or a DataFrame.
    dt
        The sample time, if it is known.

    Examples
    --------
    >>> data = Dataset({"pump": [0, 1, 1], "tank": [0.0, 0.0, 0.4]}, dt=0.5)
    >>> data.samples, data["tank"].tolist()
    (3, [0.0, 0.0, 0.4])
    """

    __slots__ = ("_dt", "_signals")

    def __init__(self, signals: Signals, dt: float | None = None) -> None:
        self._signals = _read_signals(signals, None)
        inherited = signals.dt if isinstance(signals, Dataset) else None
        given = checked_sample_time(dt, "the data", DataError)
        self._dt = common_sample_time([("dt=", given), ("the data", inherited)], DataError)

    @property
    def dt(self) -> float | None:
        """The sample time."""
        return self._dt

    @property
    def samples(self) -> int:
        """The length of each signal."""
        return len(next(iter(self._signals.values()), ()))

    def to_frame(self) -> pd.DataFrame:
        """A DataFrame with one column for each signal."""
        return pd.DataFrame(self._signals, copy=True)

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise ArgumentTypeError(
                f"Index a Dataset by name, not {name!r}. For rows, use to_frame()."
            )
        if name not in self._signals:
            raise unknown_name(name, self._signals, "signal")
        return self._signals[name].view()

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

    def __reduce__(self) -> tuple[type["Dataset"], tuple[dict[str, Array], float | None]]:
        return Dataset, (self._signals, self._dt)

    def __repr__(self) -> str:
        return f"Dataset({self.samples} samples of {list(self)}, dt={self.dt})"


def stacked(data: Dataset, names: Sequence[str]) -> Array:
    """A copy of some signals, one to a row."""
    return np.reshape([data[name] for name in names], (len(names), data.samples))


def detrended(data: Dataset) -> Dataset:
    """Each signal less the straight line that fits it best."""
    return Dataset({name: signal.detrend(values) for name, values in data.items()}, data.dt)


def signal_names(signals: object) -> list[str]:
    """The names in a mapping or DataFrame, repeats included."""
    if not isinstance(signals, Mapping | pd.DataFrame):
        raise ArgumentTypeError(
            f"Signals go by name, and a {type(signals).__name__} has none. Give a Dataset, a "
            "DataFrame, or a mapping such as {'tank': values}."
        )
    return [str(name) for name in signals]


def select(signals: Signals, names: Iterable[str]) -> Dataset:
    """The named signals, which must be finite. What else `signals` holds is not looked at."""
    chosen = _read_signals(signals, list(names))
    for name, values in chosen.items():
        if not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values))
            raise DataError(
                f"Signal {name!r} is missing or not finite (NaN or inf) at {len(bad)} of its "
                f"samples, first at row {bad[0]}. Fill the gaps, or pass the stretches between "
                "them as a list of experiments."
            )
    return Dataset(chosen, signals.dt if isinstance(signals, Dataset) else None)


def _read_signals(signals: Signals, wanted: list[str] | None) -> dict[str, Array]:
    names = signal_names(signals)
    keys: dict[str, list[Any]] = {}
    for name, key in zip(names, signals, strict=True):
        keys.setdefault(name, []).append(key)
    result: dict[str, Array] = {}
    for name in names if wanted is None else wanted:
        if name not in keys:
            remedy = "The network needs it: add the missing signal to the data, or rename it."
            spare = [other for other in names if other not in (wanted or ())]
            raise unknown_name(name, names, "signal", remedy, spare)
        if len(keys[name]) > 1:
            raise DataError(f"The column {name!r} is duplicated. Drop or rename one of them.")
        result[name] = _numeric(name, signals[keys[name][0]])
    lengths = [len(values) for values in result.values()]
    if len(set(lengths)) > 1:
        usual = max(lengths, key=lengths.count)
        odd = next(name for name, values in result.items() if len(values) != usual)
        raise DataError(
            f"Unequal lengths: signal {odd!r} has {len(result[odd])} samples, but "
            f"{list(result)[lengths.index(usual)]!r} has {usual}. Cut them to the same length."
        )
    return result


def _numeric(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(values, dtype=object)
    if array.ndim != 1:
        raise DataError(
            f"Signal {name!r} has the shape {array.shape}. Give each signal as a 1-D array."
        )
    if array.dtype.kind not in "biuf":
        items = np.array(list(values), dtype=object)
        missing = np.asarray(pd.isna(items))
        for row in np.flatnonzero(~missing):
            if not isinstance(items[row], Real) or array.dtype.kind in "mM":
                raise DataError(
                    f"Signal {name!r} is not numeric: row {row} holds {items[row]!r}. Convert it "
                    "to real numbers, for example with pandas.to_numeric."
                )
        array = np.where(missing, np.nan, items)
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return frozen(array)
