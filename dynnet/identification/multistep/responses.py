"""The regression of Steps 2.2 and 3.1: each node on impulse responses of its inputs.

The inputs are the node's parents, excitations with unknown edges, and the reconstructed
innovation, which stands in for the noise.
"""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from dynnet.identification.multistep.lags import lags_needed, search_horizon, settling_rows
from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.step2_1_innovation import Innovation
from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.model.edges import Unknown
from dynnet.numerics.arrays import Array, Indices, spans_of
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.moments import BorrowedRecord, LagMoments

# A response gets this multiple of the lags that AIC chooses. Truncation biases the estimate, while
# a few extra lags add little variance.
_LENGTH_MARGIN = 1.5
# A response gets at least this multiple of log N lags. Empirical.
_LEAST_LENGTH_PER_LOG_ROW = 2.0


@attrs.frozen
class Input:
    """An edge to estimate, as a term in its node's regression."""

    matrix: str
    source: str
    row: int
    """The source's row in the records of `response_records`."""
    orders: Unknown
    direct: float | None = None
    """The direct term of a noise edge, which is fixed before this regression."""

    @property
    def first_lag(self) -> int:
        """The first lag that is estimated."""
        return max(self.orders.delay or 0, int(self.matrix != "R"))

    def lags(self, length: int) -> range:
        """The lags estimated in a regression that reaches back `length` samples."""
        if self.orders.den == 0 and None not in (self.orders.num, self.orders.delay):
            length = min(length, lags_needed(self.orders, 0))
        return range(self.first_lag, length + 1)


def measured_inputs(problem: MultistepProblem, node: str) -> list[Input]:
    """The edges of G and R into `node` that are to be estimated."""
    return [
        Input(edges.matrix, source, problem.row[source], edge)
        for edges in (problem.model.G, problem.model.R)
        for source, edge in edges.into(node).items()
        if isinstance(edge, Unknown)
    ]


def target_row(problem: MultistepProblem, node: str) -> int:
    """The row of a node's target in the records of `response_records`."""
    return len(problem.row) + problem.row[node]


def noise_row(problem: MultistepProblem, source: int) -> int:
    """The row of a noise source in the records of `response_records`."""
    return len(problem.row) + len(problem.targets) + source


def measured_rows(problem: MultistepProblem) -> list[int]:
    """Where the rows before the noise are in the problem's own records."""
    return [*range(len(problem.row)), *problem.targets]


def response_records(problem: MultistepProblem, noise: Sequence[Array]) -> list[BorrowedRecord]:
    """Records of the measured inputs, then the targets, then the noise."""
    rows = measured_rows(problem)
    return [
        BorrowedRecord((*(record.signals[row] for row in rows), *sources), record.trends)
        for record, sources in zip(problem.records, noise, strict=True)
    ]


@attrs.frozen(eq=False)
class ResponseMoments:
    """The moments of some `response_records`, computed once for each length."""

    records: Sequence[BorrowedRecord]
    innovation: Innovation
    measured: LagMoments | None = None
    """The moments of the measured signals and targets, up to the lag that Step 1 computed."""
    _known: dict[int, LagMoments] = attrs.field(factory=dict)

    def __call__(self, length: int) -> LagMoments:
        if length not in self._known:
            self._known[length] = self.of(self.records, length)
        return self._known[length]

    def of(self, records: Sequence[BorrowedRecord], length: int) -> LagMoments:
        """The moments of other `records`, which may differ from `self.records` only in noise."""
        return LagMoments.of(records, length, first_row(self.innovation, length), self.measured)


def first_row(innovation: Innovation, length: int) -> int:
    """The first sample whose regressors are all known, except the innovation's distant past."""
    return max(length, innovation.start + settling_rows(length) if innovation.start else 0)


def regressors_of(inputs: Sequence[Input], length: int) -> Indices:
    """The lags of each input in turn."""
    lags = [one.lags(length) for one in inputs]
    regressors = np.empty((sum(map(len, lags)), 2), dtype=int)
    for one, own, span in zip(inputs, lags, spans_of(map(len, lags)), strict=True):
        regressors[span, 0], regressors[span, 1] = one.row, np.arange(own.start, own.stop)
    return regressors


def gram_with_target(moments: LagMoments, regressors: Indices, target: int) -> Array:
    """The Gram matrix of the regressors followed by the target."""
    return moments.gram(np.vstack([regressors, [(target, 0)]]))


def choose_lengths(
    problem: MultistepProblem,
    moments_for: Callable[[int], LagMoments],
    innovation: Innovation,
    inputs: Mapping[str, Sequence[Input]],
    least: int,
) -> dict[str, int]:
    """For each node, how many lags cover its responses: Akaike's choice, with a margin."""

    def choose(horizon: int) -> tuple[int, dict[str, int]]:
        moments = moments_for(horizon)
        shortest = max(least, int(_LEAST_LENGTH_PER_LOG_ROW * np.log(max(moments.rows, 1))))
        lengths = {}
        for node, entering in inputs.items():
            regressors = regressors_of(entering, horizon)
            regressors = regressors[np.argsort(regressors[:, 1], kind="stable")]
            gram = gram_with_target(moments, regressors, target_row(problem, node))
            counts = np.searchsorted(regressors[:, 1], np.arange(horizon + 1), side="right")
            variances = Regression.of(gram).residual_sums()[counts] / moments.rows
            penalty = (moments.rows + counts) / np.maximum(moments.rows - counts - 2, 1e-9)
            best = int(np.argmin(np.log(variances + NUMERICAL_FLOOR) + penalty))
            lengths[node] = min(horizon, max(shortest, int(_LENGTH_MARGIN * best) + 2))
        return max(lengths.values()), lengths

    width = max(sum(len(one.lags(least + 100)) > 50 for one in row) for row in inputs.values())
    return search_horizon(problem, max(width, 1), least, choose, innovation.start)
