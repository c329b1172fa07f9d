"""A physical network as an undirected networkx graph and as a python-control system."""

import math
from typing import Any

import attrs
import control
import networkx as nx
import numpy as np

from dynnet.errors import ArgumentTypeError, NetworkError, listed
from dynnet.model.physical.components import GROUND, INERTIA, NOISE, Parameter, Quantity
from dynnet.model.physical.declaration import declare
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.equations import StateEquations
from dynnet.model.realisation import signal_labels

# Where the attribute of one component reads better than the name of the argument.
_ATTRIBUTES = {"inputs": "gain", "offsets": "offset", "disturbed": "disturbance"}


def to_networkx(model: PhysicalModel) -> nx.Graph:
    """See `PhysicalNetwork.to_networkx`."""
    graph = nx.Graph(hold=model.hold, dt=model.dt)
    for node in model.nodes:
        graph.add_node(node, kind="node", hidden=node in model.hidden)
    graph.add_nodes_from(model.excitations, kind="excitation")
    for one in model.components:
        name = _ATTRIBUTES.get(one.quantity, one.quantity)
        entries: dict[str, Any] = {name: one.value}
        if not one.fixed:
            entries |= {f"{name}_stderr": one.stderr, f"{name}_parameter": one.parameter}
        (graph.add_edge if one.ends[1:] else graph.add_node)(*one.ends, **entries)
    if GROUND in graph:
        graph.nodes[GROUND]["kind"] = "ground"
    nx.set_node_attributes(graph, dict(model.measures), "measures")
    # A graph keeps neither the order of the links nor that of their ends, which the labels show.
    graph.graph["order"] = tuple((one.quantity, one.ends) for one in model.components)
    return graph


def from_networkx(graph: nx.Graph) -> PhysicalModel:
    """See `PhysicalNetwork.from_networkx`."""
    if not isinstance(graph, nx.Graph) or graph.is_directed() or graph.is_multigraph():
        raise ArgumentTypeError("A physical network comes from an undirected networkx.Graph.")
    mechanical = bool(nx.get_node_attributes(graph, "mass"))
    first: list[Quantity] = (
        ["mass", "damping", "stiffness"] if mechanical else ["capacity", "conductance"]
    )
    nodes = nx.get_node_attributes(graph, first[0])
    pairs = {
        (b, a) if a in nodes and b not in nodes else (a, b): own
        for a, b, own in graph.edges(data=True)
    }
    given: dict[Quantity, Any] = {}
    for quantity in (*first, "inputs", "offsets", *NOISE):
        name = _ATTRIBUTES.get(quantity, quantity)
        places = (
            dict(graph.nodes(data=True)) if quantity in (*INERTIA, "offsets", *NOISE) else pairs
        )
        given[quantity] = {key: _declared(own, name) for key, own in places.items() if name in own}
        if quantity in NOISE and not (given[quantity] or "order" in graph.graph):
            given[quantity] = None
    bare = [key for key in pairs if not any(key in given[one] for one in (*first[1:], "inputs"))]
    given[first[-1]] |= dict.fromkeys(bare, Parameter())
    for quantity, ends in graph.graph.get("order", ()):
        own, key = given.get(quantity) or {}, ends if ends[1:] else ends[0]
        if found := next((one for one in (key, ends[::-1]) if one in own), None):
            own[key] = own.pop(found)
    hidden = [node for node, unseen in nx.get_node_attributes(graph, "hidden").items() if unseen]
    hold, dt = graph.graph.get("hold", "constant"), graph.graph.get("dt")
    return declare(given, hidden, hold, nx.get_node_attributes(graph, "measures"), dt)


def _declared(entries: dict[str, Any], name: str) -> Any:
    value, parameter = entries[name], entries.get(f"{name}_parameter")
    if not isinstance(parameter, Parameter) or not isinstance(value, float | int):
        return value
    return attrs.evolve(parameter, guess=None if math.isnan(value) else value)


def to_statespace(model: PhysicalModel) -> control.StateSpace:
    """See `PhysicalNetwork.to_statespace`."""
    if not model.excitations:
        raise NetworkError("A state-space system needs an input. Add one to inputs, with gain 1.")
    equations = StateEquations(model, model.nodes)
    system = equations.continuous(model.settings("to_statespace"))
    n, rates = system.order, system.rates[:, :-1]
    if rates[n:].any():
        moving = (
            name
            for name, column in zip(model.excitations, rates[n:].T, strict=True)
            if column.any()
        )
        raise NetworkError(
            f"An acceleration follows the velocity of {listed(map(repr, moving))} through a "
            "damper, which no state-space system can. Let measures give that boundary's velocity."
        )
    # A damper to a moving boundary needs no derivative of it once the state absorbs its impulse.
    forced = system.matrix[:, n:-1] + system.matrix[:, :n] @ rates[:n]
    (A, C), (B, D) = np.vsplit(system.matrix[:, :n], [n]), np.vsplit(forced, [n])
    states = signal_labels(name + "'" * k for name, k in equations.states)
    inputs, outputs = signal_labels(model.excitations), signal_labels(model.nodes)
    return control.ss(A, B, C, D, dt=0, inputs=inputs, outputs=outputs, states=states)
