"""The initial state of a large sparse system, by conjugate gradients."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import sparse

from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.decay import decay_time

# The limit on iterations of conjugate gradients. An empirical choice.
_MOST_ITERATIONS = 300
# The iteration stops when the squared preconditioned gradient, which estimates the remaining gain,
# is below the first (in residual variances) or the second (relative to its first value).
_ABSOLUTE_TOLERANCE = 1e-6
_RELATIVE_TOLERANCE = 1e-22
# The most samples of the free responses from which the preconditioner is built.
_LOCAL_STEPS = 2000
# Relative singular value below which a direction of the state counts as unobservable.
_UNSEEN = 1e-7
_PROBES = 3


@attrs.frozen(eq=False)
class _FreeResponse:
    """The map from a state to the outputs in the first `steps` samples, one sample to a row."""

    A: sparse.csr_array
    C: sparse.csr_array
    steps: int

    def of(self, state: Array) -> Array:
        outputs = np.empty((self.steps, self.C.shape[0]))
        for row in outputs:
            row[:], state = self.C @ state, self.A @ state
        return outputs

    def transposed(self, outputs: Array) -> Array:
        state, back, seen = np.zeros(self.A.shape[0]), self.A.T.tocsr(), self.C.T.tocsr()
        for row in outputs[::-1]:
            state = back @ state + seen @ row
        return state


def fit_state(
    A: sparse.csr_array,
    C: sparse.csr_array,
    homes: Indices,
    signals: Array,
    weights: Array,
    trends: Array,
) -> tuple[Array, Array]:
    """The state whose free response best fits `signals`, apart from `trends`, and that response.

    `homes` gives the output through which each state acts on the rest of the system. Any further
    states, such as input offsets, have no such output.
    """
    samples = signals.shape[1]
    response = _FreeResponse(A, C, decay_time(A, samples) or samples)
    scaling = _scaling(response, homes, weights)
    # The response is over after these samples, so the rest matter only through the trends.
    early = trends[:, : response.steps]
    left = signals[:, : response.steps].T - early.T @ (trends @ signals.T)

    def adjoint(outputs: Array) -> Array:
        return np.asarray(scaling.T @ response.transposed(outputs * weights))

    def gram(direction: Array) -> Array:
        outputs = response.of(scaling @ direction)
        return adjoint(outputs - early.T @ (early @ outputs))

    state = scaling @ _conjugate_gradients(gram, adjoint(left))
    free = np.zeros_like(signals)
    free[:, : response.steps] = response.of(state).T
    return state, free


def _conjugate_gradients(gram: Callable[[Array], Array], right: Array) -> Array:
    solution, left, direction = np.zeros_like(right), right, right
    size = float(right @ right)
    goal = max(_ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE * size)
    for _ in range(_MOST_ITERATIONS):
        if size <= goal:
            break
        image = gram(direction)
        if (curvature := direction @ image) <= 0:
            break
        solution, left = solution + size / curvature * direction, left - size / curvature * image
        size, before = float(left @ left), size
        direction = left + size / before * direction
    return solution


def _scaling(response: _FreeResponse, homes: Indices, weights: Array) -> sparse.csr_array:
    """A preconditioner: a basis in which each output's states have orthonormal responses at it.

    The ill-conditioning comes from similar poles at one output. The coupling between outputs, which
    remains, takes few iterations.
    """
    order = np.argsort(homes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(homes[order])) + 1)
    entries = response.A[: len(homes), : len(homes)].tocoo()
    within = homes[entries.row] == homes[entries.col]
    local = sparse.csr_array((entries.data * within, (entries.col, entries.row)), entries.shape)
    local.eliminate_zeros()
    # In isolation a group may be unstable. Damping it keeps its unobservable subspace.
    damping, by_group = np.ones(len(homes)), local[order][:, order]
    begin = 0
    for states in groups:
        span = slice(begin, begin := begin + len(states))
        damping[states] /= max(np.abs(np.linalg.eigvals(by_group[span, span].toarray())).max(), 1)
    rows = np.empty((min(response.steps, _LOCAL_STEPS), len(homes)))
    present = response.C[homes, np.arange(len(homes))] * np.sqrt(weights[homes])
    for row in rows:
        row[:], present = present, damping * (local @ present)

    blocks = []
    for states in groups:
        lengths = np.linalg.norm(rows[:, states], axis=0)
        lengths[lengths == 0] = 1.0
        _, sizes, directions = np.linalg.svd(rows[:, states] / lengths, full_matrices=False)
        seen = sizes > _UNSEEN * sizes[0]
        blocks.append(sparse.coo_array(directions[seen].T / sizes[seen] / lengths[:, None]))
    basis = sparse.csr_array(sparse.block_diag(blocks))[np.argsort(order)]
    if len(homes) == response.A.shape[0]:
        return basis
    others = sparse.diags(1 / _probed_sizes(response, weights)[len(homes) :])
    return sparse.csr_array(sparse.block_diag([basis, others]))


def _probed_sizes(response: _FreeResponse, weights: Array) -> Array:
    """Roughly, the weighted norm of each state's response."""
    generator, shape = np.random.default_rng(0), (response.steps, len(weights))
    probes = [
        response.transposed(generator.standard_normal(shape) * np.sqrt(weights))
        for _ in range(_PROBES)
    ]
    sizes = np.sqrt(np.mean(np.square(probes), axis=0))
    return np.where(sizes > 0, sizes, 1.0)
