"""A physical network as a directed graph, for the checks and tests that need only its signals."""

from dynnet.model.declaration import declare
from dynnet.model.description import Model
from dynnet.model.edges import Unknown
from dynnet.model.physical.components import LINKS
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.sensors import with_sensors


def signal_graph(model: PhysicalModel) -> Model:
    """Each link as a module in either direction, and each input and boundary as an excitation."""
    pairs = [ends for link in model.of(*LINKS) for ends in (link.ends, link.ends[::-1])]
    pairs = [one.ends for one in model.of("inputs")] + pairs
    nodes, excitations = set(model.nodes), {name: k for k, name in enumerate(model.excitations)}
    G = {(a, b): Unknown() for a, b in pairs if a in nodes and b in nodes}
    entering = sorted(
        (pair for pair in pairs if pair[0] in excitations), key=lambda p: excitations[p[0]]
    )
    graph = declare(G, {(a, b): Unknown() for a, b in entering}, None, None, model.nodes, None)
    return with_sensors(graph, dict.fromkeys(model.measured, Unknown()), model.hidden)
