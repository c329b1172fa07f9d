"""The initial state and output offset that best explain some signals."""

import attrs
import numpy as np
from scipy import sparse

from dynnet.numerics.arrays import Array, Indices, Mask, padded
from dynnet.numerics.decay import beyond, moved_by
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.sparse_start import fit_state
from dynnet.numerics.state_space import System, respond

# A pole beyond the radius ``1 - _LEAST_DECAY / N`` hardly decays in N samples, and counts as slow.
_LEAST_DECAY = 0.1
_STEPS = 64
# A free response has ended when its squares fall below this share of their sum so far.
_DECAYED = 1e-24
# With more states, conjugate gradients replace the dense normal equations.
_MOST_DENSE_STATES = 200


@attrs.frozen(eq=False)
class Start:
    """What an initial state and constant offsets add to a system's outputs, and those offsets."""

    response: Array
    output_offsets: Array
    input_offsets: Array


def fit_start(
    system: System, homes: Indices, signals: Array, weights: Array, ramps: bool = False
) -> Start:
    """The initial state and offsets whose response fits `signals` in weighted least squares.

    Input offsets are fitted only if some pole is slow on the scale of the record: otherwise the
    state and the output offsets span their effect. With `ramps`, each output also gets a linear
    trend. `homes` gives the output through which each state acts, and `weights` are about the
    inverse variances of the residuals.
    """
    samples = signals.shape[1]
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, samples), 1 + ramps))[0].T
    slow = beyond(system.A, 1 - _LEAST_DECAY / samples)
    if len(homes) > _MOST_DENSE_STATES:
        offsets, free = _fit_sparse(system, homes, slow, signals, weights, trends)
    else:
        offsets, free = _fit_dense(system, bool(slow.any()), signals, weights, trends)
    levels = signals.mean(axis=1) - free.mean(axis=1)
    free += (signals @ trends.T - free @ trends.T) @ trends
    return Start(free, levels, offsets)


def _fit_sparse(
    system: System, homes: Indices, slow: Mask, signals: Array, weights: Array, trends: Array
) -> tuple[Array, Array]:
    """The input offsets and the free response. Only inputs that reach a slow pole get an offset."""
    A, C, offsets = system.A, system.C, np.zeros(system.B.shape[1])
    inputs = np.flatnonzero(abs(system.B).T @ moved_by(A.T, slow))
    if inputs.size:
        A = sparse.bmat([[A, system.B[:, inputs]], [None, sparse.identity(len(inputs))]])
        C = sparse.hstack([C, system.D[:, inputs]])
    state, free = fit_state(
        sparse.csr_array(A), sparse.csr_array(C), homes, signals, weights, trends
    )
    offsets[inputs] = state[len(homes) :]
    return offsets, free


def _fit_dense(
    system: System, slow: bool, signals: Array, weights: Array, trends: Array
) -> tuple[Array, Array]:
    """The offsets of the inputs, and the free response."""
    A, B, C, D = system.dense()
    inputs, order = B.shape[1], len(A)
    if slow:
        A, C = np.block([[A, B], [np.zeros((inputs, order)), np.eye(inputs)]]), np.hstack([C, D])
    state, free = np.zeros(len(A)), np.zeros_like(signals)
    if len(A):
        gram, shares, steps = _moments(A, C, weights, trends)
        covered = np.einsum("tia,i,tib->ab", shares, weights, shares)
        # A state that only adds a trend has nothing but rounding error left, hence the ridge.
        gram += np.diag(1e-11 * np.diagonal(covered)) - covered
        adjoint = System(*map(sparse.csr_array, (A.T, C.T, A.T, C.T)))
        # The second pass makes up for the digits that the normal equations lose.
        for _ in range(2):
            left = signals[:, :steps] - free[:, :steps]
            left -= (signals @ trends.T - free @ trends.T) @ trends[:, :steps]
            state += solve_gram(gram, respond(adjoint, left[:, ::-1] * weights[:, None])[:, -1])
            kick = A, (A @ state)[:, None], C, (C @ state)[:, None]
            free[:, :steps] = respond(System(*map(sparse.csr_array, kick)), np.eye(1, steps))
    return padded(state[order:], inputs), free


def _moments(A: Array, C: Array, weights: Array, trends: Array) -> tuple[Array, Array, int]:
    """The weighted Gram matrix of ``C A^t``, its products with trends, and the steps until decay.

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
    return gram, total, begin + len(block)
