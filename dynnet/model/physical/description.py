"""The plain frozen description of a physical network."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Literal, TypeAlias

import attrs
import numpy as np

from dynnet.errors import NetworkError, listed
from dynnet.model.physical.components import GROUND, INERTIA, LINKS, Component
from dynnet.numerics.arrays import Array

Hold: TypeAlias = Literal["constant", "linear"]
Measure: TypeAlias = Literal["position", "velocity", "acceleration"]

MEASURES: tuple[Measure, ...] = ("position", "velocity", "acceleration")


@attrs.frozen(slots=False)
class PhysicalModel:
    """``C x' + K x = B u`` or ``M x'' + D x' + K x = B u``, with its sensors and its noise.

    `measures` lists the nodes and boundaries whose signal is not the position.
    """

    components: tuple[Component, ...]
    hidden: tuple[str, ...]
    hold: Hold
    measures: tuple[tuple[str, Measure], ...]
    dt: float | None

    def of(self, *quantities: str) -> list[Component]:
        """The components of some quantities."""
        return [one for one in self.components if one.quantity in quantities]

    @property
    def mechanical(self) -> bool:
        """Whether it is of second order."""
        return self.components[0].quantity == "mass"

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """The names that have a capacity or a mass."""
        return tuple(one.ends[0] for one in self.of(*INERTIA))

    @cached_property
    def measured(self) -> tuple[str, ...]:
        """The nodes that have a sensor."""
        return tuple(node for node in self.nodes if node not in self.hidden)

    @cached_property
    def boundaries(self) -> tuple[str, ...]:
        """The signals at the end of a link."""
        ends = dict.fromkeys(end for link in self.of(*LINKS) for end in link.ends)
        return tuple(end for end in ends if end != GROUND and end not in self.nodes)

    @cached_property
    def excitations(self) -> tuple[str, ...]:
        """The inputs, and then the boundaries."""
        inputs = [one.ends[0] for one in self.of("inputs")]
        return tuple(dict.fromkeys([*inputs, *self.boundaries]))

    @cached_property
    def derivative(self) -> Mapping[str, int]:
        """Which derivative of the position each node's or boundary's signal is."""
        given = {name: MEASURES.index(measure) for name, measure in self.measures}
        return dict.fromkeys(self.nodes + self.boundaries, 0) | given

    @cached_property
    def parameters(self) -> tuple[tuple[int, ...], ...]:
        """For each element of θ, the indices of the components that it sets."""
        groups: dict[str | int, list[int]] = {}
        for place, one in enumerate(self.components):
            if one.parameter is not None:
                name = one.parameter.name
                groups.setdefault(place if name is None else name, []).append(place)
        return tuple(map(tuple, groups.values()))

    @cached_property
    def estimated(self) -> list[Component]:
        """For each element of θ, the first component that it sets."""
        return [self.components[group[0]] for group in self.parameters]

    def values_at(self, parameters: Array) -> Array:
        """The value of each component at θ, or at each row of θ."""
        places, elements, fixed = self._places
        values = np.tile(fixed.astype(parameters.dtype), (*parameters.shape[:-1], 1))
        values[..., places] = parameters[..., elements]
        return values

    def parameters_of(self, values: Array) -> Array:
        """θ from the values of all components, or from each row of them."""
        return values[..., [group[0] for group in self.parameters]]

    @cached_property
    def _places(self) -> tuple[list[int], list[int], Array]:
        places = [place for group in self.parameters for place in group]
        elements = [k for k, group in enumerate(self.parameters) for _ in group]
        return places, elements, np.array([one.setting or 0.0 for one in self.components])

    def settings(self, purpose: str) -> Array:
        """The value of each component. Noise and offsets that have none are zero."""
        lacking = [one.label for one in self.of(*INERTIA, *LINKS, "inputs") if one.setting is None]
        if lacking:
            raise NetworkError(
                f"{purpose} needs a value for {listed(lacking, 4)}. Give a number or "
                "Parameter(guess), or identify the network first."
            )
        return np.array([one.setting or 0.0 for one in self.components])

    def with_components(self, components: Iterable[Component]) -> "PhysicalModel":
        """The same network with other values."""
        return attrs.evolve(self, components=tuple(components))
