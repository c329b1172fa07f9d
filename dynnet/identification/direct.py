"""Which modules may act within the sample.

A direct term from one node to another has the same effect on their noise as a correlation between
their sources. Only an excitation tells the two apart (Weerts, Van den Hof and Dankers, CDC, 2016).
"""

from collections.abc import Iterable, Mapping

import networkx as nx

from dynnet.errors import NetworkError, listed
from dynnet.graph.identifiability import check_identifiability
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Unknown, edge_label
from dynnet.model.edits import replace


def declared_direct(model: Model) -> list[EdgeKey]:
    """The modules to be estimated that are declared with a direct term."""
    return [key for key, edge in model.G.items() if edge.delay == 0 and not isinstance(edge, Known)]


def open_delays(model: Model) -> list[EdgeKey]:
    """The modules whose delay is left to the data."""
    return [key for key, edge in model.G.items() if edge.delay is None]


def may_be_direct(model: Model) -> frozenset[EdgeKey]:
    """The modules with an open delay that the excitations alone identify."""
    keys = frozenset(open_delays(model))
    return keys and keys.difference(_beyond_excitations(model))


def on_algebraic_loops(model: Model, direct: Iterable[EdgeKey] = ()) -> list[EdgeKey]:
    """The modules to be estimated that lie on a loop without delay, if some more are `direct`.

    On such a loop ``det(I - G(∞))`` depends on θ, and the equation error is no likelihood.
    """
    keys = {*direct, *(key for key, edge in model.G.items() if edge.delay == 0)}
    loops = nx.strongly_connected_components(nx.DiGraph(list(keys)))
    loop_of = {node: index for index, loop in enumerate(loops) for node in loop}
    return [
        key
        for key, edge in model.G.items()
        if key in keys and loop_of[key[0]] == loop_of[key[1]] and not isinstance(edge, Known)
    ]


def direct_off_loops(model: Model) -> frozenset[EdgeKey]:
    """The modules of `may_be_direct` that cannot close an algebraic loop.

    Only these may get a direct term under the equation error.
    """
    possible = may_be_direct(model)
    return possible.difference(on_algebraic_loops(model, open_delays(model)))


def require_identifiable_loops(model: Model) -> None:
    """Raise at a declared algebraic loop that the excitations do not identify."""
    if looped := on_algebraic_loops(model):
        failing = _beyond_excitations(model)
        if lost := [key for key in looped if key in failing]:
            raise NetworkError(
                f"{listed(edge_label('G', key) for key in looped)} lie on a loop without delay, "
                f"and no excitation tells {listed(edge_label('G', key) for key in lost)} from "
                f"correlated noise. Excite {lost[0][0]!r}, or give a module of the loop a delay."
            )


def delayed(model: Model) -> Model:
    """The structure without its unknown direct terms in G, which Algorithm 1 cannot estimate."""
    orders = {key: model.G[key].orders for key in declared_direct(model)}
    later = {k: Unknown(one.num and max(one.num - 1, 1), one.den, 1) for k, one in orders.items()}
    return replace(model, G={**model.G, **later}) if later else model


def verdicts(model: Model, delays: Mapping[EdgeKey, int]) -> dict[EdgeKey, str]:
    """Why each module with these estimated delays has a direct term, or could not get one."""
    keys = [
        key
        for key, delay in delays.items()
        if not delay or (delay == 1 and model.G[key].delay is None)
    ]
    confounded, found = set(_beyond_excitations(model) if keys else ()), {}
    for key in keys:
        if model.G[key].delay == 0:
            found[key] = "assumed" if key in confounded else "declared"
        elif not delays[key] or key in confounded:
            found[key] = "not tried" if delays[key] else "chosen"
    return found


def excited_nodes(model: Model) -> set[str]:
    """The nodes that some excitation reaches."""
    graph = nx.DiGraph([*model.G, *model.R])
    return set().union(*(nx.descendants(graph, name) for name in model.excitations))


def _beyond_excitations(model: Model) -> tuple[EdgeKey, ...]:
    unknown_noise = replace(model, H=None, noise_covariance=None)
    return check_identifiability(unknown_noise, model.measured).unidentifiable
