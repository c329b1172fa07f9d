"""Edits of a model. Each returns a new one, checked like a fresh declaration."""

from collections.abc import Iterable, Mapping
from itertools import chain
from numbers import Real
from typing import Any

import attrs
import numpy as np

from dynnet.errors import ArgumentTypeError, NetworkError, unknown_name
from dynnet.model.declaration import checked_names, checked_nodes, declare
from dynnet.model.description import EdgeMap, Model
from dynnet.model.edges import Edge, EdgeKey, EdgeLike, Known, Valued
from dynnet.model.sensors import with_sensors, with_sensors_of, without_sensor_values


def replace(model: Model, **changes: Any) -> Model:
    """The model with some arguments of its declaration replaced. A new H drops `leading`."""
    arguments: dict[str, Any] = {
        "G": model.G,
        "R": model.R,
        "H": model.H,
        "noise_covariance": model.noise_covariance,
        "nodes": model.nodes,
        "dt": model.dt,
    }
    result = with_sensors_of(declare(**(arguments | changes)), model)
    same_noise = (result.H, result.noise_sources) == (model.H, model.noise_sources)
    signals = result.nodes + result.excitations
    levels = dict(model.operating_point)
    return attrs.evolve(
        result,
        leading=model.leading if same_noise else None,
        operating_point=tuple((name, levels[name]) for name in signals if name in levels),
    )


def with_valued_edges(model: Model, edges: Mapping[EdgeKey, Valued]) -> Model:
    """The model with other values on some of its edges, and nothing checked anew."""
    G, R, H = (
        EdgeMap(own.matrix, {key: edges.get(key, edge) for key, edge in own.items()})
        for own in model.matrices
    )
    return attrs.evolve(model, G=G, R=R, H=None if model.H is None else H)


def with_operating_point(model: Model, levels: Mapping[str, float] | None) -> Model:
    """The model about these levels of its nodes and excitations, and zero for the rest."""
    levels = {} if levels is None else levels
    if not hasattr(levels, "keys"):
        raise ArgumentTypeError("An operating point is a mapping, such as {'tank': 1.5}.")
    levels, signals = dict(levels), model.nodes + model.excitations
    for name, level in levels.items():
        if name not in signals:
            raise unknown_name(name, signals, "signal")
        if not isinstance(level, Real) or not np.isfinite(float(level)):
            raise NetworkError(f"The operating point of {name!r} is {level!r}. Give a number.")
    point = tuple((name, float(levels[name])) for name in signals if levels.get(name))
    return attrs.evolve(model, operating_point=point)


def without_values(model: Model, keep_noise: bool = True) -> Model:
    """The model with the values of its parametrised edges and its sensor noise forgotten."""

    def forget(edges: EdgeMap) -> dict[EdgeKey, Edge]:
        return {key: e if isinstance(e, Known) else e.orders for key, e in edges.items()}

    H = forget(model.H) if keep_noise and model.H is not None else None
    all_known = H is not None and all(isinstance(edge, Known) for edge in H.values())
    covariance = model.noise_covariance if all_known else None
    model = without_sensor_values(with_operating_point(model, None))
    model = model if keep_noise else with_sensors(model, None, model.hidden)
    return replace(model, G=forget(model.G), R=forget(model.R), H=H, noise_covariance=covariance)


def with_edges(
    model: Model,
    G: Mapping[EdgeKey, EdgeLike] | None,
    R: Mapping[EdgeKey, EdgeLike] | None,
    H: Mapping[EdgeKey, EdgeLike] | None,
) -> Model:
    """The model with edges added or replaced. A new noise source has unit variance."""
    if not (G or R or H):
        return model
    added = declare({} if G is None else G, R, H, None, None, model.dt)
    return with_matrices(
        model,
        {**model.G, **added.G},
        {**model.R, **added.R},
        model.H if added.H is None else {**model.noise_edges, **added.H},
        tuple(dict.fromkeys(model.nodes + added.nodes)),
    )


def without_edges(model: Model, keys: Iterable[EdgeKey]) -> Model:
    """The model without some edges of G, R or H. The nodes stay."""
    remaining = [dict(edges) for edges in model.matrices]
    for key in keys:
        if not isinstance(key, tuple):
            raise ArgumentTypeError(
                f"{key!r} is no edge. Give each as a (source, target) tuple, and unpack a list of "
                "them with *."
            )
        if not any(key in edges for edges in model.matrices):
            every = chain.from_iterable(model.matrices)
            raise unknown_name(key, every, "edge")
        for edges in remaining:
            edges.pop(key, None)
    G, R, H = remaining
    return with_matrices(model, G, R, None if model.H is None else H, model.nodes)


def with_excitations(model: Model, nodes: Iterable[str]) -> Model:
    """The model with a new excitation, of gain 1, on each of `nodes`."""
    taken = set(model.position)
    R: dict[EdgeKey, EdgeLike] = dict(model.R)
    for node in checked_nodes(model, nodes, "the nodes to excite"):
        numbered = node[:1] == "w" and node[1:].isdigit()
        name = unused_name(f"r{node[1:]}" if numbered else f"r_{node}", taken)
        taken.add(name)
        R[name, node] = 1
    return replace(model, R=R)


def renamed(model: Model, names: Mapping[str, str]) -> Model:
    """The model with some nodes, excitations or noise sources renamed."""
    if not isinstance(names, Mapping):
        raise ArgumentTypeError("renamed takes a mapping from old name to new, such as {'a': 'b'}.")
    for name in names:
        if name not in model.position:
            raise unknown_name(name, model.position, "signal")
    new = {name: names.get(name, name) for name in model.position}
    try:
        checked_names(new.values(), "The renamed network")
    except NetworkError as error:
        raise NetworkError(f"{error} Give each signal a name of its own.") from None
    G, R, H = (
        {(new[source], new[target]): edge for (source, target), edge in edges.items()}
        for edges in model.matrices
    )
    nodes = [new[node] for node in model.nodes]
    plain = with_sensors(model, None, ())
    result = replace(plain, G=G, R=R, H=None if model.H is None else H, nodes=nodes)
    return attrs.evolve(
        with_sensors_of(result, model, new),
        leading=model.leading and tuple(map(new.__getitem__, model.leading)),
        operating_point=tuple((new[name], level) for name, level in model.operating_point),
    )


def unused_name(wish: str, taken: Iterable[str]) -> str:
    """`wish`, with underscores appended until it is not `taken`."""
    while wish in taken:
        wish += "_"
    return wish


def by_source(edges: Mapping[EdgeKey, Edge], sources: Iterable[str]) -> dict[EdgeKey, Edge]:
    """The edges in an order that first mentions `sources` as listed, and any others last."""
    rank = {source: index for index, source in enumerate(sources)}
    return dict(sorted(edges.items(), key=lambda item: rank.get(item[0][0], len(rank))))


def with_matrices(
    model: Model,
    G: Mapping[EdgeKey, Edge],
    R: Mapping[EdgeKey, Edge],
    H: Mapping[EdgeKey, Edge] | None,
    nodes: tuple[str, ...],
) -> Model:
    """Replace the edges, and keep the order and covariance of the sources that remain."""
    covariance = None
    if H is not None:
        H = by_source(H, model.noise_sources)
        sources = EdgeMap("H", H).sources
        kept = [model.position[name] for name in sources if name in model.noise_sources]
        if model.noise_covariance is not None and kept:
            covariance = np.eye(len(sources))
            covariance[: len(kept), : len(kept)] = model.noise_covariance[np.ix_(kept, kept)]
    R = by_source(R, model.excitations)
    return replace(model, G=G, R=R, H=H, noise_covariance=covariance, nodes=nodes)
