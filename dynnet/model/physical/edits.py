"""Changed copies of a physical network."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from dynnet.errors import unknown_name
from dynnet.model.physical.components import LINKS, NOISE, Component, Parameter, Quantity
from dynnet.model.physical.declaration import arguments_of, declare
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.arrays import Array


def replaced(
    model: PhysicalModel, changes: Mapping[str, Any], hidden: Iterable[str] | None = None
) -> PhysicalModel:
    """The model with some components added or replaced, and those given as `None` removed."""
    given = arguments_of(model)
    for name, entries in changes.items():
        quantity: Quantity | None = next((one for one in given if one == name), None)
        if quantity is None:
            raise unknown_name(name, given, "argument")
        own = given[quantity]
        for key, value in dict(entries).items():
            if quantity in LINKS and isinstance(key, tuple) and key[::-1] in own:
                key = key[::-1]
            if value is None and key not in own:
                raise unknown_name(key, own, f"{quantity} key")
            own[key] = value
        given[quantity] = {key: value for key, value in own.items() if value is not None}
    ends = {
        end
        for name in given
        if name not in NOISE
        for key in given[name]
        for end in (key if isinstance(key, tuple) else (key,))
    }
    measures = {name: measure for name, measure in model.measures if name in ends}
    return declare(
        given, model.hidden if hidden is None else hidden, model.hold, measures, model.dt
    )


def with_hidden(model: PhysicalModel, nodes: Iterable[str]) -> PhysicalModel:
    """The model with exactly these nodes hidden. A new sensor has an unknown variance."""
    hidden = list(nodes)
    lost = {
        name: {one.ends[0]: None for one in model.of(name) if one.ends[0] in hidden}
        for name in ("offsets", "sensor_noise")
    }
    new = {node: Parameter() for node in model.hidden if node not in hidden}
    return replaced(model, {**lost, "sensor_noise": lost["sensor_noise"] | new}, hidden)


def structure(model: PhysicalModel) -> PhysicalModel:
    """The model without its guesses and estimates."""
    return model.with_components(
        one
        if one.parameter is None
        else Component(one.quantity, one.ends, attrs.evolve(one.parameter, guess=None), None)
        for one in model.components
    )


def freed(model: PhysicalModel) -> PhysicalModel:
    """The model with each fixed component, except the input gains, as the guess of a parameter."""

    def free(one: Component) -> Component:
        low = -math.inf if one.quantity == "offsets" else 0.0
        return Component(one.quantity, one.ends, Parameter(one.value, low=low), one.value)

    plain = replaced(model, {})
    return plain.with_components(
        free(one) if one.fixed and one.quantity != "inputs" else one for one in plain.components
    )


def with_components_held(model: PhysicalModel) -> PhysicalModel:
    """The model with each component that has a value fixed at that value."""
    return model.with_components(
        one if one.setting is None else Component(one.quantity, one.ends, None, one.setting, 0.0)
        for one in model.components
    )


def at_values(model: PhysicalModel, values: Array) -> PhysicalModel:
    """The model with these numbers for its components."""
    pairs = zip(model.components, values.tolist(), strict=True)
    return model.with_components(attrs.evolve(one, setting=value) for one, value in pairs)
