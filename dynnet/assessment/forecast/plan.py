"""The record that a forecast starts from, and the excitations that are planned after it."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dynnet import limits
from dynnet.data.clock import is_time
from dynnet.data.dataset import Dataset, select, stacked
from dynnet.data.experiments import Data, split_experiments
from dynnet.data.signal_input import matched, signal_names
from dynnet.errors import (
    DataError,
    DataWarning,
    OptionError,
    checked_count,
    counted,
    listed,
    unknown_name,
)
from dynnet.model.description import Model
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.sample_time import measured_sample_time

Planned: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame

# The memory assumed for each signal and forecast sample, to refuse a forecast that is too long.
_BYTES_PER_VALUE = 200


@attrs.frozen(eq=False)
class Plan:
    """A `record`, and its `extended` copy with the rows to be forecast, in which nodes are NaN."""

    record: Dataset
    extended: Dataset
    warnings: tuple[DataWarning, ...]
    dates: pd.Index | None = None
    """The dates of the forecast samples, if the data have dates."""

    @property
    def samples(self) -> int:
        """The number of samples to forecast."""
        return self.extended.samples - self.record.samples


def plans(
    model: Model | PhysicalModel,
    data: Data,
    experiments: Sequence[Dataset],
    samples: int | None,
    r: Planned | Sequence[Planned] | None,
) -> list[Plan]:
    """A plan for each of the `experiments` in `data`. `r` is shared by all, or is a list."""
    samples = None if samples is None else checked_count(samples, "samples", 1)
    each = list(r) if isinstance(r, list | tuple) else [r] * len(experiments)
    for one in each:
        if one is not None:
            signal_names(one)
    if len(each) != len(experiments):
        raise DataError(
            f"r has {counted(len(each), 'plan')} for {counted(len(experiments), 'experiment')}. "
            "Pass one for each, or one for all."
        )
    parts = zip(split_experiments(data), experiments, each, strict=True)
    return [_dated(_plan(model, one, samples, own), one, given, own) for given, one, own in parts]


def _dated(plan: Plan, checked: Dataset, given: object, r: object) -> Plan:
    """The plan with its dates, and a warning if the dates of `r` do not continue the data's."""
    dates, planned, dt = _dates(given), _dates(r), plan.record.dt
    if dates is None or dt is None:
        return plan
    steps = np.arange(plan.record.samples, plan.extended.samples) - (checked.samples - 1)
    own, step = dates[-1] + pd.to_timedelta(steps * dt, unit="s"), pd.Timedelta(seconds=dt)
    if (checked.samples - 1) * step < (dates[-1] - dates[0]) - max(len(dates) // 50, 1) * step:
        # Business days, whose dates do not follow from dt.
        return plan
    if (
        planned is not None
        and (planned.tz is None) == (own.tz is None)
        and abs(planned[0] - own[0]) > step / 2
    ):
        message = (
            f"r begins at {planned[0]}, but is taken to begin at {own[0]}, right after the data. "
            "Cut the one or the other, or pass r without its dates."
        )
        plan = attrs.evolve(plan, warnings=(*plan.warnings, DataWarning(message)))
    return attrs.evolve(plan, dates=own)


def _dates(signals: object) -> pd.DatetimeIndex | None:
    if not isinstance(signals, pd.DataFrame):
        return None
    columns = (one for name, one in signals.items() if is_time(str(name)))
    found = (one for one in (signals.index, *columns) if one.dtype.kind == "M")
    return next(map(pd.DatetimeIndex, found), None)


def _plan(
    model: Model | PhysicalModel, data: Dataset, samples: int | None, r: Planned | None
) -> Plan:
    read = np.flatnonzero(~np.isnan(stacked(data, model.measured)).all(axis=0))
    if not read.size:
        raise DataError("An experiment has no reading of any node to forecast from. Leave it out.")
    if r is None and samples is None and (end := int(read[-1]) + 1) < data.samples:
        data, r, samples = data[:end], data[end:], data.samples - end
    constants, signals = _given(model, {} if r is None else r)
    measured_sample_time(
        ("the network", model.dt),
        [("the data", data.dt, data.dt_is_exact), ("r", signals.dt, signals.dt_is_exact)],
    )
    if samples is None and not signals:
        raise OptionError("forecast needs a length. Pass samples, or planned signals in r.")
    samples = checked_count(signals.samples if samples is None else samples, "The length of r", 1)
    if signals and signals.samples != samples:
        raise DataError(
            f"r has {signals.samples} samples, but samples is {samples}. r holds only what comes "
            "after the end of the data: cut it to that, or leave samples out."
        )
    size = _BYTES_PER_VALUE * samples * len(model.nodes + model.excitations)
    limits.require_memory(size, f"A forecast of {samples:,} samples", "Forecast fewer.")
    held = {
        name: float(data[name][~np.isnan(data[name])][-1])
        for name in model.excitations
        if name not in signals and name not in constants
    }
    ahead: dict[str, ArrayLike] = {
        **dict.fromkeys(model.measured, np.nan),
        **held,
        **constants,
        **signals,
    }
    whole = {name: np.append(data[name], np.broadcast_to(ahead[name], samples)) for name in data}
    values = listed(f"{name!r} at {value:.4g}" for name, value in held.items())
    message = (
        f"What r does not plan is held at its last value: {values}. The forecast and its intervals "
        "apply only then. Give each excitation a signal or a number in r."
    )
    return Plan(data, Dataset(whole, data.dt), (DataWarning(message),) * bool(held))


def _given(model: Model | PhysicalModel, r: Planned) -> tuple[dict[str, float], Dataset]:
    """The excitations that are numbers, and those that are signals."""
    present = dict(zip(signal_names(r), r, strict=True))
    columns = matched(model.excitations, [name for name in present if name not in model.nodes])
    for name in present if len(columns) < len(model.excitations) else ():
        if name not in columns.values() and name not in model.nodes:
            raise unknown_name(name, model.excitations, "excitation", "Correct the name in r.")
    values = {name: r[present[column]] for name, column in columns.items()}
    constants = {name: float(one) for name, one in values.items() if isinstance(one, Real)}
    varying = [name for name in columns if name not in constants]
    signals = select(r, varying, gaps=True) if varying else Dataset({})
    for name in columns:
        own = np.asarray(signals[name] if name in signals else constants[name])
        if (bad := np.flatnonzero(~np.isfinite(own))).size:
            raise DataError(f"The plan for {name!r} has no value at row {bad[0]}. Fill it in.")
    return constants, signals
