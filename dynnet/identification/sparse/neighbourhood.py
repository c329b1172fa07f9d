"""Step 1 for one node: an ARX model of its own past, its inputs and a few noise sources."""

from collections.abc import Sequence
from itertools import product

import attrs
import numpy as np

from dynnet.errors import DataError
from dynnet.identification.likelihood.records import Record
from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.identification.search import drift
from dynnet.identification.sparse.tasks import Residual, Task, energy
from dynnet.numerics import moments
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import Regression

# The ARX order is searched from `_LEAST_ORDER` up to a horizon, which starts at `_FIRST_HORIZON`
# and grows as needed up to `_MOST_ORDER`. All three are empirical.
_LEAST_ORDER = 3
_FIRST_HORIZON = 16
_MOST_ORDER = 160
# The longest undeclared dead time that is looked for, in samples. Empirical.
_LONGEST_DELAY = 120
# The order is limited so that each regressor has this many samples. Empirical.
_ROWS_PER_REGRESSOR = 3
# The penalty of a coefficient in the choice of the order, a little above Akaike's 2. Empirical.
_PENALTY = 2.5
# An optional input is kept if its Wald statistic is this many standard deviations above its mean
# under the null hypothesis. Empirical.
_NEEDED = 3.0
# A cross-correlation beyond the horizon shows a dead time at this many standard deviations. It is
# high because the largest of many lags is tested.
_ECHO = 5.0


@attrs.frozen(eq=False)
class Neighbourhood:
    """``den(q) target = Σ num(q) input + residual``, with a numerator for each of `terms`.

    Attributes
    ----------
    scores
        Each numerator coefficient over its standard error.
    variance
        Of the residual, corrected for the `parameters` that were fitted.
    floor
        How much of that variance rounding and the arithmetic may account for.
    """

    terms: tuple[Term, ...]
    nums: tuple[Array, ...]
    scores: tuple[Array, ...]
    den: Array
    variance: float
    floor: float
    parameters: int
    drifts: bool
    residual: Residual

    @property
    def sources(self) -> tuple[str, ...]:
        """The other nodes whose noise is among the inputs."""
        return tuple(term.source for term in self.terms if term.matrix == "H")


def regress(task: Task, prune: bool = True) -> Neighbourhood:
    """Fit the ARX model of the task's row by least squares.

    The order minimises ``N log RSS + 2.5 k N / (N - k)`` for k coefficients, our own variant of the
    small-sample AIC. With `prune`, an optional input is kept only if it is significant.
    """
    (node,) = task.part.nodes
    terms = [term for term in task.part.terms if not term.own]
    terms = [attrs.evolve(t, delay=1) if t.key in task.direct else t for t in terms]
    records = [_in_time(record, node, terms, bool(task.drifting)) for record in task.records]
    for record, (place, term) in product(records, enumerate(terms, 1)):
        if term.key in task.direct:
            record.signals[0] -= task.direct[term.key] * record.signals[place]
    most = _most_order(node, terms, records)
    horizon = min(_FIRST_HORIZON, most)
    while True:
        fit = _Regression.of(records, terms, horizon)
        wanted = 2 * horizon if fit.order > 0.9 * horizon else horizon
        fit = fit.pruned() if prune else fit
        raw = [fit.residual(record) for record in records]
        settled = fit.settling(records)
        residuals = [
            moments.TrendedSignals(one[None], record.trends).detrended(settled)[0]
            if record.samples > fit.start
            else 0 * one
            for one, record in zip(raw, records, strict=True)
        ]
        wanted = max(wanted, _last_echo(terms, records, residuals, horizon) + _FIRST_HORIZON)
        if min(wanted, most) <= horizon:
            break
        horizon = min(wanted, most)

    den, *nums = fit.polynomials(fit.coefficients)
    den, kept = np.append(1.0, -den[1:]), [terms[index] for index in fit.kept]
    scores = fit.polynomials(fit.coefficients / fit.standard_errors)[1:]
    for place, term in enumerate(kept):
        if term.key in task.direct:
            kept[place] = task.part.by_key[term.key]
            nums[place] = nums[place] + task.direct[term.key] * den
            scores[place][0] = np.inf
    size = energy(record.targets[node] for record in task.records) / task.penalties.samples
    floor = NUMERICAL_FLOOR * size + task.target_rounding[node] * den @ den
    for term, num in zip(kept, nums, strict=True):
        floor += (term.matrix == "G") * task.rounding.get(term.source, 0.0) * num @ num
    ramps = sum(_ramp_energy(one[fit.start :]) for one in raw)
    penalty = drift.ramp_penalty(task.penalties, len(records))
    return Neighbourhood(
        tuple(kept),
        tuple(nums),
        tuple(scores),
        den,
        fit.variance,
        float(floor),
        len(fit.coefficients),
        bool(task.drifting and ramps > penalty * (fit.variance + floor)),
        tuple(r.grid.transform(one) for r, one in zip(task.records, residuals, strict=True)),
    )


def _in_time(
    record: Record, node: str, terms: Sequence[Term], ramp: bool
) -> moments.TrendedSignals:
    """The target and then each input, with the trends that the regression ignores."""
    grid = record.grid
    signals = grid.restore(np.array([record.targets[node], *map(record.input_of, terms)]))
    trends = [np.ones(grid.samples), *grid.restore(record.known_states[node])]
    trends += [np.linspace(-1, 1, grid.samples)] * ramp
    return moments.TrendedSignals(
        signals, np.array([one / (np.linalg.norm(one) or 1.0) for one in trends])
    )


def _most_order(node: str, terms: Sequence[Term], records: Sequence[moments.TrendedSignals]) -> int:
    """The highest order that leaves enough rows for its regressors."""
    orders = np.arange(_LEAST_ORDER, _MOST_ORDER + 1)
    lost = orders + max([0, *(term.delay for term in terms)])
    rows = np.sum([np.maximum(one.samples - lost - len(one.trends), 0) for one in records], axis=0)
    needed = _ROWS_PER_REGRESSOR * orders * (1 + len(terms))
    affordable = orders[(rows >= needed) & (rows >= 0.75 * rows[0])]
    if not affordable.size:
        raise DataError(
            f"Too few samples: the edges into {node!r} need at least {needed[0] + lost[0] + 2} in "
            "one experiment. Record more data."
        )
    return int(affordable[-1])


def _last_echo(
    terms: Sequence[Term],
    records: Sequence[moments.TrendedSignals],
    residuals: Sequence[Array],
    horizon: int,
) -> int:
    """The latest lag beyond the horizon at which an input of open delay peaks in the residual.

    It is `-_FIRST_HORIZON` if no such cross-correlation is significant.
    """
    record, residual = max(zip(records, residuals, strict=True), key=lambda pair: len(pair[1]))
    last, echoes = min(_LONGEST_DELAY, record.samples // 5), [-_FIRST_HORIZON]
    for term, signal in zip(terms, record.signals[1:], strict=True):
        if term.matrix != "H" and term.declared and term.declared.delay is None and last > horizon:
            products = np.abs(np.correlate(residual[horizon:], signal[:-last]))
            chance = np.linalg.norm(residual) * np.linalg.norm(signal) / np.sqrt(len(signal))
            if products.max() > _ECHO * chance:
                echoes.append(horizon + int(products.argmax()))
    return max(echoes)


def _ramp_energy(values: Array) -> float:
    ramp = np.linspace(-1, 1, len(values))
    return float((ramp @ values) ** 2 / (ramp @ ramp)) if len(values) > 2 else 0.0


@attrs.frozen(eq=False)
class _Regression:
    """The regression on the `kept` inputs, at the best order within a horizon."""

    terms: Sequence[Term]
    kept: tuple[int, ...]
    regressors: Indices
    """(signal, lag) rows, order by order. Signal 0 is the target."""
    gram: Array
    rows: int
    start: int
    order: int
    coefficients: Array
    inverse: Array
    """The inverse of the Cholesky factor."""
    variance: float

    @classmethod
    def of(
        cls, records: Sequence[moments.TrendedSignals], terms: Sequence[Term], horizon: int
    ) -> "_Regression":
        first = np.array([(0, 1), *((i, term.delay) for i, term in enumerate(terms, 1))])
        regressors = np.concatenate([np.add(first, (0, lag)) for lag in range(horizon)])
        sums = moments.LagMoments.of(records, int(regressors[:, 1].max()))
        gram = sums.gram(np.vstack([regressors, (0, 0)]))
        return cls._solved(terms, tuple(range(len(terms))), regressors, gram, sums.rows, sums.lags)

    @classmethod
    def _solved(
        cls,
        terms: Sequence[Term],
        kept: tuple[int, ...],
        regressors: Indices,
        gram: Array,
        rows: int,
        start: int,
    ) -> "_Regression":
        regression, width = Regression.of(gram), 1 + len(kept)
        sums = regression.residual_sums()[::width] + 1e-3 * NUMERICAL_FLOOR * gram[-1, -1] + 1e-300
        counts = width * np.arange(len(sums))
        scores = rows * np.log(sums) + _PENALTY * counts * rows / (rows - counts)
        order = _LEAST_ORDER + int(scores[_LEAST_ORDER:].argmin())
        count = order * width
        solved = regression.coefficients(count)[:, 0], regression.inverse_factor[:count, :count]
        variance = float(sums[order] / (rows - count))
        return cls(terms, kept, regressors, gram, rows, start, order, *solved, variance)

    @property
    def standard_errors(self) -> Array:
        return np.asarray(np.sqrt(self.variance * np.sum(self.inverse**2, axis=0)))

    def pruned(self) -> "_Regression":
        """Drop, weakest first, the optional inputs with a low Wald statistic ``bᵀ cov(b)⁻¹ b``."""
        width = 1 + len(self.kept)
        evidence = {}
        for place, index in enumerate(self.kept, 1):
            if self.terms[index].optional:
                own, columns = self.coefficients[place::width], self.inverse[:, place::width]
                evidence[index] = own @ np.linalg.solve(columns.T @ columns, own) / self.variance
        weakest = min(evidence, key=evidence.__getitem__, default=None)
        if weakest is None or evidence[weakest] > self.order + _NEEDED * np.sqrt(2 * self.order):
            return self
        used = self.regressors[:, 0] != weakest + 1
        gram = self.gram[np.ix_(*[np.append(used, True)] * 2)]
        kept = tuple(index for index in self.kept if index != weakest)
        smaller = self._solved(self.terms, kept, self.regressors[used], gram, self.rows, self.start)
        return smaller.pruned()

    def polynomials(self, values: Array) -> list[Array]:
        """A value for each coefficient, as polynomials in q⁻¹: the target's, then each input's."""
        width = 1 + len(self.kept)
        return [
            np.concatenate([np.zeros(lag), values[place::width]])
            for place, lag in enumerate(self.regressors[:width, 1])
        ]

    def settling(self, records: Sequence[moments.TrendedSignals]) -> int:
        """After how many samples the unknown past adds less to the residual than the noise does."""
        signals = max(records, key=lambda record: record.samples).signals
        sizes = signals[[0, *(index + 1 for index in self.kept)]].var(axis=1)
        unknown = np.zeros(self.start + 1)
        for size, values in zip(sizes, self.polynomials(self.coefficients), strict=True):
            unknown[: len(values) - 1] += size * np.cumsum(values[:0:-1] ** 2)[::-1]
        return int(np.argmax(unknown <= self.variance / 2))

    def residual(self, record: moments.TrendedSignals) -> Array:
        signals = record.signals[[0, *(index + 1 for index in self.kept)]]
        pairs = zip(signals, self.polynomials(self.coefficients), strict=True)
        return np.asarray(signals[0] - sum(np.convolve(*pair)[: record.samples] for pair in pairs))
