"""The output error of one node, from the logged signals that enter it.

The numerators, initial states and offsets are linear, and are eliminated by variable projection
(Golub and Pereyra, SIAM Journal on Numerical Analysis, 1973; the derivative of Kaufman, BIT, 1975).
The criterion is ``|L (y - ŷ)|² + ridge Σ |L ŷ_k|²``, where L is a prefilter and ŷ_k is what one
edge or initial state adds. The ridge keeps these terms from growing large and cancelling.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import attrs
import numpy as np
from scipy import signal

from dynnet.identification.focus.linearised import DAMPING
from dynnet.identification.focus.timeline import BLOCKS, Timeline
from dynnet.identification.optimiser import Bound, Quadratic, descend
from dynnet.identification.parametrisations.shared_poles import SharedPoles
from dynnet.identification.thresholds import ROW_ERROR_STOP
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram


@attrs.frozen(eq=False, slots=False)
class RowError:
    """The output-error criterion of one row, with its data.

    Attributes
    ----------
    horizon
        L is ``(1 - q⁻¹) / (1 - exp(-1 / horizon) q⁻¹)``, a high-pass filter that discounts
        errors slower than about so many samples. With infinity it is 1.
    slowness
        The weight of ``log |1 / A|²`` for each denominator A. A pole that is e times slower must
        take about this share off the criterion.
    floor
        A mean square that is added to the error's.
    """

    timeline: Timeline
    inputs: Array
    output: Array
    ridge: float
    horizon: float = np.inf
    slowness: float = 0.0
    floor: float = 0.0

    @cached_property
    def counted(self) -> Array:
        """The output, with zeros where it is skipped."""
        return np.asarray(self.output * self.timeline.counted)

    @cached_property
    def weighted(self) -> tuple[Array, Array, Array, Array]:
        """The inputs, the pulses, the steps and the output, filtered by L."""
        plain = self.inputs, self.timeline.pulses, self.timeline.steps, self.counted
        inputs, pulses, steps, output = map(self.through_filter, plain)
        return inputs, pulses, steps, output

    def through_filter(self, values: Array) -> Array:
        """Signals filtered by L."""
        if np.isinf(self.horizon):
            return values
        return np.asarray(signal.lfilter([1, -1], [1, -np.exp(-1 / self.horizon)], values))

    def fitted(self, starts: Sequence[SharedPoles]) -> "RowFit":
        """The descent from the best of some starts."""
        best = min((RowFit(self, one) for one in starts), key=lambda fit: fit.deviance)
        return descend(best, *ROW_ERROR_STOP)


@attrs.frozen(eq=False, slots=False)
class RowFit:
    """The best weights and offsets for some poles."""

    error: RowError
    poles: SharedPoles
    bounds: Sequence[Bound] = ()
    in_valley: bool = False

    @property
    def parameters(self) -> Array:
        """The denominators."""
        return self.poles.parameters

    @property
    def weights(self) -> Array:
        """The numerators and the initial states."""
        return self._linear[: -len(self.error.timeline.lengths)]

    @cached_property
    def residual(self) -> Array:
        """``L (y - ŷ)``."""
        return np.asarray(self.error.weighted[3] - self._linear @ self._columns)

    @cached_property
    def criterion(self) -> float:
        """The sum of squares, with the ridge and the floor."""
        added = self._linear @ self._normal[1] @ self._linear + self.error.floor * len(
            self.residual
        )
        return float(self.residual @ self.residual + added + 1e-300)

    @cached_property
    def deviance(self) -> float:
        """The logarithm of the criterion, and the prior against slow poles."""
        slowness = sum(np.log(response @ response) for response, _ in self._ringing)
        return float(np.log(self.criterion) + self.error.slowness * slowness)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The Gauss-Newton model near these poles, with the linear parameters projected out."""
        slopes, scale = self._slopes(self._columns), 1 / self.criterion
        cross = self._columns @ slopes.T
        gram = slopes @ slopes.T * (1 + DAMPING) - cross.T @ solve_gram(self._normal[0], cross)
        gram, gradient = scale * gram, scale * slopes @ self.residual
        for (response, slopes), span in zip(self._ringing, self.poles.pole_spans, strict=False):
            weight = self.error.slowness / (response @ response)
            gram[span, span] += weight * slopes @ slopes.T
            gradient[span] -= weight * slopes @ response
        return Quadratic(gram, gradient)

    def moved(self, parameters: Array) -> "RowFit":
        """The fit with other denominators."""
        return RowFit(self.error, self.poles.moved(parameters, self.error.timeline.radius))

    def quadratic_at(self, other: "RowFit") -> Quadratic:
        """The other fit's own quadratic model, as there are no noise weights to hold."""
        return other.quadratic

    def marked(self, iterations: int, converged: bool) -> Self:
        """This fit unchanged: candidates are judged by their error, converged or not."""
        return self

    def with_numerators(self, numerators: Array) -> Array:
        """`weights` with the given numerators, and the initial states that fit best with them."""
        count, gram = len(numerators), self._normal[0]
        right = self._columns[count:] @ self.error.weighted[3] - gram[count:, :count] @ numerators
        rest = solve_gram(gram[count:, count:], right)
        return np.append(numerators, rest[: -len(self.error.timeline.lengths)])

    def added_by(self, edge: int) -> Array:
        """What one edge adds to ``L ŷ``."""
        span = self.poles.spans(0)[edge]
        return np.asarray(self._linear[span] @ self._columns[span])

    @cached_property
    def held_out_error(self) -> float:
        """The mean square of ``y - ŷ`` on blocks that the fit has not seen."""
        return float(self.held_out @ self.held_out)

    @cached_property
    def held_out(self) -> Array:
        """For each fold in turn, ``y - ŷ`` on its block, as `Timeline.judged` scales it.

        Each refit is approximated by one Gauss-Newton step.
        """
        error, timeline, count = self.error, self.error.timeline, len(self._linear)
        plain = np.vstack([self.poles.columns(list(error.inputs), timeline.pulses), timeline.steps])
        plain *= timeline.counted
        left, plain = error.counted - self._linear @ plain, np.vstack([plain, self._slopes(plain)])
        rows = np.vstack([self._columns, self._slopes(self._columns), self.residual])
        pieces = (rows[:, timeline.blocks == block] for block in range(BLOCKS + 1))
        products = np.array([one[:-1] @ one.T for one in pieces])
        products[0, :count, :count] += self._normal[1]
        products[0, :count, -1] -= self._normal[1] @ self._linear
        found = []
        for fold in timeline.folds:
            normal = products[list(fold.fitted)].sum(axis=0)
            step = solve_gram(
                normal[:, :-1] + DAMPING * np.diag(np.diagonal(normal)), normal[:, -1]
            )
            found.append(timeline.judged(left - step @ plain, fold))
        return np.concatenate(found)

    @cached_property
    def _ringing(self) -> list[tuple[Array, Array]]:
        samples = max(self.error.timeline.lengths)
        return list(self.poles.ringing(samples)) if self.error.slowness else []

    @cached_property
    def _columns(self) -> Array:
        error, (inputs, pulses, steps, _) = self.error, self.error.weighted
        if not error.timeline.skipped:
            return np.vstack([self.poles.columns(list(inputs), pulses), steps])
        columns = self.poles.columns(list(error.inputs), error.timeline.pulses)
        return np.vstack([error.through_filter(columns * error.timeline.counted), steps])

    @cached_property
    def _normal(self) -> tuple[Array, Array]:
        """The matrix of the normal equations, and the prior's part of it."""
        gram, records = self._columns @ self._columns.T, len(self.error.timeline.lengths)
        offsets = gram[-records:]
        centred = gram - offsets.T @ solve_gram(offsets[:, -records:], offsets)
        prior = np.zeros_like(gram)
        for span in self.poles.spans(len(self.error.timeline.pulses)):
            prior[span, span] = self.error.ridge * centred[span, span]
        return gram + prior, prior

    @cached_property
    def _linear(self) -> Array:
        return solve_gram(self._normal[0], self._columns @ self.error.weighted[3])

    def _slopes(self, columns: Array) -> Array:
        return self.poles.slopes(columns, self._linear, len(self.error.timeline.pulses))
