"""Bounds on poles and zeros, and the likelihood's correction for unstable ones.

A predictor with unstable poles is made stable by an all-pass factor (Forssell and Ljung, IEEE TAC,
2000). That multiplies the determinant of the residual covariance by their squared moduli, so the
likelihood needs only the term ``2 N Σ log |pole|`` (see `pole_correction`), and not the factor.
"""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy.sparse import csgraph

from dynnet.identification.optimiser import Bound, RootBound, SignBound
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray, padded, spans_of
from dynnet.numerics.rational import outside

# Unstable poles within this distance, in modules into one node, count as one pole of the plant. The
# value is an empirical choice.
_SAME_POLE_DISTANCE = 0.03
# Each round of `admissible` multiplies the poles and zeros of H by this. An empirical choice.
_CONTRACTION = 0.97
# The least decay of a bounded pole over the longest record, in powers of e. It keeps the pole
# inside the unit circle, yet lets it act as an integrator.
LEAST_DECAY = 0.01
# The least decay of a zero of H, in the same unit. Such a zero is a pole of the predictor, whose
# transient must die out within a record.
_DECAY_OF_A_ZERO = 3.0


@attrs.frozen
class Radii:
    """The largest modulus of a bounded pole, and of a zero of H."""

    poles: float
    zeros: float
    held: float
    """A bounded pole beyond this modulus is taken to be held by its bound."""

    @classmethod
    def of(cls, samples: int, decay: float) -> "Radii":
        """The radii for a record of `samples`, over which a pole must decay by ``exp(-decay)``."""
        return cls(
            1 - decay / samples,
            max(1 - _DECAY_OF_A_ZERO / samples, 0.9),
            1 - (1.2 * decay + 0.3) / samples,
        )


def bounds(part: Part, radii: Radii) -> Iterator[Bound]:
    """The bounds on poles of bounded terms, on zeros shared with det H, and on variances."""
    tied = _tied_sources(part)
    for term, span in zip(part.terms, part.spans, strict=True):
        split = span.stop - len(term.den) + 1
        if term.size and term.bounded and len(term.den) > 1:
            yield RootBound(slice(split, span.stop), radii.poles)
        if term.size and term.own and len(term.num) > 1 and term.source not in tied:
            yield RootBound(slice(span.start, split), radii.zeros, float(term.num[0]))
        if term.size and term.is_variance:
            yield SignBound(span.start)


def _tied_sources(part: Part) -> set[str]:
    """The sources on a loop of H_a, or with a path to a dependent node."""
    edges = [term for term in part.terms if part.shares(term) and not term.own]
    if not edges:
        return set()
    graph = np.zeros((len(part.nodes), len(part.nodes)))
    for term in edges:
        graph[part.row[term.source], part.row[term.target]] = 1.0
    reach = np.isfinite(csgraph.shortest_path(graph, unweighted=True))
    tied = ((reach & reach.T).sum(axis=1) > 1) | reach[:, len(part.leading) :].any(axis=1)
    return {node for node in part.leading if tied[part.row[node]]}


def noise_zeros(part: Part, radius: float = 1.0) -> ComplexArray:
    """The zeros of det H_a beyond a radius."""
    rank = len(part.leading)
    terms = [term for term in part.terms if part.shares(term) and part.row[term.target] < rank]
    if len(terms) == rank:
        return np.concatenate([[], *(outside(term.num / term.num[0], radius) for term in terms)])
    spans = spans_of(max(len(term.num), len(term.den)) - 1 for term in terms)
    order = spans[-1].stop
    A, B = np.zeros((order, order)), np.zeros((order, rank))
    C, D = np.zeros((rank, order)), np.zeros((rank, rank))
    for term, span in zip(terms, spans, strict=True):
        row, column = part.row[term.target], part.row[term.source]
        A[span, span], B[span, column] = rational.observer_form(term.num, term.den)
        C[row, span] = np.arange(span.stop - span.start) == 0
        D[row, column] = term.num[0]
    zeros = np.linalg.eigvals(A - B @ np.linalg.solve(D, C)).astype(complex)
    return np.asarray(zeros[np.abs(zeros) > radius])


def pole_correction(part: Part) -> tuple[float, Array]:
    """The sum of log |pole| over the unstable poles of G, and its derivative by θ."""
    gradient = np.zeros(len(part.coefficients))
    poles = [
        (term, span, pole)
        for term, span in zip(part.terms, part.spans, strict=True)
        if term.matrix == "G" and not term.bounded
        for pole in outside(term.den)
    ]
    correction = 0.0
    for term, span, pole in poles:
        sharing = {
            o.key
            for o, _, p in poles
            if o.target == term.target and abs(p - pole) < _SAME_POLE_DISTANCE
        }
        powers = pole ** np.arange(len(term.den) - 2, -1, -1)
        slope = -powers / (np.polyval(np.polyder(term.den), pole) or 1e-8)
        gradient[span.stop - len(powers) : span.stop] += (slope / pole).real / len(sharing)
        correction += float(np.log(abs(pole))) / len(sharing)
    return correction, gradient


def is_barred(part: Part, radii: Radii) -> bool:
    """Whether noise of full rank has a zero out of bounds. Known edges may have put one there."""
    if part.dependent:
        return False
    known = any(term.matrix == "H" and term.declared is None for term in part.terms)
    return noise_zeros(part, 1 + 1e-6 if known else (1 + radii.zeros) / 2).size > 0


def within_bounds(part: Part, radii: Radii) -> Part:
    """The part with unstable roots mirrored, and every parameter clipped to its bound."""
    coefficients = part.coefficients.copy()
    for bound in bounds(part, radii):
        if isinstance(bound, RootBound) and outside(polynomial := bound.of(coefficients)).size:
            inside = padded(rational.mirrored(polynomial), len(polynomial))
            coefficients[bound.span] = bound.scale * inside[1:]
        bound.enforce(coefficients)
    return part.with_coefficients(coefficients)


def admissible(part: Part, radii: Radii) -> Part:
    """As `within_bounds`, and with noise of full rank shrunk until its inverse is stable."""
    part = within_bounds(part, radii)
    for _ in range(100):
        if not is_barred(part, radii):
            break
        part = attrs.evolve(part, terms=tuple(map(_contracted, part.terms)))
    return part


def _contracted(term: Term) -> Term:
    if term.matrix != "H" or term.declared is None:
        return term
    num, den = (one * _CONTRACTION ** np.arange(len(one)) for one in (term.num, term.den))
    return attrs.evolve(term, num=num, den=den)
