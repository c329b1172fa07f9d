"""What follows from feedback into an excitation: a delay in its edges, and perhaps a warning.

An edge that may have a direct term comes out as the inverse of the controller. With a delay,
prediction error is consistent if the excitation also moves of its own accord (Forssell and Ljung,
"Closed-loop identification revisited", Automatica, 1999).
"""

from collections.abc import Iterator, Mapping, Sequence

import attrs

from dynnet.errors import DynnetWarning, InformativityWarning, listed
from dynnet.model.description import Model
from dynnet.model.edges import Known, edge_label
from dynnet.model.edits import replace

_MOST_NAMED = 3


@attrs.frozen
class Loop:
    """An `excitation` that responds to some `nodes`.

    Attributes
    ----------
    certain
        False if a plant with a direct term could give the same data. Nothing is changed then.
    informative
        Whether it also moves of its own accord, enough to tell the plant from the controller.
    instant_controller, instant_plant
        Whether the controller, or the plant, seems to act within the sample.
    by_sign_alone
        Whether the only evidence is a direct term that opposes the plant's gain, which a plant
        with an inverse response has too.
    delays
        For each node that it feeds through an edge of open delay, the delay in the data.
    """

    excitation: str
    nodes: tuple[str, ...]
    certain: bool = True
    informative: bool = False
    instant_controller: bool = False
    instant_plant: bool = False
    by_sign_alone: bool = False
    delays: Mapping[str, int] = attrs.field(factory=dict)


def with_delays(model: Model, loops: Sequence[Loop]) -> Model:
    """The model with a delay on each edge of R that lies in a loop and had none declared."""
    delayed = {
        (loop.excitation, node): attrs.evolve(model.R[loop.excitation, node].orders, delay=delay)
        for loop in loops
        for node, delay in loop.delays.items()
    }
    return replace(model, R={**model.R, **delayed}) if delayed else model


def about_feedback(model: Model, loops: Sequence[Loop]) -> Iterator[DynnetWarning]:
    """One warning for the loops in which the estimate may not be the plant."""
    diagnostics = {
        loop.excitation: diagnostic for loop in loops if (diagnostic := _diagnostic(model, loop))
    }
    sentences = list(diagnostics.values())[:_MOST_NAMED]
    if rest := list(diagnostics)[_MOST_NAMED:]:
        sentences.append(f"There are more such loops through {listed(map(repr, rest))}.")
    if sentences:
        yield InformativityWarning(" ".join(sentences))


def _diagnostic(model: Model, loop: Loop) -> str | None:
    name, nodes = repr(loop.excitation), listed(map(repr, loop.nodes))
    delays = {
        edge_label("R", key): edge.delay
        for key, edge in model.R.items()
        if key[0] == loop.excitation and not isinstance(edge, Known)
    }
    edges = listed(delays) or "the modules of that loop"
    remedy = f"move the set point or add a test signal to {name}"
    if not loop.certain:
        return (
            f"The excitation {name} may be under feedback from {nodes}: the two move together "
            f"within the sample as under a controller. If so, do not trust {edges}: declare the "
            f"delay, 1 or more, and if need be {remedy}. If it is the plant that acts within the "
            "sample, declare delay=0."
        )
    found = f"The excitation {name} is under feedback from {nodes}"
    if not loop.informative:
        return (
            f"{found}, and hardly moves otherwise. Such data show the controller and not the "
            f"plant, so do not trust {edges}. Record again, and {remedy}."
        )
    if loop.instant_controller and (direct := [edge for edge in delays if delays[edge] == 0]):
        return (
            f"{found} within the sample, so the direct term of {listed(direct)} takes in the "
            "inverse of the controller. Declare the edge with a delay."
        )
    if loop.by_sign_alone and loop.delays:
        return (
            f"The excitation {name} seems to be under feedback from {nodes}: within the sample the "
            f"two move against the plant's gain. So no direct term was taken in {edges}. Declare "
            "delay=0 if the plant has an inverse response within the sample, or else its delay."
        )
    if loop.instant_plant and loop.delays:
        return (
            f"{found}, so no direct term was taken in {edges}, although the data suggest one. "
            "Declare delay=0 if the plant acts within the sample, or else delay=1."
        )
    return None
