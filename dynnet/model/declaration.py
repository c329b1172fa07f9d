"""From what the user wrote to a checked `Model`."""

from collections.abc import Iterable, Mapping, Set
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dynnet import limits
from dynnet.errors import ArgumentTypeError, NetworkError, listed, near_match, unknown_name
from dynnet.model.description import EdgeMap, Model
from dynnet.model.edges import Edge, EdgeKey, EdgeLike, Valued, as_edge, edge_label
from dynnet.model.sample_time import checked_sample_time, common_sample_time
from dynnet.numerics.arrays import Array

# Checking a covariance matrix takes about so many copies of it.
_COPIES = 5


def declare(
    G: Mapping[EdgeKey, EdgeLike],
    R: Mapping[EdgeKey, EdgeLike] | None,
    H: Mapping[EdgeKey, EdgeLike] | None,
    noise_covariance: ArrayLike | None,
    nodes: Iterable[str] | None,
    dt: float | None,
) -> Model:
    """Check a declaration, whose arguments are those of `DynamicNetwork`."""
    given = {"G": G, "R": {} if R is None else R, "H": {} if H is None else H}
    edges = {matrix: _edges(matrix, entries) for matrix, entries in given.items()}
    times = [
        (edge_label(matrix, key), edge.dt)
        for matrix, entries in edges.items()
        for key, edge in entries.items()
        if isinstance(edge, Valued)
    ]
    dt = common_sample_time([("the network", checked_sample_time(dt, "the network")), *times])
    modules, excitations, noise = (
        EdgeMap(matrix, {key: _sampled(edge, dt) for key, edge in entries.items()})
        for matrix, entries in edges.items()
    )
    order = _nodes(modules, excitations, noise, nodes)
    limits.require_within(len(order), limits.NODES, "The number of nodes", "Split the network.")
    _check_roles({"a node": order, "an excitation": excitations.sources, "noise": noise.sources})

    covariance: Array | None = None
    if noise_covariance is not None or len(noise.valued()) == len(noise):
        job = f"The covariance matrix of {len(noise.sources):,} noise sources"
        limits.require_memory(_COPIES * 8 * len(noise.sources) ** 2, job, "Split the network.")
    if noise_covariance is not None:
        covariance = _covariance(noise_covariance, None if H is None else noise.sources)
    elif H is not None and len(noise.valued()) == len(noise):
        covariance = np.eye(len(noise.sources))
    return Model(
        order,
        excitations.sources,
        noise.sources,
        modules,
        excitations,
        None if H is None else noise,
        # Adding zero turns -0.0, whose bytes differ, into 0.0.
        None if covariance is None else (covariance + 0.0).astype("<f8").tobytes(),
        dt,
    )


def checked_names(names: Iterable[str], argument: str) -> tuple[str, ...]:
    """A collection of distinct names. A set, which has no order, is sorted."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ArgumentTypeError(f"{argument} takes a list of names, such as [{names!r}].")
    result = tuple(_name(name, argument) for name in names)
    if len(set(result)) < len(result):
        twice = next(name for name in result if result.count(name) > 1)
        raise NetworkError(f"{argument} lists {twice!r} twice. List each name once.")
    return tuple(sorted(result)) if type(names) in (set, frozenset) else result


def checked_nodes(model: Model, names: Iterable[str], argument: str) -> tuple[str, ...]:
    """A collection of distinct nodes of `model`."""
    result = checked_names(names, argument)
    _require_nodes(result, model.nodes, set(model.nodes), f"Correct the name in {argument}.")
    return result


def checked_module(model: Model, key: object) -> EdgeKey:
    """The key of an edge of G."""
    if not isinstance(key, tuple | list) or len(key) != 2:
        raise ArgumentTypeError(
            f"A module is a (source, target) pair, not {key!r}. Several go in a list of pairs."
        )
    module = _name(key[0], "the module"), _name(key[1], "the module")
    model.G[module]  # Raises, with a suggestion, if there is no such edge.
    return module


def checked_edge(model: Model, key: object) -> tuple[EdgeMap, EdgeKey]:
    """The matrix, G, R or H, that has the edge `key`, and that key."""
    if not isinstance(key, tuple | list) or len(key) != 2:
        raise ArgumentTypeError(f"An edge is one (source, target) pair, not {key!r}.")
    pair = key[0], key[1]
    for edges in model.matrices:
        if pair in edges:
            return edges, pair
    raise unknown_name(pair, chain.from_iterable(model.matrices), "edge")


def probable_typos(model: Model) -> list[str]:
    """Warnings about nodes that are on no edge of G, and whose names resemble one that is."""
    connected = dict.fromkeys(chain.from_iterable(model.G))
    diagnostics = []
    for node in model.nodes:
        if node in connected:
            continue
        # Numbered and lettered series (w7, tank B) are alike on purpose.
        others = [other for other in connected if not _in_one_series(node, other)]
        if match := near_match(node, others, 0.75):
            diagnostics.append(
                f"{node!r} is on no edge of G, so it becomes a node of its own. Did you mean "
                f"{match!r}? If both are nodes, list them in nodes=."
            )
    return diagnostics


def _in_one_series(first: str, second: str) -> bool:
    if first.casefold().strip() == second.casefold().strip():
        return False
    no_digits = str.maketrans("", "", "0123456789")
    same_stem = len(first) == len(second) and first[:-1] == second[:-1]
    return same_stem or first.translate(no_digits) == second.translate(no_digits)


def _name(name: object, where: str) -> str:
    if not isinstance(name, str):
        several = isinstance(name, list | tuple | set)
        remedy = (
            "Give single names; unpack a list with *" if several else f"Write it as {str(name)!r}"
        )
        raise ArgumentTypeError(f"The name {name!r} in {where} is not a string. {remedy}.")
    return str(name)


def _edges(matrix: str, entries: object) -> dict[EdgeKey, Edge]:
    if not isinstance(entries, Mapping):
        raise ArgumentTypeError(
            f"{matrix} is a {type(entries).__name__}. Give a mapping from (source, target) to an "
            "edge, such as {('pump', 'tank'): Unknown()}."
        )
    edges = {}
    for key, value in entries.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise ArgumentTypeError(f"{matrix} has the key {key!r}. Key edges (source, target).")
        source, target = (_name(name, matrix) for name in key)
        if matrix == "G" and source == target:
            raise NetworkError(
                f"{edge_label(matrix, key)} is a self-loop, and G has none. Remove it, and divide "
                f"the other edges into {target!r} by one minus its transfer function."
            )
        edges[source, target] = as_edge(value, matrix, (source, target))
    return edges


def _sampled(edge: Edge, dt: float | None) -> Edge:
    return edge.sampled_at(dt) if isinstance(edge, Valued) and edge.dt != dt else edge


def _nodes(G: EdgeMap, R: EdgeMap, H: EdgeMap, nodes: Iterable[str] | None) -> tuple[str, ...]:
    mentioned = [*chain.from_iterable(G), *(target for _, target in chain(R, H))]
    order = tuple(dict.fromkeys(mentioned)) if nodes is None else checked_names(nodes, "nodes")
    _require_nodes(mentioned, order, set(order), "Correct the edge, or add the name to nodes=.")
    if not order:
        raise NetworkError("The network has no nodes. Declare an edge, or list them in nodes=.")
    return order


def _require_nodes(names: Iterable[str], nodes: Iterable[str], known: Set[str], fix: str) -> None:
    for name in names:
        if name not in known:
            raise unknown_name(name, nodes, "node", fix)


def _check_roles(roles: Mapping[str, tuple[str, ...]]) -> None:
    seen: dict[str, str] = {}
    for role, names in roles.items():
        for name in names:
            if seen.setdefault(name, role) != role:
                raise NetworkError(
                    f"{name!r} is used both as {seen[name]} and as {role}. Rename one of them; "
                    "edges of R and H are keyed (excitation or noise source, node)."
                )


def _covariance(values: ArrayLike, sources: tuple[str, ...] | None) -> Array:
    if sources is None:
        raise NetworkError("noise_covariance is given without H. Declare H, or leave both out.")
    count = len(sources)
    expected = (
        f"noise_covariance must be {count} finite variances or a {count} by {count} matrix, "
        f"for the noise sources {listed(map(repr, sources))} in that order or labelled so."
    )
    try:
        matrix = np.atleast_1d(np.array(_by_name(values, sources)))
    except (ValueError, KeyError):
        raise NetworkError(expected) from None
    if matrix.shape == (count,):
        matrix = np.diag(matrix)
    if matrix.dtype.kind not in "iuf" or matrix.shape != (count, count):
        raise NetworkError(expected)
    if not np.isfinite(matrix).all():
        raise NetworkError(expected)
    for source, variance in zip(sources, np.diagonal(matrix), strict=True):
        if variance <= 0:
            raise NetworkError(
                f"noise_covariance gives {source!r} the variance {variance:g}. Make it positive, "
                "or take the source out of H."
            )
    deviations = np.sqrt(np.diagonal(matrix))
    correlation = matrix / np.outer(deviations, deviations)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
        raise NetworkError("noise_covariance is not symmetric. Give a covariance matrix.")
    if np.linalg.eigvalsh(correlation).min(initial=1.0) <= 1e-14:
        raise NetworkError(
            "noise_covariance is not positive definite. For noise of reduced rank, declare fewer "
            "sources and let each enter several nodes."
        )
    return np.asarray((matrix + matrix.T) / 2)


def _by_name(values: object, sources: tuple[str, ...]) -> object:
    """Put a mapping, Series or DataFrame that is labelled with names in the sources' order."""
    if not isinstance(values, Mapping | pd.Series | pd.DataFrame):
        return values
    labels = list(values.keys())
    if not any(isinstance(label, str) for label in labels):
        return values
    if len(labels) != len(sources):
        raise KeyError(labels)
    return [_by_name(values[source], sources) for source in sources]
