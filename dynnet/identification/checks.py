"""What every method of identification requires of a network and its data."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from dynnet import limits
from dynnet.data.completion import completed, interpolated
from dynnet.data.experiments import Data, check_variation
from dynnet.data.outliers import Outlier, about_outliers
from dynnet.data.screening import suspicions
from dynnet.data.segments import Segment, Usable
from dynnet.data.stuck import readings
from dynnet.errors import (
    DataError,
    DynnetWarning,
)
from dynnet.model.description import Model
from dynnet.model.edges import Known, edge_label
from dynnet.numerics.arrays import Mask

# Fewer samples are refused as too few, which says more than that two signals look alike.
_FEWEST_TO_COMPARE = 4
# Share of a signal's samples that may be filled in before its sensor counts as slow. The search's
# tests treat filled cells as readings, so there must be few.
_MOST_FILLED = 0.15
# Records count as short if there are more than the first number, with a mean length below the
# second: free initial states would then absorb much of the data.
_FEW_RECORDS, _SHORT = 4, 150


@attrs.frozen(eq=False)
class Checked:
    """The `experiments` to identify from: the segments of `data`, less any `outliers`.

    `diagnostics` are the warnings of the checks that only `identify` and `refine` make.
    """

    experiments: list[Segment]
    usable: Usable
    data: Data
    outliers: tuple[Outlier, ...] = ()
    diagnostics: tuple[DynnetWarning, ...] = ()

    @classmethod
    def of(cls, model: Model, data: Data, bridging: bool = False) -> "Checked":
        """Raises if the network cannot be identified from such data.

        With `bridging`, the experiments have empty cells until they are `completed`.
        """
        _require_orders_within_limits(model)
        usable = Usable.of(model, data, bridging=bridging)
        if max(one.samples for one in usable.segments) >= _FEWEST_TO_COMPARE:
            check_variation(model, interpolated(usable.segments))
        return cls(usable.segments, usable, data)

    def without_stuck_readings(self, model: Model) -> "Checked":
        """A copy with empty cells where a sensor was frozen, out of its range, or not read."""
        experiments = self.usable.experiments
        if not (stuck := readings.stuck_readings(model, experiments)):
            return self
        warning = readings.about_stuck(stuck, experiments)
        try:
            left = Checked.of(model, readings.without(stuck, experiments), bridging=True)
        except DataError as error:
            raise DataError(f"{error} {warning}") from None
        return attrs.evolve(left, data=self.data).with_diagnostics([warning])

    def with_diagnostics(self, diagnostics: Iterable[DynnetWarning]) -> "Checked":
        """A copy with further warnings."""
        return attrs.evolve(self, diagnostics=(*self.diagnostics, *diagnostics))

    def completed(self, model: Model, locally: bool) -> "Checked":
        """A copy with a plausible value in each empty cell."""
        return attrs.evolve(self, experiments=completed(model, self.experiments, locally))

    @property
    def empty_cells(self) -> list[dict[str, Mask]]:
        """Where each of `experiments` holds no reading."""
        return [self.usable.empty_cells(one) for one in self.experiments]

    @property
    def has_slow_sensor(self) -> bool:
        """Whether some signal has so many empty cells that the filled ones are a poor guide."""
        empty: Counter[str] = Counter()
        for masks in self.empty_cells:
            empty.update({name: int(mask.sum()) for name, mask in masks.items()})
        samples = sum(one.samples for one in self.experiments)
        return max(empty.values(), default=0) > _MOST_FILLED * samples

    @property
    def has_short_records(self) -> bool:
        """Whether the records are so many and short that free initial states would overfit."""
        count, samples = len(self.experiments), sum(one.samples for one in self.experiments)
        return count > _FEW_RECORDS and samples < _SHORT * count

    def mended(self, segments: list[Segment], outliers: Sequence[Outlier]) -> "Checked":
        """A copy with `segments` from which further `outliers` have been removed."""
        given = self.usable.experiments
        logged = (one for one in outliers if not np.isnan(given[one.experiment][one.node][one.row]))
        return attrs.evolve(self, experiments=segments, outliers=(*self.outliers, *logged))

    @property
    def longest(self) -> list[Segment]:
        """The longest segment of each experiment."""
        by_length = sorted(self.experiments, key=lambda one: (one.experiment, one.samples))
        return list({one.experiment: one for one in by_length}.values())

    def warnings(self) -> Iterator[DynnetWarning]:
        """The warnings about gaps, outliers and other faults in the data."""
        yield from self.diagnostics
        yield from self.usable.warnings()
        if self.outliers:
            yield about_outliers(self.outliers, len(self.usable.experiments))
        yield from suspicions(self.data, self.experiments)


def _require_orders_within_limits(model: Model) -> None:
    """Raise at an edge whose delay, or number of unknown coefficients, exceeds `limits`."""
    for edges in model.matrices:
        for key, edge in edges.items():
            label, orders = edge_label(edges.matrix, key), edge.orders
            limits.require_within(orders.delay or 0, limits.DELAY, f"delay of {label}", "Lower it.")
            if not isinstance(edge, Known):
                limits.require_within(
                    orders.num or 0, limits.NUMERATOR, f"num of {label}", "Lower it."
                )
                limits.require_within(
                    orders.den or 0, limits.DENOMINATOR, f"den of {label}", "Lower it."
                )
