"""Forecast intervals from a mean and a variance, and a check of their coverage in the record.

The error of a forecast is the noise that is still to come, the error in the present state and
levels, and the effect of the error in the estimate. The last is ``J Σ Jᵀ``, with J the derivative
of the forecast by the parameters (Lütkepohl, New Introduction to Multiple Time Series Analysis,
2005, section 3.5).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np
import pandas as pd
from scipy import linalg, stats

from dynnet.assessment.forecast.plan import Plan
from dynnet.assessment.forecast.report import Forecast
from dynnet.data.dataset import Dataset
from dynnet.display.progress import advance, progress
from dynnet.errors import AccuracyWarning, DataWarning, DynnetWarning, FitWarning, counted, listed
from dynnet.numerics.arrays import Array

# With more parameters, J Σ Jᵀ is a mean over this many random directions, and good to about 25 %.
MOST_DIRECTIONS = 32
# The finite-difference step for J, in standard errors: well above the filter's tolerances.
STEP = 0.02
# Warn if 95 % intervals miss more than this share of the record, significantly at this level.
# Empirical choices.
_MOST_MISSED, _FALSE_ALARMS = 0.12, 1e-3
# Coverage is checked one step ahead, and at a horizon that fits this many times into the record.
_REPEATS = 10
# Warn if the last reading is this many standard deviations from its prediction.
_SURPRISE = 6.0


@attrs.frozen(eq=False)
class Moments:
    """A forecast's mean and error variance for exact parameters, with a column for each node."""

    mean: Array
    variance: Array
    sensors: Array
    """The variance of each node's sensor noise."""
    hindcast: Callable[[int], Array]
    """Given k, the k-step-ahead prediction of each sample of the record."""


def directions(factors: Sequence[Array], most: int) -> Array:
    """Up to `most` rows d whose ``d dᵀ`` sum to the covariance with the blocks ``F Fᵀ``.

    With more parameters than that the rows are random, and the sum is right on average.
    """
    if sum(one.shape[1] for one in factors) <= most:
        whole = linalg.block_diag(np.zeros((0, 0)), *factors).T
        return np.asarray(whole[whole.any(axis=1)])
    generator = np.random.default_rng(0)
    signs = (generator.choice([-1.0, 1.0], (most, one.shape[1])) @ one.T for one in factors)
    return np.asarray(np.hstack(list(signs)) / most**0.5)


def estimation_variance(mean: Array, moved: Iterable[Array]) -> Array:
    """``J Σ Jᵀ``, from the forecasts with the parameters moved by `STEP` in each direction."""
    total = np.zeros(mean.shape)
    with progress("Forecasting"):
        for one in moved:
            total += ((one - mean) / STEP) ** 2
            advance()
    return total


def forecast_of(
    nodes: Sequence[str],
    plan: Plan,
    moments: Moments,
    estimation: Array | None,
    freedom: float,
    confidence: float,
    include_sensor_noise: bool,
    warnings: Iterable[DynnetWarning] = (),
) -> tuple[Forecast, list[DynnetWarning]]:
    """The `Forecast` with intervals ``mean ± t stderr``, and its warnings.

    t is Student's quantile with `freedom` degrees of freedom, as the noise variance is estimated.
    """
    variance = moments.variance + (0.0 if estimation is None else estimation)
    stderr = np.sqrt(np.maximum(variance + moments.sensors * include_sensor_noise, 0.0))
    reach = stats.t.ppf(0.5 + confidence / 2, freedom) * stderr
    found = [
        *plan.warnings,
        *warnings,
        *_contradictions(nodes, plan.record, moments, np.sqrt(variance + moments.sensors)),
        *(() if estimation is None else _undetermined(nodes, plan.record, moments, estimation)),
    ]
    sources = ["the noise"]
    sources += ["that of the sensors"] * bool(include_sensor_noise and moments.sensors.any())
    sources += ["the error in the present state"]
    sources += ["that in the estimate"] * (estimation is not None)
    mean, low, high, deviation = (
        Dataset(dict(zip(nodes, part.T, strict=True)), plan.record.dt)
        for part in (moments.mean, moments.mean - reach, moments.mean + reach, stderr)
    )
    text = f"{', '.join(sources[:-1])} and {sources[-1]}"
    messages = tuple(map(str, found))
    return Forecast(
        mean, low, high, deviation, confidence, plan.record, plan.dates, messages, text
    ), found


def _undetermined(
    nodes: Sequence[str], record: Dataset, moments: Moments, estimation: Array
) -> Iterator[DynnetWarning]:
    """Warn where the estimate's standard error exceeds the range of the readings and forecast."""
    firsts = {}
    for column, node in enumerate(nodes):
        if node in record:
            values = np.append(record[node], moments.mean[:, column])
            allowed = (np.nanmax(values) - np.nanmin(values)) ** 2 + moments.variance[:, column]
            if (beyond := np.flatnonzero(estimation[:, column] > allowed)).size:
                firsts[node] = int(beyond[0]) + 1
    if firsts:
        places = listed((f"{node!r} from step {step}" for node, step in firsts.items()), 4)
        yield AccuracyWarning(
            f"The intervals say little for {places}: the error in the estimate exceeds the range "
            "of the readings. Record longer, or declare edges with fewer coefficients."
        )


def _contradictions(
    nodes: Sequence[str], record: Dataset, moments: Moments, stderr: Array
) -> Iterator[DynnetWarning]:
    """Warn if 95 % intervals miss too many of the record's readings, or the last is far off.

    The number of misses is tested against the binomial distribution.
    """
    names = [node for node in nodes if node in record]
    columns = [column for column, node in enumerate(nodes) if node in record]
    readings = np.transpose([record[name] for name in names])
    failures: dict[str, str] = {}
    for horizon in dict.fromkeys([1, max(min(len(stderr), record.samples // _REPEATS), 1)]):
        errors = np.abs(readings - moments.hindcast(horizon)[:, columns])
        errors = errors[horizon:] / stderr[horizon - 1, columns]
        # Skip predictions made from a missing reading, whose error is expected to be larger.
        tried = ~np.isnan(errors + readings[:-horizon])
        counts = tried.sum(axis=0)
        missed = np.sum(tried & (errors > stats.norm.ppf(0.975)), axis=0) / np.maximum(counts, 1)
        # Errors less than a horizon apart are correlated, so count one trial per horizon.
        apart = counts // horizon
        chances = stats.binom.sf(np.floor(missed * apart) - 1, apart, 0.05)
        for k in np.flatnonzero((missed > _MOST_MISSED) & (chances * len(names) < _FALSE_ALARMS)):
            failures[names[k]] = (
                f"{1 - missed[k]:.0%} of {names[k]!r} at {counted(horizon, 'step')}"
            )
        if horizon == 1 and len(errors):
            usual = pd.DataFrame(errors).where(tried).median().fillna(0.0).to_numpy()
            far = tried[-1] & (errors[-1] > _SURPRISE * np.maximum(usual / stats.norm.ppf(0.75), 1))
            if odd := [names[k] for k in np.flatnonzero(far)]:
                yield DataWarning(
                    f"The last reading of {listed(map(repr, odd))} is far from its prediction, and "
                    "the forecast follows it. If it is an outlier, set it to NaN."
                )
    if failures:
        yield FitWarning(
            "The intervals are too narrow. Within the data, 95% intervals hold only "
            f"{listed(failures.values(), 4)}. The noise is larger than the network has it, or the "
            "network does not fit: validate(data) says which."
        )
