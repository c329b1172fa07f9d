"""Step 2.2: which noise sources enter one node, by AIC, BIC or cross-validation."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import TypeAlias

import attrs
import numpy as np

from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import Regression, eliminate

# With more sources than this, the 2^p subsets give way to a stepwise search.
MOST_SOURCES_FOR_EXHAUSTIVE = 7

Subset: TypeAlias = frozenset[int]


@attrs.frozen(eq=False)
class Candidates:
    """One node's regression on its measured inputs and on every noise source."""

    gram: Array
    """The Gram matrix of the measured inputs' lags, each source's `length` lags and the target."""
    rows: int
    measured: tuple[int, ...]
    """The number of lags of each measured input."""
    sources: int
    length: int

    def noise_gram(self) -> Array:
        """The Gram matrix of the sources and the target, less what the measured inputs explain."""
        return eliminate(self.gram, sum(self.measured))

    def columns(self, subset: Subset) -> Indices:
        """Where the lags of these sources are, counted from the first source's."""
        starts = self.length * np.array(sorted(subset), dtype=int)
        return np.ravel(starts[:, None] + np.arange(self.length))


@attrs.frozen
class Choice:
    """The sources chosen for a node, and the evidence."""

    sources: Subset
    score: float
    margins: tuple[float, ...]
    """For each source, the score without it less the score with it: positive favours the edge."""
    penalty: float | None = None


def by_information_criterion(candidates: Candidates, criterion: str) -> Choice:
    """The subset with the lowest AIC or BIC, counting every lag of every edge, as in the paper.

    With the residual variance V and k coefficients, AIC is ``log(V) / 2 + k / N`` and BIC is
    ``N (log V + log 2π + 1) + k log N``.
    """
    gram, rows = candidates.noise_gram(), candidates.rows

    def score(subset: Subset) -> float:
        index = np.append(candidates.columns(subset), -1)
        variance = Regression.of(gram[np.ix_(index, index)]).residual_sums()[-1] / rows
        log_variance = np.log(variance + NUMERICAL_FLOOR)
        count = sum(candidates.measured) + len(index) - 1
        if count >= rows:
            return np.inf
        if criterion == "aic":
            return float(log_variance / 2 + count / rows)
        return float(rows * (log_variance + np.log(2 * np.pi) + 1) + count * np.log(rows))

    return _search(cache(score), candidates.sources)


def by_cross_validation(training: Candidates, validation: Candidates) -> Choice:
    """The subset that, fitted to the training data, best predicts the validation data."""
    return _search(validation_error(training, validation), training.sources)


def validation_error(training: Candidates, validation: Candidates) -> Callable[[Subset], float]:
    """The paper's RMSE, as a function of the subset."""
    measured = sum(training.measured)

    @cache
    def error(subset: Subset) -> float:
        index = np.r_[:measured, measured + training.columns(subset), -1]
        fitted = Regression.of(training.gram[np.ix_(index, index)]).coefficients()[:, 0]
        weights = np.append(-fitted, 1.0)
        squares = weights @ validation.gram[np.ix_(index, index)] @ weights
        # Among subsets that predict to within rounding error, the smallest wins.
        floor = NUMERICAL_FLOOR * (1 + len(subset))
        return float(np.sqrt(max(squares, 0.0) / validation.rows + floor))

    return error


def choice_of(score: Callable[[Subset], float], best: Subset, sources: int) -> Choice:
    """`best` with its score, and the margin of each source."""
    margins = tuple(score(best - {one}) - score(best | {one}) for one in range(sources))
    return Choice(best, score(best), margins)


def _search(score: Callable[[Subset], float], sources: int) -> Choice:
    if sources <= MOST_SOURCES_FOR_EXHAUSTIVE:
        subsets = (combinations(range(sources), size) for size in range(sources + 1))
        return choice_of(
            score, min((frozenset(s) for group in subsets for s in group), key=score), sources
        )
    best: Subset = frozenset()
    while True:
        step = min((best ^ {source} for source in range(sources)), key=score)
        if not score(step) < score(best):
            return choice_of(score, best, sources)
        best = step
