"""The data that a network is run against, with their empty cells kept."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset, stacked
from dynnet.data.experiments import Data, select_experiments, shared_sample_time
from dynnet.data.segments import place
from dynnet.errors import DataError
from dynnet.model.description import Model
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.realisation import valued_edges
from dynnet.numerics.arrays import Array
from dynnet.numerics.bridging import bridged

# Fitting the initial state needs this many readings per state, and `_SPARE_SAMPLES` more samples.
# Empirical choices.
_SAMPLES_PER_STATE = 2
_SPARE_SAMPLES = 10


@attrs.frozen(eq=False)
class Records:
    """The measured nodes and the excitations of each experiment."""

    experiments: list[Dataset]
    dt: float | None
    complete: bool
    """Whether every node is logged exactly at every sample, for long enough to fit any state."""

    @classmethod
    def of(cls, model: Model, data: Data, purpose: str) -> "Records":
        """The checked signals of a model with values."""
        model.require_values(purpose)
        experiments = select_experiments(data, model.measured + model.excitations)
        dt = shared_sample_time(model, experiments)
        least = least_samples(model)
        require_signals(model, experiments)
        if (total := sum(one.samples for one in experiments)) < least:
            raise DataError(
                f"Too few samples: {purpose} needs at least {least} to estimate the initial "
                f"state, and there are {total}. Record more."
            )
        complete = not (model.hidden or model.sensor_noise) and all(
            one.samples >= least and not has_gaps(one, tuple(one)) for one in experiments
        )
        return cls(experiments, dt, complete)


def least_samples(model: Model) -> int:
    """The fewest samples with which the whole initial state is fitted and a residual remains."""
    states = sum(edge.order for edge in valued_edges(model).values())
    return _SPARE_SAMPLES + -(-_SAMPLES_PER_STATE * states // max(len(model.nodes), 1))


def has_gaps(data: Dataset, names: Sequence[str]) -> bool:
    """Whether one of these signals has an empty cell."""
    return any(np.isnan(data[name]).any() for name in names)


def readings(model: Model, data: Dataset) -> Array:
    """Every node, one to a row, with NaN for those that are hidden."""
    values = np.full((len(model.nodes), data.samples), np.nan)
    values[[model.position[node] for node in model.measured]] = stacked(data, model.measured)
    return values


def filled_excitations(model: Model, data: Dataset) -> Array:
    """Every excitation, one to a row, with its gaps bridged."""
    rows = [bridged(data[name])[0] for name in model.excitations]
    return np.reshape(rows, (len(rows), data.samples))


def row_means(values: Array) -> Array:
    """The mean of each row, ignoring NaN. It is NaN for an empty row."""
    counts = np.sum(~np.isnan(values), axis=1)
    return np.asarray(np.nansum(values, axis=1) / np.where(counts > 0, counts, np.nan))


def centred(values: Array) -> Array:
    """Each row less its mean, ignoring NaN."""
    return np.asarray(values - row_means(values)[:, None])


def varies(values: Array) -> bool:
    """Whether the values are not all equal, ignoring NaN."""
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))


def swings(parts: Sequence[Array]) -> Array:
    """The "swing" of each signal: its peak deviation from its mean in any part. Never 0."""
    peaks = np.max([np.nan_to_num(np.abs(centred(one))).max(axis=1) for one in parts], axis=0)
    levels = np.nan_to_num(np.abs(row_means(np.hstack(parts))))
    # A constant signal may have come to its level from zero, just before the record.
    return np.where(peaks > 1e-12 * levels, peaks, np.where(levels > 0, levels, 1.0))


def require_signals(model: Model | PhysicalModel, experiments: Sequence[Dataset]) -> None:
    """Raise at an empty experiment, an excitation that one lacks, or a node that all lack."""
    for index, data in enumerate(experiments):
        where = place(index, len(experiments))
        if not data.samples:
            raise DataError(
                f"Too few samples: the signals{where} are empty. Check the slice or the file."
            )
        for name in model.excitations:
            if np.isnan(data[name]).all():
                raise DataError(
                    f"Signal {name!r}{where} is missing (NaN) at every sample. Fill it in, with a "
                    "constant if it did not move."
                )
    for node in model.measured:
        if all(np.isnan(data[node]).all() for data in experiments):
            raise DataError(
                f"Signal {node!r} is missing (NaN) at every sample. Check its column, or declare "
                "that it has no sensor, with with_hidden."
            )
