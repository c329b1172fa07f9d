"""θ as the components of a physical network, and how far one step may move each."""

from functools import cached_property

import attrs
import numpy as np

from dynnet.identification.optimiser import Box
from dynnet.model.physical.components import INERTIA, Parameter
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.arrays import Array, Mask

# One step changes a component by at most this factor, as the quadratic model is only local.
_MOST_STEP_FACTOR = 8.0
# A capacity or mass that the data drive to zero or infinity stops at this factor from its typical
# size.
_RANGE = 1e6


@attrs.frozen(eq=False, slots=False)
class ScaledParameters:
    """θ holds each parameter in units of its typical size, so no step depends on the user's units.

    A disturbance is taken relative to its node's squared capacity or mass. The data determine that
    ratio, so it stays constant while a descent changes the scale of the components.
    """

    model: PhysicalModel
    sizes: Array
    """The typical value of each parameter, in the user's units."""

    def values(self, parameters: Array) -> Array:
        """The value of each component at θ, or at each row of θ."""
        values = self.model.values_at(parameters * self.sizes)
        places, nodes = self._relative
        values[..., places] *= (values[..., nodes] / self._typical[nodes]) ** 2
        return values

    def parameters(self, values: Array) -> Array:
        """θ for these `values`."""
        values, (places, nodes) = values.copy(), self._relative
        values[places] /= (values[nodes] / self._typical[nodes]) ** 2
        return np.clip(self.model.parameters_of(values) / self.sizes, *self._limits)

    def box(self, parameters: Array) -> Box:
        """The bounds of the next step. Any parameter but a capacity or mass can move off zero."""
        low, high = self._limits
        reach = _MOST_STEP_FACTOR * np.abs(parameters) + ~self._inertia
        least = np.where(low < 0, -reach, parameters / _MOST_STEP_FACTOR)
        return Box(np.maximum(low, least), np.minimum(high, reach))

    def damping(self, parameters: Array) -> Array:
        """Information to add, which keeps a step short in directions that the data leave open."""
        return np.asarray(0.25 / (np.abs(parameters) + 0.1 * ~self._inertia) ** 2)

    @cached_property
    def _inertia(self) -> Mask:
        return np.array([one.quantity in INERTIA for one in self.model.estimated], dtype=bool)

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        declared = [one.parameter or Parameter() for one in self.model.estimated]
        low, high = np.reshape([(one.low, one.high) for one in declared], (-1, 2)).T / self.sizes
        return (
            np.where(self._inertia, np.maximum(low, 1 / _RANGE), low),
            np.where(self._inertia, np.minimum(high, _RANGE), high),
        )

    @cached_property
    def _typical(self) -> Array:
        return self.model.values_at(self.sizes)

    @cached_property
    def _relative(self) -> tuple[list[int], list[int]]:
        """The disturbances that have no name or bound, and their nodes."""
        pairs = [
            (place, self.model.nodes.index(one.ends[0]))
            for place, one in enumerate(self.model.components)
            if one.quantity == "disturbed"
            and one.parameter is not None
            and one.parameter == Parameter(one.parameter.guess)
        ]
        return [place for place, _ in pairs], [node for _, node in pairs]
