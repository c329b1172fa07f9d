"""Steps 1 and 2.1: the high-order ARX model, whose residual reconstructs the innovation."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.identification.orders import search_horizon
from dynnet.identification.problem import Drive, Problem
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.filtering import apply_responses
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.moments import BorrowedRecord, LagMoments, Record, columns, without_trends

# Residual variances below this, in a signal of unit variance, are the arithmetic's own error.
NUMERICAL_FLOOR = 1e-10


@attrs.frozen(eq=False)
class Arx:
    """The regression of some nodes' targets on the past, for every order up to `order`."""

    moments: LagMoments
    regressors: Indices
    targets: tuple[int, ...]
    regression: Regression
    width: int
    """How many regressors each lag adds."""
    order: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        moments: LagMoments,
        nodes: Sequence[str],
        drives: Sequence[Drive],
        order: int,
    ) -> "Arx":
        """Regress `nodes` on `order` lags of all nodes and of `drives`."""
        first = [(row, 1) for row in range(len(problem.model.nodes))]
        first += [(drive.row, int(not drive.exogenous)) for drive in drives]
        regressors = np.concatenate([np.add(first, (0, lag)) for lag in range(order)])
        targets = tuple(problem.targets[problem.row[node]] for node in nodes)
        gram = moments.gram(np.vstack([regressors, columns(targets, [0])]))
        regression = Regression.of(gram, len(targets))
        return cls(moments, regressors, targets, regression, len(first), order)

    def at(self, order: int) -> "Arx":
        """The model of a lower order, on the same rows."""
        return attrs.evolve(self, order=order)

    def for_targets(self, places: Sequence[int]) -> "Arx":
        """The model of some of the nodes, on the same regressors."""
        targets = tuple(self.targets[place] for place in places)
        return attrs.evolve(self, targets=targets, regression=self.regression.for_targets(places))

    @property
    def parameters(self) -> float:
        """The number of independent coefficients for each node."""
        return float(self.regression.degrees_of_freedom[self.order * self.width])

    @property
    def residual_gram(self) -> Array:
        """N Λ̂, in the paper's terms."""
        return self.regression.residual_gram(self.order * self.width)

    @property
    def covariance(self) -> Array:
        """The covariance of the innovation, corrected for the coefficients that were fitted."""
        return self.residual_gram / (self.moments.rows - self.parameters)

    @property
    def criterion(self) -> float:
        """Akaike's criterion with the small-sample correction, for each row."""
        rows, outputs = self.moments.rows, len(self.targets)
        floored = self.residual_gram / rows + NUMERICAL_FLOOR * np.eye(outputs)
        spare = max(rows - self.parameters - outputs - 1, 1e-9)
        return float(np.linalg.slogdet(floored)[1] + outputs * (rows + self.parameters) / spare)

    def best(self, least: int) -> "Arx":
        """The order from `least` on with the lowest criterion."""
        orders = range(min(least, self.order), self.order + 1)
        if len(orders) == 1:
            return self
        return min(map(self.at, orders), key=lambda arx: arx.criterion)

    def whitening_filter(self, signals: int) -> Array:
        """The impulse responses from the rows of a record to the residuals."""
        count = self.order * self.width
        responses = np.zeros((len(self.targets), signals, self.order + 1))
        rows, lags = self.regressors[:count].T
        responses[:, rows, lags] = -self.regression.coefficients(count).T
        responses[np.arange(len(self.targets)), self.targets, 0] += 1.0
        return responses


@attrs.frozen(eq=False)
class Innovation:
    """ε_a, the innovation of the leading nodes: one array for each record, zero before `start`."""

    leading: tuple[str, ...]
    signals: tuple[Array, ...]
    start: int
    covariance: Array
    error_share: float
    """About how much of the true innovation's variance the reconstruction misses."""


def fit_arx(problem: Problem, order: int, automatic: bool) -> Arx:
    """Step 1's model of all nodes, of this order or, if `automatic`, the best from it on."""
    nodes = problem.model.nodes
    drives = problem.drives_of(nodes)

    def fit(lags: int) -> Arx:
        return Arx.of(problem, problem.moments(lags), nodes, drives, lags)

    def choose(horizon: int) -> tuple[int, Arx]:
        best = fit(horizon).best(order)
        return best.order, best

    if not automatic:
        return fit(order)
    best = search_horizon(problem, len(nodes) + len(drives), order, choose)
    return best if best.order == best.moments.lags else fit(best.order)


def reconstruct_innovation(
    problem: Problem, arx: Arx, leading: Sequence[str], least: int
) -> Innovation:
    """Step 2.1: refit the leading nodes without r_b, at the best order from `least` on.

    Leaving out r_b is right only if H_a is minimum phase. Where the fit shows that it is not,
    r_b stays in.
    """
    if not leading:
        empty = tuple(np.zeros((0, length)) for length in problem.lengths)
        return Innovation((), empty, 0, np.zeros((0, 0)), 0.0)
    fits = [arx.for_targets([problem.row[node] for node in leading])]
    if (drives := problem.drives_of(leading)) != problem.drives_of(problem.model.nodes):
        fits.insert(0, Arx.of(problem, arx.moments, leading, drives, arx.order))
    best = min((fit.best(least) for fit in fits), key=lambda fit: fit.criterion)
    responses = problem.mixing.T @ best.whitening_filter(len(problem.rounding))
    signals = tuple(residuals(responses, record, best.order) for record in problem.records)
    share = best.parameters / best.moments.rows
    return Innovation(tuple(leading), signals, best.order, best.covariance, share)


def residuals(responses: Array, record: Record | BorrowedRecord, start: int) -> Array:
    """The record through a whitening filter, without trends, and zero before `start`."""
    if record.samples <= start:
        return np.zeros((len(responses), record.samples))
    used = np.flatnonzero(responses.any(axis=(0, 2)))
    filtered = apply_responses(responses[:, used], [record.signals[row] for row in used])
    return without_trends(filtered, record.trends, start)
