"""The values in a physical network's data that are no readings of it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.data.dataset import Dataset
from dynnet.data.outliers import Outlier, without_outliers
from dynnet.data.segments import Segment
from dynnet.data.stuck import readings
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.signal_graph import signal_graph
from dynnet.numerics.arrays import Mask
from dynnet.numerics.state_filter import Filtered

# Outliers are sought only if some innovation is this many standard deviations.
_SUSPECT = 5.5
# A step in an excitation is a switch if it is this many times the root mean square of all steps.
_SWITCH = 4.0


def stuck_readings(model: PhysicalModel, experiments: Sequence[Dataset]) -> list[readings.Stuck]:
    """Those of the nodes. An input such as the sun or a heater truly stands still."""
    found = readings.stuck_readings(signal_graph(model), experiments)
    return [one for one in found if one.signal in model.nodes]


def wrong_readings(records: PhysicalRecords, filtered: Sequence[Filtered]) -> tuple[Outlier, ...]:
    """The readings that the other samples contradict, if the filter was surprised by any.

    None beside a switch counts, since the time of that within its sample moves the next readings.
    """
    model, experiments = records.model, records.experiments
    calm = [~_beside_switches(model, data) for data in experiments]
    if not any(
        np.any(np.abs(one.white[rows]) > _SUSPECT) for one, rows in zip(filtered, calm, strict=True)
    ):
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
        if calm[one.experiment][one.row]
        and not np.isnan(experiments[one.experiment][one.node][one.row])
    )


def _beside_switches(model: PhysicalModel, data: Dataset) -> Mask:
    switched = np.zeros(data.samples, dtype=bool)
    for name in model.excitations:
        steps = np.nan_to_num(np.diff(data[name])) ** 2
        switched[1:] |= steps > _SWITCH**2 * steps.mean()
    return np.asarray(ndimage.binary_dilation(switched, iterations=2))
