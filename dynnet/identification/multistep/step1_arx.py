"""Step 1: the high-order ARX model of all nodes."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.identification.multistep.lags import search_horizon
from dynnet.identification.multistep.problem import Drive, MultistepProblem
from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.moments import LagMoments, columns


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
        problem: MultistepProblem,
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
        """The small-sample AIC for each sample, ``log det Λ̂ + m (N + k) / (N - k - m - 1)``.

        There are m targets with k coefficients each (Bedrick and Tsai, Biometrics, 1994).
        """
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


def fit_arx(problem: MultistepProblem, order: int, automatic: bool) -> Arx:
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
