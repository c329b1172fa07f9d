"""The forecast of a dynamic network, by its Kalman filter."""

from collections import deque
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy import linalg

from dynnet.assessment.forecast import intervals
from dynnet.assessment.forecast.intervals import Moments
from dynnet.assessment.forecast.plan import Plan, Planned, plans
from dynnet.assessment.forecast.report import Forecast
from dynnet.assessment.free_run import OWN_NOISE
from dynnet.assessment.observer import FilterStart, Observer, Unknowns
from dynnet.assessment.records import Records, row_means
from dynnet.data.dataset import Dataset, stacked
from dynnet.data.experiments import Data
from dynnet.errors import AccuracyWarning, DynnetWarning, checked_chance, listed
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Valued, arrow
from dynnet.model.edits import replace, unused_name, with_valued_edges
from dynnet.model.realisation import valued_edges
from dynnet.numerics.arrays import Array
from dynnet.numerics.forecasting import forecast_mean, forecast_variance
from dynnet.numerics.least_squares import cholesky
from dynnet.numerics.threads import single_threaded_blas

# Most directions of the parameter error if the network is too large for the filter to fit its
# initial state. Each direction takes a run of the filter.
_FEW_DIRECTIONS = 8
# Effects of the initial state and levels below this fraction of the largest are neglected.
_LASTING = 1e-4
_WHITE = (
    "The network has no noise model, so the intervals take the noise at each node to be white. "
    "refine(data) finds the noise."
)


@attrs.frozen(eq=False)
class JointCovariance:
    """The block-diagonal covariance of an estimate's coefficients, and its number of samples."""

    coefficients: Sequence[tuple[EdgeKey, str, int]]
    """The edge, ``"num"`` or ``"den"``, and the lag of each coefficient, block after block."""
    factors: Sequence[Array]
    """For each block, F with ``F Fᵀ`` as its covariance."""
    undetermined: Sequence[EdgeKey]
    """The edges with coefficients that the data did not determine, whose rows of F are zero."""
    samples: int


def forecast(
    model: Model,
    data: Data,
    samples: int | None,
    r: Planned | Sequence[Planned] | None,
    confidence: float,
    include_sensor_noise: bool,
    covariance: JointCovariance | None,
) -> list[tuple[Forecast, list[DynnetWarning]]]:
    """See `DynamicNetwork.forecast`. Returns a forecast and its warnings for each experiment."""
    confidence = checked_chance(confidence, "confidence")
    records = Records.of(model, data, "forecast")
    experiments = [Dataset(one, records.dt) for one in records.experiments]
    results = []
    with single_threaded_blas():
        for plan in plans(model, data, experiments, samples, r):
            noisy = model if model.H is not None else _with_white_noise(model, plan.record)
            observer = Observer.of(noisy, [plan.record])
            start = observer.start(plan.extended, plan.samples)
            moments, estimation, freedom = _moments(observer, start, plan.record), None, np.inf
            if covariance is not None and covariance.factors:
                moved = _moved_forecasts(observer, plan, start, covariance)
                estimation = intervals.estimation_variance(moments.mean, moved)
                fitted = len(covariance.coefficients) / len(model.measured)
                freedom = max(covariance.samples - fitted, 1.0)
            results.append(
                intervals.forecast_of(
                    model.nodes,
                    plan,
                    moments,
                    estimation,
                    freedom,
                    confidence,
                    include_sensor_noise,
                    [*_left_out(model, covariance), *[AccuracyWarning(_WHITE)] * (noisy != model)],
                )
            )
    return results


def _moments(observer: Observer, start: FilterStart, record: Dataset) -> Moments:
    """The mean and the error variance of the forecast, with the parameters taken as exact.

    The error k steps ahead is the one-step error, plus the effects of the innovations in between
    and of the error in the final state and the levels.
    """
    model, form = observer.model, observer.filter.form
    states, spread = _end(observer, start)
    shifts = np.pad(start.cases.shifts[:, 1:], ((0, 0), (0, spread.shape[1])))
    inputs, one_step = shifts[len(model.measured) :], form.error_variances(len(start.log.values))
    variance = one_step + forecast_variance(
        form.A,
        form.C,
        form.K @ cholesky(form.covariance)[0],
        np.hstack([states[:, 1:], spread]),
        len(start.planned),
        form.B @ inputs,
        form.D @ inputs - _level_map(observer, shifts),
    )
    sensors, noisy = np.zeros(len(one_step)), np.isin(model.measured, list(model.sensor_variances))
    sensors[form.measured] = (form.covariance.diagonal() - one_step[form.measured]) * noisy
    hindcast = observer.predictor(start)
    if start.end is None:
        # Levels from a simulation have no covariance: add the squared mean innovation instead.
        rows, half = form.measured, slice(len(start.log.values) // 2, None)
        errors = stacked(record, model.measured) - hindcast(1)[rows]
        variance[:, rows] += np.nan_to_num(row_means(errors[:, half])) ** 2
    return Moments(_mean(observer, start, states), variance, sensors, lambda k: hindcast(k).T)


def _end(observer: Observer, start: FilterStart) -> tuple[Array, Array]:
    if start.end is not None:
        return start.end
    (last,) = deque(observer.run(start), maxlen=1)
    return last.next_state, last.next_spread


def _mean(observer: Observer, start: FilterStart, states: Array) -> Array:
    form = observer.filter.form
    inputs = start.planned + start.cases.shifts[len(observer.model.measured) :, 0]
    ahead = forecast_mean(form.A, states[:, 0], inputs @ form.B.T)
    return np.asarray(ahead @ form.C.T + inputs @ form.D.T + start.base[:, -len(inputs) :].T)


def _level_map(observer: Observer, shifts: Array) -> Array:
    """By how much each node's level moves with each column of changes in the signals' levels."""
    if not observer.model.hidden:
        return shifts[: len(observer.model.nodes)]
    result = np.zeros((len(observer.model.nodes), shifts.shape[1]))
    rest = observer.levels(observer.means)
    for row in np.flatnonzero(shifts.any(axis=1)):
        step = observer.swings * (np.arange(len(shifts)) == row)
        result += np.outer((observer.levels(observer.means + step) - rest) / step[row], shifts[row])
    return result


def _moved_forecasts(
    observer: Observer, plan: Plan, start: FilterStart, covariance: JointCovariance
) -> Iterator[Array]:
    """The mean forecast, with the coefficients perturbed in each direction of their error."""
    few = not observer.fits_start(plan.record.samples)
    edges, lasting = valued_edges(observer.model), _lasting_unknowns(start)
    for changes in intervals.directions(
        covariance.factors, _FEW_DIRECTIONS if few else intervals.MOST_DIRECTIONS
    ):
        parts = {
            key: {"num": edge.num.copy(), "den": edge.den.copy()} for key, edge in edges.items()
        }
        for (key, polynomial, lag), change in zip(covariance.coefficients, changes, strict=True):
            parts[key][polynomial][lag] += intervals.STEP * change
        moved: dict[EdgeKey, Valued] = {
            key: edges[key].of(*parts[key].values(), edges[key].dt)
            for key in {key for key, _, _ in covariance.coefficients}
        }
        other = Observer.of(with_valued_edges(observer.model, moved), [plan.record])
        alike = other.owners == observer.owners
        own = other.start(plan.extended, plan.samples, lasting if alike else None)
        yield _mean(other, own, _end(other, own)[0])


def _lasting_unknowns(start: FilterStart) -> Unknowns | None:
    """The combinations of initial state and levels that still matter at the record's end.

    Only these need to be fitted again when the coefficients are perturbed.
    """
    if start.end is None:
        return None
    effects = np.vstack([start.end[0], start.cases.shifts])[:, 1:]
    sizes = np.linalg.norm(effects, axis=1, keepdims=True)
    basis = linalg.orth((effects / np.where(sizes > 0, sizes, 1.0)).T, _LASTING)
    return start.cases.mixed(linalg.block_diag(1.0, basis))


def _with_white_noise(model: Model, record: Dataset) -> Model:
    """The network with white noise in each equation, of the size that the record shows."""
    observer = Observer.of(model, [record])
    squares = row_means(observer.observe(record)[1].residuals ** 2)
    variances = {
        node: squares[model.position[node]]
        for node, swing in zip(model.measured, observer.swings, strict=False)
        if node not in model.sensor_variances
        and squares[model.position[node]] > OWN_NOISE * swing**2
    }
    H = {(unused_name(f"{n}\0e", model.position), n): Known.of([1.0], [1.0]) for n in variances}
    return replace(model, H=H, noise_covariance=list(variances.values())) if H else model


def _left_out(model: Model, covariance: JointCovariance | None) -> Iterator[AccuracyWarning]:
    """Warn of estimated edges whose uncertainty is not included in the intervals."""
    if covariance is None:
        keys = [key for key, edge in valued_edges(model).items() if edge.num_stderr is not None]
        reason = "Algorithm 1 gives no covariance, and an edit drops it; refine(data) gives one."
    else:
        keys = list(covariance.undetermined)
        reason = "The data did not determine those coefficients."
    if keys:
        yield AccuracyWarning(
            f"The intervals leave out the error in the estimate of {listed(map(arrow, keys), 4)}. "
            + reason
        )
