"""A linear system in continuous time, and the system that its samples obey exactly."""

import math

import attrs
import numpy as np

from dynnet.numerics.arrays import Array
from dynnet.numerics.recursion import transposed

# The step is halved until the fastest rate times the step is below this. The series then have
# a relative error of about 1e-10.
_SHORT_STEP = 0.25
_TERMS = 9


@attrs.frozen(eq=False)
class Continuous:
    """``[x'; y] = matrix [x; u] + rates u' + noise``, where the noise is white.

    `intensity` is the spectral density of the noise. All arrays may have one leading axis, and
    may be complex, so that a complex step gives their derivatives.
    """

    order: int
    matrix: Array
    rates: Array
    intensity: Array

    def scaled(self, states: Array, outputs: Array) -> "Continuous":
        """The system with its states and outputs divided by these scales."""
        rows = np.concatenate([states, outputs])[:, None]
        columns = np.append(states, np.ones(self.rates.shape[-1]))
        matrix, intensity = self.matrix * (columns / rows), self.intensity * (1 / (rows * rows.T))
        return Continuous(self.order, matrix, self.rates * (1 / rows), intensity)


@attrs.frozen(eq=False)
class Sampled:
    """``[x(t+1); y(t)] = matrix [x(t); u(t)] + noise``, with white noise of this `covariance`."""

    order: int
    matrix: Array
    covariance: Array


def with_steps(inputs: Array) -> Array:
    """The inputs of a `sampled` system: ``u(t)`` and ``u(t+1) - u(t)``, one sample to a row."""
    steps = np.diff(inputs, axis=0, append=inputs[-1:])
    # Nothing is known beyond the last sample, so its slope is that of the step before.
    steps[-1:] = steps[-2:-1] if len(steps) > 1 else 0.0
    return np.hstack([inputs, steps])


def sampled(system: Continuous, dt: float, linear: bool) -> Sampled:
    """The samples of a system whose inputs are `linear` between them, or else constant.

    Its inputs are those of `with_steps`. Noise that enters an output directly is averaged over the
    sample. The integrals are summed as series over a short step, which is then doubled. Unlike
    Van Loan's block exponential, that cannot overflow on a stiff system.
    """
    n, inputs = system.order, system.rates.shape[-1]
    A, noise = system.matrix[..., :n, :n] * dt, system.intensity[..., :n, :n] * dt
    B, rates = system.matrix[..., :n, n:] * dt, system.rates[..., :n, :]
    pushes = np.concatenate([B, rates, system.intensity[..., :n, n:]], axis=-1)
    # Noise enters an output directly only where that is an acceleration.
    crossed = bool(pushes[..., 2 * inputs :].any())
    transition, held, ramped, noise = _integrals(
        A, pushes[..., : None if crossed else 2 * inputs], noise
    )
    slopes = ramped[..., :inputs] + held[..., inputs : 2 * inputs] if linear else rates
    direct = system.rates[..., n:, :] * (linear / dt)
    shared = (held if crossed else pushes)[..., 2 * inputs :]

    def blocks(top: list[Array], bottom: list[Array]) -> Array:
        return np.concatenate([np.concatenate(top, axis=-1), np.concatenate(bottom, axis=-1)], -2)

    return Sampled(
        n,
        blocks([transition, held[..., :inputs], slopes], [system.matrix[..., n:, :], direct]),
        blocks([noise, shared], [transposed(shared), system.intensity[..., n:, n:] * (1 / dt)]),
    )


def _integrals(A: Array, B: Array, Q: Array) -> tuple[Array, Array, Array, Array]:
    """With ``E = exp(A s)``: E at 1, and from 0 to 1 ``∫ E B``, ``∫ E B (1 - s)``, ``∫ E Q Eᵀ``."""
    first = A[(0,) * (A.ndim - 2)].real
    # Unlike the norm of A, this does not depend on the units of positions and velocities.
    rate = np.abs(first @ first).sum(axis=1).max() ** 0.5
    halvings = max(math.frexp(rate / _SHORT_STEP)[1], 0)
    step, identity = 0.5**halvings, np.eye(len(first))
    A, series, noise = A * step, identity + A * (step / (_TERMS + 1)), Q
    for term in range(_TERMS, 2, -1):
        series = identity + A @ series * (1 / term)
    for term in range(_TERMS + 1, 1, -1):
        half = A @ noise * (1 / term)
        noise = Q + half + transposed(half)
    once = identity + A @ series * 0.5
    transition, noise = identity + A @ once, noise * step
    held, ramped = once @ B * step, series @ B * (step**2 / 2)
    for _ in range(halvings):
        ramped = ramped + transition @ ramped + step * held
        held = held + transition @ held
        noise = noise + transition @ noise @ transposed(transition)
        transition, step = transition @ transition, 2 * step
    return transition, held, ramped, noise
