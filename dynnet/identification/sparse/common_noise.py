"""A disturbance that enters many nodes, such as the ambient temperature.

In the innovation form it links every pair of those nodes by an edge of H. Each is too weak to pass
the screening, but together they bias G. So they are looked for together: the combination of the
residuals' past that best predicts a combination of their present.
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from dynnet.identification.sparse.screening import in_time
from dynnet.identification.sparse.tasks import Signals
from dynnet.numerics.arrays import Array

# The past is seen through lags with these poles.
_POLES = 0.0, 0.7, 0.95
_ITERATIONS = 8
# In standard deviations of a correlation that is zero.
_CLEAR = 4.5


def common_noise(signals: Signals, targets: Sequence[str], sources: Sequence[str]) -> list[str]:
    """The targets whose residuals follow the sources' past together, the most affected first.

    Every target is one of the sources.
    """
    earlier = in_time(signals, {node: signals.variance(node) ** 0.5 or 1.0 for node in sources})
    row = {node: index for index, node in enumerate(sources)}
    present = earlier[[row[node] for node in targets]]
    best = _CLEAR
    weights: Array = np.zeros(len(targets))
    for pole in _POLES:
        past = signal.lfilter(*np.array([[0, 1], [1, -pole]], np.float32), earlier)
        score, found = _held_out(present, past)
        if score > best:
            best, weights = score, found
    order = np.argsort(-weights)
    return [targets[index] for index in order if weights[index] > 0.1 * weights.max()]


def _held_out(present: Array, past: Array) -> tuple[float, Array]:
    """The strongest correlation in each half of the record, judged on the other half.

    Returns its score, about standard normal for white residuals, and each target's share in it.
    """
    middle = present.shape[1] // 2
    halves = slice(0, middle), slice(middle, None)
    total, spread, shares = 0.0, 0.0, np.zeros(len(present))
    for chosen, judged in (halves, halves[::-1]):
        left, right = _strongest(present[:, chosen], past[:, chosen])
        products = (left @ present[:, judged]) * (right @ past[:, judged])
        total += float(products.sum())
        spread += float(products @ products)
        shares += left**2
    # The halves judge each other, so their sums may be fully correlated.
    return total / (np.sqrt(2 * spread) or 1.0), shares


def _strongest(present: Array, past: Array) -> tuple[Array, Array]:
    """The first singular vectors of `present @ past.T`, which is never formed."""
    left: Array = np.random.default_rng(0).standard_normal(len(present), np.float32)
    for _ in range(_ITERATIONS):
        right = past @ (left @ present)
        right /= np.linalg.norm(right) or 1.0
        left = present @ (right @ past)
        left /= np.linalg.norm(left) or 1.0
    return left, right
