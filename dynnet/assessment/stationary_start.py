"""A simulation whose initial state is fitted under a stationary Gaussian prior.

Fitted freely, the state of a slow pole and the level of its node are nearly the same regressor,
and take huge values of opposite sign. A Gaussian prior on the state keeps them apart.
"""

import attrs
import numpy as np
from scipy import linalg, sparse

from dynnet.assessment.free_run import MOST_DENSE_STATES, OWN_NOISE
from dynnet.assessment.records import centred, row_means, swings
from dynnet.model.description import Model
from dynnet.model.realisation import Realisation
from dynnet.numerics.arrays import Array
from dynnet.numerics.bridging import bridged
from dynnet.numerics.decay import beyond, decay_time
from dynnet.numerics.sparse_start import fit_state
from dynnet.numerics.start_prior import free_response, start_spread
from dynnet.numerics.state_space import System, respond


@attrs.frozen(eq=False)
class StationaryRun:
    """A simulation as deviations from each node's level, which is NaN if it was never read."""

    deviations: Array
    levels: Array


def stationary_run(
    plant: Model, realisation: Realisation, inputs: Array, logged: Array, balance: bool = False
) -> StationaryRun:
    """The response to `inputs`, from the state and levels that fit the `logged` nodes.

    The readings may have gaps, and may end before the inputs do. The levels belong to the mean of
    the inputs up to there. With `balance`, the input at which a slow pole rests is fitted too.
    """
    known, system = logged.shape[1], realisation.system
    inputs = inputs - inputs[:, :known].mean(axis=1, keepdims=True)
    forced = np.zeros((len(plant.nodes), inputs.shape[1]))
    if plant.excitations:
        forced += respond(system, inputs)
    errors = logged - forced[:, :known]
    if len(realisation.homes) > MOST_DENSE_STATES:
        forced += _free_start(realisation, errors, inputs.shape[1])
    elif len(realisation.homes):
        A, B, C, D = system.dense()
        pushes, sizes = swings([inputs[:, :known]]), swings([logged])
        spread = _spread(realisation, A, B * pushes, np.where(_read(logged), sizes, np.inf))
        if balance and beyond(system.A, 1 - 1 / known).any():
            A, C = np.block([[A, B], [np.zeros(B.T.shape), np.eye(len(pushes))]]), np.hstack([C, D])
            spread = linalg.block_diag(spread, np.diag(pushes))
        forced += _likely_start(A, C, spread, errors, OWN_NOISE * sizes**2, inputs.shape[1])
    return StationaryRun(forced, row_means(logged - forced[:, :known]))


def _read(signals: Array) -> Array:
    return np.asarray(~np.isnan(signals).all(axis=1))


def _spread(realisation: Realisation, A: Array, pushes: Array, sizes: Array) -> Array:
    """A factor of the state's prior covariance.

    It covers what the excitations and any disturbance can reach, with each edge's part scaled
    down to the swing of the node that it enters.
    """
    reach = sizes[realisation.homes]
    spread = start_spread(A, pushes, np.diag(np.where(np.isfinite(reach), reach, 0.0)))
    lengths, largest = np.linalg.norm(spread, axis=1), dict[object, float]()
    for edges, length in zip(realisation.owners, lengths, strict=True):
        largest[edges] = max(largest.get(edges, np.finfo(float).tiny ** 0.5), length)
    scales = np.minimum(reach / [largest[edges] for edges in realisation.owners], 1.0)
    return np.asarray(spread * scales[:, None])


def _likely_start(
    A: Array, C: Array, spread: Array, errors: Array, floor: Array, samples: int
) -> Array:
    """The free response of greatest posterior density, for `samples` samples.

    Each node is weighted by the inverse variance of its residual in a first fit, times
    ``(1 - ρ) / (1 + ρ)``: the effective share of independent samples in AR(1) errors with lag-one
    correlation ρ. This weighting is our own heuristic.
    """
    known = errors.shape[1]
    weights = np.nan_to_num(1 / (row_means(centred(errors) ** 2) + floor))
    left = centred(errors - free_response(A, C, spread, errors, weights))
    variances = row_means(left**2) + floor
    steps = np.nan_to_num(row_means(np.diff(left) ** 2) / variances, nan=2.0)
    correlation = np.clip(1 - steps / 2, 0.0, 1.0)
    effective = np.maximum((1 - correlation) / (1 + correlation), 1 / known)
    extended = np.pad(errors, ((0, 0), (0, samples - known)), constant_values=np.nan)
    return free_response(A, C, spread, extended, np.nan_to_num(effective / variances))


def _free_start(realisation: Realisation, errors: Array, samples: int) -> Array:
    """The free response by plain least squares, where the states are too many for a prior."""
    A, C, known = realisation.system.A, realisation.system.C, errors.shape[1]
    read, filled = _read(errors), np.zeros(errors.shape)
    for row in np.flatnonzero(read):
        filled[row] = bridged(errors[row])[0]
    variances = filled.var(axis=1)
    weights = np.divide(1, variances, out=np.zeros(len(read)), where=variances > 0)
    level = np.full((1, known), known**-0.5)
    state = fit_state(A, C, realisation.homes, filled, weights, level)[0][:, None]
    kick = System(*map(sparse.csr_array, (A, A @ state, C, C @ state)))
    response, steps = np.zeros((len(read), samples)), decay_time(A, samples) or samples
    response[:, :steps] = respond(kick, np.eye(1, steps))
    return response
