"""The sensor noise that the residuals of a network suggest, by the method of moments.

The residuals are a fixed filter of the readings. So the autocovariance of residual i is
``c_i(τ) + Σ_j σ_j² a_ij(τ)``, with c from the plant's noise and a known function a for each sensor
j. The variances σ² are fitted by weighted non-negative least squares. The weights and the test of
the fit are our own heuristics.
"""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import fft, optimize, sparse

from dynnet.model.description import Model
from dynnet.model.realisation import instability, realise_with_sensors
from dynnet.model.sensors import with_sensors
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import cholesky
from dynnet.numerics.state_space import System

# The autocovariances are fitted up to this lag. An empirical choice.
_LAGS = 8
# An impulse response ends at this many steps, at this many stored values, or once its last steps
# hold less than this share of its energy.
_MOST_STEPS, _MOST_VALUES, _DECAYED = 2000, 2e7, 1e-6
# Sensor noise explains a residual if the squared errors of its autocorrelations sum to less,
_MOST_MISFIT = 0.03
# apart from this multiple of what sampling error would leave. Empirical choices.
_SAMPLING_FACTOR = 4.0


@attrs.frozen(eq=False)
class SensorFit:
    """For each measured node: its sensor's variance, and that estimate's standard error."""

    variances: Array
    errors: Array
    shares: Array
    """The largest share of a residual that the change from the declared variance accounts for."""
    explained: Sequence[str]
    """The nodes whose residuals then have the autocovariance that is expected."""

    @classmethod
    def of(cls, model: Model, whitening: System, residuals: Array) -> "SensorFit | None":
        """Fit the variances to the `residuals`, in which 0 marks a missing value.

        `whitening` is the filter from the readings to the residuals. Returns `None` if the network
        is unstable.
        """
        count = len(model.measured)
        if (responses := _responses(model, whitening)) is None:
            return None
        there = (residuals != 0).astype(float)
        pairs = _products(there.T).round()
        observed = _products(residuals.T) / np.maximum(pairs, 1)
        expected = np.stack([_products(one) for one in responses.transpose(1, 0, 2)], axis=1)
        target = observed - expected[:, :, :-count].sum(axis=2)
        sizes = np.where(observed[0] > 0, observed[0], np.inf)
        # Each equation gets unit variance. That of lag 0 has twice the variance of the others.
        weights = np.sqrt(pairs / np.r_[2.0, np.ones(_LAGS)][:, None]) / sizes
        design = (weights[:, :, None] * expected[:, :, -count:]).reshape(-1, count)
        norms = np.linalg.norm(design, axis=0) + np.finfo(float).tiny ** 0.5
        design /= norms
        root = cholesky(design.T @ design + 1e-9 * np.eye(count))[0]
        right = np.linalg.solve(root, design.T @ (weights * target).ravel())
        variances = optimize.nnls(root.T, right, maxiter=30 * count)[0] / norms
        left = (weights * (target - expected[:, :, -count:] @ variances)) ** 2
        fits = left.sum(axis=0) < _MOST_MISFIT * pairs[0] + _SAMPLING_FACTOR * _LAGS
        # Any fault adds to a residual's variance, so only nonzero lags are evidence of sensor
        # noise.
        colour = np.sum((weights * observed)[1:] ** 2)
        fits &= left[1:].sum() < (colour + _LAGS * count) / 2 + _SAMPLING_FACTOR * np.sqrt(
            _LAGS * count
        )
        declared = np.array([model.sensor_variances.get(node, 0.0) for node in model.measured])
        shares = np.max(expected[0, :, -count:] / sizes[:, None], axis=0) * abs(
            variances - declared
        )
        errors = np.linalg.norm(np.linalg.inv(root), axis=0) / norms
        explained = [node for node, ok in zip(model.measured, fits, strict=True) if ok]
        return cls(variances, errors, shares, explained)


def _responses(model: Model, whitening: System) -> Array | None:
    """The residuals after an impulse in each unit noise source, and then in each sensor."""
    count, inputs = len(model.measured), len(model.excitations)
    noisy = with_sensors(model, dict.fromkeys(model.measured, 1.0), model.hidden)
    realisation = realise_with_sensors(noisy)
    if instability(realisation):
        return None
    plant, rows = realisation.system, [model.position[node] for node in model.measured]
    covariance = np.eye(0) if model.noise_covariance is None else model.noise_covariance
    units = sparse.block_diag([np.linalg.cholesky(covariance), sparse.identity(count)]).toarray()
    states, seen = plant.B[:, inputs:] @ units, plant.C[rows]
    readings = plant.D[rows][:, inputs:] @ units + units[-count:]
    own, steps, total = np.zeros((whitening.A.shape[0], len(units))), [], np.zeros(len(units))
    for step in range(min(_MOST_STEPS, max(int(_MOST_VALUES / readings.size), _LAGS))):
        steps.append(whitening.C @ own + whitening.D @ readings)
        own = whitening.A @ own + whitening.B @ readings
        readings, states = seen @ states, plant.A @ states
        total += np.sum(steps[-1] ** 2, axis=0)
        # A delay may hide a response for some steps, so a stretch of them must be negligible.
        if (
            step
            and not step % 25
            and np.all(np.sum(np.square(steps[-25:]), (0, 1)) <= _DECAYED * total)
        ):
            break
    return np.array(steps)


def _products(columns: Array) -> Array:
    """The sum of ``x(t) x(t - lag)`` for each lag and column."""
    length = fft.next_fast_len(len(columns) + 2 * _LAGS, real=True)
    power = np.abs(fft.rfft(columns, length, axis=0)) ** 2
    return np.asarray(fft.irfft(power, length, axis=0)[: _LAGS + 1])
