"""The order in which the nodes act on each other within the sample, as a start for the search.

The likelihood says little about the direction of a direct term, and reversing one seldom improves
the score unless its neighbours are reversed too. But a module that is faster than the sampling
still lags its input. Ordering the nodes by that lag is our own heuristic.
"""

import numpy as np

from dynnet.identification.topology.whittle import WhittleProblem


def by_lag(problem: WhittleProblem) -> list[int]:
    """The nodes from the earliest to the latest, by weighted least squares on each pair's lag.

    With the cross-correlation r of two whitened nodes, their lag is ``(r(1) - r(-1)) / r(0)``, and
    its weight ``r(0)² / (1 - r(0)²)``.
    """
    count, bands = problem.graphs.nodes, problem.bands
    spectra = problem.loaded[:, :count, :count]
    sizes = np.sqrt(np.einsum("kii->ki", spectra).real)
    coherency = spectra / sizes[:, :, None] / sizes[:, None]
    shares = bands.weights / bands.samples
    present = np.tensordot(shares, coherency.real, 1) * (1 - np.eye(count))
    skew = np.tensordot(-2 * shares * np.sin(bands.frequencies), coherency.imag, 1)
    weights = present**2 / (1 - present**2)
    laplacian = np.diag(weights.sum(axis=1)) - weights
    times = np.linalg.lstsq(laplacian, (skew * present / (1 - present**2)).sum(axis=1), rcond=None)
    return [int(node) for node in np.argsort(times[0])]
