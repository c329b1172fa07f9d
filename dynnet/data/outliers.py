"""Detection of outliers in the nodes, and their replacement by interpolation.

A wrong reading (an additive outlier) and a real shock (an innovation outlier) both leave a large
residual in an ARX model (Fox, "Outliers in time series", JRSS B, 1972). Only the shock propagates
through the network, so a sample is replaced only if that also explains the residuals that follow
it. The rules for runs, clusters and level shifts are our own heuristics.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TypeAlias

import attrs
import numpy as np

from dynnet.data.dataset import Dataset, stacked, with_empty_cells
from dynnet.data.processing import runs
from dynnet.data.segments import Segment, place
from dynnet.errors import DataWarning, counted, listed
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array
from dynnet.numerics.autoregression import fitted_filter
from dynnet.numerics.filtering import apply_responses
from dynnet.numerics.least_squares import cholesky, solve_gram, solve_lower
from dynnet.numerics.rounding import rounding_variance

# Limits on the ARX model: its order, the least samples per regressor, and the regressors in all.
# Empirical choices.
_ORDER = 12
_ROWS_PER_REGRESSOR = 6
_MOST_REGRESSORS = 3000
# Least score of an outlier, in standard deviations of the error of interpolating a sample from all
# the others.
_THRESHOLD = 6.5
# Least error of an outlier, in quantisation steps and in standard deviations of the noise. A
# smaller one does little harm.
_LEAST_STEPS = 3.0, 4.0
# Least height of an early spike, in multiples of the 98 % quantile of the signal's steps.
_EARLY_SPIKE = 3.0
# A fault must begin or end with a jump of this share of its error. It is below 1 because the
# signal's own change may hide part of the jump.
_ABRUPT = 0.5
# Limits on the search, all empirical: consecutive outliers in one node, outliers in one cluster,
# candidates for a cluster, the share of a node's samples replaced, and refits of the ARX model.
LONGEST_RUN = 24
_LARGEST_CLUSTER = 4
_MOST_NEIGHBOURS = 24
_MOST_SHARE = 0.05
_PASSES = 8

_Sample: TypeAlias = tuple[int, int]


@attrs.frozen
class Outlier:
    """A sample of a node that was replaced or, if `replacement` is NaN, cut off."""

    node: str
    experiment: int
    row: int
    value: float
    replacement: float


def about_outliers(outliers: Sequence[Outlier], experiments: int) -> DataWarning:
    """One warning that lists the outliers."""
    places = (
        f"{one.node!r} at row {one.row}{place(one.experiment, experiments)} ({one.value:.4g})"
        for one in outliers
    )
    return DataWarning(
        f"The other samples contradict {counted(len(outliers), 'outlier')}, which the "
        f"estimate does without: {listed(places, 3)}. If they are real, pass "
        "replace_outliers=False."
    )


def emptied(experiments: Sequence[Dataset], outliers: Sequence[Outlier]) -> list[Dataset]:
    """The experiments with an empty cell for each outlier."""
    return [
        with_empty_cells(data, ((o.node, o.row) for o in outliers if o.experiment == index))
        for index, data in enumerate(experiments)
    ]


def without_outliers(
    model: Model, segments: Sequence[Segment]
) -> tuple[list[Segment], tuple[Outlier, ...]]:
    """Copies of the segments with the outliers of the nodes replaced, and those outliers."""
    cut, early = after_early_spikes(model.measured, segments)
    cleaned, later = interpolated(model.measured, model.excitations, cut)
    return cleaned, (*early, *later)


def after_early_spikes(
    nodes: Sequence[str], segments: Sequence[Segment]
) -> tuple[list[Segment], tuple[Outlier, ...]]:
    """Cut each segment after its last early spike. Returns the segments and those spikes.

    Such samples have too little past to be interpolated.
    """
    early, cut = [], []
    for data in segments:
        spikes = list(_early_spikes(nodes, data))
        begin = max((one.row + 1 for one in spikes), default=data.begin)
        early += spikes
        cut.append(
            Segment.of(data[begin - data.begin :], data.experiment, begin) if spikes else data
        )
    return cut, tuple(early)


def _early_spikes(nodes: Sequence[str], data: Segment) -> Iterator[Outlier]:
    """Single samples near the start that are far from both their neighbours."""
    for node in nodes if data.samples > 8 * _ORDER else ():
        steps = np.diff(data[node])
        usual = np.quantile(np.abs(steps), 0.98)
        after = steps[:_ORDER]
        # The first sample has one neighbour, so the next step must show that no transient began.
        before = np.append(-after[0] * (abs(after[0]) > 10 * abs(after[1])), after[:-1])
        spike = (before * after < 0) & (np.minimum(abs(before), abs(after)) > _EARLY_SPIKE * usual)
        for row in np.flatnonzero(spike & (usual > 0)).tolist():
            yield Outlier(node, data.experiment, data.begin + row, float(data[node][row]), np.nan)


def interpolated(
    nodes: tuple[str, ...], excitations: tuple[str, ...], experiments: Sequence[Segment]
) -> tuple[list[Segment], tuple[Outlier, ...]]:
    """Replace outliers by interpolation, refitting the ARX model. Returns segments and outliers."""
    names, count = nodes + excitations, len(nodes)
    order = min(
        _ORDER, sum(one.samples for one in experiments) // (_ROWS_PER_REGRESSOR * len(names))
    )
    order = min(order, _MOST_REGRESSORS // len(names))
    signals = [stacked(data, names) for data in experiments]
    usable = [index for index, data in enumerate(experiments) if data.samples > 4 * order > 4]
    longest = max(experiments, key=lambda data: data.samples)
    steps = np.sqrt([12 * rounding_variance(longest[node]) for node in nodes])
    marked: list[set[_Sample]] = [set() for _ in experiments]
    for _ in range(_PASSES if usable else 0):
        whitening, noise = _whitening_filter(
            [part for i in usable for part in _unmarked(signals[i], marked[i], order)], count, order
        )
        least = np.maximum(_LEAST_STEPS[0] * steps, _LEAST_STEPS[1] * noise)
        changes = [
            _Errors.of(whitening, signals[index]).mend(marked[index], least) for index in usable
        ]
        if max(changes) < 1e-3:
            break
        for index in usable:
            # While other outliers still distorted the model, sound samples may have been marked.
            given = stacked(experiments[index], nodes)
            sound = {
                s for s in marked[index] if abs(given[s] - signals[index][s]) < least[s[0]] / 2
            }
            for sample in sound | set(_gradual(given, signals[index], marked[index])):
                signals[index][sample] = given[sample]
                marked[index].remove(sample)

    outliers = tuple(
        Outlier(
            names[node],
            data.experiment,
            data.begin + row,
            float(data[names[node]][row]),
            float(mended[node, row]),
        )
        for index, (data, mended) in enumerate(zip(experiments, signals, strict=True))
        for node, row in sorted(marked[index])
    )
    cleaned = [
        Segment.of(
            Dataset.clocked(dict(zip(names, mended, strict=True)), data.dt, data.dt_is_exact),
            data.experiment,
            data.begin,
        )
        if samples
        else data
        for data, mended, samples in zip(experiments, signals, marked, strict=True)
    ]
    return cleaned, outliers


def _gradual(given: Array, mended: Array, marked: set[_Sample]) -> Iterator[_Sample]:
    """The samples of marked runs that neither begin nor end with a jump of `_ABRUPT` × their error.

    A sensor fails abruptly. A deviation that comes and goes gradually is taken to be real.
    """
    for node, readings in enumerate(given):
        rows = [row for other, row in marked if other == node]
        jumps = np.abs(np.diff(readings, prepend=readings[0], append=readings[-1]))
        for begin, end in runs(np.isin(np.arange(len(readings)), rows)):
            error = np.abs(readings[begin:end] - mended[node, begin:end]).max()
            if max(jumps[begin], jumps[end]) < _ABRUPT * error:
                yield from ((node, row) for row in range(begin, end))


def _unmarked(signals: Array, marked: set[_Sample], order: int) -> list[Array]:
    """The stretches between the marked samples, unless too little of the record would be left."""
    rows = sorted({row for _, row in marked})
    stretches = [signals[:, a + 1 : b] for a, b in pairwise([-1, *rows, signals.shape[1]])]
    stretches = [stretch for stretch in stretches if stretch.shape[1] > order + 2]
    left = sum(stretch.shape[1] - order for stretch in stretches)
    return stretches if left > 0.6 * signals.shape[1] else [signals]


def _whitening_filter(signals: Sequence[Array], count: int, order: int) -> tuple[Array, Array]:
    """The filter from the signals to whitened ARX residuals, and each residual's RMS value."""
    responses, covariance, squares, rows = fitted_filter(signals, count, order)
    # A floor on the variances, since a model of this order cannot establish an exact relation.
    floor = 1e-3 * np.abs(np.diagonal(covariance)) + 1e-8 * squares
    factor = cholesky((covariance + np.diag(floor)) / rows)[0]
    whitening = solve_lower(factor, responses.reshape(count, -1)).reshape(responses.shape)
    return whitening, np.sqrt(np.abs(np.diagonal(covariance)) / rows)


@attrs.frozen(eq=False)
class _Errors:
    """One experiment and its whitened residuals. Replacing a sample updates both in place."""

    whitening: Array
    signals: Array
    residuals: Array

    @classmethod
    def of(cls, whitening: Array, signals: Array) -> "_Errors":
        order = whitening.shape[2] - 1
        residuals = apply_responses(whitening, list(signals - signals[:, :1]))
        residuals -= np.median(residuals[:, order:], axis=1, keepdims=True)
        residuals[:, :order] = 0.0
        return cls(whitening, signals, residuals)

    @property
    def order(self) -> int:
        return int(self.whitening.shape[2] - 1)

    def mend(self, marked: set[_Sample], least: Array) -> float:
        """Interpolate the marked samples again and mark new outliers. Returns the largest gain.

        A gain is a decrease in the sum of squared whitened residuals. `least` is the smallest
        error, for each node, that counts as an outlier.
        """
        largest = max((self._replace(group) for group in self._groups(marked)), default=0.0)
        scores, spread = self._scores(least)
        most = _MOST_SHARE * self.signals.shape[1]
        suspects = np.argwhere(scores > _THRESHOLD)
        settled = np.zeros(self.signals.shape[1], dtype=bool)
        for node, row in suspects[np.argsort(-scores[scores > _THRESHOLD])].tolist():
            if settled[row]:
                continue
            penalty = (_THRESHOLD * spread[node, row]) ** 2
            near = suspects[np.abs(suspects[:, 1] - row) <= self.order]
            near = near[np.argsort(-scores[tuple(near.T)])[:_MOST_NEIGHBOURS]]
            found = self._run_at(node, row, penalty) or self._cluster(
                list(map(tuple, near.tolist())), penalty
            )
            rows = [row, *(other for _, other in found)]
            settled[max(min(rows) - self.order, 0) : max(rows) + self.order + 1] = True
            found = [] if found and self._is_shift(found) else found
            if found and sum(other == node for other, _ in marked) + len(found) <= most:
                largest = max(largest, self._replace(found))
                marked.update(found)
        return largest

    def _scores(self, least: Array) -> tuple[Array, Array]:
        """The test statistic of an additive outlier at each sample, and its robust scale.

        With whitened residuals ε and the response π of the whitening filter to one node, it is ``|Σ
        π(k)ᵀ ε(t + k)| / √(Σ |π(k)|²)`` (Chang, Tiao and Chen, Technometrics, 1988, here for
        several signals). It is 0 where the estimated error is below `least`.
        """
        count, samples = self.residuals.shape
        backward = np.ascontiguousarray(self.whitening[:, :count].transpose(1, 0, 2))
        gradient = np.abs(apply_responses(backward, list(self.residuals[:, ::-1]))[:, ::-1])
        seen = np.arange(samples) >= self.order
        by_lag = np.sum(backward**2, axis=1)
        energy = np.array([np.convolve(seen[::-1], one)[:samples][::-1] for one in by_lag])
        scores = gradient / np.sqrt(energy + 1e-300)
        # Outliers inflate the covariance, so the scale is a robust one: the 80 % quantile of |N(0,
        # 1)| is 1.28. Near the ends the residuals that show an exact relation may be missing, so
        # the scale is at least 1 there.
        inside = np.maximum(np.quantile(scores, 0.8, axis=1, keepdims=True) / 1.28, 0.05)
        spread = np.where(seen & seen[::-1], inside, np.maximum(inside, 1.0))
        return scores / spread * (gradient > least[:, None] * energy), spread

    def _run_at(self, node: int, row: int, penalty: float) -> list[_Sample]:
        """The best run of outliers in `node` that begins or ends at `row`; empty if none gains."""
        runs = [
            [(node, begin + offset) for offset in range(length)]
            for length in range(1, LONGEST_RUN + 1)
            for begin in {row, row - length + 1}
            if 0 <= begin <= self.signals.shape[1] - length
        ]
        net_gains = [self._net_gain(run, penalty) for run in runs]
        return runs[int(np.argmax(net_gains))] if max(net_gains) > 0 else []

    def _cluster(self, suspects: list[_Sample], penalty: float) -> list[_Sample]:
        """Select, greedily, a few suspects whose joint replacement gains more than its penalty."""
        chosen: list[_Sample] = []
        for _ in range(min(_LARGEST_CLUSTER, len(suspects))):
            others = (one for one in suspects if one not in chosen)
            chosen.append(max(others, key=lambda one: self._gain([*chosen, one])))
            if self._net_gain(chosen, penalty) > 0:
                return chosen
        return []

    def _is_shift(self, samples: Sequence[_Sample]) -> bool:
        """Whether a lasting change of a node's level or slope gains about as much as `samples`."""
        _, window, change = self._interpolation(samples)
        residuals = self.residuals[:, window]
        width = residuals.shape[1]
        step = np.cumsum(self.whitening[:, samples[0][0]], axis=1)
        step = step[:, np.minimum(np.arange(width), self.order)]
        gains = (
            np.sum(shape[:, : width - lag] * residuals[:, lag:]) ** 2
            / np.sum(shape[:, : width - lag] ** 2)
            for shape in (step, np.cumsum(step, axis=1))
            for lag in range(width)
        )
        at_the_end = window.stop == self.signals.shape[1]
        return not at_the_end and bool(max(gains) > 0.8 * np.sum(change**2))

    def _gain(self, samples: Sequence[_Sample]) -> float:
        return float(np.sum(self._interpolation(samples)[2] ** 2))

    def _net_gain(self, samples: Sequence[_Sample], penalty: float) -> float:
        """The gain of replacing `samples`, less the penalty; 0 if real shocks explain more."""
        count, rows, gain = len(samples), [row for _, row in samples], self._gain(samples)
        during = self.residuals[:, min(rows) : max(rows) + 2]
        shocks = np.sort(np.sum(during**2, axis=0))[-count:].sum()
        # Interpolating n samples across a real step leaves 1 / (n + 1) of it.
        slack = 0.3 * shocks / (count + 1) + penalty / 8 * count * len(during) ** 0.5
        return gain - 0.5 * penalty * count if gain > shocks - slack else 0.0

    def _interpolation(self, samples: Sequence[_Sample]) -> tuple[Array, slice, Array]:
        """The estimated errors of `samples`, the rows affected, and the effect on the residuals."""
        first, last = min(row for _, row in samples), max(row for _, row in samples)
        effects = np.zeros((len(samples), len(self.residuals), last - first + self.order + 1))
        for effect, (node, row) in zip(effects, samples, strict=True):
            effect[:, row - first : row - first + self.order + 1] = self.whitening[:, node]
        window = slice(max(first, self.order), min(last + self.order + 1, self.signals.shape[1]))
        effects = effects[:, :, window.start - first : window.stop - first]
        flat = effects.reshape(len(samples), -1)
        errors = solve_gram(flat @ flat.T, flat @ self.residuals[:, window].ravel())
        return errors, window, np.tensordot(errors, effects, 1)

    def _replace(self, samples: Sequence[_Sample]) -> float:
        errors, window, change = self._interpolation(samples)
        self.signals[tuple(np.transpose(samples))] -= errors
        self.residuals[:, window] -= change
        return float(np.sum(change**2))

    def _groups(self, marked: set[_Sample]) -> Iterator[list[_Sample]]:
        """The marked samples, in groups whose residuals overlap."""
        group: list[_Sample] = []
        for sample in sorted(marked, key=lambda sample: sample[1]):
            if group and (sample[1] > group[-1][1] + self.order or len(group) > 4 * LONGEST_RUN):
                yield group
                group = []
            group.append(sample)
        if group:
            yield group
