"""What the error of the reconstructed innovation does to an estimated impulse response."""

from collections.abc import Sequence

import numpy as np

from dynnet.numerics.arrays import Array, spans_of
from dynnet.numerics.least_squares import cholesky


def response_covariance(
    inverse_gram: Array, sizes: Sequence[int], variance: float, noise: Array, covariance: Array
) -> Array:
    """The approximate covariance of responses of these `sizes` that were estimated together.

    Least squares gives ``variance * inverse_gram``, as if the innovation were exact. But its error
    reaches the node through the node's noise edges, so our approximation filters each response's
    error by them. `noise` holds their impulse responses from lag 0, for sources of `covariance`.
    """
    filters = np.zeros((len(noise), max([*sizes, noise.shape[1]])))
    filters[:, : noise.shape[1]] = cholesky(covariance)[0].T @ noise
    # The residual variance stands in for the direct terms, where it is the larger.
    result = max(variance - np.sum(filters[:, 0] ** 2), 1e-6 * variance) * inverse_gram
    lags = np.arange(max(sizes, default=0))
    distance, spans = lags[:, None] - lags, spans_of(sizes)
    half = np.empty(result.shape)
    for response in filters[filters.any(axis=1)]:
        # The filter acts on each response alone, so its matrix is applied block by block.
        toeplitz = response[distance] * (distance >= 0)
        for size, span in zip(sizes, spans, strict=True):
            np.matmul(toeplitz[:size, :size], inverse_gram[span], out=half[span])
        for size, span in zip(sizes, spans, strict=True):
            result[span] += toeplitz[:size, :size] @ half[:, span].T
    return np.asarray(result)
