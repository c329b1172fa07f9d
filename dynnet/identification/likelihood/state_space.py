"""The likelihood of what is logged, for a network that is given as state equations.

The deviance is ``Σ (log det S_t + ε_tᵀ S_t⁻¹ ε_t)`` up to a constant, for the innovations ε of the
Kalman filter and their covariances S (Schweppe, IEEE Transactions on Information Theory, 1965).
Unlike `observed_output`, it keeps the levels of the signals, which here are physical. Sampling
makes every node depend on every other, so it cannot be evaluated edge by edge.
"""

from functools import cached_property
from typing import Self

import attrs
import numpy as np

from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.identification.optimiser import Box, Quadratic, evolved
from dynnet.identification.parametrisations.components import ScaledParameters
from dynnet.model.physical.equations import slopes, with_complex_steps
from dynnet.numerics.arrays import Array
from dynnet.numerics.sampling import Sampled
from dynnet.numerics.state_derivatives import covariance_slopes, gradient, information
from dynnet.numerics.state_filter import Filtered

# Above this `PhysicalRecords.work` a step takes seconds, so it uses an approximate information.
_MOST_EXACT_WORK = 2e8
# The derivatives are taken for this many values at a time, which keeps them in the CPU's cache.
_VALUES_AT_A_TIME = 1 << 15


@attrs.frozen(eq=False, slots=False)
class StateSpaceFit:
    """A physical network at one θ, as the optimiser sees it."""

    records: PhysicalRecords
    scaled: ScaledParameters
    parameters: Array
    iterations: int = 0
    converged: bool = False
    in_valley: bool = attrs.field(default=True, init=False)
    """True, as the components around a hidden node can offset each other along a curve."""

    @property
    def values(self) -> Array:
        """The value of each component."""
        return self.scaled.values(self.parameters)

    @cached_property
    def filtered(self) -> list[Filtered]:
        """The output of the Kalman filter for each experiment."""
        return self.records.filtered(self.values)

    @cached_property
    def deviance(self) -> float:
        """Minus twice the log-likelihood of the readings, in the user's units."""
        with np.errstate(all="ignore"):
            try:
                total = sum(one.deviance for one in self.filtered)
            except np.linalg.LinAlgError:
                return np.inf
        units = 2 * self.records.counts @ np.log(self.records.output_units)
        return float(total + units) if np.isfinite(total) else np.inf

    @property
    def is_large(self) -> bool:
        """Whether the problem is so large that a step takes seconds."""
        return self.records.work > _MOST_EXACT_WORK

    @property
    def bounds(self) -> Box:
        """Where the next step may end."""
        return self.scaled.box(self.parameters)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The quadratic model of the deviance near θ, damped to keep a step short."""
        gram = (
            sum(information(*one, sketch=True) for one in self._slopes)
            if self.is_large
            else self.information
        )
        return Quadratic(gram + np.diag(self.scaled.damping(self.parameters)), self.gradient)

    @property
    def gradient(self) -> Array:
        """The gradient of the log-likelihood by θ."""
        return np.asarray(np.sum([gradient(*one) for one in self._slopes], axis=0))

    @cached_property
    def information(self) -> Array:
        """The Fisher information on θ."""
        return np.asarray(np.sum([information(*one) for one in self._slopes], axis=0))

    @cached_property
    def _slopes(self) -> list[tuple[Filtered, Sampled, Array]]:
        """For each experiment, the derivatives of the system and of its steady filter."""
        records, count = self.records, len(self.parameters)
        stepped = self.scaled.values(with_complex_steps(self.parameters, np.ones(count)))
        pairs = list(zip((data.dt for data in records.experiments), self.filtered, strict=True))
        n, shape = len(records.state_units), self.filtered[0].system.matrix.shape
        systems = {
            dt: Sampled(n, np.empty((count, *shape)), np.empty((count, shape[0], shape[0])))
            for dt, _ in pairs
        }
        for begin in range(0, count, length := max(_VALUES_AT_A_TIME // n**2, 1)):
            span = slice(begin, begin + length)
            for dt, one in records.systems(stepped[span]).items():
                systems[dt].matrix[span], systems[dt].covariance[span] = (
                    slopes(one.matrix),
                    slopes(one.covariance),
                )
        return [(one, systems[dt], covariance_slopes(one, systems[dt])) for dt, one in pairs]

    def moved(self, parameters: Array) -> Self:
        """The fit at another θ."""
        return attrs.evolve(self, parameters=parameters)

    def quadratic_at(self, other: Self) -> Quadratic:
        """The quadratic model of the deviance at `other`."""
        return other.quadratic

    def marked(self, iterations: int, converged: bool) -> Self:
        """A copy that adds the iterations of a descent, and records its convergence."""
        return evolved(self, iterations=self.iterations + iterations, converged=converged)
