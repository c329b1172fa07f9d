"""Sparse discrete-time state-space systems: poles, reduction and response."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from dynnet import limits
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray, Indices

# Up to this many states, dense products and eigenvalues are cheap.
FEW_STATES = 200
# A coefficient below this relative size is rounding error, and is set to zero.
_RESIDUE = 1e-14
# The number of frequencies at which a fraction is checked against the system.
_CHECKED_FREQUENCIES = 16
_BLOCK = 32
_SAMPLES_AT_A_TIME = 1024 * _BLOCK
# Above this many states or channels, dense block matrices are slower than a sparse loop.
_MOST_LIFTED_STATES = 600
_MOST_LIFTED_CHANNELS = 100
# The largest diagonal entry of A to the power `_BLOCK` that allows simulation by blocks. Many slow
# poles in one edge make it large, and a step over a block would then lose accuracy.
_MOST_GROWTH = 200.0


@attrs.frozen(eq=False)
class System:
    """``x(t+1) = A x(t) + B u(t)`` and ``y(t) = C x(t) + D u(t)``."""

    A: sparse.csr_array
    B: sparse.csr_array
    C: sparse.csr_array
    D: sparse.csr_array

    def dense(self) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D as plain arrays."""
        order, (outputs, inputs) = self.A.shape[0], self.D.shape
        size, job = 24 * (order + outputs) * (order + inputs), f"A dense system of {order:,} states"
        limits.require_memory(size, job, "Split the network, or shorten its delays.")
        return self.A.toarray(), self.B.toarray(), self.C.toarray(), self.D.toarray()

    def steady_state(self, inputs: Array) -> Array:
        """``(C (I - A)⁻¹ B + D) u``: where the outputs settle, for each column of held inputs."""
        outputs = self.D @ inputs
        if order := self.A.shape[0]:
            balance = sparse.csc_matrix(sparse.identity(order) - self.A)
            outputs = outputs + self.C @ linalg.splu(balance).solve(self.B @ inputs)
        return np.asarray(outputs)


def loops_of(matrix: sparse.csr_array) -> list[Indices]:
    """The strongly connected sets of states."""
    if matrix.shape[0] == 0:
        return []
    _, labels = csgraph.connected_components(matrix != 0, connection="strong")
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def eigenvalues_by_loop(matrix: sparse.csr_array) -> Iterator[tuple[Indices, ComplexArray]]:
    """Each strongly connected set of states, with the eigenvalues that it contributes."""
    diagonal = matrix.diagonal().astype(complex)
    for states in loops_of(matrix):
        if len(states) == 1:
            yield states, diagonal[states]
        else:
            yield states, np.linalg.eigvals(matrix[states][:, states].toarray()).astype(complex)


def observable_basis(transition: Array, output: Array) -> Array:
    """Orthonormal rows that span the states which a single output can see."""
    basis = output[None, :] / np.linalg.norm(output)
    while len(basis) < len(transition):
        row = basis[-1] @ transition
        for _ in range(2):
            row = row - (basis @ row) @ basis
        if np.linalg.norm(row) < 1e-10 * np.linalg.norm(transition):
            break
        basis = np.vstack([basis, row / np.linalg.norm(row)])
    return np.asarray(basis)


def to_fraction(A: Array, B: Array, C: Array, D: float) -> tuple[Array, Array, float]:
    """One channel as a fraction in q⁻¹, and its error on the unit circle relative to the peak."""
    den = rational.from_roots(np.linalg.eigvals(A).astype(complex))
    response, sizes = [D], [abs(D)]
    state, size = B, np.abs(B)
    for _ in range(len(A)):
        response.append(float(C @ state))
        sizes.append(float(np.abs(C) @ size))
        state, size = A @ state, np.abs(A) @ np.abs(state)
    # A term that is lost in the rounding of its parts is zero: paths can cancel exactly.
    markov = np.where(np.abs(response) > _RESIDUE * np.array(sizes), response, 0.0)
    num = np.convolve(markov, den)[: len(den)]
    if not num.any():
        return np.zeros(1), np.ones(1), 0.0
    num, den = (
        part[: np.flatnonzero(np.abs(part) > _RESIDUE * np.abs(part).max())[-1] + 1]
        for part in (num, den)
    )

    circle = np.exp(1j * np.linspace(0.01, 3.1, _CHECKED_FREQUENCIES))
    exact = np.array([D + C @ np.linalg.solve(z * np.eye(len(A)) - A, B) for z in circle])
    error = np.abs(rational.evaluate(num, den, circle) - exact).max() / np.abs(exact).max()
    return num, den, float(error)


def respond(system: System, inputs: Array) -> Array:
    """The outputs, from rest. Both hold one signal to a row."""
    if system.A.shape[0] > _MOST_LIFTED_STATES or max(system.D.shape) > _MOST_LIFTED_CHANNELS:
        return _respond_by_sample(system, inputs)
    return _respond_by_block(system, inputs)


def _respond_by_sample(system: System, inputs: Array) -> Array:
    step = sparse.csr_array(sparse.bmat([[system.A, system.B], [system.C, system.D]]))
    order = system.A.shape[0]
    outputs = np.empty((inputs.shape[1], system.C.shape[0]))
    state = np.zeros(order)
    for time, sample in enumerate(inputs.T):
        result = step @ np.concatenate([state, sample])
        state, outputs[time] = result[:order], result[order:]
    return outputs.T


def _respond_by_block(system: System, inputs: Array) -> Array:
    """Lift the system so that one step covers a block of samples."""
    A, B, C, D = system.dense()
    (width, samples), height = inputs.shape, len(C)
    observe, reach, leap = [C], [B], A
    for _ in range(_BLOCK - 1):
        # Not by squaring, which loses many digits on the states of an edge of high order.
        leap = A @ leap
        observe.append(observe[-1] @ A)
        reach.append(A @ reach[-1])
    if np.abs(np.diagonal(leap)).max(initial=0.0) > _MOST_GROWTH:
        return _respond_by_sample(system, inputs)
    markov = np.array([D, *(C @ part for part in reach[:-1]), np.zeros_like(D)])
    lag = np.subtract.outer(np.arange(_BLOCK), np.arange(_BLOCK))
    forced = markov[np.where(lag < 0, -1, lag)].transpose(0, 2, 1, 3)

    through = forced.reshape(_BLOCK * height, _BLOCK * width).T
    pushing, observing = np.hstack(reach[::-1]).T, np.vstack(observe).T

    outputs, state = np.empty((height, samples)), np.zeros(len(A))
    for begin in range(0, samples, _SAMPLES_AT_A_TIME):
        stretch = inputs[:, begin : begin + _SAMPLES_AT_A_TIME]
        length = stretch.shape[1]
        blocks = -(-length // _BLOCK)
        lifted = np.zeros((blocks * _BLOCK, width))
        lifted[:length] = stretch.T
        lifted = lifted.reshape(blocks, _BLOCK * width)
        states = np.empty((blocks, len(A)))
        for block, push in enumerate(lifted @ pushing):
            states[block], state = state, leap @ state + push
        both = lifted @ through + states @ observing
        outputs[:, begin : begin + length] = both.reshape(blocks * _BLOCK, height)[:length].T
    return outputs
