"""Immersion: eliminate some nodes while the signals of the others stay the same."""

from collections.abc import Iterable, Iterator, Mapping, Set

import attrs
import networkx as nx
import numpy as np

from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import NetworkError, listed
from dynnet.graph.measurement import open_paths
from dynnet.graph.paths import Path, describe_paths, disjoint_paths
from dynnet.graph.signal_graph import SignalGraph
from dynnet.model.declaration import checked_nodes
from dynnet.model.description import Model
from dynnet.model.edges import Edge, EdgeKey, Known, Parametrised, Unknown, Valued, arrow
from dynnet.model.edits import with_matrices
from dynnet.model.realisation import realise
from dynnet.numerics.state_space import to_fraction

# A combined edge gets a warning if its response is off by more than this share of its peak.
_MOST_RESPONSE_ERROR = 1e-6


@attrs.frozen(repr=False)
class Immersion(Report):
    """What removing nodes did to each module.

    Attributes
    ----------
    unchanged
        The modules that are as they were.
    changed, new
        The changed and the new modules, each with the paths through removed nodes it includes.
    warnings
        The text of every warning that was given.
    """

    removed: tuple[str, ...]
    unchanged: tuple[EdgeKey, ...]
    changed: Mapping[EdgeKey, tuple[Path, ...]] = attrs.field(hash=False)
    new: Mapping[EdgeKey, tuple[Path, ...]] = attrs.field(hash=False)
    warnings: tuple[str, ...]

    def blocks(self) -> Iterator[str | Table]:
        yield (
            f"Removed: {listed(self.removed) or 'no node'}. Modules unchanged: "
            f"{len(self.unchanged)}, changed: {len(self.changed)}, new: {len(self.new)}."
        )
        for warning in self.warnings:
            yield f"Warning: {warning}"
        yield self.table()

    def table(self) -> Table:
        groups = {
            "unchanged": dict.fromkeys(self.unchanged, ()),
            "changed": self.changed,
            "new": self.new,
        }
        return Table(
            ("source", "target", "module", "now includes"),
            [
                (*key, status, describe_paths(paths))
                for status, modules in groups.items()
                for key, paths in modules.items()
            ],
        )


def immerse(model: Model, keep: Iterable[str]) -> tuple[Model, Immersion]:
    """See `DynamicNetwork.immerse`."""
    kept = set(checked_nodes(model, keep, "keep"))
    if not kept:
        raise NetworkError("keep is empty. List at least one node.")
    nodes = tuple(node for node in model.nodes if node in kept)
    edges = {key: edge for matrix in model.matrices for key, edge in matrix.items()}
    graph = nx.DiGraph(list(edges))
    graph.add_nodes_from(nodes)

    result: dict[EdgeKey, Edge] = {}
    inexact = []
    for node in nodes:
        for key, parts in _edges_into(graph, node, kept, set(model.nodes)):
            _require_no_reader(model, parts)
            edge, error = _combined(key, {part: edges[part] for part in parts})
            if edge is not None:
                result[key] = edge
            if error > _MOST_RESPONSE_ERROR:
                inexact.append(f"{arrow(key)} (by {error:.1g} of its peak)")

    G, R, H = (
        {key: edge for key, edge in result.items() if key[0] in sources}
        for sources in (kept, set(model.excitations), set(model.noise_sources))
    )
    immersed = with_matrices(model, G, R, None if model.H is None else H, nodes)
    diagnostics = list(_hidden_bottlenecks(model, immersed))
    if inexact:
        diagnostics.append(
            f"The order of {listed(inexact, 3)} is too high for polynomial coefficients to hold "
            "its response exactly. Keep more nodes, or use to_statespace() of the whole network."
        )
    paths = {key: open_paths(model, key, kept)[0] for key in G}
    return immersed, Immersion(
        tuple(node for node in model.nodes if node not in kept),
        tuple(key for key in G if not paths[key]),
        {key: paths[key] for key in G if paths[key] and key in model.G},
        {key: paths[key] for key in G if key not in model.G},
        tuple(diagnostics),
    )


def _require_no_reader(model: Model, parts: list[EdgeKey]) -> None:
    """Raise if a module that reads a noisy sensor would be merged, which would lose that noise."""
    for key in parts if len(parts) > 1 else ():
        edge = model.G.get(key)
        if (
            isinstance(edge, Known)
            and edge.reads_sensor
            and key[0] in dict(model.sensor_noise or ())
        ):
            raise NetworkError(
                f"{arrow(key)} passes on the noise of a sensor, so it cannot be folded into other "
                f"edges. Keep {key[0]!r}, {key[1]!r} and a node on each other path between them, "
                "or drop that noise with with_sensor_noise."
            )


def _hidden_bottlenecks(model: Model, immersed: Model) -> Iterator[str]:
    """A warning if paths that look disjoint in the immersed network share a removed node."""
    whole, small = SignalGraph.of(model), SignalGraph.of(immersed)
    overrated, shared = [], set[str]()
    for node in immersed.nodes:
        inputs = small.module_inputs(node)
        usable = small.external.difference(immersed.unknown_inputs(node, immersed.matrices))
        found = disjoint_paths(whole.parents, usable.__contains__, inputs)
        if len(found.paths) < len(small.paths_for(node, inputs).paths):
            overrated.append(repr(node))
            shared.update(set(found.cut).difference(immersed.nodes))
    if overrated:
        yield (
            f"The checks on this immersed network overrate the excitation of the modules into "
            f"{listed(overrated)}: paths that look separate share a removed node. Keep "
            f"{listed(map(repr, whole.in_order(shared))) or 'more nodes'} too before you check or "
            "allocate."
        )


def _edges_into(
    graph: nx.DiGraph, node: str, kept: Set[str], nodes: Set[str]
) -> Iterator[tuple[EdgeKey, list[EdgeKey]]]:
    """Each new edge into `node`, with the old edges on its paths through removed nodes."""
    region, queue = nx.DiGraph(), [node]
    inner = {node}
    while queue:
        for source, target in graph.in_edges(queue.pop()):
            region.add_edge(source, target)
            if source in nodes and source not in kept and source not in inner:
                inner.add(source)
                queue.append(source)
    for source in region:
        if source not in inner:
            yield (source, node), list(nx.edge_bfs(region, source))


def _combined(key: EdgeKey, parts: Mapping[EdgeKey, Edge]) -> tuple[Edge | None, float]:
    """The edge that stands for these `parts` (`None` if they cancel), and its relative error."""
    if len(parts) == 1:
        return parts[key], 0.0
    valued = {part: edge for part, edge in parts.items() if isinstance(edge, Valued)}
    if len(valued) < len(parts):
        return Unknown(delay=_least_delay(key, parts)), 0.0
    inner = list(dict.fromkeys([key[1], *(target for _, target in parts)]))
    A, B, C, D = realise(valued, inner, [key[0]]).system.dense()
    num, den, error = to_fraction(A, B[:, 0], C[0], float(D[0, 0]))
    kind = Known if all(isinstance(edge, Known) for edge in parts.values()) else Parametrised
    return (kind.of(num, den) if np.any(num) else None), error


def _least_delay(key: EdgeKey, parts: Mapping[EdgeKey, Edge]) -> int | None:
    if any(edge.delay is None for edge in parts.values()):
        return None
    graph = nx.DiGraph([(*part, {"weight": edge.delay}) for part, edge in parts.items()])
    return int(nx.shortest_path_length(graph, *key, weight="weight"))
