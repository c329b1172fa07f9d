"""Steps 3.2 and 3.3: weighted null-space fitting of rational edges to impulse responses.

For an edge L / F with estimated response η̂, the equations ``F η̂ - L = 0`` are linear in the
coefficients: ``η̂ - Q θ = 0``. At the truth their residual is ``T (η̂ - η)``, with T the Toeplitz
matrix of F, so the best weight is ``T⁻ᵀ P⁻¹ T⁻¹``. The paper prints the transposes the other way.

The method is that of Galrinho, Rojas and Hjalmarsson (IEEE TAC, 2019).
"""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, spans_of
from dynnet.numerics.filtering import divide
from dynnet.numerics.least_squares import Regression, solve_gram

# The relative change of θ at which the iteration has converged, as in the paper.
TOLERANCE = 1e-4
# A larger misfit counts as infinite.
_OVERFLOW = 1e100


@attrs.frozen(eq=False)
class ImpulseResponse:
    """One edge: its estimated impulse response, and the orders to fit to it."""

    response: Array
    """From lag 0. What comes before `first_lag` is fixed, not estimated."""
    first_lag: int
    delay: int
    num: int
    den: int

    @property
    def free_lags(self) -> range:
        """The lags of the numerator coefficients to estimate."""
        return range(max(self.delay, self.first_lag), self.delay + self.num)

    @property
    def size(self) -> int:
        """The number of coefficients to estimate."""
        return self.den + len(self.free_lags)

    def equations(self, response: Array) -> Array:
        """[Q, η] for a response: the columns of F's coefficients, then L's, then the response."""
        matrix = np.zeros((len(response), self.size + 1), order="F")
        for lag in range(1, self.den + 1):
            matrix[lag:, lag - 1] = -response[: max(len(response) - lag, 0)]
        for column, lag in enumerate(self.free_lags, self.den):
            matrix[lag, column] = 1.0
        matrix[:, -1] = response
        return matrix[self.first_lag :]

    def denominator(self, theta: Array, first: float = 1.0) -> Array:
        """F, whose leading coefficient is `first`."""
        den = np.empty(self.den + 1)
        den[0], den[1:] = first, theta[: self.den]
        return den

    def polynomials(self, theta: Array, fixed: float | None = None) -> tuple[Array, Array]:
        """L and F. A value for `fixed` replaces the coefficients that are not estimated."""
        num = np.zeros(self.delay + self.num)
        if self.first_lag > 0 and fixed is None:
            num[0] = self.response[0]
        num[max(self.delay, self.first_lag) :] = theta[self.den :]
        return num, self.denominator(theta, 1.0 if fixed is None else fixed)

    def response_of(self, theta: Array) -> Array:
        """The impulse response of L / F, as long as the estimated one."""
        num, den = self.polynomials(theta)
        impulse = np.zeros(len(self.response))
        impulse[: len(num)] = num[: len(impulse)]
        return divide(den, impulse)


@attrs.frozen(eq=False)
class WeightedEquations:
    """The weighted equations of all edges into one node. θ holds each edge's F, then its L."""

    terms: tuple[ImpulseResponse, ...]
    spans: tuple[slice, ...]
    """Where each term's coefficients are in θ."""
    _weights: list[Array]

    @classmethod
    def of(cls, terms: Sequence[ImpulseResponse], weight: Array) -> "WeightedEquations":
        """`weight` is a square root of P⁻¹: ``weight.T @ weight`` is the Gram matrix of η."""
        lags = spans_of(len(term.response) - term.first_lag for term in terms)
        weights = [np.ascontiguousarray(weight[:, span]) for span in lags]
        return cls(tuple(terms), spans_of(term.size for term in terms), weights)

    def polynomials(self, theta: Array) -> list[tuple[Array, Array]]:
        """L and F of each edge."""
        return [t.polynomials(theta[span]) for t, span in zip(self.terms, self.spans, strict=True)]

    def weighted(self, blocks: Sequence[Array], theta: Array | None) -> Array:
        """[Q, η] of all edges, times a root of the weight at θ (P⁻¹ alone, for `None`)."""
        parts = []
        for term, span, weight, block in zip(
            self.terms, self.spans, self._weights, blocks, strict=True
        ):
            if theta is not None and term.den:
                # An unstable F is mirrored, or T⁻¹ would overflow.
                block = divide(rational.mirrored(term.denominator(theta[span])), block)
            parts.append(weight @ block)
        if len(parts) == 1:
            return parts[0]
        return np.column_stack([*(part[:, :-1] for part in parts), sum(p[:, -1] for p in parts)])

    def residual(self, theta: Array) -> Array:
        """The weighted difference between η̂ and the responses of θ."""
        return np.asarray(
            sum(
                weight @ (term.response - response)[term.first_lag :]
                for weight, term, response in zip(
                    self._weights, self.terms, self._responses(theta), strict=True
                )
            )
        )

    def misfit(self, theta: Array) -> float:
        """The squared length of `residual`: what θ adds to the residual sum of squares."""
        with np.errstate(over="ignore", invalid="ignore"):
            residual = self.residual(theta)
            misfit = float(residual @ residual)
        return misfit if misfit < _OVERFLOW else np.inf

    def jacobian(self, theta: Array) -> Array:
        """The derivative of the weighted responses: Q at the responses of θ, weighted."""
        blocks = [
            t.equations(one) for t, one in zip(self.terms, self._responses(theta), strict=True)
        ]
        return self.weighted(blocks, theta)[:, :-1]

    def _responses(self, theta: Array) -> list[Array]:
        return [t.response_of(theta[span]) for t, span in zip(self.terms, self.spans, strict=True)]


@attrs.frozen(eq=False)
class WnsfFit:
    """θ̂_j, and how it was reached."""

    equations: WeightedEquations
    theta: Array
    misfit: float
    iterations: int
    converged: bool
    safeguarded: bool = False

    @property
    def polynomials(self) -> list[tuple[Array, Array]]:
        """L and F of each edge."""
        return self.equations.polynomials(self.theta)

    def standard_errors(self, covariance: Array, weight: Array) -> list[tuple[Array, Array]]:
        """The standard errors of each edge's L and F, from the covariance of η̂ and its `weight`."""
        errors = np.full(len(self.theta), np.inf)
        if np.isfinite(self.misfit):
            jacobian = self.equations.jacobian(self.theta)
            inverse = Regression.of(jacobian.T @ jacobian, 0).inverse_factor
            gain = inverse.T @ (inverse @ jacobian.T) @ weight
            errors = np.sqrt(np.abs(np.sum((gain @ covariance) * gain, axis=1)))
        pairs = zip(self.equations.terms, self.equations.spans, strict=True)
        return [term.polynomials(errors[span], 0.0) for term, span in pairs]


def fit_wnsf(terms: Sequence[ImpulseResponse], weight: Array, most: int) -> WnsfFit:
    """Solve with the weight P⁻¹ (Step 3.2), then reweight until θ settles (Step 3.3)."""
    equations = WeightedEquations.of(terms, weight)
    blocks = [term.equations(term.response) for term in terms]

    def solve(at: Array | None) -> Array:
        matrix = equations.weighted(blocks, at)
        gram = matrix.T @ matrix
        return solve_gram(gram[:-1, :-1], gram[:-1, -1])

    theta = solve(None)
    iterations, converged = 0, not any(term.den for term in terms)
    while not converged and iterations < most:
        theta, before = solve(theta), theta
        iterations, converged = iterations + 1, is_small(theta - before, before)
    return WnsfFit(equations, theta, equations.misfit(theta), iterations, converged)


def is_small(step: Array, theta: Array) -> bool:
    """The paper's test of convergence, ``‖step‖ ≤ TOLERANCE ‖θ‖``."""
    return bool(step @ step <= TOLERANCE**2 * (theta @ theta))
