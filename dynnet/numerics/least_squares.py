"""Least squares from Gram matrices, whose regressors may be exactly collinear."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from dynnet.numerics.arrays import Array, Indices

# Just above the rounding error of a Gram matrix with unit diagonal. It picks one of the equally
# good solutions of a singular problem, and leaves the residual as it is.
RIDGE = 1e-12
# Beyond this size, LAPACK's triangular inverse is slower than products of halves.
_MOST_INVERTED_WHOLE = 64
# An eigenvalue of a Gram matrix with unit diagonal that rounding cannot tell from zero.
_SINGULAR = 2e-14


def cholesky(gram: Array) -> tuple[Array, Array]:
    """A lower factor of `gram` plus a tiny diagonal, and that diagonal."""
    ridge = RIDGE * np.abs(gram.diagonal())
    if np.count_nonzero(ridge) < len(ridge):
        ridge[ridge == 0] = RIDGE
    for _ in range(8):
        shifted = np.array(gram, order="F")
        shifted.ravel("K")[:: len(gram) + 1] += ridge
        factor, failed = linalg.lapack.dpotrf(shifted, lower=True, overwrite_a=True)
        if not failed:
            return factor, ridge
        ridge = 100 * ridge
    raise np.linalg.LinAlgError("The Gram matrix is not positive semi-definite.")


def solve_lower(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    """Solve with a lower triangular matrix, which may be empty, or with its transpose."""
    if right.size == 0:
        return np.zeros(right.shape)
    return np.asarray(linalg.lapack.dtrtrs(factor, right, lower=True, trans=transposed)[0])


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, which may be empty."""
    if factor.size == 0:
        return factor
    if len(factor) <= _MOST_INVERTED_WHOLE:
        return np.asarray(linalg.lapack.dtrtri(factor, lower=True)[0])
    half = len(factor) // 2
    first, last = invert_lower(factor[:half, :half]), invert_lower(factor[half:, half:])
    corner = linalg.blas.dtrmm(-1.0, first, factor[half:, :half], side=1, lower=True)
    inverse = np.zeros(factor.shape, order="F")
    inverse[:half, :half], inverse[half:, half:] = first, last
    inverse[half:, :half] = linalg.blas.dtrmm(1.0, last, corner, lower=True, overwrite_b=True)
    return inverse


@attrs.frozen(eq=False, slots=False)
class Regression:
    """The least-squares fit of some targets on each leading set of the regressors."""

    factor: Array
    """The lower Cholesky factor of the regressors' Gram matrix."""
    projections: Array
    """The targets on the orthonormalised regressors."""
    _target_gram: Array
    _ridge: Array

    @classmethod
    def of(cls, gram: Array, targets: int = 1) -> "Regression":
        """From the Gram matrix of the regressors followed by the targets."""
        count = len(gram) - targets
        factor, ridge = cholesky(gram[:count, :count])
        return cls(factor, solve_lower(factor, gram[:count, count:]), gram[count:, count:], ridge)

    def for_targets(self, targets: Sequence[int]) -> "Regression":
        """The regression of only these `targets`, sharing the regressors' factorisation."""
        target_gram = self._target_gram[np.ix_(targets, targets)]
        part = Regression(self.factor, self.projections[:, targets], target_gram, self._ridge)
        vars(part).update({**vars(self), **vars(part)})  # The cached properties.
        return part

    def coefficients(self, count: int | None = None) -> Array:
        """Coefficients on the first `count` regressors (all), one column for each target."""
        return solve_lower(self.factor[:count, :count], self.projections[:count], transposed=True)

    def residual_gram(self, count: int | None = None) -> Array:
        """Sums of products of the residuals left by the first `count` regressors (all)."""
        explained = self.projections[:count]
        return self._target_gram - explained.T @ explained

    def residual_sums(self) -> Array:
        """The first target's residual sum of squares after 0, 1, 2, ... regressors."""
        explained = np.zeros(len(self.projections) + 1)
        np.square(self.projections[:, 0]).cumsum(out=explained[1:])
        return np.asarray(np.maximum(self._target_gram[0, 0] - explained, 0.0))

    @cached_property
    def inverse_factor(self) -> Array:
        """The inverse of `factor`."""
        return invert_lower(self.factor)

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """How many of the first 0, 1, 2, ... regressors are independent."""
        # Rounding can make the share of a constant regressor negative.
        shares = np.maximum(1 - self.inverse_factor**2 @ self._ridge, 0.0)
        return np.concatenate([[0.0], np.cumsum(shares)])


def eliminate(gram: Array, count: int) -> Array:
    """The Gram matrix of the later columns, once the first `count` are regressed out."""
    return Regression.of(gram, len(gram) - count).residual_gram()


def solve_gram(gram: Array, right: Array) -> Array:
    """Solve with a Gram matrix, which may be singular or empty."""
    if right.size == 0:
        return np.zeros(right.shape)
    solution: Array = linalg.lapack.dpotrs(cholesky(gram)[0], right, lower=True)[0]
    return solution


def determined_inverse(gram: Array) -> tuple[Array, Indices]:
    """A pseudo-inverse of `gram`, and the indices of the parameters that it leaves undetermined."""
    scale = np.sqrt(np.abs(np.diagonal(gram)))
    scale[scale == 0] = 1.0
    sizes, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    singular = sizes < _SINGULAR * len(sizes)
    undetermined = np.flatnonzero(np.sum(vectors[:, singular] ** 2, axis=1) > 1e-8)
    vectors = vectors[:, sizes > _SINGULAR] / scale[:, None]
    return vectors / sizes[sizes > _SINGULAR] @ vectors.T, undetermined


def covariance_factor(covariance: Array) -> Array:
    """F with ``F Fᵀ = covariance``, which may have any rank and mix any units."""
    sizes = np.sqrt(np.maximum(np.diagonal(covariance), 0.0))
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return np.asarray(sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))


def inverse_or_nan(gram: Array) -> Array:
    """`determined_inverse`, with NaN in the rows and columns of the undetermined parameters."""
    inverse, undetermined = determined_inverse(gram)
    inverse[undetermined] = inverse[:, undetermined] = np.nan
    return inverse
