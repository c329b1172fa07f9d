"""How much an unstructured model would gain over a fit of the logged signals."""

from itertools import pairwise

import numpy as np

from dynnet.numerics.arrays import Array, ComplexArray

# The number of bands of equal width; the lowest is split further. An empirical choice.
_BANDS = 12
# A band holds at least this many values for each signal, so that the regression in it has more data
# than unknowns. The value is an empirical choice.
_VALUES_PER_SIGNAL = 8


def misfit_by_band(residuals: ComplexArray, excitations: ComplexArray) -> tuple[Array, Array]:
    """For each output, a score statistic for misfit, and its degrees of freedom.

    The alternative has a free mean and spectrum in each band of frequencies. With n whitened
    residuals ε in a band and ``P = ε ε* / 2n``, that band adds for output i

    ``|projection of ε_i on the excitations|² + 2n Σ_{j<i} |P_ij|² + n max(P_ii - 1, 0)²``.

    If the model holds, the sum is at most χ². It is our own variant of the score test (Rao, 1948):
    only an excess of power counts.
    """
    outputs, records, bins = residuals.shape
    width = -(-_VALUES_PER_SIGNAL * (outputs + len(excitations)) // records)
    step = max(width, bins // _BANDS)
    low = (width << doublings for doublings in range((step // (2 * width)).bit_length()))
    gains, freedom = np.zeros((2, outputs))
    for begin, end in pairwise([0, *low, *range(step, bins + 1 - width, step), bins]):
        errors, inputs = (
            one[:, :, begin:end].reshape(len(one), records * (end - begin))
            for one in (residuals, excitations)
        )
        count = errors.shape[1]
        if count > len(inputs):
            gains += np.sum(np.abs(errors @ np.linalg.qr(inputs.T)[0].conj()) ** 2, axis=1)
            power = errors @ errors.conj().T / (2 * count)
            gains += 2 * count * np.sum(np.abs(np.tril(power, -1)) ** 2, axis=1)
            gains += count * np.maximum(np.diagonal(power).real - 1, 0) ** 2
            freedom += 2 * (len(inputs) + np.arange(outputs)) + 1
    return gains, freedom
