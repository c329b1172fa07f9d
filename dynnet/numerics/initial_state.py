"""The initial state and output offset that best explain some signals, and stable observers."""

import numpy as np
from scipy import linalg, sparse

from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.state_space import System, respond

_STEPS = 64
_DECAYED = 1e-24


def free_response(system: System, signals: Array, weights: Array) -> tuple[Array, Array]:
    """The free response and the constants whose sum is nearest to `signals`.

    `weights` has one for the squares of each signal. No matrix grows with the record's length.
    """
    samples, order = signals.shape[1], system.A.shape[0]
    mean = signals.mean(axis=1)
    if not order:
        return np.zeros_like(signals), mean
    A, C = system.A.toarray(), system.C.toarray()
    gram, level = _moments(A, C, weights, samples)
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


def _moments(A: Array, C: Array, weights: Array, samples: int) -> tuple[Array, Array]:
    """The weighted Gram matrix and the mean of the free responses ``C A^t``.

    Step by step, because squaring loses every digit where slow poles crowd together.
    """
    gram, total, present = np.zeros_like(A), np.zeros_like(C), C
    roots = np.sqrt(weights)[:, None]
    for begin in range(0, samples, _STEPS):
        block = np.empty((min(_STEPS, samples - begin), *C.shape))
        for step in block:
            step[:], present = present, present @ A
        total += block.sum(axis=0)
        rows = (block * roots).reshape(-1, len(A))
        gram += rows.T @ rows
        if np.all(np.sum((present * roots) ** 2, axis=0) <= _DECAYED * np.diagonal(gram)):
            break
    return gram, total / samples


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
