"""What to draw of a graph that is too large to be read whole."""

from collections.abc import Collection, Sequence

import attrs

from dynnet.display.plots.diagram import Diagram, Link, Ring

_MOST_VERTICES = 80
MOST_NAMED = 20


def excerpt(
    diagram: Diagram, marked: Collection[Link], rings: Sequence[Ring]
) -> tuple[Diagram, str]:
    """The part that the `marked` edges join or, if that is large too, the modules and the marks.

    A note says what is left out.
    """
    ends = {name for edge in marked for name in edge}
    near = ends.union(*(ring.names for ring in rings if len(ring.names) <= MOST_NAMED))
    if ends and len(near) <= _MOST_VERTICES:
        part = _among(diagram, near)
        return part, f"Only the {len(part.nodes)} nodes concerned, of {len(diagram.nodes)}"
    part = _among(diagram, ends.union(diagram.nodes, *(ring.names for ring in rings)))
    whole = len(part.edges) == len(diagram.edges)
    return part, "" if whole else f"Without the {'unmarked ' * bool(ends or rings)}sources"


def _among(diagram: Diagram, names: Collection[str]) -> Diagram:
    edges = [edge for edge in diagram.edges if edge[0] in names and edge[1] in names]
    # A source is placed beside a node that it enters.
    entering = {source for source, _ in edges}
    return attrs.evolve(
        diagram,
        nodes=[node for node in diagram.nodes if node in names],
        excitations=[name for name in diagram.excitations if name in entering],
        noise_sources=[name for name in diagram.noise_sources if name in entering],
        edges=edges,
    )
