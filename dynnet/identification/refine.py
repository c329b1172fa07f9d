"""`refine`: maximum likelihood from a network's own values, with its structure held."""

import numpy as np

from dynnet.data.experiments import Data
from dynnet.display.progress import progress
from dynnet.errors import DataError
from dynnet.identification import estimation as stages
from dynnet.identification import identify, logged
from dynnet.identification.checks import Checked
from dynnet.identification.estimation import Estimation
from dynnet.identification.focus import rest
from dynnet.identification.likelihood.equation_error import EquationError, EquationFit
from dynnet.identification.likelihood.records import Record, records_of
from dynnet.identification.observed import ObservedEstimation
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.conversion import freed, to_part
from dynnet.identification.parametrisations.polynomials import Part
from dynnet.identification.preparation import Options, Prepared
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.results.conclusion import conclude
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.identification.search.noise import with_covariance
from dynnet.identification.settings import Settings
from dynnet.identification.sparse.estimate import estimate_sparsely
from dynnet.identification.starts.hidden import ArxResponses
from dynnet.identification.wanted import Wanted
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.edges import Known
from dynnet.model.edits import replace, without_values
from dynnet.model.monic import monic_form
from dynnet.model.sensors import with_sensors_of, without_sensor_values
from dynnet.numerics.threads import single_threaded_blas

# Least number of samples for each coefficient of a row, beyond those that its initial states take.
_SAMPLES_PER_COEFFICIENT = 2
# A correlation that explains less than this share of a source is rounding error, and is dropped.
_LEAST_CORRELATION_SHARE = 1e-12


def refine(
    model: Model,
    data: Data,
    settings: Settings,
    leading: tuple[str, ...] | None,
    options: Options,
) -> ReportedEstimate:
    """See `DynamicNetwork.refine`. `leading` are the nodes of an earlier estimate."""
    wanted = Wanted.checked(model, None, None)
    if not model.has_noise_values:
        replace(model, H=None, noise_covariance=None).require_values("refine")
        return identify.identify(model, data, settings, wanted, options, own_values=True)
    model.require_values("refine")
    with single_threaded_blas(), progress("Refining"):
        prepared = rest.for_free_state(model, Prepared.of(model, data, options))
        model, leading = _on_leading_nodes(replace(model, dt=prepared.data.usable.dt), leading)
        declared = with_sensors_of(without_values(model), without_sensor_values(model, True))
        start = freed(to_part(model, declared, leading))
        if prepared.route.name == "sparse":
            return estimate_sparsely(declared, start, prepared, settings, wanted, "GRH")
        checked = prepared.data
        if model.hidden or logged.is_required(model, checked):
            estimate = _on_logged_signals(model, declared, start, checked, settings)
            return conclude(estimate, prepared, settings, wanted, [])
        records = records_of(model, checked.experiments)
        _require_samples(start, records)
        estimation = Estimation(declared, records, _noise_sizes(start, records))
        rough, least = estimation.likelihood(stages.ROUGH), estimation.penalties.correlation
        parts = rough.apart(rough.at(start), least)
        fits = [_refined(estimation, part) for part in parts]
        # A poor start can hide a correlation between two sources.
        links = [*rough.joined(fits).correlated(least), *Part.links(parts)]
        if len(joined := Part.joined(fit.part for fit in fits).split(links)) < len(parts):
            fits = [_refined(estimation, part) for part in joined]
        observed = ObservedEstimation(declared, checked, settings, leading, estimation.noise)
        estimate = NetworkEstimate.of_fits(estimation, start, fits)
        estimate = logged.finished(observed, estimate, fits, pruning=False)
        return conclude(estimate, prepared, settings, wanted, [])


def _on_logged_signals(
    model: Model, declared: Model, start: Part, data: Checked, settings: Settings
) -> NetworkEstimate:
    arx = ArxResponses.of(declared, data.experiments)
    estimation = ObservedEstimation(declared, data, settings, start.leading, arx.noise, arx.hidden)
    covariance = model.noise_covariance
    if covariance is None:
        covariance = np.diag([arx.noise[node] for node in start.leading])
    start = with_covariance(start, covariance, _LEAST_CORRELATION_SHARE)
    start = estimation.with_sensors(start, values=model.sensor_variances)
    return NetworkEstimate.of_observed(estimation, start, estimation.refined(start))


def _on_leading_nodes(
    model: Model, leading: tuple[str, ...] | None
) -> tuple[Model, tuple[str, ...]]:
    """H in Lemma 1's form, unless a known edge declares the scale of its source."""
    if not any(isinstance(edge, Known) for edge in model.noise_edges.values()):
        form = monic_form(model, leading)
        return form.model, form.leading
    model = terms.without_source_delays(model)
    return model, leading or terms.default_leading(model)


def _require_samples(start: Part, records: tuple[Record, ...]) -> None:
    for node in start.nodes:
        own = [term for term in start.terms if term.target == node]
        states = sum(max(len(term.num), len(term.den)) for term in own) + 1
        least = _SAMPLES_PER_COEFFICIENT * sum(t.size for t in own) + len(start.leading) + 2
        if sum(max(record.grid.samples - states, 0) for record in records) < least:
            raise DataError(
                f"Too few samples: the edges into {node!r} need at least {least + states} in one "
                "experiment. Record more data, or lower their orders."
            )


def _noise_sizes(start: Part, records: tuple[Record, ...]) -> dict[str, float]:
    """A rough noise variance for each node.

    At a leading node it is the start's residual variance. The others get the leading nodes' median
    share of the signal's variance.
    """
    samples = sum(record.grid.samples for record in records)
    variances = {
        node: sum(float(np.vdot(r.signals[node], r.signals[node]).real) for r in records) / samples
        for node in start.nodes
    }
    likelihood = EquationError(records, {node: 1e-12 * value for node, value in variances.items()})
    left = likelihood.at(stability.admissible(start, likelihood.radii)).variances
    shares = {node: np.clip(left[node] / variances[node], 1e-10, 1.0) for node in start.leading}
    usual = np.median(list(shares.values())) if shares else stages.NO_NOISE
    return {node: float(shares.get(node, usual) * value) for node, value in variances.items()}


def _refined(estimation: Estimation, part: Part) -> EquationFit:
    """Descend through all floors or, if that ends worse than the start, at `FINAL` alone."""
    likelihood = estimation.likelihood(stages.FINAL)
    start = stability.admissible(part, likelihood.radii)
    fit = stages.polished(
        start, [*map(estimation.likelihood, (stages.ROUGH, stages.SEARCH)), likelihood]
    )
    with np.errstate(all="ignore"):
        own = likelihood.at(part)
    if fit.deviance > own.deviance:
        return min(stages.polished(part, [likelihood]), own, key=lambda one: one.deviance)
    return fit
