"""From polynomials on edges to the network's response at each frequency."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet.identification.parametrisations.polynomials import (
    CORRELATION,
    SENSOR,
    SOURCE,
    Part,
    Term,
    TermKey,
)
from dynnet.model.description import Model
from dynnet.model.edges import Known
from dynnet.numerics import fourier
from dynnet.numerics.arrays import Array, ComplexArray


@attrs.frozen(eq=False)
class Wiring:
    """The fixed structure of a network: its known edges of G and R, and where the sensors are."""

    nodes: Mapping[str, int]
    measured: Mapping[str, int]
    excitations: Mapping[str, int]
    known: tuple[Term, ...]
    readers: frozenset[TermKey]
    """The known modules that act on a sensor's reading."""

    @classmethod
    def of(cls, model: Model) -> "Wiring":
        """The wiring of a declared network."""
        known = tuple(
            Term(edges.matrix, *key, np.array(edge.num), np.array(edge.den), edge.delay, None)
            for edges in (model.G, model.R)
            for key, edge in edges.items()
            if isinstance(edge, Known)
        )
        nodes, measured, excitations = (
            {name: index for index, name in enumerate(names)}
            for names in (model.nodes, model.measured, model.excitations)
        )
        readers = frozenset(("G", *key) for key in model.sensor_readers)
        return cls(nodes, measured, excitations, known, readers)


def source_covariance(part: Part) -> tuple[Array, Array]:
    """Λ, and the matrix ``(I - C)⁻¹`` that mixes the sources' independent parts."""
    place = {node: index for index, node in enumerate(part.sources)}
    variances, unmixing = np.zeros(len(place)), np.eye(len(place))
    for term in part.terms:
        if term.matrix == SOURCE:
            variances[place[term.target]] = term.num[0]
        elif term.matrix == CORRELATION:
            unmixing[place[term.target], place[term.source]] = -term.num[0]
    mixing = np.linalg.inv(unmixing)
    return mixing * variances @ mixing.T, mixing


@attrs.frozen(eq=False, slots=False)
class Response:
    """A whole network on one grid. Frequency is the last axis of every array.

    The logged nodes are ``y = T (R r + H e) + s`` with ``T = C (I - G)⁻¹``, where C picks the
    measured nodes. The *noise* is e and then s. `floor` is added to each sensor's variance.
    """

    wiring: Wiring
    part: Part
    grid: fourier.Grid
    floor: Sequence[float]

    @cached_property
    def edges(self) -> Mapping[TermKey, tuple[Term, ComplexArray, ComplexArray]]:
        """Every edge, with one over its denominator and its response."""
        found = {}
        for term in (*self.part.terms, *self.wiring.known):
            if term.is_edge:
                poles = self.grid.reciprocal(term.den)
                found[term.key] = term, poles, self.grid.polynomial(term.num) * poles
        return found

    @cached_property
    def closed(self) -> ComplexArray:
        """``(I - G)⁻¹``."""
        matrix = -self._matrix("G", self.wiring.nodes)
        matrix[range(len(matrix)), range(len(matrix))] = 1.0
        return fourier.invert(matrix, np.asarray(matrix[:, :, :3].any(axis=2)))

    @cached_property
    def seen(self) -> ComplexArray:
        """``T = C (I - G)⁻¹``, the rows of the closed loop that are measured."""
        return self.closed[[self.wiring.nodes[node] for node in self.wiring.measured]]

    @cached_property
    def drive(self) -> ComplexArray:
        """The frequency response of R."""
        return self._matrix("R", self.wiring.excitations)

    @cached_property
    def noise_at_nodes(self) -> ComplexArray:
        """The response of the nodes to the noise, indexed by noise and then node."""
        wiring, sources = self.wiring, len(self.part.sources)
        entering = self._matrix("H", self.source_index, len(wiring.measured))
        for key in wiring.readers:
            entering[wiring.nodes[key[2]], sources + wiring.measured[key[1]]] = self.edges[key][2]
        return fourier.product(entering.transpose(1, 0, 2), self.closed.transpose(1, 0, 2))

    @cached_property
    def noise_at_sensors(self) -> ComplexArray:
        """The response of the logged nodes to the noise, indexed by noise and then sensor."""
        measured = self.wiring.measured
        result = self.noise_at_nodes[:, [self.wiring.nodes[node] for node in measured]]
        result[len(self.part.sources) + np.arange(len(measured)), range(len(measured))] += 1.0
        return np.ascontiguousarray(result)

    @cached_property
    def noise_covariance(self) -> tuple[Array, Array]:
        """The covariance and mixing matrix of `source_covariance`, extended by the sensors."""
        count = len(self.part.sources)
        sensors = (self.part.by_key.get((SENSOR, node, node)) for node in self.wiring.measured)
        variances = np.add(self.floor, [term.num[0] if term else 0.0 for term in sensors])
        covariance = np.diag(np.append(np.zeros(count), variances))
        mixing = np.eye(len(covariance))
        covariance[:count, :count], mixing[:count, :count] = source_covariance(self.part)
        return covariance, mixing

    @cached_property
    def source_index(self) -> Mapping[str, int]:
        """The place of each source in the noise."""
        return {node: index for index, node in enumerate(self.part.sources)}

    def noise_index(self, matrix: str, node: str) -> int:
        """The place in the noise of a node's sensor, for Σ, or else of its source."""
        if matrix == SENSOR:
            return len(self.source_index) + self.wiring.measured[node]
        return self.source_index[node]

    def _matrix(self, matrix: str, columns: Mapping[str, int], spare: int = 0) -> ComplexArray:
        shape = len(self.wiring.nodes), len(columns) + spare, len(self.grid.angles)
        result = np.zeros(shape, dtype=complex)
        for term, _, response in self.edges.values():
            if term.matrix == matrix:
                result[self.wiring.nodes[term.target], columns[term.source]] = response
        return result
