"""The gain through which a predictor corrects the states of H by its residuals."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from dynnet import limits
from dynnet.errors import NetworkError
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.state_space import System

# Most states and nodes in one Riccati equation. It then takes about a minute, and grows as a cube.
_MOST_COUPLED = 800


def noise_gain(model: Model, noise: System, own: Array) -> tuple[sparse.csr_array, Array]:
    """The gain, and the covariance of the residuals.

    `noise` is the system from the sources to the nodes' equations, and `own` is the variance of
    extra white noise in each equation. The gain inverts H on its leading nodes if H has a monic
    form, and is otherwise the steady-state Kalman gain.
    """
    shape, sources = noise.C.T.shape, model.noise_covariance
    if sources is None or not model.noise_sources:
        return sparse.csr_array(shape), np.diag(own)
    covariance = noise.D @ (noise.D @ sources).T + np.diag(own)
    try:
        rows = [model.position[node] for node in terms.default_leading(model)]
        if terms.without_source_delays(model) is model:
            inverse = sparse.csr_array(terms.inverse_of(noise.D[rows].toarray()))
            return noise.B @ inverse @ sparse.csr_array(sparse.identity(len(own)))[rows], covariance
    except NetworkError:
        pass
    return _kalman_gain(noise, sources, covariance)


def _kalman_gain(
    noise: System, sources: Array, covariance: Array
) -> tuple[sparse.csr_array, Array]:
    """One Riccati equation for each part of the network that shares no noise with the rest."""
    _, edges = csgraph.connected_components(noise.A != 0, directed=False)
    noisy = np.flatnonzero(np.isin(edges, edges[noise.B.nonzero()[0]]))
    A, B, C = noise.A[noisy][:, noisy], noise.B[noisy], noise.C[:, noisy]
    driving = B @ sparse.csr_array(sources) @ B.T
    cross = B @ sparse.csr_array(sources) @ noise.D.T
    links = sparse.bmat([[abs(A) + abs(driving), cross], [C, sparse.csr_array(covariance)]])
    _, parts = csgraph.connected_components(links != 0, directed=False)
    gain, covariance = sparse.lil_array(noise.C.T.shape), covariance.copy()
    for part in np.unique(parts[: len(noisy)]):
        states, nodes = (np.flatnonzero(one == part) for one in np.split(parts, [len(noisy)]))
        limits.require_within(
            len(states) + len(nodes),
            _MOST_COUPLED,
            "H has no monic form, and the number of coupled states and nodes in its Kalman filter",
            "Give each source a direct term on a node of its own, or predict with H=None.",
        )
        step, push = (one[states][:, states].toarray() for one in (A, driving))
        seen, shared = C[nodes][:, states].toarray(), cross[states][:, nodes].toarray()
        block = np.ix_(nodes, nodes)
        spread = linalg.solve_discrete_are(
            step.T, seen.T, (push + push.T) / 2, covariance[block], s=shared
        )
        covariance[block] += seen @ spread @ seen.T
        gain[np.ix_(noisy[states], nodes)] = solve_gram(
            covariance[block], (step @ spread @ seen.T + shared).T
        ).T
    return sparse.csr_array(gain), covariance
