"""The interface through which the search and the results use any likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Generic, Self, TypeVar

import attrs
import numpy as np

from dynnet.identification.optimiser import Bound, Quadratic, evolved
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import Part, TermKey
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.fourier import Grid
from dynnet.numerics.least_squares import eliminate

# Added in `beyond`, relative to a direction's information before θ is eliminated, so that a
# direction that θ already spans shows no gain. The value is an empirical choice.
_RIDGE = 1e-9


@attrs.frozen(eq=False)
class Direction:
    """A way to extend a part: `source` of `matrix`, through ``num / den``, into `target`."""

    matrix: str
    source: str
    target: str
    num: Array
    den: Array


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Fit(ABC):
    """A likelihood evaluated at one part, with the iterations and convergence of its descent."""

    iterations: int = 0
    converged: bool = False

    @property
    @abstractmethod
    def part(self) -> Part:
        """The rows and their terms, which hold θ."""

    @property
    @abstractmethod
    def deviance(self) -> float:
        """Minus twice the log-likelihood, less ``1 + log 2π`` for each logged value."""

    @property
    @abstractmethod
    def allowance(self) -> float:
        """The expected drop in deviance from values that are fitted beside θ, such as states."""

    @property
    @abstractmethod
    def radii(self) -> stability.Radii:
        """The bounds on poles and zeros."""

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """The frequencies of the longest record."""

    @property
    @abstractmethod
    def noise_covariance(self) -> Array:
        """Λ, in the order of the part's sources."""

    @property
    @abstractmethod
    def variances(self) -> Mapping[str, float]:
        """The variance of each node's innovation, or of the residual of a dependent node."""

    @property
    @abstractmethod
    def in_valley(self) -> bool:
        """Whether an exact relation gives the deviance a narrow, curved valley."""

    @abstractmethod
    def extended(self, extra: Sequence[Direction]) -> Quadratic:
        """The quadratic model of the deviance in θ and then in the `extra` directions."""

    @abstractmethod
    def along(self, key: TermKey) -> tuple[ComplexArray, Array]:
        """The gradient by an edge's response at each frequency of `grid`, and the information."""

    @abstractmethod
    def at(self, part: Part) -> Self:
        """The fit of another part, on the same likelihood."""

    @abstractmethod
    def covariance(self, exact: bool = True) -> Array:
        """The covariance of θ. It is NaN where the data do not determine θ."""

    @abstractmethod
    def inputs_of(self, name: str) -> Iterable[Array]:
        """A logged signal in each record; nothing for one that is hidden."""

    @property
    def parameters(self) -> Array:
        """θ."""
        return self.part.coefficients

    @property
    def bounds(self) -> Sequence[Bound]:
        """The constraints on θ: stability, and variances that are not negative."""
        return list(stability.bounds(self.part, self.radii))

    @cached_property
    def quadratic(self) -> Quadratic:
        """The quadratic model of the deviance near θ."""
        return self.extended(())

    @cached_property
    def noise_correction(self) -> float:
        """The sum of log |zero| over the zeros of det H_a outside the unit circle."""
        return float(np.log(np.abs(stability.noise_zeros(self.part))).sum())

    def moved(self, parameters: Array) -> Self:
        """The fit at another θ."""
        return self.at(self.part.with_coefficients(parameters))

    def quadratic_at(self, other: Self) -> Quadratic:
        """The quadratic model at `other`, with this fit's weights if the likelihood fits any."""
        return other.quadratic

    def marked(self, iterations: int, converged: bool) -> Self:
        """A copy that records the iterations and convergence of the descent."""
        return evolved(self, iterations=iterations, converged=converged)

    def beyond(self, extra: Sequence[Direction]) -> Quadratic:
        """The quadratic model in the `extra` directions alone, with θ eliminated.

        Its gradient g and information J give the score statistic ``gᵀ J⁻¹ g``.
        """
        model = self.extended(extra)
        left = eliminate(model.bordered(), len(self.parameters))
        # The information left in a direction that θ already spans is rounding error.
        ridge = _RIDGE * np.abs(np.diagonal(model.gram))[len(self.parameters) :] + 1e-300
        return Quadratic(left[:-1, :-1] + np.diag(ridge), left[-1, :-1])


AnyFit = TypeVar("AnyFit", bound=Fit)


class Likelihood(ABC, Generic[AnyFit]):
    """The likelihood of some data, as a function of a part."""

    @abstractmethod
    def at(self, part: Part, near: AnyFit | None = None) -> AnyFit:
        """Evaluate the likelihood at a part, without a descent. A fit `near` it may save work."""

    @abstractmethod
    def admissible(self, part: Part) -> Part:
        """The nearest part from which a descent can start."""

    @abstractmethod
    def joined(self, fits: Sequence[AnyFit]) -> AnyFit:
        """The fits of several parts as one."""

    @abstractmethod
    def apart(self, fit: AnyFit, least_gain: float) -> list[Part]:
        """Split a fit into the smallest parts that can be solved separately.

        Two noise sources stay together if their correlation gains more than `least_gain` in
        deviance.
        """
