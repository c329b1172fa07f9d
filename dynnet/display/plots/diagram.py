"""A graph to draw, and the marks on it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, TypeAlias

import attrs

Link: TypeAlias = tuple[str, str]


@attrs.frozen
class Diagram:
    """The names and the edges of a network. Each source is drawn beside its first target.

    The `loose` edges have no say in where the nodes go. `hidden` nodes have no sensor, and `noisy`
    ones a noisy one. `undirected` edges have no arrow, and `labels` are written on their edges.
    `wording` renames kinds of vertex in the legend.
    """

    nodes: Sequence[str]
    excitations: Sequence[str]
    noise_sources: Sequence[str]
    edges: Sequence[Link]
    known: Collection[Link] = ()
    loose: Collection[Link] = ()
    hidden: Collection[str] = ()
    noisy: Collection[str] = ()
    undirected: Collection[Link] = ()
    labels: Mapping[Link, str] = attrs.field(factory=dict)
    wording: Mapping[str, str] = attrs.field(factory=dict)


@attrs.frozen
class Stroke:
    """Edges that stand out."""

    label: str
    role: Literal["path", "subject", "fault", "missing", "spurious"]
    edges: Collection[Link]


@attrs.frozen
class Ring:
    """Vertices that stand out."""

    label: str
    role: Literal["target", "cut", "advice"]
    names: Collection[str]


@attrs.frozen
class Shading:
    """A positive number for some edges, shown by colour and width on a logarithmic scale."""

    label: str
    values: Mapping[Link, float]
