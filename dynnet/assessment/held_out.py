"""Simulations that take their initial state and offsets from earlier samples alone."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.assessment.arx_baseline import Baseline, arx_baseline
from dynnet.assessment.free_run import noise_free
from dynnet.assessment.records import filled_excitations, readings
from dynnet.assessment.stationary_start import stationary_run
from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data, select_experiments, shared_sample_time
from dynnet.errors import DataError, DynnetError, OptionError, checked_count, counted
from dynnet.model.description import Model
from dynnet.model.realisation import require_stable
from dynnet.numerics.arrays import Array

# By default the first third of a record is warm-up: enough to average a level, and most is left for
# the held-out fit.
_WARM_UP_PARTS = 3


@attrs.frozen(eq=False)
class Split:
    """An experiment and any record before it, split into earlier samples and held-out ones."""

    inputs: Array
    """The excitations, from the first earlier sample to the last later one."""
    earlier: Array
    later: Array
    """The readings of the nodes, before and after the split."""
    warm_up: int
    """How many of the earlier samples belong to the experiment, not to the record before it."""


def split_records(
    model: Model, experiments: Sequence[Dataset], before: Data | None, warm_up: int | None
) -> list[Split]:
    """Each experiment, split after its warm-up."""
    if warm_up is not None:
        warm_up = checked_count(warm_up, "warm_up", 1 if before is None else 0)
        if warm_up > (longest := max(data.samples for data in experiments)) - 2:
            raise OptionError(
                f"warm_up={warm_up} leaves too few of the {longest} samples to judge. Lower it, or "
                "pass the record that came before as before=."
            )
    records = None if before is None else _records_before(model, experiments, before)
    splits = []
    for index, data in enumerate(experiments):
        default = -(-data.samples // _WARM_UP_PARTS) if records is None else 0
        own = min(default if warm_up is None else warm_up, data.samples)
        whole = data
        if records is not None:
            whole = Dataset({name: np.append(records[index][name], data[name]) for name in data})
        earlier, later = np.hsplit(readings(model, whole), [whole.samples - data.samples + own])
        splits.append(Split(filled_excitations(model, whole), earlier, later, own))
    return splits


def network_runs(model: Model, splits: Sequence[Split]) -> list[Array]:
    """A stable network's simulation of the later samples; NaN for a node not read earlier."""
    plant = noise_free(model)
    realisation, outputs = require_stable(plant, "A simulation"), list[Array]()
    for one in splits:
        run = stationary_run(plant, realisation, one.inputs, one.earlier, balance=True)
        outputs.append(run.deviations[:, one.earlier.shape[1] :] + run.levels[:, None])
    return outputs


def arx_runs(model: Model, splits: Sequence[Split]) -> tuple[list[Array], Baseline]:
    """The later samples as simulated by an ARX model that is fitted to the earlier ones."""
    rows = [model.position[node] for node in model.measured]
    baseline = arx_baseline([one.earlier[rows] for one in splits], [one.inputs for one in splits])
    outputs: list[Array] = [np.full(one.later.shape, np.nan) for one in splits]
    for output, run in zip(outputs, baseline.outputs, strict=False):
        output[rows] = run
    return outputs, baseline


def _records_before(model: Model, experiments: Sequence[Dataset], before: Data) -> list[Dataset]:
    try:
        records = select_experiments(before, model.measured + model.excitations)
        shared_sample_time(model, [*records, *experiments])
    except DynnetError as error:
        raise type(error)(f"In before: {error}") from None
    if len(records) != len(experiments):
        raise DataError(
            f"before has {counted(len(records), 'record')} for "
            f"{counted(len(experiments), 'experiment')}. Pass the record just before each one."
        )
    if not all(record.samples for record in records):
        raise DataError("A record in before is empty. Check the slice, or leave before out.")
    return records
