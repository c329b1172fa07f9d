"""Signs that a record is not what it seems: markers for bad values, and rows out of order."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dynnet.data.experiments import Data, split_experiments
from dynnet.data.processing import gross_outliers
from dynnet.data.segments import Segment, place
from dynnet.errors import DataWarning


def suspicions(data: Data, segments: Sequence[Segment]) -> Iterator[DataWarning]:
    """Warnings of an index that jumps back in `data`, and of gross outliers in its `segments`."""
    experiments = split_experiments(data)
    for index, given in enumerate(experiments):
        counts = given.index if isinstance(given, pd.DataFrame) else pd.RangeIndex(0)
        if (
            counts.dtype.kind in "iu"
            and (back := np.flatnonzero(np.diff(counts.to_numpy(float)) <= 0)).size
        ):
            yield DataWarning(
                f"The index{place(index, len(experiments))} jumps back at row {back[0] + 1}, but "
                "the rows are taken as one record. Pass separate records as a list of experiments."
            )
    reported = set()
    for segment in segments:
        for name, values in segment.items():
            if (name, segment.experiment) not in reported and (rows := gross_outliers(values)).size:
                reported.add((name, segment.experiment))
                yield DataWarning(
                    f"Signal {name!r}{place(segment.experiment, len(experiments))} has a gross "
                    f"outlier, {values[rows[0]]:g} at row {segment.begin + rows[0]}, which can "
                    "ruin the estimate. If it is wrong, set it to NaN to make it a gap."
                )
