"""The gradient and Fisher information of Whittle's likelihood, for terms in or out of the graph.

A change b in a term's response changes S by ``b u v + (b u v)*``, for a column u and a row v that
depend on its pair alone. So three tables of products of those vectors serve every term.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dynnet.identification.topology.terms import GraphEdge, Pair, places_of
from dynnet.identification.topology.whittle import Whittle
from dynnet.numerics.arrays import Array, ComplexArray, Indices
from dynnet.numerics.periodogram import adjoint

# In which block of `_vectors` each kind finds its u and its v.
_BLOCKS = {
    "edge": (0, 3),
    "shared": (0, 0),
    "level": (1, 0),
    "colour": (1, 0),
    "correlation": (2, 1),
    "sensor": (3, 2),
}


class _Alike(NamedTuple):
    """Terms of one shape: their u and v, scaled delays, and the places of their coefficients."""

    shape: str
    terms: list[GraphEdge]
    u: Indices
    v: Indices
    shifts: ComplexArray
    places: Indices


class Derivatives:
    """The derivatives of the log-likelihood at one point."""

    def __init__(self, at: Whittle) -> None:
        self._at, self._bands, self._count = at, at.problem.bands, at.problem.graphs.nodes

    @cached_property
    def _closed_loop(self) -> ComplexArray:
        return np.linalg.inv(self._at.nodes)

    @cached_property
    def _vectors(self) -> tuple[ComplexArray, ComplexArray]:
        """Every u, side by side, and every v, one below the other."""
        count, identity = self._count, np.eye(self._count)
        own = self._at.own_noise[:, None, :] * identity
        columns = [np.broadcast_to(identity, own.shape), own, self._at.noise, self._at.sensed]
        inputs = np.zeros((len(own), self._at.equation.shape[2] - count, count))
        nodes = self._closed_loop @ self._at.spectrum - self._at.unseen
        rows = [
            self._at.sources,
            adjoint(self._at.noise),
            adjoint(self._at.sensed) / 2,
            nodes,
            inputs,
        ]
        return np.concatenate(columns, axis=2), np.concatenate(rows, axis=1)

    def _places(self, pairs: Sequence[Pair]) -> tuple[Indices, Indices]:
        count = self._count
        blocks = np.array([_BLOCKS[pair.kind] for pair in pairs]) * count
        return blocks[:, 0] + [p.target for p in pairs], blocks[:, 1] + [p.source for p in pairs]

    @cached_property
    def _scores(self) -> ComplexArray:
        count, (columns, rows) = self._count, self._vectors
        surplus = self._at.inverse @ self._at.equation @ self._at.cross - self._at.inverse
        scores = rows[:, : 3 * count] @ surplus @ columns
        edges = np.zeros((*self._at.cross.shape[:2], 4 * count), complex)
        edges[:, :, :count] = self._at.cross
        edges[:, :count, :count] -= self._at.unseen @ surplus + self._closed_loop
        return np.concatenate([scores, edges], axis=1)

    @cached_property
    def _tables(self) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """``u* S⁻¹ u``, ``v S⁻¹ v*`` with what the inputs add, and ``v S⁻¹ u``, bands last."""
        count, (columns, rows) = self._count, self._vectors
        weighted, inputs = self._at.inverse @ columns, self._at.problem.spectra[:, count:, count:]
        seen = rows @ self._at.inverse @ adjoint(rows)
        identity = np.broadcast_to(np.eye(inputs.shape[1], dtype=complex), inputs.shape)
        driven = np.concatenate([-self._closed_loop @ self._at.equation[:, :, count:], identity], 1)
        seen[:, 3 * count :, 3 * count :] += driven @ inputs @ adjoint(driven)
        root = np.sqrt(self._bands.weights)[:, None, None]
        tables = adjoint(columns) @ weighted, seen, rows @ weighted
        first, second, third = ((root * one).transpose(1, 2, 0).copy() for one in tables)
        return first, second, third

    def scores(self, pairs: Sequence[Pair]) -> ComplexArray:
        """As (pair, band): a response b adds ``Re Σ b · score`` to the log-likelihood."""
        u, v = self._places(pairs)
        return np.asarray(self._scores[:, v, u].T * self._bands.weights)

    def weights(self, pairs: Sequence[Pair]) -> Array:
        """As (pair, band): a delayed response b has the information ``Σ |b|² · weight``."""
        (u, v), (columns, rows, _) = self._places(pairs), self._tables
        return np.asarray((columns[u, u] * rows[v, v]).real)

    def couplings(self, pair: Pair, others: Sequence[Pair]) -> tuple[ComplexArray, ComplexArray]:
        """As (other, band): responses b and c share the information ``Re Σ c (b̄ T₁ + b T₂)``."""
        return self._couplings(*self._places(others), *self._places([pair]))

    def _couplings(
        self, u: Indices, v: Indices, other_u: Indices, other_v: Indices
    ) -> tuple[ComplexArray, ComplexArray]:
        columns, rows, mixed = self._tables
        return columns[other_u, u] * rows[v, other_v], mixed[v, other_u] * mixed[other_v, u]

    def gradient(self, terms: Sequence[GraphEdge]) -> Array:
        """The gradient of the log-likelihood with respect to the coefficients of any terms."""
        scores = zip(self.scores([term.pair for term in terms]), terms, strict=True)
        return np.concatenate([(one @ self._bands.basis(t.kernel)).real for one, t in scores])

    def information(self, terms: Sequence[GraphEdge], others: Sequence[GraphEdge]) -> Array:
        """The Fisher information between the coefficients of two lists of terms."""
        left = self._by_shape(terms)
        right = left if others is terms else self._by_shape(others)
        result = np.empty([sum(one.places.size for one in side) for side in (left, right)])
        for index, one in enumerate(left):
            for other in right[index * (others is terms) :]:
                block = self._blocks(one, other, np.s_[:, None]).transpose(0, 2, 1, 3)
                rows, columns = one.places.reshape(-1, 1), other.places.ravel()
                result[rows, columns] = block = block.reshape(len(rows), -1)
                if others is terms:
                    result[columns, rows] = block
        return result

    def own_information(self, terms: Sequence[GraphEdge]) -> dict[GraphEdge, Array]:
        """The blocks on the diagonal of `information`."""
        groups = self._by_shape(terms)
        blocks = (zip(one.terms, self._blocks(one, one, np.s_[:]), strict=True) for one in groups)
        return dict(pair for group in blocks for pair in group)

    def _blocks(self, one: "_Alike", other: "_Alike", spread: Any) -> Array:
        """The information between the terms of two shapes, from the products of their bases."""
        first, second = self._couplings(one.u[spread], one.v[spread], other.u, other.v)
        first *= other.shifts.conj()
        second *= other.shifts
        first *= one.shifts[spread]
        second *= one.shifts[spread]
        same, opposite = self._bands.products(one.shape, other.shape)
        flat = (-1, len(same))
        block = first.view(float).reshape(flat) @ same + second.view(float).reshape(flat) @ opposite
        return np.asarray(block.reshape(*first.shape[:-1], one.places.shape[1], -1))

    def _by_shape(self, terms: Sequence[GraphEdge]) -> list["_Alike"]:
        bands, places, groups = self._bands, places_of(terms), []
        for shape in dict.fromkeys(term.kernel.shape for term in terms):
            alike = [term for term in terms if term.kernel.shape == shape]
            shifts = np.array([t.kernel.scale * bands.delays[t.kernel.delay] for t in alike])
            spans = np.array([places[t].start for t in alike])[:, None] + np.arange(alike[0].size)
            groups.append(
                _Alike(shape, alike, *self._places([t.pair for t in alike]), shifts, spans)
            )
        return groups
