"""When the output error cannot be used, and when maximum likelihood has shown that it failed."""

from dynnet.errors import listed
from dynnet.identification import direct
from dynnet.identification.focus import integrators
from dynnet.identification.focus.rows import ScaledNetwork
from dynnet.identification.preparation import Prepared
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.model.description import Model
from dynnet.model.edges import edge_label
from dynnet.numerics.rational import outside

# Cross-validation needs a few samples in each block of each record.
_FEWEST_SAMPLES = 30


def obstacle(model: Model, prepared: Prepared) -> str | None:
    """Why the network or the data rule out the output error, if they do."""
    data = prepared.data
    if model.hidden:
        return "the output error needs a sensor on every node"
    if prepared.route.name == "sparse":
        return 'the output error needs route="dense"'
    if prepared.feedback:
        return "an excitation under feedback would bias the output error"
    if direct.on_algebraic_loops(model):
        return "the output error needs a delay in every loop"
    if labels := _integrating(model):
        return f"the output error cannot tell at which level {listed(labels)} is in balance"
    if data.has_slow_sensor:
        return "the output error needs a reading in nearly every cell"
    if data.has_short_records or max(one.samples for one in data.experiments) < _FEWEST_SAMPLES:
        return "the output error needs longer records"
    return None


def _integrating(model: Model) -> list[str]:
    """The known edges that are not stable, except on a loop at a node without unknown inputs."""
    return [
        edge_label(edges.matrix, (source, node))
        for edges in (model.G, model.R)
        for node in model.nodes
        for source, edge in edges.known_into(node).items()
        if outside(edge.den, 1 - 1e-9).size
        if not model.feedback[node] or model.unknown_inputs(node, [model.G, model.R])
    ]


def unreached(data: ScaledNetwork) -> str | None:
    """Why the output error is undefined: no module is unknown, or no input reaches a node."""
    if not data.unknown:
        return "only the noise is to be estimated"
    if idle := [repr(node) for node, drivers in data.drivers.items() if not drivers]:
        return f"no input reaches {listed(idle)}, so nothing is there to simulate"
    return None


def failure(estimate: NetworkEstimate, samples: int) -> str | None:
    """The sign that maximum likelihood failed, if any: a spurious integrator or a poor fit."""
    if labels := integrators.unearned(estimate, samples):
        return f"maximum likelihood put a pole of {listed(labels)} at 1"
    if poor := [repr(node) for node, shortfall in estimate.shortfalls.items() if shortfall > 1]:
        return f"maximum likelihood leaves {listed(poor)} poorly explained"
    return None
