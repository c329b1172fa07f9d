"""The initial state and output offset that best explain some signals, and stable observers."""

import attrs
import numpy as np
from scipy import linalg, sparse

from dynnet.numerics.arrays import Array, padded
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.state_space import System, eigenvalues_by_loop, respond

_SLOW = 0.1
_STEPS = 64
_DECAYED = 1e-24


@attrs.frozen(eq=False)
class Start:
    """What an initial state and constant offsets add to a system's outputs, and those offsets."""

    response: Array
    output_offsets: Array
    input_offsets: Array


def fit_start(system: System, signals: Array, weights: Array, ramps: bool = False) -> Start:
    """The start whose response is nearest to `signals`, with these weights on their squares.

    An input's offset is free only if some pole is as slow as the record is long: otherwise the
    state and the outputs' offsets already do all that it could. With `ramps`, each output may
    also drift in a straight line.
    """
    A, B, C, D = system.dense()
    samples, inputs, order = signals.shape[1], B.shape[1], len(A)
    slowest = max((np.abs(poles).max() for _, poles in eigenvalues_by_loop(system.A)), default=0)
    if slowest > 1 - _SLOW / samples:
        A, C = np.block([[A, B], [np.zeros((inputs, order)), np.eye(inputs)]]), np.hstack([C, D])
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, samples), 1 + ramps))[0].T
    state, free = np.zeros(len(A)), np.zeros_like(signals)
    if len(A):
        gram, shares = _moments(A, C, weights, trends)
        covered = np.einsum("tia,i,tib->ab", shares, weights, shares)
        # A state that only adds a trend is all rounding error by now, and the trends cover it.
        gram += np.diag(1e-11 * np.diagonal(covered)) - covered
        adjoint = System(*map(sparse.csr_array, (A.T, C.T, A.T, C.T)))
        # The second pass makes up for the digits that the normal equations lose.
        for _ in range(2):
            left = signals - free
            left = (left - left @ trends.T @ trends) * weights[:, None]
            state += solve_gram(gram, respond(adjoint, left[:, ::-1])[:, -1])
            kick = A, (A @ state)[:, None], C, (C @ state)[:, None]
            free = respond(System(*map(sparse.csr_array, kick)), np.eye(1, samples))
    left = signals - free
    return Start(free + left @ trends.T @ trends, left.mean(axis=1), padded(state[order:], inputs))


def _moments(A: Array, C: Array, weights: Array, trends: Array) -> tuple[Array, Array]:
    """The weighted Gram matrix of the free responses ``C A^t``, and their products with trends.

    Step by step, because squaring loses every digit where slow poles crowd together.
    """
    gram, total, present = np.zeros_like(A), np.zeros((len(trends), *C.shape)), C
    samples = trends.shape[1]
    roots = np.sqrt(weights)[:, None]
    for begin in range(0, samples, _STEPS):
        block = np.empty((min(_STEPS, samples - begin), *C.shape))
        for step in block:
            step[:], present = present, present @ A
        total += np.tensordot(trends[:, begin : begin + _STEPS], block, 1)
        rows = (block * roots).reshape(-1, len(A))
        gram += rows.T @ rows
        if np.all(np.sum((present * roots) ** 2, axis=0) <= _DECAYED * np.diagonal(gram)):
            break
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
