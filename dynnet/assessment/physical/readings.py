"""Stuck readings and outliers in a physical network's data."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.data.dataset import Dataset, stacked
from dynnet.data.outliers import Outlier, without_outliers
from dynnet.data.segments import Segment
from dynnet.data.stuck import readings
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.signal_graph import signal_graph
from dynnet.numerics.arrays import Array
from dynnet.numerics.state_filter import Filtered

# Outliers are sought only if some innovation is this many standard deviations.
_SCREEN_DEVIATIONS = 5.5
# A step in an excitation is a switch if it is this many times the root mean square of all steps.
_SWITCH = 4.0
# Near a switch, errors up to this many of a node's large steps are no outliers. Empirical choice.
_STEPS = 3.0


def stuck_readings(model: PhysicalModel, experiments: Sequence[Dataset]) -> list[readings.Stuck]:
    """The stuck readings of the nodes only: an input such as a heater may truly be constant."""
    found = readings.stuck_readings(signal_graph(model), experiments)
    return [one for one in found if one.signal in model.nodes]


def wrong_readings(records: PhysicalRecords, filtered: Sequence[Filtered]) -> tuple[Outlier, ...]:
    """The outliers among the readings. They are sought only if some innovation is large."""
    model, experiments = records.model, records.experiments
    excused = [_excused(model, data) for data in experiments]
    for one, own in zip(filtered, excused, strict=True):
        white = np.abs(one.white[:, 0].T)
        sizes = (records.output_units / np.diagonal(one.steady.whitening))[:, None]
        if np.any((white > _SCREEN_DEVIATIONS) & (white * sizes > own)):
            break
    else:
        return ()
    filled = records.filled(model.measured + model.excitations).experiments
    segments = [
        Segment.of(one, index, 0)
        for index, one in enumerate(filled)
        if not any(np.isnan(values).any() for values in one.values())
    ]
    return tuple(
        one
        for one in (without_outliers(signal_graph(model), segments)[1] if segments else ())
        if not np.isnan(experiments[one.experiment][one.node][one.row])
        and not abs(one.value - one.replacement)
        < excused[one.experiment][model.measured.index(one.node), one.row]
    )


def _excused(model: PhysicalModel, data: Dataset) -> Array:
    """The error that each reading may have without counting as an outlier.

    Near a switch of an excitation it is a few of the node's large steps, since the time of the
    switch within its sample is unknown. Elsewhere it is 0. This is our own heuristic.
    """
    switched = np.zeros(data.samples, dtype=bool)
    for name in model.excitations:
        steps = np.nan_to_num(np.diff(data[name])) ** 2
        switched[1:] |= steps > _SWITCH**2 * steps.mean()
    large = np.quantile(np.nan_to_num(np.abs(np.diff(stacked(data, model.measured)))), 0.98, axis=1)
    return np.outer(_STEPS * large, ndimage.binary_dilation(switched, iterations=2))
