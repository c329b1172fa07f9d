"""The plain description of ``w = G w + R r + H e`` on which every algorithm works."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

import attrs
import networkx as nx
import numpy as np

from dynnet.errors import NetworkError, UnknownNameError, listed, near_match
from dynnet.model.edges import Edge, EdgeKey, Known, Unknown, Valued, edge_label
from dynnet.numerics.arrays import Array


class EdgeMap(Mapping[EdgeKey, Edge]):
    """The edges of G, R or H: a read-only, hashable mapping from ``(source, target)``."""

    __slots__ = ("_edges", "_into", "_matrix")

    def __init__(self, matrix: str, edges: Mapping[EdgeKey, Edge]) -> None:
        self._matrix = matrix
        self._edges = dict(edges)
        self._into: dict[str, dict[str, Edge]] = {}
        for (source, target), edge in edges.items():
            self._into.setdefault(target, {})[source] = edge

    @property
    def matrix(self) -> str:
        """``"G"``, ``"R"`` or ``"H"``."""
        return self._matrix

    @property
    def sources(self) -> tuple[str, ...]:
        """Where the edges start, in order of first mention."""
        return tuple(dict.fromkeys(source for source, _ in self._edges))

    def into(self, node: str) -> dict[str, Edge]:
        """The edges that enter `node`, by source."""
        return dict(self._into.get(node, {}))

    def known_into(self, node: str) -> dict[str, Known]:
        """The `Known` edges that enter `node`, by source."""
        return {name: edge for name, edge in self.into(node).items() if isinstance(edge, Known)}

    def valued(self) -> dict[EdgeKey, Valued]:
        """The edges that have a value."""
        return {key: edge for key, edge in self._edges.items() if isinstance(edge, Valued)}

    def __getitem__(self, key: EdgeKey) -> Edge:
        if key in self._edges:
            return self._edges[key]
        reverse = isinstance(key, tuple) and key[::-1] in self._edges
        match = repr(key[::-1]) if reverse else near_match(key, map(repr, self._edges), 0.8)
        hint = f" Did you mean {match}?" if match else ""
        raise UnknownNameError(
            f"{self._matrix} has no edge {key!r}. Edges are keyed (source, target).{hint}"
        )

    def __contains__(self, key: object) -> bool:
        return key in self._edges

    def __iter__(self) -> Iterator[EdgeKey]:
        return iter(self._edges)

    def __len__(self) -> int:
        return len(self._edges)

    def __hash__(self) -> int:
        return hash(frozenset(self._edges.items()))

    def __reduce__(self) -> tuple[type["EdgeMap"], tuple[str, dict[EdgeKey, Edge]]]:
        return EdgeMap, (self._matrix, self._edges)

    def __repr__(self) -> str:
        return repr(self._edges)


@attrs.frozen(slots=False)
class Model:
    """A network that `declare` has checked. `H` is `None` if the noise topology is unknown."""

    nodes: tuple[str, ...]
    excitations: tuple[str, ...]
    noise_sources: tuple[str, ...]
    G: EdgeMap
    R: EdgeMap
    H: EdgeMap | None
    _covariance: bytes | None = attrs.field(repr=False)
    """Λ, row by row. Bytes are quick to compare, hash and pickle, and an array can share them."""
    dt: float | None
    leading: tuple[str, ...] | None = None
    """The leading nodes, where they were chosen and are not those that H implies."""
    operating_point: tuple[tuple[str, float], ...] = ()
    """The level from which each node and excitation deviates, where it is not zero."""
    sensor_noise: tuple[tuple[str, float | Unknown], ...] | None = None
    """The variance of each noisy sensor, in the order of the nodes; `None` if it is left open."""
    hidden: tuple[str, ...] = ()
    """The nodes that have no sensor."""
    sensor_stderr: tuple[tuple[str, float], ...] = attrs.field(default=(), eq=False)
    """The standard error of each sensor variance that was estimated and not declared."""

    @cached_property
    def measured(self) -> tuple[str, ...]:
        """The nodes that have a sensor."""
        hidden = set(self.hidden)
        return tuple(node for node in self.nodes if node not in hidden)

    @property
    def sensor_variances(self) -> dict[str, float]:
        """The variance of each noisy sensor, except those that are `Unknown`."""
        return {n: one for n, one in self.sensor_noise or () if not isinstance(one, Unknown)}

    @property
    def sensor_readers(self) -> dict[EdgeKey, Valued]:
        """The known modules that act on a sensor's reading, and so pass on its noise."""
        return {key: edge for key, edge in self.G.valued().items() if edge.reads_sensor}

    @cached_property
    def sensor_paths(self) -> tuple[EdgeKey, ...]:
        """The modules that act on the true value of a measured node, not on its reading."""
        unseen, readers = set(self.hidden), self.sensor_readers
        return tuple(key for key in self.G if key[0] not in unseen and key not in readers)

    @cached_property
    def terminal(self) -> tuple[str, ...]:
        """The measured nodes that feed nothing, or only modules that read their sensor.

        Noise in such a sensor acts like noise in the node.
        """
        feeding = {source for source, _ in self.sensor_paths}
        return tuple(node for node in self.measured if node not in feeding)

    @property
    def noise_covariance(self) -> Array | None:
        """Λ, in the order of `noise_sources`."""
        if self._covariance is None:
            return None
        count = len(self.noise_sources)
        return np.frombuffer(self._covariance, "<f8").reshape(count, count)

    @cached_property
    def position(self) -> Mapping[str, int]:
        """The index of each name among the nodes, the excitations or the noise sources."""
        groups = (self.nodes, self.excitations, self.noise_sources)
        return {name: index for group in groups for index, name in enumerate(group)}

    @cached_property
    def noise_edges(self) -> EdgeMap:
        """`H`, or no edges where that is unknown."""
        return EdgeMap("H", {}) if self.H is None else self.H

    @cached_property
    def feedback(self) -> Mapping[str, frozenset[str]]:
        """For each node, the nodes whose module into it lies in a loop."""
        loops = nx.strongly_connected_components(nx.DiGraph(list(self.G)))
        found = {
            node: frozenset(loop.intersection(self.G.into(node))) for loop in loops for node in loop
        }
        return dict.fromkeys(self.nodes, frozenset[str]()) | found

    @property
    def matrices(self) -> tuple[EdgeMap, EdgeMap, EdgeMap]:
        """G, R and the noise edges."""
        return self.G, self.R, self.noise_edges

    @property
    def has_noise_values(self) -> bool:
        """Whether H is declared with a value on every edge."""
        return self.H is not None and len(self.H.valued()) == len(self.H)

    def unknown_inputs(self, node: str, matrices: Iterable[EdgeMap]) -> list[str]:
        """The signals that enter `node` through an edge which is not `Known`."""
        return [
            source
            for edges in matrices
            for source, edge in edges.into(node).items()
            if not isinstance(edge, Known)
        ]

    def require_values(self, purpose: str) -> None:
        """Raise unless every edge has a value."""
        missing = [
            edge_label(edges.matrix, key)
            for edges in self.matrices
            for key, edge in edges.items()
            if isinstance(edge, Unknown)
        ]
        if missing:
            raise NetworkError(
                f"{purpose} needs a value on every edge, and there is none on {listed(missing, 4)}."
                " Give transfer functions, or identify the whole network first."
            )

    def require_sensor_values(self, purpose: str) -> None:
        """Raise unless every noisy sensor has a variance."""
        if missing := [n for n, one in self.sensor_noise or () if isinstance(one, Unknown)]:
            raise NetworkError(
                f"{purpose} needs the variance of the sensor noise at {listed(map(repr, missing))}."
                " Give it with with_sensor_noise, or identify the network first."
            )
