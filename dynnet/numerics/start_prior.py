"""A prior on the initial state, and the estimate of that state from a record with gaps.

Some states are barely observable. Fitted without a prior they could take any value, and so could
the unmeasured outputs. The choice of prior is our own heuristic.
"""

import numpy as np

from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import covariance_factor, solve_gram

# The most terms in the sum for the prior's covariance, which diverges for an integrator.
_MOST_STEPS = 1000
# Relative size below which a term of that sum, or a free response, has decayed.
_DECAYED = 1e-9
_ROWS_AT_A_TIME = 256


def start_spread(A: Array, inputs: Array, noise: Array) -> Array:
    """A factor of the covariance of the states that inputs and noise of unit size can reach.

    `inputs` and `noise` are their columns of B. Each input is white noise plus a constant. An
    unstable A is scaled to a spectral radius of 1.
    """
    if not len(A):
        return A
    step = A / max(np.abs(np.linalg.eigvals(A)).max(), 1.0)
    pushes, held, covariance = np.hstack([inputs, noise]), np.zeros_like(inputs), np.zeros_like(A)
    for count in range(_MOST_STEPS):
        covariance += (added := pushes @ pushes.T)
        held += pushes[:, : inputs.shape[1]]
        pushes = step @ pushes
        if count >= len(A) and np.all(added.diagonal() <= _DECAYED * covariance.diagonal()):
            break
    return covariance_factor(covariance + held @ held.T)


def free_response(A: Array, C: Array, spread: Array, signals: Array, weights: Array) -> Array:
    """The free response from the state ``spread δ`` that best fits `signals`, each with an offset.

    δ minimises ``|δ|²`` plus the weighted sum of squared residuals over the logged cells.
    """
    present = ~np.isnan(signals)
    counts = np.maximum(present.sum(axis=1), 1)
    centred = np.where(present, signals - (np.nansum(signals, axis=1) / counts)[:, None], 0.0)
    roots, order = np.sqrt(weights)[:, None], spread.shape[1]
    gram, right, sums = np.eye(order), np.zeros(order), np.zeros((len(C), order))
    states, lasting, gone = spread, 0, _DECAYED * np.linalg.norm(spread, axis=1, keepdims=True)
    while lasting < signals.shape[1] and np.any(np.abs(states) > gone):
        rows = slice(lasting, lasting := min(lasting + _ROWS_AT_A_TIME, signals.shape[1]))
        block = np.empty((rows.stop - rows.start, len(C), order))
        for outputs in block:
            outputs[:], states = C @ states, A @ states
        block *= (present[:, rows] * roots).T[:, :, None]
        flat = block.reshape(-1, order)
        gram += flat.T @ flat
        right += (centred[:, rows] * roots).T.ravel() @ flat
        sums += block.sum(axis=0)
    state = spread @ solve_gram(gram - sums.T @ (sums / counts[:, None]), right)
    response = np.zeros(signals.shape)
    for outputs in response.T[:lasting]:
        outputs[:], state = C @ state, A @ state
    return response
