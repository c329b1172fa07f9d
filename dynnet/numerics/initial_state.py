"""The initial state and output offset that best explain some signals, and stable observers."""

import numpy as np
from scipy import linalg, sparse

from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.state_space import System, respond


def free_response(system: System, signals: Array, weights: Array) -> tuple[Array, Array]:
    """The free response and the constants whose sum is nearest to `signals`.

    `weights` has one for the squares of each signal. No matrix grows with the record's length.
    """
    A, C = system.A.toarray(), system.C.toarray()
    samples, order = signals.shape[1], len(A)
    mean = signals.mean(axis=1)
    if not order:
        return np.zeros_like(signals), mean
    gram, total = _sums(A, (C.T * weights) @ C, samples)
    level = C @ total / samples
    gram -= samples * (level.T * weights) @ level
    # A state that only adds a constant is all rounding error by now, and the offset covers it.
    gram[np.diag_indices(order)] += 1e-11 * samples * (weights @ level**2)
    adjoint = System(system.A.T, system.C.T, system.A.T, system.C.T)
    state, free = np.zeros(order), np.zeros_like(signals)
    # The second pass makes up for the digits that the normal equations lose.
    for _ in range(2):
        left = signals - free
        left = (left - left.mean(axis=1, keepdims=True)) * weights[:, None]
        state += solve_gram(gram, respond(adjoint, left[:, ::-1])[:, -1])
        kick = (sparse.csr_array((matrix @ state)[:, None]) for matrix in (A, C))
        free = respond(System(system.A, next(kick), system.C, next(kick)), np.eye(1, samples))
    return free, mean - free.mean(axis=1)


def _sums(A: Array, weight: Array, samples: int) -> tuple[Array, Array]:
    """The sums of ``Aᵀ^t weight A^t`` and of ``A^t`` over a record, by doubling."""
    gram, total, power = np.zeros_like(A), np.zeros_like(A), np.eye(len(A))
    for bit in f"{samples:b}":
        gram, total, power = gram + power.T @ gram @ power, total + power @ total, power @ power
        if bit == "1":
            gram, total, power = gram + power.T @ weight @ power, total + power, power @ A
    return gram, total


def stabilising_gain(A: Array, C: Array, covariance: Array, radius: float) -> Array:
    """The observer gain that mirrors the poles beyond `radius`, and leaves the others.

    It is the Kalman gain when the outputs have noise of this covariance and the states have none.
    """
    if not len(A):
        return np.zeros(C.T.shape)
    balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    form, basis, count = linalg.schur(balanced, sort=lambda x, y: np.hypot(x, y) > radius)
    if not count:
        return np.zeros(C.T.shape)
    basis, backward = scale[:, None] * basis[:, :count], np.linalg.inv(form[:count, :count])
    seen = C @ basis @ backward
    information = linalg.solve_discrete_lyapunov(backward.T, seen.T @ solve_gram(covariance, seen))
    spread = basis @ solve_gram(information, basis.T)
    return np.asarray(A @ solve_gram(C @ spread @ C.T + covariance, C @ spread).T)
