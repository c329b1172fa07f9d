"""Propositions 3 and 4: is the experiment informative, judging by the graph alone?"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal

import attrs
import numpy as np
from matplotlib.axes import Axes
from scipy import optimize

from dynnet.display.plots.diagram import Ring, Stroke
from dynnet.display.plots.graph import plot_graph
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import counted, listed, looked_up
from dynnet.graph.drawing import diagram_of, edges_on
from dynnet.graph.identifiability import check_identifiability
from dynnet.graph.paths import DisjointPaths, Path, describe_cut, describe_paths
from dynnet.graph.signal_graph import SignalGraph
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, arrow
from dynnet.model.monic import with_leading

Verdict = Literal["holds", "fails", "cannot be told"]


@attrs.frozen(repr=False)
class PathCondition(Report):
    """One path condition, with its witness.

    Attributes
    ----------
    name
        The proposition, and the node that it is about.
    verdict
        ``"holds"``, ``"fails"`` or, if it depends on an unknown H, ``"cannot be told"``.
    targets
        The nodes in which the paths must end.
    paths
        A largest set of vertex-disjoint paths.
    cut
        The fewest signals that every path must cross: as many as there are paths.
    excite
        The nodes at which one more excitation would give one more path.
    """

    name: str
    verdict: Verdict
    targets: tuple[str, ...]
    paths: tuple[Path, ...]
    cut: tuple[str, ...]
    excite: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether the condition is known to hold."""
        return self.verdict == "holds"

    @property
    def required(self) -> int:
        """How many paths are needed."""
        return len(self.targets)

    @property
    def found(self) -> int:
        """How many paths there are."""
        return len(self.paths)

    def explanation(self) -> str:
        """The paths, or the cut that blocks them, in words."""
        if self.ok:
            return describe_paths(self.paths) or "no module to identify"
        return describe_cut(self.cut, self.excite, self.required - self.found)

    def blocks(self) -> Iterator[str | Table]:
        yield self.table()

    def table(self) -> Table:
        return _table([self])


@attrs.frozen
class NodeConditions(Mapping[str, PathCondition]):
    """Proposition 4 by node name."""

    _conditions: dict[str, PathCondition] = attrs.field(hash=False)

    def __getitem__(self, node: str) -> PathCondition:
        return looked_up(node, self._conditions, "node")

    def __iter__(self) -> Iterator[str]:
        return iter(self._conditions)

    def __len__(self) -> int:
        return len(self._conditions)


@attrs.frozen(repr=False)
class Informativity(Report):
    """The result of `DynamicNetwork.check_informativity`.

    Attributes
    ----------
    arx
        Proposition 3, for the high-order ARX model of Step 2.1.
    nodes
        Proposition 4, for the modules into each node.
    leading
        The leading nodes for which Proposition 3 was checked; `None` if H is unknown.
    alternative
        Other leading nodes for which Proposition 3 holds, if it fails for these.
    """

    arx: PathCondition
    nodes: NodeConditions
    leading: tuple[str, ...] | None
    alternative: tuple[str, ...] | None
    _model: Model = attrs.field(eq=False)

    @property
    def ok(self) -> bool:
        """Whether every condition is known to hold, and hidden nodes conceal no module."""
        return not self.unmet and not self.concealed

    @property
    def concealed(self) -> tuple[EdgeKey, ...]:
        """The modules that hidden nodes leave unidentifiable. No proposition tests for those."""
        return check_identifiability(self._model).unidentifiable if self._model.hidden else ()

    @property
    def unmet(self) -> tuple[PathCondition, ...]:
        """The conditions that fail, or cannot be told."""
        return tuple(one for one in (self.arx, *self.nodes.values()) if not one.ok)

    def __bool__(self) -> bool:
        return self.ok

    def plot(self, node: str | None = None, ax: Axes | None = None) -> Axes:
        """The graph with the paths of one condition and, unless it holds, the cut and the remedy.

        Parameters
        ----------
        node
            Whose Proposition 4 to draw. By default the first condition that is not met is drawn,
            or Proposition 3 if all are.
        """
        unmet = self.unmet
        shown = (*unmet, self.arx)[0] if node is None else self.nodes[node]
        title = f"{shown.name}: {shown.verdict}, with {shown.found} of {shown.required} paths"
        if others := sum(one is not shown for one in unmet):
            title += f"\n{counted(others, 'other condition')} not met"
        # Proposition 3 is about every node, and a ring on each would say nothing.
        ends = () if shown is self.arx else shown.targets
        rings = [Ring("input to reach", "target", ends)]
        if not shown.ok:
            rings += [
                Ring("cut", "cut", shown.cut),
                Ring("excite for one more path", "advice", shown.excite),
            ]
        paths = Stroke("disjoint paths", "path", edges_on(shown.paths))
        return plot_graph(diagram_of(self._model), ax, title, [paths], rings)

    def blocks(self) -> Iterator[str | Table]:
        if hidden := listed(self._model.hidden):
            lost = listed(map(arrow, self.concealed))
            yield (
                f"The propositions take every node to be measured. With {hidden} hidden, "
                + (f"{lost} cannot be identified" if lost else "every module is identifiable")
                + "; see check_identifiability(). What follows is for a sensor on every node."
            )
        if self.leading is None and not self.unmet:
            yield "Informative whatever the noise: the excitations alone meet every condition."
        elif self.leading is None:
            yield (
                "Informativity cannot be told, because the noise topology is unknown (H=None). "
                "What holds below holds whatever the noise. For the rest, declare H, or excite "
                "the nodes named to be safe."
            )
        elif not self.unmet:
            yield "Informative: Propositions 3 and 4 hold."
        else:
            yield (
                "Not shown to be informative: see the conditions that fail. They are sufficient "
                "conditions, so identification may still work, with less accuracy."
            )
        if self.leading:
            yield f"Leading nodes: {listed(self.leading)}."
        if self.alternative:
            names = list(self.alternative) if len(self.alternative) <= 20 else "report.alternative"
            yield (
                "The choice of leading nodes is free, and Proposition 3 holds for another: use "
                f"with_leading({names})."
            )
        yield _table(sorted([self.arx, *self.nodes.values()], key=lambda one: one.ok))

    def table(self) -> Table:
        return _table([self.arx, *self.nodes.values()])


def _table(conditions: Iterable[PathCondition]) -> Table:
    return Table(
        ("condition", "verdict", "required", "found", "paths, or what blocks them"),
        [(c.name, c.verdict, c.required, c.found, c.explanation()) for c in conditions],
    )


def check_informativity(model: Model, leading: Iterable[str] | None = None) -> Informativity:
    """See `DynamicNetwork.check_informativity`."""
    graph = SignalGraph.of(model)
    chosen = graph.leading_nodes(leading)
    unmet: Verdict = "cannot be told" if model.H is None else "fails"

    def condition(
        name: str, targets: tuple[str, ...], found: DisjointPaths, useless: Iterable[str] = ()
    ) -> PathCondition:
        verdict = "holds" if len(found.paths) == len(targets) else unmet
        excite = graph.in_order(found.starved.difference(useless))
        return PathCondition(name, verdict, targets, found.paths, found.cut, excite)

    arx = condition("Proposition 3", model.nodes, graph.paths_to_all(chosen), chosen or ())
    alternative = None if arx.ok or chosen is None else _unexcited_leading(graph, chosen)
    nodes = {}
    for node in model.nodes:
        inputs = graph.module_inputs(node)
        nodes[node] = condition(f"Proposition 4, {node}", inputs, graph.paths_for(node, inputs))
    return Informativity(arx, NodeConditions(nodes), chosen, alternative, model)


def _unexcited_leading(graph: SignalGraph, preferred: Sequence[str]) -> tuple[str, ...] | None:
    """Leading nodes, as near to `preferred` as possible, that leave each other node excited."""
    model, count = graph.model, len(graph.model.noise_sources)
    if len(preferred) != count or count + len(model.excitations) < len(model.nodes):
        return None
    cost = np.full((len(model.nodes), count + len(model.excitations)), np.inf)
    # The bonus for placing a source outweighs all swaps, so that none is left without a node.
    bonus, kept = len(model.nodes) + 1.0, set(preferred)
    for source, node in terms.possible_direct_terms(model):
        cost[model.position[node], model.position[source]] = (node not in kept) - bonus
    for name, node in model.R:
        cost[model.position[node], count + model.position[name]] = 0.0
    try:
        rows, columns = optimize.linear_sum_assignment(cost)
        leading = tuple(model.nodes[row] for row in rows[np.argsort(columns)][:count])
        with_leading(model, leading)
    except ValueError:
        return None
    return leading if len(graph.paths_to_all(leading).paths) == len(model.nodes) else None
