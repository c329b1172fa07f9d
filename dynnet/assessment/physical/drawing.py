"""A physical network as a picture."""

import math
from collections.abc import Collection

from matplotlib.axes import Axes

from dynnet.display.plots.diagram import Diagram, Link, Ring, Stroke
from dynnet.display.plots.graph import plot_graph
from dynnet.display.table import Rounded, format_cell
from dynnet.model.physical.components import INERTIA, LINKS
from dynnet.model.physical.description import PhysicalModel

# With more links than this, their values would hide the graph.
_MOST_LABELLED = 25


def draw_network(
    model: PhysicalModel, ax: Axes | None = None, mark: str = "", marked: Collection[str] = ()
) -> Axes:
    """The graph, with each conductance or stiffness written on it, and some components marked."""
    nodes = set(model.nodes)
    edges: dict[frozenset[str], Link] = {}
    for one in model.of(*LINKS, "inputs"):
        first, second = one.ends if one.ends[1] in nodes else one.ends[::-1]
        edges.setdefault(frozenset(one.ends), (first, second))
    links = {edges[frozenset(one.ends)] for one in model.of(*LINKS)}
    valued = [one for one in model.of("conductance", "stiffness") if not math.isnan(one.value)]
    valued = valued if len(valued) <= _MOST_LABELLED else []
    diagram = Diagram(
        model.nodes,
        list(dict.fromkeys(source for source, _ in edges.values() if source not in nodes)),
        (),
        list(edges.values()),
        hidden=model.hidden,
        undirected=links,
        labels={edges[frozenset(one.ends)]: format_cell(Rounded(one.value, 3)) for one in valued},
        wording={"node w": "node", "excitation r": "input, boundary or ground"},
    )
    faulty = [edges[frozenset(c.ends)] for c in model.of(*LINKS, "inputs") if c.label in marked]
    ringed = [one.ends[0] for one in model.of(*INERTIA) if one.label in marked]
    return plot_graph(
        diagram,
        ax,
        f"The {valued[0].quantity} of each link" if valued else "",
        [Stroke(mark, "fault", faulty)],
        [Ring(f"{model.components[0].quantity} {mark}", "cut", ringed)],
    )
