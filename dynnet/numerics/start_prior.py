"""How far from rest a system may be when a record begins, and the start that best fits with gaps.

Few or no readings show some states. Fitted freely, those would take any value, and so would the
outputs that nothing measures.
"""

import numpy as np

from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import covariance_factor, solve_gram

_MOST_STEPS = 1000
_DECAYED = 1e-9
_ROWS_AT_A_TIME = 256


def start_spread(A: Array, inputs: Array, noise: Array) -> Array:
    """A factor of the covariance of the states that inputs and noise of unit size can reach.

    Their columns of B are given. The inputs are white noise plus a constant.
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
    """The response to the state ``spread δ`` that, with a level each, best fits `signals`.

    It minimises ``|δ|²`` plus the weighted squares of what is left, over the cells that are there.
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
