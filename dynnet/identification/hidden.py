"""`identify` for a network with hidden nodes."""

import attrs
import numpy as np

from dynnet.errors import DataError
from dynnet.graph.identifiability import undetermined_edges
from dynnet.identification import noise_structure
from dynnet.identification.observed import ObservedEstimation
from dynnet.identification.parametrisations.conversion import start_of
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.identification.preparation import Prepared
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.results.conclusion import conclude
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.identification.route import SAMPLES_PER_SIGNAL
from dynnet.identification.search.noise import with_covariance
from dynnet.identification.settings import Settings
from dynnet.identification.starts import sensors
from dynnet.identification.starts.hidden import ArxResponses, observable
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model
from dynnet.model.edges import Unknown


def estimate_with_hidden_nodes(
    model: Model, prepared: Prepared, settings: Settings, wanted: Wanted, own_values: bool
) -> ReportedEstimate:
    """Search on the observed-output likelihood, from a start fitted to an ARX model's responses."""
    declared, leading = noise_structure.in_monic_form(model, prepared.data.usable.dt, settings)
    _require_samples(declared, prepared)
    responses = ArxResponses.of(declared, prepared.data.experiments)
    estimation = ObservedEstimation(
        declared, prepared.data, settings, leading, responses.noise, responses.hidden
    )
    start = start_of(model, declared, leading, own_values)
    modules = [term for term in start.terms if term.is_module]
    if not own_values:
        # Some unidentifiable edges are held fixed. The others must compensate, so get open orders.
        lost, held = undetermined_edges(declared)
        modules = [_with_open_orders(t) if t.key[1:] in lost else t for t in modules]
        modules = responses.modules(modules, held)
    noise = [term for term in start.terms if term.matrix == "H"]
    if declared.H is None:
        leading = settings.leading or tuple(observable(declared))
        noise = [sensors.plain_noise(node) for node in leading]
    start = Part.of(leading, (n for n in model.nodes if n not in leading), [*modules, *noise])
    variances = [
        estimation.noise[node] / start.by_key["H", node, node].num[0] ** 2 for node in leading
    ]
    start = with_covariance(start, sensors.SOURCE_SHARE * np.diag(variances), 0.0)
    start = estimation.with_sensors(start, sensors.testable_sensors(declared, start, ()))
    fit = estimation.final(estimation.searched(start).part)
    return conclude(
        NetworkEstimate.of_observed(estimation, start, fit), prepared, settings, wanted, []
    )


def _require_samples(declared: Model, prepared: Prepared) -> None:
    samples = sum(data.samples for data in prepared.data.experiments)
    least = SAMPLES_PER_SIGNAL * (len(declared.nodes) + len(declared.excitations))
    if samples < least:
        raise DataError(
            f"Too few samples: with hidden nodes at least {least} are needed, and there are "
            f"{samples}. Record more data."
        )


def _with_open_orders(term: Term) -> Term:
    delay = min(term.delay, 1)
    return attrs.evolve(term, declared=Unknown(), delay=delay, earliest=min(term.earliest, delay))
