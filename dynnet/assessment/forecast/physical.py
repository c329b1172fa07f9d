"""The forecast of a physical network, by its Kalman filter."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy import stats

from dynnet.assessment.forecast import intervals
from dynnet.assessment.forecast.intervals import Moments
from dynnet.assessment.forecast.plan import Plan, Planned, plans
from dynnet.assessment.forecast.report import Forecast
from dynnet.assessment.physical.prediction import filtered_before, of_all_nodes, predicted
from dynnet.assessment.physical.records import PhysicalRecords, inputs_of
from dynnet.assessment.physical.simulation import respond
from dynnet.assessment.physical.uncertainty import Uncertainty
from dynnet.data.experiments import Data
from dynnet.errors import DynnetWarning, checked_chance
from dynnet.model.physical.components import INERTIA, NOISE
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.arrays import Array
from dynnet.numerics.forecasting import forecast_variance
from dynnet.numerics.least_squares import covariance_factor
from dynnet.numerics.sampling import Sampled
from dynnet.numerics.state_filter import Filtered
from dynnet.numerics.threads import single_threaded_blas


def forecast(
    records: PhysicalRecords,
    data: Data,
    samples: int | None,
    r: Planned | Sequence[Planned] | None,
    confidence: float,
    include_sensor_noise: bool,
    uncertainty: Uncertainty | None,
    estimated_from: int,
    undetermined: Sequence[str],
) -> list[tuple[Forecast, list[DynnetWarning]]]:
    """See `PhysicalNetwork.forecast`. Returns a forecast and its warnings per experiment."""
    model, confidence = records.model, checked_chance(confidence, "confidence")
    values, blank = model.settings("A forecast"), np.isin(model.nodes, undetermined)
    results = []
    with single_threaded_blas():
        for plan in plans(model, data, records.experiments, samples, r):
            own = PhysicalRecords.of(model, [plan.record])
            moments, estimation, freedom = _moments(own, plan, values), None, np.inf
            if uncertainty is not None:
                noisier = _moments(own, plan, _with_expected_noise(model, values, uncertainty))
                moments = attrs.evolve(
                    moments, variance=np.fmax(moments.variance, noisier.variance)
                )
                moved = _moved_forecasts(own, plan, values, uncertainty)
                estimation = intervals.estimation_variance(moments.mean, moved)
                freedom = max(estimated_from - len(model.parameters) / len(model.measured), 1.0)
            moments.mean[:, blank] = moments.variance[:, blank] = np.nan
            results.append(
                intervals.forecast_of(
                    model.nodes,
                    plan,
                    moments,
                    estimation,
                    freedom,
                    confidence,
                    include_sensor_noise,
                )
            )
    return results


def _run(records: PhysicalRecords, plan: Plan, values: Array) -> tuple[Filtered, Sampled, Array]:
    """The filter over the record, the system of all nodes, and the mean of the forecast."""
    inputs, _ = inputs_of(records.model, plan.extended)
    filtered = filtered_before(records, inputs, values)
    system = of_all_nodes(records, plan.record, values)
    return filtered, system, respond(system, inputs[plan.record.samples :], filtered.next_state)


def _moments(records: PhysicalRecords, plan: Plan, values: Array) -> Moments:
    model, (filtered, system, mean) = records.model, _run(records, plan, values)
    n, outputs = system.order, system.covariance.diagonal()[system.order :]
    A, C = system.matrix[:n, :n], system.matrix[n:, :n]
    noise, errors = map(covariance_factor, (system.covariance[:n, :n], filtered.next_covariance))
    variance = outputs + forecast_variance(A, C, noise, errors, plan.samples)
    sensors, rows = np.zeros(len(model.nodes)), [model.nodes.index(one) for one in model.measured]
    sensors[rows] = records.equations.sensor_variances(values)
    return Moments(mean, variance, sensors, lambda horizon: predicted(system, filtered, horizon).T)


def _with_expected_noise(model: PhysicalModel, values: Array, uncertainty: Uncertainty) -> Array:
    """The values, with each disturbance intensity at the mean of a normal truncated at zero.

    For an estimate x with standard error σ, that mean is ``x + σ φ(x/σ) / Φ(x/σ)``. This is our own
    heuristic: a weak disturbance is often estimated as zero, which would make the hidden nodes seem
    certain.
    """
    parameters, errors = model.parameters_of(values), np.sqrt(uncertainty.spread.diagonal())
    for k, one in enumerate(model.estimated):
        if one.quantity == "disturbed" and errors[k] > 0:
            ratio = parameters[k] / errors[k]
            parameters[k] += errors[k] * stats.norm.pdf(ratio) / stats.norm.cdf(ratio)
    return model.values_at(parameters)


def _moved_forecasts(
    records: PhysicalRecords, plan: Plan, values: Array, uncertainty: Uncertainty
) -> Iterator[Array]:
    """The mean forecast, with the parameters perturbed in each direction of their error."""
    model = records.model
    parameters = model.parameters_of(values)
    positive = [one.quantity in (*NOISE, *INERTIA) for one in model.estimated]
    reach = np.where(positive, parameters / 2, np.inf)
    for changes in intervals.directions(
        [covariance_factor(uncertainty.spread)], intervals.MOST_DIRECTIONS
    ):
        moved = parameters + np.clip(intervals.STEP * changes, -reach, reach)
        yield _run(records, plan, model.values_at(moved))[2]
