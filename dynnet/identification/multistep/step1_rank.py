"""Step 1: the noise rank, from the covariance Λ̂ of the ARX residuals.

A threshold on the singular values of Λ̂ would depend on units. Instead each direction of Λ̂ is
set against a floor: the variance that it would show if no noise source fed it.

The floor is our own heuristic, and takes the place of the paper's gap in the singular values.
"""

import attrs
import numpy as np
from scipy import linalg

from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.step1_arx import Arx, fit_arx
from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.model.leading import unit_rows
from dynnet.numerics.arrays import Array

# Innovations whose correlation matrix has an eigenvalue below this count as dependent. Empirical.
_DEPENDENT = 1e-4
# The floor holds this multiple of the estimated variance of rounding and truncation. Empirical.
_ALLOWANCE = 4.0
# That part of the floor is capped at these shares of the signal's and of the innovations' variance,
# because larger errors are themselves the noise.
_MOST_OF_SIGNAL = 2e-4
_MOST_OF_INNOVATION = 0.02
# The rank is unclear if a direction's variance is between these multiples of its floor. Empirical.
_UNCLEAR = 0.6, 8.0
# A node is less preferred as a leading node once this share of its residual lies outside the noise
# directions. Empirical.
_IMPURE = 0.003
# The least singular value of the loadings of a valid set of leading nodes. Empirical.
_LEAST_INDEPENDENCE = 5e-3


@attrs.frozen(eq=False)
class NoiseDirections:
    """Λ̂ as a sum of independent directions, the strongest first."""

    margins: Array
    """The variance of each direction over its floor."""
    _directions: Array

    @classmethod
    def of(cls, problem: MultistepProblem, arx: Arx) -> "NoiseDirections":
        """Decompose Λ̂ of Step 1's model, or of a longer one if truncation decides the rank.

        The longer model is needed because large gains in the last lags may mean either that the
        order is too low or that it is just right.
        """
        directions = cls._against_floor(problem, arx, _truncation(arx))
        order = arx.order + max(2, arx.order // 3)
        affordable = problem.rows_from(order) > 1.3 * order * arx.width + len(arx.targets)
        if affordable and cls._against_floor(problem, arx, 0.0).rank != directions.rank:
            longer = fit_arx(problem, order, automatic=False)
            return cls._against_floor(problem, longer, _truncation(longer))
        return directions

    @classmethod
    def _against_floor(
        cls, problem: MultistepProblem, arx: Arx, truncation: Array | float
    ) -> "NoiseDirections":
        covariance = arx.covariance
        variances = np.maximum(np.diagonal(covariance), 0.0)
        least = np.diag(NUMERICAL_FLOOR + _DEPENDENT * variances)
        allowed = _ALLOWANCE * (_rounding(problem, arx) + truncation)
        artefacts = _without_chance(allowed, covariance + least)
        most = _MOST_OF_SIGNAL + _MOST_OF_INNOVATION * (variances + np.median(variances))
        floor = _capped(artefacts, np.sqrt(most)) + least
        margins, vectors = linalg.eigh(covariance, floor)
        margins = np.maximum(margins[::-1], 1e-12)
        return cls(margins, floor @ vectors[:, ::-1] * np.sqrt(margins))

    @property
    def rank(self) -> int:
        """p: how many directions rise above their floor."""
        return int(np.sum(self.margins > 1))

    @property
    def plausible_ranks(self) -> range:
        """The ranks that the data leave open: only `rank`, if it is clear."""
        low, high = _UNCLEAR
        return range(int(np.sum(self.margins > high)), int(np.sum(self.margins > low)) + 1)

    def independent(self, rows: list[int]) -> bool:
        """Whether these nodes have independent innovations, which makes them fit to lead."""
        sizes = np.linalg.svd(self.loadings(len(rows))[rows], compute_uv=False) if rows else [1.0]
        return len(rows) == len(self.margins) or bool(min(sizes) > _LEAST_INDEPENDENCE)

    def loadings(self, rank: int) -> Array:
        """Each node's loadings on `rank` sources, shrunk where rounding or truncation matter."""
        directions = unit_rows(self._directions)
        impurity = np.sum(directions[:, rank:] ** 2, axis=1, keepdims=True)
        return np.asarray(directions[:, :rank] / np.hypot(1, impurity / _IMPURE))


def _without_chance(artefacts: Array, covariance: Array) -> Array:
    """Shrink the artefacts where they are a small part of Λ̂: overfitting alone gives as much."""
    shares, vectors = linalg.eigh(artefacts, covariance)
    directions = covariance @ vectors
    return np.asarray(directions * (shares * np.clip(shares, 0, 1) ** 3) @ directions.T)


def _capped(matrix: Array, limits: Array) -> Array:
    """`matrix`, lowered in every direction in which it exceeds ``diag(limits²)``."""
    sizes, vectors = np.linalg.eigh(matrix / np.outer(limits, limits))
    directions = limits[:, None] * vectors
    return np.asarray(directions * np.clip(sizes, 0, 1) @ directions.T)


def _rounding(problem: MultistepProblem, arx: Arx) -> Array:
    """What the rounding of the signals adds to Λ̂."""
    responses = arx.whitening_filter(len(problem.rounding)) * np.sqrt(problem.rounding)[:, None]
    flat = responses.reshape(len(responses), -1)
    return np.asarray(flat @ flat.T)


def _truncation(arx: Arx) -> Array:
    """How much the last lags reduced Λ̂, as an estimate of what further lags would."""
    spare = arx.moments.rows - arx.parameters
    # So few lags that fitting them to noise gains little.
    lags = min(max(1, int(0.05 * spare / arx.width)), max(1, arx.order // 4))
    return (arx.at(arx.order - lags).residual_gram - arx.residual_gram) / spare
