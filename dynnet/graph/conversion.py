"""A model as a networkx graph, and back."""

from typing import Any

import networkx as nx
import numpy as np

from dynnet.errors import ArgumentTypeError, NetworkError
from dynnet.model.declaration import declare
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Parametrised, Unknown, Valued
from dynnet.model.edits import by_source, with_operating_point
from dynnet.model.monic import with_leading

_MATRIX_OF_KIND = {"node": "G", "excitation": "R", "noise": "H"}


def to_networkx(model: Model) -> nx.DiGraph:
    """See `DynamicNetwork.to_networkx`."""
    covariance = model.noise_covariance
    graph = nx.DiGraph(
        dt=model.dt,
        noise_known=model.H is not None,
        noise_sources=model.noise_sources,
        leading=model.leading,
        noise_covariance=None if covariance is None else covariance.tolist(),
    )
    groups = (model.nodes, model.excitations, model.noise_sources)
    for kind, names in zip(_MATRIX_OF_KIND, groups, strict=True):
        graph.add_nodes_from(names, kind=kind)
    nx.set_node_attributes(graph, dict(model.operating_point), "operating_point")
    for edges in model.matrices:
        for key, edge in edges.items():
            graph.add_edge(*key, matrix=edges.matrix, edge=edge)
            if isinstance(edge, Valued):
                graph.edges[key]["tf"] = edge.tf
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
        matrices[matrix][source, target] = _edge(attributes, 1 if matrix == "R" else Unknown())

    # networkx lists edges by source, in the order of the vertices.
    listed_sources = list(graph.graph.get("noise_sources", ()))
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
    same_sources = list(model.noise_sources) == listed_sources
    return with_leading(model, graph.graph.get("leading") if same_sources else None)


def _edge(attributes: dict[str, Any], default: object) -> object:
    """`tf` is the value; `edge` adds its kind, and its standard errors if `tf` is unchanged."""
    edge = attributes.get("edge")
    if "tf" not in attributes:
        return default if edge is None else edge
    value = attributes["tf"]
    if not isinstance(edge, Valued) or isinstance(value, Valued | Unknown):
        return value
    changed = Known(value) if isinstance(edge, Known) else Parametrised(value)
    return edge if changed == edge else changed


def _covariance(graph: nx.DiGraph, before: list[str], now: list[str]) -> Any:
    """The stored covariance, less the sources that were removed from the graph since."""
    covariance = graph.graph.get("noise_covariance")
    if covariance is None or now == before or not set(now) <= set(before):
        return covariance
    kept = [before.index(source) for source in now]
    matrix = np.diag(covariance) if np.ndim(covariance) == 1 else np.asarray(covariance)
    return matrix[np.ix_(kept, kept)]
