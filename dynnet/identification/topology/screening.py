"""Score tests of every signal in every node's equation, lag by lag."""

from typing import NamedTuple

import numpy as np

from dynnet.identification.topology.bands import SpectrumBands
from dynnet.identification.topology.kernels import LONGEST_DELAY, delay_penalty
from dynnet.numerics.arrays import Array, ComplexArray

# Only the excess of a lag's χ²(1) statistic over this plus the delay's penalty counts, so that
# chance adds little to the total.
_LAG_CHI2 = 2.0
# Bounds the memory of the cross-spectra, and does not affect the result.
_NODES_AT_A_TIME = 32


class Tests(NamedTuple):
    """As (node, signal): the `total` over the lags, and the deviance of the best delayed one."""

    total: Array
    best_lag: Array


def screened(bands: SpectrumBands, errors: ComplexArray, signals: ComplexArray) -> Tests:
    """Test each signal in each node's equation, from the transforms of both.

    Errors and signals are whitened in each band, so that ``N ρ²`` is χ² with one degree of freedom
    for the cross-correlation ρ at one lag. The total over the lags is our own heuristic.
    """
    errors, signals = (_whitened(bands, one) for one in (errors, signals))
    lags = (bands.delays[1 : LONGEST_DELAY + 1] * bands.weights).astype(np.complex64)
    penalties = _LAG_CHI2 + np.array([delay_penalty(lag + 1) for lag in range(len(lags))])
    total, best = np.zeros((2, len(errors), len(signals)))
    for begin in range(0, len(errors), _NODES_AT_A_TIME):
        rows = slice(begin, begin + _NODES_AT_A_TIME)
        cross = bands.spectra(errors[rows], signals).conj()
        tests = np.tensordot(lags, cross, 1).real ** 2 / bands.samples
        present = np.tensordot(bands.weights, cross.real, 1) ** 2 / bands.samples
        total[rows] = np.maximum(tests - penalties[:, None, None], 0).sum(axis=0)
        best[rows] = tests.max(axis=0)
        # At lag 0 shared noise dominates and says little of modules, so only the root is added.
        total[rows] += np.sqrt(present)
    return Tests(total, best)


def _whitened(bands: SpectrumBands, transforms: ComplexArray) -> ComplexArray:
    power = np.pad(bands.means(np.abs(transforms) ** 2), ((0, 0), (1, 1)), "edge")
    power = (power[:, :-2] + power[:, 1:-1] + power[:, 2:]) / 3 + 1e-12
    return np.asarray(transforms / np.repeat(np.sqrt(power), bands.widths, axis=1), np.complex64)
