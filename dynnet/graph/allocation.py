"""The cheapest excitations with which a network meets a requirement."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from numbers import Real
from typing import Literal, TypeAlias, get_args

import attrs
from matplotlib.axes import Axes

from dynnet.display.plots.diagram import Ring, Stroke
from dynnet.display.plots.graph import plot_graph
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import (
    NetworkError,
    OptionError,
    checked_choice,
    checked_positive,
    counted,
    listed,
)
from dynnet.graph.allocation_hidden import past_hidden_nodes
from dynnet.graph.allocation_search import AllocationSearch, Demand, ExcitationChoice
from dynnet.graph.drawing import diagram_of
from dynnet.graph.signal_graph import SignalGraph
from dynnet.model.declaration import checked_module, checked_nodes
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, arrow
from dynnet.model.edits import with_excitations
from dynnet.model.monic import with_leading

Requirement: TypeAlias = Literal["informativity", "proposition4", "identifiability"]

_IN_WORDS = {
    "informativity": "Propositions 3 and 4",
    "proposition4": "Proposition 4",
    "identifiability": "identifiability",
}


@attrs.frozen
class Placement:
    """One new excitation, and what fails without it."""

    node: str
    excitation: str
    cost: float
    needed_for: tuple[str, ...]


@attrs.frozen(repr=False)
class Allocation(Report):
    """The record of `DynamicNetwork.allocate_excitation`.

    Attributes
    ----------
    optimal
        Whether the set is proven the cheapest. Either way, none of its nodes can be left out.
    lower_bound
        What any set must cost at least.
    modules
        The modules that the requirement is for, or `None` for all.
    leading
        The leading nodes, if they are not the ones that the network had.
    uses_noise
        Whether noise counted as excitation, which needs a declared H.
    """

    placements: tuple[Placement, ...]
    optimal: bool
    lower_bound: float
    requirement: Requirement
    modules: tuple[EdgeKey, ...] | None
    leading: tuple[str, ...] | None
    uses_noise: bool
    _model: Model = attrs.field(eq=False)

    @property
    def nodes(self) -> tuple[str, ...]:
        """The nodes that get a new excitation."""
        return tuple(placement.node for placement in self.placements)

    @property
    def cost(self) -> float:
        """The total cost of the new excitations."""
        return math.fsum(placement.cost for placement in self.placements)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph with the new excitations, and the modules that they are for if not for all."""
        added = [(one.excitation, one.node) for one in self.placements]
        title = (
            f"{counted(len(added), 'new excitation')} for {_IN_WORDS[self.requirement]}, "
            f"at a cost of {self.cost:g}"
        )
        strokes = [
            Stroke("module to identify", "subject", self.modules or ()),
            Stroke("new excitation", "path", added),
        ]
        rings = [Ring("node to excite", "advice", self.nodes)]
        return plot_graph(diagram_of(self._model), ax, title, strokes, rings)

    def blocks(self) -> Iterator[str | Table]:
        scope = (
            "all modules"
            if self.modules is None
            else listed(map(arrow, self.modules)) or "no module"
        )
        goal = f"{_IN_WORDS[self.requirement]}, for {scope}"
        if not self.placements:
            yield f"No further excitation is needed for {goal}."
        elif self.optimal:
            yield (
                f"Excite {listed(self.nodes)} for {goal}. "
                f"The cost, {self.cost:g}, is proven the lowest."
            )
        else:
            yield (
                f"Excite {listed(self.nodes)} for {goal}. None of them can be left out, but the "
                f"cost, {self.cost:g}, is not proven the lowest; that is at least "
                f"{self.lower_bound:g}."
            ) + " A longer time_limit may close the gap." * (not self._model.hidden)
        if self._model.hidden:
            yield f"Those modules are then identifiable with {listed(self._model.hidden)} hidden."
        if self.leading is not None:
            yield f"The leading nodes become {listed(self.leading)}."
        if not self.uses_noise:
            yield (
                "The noise is unknown (H=None), so it is assumed to give no help. "
                "Declaring H may save excitations."
            )
        if self.placements:
            yield self.table()

    def table(self) -> Table:
        return Table(
            ("node", "excitation", "cost", "needed for"),
            [(p.node, p.excitation, p.cost, listed(p.needed_for, 4)) for p in self.placements],
        )


def allocate_excitation(
    model: Model,
    forbidden: Iterable[str],
    costs: Mapping[str, float] | None,
    require: Requirement,
    modules: Iterable[EdgeKey] | None,
    time_limit: float,
) -> tuple[Model, Allocation]:
    """See `DynamicNetwork.allocate_excitation`."""
    checked_choice(require, "require", get_args(Requirement))
    chosen = None if modules is None else tuple(checked_module(model, key) for key in modules)
    by_node = _checked_costs(model, costs)
    barred = {*checked_nodes(model, forbidden, "forbidden")}
    barred |= {node for node, cost in by_node.items() if cost == math.inf}
    graph = SignalGraph.of(model)
    search = AllocationSearch.of(
        graph,
        _demands(graph, chosen, whole_rows=require != "identifiability"),
        {node: cost for node, cost in by_node.items() if node not in barred},
        proposition_3=require == "informativity",
    )
    _require_possible(search, barred)
    choice = search.solve(checked_positive(time_limit, "time_limit"))
    concealed: Mapping[str, Sequence[EdgeKey]] = {}
    if model.hidden:
        choice, concealed = past_hidden_nodes(search, choice)

    nodes = graph.in_order(choice.excited)
    result = with_excitations(model, nodes)
    moved = choice.leading is not None and choice.leading != search.leading
    if moved:
        result = with_leading(result, choice.leading)
    placements = tuple(
        Placement(node, name, by_node[node], _reasons(search, choice, node, concealed))
        for node, name in zip(nodes, result.excitations[len(model.excitations) :], strict=True)
    )
    return result, Allocation(
        placements,
        choice.optimal,
        choice.lower_bound,
        require,
        chosen,
        choice.leading if moved else None,
        model.H is not None,
        result,
    )


def _checked_costs(model: Model, costs: Mapping[str, float] | None) -> dict[str, float]:
    if costs is not None and not hasattr(costs, "items"):
        raise OptionError("costs must map node names to numbers, such as {'tank': 5}.")
    given = {} if costs is None else dict(costs.items())
    checked_nodes(model, list(given), "costs")
    for node, cost in given.items():
        if not isinstance(cost, Real) or not float(cost) >= 0:
            raise OptionError(f"The cost of {node!r} is {cost!r}. Give a number from 0 up.")
    return {node: float(given.get(node, 1.0)) for node in model.nodes}


def _demands(
    graph: SignalGraph, modules: Sequence[EdgeKey] | None, whole_rows: bool
) -> list[Demand]:
    """Proposition 4 is about all modules into a node; identifiability can be about single ones."""
    rows: dict[str, list[str]] = {}
    for source, target in graph.model.G if modules is None else modules:
        if not isinstance(graph.model.G[source, target], Known):
            rows.setdefault(target, []).append(source)
    return [
        Demand(node, graph.module_inputs(node) if whole_rows else tuple(dict.fromkeys(sources)))
        for node, sources in rows.items()
    ]


def _require_possible(search: AllocationSearch, forbidden: Set[str]) -> None:
    """Raise unless exciting every allowed node meets the requirement."""
    graph, allowed = search.graph, set(search.costs)
    modules: list[str] = []
    obstacles: set[str] = set()
    for demand in search.demands:
        failing, found = graph.inseparable(demand.node, demand.sources, allowed)
        modules += [arrow((source, demand.node)) for source in failing]
        obstacles |= found.starved if failing else set()
    problems = []
    if modules:
        problems.append(
            f"too few paths reach the inputs of the modules {listed(modules)} without the "
            f"forbidden nodes {listed(map(repr, graph.in_order(obstacles)))}"
        )
    if unserved := search.unserved():
        problems.append(
            "Proposition 3, on which every module rests, needs one more excitation among the "
            f"forbidden nodes {listed(map(repr, graph.in_order(unserved & forbidden)))}"
        )
    if problems:
        weaker = ", or ask for less with require='proposition4'" if unserved and not modules else ""
        raise NetworkError(
            f"No allocation will do: {'; and '.join(problems)}. "
            f"Allow some of those nodes, at a finite cost{weaker}."
        )


def _reasons(
    search: AllocationSearch,
    choice: ExcitationChoice,
    node: str,
    concealed: Mapping[str, Sequence[EdgeKey]],
) -> tuple[str, ...]:
    others = choice.excited - {node}
    reasons = [
        arrow((source, demand.node))
        for demand in choice.users.get(node, ())
        for source in search.graph.inseparable(demand.node, demand.sources, others)[0]
    ]
    reasons += map(arrow, concealed.get(node, ()))
    return ("Proposition 3",) * (node in choice.for_proposition_3) + (*dict.fromkeys(reasons),)
