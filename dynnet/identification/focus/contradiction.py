"""Quick tests of what maximum likelihood assumes: a linear, unchanging plant, and steady noise.

Each node gets an ARX model on the signals that enter it. Changing dynamics and nonlinearity are
tested by ``(Σ s)ᵀ (Σ s sᵀ)⁻¹ (Σ s) ~ χ²``, where s is the residual times the added regressors, made
orthogonal to the model's. This score test is robust to heteroscedasticity (Wooldridge, Econometric
Theory, 1990). The noise level is tested by an analysis of variance of the absolute residuals
(Levene, "Robust tests for equality of variances", 1960).
"""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import stats

from dynnet.identification.focus.rows import ScaledNetwork
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram

# The false-alarm probability of each kind of test, over all nodes (Bonferroni).
_FALSE_ALARMS = 1e-4
# The range of the ARX order, and the samples for each coefficient that set it. Empirical.
_LAGS, _SAMPLES_PER_COEFFICIENT = (2, 12), 15
# The dynamics are compared across so many periods, and the noise level across twice as many.
_PERIODS = 4
# A residual below this share of the variance is only the ARX model's truncation, or rounding.
_LEAST_NOISE = 1e-8


@attrs.frozen
class Contradiction:
    """What the data show, and whether it concerns the noise alone."""

    text: str
    of_noise: bool = False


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
    blocks = [data.signals[s][times - np.arange(s in late, lags + 1)[:, None]] for s in sources]
    periods = np.arange(len(times)) * _PERIODS // len(times) == np.arange(_PERIODS)[:, None]
    regressors = np.vstack([*blocks, timeline.steps[:, times], periods[1:]])
    gram, output = regressors @ regressors.T, data.signals[node][times]
    values = solve_gram(gram, regressors @ output)
    residual = output - values @ regressors
    if np.mean(residual**2) < _LEAST_NOISE:
        return

    def chance(directions: Array) -> float:
        beside = directions - solve_gram(gram, regressors @ directions.T).T @ regressors
        new = np.sum(beside**2, axis=1) > _LEAST_NOISE * np.sum(directions**2, axis=1)
        scores = beside[new] * residual
        total = scores.sum(axis=1)
        statistic = total @ solve_gram(scores @ scores.T, total) if new.any() else 0.0
        return float(stats.chi2.sf(statistic, max(new.sum(), 1)))

    own = np.split(values, np.cumsum([len(block) for block in blocks]))
    levels = np.array([data.signals[source][times - 1] for source in sources])
    effects = np.array([weights @ block for weights, block in zip(own, blocks, strict=False)])
    effects[0] -= own[0].sum() * levels[0]
    changes = (np.vstack([effects, levels])[:, None] * periods[1:]).reshape(-1, len(times))
    yield chance(changes), Contradiction(f"the dynamics at {node!r} change over the record")
    curves = np.vstack([levels**2, effects**2, effects * levels[0]])
    yield chance(curves), Contradiction(f"{node!r} does not respond linearly")
    sizes = np.array_split(np.abs(residual), 2 * _PERIODS)
    yield (
        float(stats.f_oneway(*sizes).pvalue),
        Contradiction(f"the noise at {node!r} changes in size over the record", of_noise=True),
    )
