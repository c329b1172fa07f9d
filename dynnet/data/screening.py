"""Signs that a record is not what it seems: markers for bad values, and dropped rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data, split_experiments
from dynnet.errors import DataWarning
from dynnet.numerics.arrays import Array

# An outlier lies beyond the bulk of a signal by this many times the bulk's width.
_FAR = 4.0
_BULK = 0.02, 0.98
_MOST_SAMPLES = 4000


def suspicions(data: Data, experiments: Sequence[Dataset]) -> Iterator[DataWarning]:
    """Doubts about `data`, from which the `experiments` were selected."""
    for index, (given, used) in enumerate(zip(split_experiments(data), experiments, strict=True)):
        where = f" of the experiment at index {index}" * (len(experiments) > 1)
        if isinstance(given, pd.DataFrame) and (row := _first_jump(given.index)) is not None:
            yield DataWarning(
                f"The index{where} jumps at row {row}, so rows seem to be missing, but the samples "
                "are taken as evenly spaced. Pass the stretches as a list of experiments."
            )
        for name, values in used.items():
            if (row := _first_outlier(values)) is not None:
                yield DataWarning(
                    f"Signal {name!r}{where} has a gross outlier, {values[row]:g} at row {row}, "
                    "which can ruin the estimate. Correct it, or pass the stretches on either "
                    "side as a list of experiments."
                )


def _first_jump(index: pd.Index) -> int | None:
    if index.dtype.kind not in "iufmM" or len(index) < 3:
        return None
    steps = np.diff(index.asi8 if index.dtype.kind in "mM" else index.to_numpy(dtype=float))
    usual = np.median(steps)
    jumps = np.flatnonzero(np.abs(steps - usual) > 0.75 * abs(usual))
    return int(jumps[0]) + 1 if jumps.size else None


def _first_outlier(values: Array) -> int | None:
    """A far value that is held and then left at once, unlike a transient or a response."""
    if not values.size:
        return None
    low, high = np.quantile(values[:: max(1, len(values) // _MOST_SAMPLES)], _BULK)
    excess = np.maximum(low - values, values - high)
    if low == high or excess.max() <= _FAR * (high - low):
        return None
    row = int(excess.argmax())
    after = excess[row:][values[row:] != values[row]][:1]
    return row if np.all(after < 0.1 * excess[row]) else None
