"""The terms that make up a graph, and the prior probability of each graph."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import attrs
import networkx as nx

from dynnet.identification.topology import kernels
from dynnet.identification.topology.kernels import Kernel
from dynnet.numerics.arrays import spans_of

# G and R share "edge". H has "shared" off its diagonal, and exp("level" + "colour") on it.
Kind: TypeAlias = Literal["edge", "shared", "level", "colour", "correlation", "sensor"]
Group: TypeAlias = Literal["module", "input", "noise", "correlation", "colour", "sensor"]

_EDGES = "module", "input", "noise"
# The penalty for choosing an edge's best scale. About three scales differ enough to count: 2 log 3.
_SIZE_CHOICE = 2.2
# The priors of the terms that do not depend on frequency. Their scales are empirical.
CONSTANT: dict[Kind, Kernel] = {
    "level": Kernel(scale=3.0),
    "correlation": Kernel(scale=0.5),
    "sensor": Kernel(scale=0.1),
}


class Pair(NamedTuple):
    """A place for a term. The signals are numbered with the nodes first."""

    kind: Kind
    source: int
    target: int


class GraphEdge(NamedTuple):
    """A pair that is in the graph, with the prior of its response."""

    pair: Pair
    kernel: Kernel

    @property
    def size(self) -> int:
        """How many coefficients it has."""
        return int(kernels.impulse_responses(self.kernel.shape).shape[1])

    @property
    def rows(self) -> frozenset[int]:
        """The nodes whose equations it ties together within the sample, or else its target."""
        kind, source, target = self.pair
        both = kind == "correlation" or (kind in ("edge", "shared") and not self.kernel.delay)
        return frozenset((source, target) if both else (target,))


def places_of(terms: Sequence[GraphEdge]) -> dict[GraphEdge, slice]:
    """Where the coefficients of each term lie among those of all."""
    return dict(zip(terms, spans_of(term.size for term in terms), strict=True))


class Option(NamedTuple):
    """A pair's group in the prior, and its allowed delays. With no `group` it is in every graph."""

    group: Group | None
    delays: range = range(1)


@attrs.frozen(eq=False, slots=False)
class Graphs:
    """The graphs that are searched. `direct` holds the known modules that have no delay.

    A loop without delay may pass only through the `excited` nodes.
    """

    nodes: int
    options: Mapping[Pair, Option]
    sizes: Mapping[Group | None, int]
    """How many pairs each group has, with any that were screened out."""
    direct: tuple[tuple[int, int], ...] = ()
    excited: frozenset[int] = frozenset()

    def penalty(self, terms: Iterable[GraphEdge]) -> float:
        """-2 log of the prior probability of a graph, up to a constant.

        All pairs of a group have the same probability of being present, itself unknown with a beta
        prior. That corrects for the number of pairs (Scott and Berger, Annals of Statistics, 2010).
        """
        listed = list(terms)
        counts = Counter(self.options[term.pair].group for term in listed)
        return sum(map(self.of_kernel, listed)) + sum(
            self.of_next(group, before)
            for group, count in counts.items()
            for before in range(count)
        )

    def of_next(self, group: Group | None, count: int) -> float:
        """The penalty of one more pair in a group that has `count` of them."""
        if group is None:
            return 0.0
        is_edge = group in _EDGES
        absent = self.sizes[group] - count + self.sizes[group] / self.nodes * is_edge
        return 2 * math.log(absent / (count + 1)) + _SIZE_CHOICE * is_edge

    def of_kernel(self, term: GraphEdge) -> float:
        """The penalty of a term's shape and delay."""
        is_open = len(self.options[term.pair].delays) > 1
        delay = kernels.delay_penalty(term.kernel.delay) * is_open
        return kernels.shape_penalty(term.kernel.shape) + delay

    def admits(self, terms: Iterable[GraphEdge]) -> bool:
        """Whether the excitations identify every loop without delay that the search has closed."""
        direct = [
            pair[1:]
            for pair, kernel in terms
            if pair.kind == "edge" and pair.source < self.nodes and not kernel.delay
        ]
        if not direct:
            return True
        loops = nx.strongly_connected_components(nx.DiGraph([*direct, *self.direct]))
        return all(loop <= self.excited or loop in self._given for loop in loops if len(loop) > 1)

    @cached_property
    def _given(self) -> list[set[int]]:
        declared = [
            pair[1:]
            for pair, option in self.options.items()
            if pair.kind == "edge" and option == Option(None, range(1))
        ]
        return list(nx.strongly_connected_components(nx.DiGraph([*declared, *self.direct])))
