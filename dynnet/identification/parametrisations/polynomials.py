"""θ as polynomials on edges: a part of the network, its rows, and the coefficients in them.

The equation error concentrates the noise covariance out. The likelihood of the logged signals
has it in θ, as terms of one coefficient: ``Λ = (I - C)⁻¹ D (I - C)⁻ᵀ`` with D diagonal, and the
sensor variances Σ. A noise source whose entry of D is zero is a combination of the others.
"""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import TypeAlias

import attrs
import networkx as nx
import numpy as np

from dynnet.model.edges import Unknown
from dynnet.numerics.arrays import Array, spans_of

TermKey: TypeAlias = tuple[str, str, str]

SOURCE, CORRELATION, SENSOR = "D", "C", "Σ"


@attrs.frozen(eq=False)
class Term:
    """An edge, or an entry of D, C or Σ.

    Attributes
    ----------
    source
        In H, the leading node of the noise source.
    declared
        The orders that were declared, with `None` for those that are open; `None` if it is known.
    earliest
        The least delay that it may have.
    optional
        Whether the search may take it out.
    bounded
        Whether its poles are held inside the unit circle.
    """

    matrix: str
    source: str
    target: str
    num: Array
    den: Array
    delay: int
    declared: Unknown | None = attrs.field(factory=Unknown)
    earliest: int = 1
    optional: bool = False
    bounded: bool = True

    @classmethod
    def scalar(cls, matrix: str, source: str, target: str, value: float, optional: bool) -> "Term":
        """An entry of D, C or Σ that is estimated."""
        one = np.ones(1)
        return cls(matrix, source, target, value * one, one, 0, Unknown(1, 0, 0), 0, optional)

    @property
    def is_module(self) -> bool:
        """Whether it is an edge of G or R."""
        return self.matrix in ("G", "R")

    @property
    def is_edge(self) -> bool:
        """Whether it is an edge of G, R or H."""
        return self.matrix in ("G", "R", "H")

    @property
    def is_variance(self) -> bool:
        """Whether it is an entry of D or Σ."""
        return self.matrix in (SOURCE, SENSOR)

    @property
    def key(self) -> TermKey:
        """The matrix, source and target."""
        return self.matrix, self.source, self.target

    @property
    def own(self) -> bool:
        """Whether it joins a noise source to its leading node, which fixes the direct term."""
        return self.matrix == "H" and self.source == self.target

    @property
    def first_free(self) -> int:
        """The lag of the first numerator coefficient that is estimated."""
        return len(self.num) if self.declared is None else self.delay + self.own

    @property
    def coefficients(self) -> Array:
        """The estimated coefficients: the numerator's, then the denominator's."""
        if self.declared is None:
            return np.zeros(0)
        return np.concatenate([self.num[self.first_free :], self.den[1:]])

    @property
    def size(self) -> int:
        """How many coefficients are estimated."""
        return 0 if self.declared is None else len(self.num) - self.first_free + len(self.den) - 1

    @property
    def orders(self) -> tuple[int, int, int]:
        """As in `Unknown`: num, den and delay."""
        return len(self.num) - self.delay, len(self.den) - 1, self.delay

    @property
    def state(self) -> Hashable:
        """A key of the edge, its orders and its rounded values, to avoid retrying a failed move."""
        shape = np.append(self.num / (np.abs(self.num).max() or 1.0), self.den).round(2)
        return self.key, self.orders, *shape.tolist()

    @property
    def extra_coefficients(self) -> int:
        """How many more coefficients it has than were declared; negative if it has fewer."""
        if self.declared is None:
            return 0
        limits = zip(self.orders, (self.declared.num, self.declared.den), strict=False)
        gaps = [order - limit for order, limit in limits if limit is not None]
        return sum(max(gap, 0) for gap in gaps) or sum(gaps)

    def with_coefficients(self, values: Array) -> "Term":
        """The term with other values for `coefficients`."""
        if self.declared is None:
            return self
        split = len(self.num) - self.first_free
        num = np.concatenate([self.num[: self.first_free], values[:split]])
        return attrs.evolve(self, num=num, den=np.concatenate([[1.0], values[split:]]))


@attrs.frozen(eq=False, slots=False)
class Part:
    """Rows of the network that are solved together. Terms are sorted by row.

    Noise that starts outside the part is *imported*: the records hold it, like a measured signal.
    """

    leading: tuple[str, ...]
    dependent: tuple[str, ...]
    terms: tuple[Term, ...]

    @classmethod
    def of(cls, leading: Iterable[str], dependent: Iterable[str], terms: Iterable[Term]) -> "Part":
        """From terms in any order."""
        leading, dependent = tuple(leading), tuple(dependent)
        row = {node: index for index, node in enumerate(leading + dependent)}
        return cls(leading, dependent, tuple(sorted(terms, key=lambda term: row[term.target])))

    @classmethod
    def joined(cls, parts: Iterable["Part"]) -> "Part":
        """Several parts as one."""
        parts = list(parts)
        return cls.of(
            (node for part in parts for node in part.leading),
            (node for part in parts for node in part.dependent),
            (term for part in parts for term in part.terms),
        )

    @staticmethod
    def links(parts: Iterable["Part"]) -> list[tuple[str, str]]:
        """Pairs of nodes that, given to `split`, keep each of `parts` in one piece."""
        return [(part.nodes[0], node) for part in parts for node in part.nodes]

    @property
    def nodes(self) -> tuple[str, ...]:
        """The rows, leading nodes first."""
        return self.leading + self.dependent

    @property
    def sources(self) -> tuple[str, ...]:
        """The nodes with noise of their own.

        They are the leading nodes, and any dependent node whose relation has a disturbance that is
        too smooth for Step 1 to count.
        """
        return self.leading + tuple(n for n in self.dependent if ("H", n, n) in self.by_key)

    @cached_property
    def row(self) -> Mapping[str, int]:
        """The index of each node."""
        return {node: index for index, node in enumerate(self.nodes)}

    def shares(self, term: Term) -> bool:
        """Whether a term is an edge of H whose source is one of the part's own residuals."""
        return term.matrix == "H" and term.source in self.row

    @property
    def imported(self) -> set[str]:
        """The leading nodes outside the part whose noise enters it."""
        return {term.source for term in self.terms if term.matrix == "H" and not self.shares(term)}

    @cached_property
    def by_key(self) -> Mapping[TermKey, Term]:
        """The terms by their keys."""
        return {term.key: term for term in self.terms}

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Where each term's coefficients are in `coefficients`."""
        return spans_of(term.size for term in self.terms)

    @cached_property
    def coefficients(self) -> Array:
        """θ, all that is estimated."""
        return np.concatenate([np.zeros(0), *(term.coefficients for term in self.terms)])

    @cached_property
    def shape(self) -> frozenset[tuple[TermKey, tuple[int, int, int]]]:
        """The edges and their orders, without the values."""
        return frozenset((term.key, term.orders) for term in self.terms)

    def with_coefficients(self, values: Array) -> "Part":
        """The part with another θ."""
        pairs = zip(self.terms, self.spans, strict=True)
        terms = tuple(term.with_coefficients(values[span]) for term, span in pairs)
        return Part(self.leading, self.dependent, terms)

    def with_terms(self, changes: Mapping[TermKey, Term | None]) -> "Part":
        """The part with terms added, replaced or, for `None`, taken out."""
        terms = {**self.by_key, **changes}.values()
        return Part.of(self.leading, self.dependent, (term for term in terms if term is not None))

    def edges_only(self) -> "Part":
        """The part without D, C and Σ."""
        return attrs.evolve(self, terms=tuple(term for term in self.terms if term.is_edge))

    def restricted(self, nodes: Iterable[str]) -> "Part":
        """Some of the rows, without the noise that starts at the others."""
        kept = set(nodes)
        return Part(
            tuple(node for node in self.leading if node in kept),
            tuple(node for node in self.dependent if node in kept),
            tuple(
                term
                for term in self.terms
                if term.target in kept and (not self.shares(term) or term.source in kept)
            ),
        )

    def split(self, links: Iterable[tuple[str, str]] = ()) -> list["Part"]:
        """The smallest parts that share no edge of H, and none of the `links` between nodes."""
        graph = nx.Graph()
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(term.key[1:] for term in self.terms if self.shares(term))
        graph.add_edges_from(links)
        return [self.restricted(nodes) for nodes in nx.connected_components(graph)]
