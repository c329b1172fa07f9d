"""Steps 3.2 and 3.3: weighted null-space fitting of rational edges to impulse responses.

For an edge L / F with estimated response η̂, the equations ``F η̂ - L = 0`` are linear in the
coefficients: ``η̂ - Q θ = 0``. At the truth their residual is ``T (η̂ - η)``, with T the Toeplitz
matrix of F, so the best weight is ``T⁻ᵀ P⁻¹ T⁻¹``. The paper prints the transposes the other way.
"""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import signal

from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import Regression

TOLERANCE = 1e-4
MOST_ITERATIONS = 100


@attrs.frozen(eq=False)
class Term:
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
        matrix = np.zeros((len(response), self.size + 1))
        for lag in range(1, self.den + 1):
            matrix[lag:, lag - 1] = -response[: max(len(response) - lag, 0)]
        matrix[self.free_lags, range(self.den, self.size)] = 1.0
        matrix[:, -1] = response
        return matrix[self.first_lag :]

    def polynomials(self, theta: Array, fixed: float | None = None) -> tuple[Array, Array]:
        """L and F. A value for `fixed` replaces the coefficients that are not estimated."""
        num = np.zeros(self.delay + self.num)
        if self.first_lag > 0 and fixed is None:
            num[0] = self.response[0]
        num[self.free_lags] = theta[self.den :]
        return num, np.concatenate([[1.0 if fixed is None else fixed], theta[: self.den]])


@attrs.frozen(eq=False)
class WnsfFit:
    """θ̂_j, split by edge."""

    terms: tuple[Term, ...]
    parameters: list[Array]
    misfit: float
    """The weighted squared distance between the fitted responses and η̂."""
    iterations: int
    converged: bool

    @property
    def polynomials(self) -> list[tuple[Array, Array]]:
        """L and F of each edge."""
        return [
            term.polynomials(theta) for term, theta in zip(self.terms, self.parameters, strict=True)
        ]


def fit_wnsf(terms: Sequence[Term], weight: Array, most: int = MOST_ITERATIONS) -> WnsfFit:
    """Iterate the weighted least squares until θ changes by less than `TOLERANCE`.

    `weight` is a square root of P⁻¹: ``weight.T @ weight`` is the regressors' Gram matrix.
    """
    problem = _Problem.of(terms, weight)
    equations = [term.equations(term.response) for term in terms]
    theta = problem.solve(equations)
    iterations, converged = 0, not any(term.den for term in terms)
    while not converged and iterations < most:
        new = problem.solve(problem.filtered(equations, theta))
        converged = _is_small(new - theta, theta)
        theta, iterations = new, iterations + 1
    return WnsfFit(tuple(terms), problem.split(theta), problem.misfit(theta), iterations, converged)


def standard_errors(fit: WnsfFit, weight: Array, variance: float) -> list[tuple[Array, Array]]:
    """The standard errors of each edge's L and F, from ``variance (Qᵀ W Q)⁻¹``."""
    problem = _Problem.of(fit.terms, weight)
    theta = np.concatenate([np.zeros(0), *fit.parameters])
    matrix = problem.weighted(problem.filtered(problem.fitted_equations(theta), theta))
    inverse = Regression.of(matrix.T @ matrix).inverse_factor
    errors = problem.split(np.sqrt(variance * np.sum(inverse**2, axis=0)))
    return [term.polynomials(part, 0.0) for term, part in zip(fit.terms, errors, strict=True)]


def _is_small(step: Array, theta: Array) -> bool:
    return bool(np.linalg.norm(step) <= TOLERANCE * np.linalg.norm(theta))


@attrs.frozen(eq=False)
class _Problem:
    terms: Sequence[Term]
    weights: list[Array]
    """The columns of the weight that belong to each term."""
    spans: list[slice]

    @classmethod
    def of(cls, terms: Sequence[Term], weight: Array) -> "_Problem":
        lags = np.cumsum([0, *(len(term.response) - term.first_lag for term in terms)]).tolist()
        sizes = np.cumsum([0, *(term.size for term in terms)]).tolist()
        weights = [np.ascontiguousarray(weight[:, span]) for span in map(slice, lags, lags[1:])]
        return cls(terms, weights, list(map(slice, sizes, sizes[1:])))

    def split(self, theta: Array) -> list[Array]:
        return [theta[span] for span in self.spans]

    def filtered(self, equations: Sequence[Array], theta: Array) -> list[Array]:
        """T⁻¹ times each edge's equations. An unstable F is mirrored, or T⁻¹ would overflow."""
        return [
            signal.lfilter([1.0], rational.mirrored(term.polynomials(part)[1]), matrix, axis=0)
            if term.den
            else matrix
            for term, part, matrix in zip(self.terms, self.split(theta), equations, strict=True)
        ]

    def weighted(self, equations: Sequence[Array]) -> Array:
        parts = [weight @ matrix for weight, matrix in zip(self.weights, equations, strict=True)]
        return np.column_stack([*(part[:, :-1] for part in parts), sum(p[:, -1] for p in parts)])

    def solve(self, equations: Sequence[Array]) -> Array:
        matrix = self.weighted(equations)
        return Regression.of(matrix.T @ matrix).coefficients()[:, 0]

    def responses(self, theta: Array) -> list[Array]:
        return [
            rational.impulse_response(*term.polynomials(part), len(term.response))
            for term, part in zip(self.terms, self.split(theta), strict=True)
        ]

    def fitted_equations(self, theta: Array) -> list[Array]:
        return [
            term.equations(one) for term, one in zip(self.terms, self.responses(theta), strict=True)
        ]

    def residual(self, theta: Array) -> Array:
        return np.asarray(
            sum(
                weight @ (term.response - response)[term.first_lag :]
                for weight, term, response in zip(
                    self.weights, self.terms, self.responses(theta), strict=True
                )
            )
        )

    def misfit(self, theta: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            misfit = float(np.sum(self.residual(theta) ** 2))
        return misfit if np.isfinite(misfit) else np.inf
