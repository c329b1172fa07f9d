"""`identify`: from the declaration and the data to one of the two routes."""

from dynnet.data.experiments import Data
from dynnet.display.progress import progress
from dynnet.identification import logged, noise_structure
from dynnet.identification.dense import search_densely
from dynnet.identification.focus import choice, rest
from dynnet.identification.hidden import estimate_with_hidden_nodes
from dynnet.identification.inputs.loops import with_delays
from dynnet.identification.parametrisations.conversion import start_of
from dynnet.identification.preparation import Options, Prepared
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.settings import Settings
from dynnet.identification.sparse.estimate import estimate_sparsely
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model
from dynnet.model.monic import structure
from dynnet.numerics.threads import single_threaded_blas

# Above this `Options.dispersion` the search is brief: no small Gaussian model fits such data, and
# the full search takes many minutes.
_BURSTY = 3.0


def identify(
    model: Model,
    data: Data,
    settings: Settings,
    wanted: Wanted,
    options: Options,
    own_values: bool = False,
) -> ReportedEstimate:
    """See `DynamicNetwork.identify`. With `own_values`, G and R start from the model's."""
    with single_threaded_blas(), progress("Identifying"):
        prepared = Prepared.of(structure(model), data, options, wanted.nodes)
        model = with_delays(model, prepared.feedback)
        if (focus := choice.only_prediction(model, prepared, settings)) is None:
            return choice.chosen(model, prepared, settings, wanted)
        prepared = rest.for_free_state(model, prepared)
        route = _densely if prepared.route.name == "dense" else _sparsely
        route = estimate_with_hidden_nodes if model.hidden else route
        reported = route(model, prepared, settings, wanted, own_values)
        return reported if own_values else reported.reporting(focus=focus)


def _densely(
    model: Model, prepared: Prepared, settings: Settings, wanted: Wanted, own_values: bool
) -> ReportedEstimate:
    dispersion = prepared.options.dispersion
    brief = dispersion > _BURSTY and not logged.is_required(model, prepared.data)
    searched = search_densely(model, prepared.data, settings, wanted, own_values, brief, dispersion)
    return searched.concluded(prepared, settings, wanted)


def _sparsely(
    model: Model, prepared: Prepared, settings: Settings, wanted: Wanted, own_values: bool
) -> ReportedEstimate:
    declared, leading = noise_structure.in_monic_form(model, prepared.data.usable.dt, settings)
    start = start_of(model, declared, leading, own_values)
    return estimate_sparsely(declared, start, prepared, settings, wanted, "GR" * own_values)
