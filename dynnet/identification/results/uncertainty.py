"""The covariance of the estimate."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from dynnet.identification.likelihood.report import CovarianceBlock
from dynnet.identification.parametrisations.polynomials import Term, TermKey
from dynnet.identification.results.part_estimate import PartEstimate
from dynnet.numerics.arrays import Array, spans_of


@attrs.frozen(eq=False)
class BlockCovariance:
    """The covariance of the coefficients of some terms, in blocks that are taken as independent."""

    blocks: Sequence[PartEstimate]
    places: Mapping[TermKey, tuple[int, slice]]
    """The block of each term, and its span there."""

    @classmethod
    def of(cls, blocks: Sequence[PartEstimate]) -> "BlockCovariance":
        """With a block for each part."""
        places = {
            term.key: (index, span)
            for index, one in enumerate(blocks)
            for term, span in zip(one.part.terms, one.part.spans, strict=True)
        }
        return cls(blocks, places)

    def covariance(self, term: Term) -> Array:
        """The covariance of a term's coefficients; NaN where the data do not determine them."""
        index, span = self.places[term.key]
        return self.blocks[index].covariance[span, span]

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
            one = self.blocks[index]
            factor = None if one.factor is None else one.factor[list(own)]
            blocks.append(CovarianceBlock(numbered, one.covariance[np.ix_(own, own)], factor))
        return tuple(blocks)
