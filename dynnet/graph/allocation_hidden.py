"""The excitations that hidden nodes require, beyond those of the path conditions."""

import math
from collections.abc import Set

import attrs

from dynnet import limits
from dynnet.errors import NetworkError, listed
from dynnet.graph.allocation_search import AllocationSearch, ExcitationChoice
from dynnet.graph.identifiability import check_identifiability
from dynnet.model.edges import EdgeKey, arrow
from dynnet.model.edits import with_excitations

# Bounds the run time: each node takes two rank tests, each cubic in the number of modules.
_MOST_NODES = 300


def past_hidden_nodes(
    search: AllocationSearch, choice: ExcitationChoice
) -> tuple[ExcitationChoice, dict[str, list[EdgeKey]]]:
    """A choice that also passes the rank test, and the modules that need each of its nodes.

    If the given choice fails, all allowed nodes are excited and then dropped where possible, the
    most expensive first.
    """
    graph, model = search.graph, search.graph.model
    what, remedy = "With hidden nodes, the number of nodes", "Allocate for a part of the network."
    limits.require_within(len(model.nodes), _MOST_NODES, what, remedy)
    wanted = {(source, demand.node) for demand in search.demands for source in demand.sources}

    def concealed(excited: Set[str]) -> list[EdgeKey]:
        result = check_identifiability(with_excitations(model, graph.in_order(excited)))
        return [key for key in result.unidentifiable if key in wanted]

    def suffices(excited: Set[str]) -> bool:
        paths = (graph.inseparable(one.node, one.sources, excited)[0] for one in search.demands)
        return not concealed(excited) and not any(paths)

    if concealed(choice.excited):
        excited = set(search.costs)
        if lost := concealed(excited):
            raise NetworkError(
                f"No allocation will do: with {listed(map(repr, model.hidden))} hidden, no allowed "
                f"excitation identifies {listed(map(arrow, lost))}. Add a sensor, allow more "
                "nodes, or ask for the other modules with modules=."
            )
        spare = graph.in_order(excited - choice.for_proposition_3)
        # A hidden node needs an excitation of its own, unless a known edge fixes its scale.
        for node in sorted(spare, key=lambda one: (-search.costs[one], one in model.hidden)):
            if suffices(excited - {node}):
                excited.remove(node)
        cost = math.fsum(search.costs[node] for node in excited)
        choice = attrs.evolve(
            choice,
            excited=frozenset(excited),
            optimal=cost <= choice.lower_bound * (1 + 1e-9),
            users=dict.fromkeys(excited, search.demands),
        )
    return choice, {node: concealed(choice.excited - {node}) for node in choice.excited}
