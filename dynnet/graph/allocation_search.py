"""The search for the cheapest excitations, by integer programming with constraint generation.

Each round solves the programme, and checks its solution by maximum flow. Each minimum cut that
shows a failure gives a new constraint: a number of the nodes upstream of it must be excited. The
cost of every solution is a lower bound, so the first that passes is optimal. If time runs out, the
last one is completed greedily and then pruned.
"""

import math
import time
from collections.abc import Iterable, Mapping, Sequence, Set

import attrs

from dynnet.errors import NetworkError
from dynnet.graph.allocation_programme import Cover, Programme, Relaxed
from dynnet.graph.paths import disjoint_paths
from dynnet.graph.signal_graph import SignalGraph
from dynnet.model import direct_terms as terms


@attrs.frozen
class Demand:
    """The modules from `sources` into `node` must be identifiable."""

    node: str
    sources: tuple[str, ...]


@attrs.frozen
class ExcitationChoice:
    """Nodes to excite, and the leading nodes if Proposition 3 is required."""

    excited: frozenset[str]
    leading: tuple[str, ...] | None
    optimal: bool
    lower_bound: float
    for_proposition_3: frozenset[str]
    """The excited nodes that Proposition 3 needs, with these leading nodes."""
    users: Mapping[str, Sequence[Demand]]
    """For each excited node, the demands that have a path from it."""


@attrs.frozen
class AllocationSearch:
    """One allocation problem. `costs` lists the nodes that may be excited."""

    graph: SignalGraph
    demands: Sequence[Demand]
    costs: Mapping[str, float]
    proposition_3: bool
    leading: tuple[str, ...] | None

    @classmethod
    def of(
        cls,
        graph: SignalGraph,
        demands: Sequence[Demand],
        costs: Mapping[str, float],
        proposition_3: bool,
    ) -> "AllocationSearch":
        """Pose the problem."""
        leading = None
        if proposition_3 and graph.model.H is not None:
            try:
                leading = terms.default_leading(graph.model)
            except NetworkError as error:
                raise NetworkError(
                    f"{error} Only Proposition 3 needs that form: require='proposition4' does not."
                ) from None
        return cls(graph, demands, costs, proposition_3, leading)

    def unserved(self) -> set[str]:
        """Nodes that lack a source for Proposition 3 even if all allowed ones are excited."""
        if not self.proposition_3 or self._programme().solve([], math.inf, set(self.costs)):
            return set()
        model = self.graph.model
        usable = self.graph.possible_dependent_excitations()
        sources = {node: [r for r in model.R.into(node) if r in usable] for node in model.nodes}
        for source, node in terms.possible_direct_terms(model):
            sources[node].append(source)
        forbidden = [node for node in model.nodes if node not in self.costs]
        found = disjoint_paths(sources, self.graph.external.__contains__, forbidden)
        return set(found.starved) or set(forbidden)

    def solve(self, time_limit: float) -> ExcitationChoice:
        """The best allocation found in about `time_limit` seconds. There must be one."""
        deadline = time.monotonic() + time_limit
        programme = self._programme()
        covers: dict[Cover, None] = {}
        best = programme.solve([], math.inf)
        assert best is not None
        bound = best.lower_bound
        while (new := self._covers(best.excited)) and (left := deadline - time.monotonic()) > 0:
            covers |= dict.fromkeys(new)
            latest = programme.solve(list(covers), left)
            if latest is None:
                break
            best, bound = latest, max(bound, latest.lower_bound)
        optimal = not new and best.optimal
        excited = self._completed(best.excited) if new else set(best.excited)
        return self._pruned(programme, best, excited, optimal, bound)

    def _changes(self, solution: Relaxed) -> int:
        return len(set(solution.leading or ()).difference(self.leading or ()))

    def _programme(self) -> Programme:
        return Programme.of(self.graph, self.costs, self.proposition_3, self.leading)

    def _shortfall(self, demand: Demand, excited: Set[str]) -> Cover | None:
        """A constraint that the demand implies and `excited` violates; `None` if it is met."""
        failing, found = self.graph.inseparable(demand.node, demand.sources, excited)
        if not failing:
            return None
        inputs = self.graph.module_inputs(demand.node)
        missing = len(inputs) - len(found.paths) if len(demand.sources) == len(inputs) else 1
        return Cover(frozenset(filter(self.costs.__contains__, found.starved)), missing)

    def _covers(self, excited: Set[str]) -> list[Cover]:
        """The constraints found while adding the cheapest nodes until each demand is met."""
        covers = []
        for demand in self.demands:
            trial = set(excited)
            while cover := self._shortfall(demand, trial):
                covers.append(cover)
                trial.add(self._cheapest(cover.nodes, {}))
        return covers

    def _cheapest(self, nodes: Iterable[str], votes: Mapping[str, int]) -> str:
        position = self.graph.model.position
        return min(nodes, key=lambda node: (self.costs[node] / votes.get(node, 1), position[node]))

    def _completed(self, excited: Set[str]) -> set[str]:
        """`excited` with nodes added until all demands are met, by least cost per demand helped."""
        result, votes = set(excited), dict[str, int]()
        failing = [(d, cover) for d in self.demands if (cover := self._shortfall(d, result))]
        for _, cover in failing:
            for node in cover.nodes:
                votes[node] = votes.get(node, 0) + 1
        for demand, _ in failing:
            while still := self._shortfall(demand, result):
                result.add(self._cheapest(still.nodes, votes))
        return result

    def _pruned(
        self, programme: Programme, best: Relaxed, excited: set[str], optimal: bool, bound: float
    ) -> ExcitationChoice:
        """Drop unneeded nodes, the most expensive first. An optimum may have some of cost 0."""
        users: dict[str, dict[Demand, None]] = {}

        def note_paths(demand: Demand) -> None:
            inputs = self.graph.module_inputs(demand.node)
            for path in self.graph.paths_for(demand.node, inputs, excited).paths:
                users.setdefault(path[0], {})[demand] = None

        for demand in self.demands:
            note_paths(demand)
        for node in sorted(self.graph.in_order(excited), key=lambda one: -self.costs[one]):
            others, affected = excited - {node}, list(users.get(node, ()))
            if any(self._shortfall(demand, others) for demand in affected):
                continue
            if node in best.for_proposition_3:
                if optimal and self.costs[node] > 0:
                    continue
                without = programme.solve([], math.inf, others)
                # A node of cost 0 is kept if it avoids a change of leading nodes.
                if without is None or (optimal and self._changes(without) > self._changes(best)):
                    continue
                best = without
            excited.remove(node)
            for demand in affected:
                note_paths(demand)

        best = programme.solve([], math.inf, excited) or best
        cost = math.fsum(self.costs[node] for node in excited)
        optimal = optimal or cost <= bound * (1 + 1e-9)
        return ExcitationChoice(
            frozenset(excited),
            best.leading,
            optimal,
            cost if optimal else bound,
            best.for_proposition_3,
            {node: list(demands) for node, demands in users.items()},
        )
