"""The data that go into `identify` and `refine`: checked, rid of outliers, and given a route."""

from collections.abc import Collection

import attrs

from dynnet.data.experiments import Data
from dynnet.data.outliers import after_early_spikes, without_outliers
from dynnet.identification.checks import Checked
from dynnet.identification.direct import require_identifiable_loops
from dynnet.identification.inputs.collinearity import about_collinearity, collinear_inputs
from dynnet.identification.inputs.feedback import find_loops
from dynnet.identification.inputs.loops import Loop, about_feedback
from dynnet.identification.likelihood.records import require_room
from dynnet.identification.route import Route, RouteOption
from dynnet.identification.sparse.blocks import MOST_ROWS
from dynnet.identification.sparse.workers import Workers
from dynnet.model.description import Model


@attrs.frozen
class Options:
    """The arguments that `identify` and `refine` have in common.

    `dispersion` is the factor by which test statistics exceed their size under Gaussian noise, if
    that was measured.
    """

    replace_outliers: bool
    route: RouteOption
    workers: Workers
    dispersion: float = 1.0


@attrs.frozen(eq=False)
class Prepared:
    """Checked data, and the route for them. The sparse one finds most outliers by itself.

    `feedback` holds the excitations that respond to the nodes. While there are any, only
    the prediction error gives the plant: an output error is biased.
    """

    data: Checked
    options: Options
    route: Route
    feedback: tuple[Loop, ...] = ()

    @classmethod
    def of(
        cls, model: Model, data: Data, options: Options, rows: Collection[str] | None = None
    ) -> "Prepared":
        """Raises if the network cannot be identified from such data.

        With `rows`, only the inputs of those nodes are tested for collinearity.
        """
        require_identifiable_loops(model)
        checked, route = cleaned(model, data, options)
        loops = find_loops(model, checked.experiments, locally=route.name != "dense")
        nodes = [node for node in model.nodes if rows is None or node in rows]
        collinear = collinear_inputs(model, checked.experiments, nodes)
        diagnostics = [*about_feedback(model, loops), *about_collinearity(model, collinear)]
        return cls(
            checked.with_diagnostics(diagnostics),
            options,
            route,
            tuple(one for one in loops if one.certain),
        )


def cleaned(model: Model, data: Data, options: Options) -> tuple[Checked, Route]:
    """The data with their empty cells filled and without outliers, and the route for them."""
    checked = Checked.of(model, data, bridging=True)
    if options.replace_outliers:
        checked = checked.without_stuck_readings(model)
    route = Route.chosen(model, checked.experiments, options.route)
    dense = route.name == "dense"
    require_room(model, checked.experiments, len(model.nodes) if dense else MOST_ROWS)
    checked = checked.completed(model, locally=not dense)
    segments = checked.experiments
    if options.replace_outliers and dense:
        checked = checked.mended(*without_outliers(model, segments))
    elif options.replace_outliers:
        checked = checked.mended(*after_early_spikes(model.nodes, segments))
    return checked, route
