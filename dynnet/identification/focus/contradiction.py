"""Quick tests of what maximum likelihood assumes: a linear, unchanging plant, and steady noise.

Each node gets an ARX model on the signals that enter it. Changing dynamics and nonlinearity are
tested by ``(Σ s)ᵀ (Σ s sᵀ)⁻¹ (Σ s) ~ χ²``, where s is the residual times the added regressors, made
orthogonal to the model's. This score test is robust to heteroscedasticity (Wooldridge, Econometric
Theory, 1990). The noise level is tested by an analysis of variance of the absolute residuals
(Levene, "Robust tests for equality of variances", 1960).
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import attrs
import numpy as np
from scipy import stats

from dynnet.identification.focus.rows import ScaledNetwork
from dynnet.numerics.arrays import Array, Mask
from dynnet.numerics.least_squares import solve_gram

# The false-alarm probability of each kind of test, over all nodes (Bonferroni).
_FALSE_ALARMS = 1e-4
# The range of the ARX order, and the samples for each coefficient that set it. Empirical.
_LAGS, _SAMPLES_PER_COEFFICIENT = (2, 12), 15
# The dynamics are compared across so many periods, and the noise level across twice as many.
_PERIODS = 4
# A residual below this share of the variance is only the ARX model's truncation, or rounding.
_LEAST_NOISE = 1e-8
# Bounds the memory of the regressors, and does not affect the result.
_ROWS_AT_A_TIME = 1 << 15


@attrs.frozen
class Contradiction:
    """What the data show, and whether it concerns the noise alone."""

    text: str
    of_noise: bool = False


@attrs.frozen(eq=False)
class _Rows:
    """A stretch of one node's ARX regression. `blocks` has each source's lags, its own first."""

    blocks: Sequence[Array]
    periods: Mask
    regressors: Array
    levels: Array
    output: Array

    def residual(self, values: Array) -> Array:
        return np.asarray(self.output - values @ self.regressors)

    def added(self, values: Array) -> Array:
        """The regressors to test: each source's effect and level by period, and then products."""
        own, levels = np.split(values, np.cumsum([len(one) for one in self.blocks])), self.levels
        effects = np.array([weights @ one for weights, one in zip(own, self.blocks, strict=False)])
        effects[0] -= own[0].sum() * levels[0]
        changes = (np.vstack([effects, levels])[:, None] * self.periods).reshape(-1, len(levels[0]))
        return np.vstack([changes, levels**2, effects**2, effects * levels[0]])

    def score_sums(self, values: Array, explained: Array) -> tuple[Array, ...]:
        """The sums of squares of `added`, before and after projection, then Σ s and Σ s sᵀ."""
        added = self.added(values)
        beside = added - explained @ self.regressors
        scores = beside * self.residual(values)
        return np.sum(added**2, 1), np.sum(beside**2, 1), scores.sum(axis=1), scores @ scores.T


def contradiction(data: ScaledNetwork) -> Contradiction | None:
    """The most significant failed test on the plant or, if there is none, on the noise."""
    level = _FALSE_ALARMS / len(data.unknown)
    found = [
        (one.of_noise, chance, one)
        for node in data.unknown
        for chance, one in _tests(data, node)
        if chance < level
    ]
    return min(found, key=lambda entry: entry[:2])[2] if found else None


def _tests(data: ScaledNetwork, node: str) -> Iterator[tuple[float, Contradiction]]:
    model, timeline = data.model, data.timeline
    sources = [node, *model.G.into(node), *model.R.into(node)]
    lags = int(np.clip(timeline.samples / (_SAMPLES_PER_COEFFICIENT * len(sources)), *_LAGS))
    times = np.concatenate([np.arange(span.start + lags, span.stop) for span in timeline.spans])
    if len(times) < _SAMPLES_PER_COEFFICIENT * _PERIODS * len(sources):
        return
    late = {node, *model.feedback[node]}
    delays = [np.arange(source in late, lags + 1)[:, None] for source in sources]
    stretches = range(0, len(times), _ROWS_AT_A_TIME)

    @lru_cache(maxsize=1)
    def rows_from(first: int) -> _Rows:
        own = times[first : first + _ROWS_AT_A_TIME]
        blocks = [data.signals[s][own - d] for s, d in zip(sources, delays, strict=True)]
        period = (first + np.arange(len(own))) * _PERIODS // len(times)
        periods = period == np.arange(1, _PERIODS)[:, None]
        regressors = np.vstack([*blocks, timeline.steps[:, own], periods])
        levels = np.array([data.signals[source][own - 1] for source in sources])
        return _Rows(blocks, periods, regressors, levels, data.signals[node][own])

    gram, right = _summed(
        (one.regressors @ one.regressors.T, one.regressors @ one.output)
        for one in map(rows_from, stretches)
    )
    values = solve_gram(gram, right)
    residual = np.concatenate([rows_from(first).residual(values) for first in stretches])
    if np.mean(residual**2) < _LEAST_NOISE:
        return
    (cross,) = _summed((one.regressors @ one.added(values).T,) for one in map(rows_from, stretches))
    explained = solve_gram(gram, cross).T
    whole, left, total, spread = _summed(
        one.score_sums(values, explained) for one in map(rows_from, stretches)
    )

    def chance(tested: Mask) -> float:
        new = tested & (left > _LEAST_NOISE * whole)
        statistic = (
            total[new] @ solve_gram(spread[np.ix_(new, new)], total[new]) if new.any() else 0
        )
        return float(stats.chi2.sf(statistic, max(new.sum(), 1)))

    changes = np.arange(len(total)) < 2 * len(sources) * (_PERIODS - 1)
    yield chance(changes), Contradiction(f"the dynamics at {node!r} change over the record")
    yield chance(~changes), Contradiction(f"{node!r} does not respond linearly")
    sizes = np.array_split(np.abs(residual), 2 * _PERIODS)
    yield (
        float(stats.f_oneway(*sizes).pvalue),
        Contradiction(f"the noise at {node!r} changes in size over the record", of_noise=True),
    )


def _summed(terms: Iterable[tuple[Array, ...]]) -> list[Array]:
    return [np.sum(column, axis=0) for column in zip(*terms, strict=True)]
