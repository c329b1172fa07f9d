"""The Kalman filter of a dense system, and the exact Gaussian likelihood of a record.

The filter starts with the covariance that it has in the steady state, so on a complete record its
gain is constant from the first sample on. The mean of the initial state is fitted, by generalised
least squares with a prior of unit covariance (de Jong, Annals of Statistics, 1991). It is not
integrated out: under a wide prior, that would reward a model for hiding a state from the sensors.
"""

from functools import cached_property, reduce

import attrs
import numpy as np
from scipy.linalg import lapack

from dynnet.numerics.arrays import Array, Mask
from dynnet.numerics.least_squares import cholesky, invert_lower
from dynnet.numerics.recursion import costates, during, flushed, products, states, times, transposed
from dynnet.numerics.sampling import Sampled

# Relative change below which the Riccati solution, or the gain, has converged.
_TOLERANCE = 1e-9
# The limit on doublings in the Riccati solver, which then spans 2⁴⁰ samples.
_MOST_DOUBLINGS = 40
# Once the gain has settled for so many samples, it is kept until the next gap.
_WATCHED = 16
# Relative to the diagonal. It lets a covariance of reduced rank have a Cholesky factor.
_RIDGE = 1e-14


@attrs.frozen(eq=False, slots=False)
class Readings:
    """One record, with a row for each sample. `outputs` is 0 where it is not `logged`.

    `input_variances` is the error variance of each input sample, if any was filled in. `start` is
    the prior mean of the initial state, and δ is the deviation from it.
    """

    outputs: Array
    logged: Mask
    inputs: Array
    input_variances: Array | None
    start: Array

    @cached_property
    def shares(self) -> Array:
        """The share of its samples at which each output is logged, and at least one sample."""
        return np.asarray(np.maximum(self.logged.sum(axis=0), 1) / len(self.logged))

    def thinning(self, order: int) -> Array:
        """Factors on the covariance that divide each sensor's variance by its logged share."""
        return np.asarray(1 + np.diag(np.append(np.zeros(order), 1 / self.shares - 1)))

    @property
    def complete(self) -> bool:
        """Whether no cell is empty."""
        return self.input_variances is None and bool(self.logged.all())


@attrs.frozen(eq=False)
class Gains:
    """The matrices of a Kalman filter, constant or with time as their first axis."""

    covariance: Array
    """P, the covariance of the error in the predicted state."""
    whitening: Array
    """W, which makes the innovations white. It is zero for a missing reading."""
    gain: Array
    """K."""
    transition: Array
    """``F = A - K C``."""

    @classmethod
    def steady(cls, system: Sampled, record: Readings) -> "Gains":
        """The constant filter, with `Readings.thinning` in the place of the gaps."""
        n, noise = system.order, system.covariance * record.thinning(system.order)
        M = system.matrix[:, :n]
        P = _riccati(M, noise, len(record.logged))
        joint = M @ P @ M.T + noise
        whitening = invert_lower(np.linalg.cholesky(joint[n:, n:]))
        gain = joint[:n, n:] @ whitening.T @ whitening
        return cls(P, whitening, gain, M[:n] - gain @ M[n:])

    @classmethod
    def varying(cls, system: Sampled, record: Readings, start: Array) -> "Gains":
        """The filter of a record with empty cells, from the covariance `start`.

        One Cholesky factor of the covariance of ``[y(t); x(t+1)]`` gives all that a step needs.
        """
        n, (samples, outputs) = system.order, record.logged.shape
        order = np.r_[n : n + outputs, :n]
        M, driven = system.matrix[order, :n], system.matrix[order, n:]
        noise = system.covariance[np.ix_(order, order)]
        least = np.diag(_RIDGE * n * np.abs(np.diagonal(start)) + 1e-40)
        noise[outputs:, outputs:] += least
        scale = 1 + _RIDGE * len(order) * np.eye(len(order))
        root = np.tril(cholesky(start + least)[0])
        roots, columns = np.empty((samples, n, n)), np.empty((samples, n + outputs, outputs))
        variances, lacking = record.input_variances, np.asarray(~record.logged.all(axis=1))
        guessed = np.zeros(samples, bool) if variances is None else variances.any(axis=1)
        events, time, calm = np.append(np.flatnonzero(lacking | guessed), samples), 0, 0
        while time < samples:
            roots[time] = root
            spread = M @ root
            joint, calm = spread @ spread.T + noise, calm + 1
            if variances is not None and variances[time].any():
                joint, calm = joint + driven * variances[time] @ driven.T, 0
            if lacking[time]:
                unread, calm = (~record.logged[time]).nonzero()[0], 0
                joint[unread] = joint[:, unread] = 0.0
                joint[unread, unread] = 1.0
            factor, failed = lapack.dpotrf(joint * scale, lower=True)
            if failed:
                raise np.linalg.LinAlgError("The filter's covariance is not positive.")
            columns[time], root, time = factor[:, :outputs], factor[outputs:, outputs:], time + 1
            if (
                calm
                and calm % _WATCHED == 0
                and _has_settled(columns[time - _WATCHED], columns[time - 1])
            ):
                end = int(events[events.searchsorted(time)])
                roots[time:end], columns[time:end], time = root, columns[time - 1], end
        whitening = np.linalg.inv(columns[:, :outputs]) * record.logged[:, None]
        gain = columns[:, outputs:] @ whitening
        return cls(roots @ transposed(roots), whitening, gain, M[outputs:] - gain @ M[:outputs])


@attrs.frozen(eq=False)
class Filtered:
    """A record through the filter of a system. Signals are indexed by time, case and component."""

    system: Sampled
    record: Readings
    steady: Gains
    gains: Gains
    states: Array
    """The states, predicted one step ahead from the best δ."""
    white: Array
    """The innovations, with unit covariance."""
    shift: Array
    """δ, the fitted deviation of the initial state from its prior mean."""
    start_information: Array
    later_information: Array
    """The information in the record on its first state, and in the samples after t on x(t+1).

    For a constant filter the second is summed over t.
    """

    @classmethod
    def of(cls, system: Sampled, record: Readings) -> "Filtered":
        """Filter the record and fit δ. Raises `LinAlgError` if a covariance is not positive."""
        n, steady = system.order, Gains.steady(system, record)
        gains = steady if record.complete else Gains.varying(system, record, steady.covariance)
        C, forced = system.matrix[n:, :n], (record.inputs @ system.matrix[:, n:].T)[:, None]
        unforced = record.outputs[:, None] - forced[..., n:]
        drive = forced[..., :n] + times(gains.gain, unforced)
        predicted = states(gains.transition, drive, record.start)[:-1]
        white = times(gains.whitening, unforced - times(C, predicted))

        seen = gains.whitening @ C
        first, later = _observability(gains.transition, transposed(seen) @ seen, len(white))
        gradient = costates(gains.transition, times(transposed(seen), white))[0, 0]
        shift = np.linalg.solve(_with_prior(first), gradient)
        free = states(gains.transition, np.zeros_like(drive), shift)[:-1]
        return cls(
            system,
            record,
            steady,
            gains,
            predicted + free,
            white - times(seen, free),
            shift,
            first,
            later,
        )

    @property
    def next_state(self) -> Array:
        """The state after the last sample, as predicted."""
        n, gains = self.system.order, self.gains
        gain, whitening = (during(one, slice(-1, None)) for one in (gains.gain, gains.whitening))
        innovation = times(np.linalg.pinv(whitening), self.white[-1:])
        last = np.append(self.states[-1, 0], self.record.inputs[-1])
        return np.asarray(self.system.matrix[:n] @ last + times(gain, innovation)[0, 0])

    @property
    def next_covariance(self) -> Array:
        """The covariance of the error in `next_state`, including the effect of the error in δ."""
        n, gains = self.system.order, self.gains
        P, K, F = (
            one if one.ndim == 2 else one[-1]
            for one in (gains.covariance, gains.gain, gains.transition)
        )
        mixing = np.hstack([np.eye(n), -K])
        if gains.transition.ndim == 2:
            carried = np.linalg.matrix_power(F, len(self.white))
        else:
            carried = reduce(lambda total, step: flushed(step @ total), gains.transition)
        start = carried @ np.linalg.solve(_with_prior(self.start_information), carried.T)
        return np.asarray(F @ P @ F.T + mixing @ self.system.covariance @ mixing.T + start)

    @property
    def deviance(self) -> float:
        """``Σ (εᵀ S⁻¹ ε + log det 2πS) + |δ|²`` at the best δ, for innovations ε of covariance S.

        The sum is minus twice the log-likelihood, by the prediction error decomposition (Schweppe,
        IEEE Transactions on Information Theory, 1965).
        """
        logged = self.record.logged
        pivots = np.broadcast_to(np.diagonal(self.gains.whitening, 0, -2, -1), logged.shape)
        spread = np.log(pivots[logged]).sum()
        squares = np.trace(products(self.white, self.white)) + self.shift @ self.shift
        return float(squares - 2 * spread + logged.sum() * np.log(2 * np.pi))


def _with_prior(information: Array) -> Array:
    # Add the unit prior, and a jitter: with exact sensors the prior alone is lost in rounding.
    return np.asarray(information + np.diag(1 + _RIDGE * len(information) * information.diagonal()))


def _has_settled(earlier: Array, later: Array) -> bool:
    """Whether the factor of the innovations' covariance, and with it the gain, stays as it is."""
    return bool(np.all(np.abs(later - earlier) < _TOLERANCE * np.diagonal(later)))


def _riccati(M: Array, noise: Array, samples: int) -> Array:
    """The steady P for ``M = [A; C]``, by doubling (Anderson and Moore, Optimal Filtering, 1979).

    It ends when the outputs' covariance has settled: that of a state which they do not show, such
    as the position of a floating body, may grow without end.
    """
    n = M.shape[1]
    whitening = invert_lower(np.linalg.cholesky(noise[n:, n:]))
    seen, shared = whitening @ M[n:], whitening @ noise[n:, :n]
    A, P, G = M[:n] - shared.T @ seen, noise[:n, :n] - shared.T @ shared, seen.T @ seen
    identity, weight = np.eye(n), G
    for doubling in range(_MOST_DOUBLINGS):
        solved = lapack.dgesv(identity + P @ G, np.concatenate([A, P], axis=1))[2]
        growth = A @ solved[:, n:] @ A.T
        P, G, A = P + growth, G + A.T @ G @ solved[:, :n], A @ solved[:, :n]
        # An unstable mode that little noise moves may take the whole record to show.
        waited = 1 << doubling > samples or np.vdot(A, A) < _TOLERANCE
        if waited and not np.vdot(weight, growth) > _TOLERANCE * np.vdot(weight, P):
            break
    return np.asarray((P + P.T) / 2)


def _observability(transition: Array, weight: Array, samples: int) -> tuple[Array, Array]:
    """N(-1) of ``N(t-1) = weight + Fᵀ N(t) F``, zero at the end, and the other N or their sum."""
    if transition.ndim == 3:
        every = np.concatenate([weight, np.zeros_like(weight[:1])])
        for time in range(samples - 1, -1, -1):
            every[time] += transition[time].T @ every[time + 1] @ transition[time]
        return every[0], every[1:]
    # Binary powering: each digit of `samples` doubles the horizon, and a 1 adds one more step.
    gramian, total, leap, length = weight, 0 * weight, transition, 1
    for digit in f"{samples:b}"[1:]:
        total = total + length * gramian + leap.T @ total @ leap
        gramian, leap, length = gramian + leap.T @ gramian @ leap, leap @ leap, 2 * length
        if digit == "1":
            total, gramian = total + gramian, gramian + leap.T @ weight @ leap
            leap, length = leap @ transition, length + 1
        leap = flushed(leap)
    return gramian, total
