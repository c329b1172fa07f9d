"""The faults that a validation can find, each with its remedy in words."""

from typing import Literal

import attrs

from dynnet.assessment.static_curves import Curve
from dynnet.errors import listed
from dynnet.model.description import Model
from dynnet.model.edges import Known, edge_label


@attrs.frozen
class Finding:
    """The likeliest reason why a node fails a test. `source` is the other end of the edge."""

    node: str
    kind: Literal[
        "missing module",
        "missing excitation",
        "direct term",
        "missing noise",
        "wrong edge",
        "noise",
        "sensor noise",
        "constant",
        "nonlinearity",
    ]
    source: str | None
    share: float
    text: str


def missing_edge(model: Model, node: str, name: str, share: float) -> Finding:
    module = name in model.nodes
    text = (
        f"{'A module' if module else 'An excitation edge'} {name} -> {node} seems to be missing: "
        f"{name!r} explains {share:.0%} of the residual at {node!r}. Add "
        f"{edge_label('G' if module else 'R', (name, node))} as Unknown(), and identify again."
    )
    if hidden := [one for one in hidden_upstream(model, node) if one != name]:
        text += f" It may also enter the hidden {listed(map(repr, hidden), 3)}."
    return Finding(node, "missing module" if module else "missing excitation", name, share, text)


def direct_term(model: Model, node: str, name: str, share: float) -> Finding:
    matrix = "G" if name in model.nodes else "R"
    text = (
        f"{edge_label(matrix, (name, node))} seems to act within one sample: the present value of "
        f"{name!r} explains {share:.0%} of the residual at {node!r}. Declare it Unknown() or "
        "Unknown(delay=0), and identify again."
    )
    if matrix == "R":
        text += f" But if a controller moves {name!r}, this is its feedback: keep the delay."
    return Finding(node, "direct term", name, share, text)


def sensor_noise(model: Model, node: str, variance: float, share: float) -> Finding:
    declared = model.sensor_variances.get(node)
    text = f"The sensor of {node!r} seems to add white noise of variance {variance:.2g}" + (
        f", not {declared:.2g}. Declare that variance Unknown(), and identify again."
        if declared
        else ". Declare it with with_sensor_noise, or let identify find it."
    )
    return Finding(node, "sensor noise", None, float(share), text)


def dead_sensor(node: str) -> Finding:
    return Finding(
        node, "constant", None, 1.0, f"{node!r} is constant in these data. Check its sensor."
    )


def missing_noise(node: str, name: str, share: float) -> Finding:
    text = (
        f"The noise at {name!r} seems to reach {node!r} too: it explains {share:.0%} of the "
        "residual there. Add that edge to H, or let identify find H."
    )
    return Finding(node, "missing noise", name, share, text)


def hidden_upstream(model: Model, node: str) -> list[str]:
    """The hidden nodes that reach `node` without passing a measured one."""
    hidden, found = set(model.hidden), [node]
    for one in found:
        found += [name for name in model.G.into(one) if name in hidden and name not in found]
    return found[1:]


def wrong_edge(model: Model, node: str, name: str, share: float) -> Finding:
    edges = model.G if name in model.nodes else model.R
    if (name, node) not in edges:
        through = [one for one in hidden_upstream(model, node) if (name, one) in edges]
        text = (
            f"{listed(edge_label(edges.matrix, (name, one)) for one in through)} does not fit, or "
            f"an edge from there to {node!r}: {name!r} still explains {share:.0%} of the residual "
            f"at {node!r}. Check the edges on that way, or identify them again as Unknown()."
        )
        return Finding(node, "wrong edge", name, share, text)
    remedy = (
        "Check its known value and the units of the data, or declare it Unknown()."
        if isinstance(edges[name, node], Known)
        else (
            "Check its orders and delay, or declare it Unknown(). If it was that already, the "
            "plant may be nonlinear or have changed, or the edge was fitted for simulation."
        )
    )
    text = (
        f"{edge_label(edges.matrix, (name, node))} does not fit: {name!r} still explains "
        f"{share:.0%} of the residual at {node!r}. {remedy}"
    )
    if hidden := [one for one in hidden_upstream(model, node) if one != name]:
        text += f" The fault may also be in an edge of the hidden {listed(map(repr, hidden), 3)}."
    return Finding(node, "wrong edge", name, share, text)


def nonlinear_input(model: Model, node: str, name: str, curve: Curve, share: float) -> Finding:
    text = (
        f"{name!r} seems to {curve.behaviour} on its way to {node!r}: that explains {share:.0%} of "
        "the error there. "
    )
    if curve.shape == "other":
        text += (
            f"A linear gain holds only for these levels of {name!r}. Transform it so that it acts "
            "linearly, or record a narrower range, and identify again."
        )
    else:
        where, remedy = (
            ("within the limits", f"Clip {name!r} to them in the data, or keep it within them")
            if curve.shape == "saturation"
            else ("outside the band", f"Take the band out of {name!r} in the data")
        )
        text += (
            f"A linear fit gets about {curve.slope:.0%} of the gain {where}. {remedy}, and "
            "identify again."
        )
    if hidden := hidden_upstream(model, node):
        text += f" The nonlinearity may also be at the hidden {listed(map(repr, hidden), 3)}."
    return Finding(node, "nonlinearity", name, share, text)


def nonlinear_reading(node: str, curve: Curve, share: float) -> Finding:
    remedy = (
        "If it is the sensor, set the readings at a limit to NaN; otherwise keep the node within "
        "its limits. Then"
        if curve.shape == "saturation"
        else "Check its calibration, transform it, or record a narrower range, and"
    )
    text = (
        f"{node!r}, or its sensor, seems to {curve.behaviour}: that explains {share:.0%} of the "
        f"error there. {remedy} identify again."
    )
    return Finding(node, "nonlinearity", None, share, text)
