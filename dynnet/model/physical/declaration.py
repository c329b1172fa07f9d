"""The checks of what a user declares as a physical network."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeAlias

import attrs

from dynnet import limits
from dynnet.errors import (
    ArgumentTypeError,
    NetworkError,
    checked_choice,
    listed,
    near_match,
)
from dynnet.model.declaration import checked_names
from dynnet.model.edges import Unknown
from dynnet.model.physical.components import (
    GROUND,
    INERTIA,
    LINKS,
    NOISE,
    SIGNED,
    Component,
    Parameter,
    Quantity,
    label_of,
)
from dynnet.model.physical.description import MEASURES, Hold, Measure, PhysicalModel
from dynnet.model.sample_time import checked_sample_time

ComponentLike: TypeAlias = float | Parameter | Component | Unknown
ByNode: TypeAlias = Mapping[str, ComponentLike]
ByPair: TypeAlias = Mapping[tuple[str, str], ComponentLike]


def declare(
    given: Mapping[Quantity, Any],
    hidden: Iterable[str],
    hold: Hold,
    measures: Measure | Mapping[str, Measure],
    dt: float | None,
) -> PhysicalModel:
    """Check a declaration. `given` has the arguments by name, the capacities or masses first."""
    checked_choice(hold, "hold", ("constant", "linear"))
    inertia = next(iter(given))
    nodes = _Nodes(inertia, [one.ends[0] for one in _entries(inertia, given[inertia])])
    unseen = {nodes.checked(name, "hidden") for name in checked_names(hidden, "hidden")}
    measured = [node for node in nodes.names if node not in unseen]
    if not measured:
        raise NetworkError("Every node is hidden, so nothing is measured. Leave one out of hidden.")
    defaults = {"disturbed": nodes.names, "sensor_noise": measured}
    components = [
        component
        for quantity, entries in given.items()
        for component in _entries(
            quantity, defaults.get(quantity, {}) if entries is None else entries
        )
    ]
    model = PhysicalModel(
        tuple(_shared(components)),
        tuple(node for node in nodes.names if node in unseen),
        hold,
        (),
        checked_sample_time(dt, "the network"),
    )
    _check_links(model, nodes)
    _check_places(model, nodes)
    return attrs.evolve(model, measures=tuple(_measures(model, nodes, measures)))


def arguments_of(model: PhysicalModel) -> dict[Quantity, dict[Any, ComponentLike]]:
    """The `given` of `declare` that makes this model again."""
    first: list[Quantity] = (
        ["mass", "damping", "stiffness"] if model.mechanical else ["capacity", "conductance"]
    )
    return {
        quantity: {one.ends if one.ends[1:] else one.ends[0]: one for one in model.of(quantity)}
        for quantity in (*first, *SIGNED, *NOISE)
    }


def require_valid(model: PhysicalModel) -> None:
    """Raise unless a model that came from a file could have been declared."""
    declared = declare(
        arguments_of(model), model.hidden, model.hold, dict(model.measures), model.dt
    )
    if [one.label for one in declared.components] != [one.label for one in model.components]:
        raise NetworkError("its components are not those of one network")


def probable_typos(model: PhysicalModel) -> Iterator[str]:
    """Warnings about unconnected nodes, and about boundaries whose names resemble a node's."""
    touched = {end for one in model.of(*LINKS, "inputs") for end in one.ends}
    for node in model.nodes:
        if node not in touched:
            yield f"The node {node!r} has no link and no input. Check its name, or link it."
    for name in model.boundaries:
        # The members of a series, such as T1 and T2, are alike on purpose.
        others = [n for n in model.nodes if not (name[-1:].isdigit() or name[:-1] == n[:-1])]
        if match := near_match(name, others, 0.8):
            yield (
                f"{name!r} has no {model.components[0].quantity}, so it is taken to be a signal in "
                f"the data. Did you mean the node {match!r}?"
            )


@attrs.frozen
class _Nodes:
    """The names that have a capacity or a mass, which is the `inertia`."""

    inertia: str
    names: list[str]

    def __attrs_post_init__(self) -> None:
        if not self.names or GROUND in self.names:
            raise NetworkError(f"{self.inertia} must name at least one node, and not GROUND.")
        limits.require_within(
            len(self.names), limits.PHYSICAL_NODES, "The number of nodes", "Lump some together."
        )

    def checked(self, name: str, place: str) -> str:
        if name not in self.names:
            raise NetworkError(f"{name!r} in {place} is no node: {self.remedy(name)}")
        return name

    def remedy(self, *names: str) -> str:
        match = next(filter(None, (near_match(name, self.names) for name in names)), None)
        return (
            f"only {listed(map(repr, self.names))} {'have' if self.names[1:] else 'has'} a "
            f"{self.inertia}. {f'Did you mean {match!r}? ' if match else ''}Correct the name, or "
            f"add it to {self.inertia}, as a number or Parameter()."
        )


def _entries(quantity: Quantity, given: Any) -> list[Component]:
    """The components of one argument. Noise and offsets may be given as a list of names."""
    if quantity in ("disturbed", "offsets") and not hasattr(given, "keys"):
        given = checked_names(given, quantity)
    if quantity in (*NOISE, "offsets") and isinstance(given, list | tuple):
        given = dict.fromkeys(given, Unknown())
    pairs = quantity in (*LINKS, "inputs")
    example = "{('a', 'b'): Parameter()}" if pairs else "{'a': Parameter()}"
    if not hasattr(given, "keys"):
        raise ArgumentTypeError(f"{quantity} is a mapping such as {example}, not {given!r:.40}.")
    components = []
    for key, value in dict(given).items():
        ends = key if pairs and isinstance(key, tuple) else (key,)
        if len(ends) != 1 + pairs or not all(isinstance(end, str) for end in ends):
            kind = "pair of names" if pairs else "name"
            raise ArgumentTypeError(
                f"{key!r} in {quantity} is no {kind}. Write it as {example}."
                + " The end that stays at zero is dn.GROUND." * (quantity in LINKS)
            )
        components.append(_component(quantity, tuple(map(str, ends)), value))
    return components


def _component(quantity: Quantity, ends: tuple[str, ...], given: object) -> Component:
    label = label_of(quantity, ends)
    if isinstance(given, Component):
        guess = None if math.isnan(given.value) else given.value
        given = attrs.evolve(given.parameter, guess=guess) if given.parameter else given.value
    elif isinstance(given, Unknown) and given == Unknown():
        given = Parameter(low=-math.inf if quantity == "offsets" else 0.0)
    if isinstance(given, Parameter):
        result, least = Component(quantity, ends, given, given.guess), given.low
    elif isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given):
        result, least = Component(quantity, ends, None, float(given), 0.0), float(given)
    else:
        given = f"the class {given.__name__}" if isinstance(given, type) else given
        error = NetworkError if given is None or isinstance(given, Real) else ArgumentTypeError
        raise error(
            f"{label} is {given!r:.40}. Give a finite number, or Parameter() to estimate it."
        )
    if least < 0 and quantity not in SIGNED:
        raise NetworkError(
            f"{label} is {given!r}, but it cannot be negative. Give a positive number, or "
            "Parameter() to estimate it."
        )
    if quantity in INERTIA and result.setting == 0:
        raise NetworkError(
            f"{label} is 0, and a node needs a {quantity}. Give a positive number, however small, "
            "or join its links into one."
        )
    return result


def _shared(components: Collection[Component]) -> Iterator[Component]:
    """Merge parameters of one name: they share any guess, and the intersection of their bounds."""
    named: dict[str, list[tuple[Component, Parameter]]] = {}
    for one in components:
        if one.parameter is not None and one.parameter.name is not None:
            named.setdefault(one.parameter.name, []).append((one, one.parameter))
    merged: dict[str | None, Parameter] = {}
    for name, group in named.items():
        guesses = {own.guess for _, own in group} - {None}
        labels = listed(one.label for one, _ in group)
        if len(guesses) > 1:
            raise NetworkError(f"{labels} are all {name!r}, but their guesses differ. Give one.")
        if len({one.quantity for one, _ in group}) > 1:
            raise NetworkError(f"{labels} are all {name!r}, but differ in kind. Name them apart.")
        low, high = max(own.low for _, own in group), min(own.high for _, own in group)
        merged[name] = Parameter(next(iter(guesses), None), low=low, high=high, name=name)
    for one in components:
        own = merged.get(one.parameter.name) if one.parameter else None
        yield one if own is None else attrs.evolve(one, parameter=own, setting=own.guess)


def _check_links(model: PhysicalModel, nodes: _Nodes) -> None:
    seen = set()
    for link in model.of(*LINKS):
        if link.ends[0] == link.ends[1]:
            raise NetworkError(
                f"{link.label} joins a node to itself. For a link to zero, end it at dn.GROUND."
            )
        if not any(end in nodes.names for end in link.ends):
            raise NetworkError(f"Neither end of {link.label} is a node: {nodes.remedy(*link.ends)}")
        if (key := (link.quantity, frozenset(link.ends))) in seen:
            raise NetworkError(
                f"{link.label} is declared twice, and a link has no direction. Keep one of them."
            )
        seen.add(key)


def _check_places(model: PhysicalModel, nodes: _Nodes) -> None:
    for one in model.of("inputs"):
        if one.ends[0] in (*nodes.names, GROUND):
            raise NetworkError(
                f"{one.label} starts at {one.ends[0]!r}, which is no signal. Write an input as "
                "(signal, node), and join two nodes by a link."
            )
        nodes.checked(one.ends[1], one.label)
    for one in model.of("offsets", *NOISE):
        name = one.ends[0]
        if not (one.quantity == "offsets" and name in model.excitations):
            nodes.checked(name, one.quantity)
        if name in model.hidden and one.quantity != "disturbed":
            raise NetworkError(
                f"{name!r} is hidden, so it has no sensor. Take it out of hidden or out of "
                f"{one.quantity}."
            )


def _measures(
    model: PhysicalModel, nodes: _Nodes, given: Measure | Mapping[str, Measure]
) -> Iterator[tuple[str, Measure]]:
    each = dict(given) if isinstance(given, Mapping) else dict.fromkeys(model.nodes, given)
    for name, measure in each.items():
        checked_choice(measure, "measures", MEASURES)
        if name not in model.boundaries:
            nodes.checked(name, "measures")
    for name in model.nodes + model.boundaries:
        if each.get(name, "position") != "position":
            yield name, each[name]
