"""A model as a networkx graph, and back."""

from typing import Any

import networkx as nx
import numpy as np

from dynnet.errors import ArgumentTypeError, NetworkError, listed
from dynnet.model.declaration import declare
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Parametrised, Unknown, Valued
from dynnet.model.edits import by_source, with_operating_point
from dynnet.model.monic import with_leading
from dynnet.model.sensors import with_sensors

_MATRIX_OF_KIND = {"node": "G", "excitation": "R", "noise": "H"}


def to_networkx(model: Model) -> nx.DiGraph:
    """See `DynamicNetwork.to_networkx`."""
    covariance = model.noise_covariance
    graph = nx.DiGraph(
        dt=model.dt,
        noise_known=model.H is not None,
        sensor_noise_known=model.sensor_noise is not None,
        noise_sources=model.noise_sources,
        leading=model.leading,
        noise_covariance=None if covariance is None else covariance.tolist(),
    )
    groups = (model.nodes, model.excitations, model.noise_sources)
    for kind, names in zip(_MATRIX_OF_KIND, groups, strict=True):
        graph.add_nodes_from(names, kind=kind)
    # The graph's own attributes keep the old names when its vertices are relabelled.
    nx.set_node_attributes(graph, {name: name for name in graph}, "original")
    nx.set_node_attributes(graph, dict(model.operating_point), "operating_point")
    nx.set_node_attributes(graph, dict(model.sensor_noise or ()), "sensor_noise")
    nx.set_node_attributes(graph, dict(model.sensor_stderr), "sensor_stderr")
    nx.set_node_attributes(graph, dict.fromkeys(model.hidden, True), "hidden")
    for edges in model.matrices:
        for key, edge in edges.items():
            graph.add_edge(*key, matrix=edges.matrix, edge=edge)
            if isinstance(edge, Valued):
                graph.edges[key]["tf"] = edge.tf
    nx.set_edge_attributes(graph, dict.fromkeys(model.sensor_readers, True), "reads_sensor")
    return graph


def from_networkx(graph: nx.DiGraph) -> Model:
    """See `DynamicNetwork.from_networkx`."""
    if not isinstance(graph, nx.DiGraph) or graph.is_multigraph():
        raise ArgumentTypeError(
            f"from_networkx takes a networkx.DiGraph, not a {type(graph).__name__}. "
            "Give each edge a direction, and sum parallel edges."
        )
    kinds = dict(graph.nodes(data="kind", default="node"))
    for name, kind in kinds.items():
        if not isinstance(name, str):
            raise ArgumentTypeError(
                f"The vertex {name!r} is not a string. Use networkx.relabel_nodes(graph, str)."
            )
        if kind not in _MATRIX_OF_KIND:
            raise NetworkError(
                f"The vertex {name!r} has kind={kind!r}. Use 'node', 'excitation' or 'noise'."
            )
    matrices: dict[str, dict[EdgeKey, Any]] = {"G": {}, "R": {}, "H": {}}
    for source, target, attributes in graph.edges(data=True):
        if kinds[target] != "node":
            raise NetworkError(
                f"The edge {source!r} -> {target!r} ends in an external signal. Remove it, or "
                f"give {target!r} kind='node'."
            )
        matrix = _MATRIX_OF_KIND[kinds[source]]
        edge = _edge(attributes, 1 if matrix == "R" else Unknown())
        matrices[matrix][source, target] = _reading((source, target), edge, attributes)

    # networkx lists edges by source, in the order of the vertices.
    renamed = {old: new for new, old in graph.nodes(data="original") if old is not None}
    renamed |= {name: name for name, old in graph.nodes(data="original") if old == name}
    listed_sources = [renamed.get(name, name) for name in graph.graph.get("noise_sources", ())]
    H = by_source(matrices["H"], listed_sources)
    model = declare(
        matrices["G"],
        matrices["R"],
        H if H or graph.graph.get("noise_known") else None,
        _covariance(graph, listed_sources, list(dict.fromkeys(source for source, _ in H))),
        [name for name, kind in kinds.items() if kind == "node"],
        graph.graph.get("dt"),
    )
    levels = nx.get_node_attributes(graph, "operating_point")
    model = with_operating_point(model, {k: v for k, v in levels.items() if k in model.position})
    noise = nx.get_node_attributes(graph, "sensor_noise")
    model = with_sensors(
        model,
        noise if noise or graph.graph.get("sensor_noise_known") else None,
        [name for name, hidden in graph.nodes(data="hidden") if hidden],
        nx.get_node_attributes(graph, "sensor_stderr"),
    )
    same_sources = list(model.noise_sources) == listed_sources
    leading = graph.graph.get("leading") if same_sources else None
    return with_leading(model, None if leading is None else [renamed.get(n, n) for n in leading])


def _edge(attributes: dict[str, Any], default: object) -> object:
    """`tf` is the value; `edge` adds its kind, and its standard errors if `tf` is unchanged."""
    edge = attributes.get("edge")
    if "tf" not in attributes:
        return default if edge is None else edge
    value = attributes["tf"]
    if not isinstance(edge, Valued) or isinstance(value, Valued | Unknown):
        return value
    known = isinstance(edge, Known)
    changed = Known(value, reads_sensor=edge.reads_sensor) if known else Parametrised(value)
    return edge if changed == edge else changed


def _reading(key: EdgeKey, edge: Any, attributes: dict[str, Any]) -> object:
    """The edge with `reads_sensor` as in its attributes. An edge that reads a sensor is known."""
    reads = attributes.get("reads_sensor")
    if reads is None or bool(reads) == getattr(edge, "reads_sensor", False):
        return edge
    if isinstance(edge, Unknown):
        raise NetworkError(
            f"The edge {key[0]!r} -> {key[1]!r} has reads_sensor=True, which only a known module "
            "can have. Give it a tf."
        )
    return Known(edge, reads_sensor=reads)


def _covariance(graph: nx.DiGraph, before: list[str], now: list[str]) -> Any:
    """The stored covariance, less the sources that were removed from the graph since."""
    covariance = graph.graph.get("noise_covariance")
    if covariance is None or now == before or not before:
        return covariance
    if new := [source for source in now if source not in before]:
        if len(now) != len(before) and np.shape(covariance)[:1] == (len(now),):
            return covariance
        raise NetworkError(
            f"The graph's noise_covariance is for {listed(map(repr, before))}, and has nothing for "
            f"{listed(map(repr, new))}. Set graph.graph['noise_sources'] and "
            "graph.graph['noise_covariance'] to match."
        )
    kept = [before.index(source) for source in now]
    matrix = np.diag(covariance) if np.ndim(covariance) == 1 else np.asarray(covariance)
    return matrix[np.ix_(kept, kept)]
