"""What the plots of a validation show: which nodes, which samples and which correlations."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import stats

from dynnet.assessment.residual_tests import ResidualTest
from dynnet.data.dataset import Dataset
from dynnet.display.plots.correlations import Correlations
from dynnet.display.plots.style import shortened
from dynnet.numerics.arrays import Array

# The probability of the band that is drawn about the correlations. It decides no test.
CONFIDENCE = 0.99
# A panel shows about this many crossings of the mean before the curves merge into a band.
_CROSSINGS = 80
_FEWEST_SAMPLES = 100


def joined(experiments: Sequence[Dataset], node: str, skipped: Sequence[int]) -> Array:
    """A node's experiments end to end, less their first samples, with a gap between each two."""
    parts = (data[node][first:] for data, first in zip(experiments, skipped, strict=True))
    return np.concatenate([np.append(part, np.nan) for part in parts])[:-1]


def legible_length(signals: Sequence[Array]) -> int:
    """How many samples of a typical one of these signals can be told apart in one panel."""
    crossings = np.zeros(len(signals))
    for index, values in enumerate(signals):
        present = values[np.isfinite(values)]
        if present.size:
            crossings[index] = np.count_nonzero(np.diff(present > present.mean()))
    length, typical = len(signals[0]), float(np.median(crossings))
    if typical < 2 * _CROSSINGS:
        return length
    return max(int(round(length * _CROSSINGS / typical, -2)), _FEWEST_SAMPLES)


def chance_limit(samples: int) -> float:
    """The correlation that white noise stays within at any one lag, with chance `CONFIDENCE`."""
    return float(stats.norm.ppf(0.5 + CONFIDENCE / 2) / np.sqrt(max(samples, 1)))


def correlations_at(
    node: str, tests: Sequence[ResidualTest], excitations: Collection[str]
) -> Correlations:
    """From the `tests` of a node: whiteness, and the signal that comes nearest to failing."""
    if not tests:
        return Correlations(shortened(node), True, None, None)
    own, *others = tests
    worst = min(others, key=lambda test: (test.ok, -test.share, test.p_value))
    auto, cross = np.array(own.correlations), np.array(worst.correlations)
    auto[0] = np.nan
    if worst.signal not in excitations:
        # A node or a noise source shares the present noise even if the model is right.
        cross[0] = np.nan
    white = "white" if own.ok else "not white"
    relation = "uncorrelated, even with" if worst.ok else "correlated with"
    title = f"{shortened(node, 20)}: {white},\n{relation} {shortened(str(worst.signal), 16)}"
    return Correlations(title, own.ok and worst.ok, auto, cross)
