"""The noise rank and the leading nodes, from sparse relations among the innovations.

A relation gives a dependent node's innovation as a weighted sum of a few leading nodes'
innovations. Any node in it could be the dependent one. Our heuristic takes the choice that leaves
the leading nodes least correlated, which also makes Γ sparsest, unless the dynamics or the declared
order decide.
"""

import heapq
from collections.abc import Collection, Iterator, Mapping, Sequence

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dynnet.numerics.arrays import Array, Indices, Mask

# Bounds the memory of the correlation matrix, and does not affect the result.
_NODES_AT_A_TIME = 512
# The most sources in one relation. Empirical.
_MOST_TERMS = 24
# A node may enter a relation only if those already in it leave this share of its variance.
# Empirical.
_COLLINEAR = 0.02
# The most sweeps of exchanges between leading and dependent nodes. Empirical.
_MOST_SWEEPS = 12
# The least `Group._gain` for an exchange. It is below the 1.01 that breaks a tie by declared order.
_LEAST_EXCHANGE_GAIN = 1.002
# The factor against a leading node whose innovation was reconstructed from the past of another node
# in its relation. Empirical.
_LEANING = 0.2
# Of two nodes with the same innovation, the declared order picks the leading one unless that
# innovation's share of their noise differs by this factor. Empirical.
_CLEARER = 2.0


@attrs.frozen
class Relation:
    """The nodes whose innovations explain a node's, by these weights, and the variance `left`."""

    sources: tuple[int, ...]
    weights: tuple[float, ...]
    left: float


def correlated_groups(signals: Array, least: float) -> list[Indices]:
    """The rows, in groups between which no squared correlation reaches `least`."""
    unit = signals / (np.linalg.norm(signals, axis=1, keepdims=True) + 1e-30)
    tiles = range(0, len(unit), _NODES_AT_A_TIME)
    links = [
        sparse.csr_array((unit[i : i + _NODES_AT_A_TIME] @ unit.T) ** 2 > least) for i in tiles
    ]
    if not links:
        return []
    labels = csgraph.connected_components(sparse.vstack(links), directed=False)[1]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


@attrs.frozen(eq=False)
class Group:
    """Nodes with correlated innovations, numbered in declared order.

    Attributes
    ----------
    covariance
        The covariance of the innovations, each scaled by the noise level at its node.
    least
        The least variance that a term of a relation must explain.
    limits
        The largest variance that a relation may leave unexplained at each node.
    helpers
        For each node, those whose past its innovation was reconstructed with.
    """

    covariance: Array
    least: float
    limits: Array
    helpers: Sequence[Collection[int]]

    def relation(self, node: int, allowed: Mask) -> Relation:
        """A node as a sum of a few `allowed` others, by orthogonal matching pursuit.

        The forward selection (Pati, Rezaiifar and Krishnaprasad, Asilomar, 1993) ranks candidates
        by the variance that they explain, and is followed by backward elimination.
        """
        covariance, sizes = self.covariance, np.diagonal(self.covariance)
        cross, new = covariance[node].copy(), sizes.copy()
        eligible = allowed & (sizes > self.limits * _COLLINEAR)
        eligible[node] = False
        basis, chosen = np.zeros((0, len(sizes))), list[int]()
        while len(chosen) < _MOST_TERMS:
            gains = cross**2 / np.maximum(new, 1e-300) * (eligible & (new > _COLLINEAR * sizes))
            best = int(gains.argmax())
            if gains[best] < self.least:
                break
            row = (covariance[best] - basis[:, best] @ basis) / np.sqrt(new[best])
            cross, new, basis = cross - row * row[node], new - row**2, np.vstack([basis, row])
            chosen.append(best)
        while chosen:
            inverse = np.linalg.inv(covariance[np.ix_(chosen, chosen)])
            weights = inverse @ covariance[node, chosen]
            worth = weights**2 / np.diagonal(inverse)
            if worth.min() >= self.least:
                left = max(sizes[node] - weights @ covariance[node, chosen], 0.0)
                return Relation(tuple(chosen), tuple(weights.tolist()), float(left))
            del chosen[int(worth.argmin())]
        return Relation((), (), float(sizes[node]))

    def eliminations(self) -> Iterator[tuple[float, int]]:
        """Remove the nodes, best explained first, and yield each one's margin and index.

        The margin is the variance that the remaining nodes leave unexplained, over the limit.
        """
        allowed = np.ones(len(self.limits), dtype=bool)

        def entry(node: int) -> tuple[float, int, tuple[int, ...]]:
            found = self.relation(node, allowed)
            return found.left / self.limits[node], node, found.sources

        queue = sorted(map(entry, range(len(allowed))))
        while queue:
            margin, node, sources = heapq.heappop(queue)
            if allowed[list(sources)].all():
                allowed[node] = False
                yield margin, node
            else:
                heapq.heappush(queue, entry(node))

    def relations(self, leads: Mask) -> dict[int, Relation]:
        """Each dependent node in terms of the leading ones."""
        return {node: self.relation(node, leads) for node in np.flatnonzero(~leads).tolist()}

    def improved(self, leads: Mask) -> Mask:
        """Exchange leading and dependent nodes until no exchange improves the choice."""
        leads, seen = leads.copy(), set()
        for _ in range(_MOST_SWEEPS):
            seen.add(leads.tobytes())
            relations, changed = self.relations(leads), set[int]()
            exchanges = [
                (self._gain(node, place, relations), -node, source)
                for node, one in relations.items()
                for place, source in enumerate(one.sources)
            ]
            for gain, negated, source in sorted(exchanges, reverse=True):
                members = {-negated, *relations[-negated].sources}
                if gain > _LEAST_EXCHANGE_GAIN and changed.isdisjoint(members):
                    leads[-negated], leads[source] = True, False
                    changed |= members
            if leads.tobytes() in seen:
                break
        return leads

    def _gain(self, node: int, place: int, relations: Mapping[int, Relation]) -> float:
        """By what factor a dependent node would be a better leader than one of its sources."""
        own, sizes = relations[node], np.diagonal(self.covariance)
        source, members = own.sources[place], {node, *own.sources}

        def is_partner(other: int) -> bool:
            """Whether its innovation involves `source`, and no node outside the relation."""
            sources = relations[other].sources if other in relations else (other,)
            return source in sources and members.issuperset(sources)

        def worth(member: int) -> float:
            return _LEANING if any(map(is_partner, self.helpers[member])) else 1.0

        # The ratio of the determinants of the leading nodes' correlation matrix.
        volume = (own.weights[place] ** 2 * sizes[source] + own.left) / sizes[node]
        if len(own.sources) == 1:
            # Both have the same innovation, which shows best where it is most of the noise.
            clearer = sizes[node] / sizes[source]
            tied = 1 / _CLEARER < clearer < _CLEARER
            volume = (1.01 if node < source else 0.99) if tied else clearer
        return float(volume * worth(node) / worth(source))
