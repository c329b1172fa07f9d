"""The covariance of the estimate, and the reason where there is none."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy import linalg, ndimage

from dynnet.identification.likelihood.descent import Fit
from dynnet.identification.likelihood.terms import Term, TermKey
from dynnet.numerics.arrays import Array, Indices, spans_of

# An eigenvalue of a Gram matrix with unit diagonal that rounding cannot tell from zero.
_SINGULAR = 2e-14
_BINS_TO_SMOOTH = 33


@attrs.frozen(eq=False)
class Uncertainty:
    """The covariance of the coefficients of some terms. It is NaN where `reasons` has the cause."""

    spans: Mapping[TermKey, slice]
    covariance: Array
    reasons: Mapping[TermKey, str]

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> "Uncertainty":
        """For parts that share no noise, each at its optimum. Of two fits, the later counts."""
        terms = [term for fit in fits for term in fit.part.terms]
        spans: dict[TermKey, slice] = {}
        for term, span in zip(terms, spans_of(term.size for term in terms), strict=True):
            if term.size or term.key not in spans or term.matrix == "H":
                spans[term.key] = span
        blocks = [_covariance(fit) for fit in fits if fit.part.coefficients.size]
        covariance = linalg.block_diag(np.zeros((0, 0)), *blocks)
        reasons = {
            term.key: "the data do not determine its coefficients: a pole and a zero cancel, or "
            "its input holds nothing that the node's other inputs do not"
            for term in terms
            if np.isnan(np.diagonal(covariance)[spans[term.key]]).any()
        }
        return cls(spans, covariance, reasons)

    def standard_errors(self, term: Term) -> tuple[Array, Array]:
        """Aligned with the term's numerator and denominator, and zero for what is fixed."""
        errors = np.sqrt(np.abs(np.diagonal(self.covariance)[self.spans[term.key]]))
        split = len(term.num) - term.first_free
        return np.append(np.zeros(term.first_free), errors[:split]), np.append(0.0, errors[split:])


def _covariance(fit: Fit) -> Array:
    """The inverse information or, with dependent nodes, the sandwich around their real spectrum.

    What is left of an exact relation is rounding or nothing. It is neither white nor as large as
    the floor that weighs it.
    """
    part, residuals = fit.part, fit.residuals
    inverse, undetermined = _inverse(fit.quadratic.gram)
    if part.dependent:
        gains = []
        for spectra in residuals.spectra:
            power = np.abs(fit.whitener @ spectra) ** 2 / 2
            gains.append(np.sqrt(np.abs(ndimage.uniform_filter1d(power, _BINS_TO_SMOOTH))))
            gains[-1][: len(part.leading)] = 1.0
        inverse = residuals.spread_of(inverse, fit.whitener, gains)
    if part.dependent and part.leading:
        # Weights this uneven hide whether a direction is weak or absent.
        undetermined = _inverse(residuals.quadratic(_even(fit)).gram)[1]
    inverse *= fit.inflation
    inverse[undetermined] = inverse[:, undetermined] = np.nan
    return inverse


def _even(fit: Fit) -> Array:
    """A whitener that takes each dependent node to be as noisy as the noise that enters it."""
    variances, whitener = fit.variances, fit.whitener.copy()
    for node in fit.part.dependent:
        entering = [term for term in fit.part.terms if term.matrix == "H" and term.target == node]
        if level := sum(variances[term.source] * term.num @ term.num for term in entering):
            whitener[fit.part.row[node], fit.part.row[node]] = level**-0.5
    return whitener


def _inverse(gram: Array) -> tuple[Array, Indices]:
    """The inverse where there is one, and which coefficients lie along a singular direction."""
    scale = np.sqrt(np.abs(np.diagonal(gram)))
    scale[scale == 0] = 1.0
    sizes, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    singular = sizes < _SINGULAR * len(sizes)
    undetermined = np.flatnonzero(np.sum(vectors[:, singular] ** 2, axis=1) > 1e-8)
    vectors = vectors[:, sizes > _SINGULAR] / scale[:, None]
    return vectors / sizes[sizes > _SINGULAR] @ vectors.T, undetermined
