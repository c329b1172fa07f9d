"""The data that go into `identify` and `refine`: checked, cut at gaps, and rid of outliers."""

from collections.abc import Iterator, Sequence

import attrs

from dynnet.data.experiments import Data, check_variation
from dynnet.data.outliers import Outlier, after_early_spikes, without_outliers
from dynnet.data.screening import suspicions
from dynnet.data.segments import Segment, Usable, place
from dynnet.errors import DataWarning, DynnetWarning, counted, listed
from dynnet.identification.likelihood.records import require_room
from dynnet.identification.multistep import require_delays
from dynnet.identification.orders import require_orders_within_limits
from dynnet.identification.route import Route, RouteOption
from dynnet.identification.sparse.blocks import MOST_ROWS
from dynnet.identification.sparse.workers import Workers
from dynnet.model.description import Model


@attrs.frozen
class Options:
    """The arguments that `identify` and `refine` have in common."""

    replace_outliers: bool
    route: RouteOption
    workers: Workers


@attrs.frozen(eq=False)
class Prepared:
    """The segments of the data, and the route for them. The sparse one mends them by itself."""

    experiments: list[Segment]
    usable: Usable
    options: Options
    route: Route
    data: Data
    outliers: tuple[Outlier, ...] = ()

    @classmethod
    def of(cls, model: Model, data: Data, options: Options) -> "Prepared":
        """Raises if the network cannot be identified from such data."""
        require_delays(model)
        require_orders_within_limits(model)
        usable = Usable.of(model, data)
        segments = usable.segments
        route = Route.chosen(model, segments, options.route)
        dense = route.name == "dense"
        require_room(model, segments, len(model.nodes) if dense else MOST_ROWS)
        if min(one.samples for one in segments) > 1:
            check_variation(model, segments)
        prepared = cls(segments, usable, options, route, data)
        if not options.replace_outliers:
            return prepared
        if dense:
            return prepared.mended(*without_outliers(model, segments))
        return prepared.mended(*after_early_spikes(model.nodes, segments))

    def mended(self, segments: list[Segment], outliers: Sequence[Outlier]) -> "Prepared":
        """The same with other segments, which do without some further outliers."""
        return attrs.evolve(self, experiments=segments, outliers=(*self.outliers, *outliers))

    @property
    def longest(self) -> list[Segment]:
        """The longest segment of each experiment."""
        by_length = sorted(self.experiments, key=lambda one: (one.experiment, one.samples))
        return list({one.experiment: one for one in by_length}.values())

    def warnings(self) -> Iterator[DynnetWarning]:
        """About gaps, outliers, and whatever else is amiss in the data."""
        yield from self.usable.warnings()
        if self.outliers:
            places = (
                f"{one.node!r} at row {one.row}"
                + place(one.experiment, len(self.usable.experiments))
                + f" ({one.value:.4g})"
                for one in self.outliers
            )
            yield DataWarning(
                f"The other samples contradict {counted(len(self.outliers), 'outlier')}, which the "
                f"estimate does without: {listed(places, 3)}. If they are real, pass "
                "replace_outliers=False."
            )
        yield from suspicions(self.data, self.experiments)
