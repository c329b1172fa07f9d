"""The covariance of the estimate."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from dynnet.identification.likelihood.report import CovarianceBlock
from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.numerics.arrays import Array, spans_of


@attrs.frozen(eq=False)
class BlockCovariance:
    """The covariance of the coefficients of some terms, in blocks that are taken as independent."""

    blocks: Sequence[Array]
    places: Mapping[TermKey, tuple[int, slice]]
    """The block of each term, and its span there."""

    @classmethod
    def of(cls, blocks: Sequence[tuple[Part, Array]]) -> "BlockCovariance":
        """From parts with their covariances."""
        places = {
            term.key: (index, span)
            for index, (part, _) in enumerate(blocks)
            for term, span in zip(part.terms, part.spans, strict=True)
        }
        return cls([covariance for _, covariance in blocks], places)

    def covariance(self, term: Term) -> Array:
        """The covariance of a term's coefficients; NaN where the data do not determine them."""
        index, span = self.places[term.key]
        return self.blocks[index][span, span]

    def standard_errors(self, term: Term) -> tuple[Array, Array]:
        """The standard errors of a term's numerator and denominator; zero where fixed."""
        errors = np.sqrt(np.abs(np.diagonal(self.covariance(term))))
        split = len(term.num) - term.first_free
        return np.append(np.zeros(term.first_free), errors[:split]), np.append(0.0, errors[split:])

    def in_order_of(self, terms: Sequence[Term]) -> tuple[CovarianceBlock, ...]:
        """The blocks for some terms alone, whose coefficients are numbered in turn."""
        members: dict[int, list[tuple[int, int]]] = {}
        for term, numbers in zip(terms, spans_of(term.size for term in terms), strict=True):
            index, span = self.places[term.key]
            for offset in range(term.size):
                members.setdefault(index, []).append((numbers.start + offset, span.start + offset))
        blocks = []
        for index, pairs in members.items():
            numbered, own = zip(*pairs, strict=True)
            blocks.append(CovarianceBlock(numbered, self.blocks[index][np.ix_(own, own)]))
        return tuple(blocks)
