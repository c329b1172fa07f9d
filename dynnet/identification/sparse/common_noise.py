"""A disturbance that enters many nodes, such as the ambient temperature.

In the innovation form it links every pair of those nodes by an edge of H. Each is too weak to pass
the screening, but together they bias G. So they are looked for together: the combination of the
residuals' past that best predicts a combination of their present.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import signal, sparse

from dynnet.identification.sparse.screening import in_time
from dynnet.identification.sparse.tasks import NetworkSignals
from dynnet.identification.thresholds import COMMON_NOISE_POLES
from dynnet.numerics.arrays import Array

# Power iterations for the first singular vectors. Empirical.
_ITERATIONS = 8
# The least held-out score that is reported, in standard deviations for white residuals. Empirical.
_REPORTED_DEVIATIONS = 4.5


def common_noise(
    signals: NetworkSignals,
    targets: Sequence[str],
    sources: Sequence[str],
    linked: Mapping[str, set[str]],
) -> list[str]:
    """The targets whose residuals the sources' past predicts jointly, the most affected first.

    Every target is one of the sources. What it shares with those `linked` to it does not count.
    """
    earlier = in_time(signals, {node: signals.variance(node) ** 0.5 or 1.0 for node in sources})
    row = {node: index for index, node in enumerate(sources)}
    present = earlier[[row[node] for node in targets]]
    near = [[row[one] for one in sorted(linked.get(node, ())) if one in row] for node in targets]
    best = _REPORTED_DEVIATIONS
    weights: Array = np.zeros(len(targets))
    for pole in COMMON_NOISE_POLES:
        past = signal.lfilter(*np.array([[0, 1], [1, -pole]], np.float32), earlier)
        score, found = _held_out(present, past, near)
        if score > best:
            best, weights = score, found
    order = np.argsort(-weights)
    return [targets[index] for index in order if weights[index] > 0.1 * weights.max()]


def _held_out(present: Array, past: Array, near: Sequence[list[int]]) -> tuple[float, Array]:
    """Find the strongest correlation in each half of the record, and test it on the other half.

    Returns the score ``Σ z / √(2 Σ z²)`` and each target's share in it, where z is the product of
    the two combinations at a held-out sample. The score is our own heuristic, and is at most about
    standard normal for white residuals.
    """
    middle = present.shape[1] // 2
    halves = slice(0, middle), slice(middle, None)
    total, spread, shares = 0.0, 0.0, np.zeros(len(present))
    known = [_products(present[:, half], past[:, half], near) for half in halves]
    for first, (chosen, judged) in enumerate((halves, halves[::-1])):
        left, right = _strongest(present[:, chosen], past[:, chosen], known[first])
        products = (left @ present[:, judged]) * (right @ past[:, judged])
        total += float(products.sum() - left @ (known[1 - first] @ right))
        spread += float(products @ products)
        shares += left**2
    # The halves test each other, so their sums may be fully correlated.
    return total / (np.sqrt(2 * spread) or 1.0), shares


def _products(present: Array, past: Array, near: Sequence[list[int]]) -> sparse.csr_array:
    """The entries of `present @ past.T` in the `near` columns of each row."""
    products = sparse.lil_array((len(present), len(past)), dtype=np.float32)
    for row, columns in enumerate(near):
        if columns:
            products[row, columns] = past[columns] @ present[row]
    return sparse.csr_array(products)


def _strongest(present: Array, past: Array, known: sparse.csr_array) -> tuple[Array, Array]:
    """The first singular vectors of `present @ past.T - known`, which is never formed."""
    left: Array = np.random.default_rng(0).standard_normal(len(present), np.float32)
    for _ in range(_ITERATIONS):
        right = past @ (left @ present) - known.T @ left
        right /= np.linalg.norm(right) or 1.0
        left = present @ (right @ past) - known @ right
        left /= np.linalg.norm(left) or 1.0
    return left, right
