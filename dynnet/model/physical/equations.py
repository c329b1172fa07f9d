"""The state equations of a physical network, from the values of its components."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import attrs
import numpy as np
from scipy import sparse

from dynnet.model.physical.components import GROUND, LINKS
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.sampling import Continuous, Sampled, sampled

# The complex step. Nothing is subtracted, so it can be small enough to leave no truncation error.
_STEP = 1e-20


@attrs.frozen(eq=False, slots=False)
class StateEquations:
    """The state equations of one model, with some of its nodes as `outputs`.

    The states are the nodes, then in a mechanical network their velocities, and then the integrals
    of the boundaries whose velocity or acceleration is logged. The inputs are the excitations and
    a constant 1, which carries the offsets. A disturbance is a white heat flow or force.
    """

    model: PhysicalModel
    outputs: Sequence[str]

    @cached_property
    def states(self) -> list[tuple[str, int]]:
        """The node or boundary of each state, and which derivative of its position it is."""
        model = self.model
        own = [(node, k) for k in range(1 + model.mechanical) for node in model.nodes]
        return own + [(name, k) for name in model.boundaries for k in range(model.derivative[name])]

    def continuous(self, values: Array) -> Continuous:
        """The system for the `values` of all components, or for each row of them."""
        model, order, shape = self.model, len(self.states), values.shape[:-1]
        count, inputs = len(model.nodes), len(model.excitations) + 1
        inertia = values[..., : len(model.nodes), None]
        flows = (self._flows @ values.reshape(-1, values.shape[-1]).T).T
        fixed, selection = self._kinematics
        # Each row holds a state's derivative, in terms of the states, the inputs and their rates.
        rows = np.broadcast_to(fixed, (*shape, *fixed.shape)).astype(values.dtype)
        driven = slice(count * model.mechanical, count * (1 + model.mechanical))
        rows[..., driven, :] = flows.reshape(*shape, count, -1) * (1 / inertia)
        for output, state in zip(*selection.nonzero(), strict=True):
            rows[..., order + output, :] = rows[..., state, :]

        places, names = self._of("offsets")
        for place, name in zip(places, names, strict=True):
            offset, constant = values[..., place], order + inputs - 1
            if name in model.excitations:
                column = order + model.excitations.index(name)
                rows[..., constant] -= rows[..., column] * offset[..., None]
            elif name in self.outputs:
                rows[..., order + self.outputs.index(name), constant] += offset

        places, homes, first, second = self._disturbances
        intensity = np.zeros((*shape, len(fixed), len(fixed)), values.dtype)
        intensity[..., first, second] = values[..., places] / values[..., homes] ** 2
        return Continuous(order, rows[..., :-inputs], rows[..., -inputs:], intensity)

    def sensor_variances(self, values: Array) -> Array:
        """The variance of the sensor noise at each output."""
        places, names = self._of("sensor_noise")
        chosen = np.array([[name == one for one in self.outputs] for name in names], dtype=float)
        return np.asarray(values[..., places] @ chosen.reshape(len(names), len(self.outputs)))

    def sampled(self, system: Continuous, dt: float, sensor_variances: Array) -> Sampled:
        """The samples of `continuous` under the model's hold, as sensors read them."""
        result = sampled(system, dt, self.model.hold == "linear")
        diagonal = np.arange(system.order, system.order + len(self.outputs))
        result.covariance[..., diagonal, diagonal] += sensor_variances
        return result

    @cached_property
    def _disturbances(self) -> Indices:
        """For each entry of the intensity: its component, that component's node, row and column."""
        model, order, entries = self.model, len(self.states), []
        for place, node in zip(*self._of("disturbed"), strict=True):
            state = self._columns[node, int(model.mechanical)]
            rows = [state, *(order + np.flatnonzero(self._kinematics[1][:, state]))]
            entries += [(place, model.nodes.index(node), *pair) for pair in product(rows, rows)]
        return np.array(entries, dtype=int).reshape(-1, 4).T

    def _of(self, quantity: str) -> tuple[list[int], list[str]]:
        """The places and the nodes of some components."""
        components = self.model.components
        places = [place for place, one in enumerate(components) if one.quantity == quantity]
        return places, [components[place].ends[0] for place in places]

    @cached_property
    def _columns(self) -> dict[tuple[str, int], int]:
        """Where each signal, or a derivative of it, is among the states, inputs and rates."""
        model, order = self.model, len(self.states)
        columns = {state: place for place, state in enumerate(self.states)}
        for place, name in enumerate(model.excitations, order):
            logged = model.derivative.get(name, 0)
            columns |= {
                (name, logged): place,
                (name, logged + 1): place + len(model.excitations) + 1,
            }
        return columns

    @property
    def _width(self) -> int:
        return len(self.states) + 2 * (len(self.model.excitations) + 1)

    @cached_property
    def _flows(self) -> sparse.csr_array:
        """The linear map from the values to the heat flow or force into each node."""
        model, columns = self.model, self._columns
        row = {node: place * self._width for place, node in enumerate(model.nodes)}
        entries = []
        for place, one in enumerate(model.components):
            if one.quantity == "inputs":
                signal, node = one.ends
                entries.append(
                    (row[node] + columns[signal, model.derivative.get(signal, 0)], place, 1)
                )
            elif one.quantity in LINKS:
                k = int(one.quantity == "damping")
                for node, other in (one.ends, one.ends[::-1]):
                    if node in row:
                        entries.append((row[node] + columns[node, k], place, -1))
                        if other != GROUND:
                            entries.append((row[node] + columns[other, k], place, 1))
        rows, places, signs = np.array(entries, dtype=np.int32).reshape(-1, 3).T
        shape = len(model.nodes) * self._width, len(model.components)
        return sparse.csr_array((signs.astype(float), (rows, places)), shape=shape)

    @cached_property
    def _kinematics(self) -> tuple[Array, Array]:
        """The rows that no component affects, and the outputs that are a state's derivative."""
        order, columns = len(self.states), self._columns
        fixed = np.zeros((order + len(self.outputs), self._width))
        selection = np.zeros((len(self.outputs), order))
        for row, (name, k) in enumerate(self.states):
            if (name, k + 1) in columns:
                fixed[row, columns[name, k + 1]] = 1.0
        for row, node in enumerate(self.outputs):
            if (k := self.model.derivative[node]) == 2:
                selection[row, columns[node, 1]] = 1.0
            else:
                fixed[order + row, columns[node, k]] = 1.0
        return fixed, selection


def slopes(stepped: Array) -> Array:
    """The derivatives of something that was computed from `with_complex_steps`."""
    return np.asarray(stepped.imag * (1 / _STEP))


def with_complex_steps(parameters: Array, sizes: Array) -> Array:
    """θ with an imaginary step in one element, a row for each (Squire and Trapp, 1998).

    The `slopes` of an analytic function of these rows are its derivatives times the `sizes`,
    with no error from a difference.
    """
    return np.asarray(parameters + np.diag(1j * _STEP * sizes))
