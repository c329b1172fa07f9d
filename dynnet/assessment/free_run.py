"""A network's response to the excitations alone, for data that began in any state."""

from collections.abc import Sequence
from functools import cache

import attrs
import numpy as np

from dynnet.assessment.levels import with_hidden_levels
from dynnet.assessment.records import (
    centred,
    filled_excitations,
    has_gaps,
    least_samples,
    readings,
    row_means,
    swings,
)
from dynnet.data.dataset import Dataset, stacked
from dynnet.model.description import Model
from dynnet.model.edits import replace
from dynnet.model.realisation import Realisation, realise_with_sensors, require_stable
from dynnet.model.sensors import with_sensors
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.bridging import bridged
from dynnet.numerics.initial_state import Start, fit_start
from dynnet.numerics.start_prior import free_response, start_spread
from dynnet.numerics.state_space import System, respond

# White noise of this share of a node's variance is added to keep filters and weights regular.
OWN_NOISE = 1e-10
# Most states for which the initial state gets a prior, which needs dense matrices.
MOST_DENSE_STATES = 200


def simulated(model: Model, data: Dataset) -> tuple[Array, dict[str, float]]:
    """The simulation of all nodes, and the levels of all signals that fit `data` best.

    The initial state is fitted too. With a slow pole the levels may lie far from the data, unlike
    those of `operating_point`. `data` needs no hidden nodes, and may have empty cells.
    """
    return simulations(model, [data])[0]


def simulations(
    model: Model, experiments: Sequence[Dataset]
) -> list[tuple[Array, dict[str, float]]]:
    """`simulated` for each experiment."""
    plant = noise_free(model)
    realisation, least = require_stable(plant, "A simulation"), least_samples(model)

    @cache
    def prior() -> _Prior | None:
        few = len(realisation.homes) <= MOST_DENSE_STATES
        return _Prior.of(plant, experiments) if few else None

    return [
        _partly_logged(plant, realisation, prior(), data)
        if model.hidden or data.samples < least or has_gaps(data, model.nodes + model.excitations)
        else _wholly_logged(plant, realisation, data)
        for data in experiments
    ]


def noise_free(model: Model) -> Model:
    """The network without its noise and that of its sensors."""
    return replace(with_sensors(model, None, model.hidden), H=None, noise_covariance=None)


def _wholly_logged(
    model: Model, realisation: Realisation, data: Dataset
) -> tuple[Array, dict[str, float]]:
    system = realisation.system
    means = np.array([data[name].mean() for name in model.excitations])
    errors = stacked(data, model.nodes)
    sizes = errors.var(axis=1)
    if model.excitations:
        errors -= respond(system, stacked(data, model.excitations) - means[:, None])
    start = fitted_start(system, realisation.homes, errors, sizes)
    levels = np.concatenate([start.output_offsets, means - start.input_offsets])
    errors -= start.response
    point = dict(zip(model.nodes + model.excitations, levels.tolist(), strict=True))
    return stacked(data, model.nodes) - errors, point


def fitted_start(
    system: System, homes: Indices, errors: Array, sizes: Array, ramps: bool = False
) -> Start:
    """The initial state and offsets that fit `errors`, by weighted least squares in two passes.

    The second pass weights each node by the inverse of its residual variance in the first. `sizes`
    are the variances of the nodes.
    """
    floor = OWN_NOISE * sizes + np.finfo(float).tiny ** 0.5
    weights = 1 / (errors.var(axis=1) + floor)
    left = (errors - fit_start(system, homes, errors, weights, ramps).response).var(axis=1)
    return fit_start(system, homes, errors, 1 / (left + floor), ramps)


@attrs.frozen(eq=False)
class _Prior:
    """A Gaussian prior on the initial state, for records too sparse to fit every state freely."""

    A: Array
    C: Array
    spread: Array
    floor: Array
    """A lower bound on the variance of each node's simulation error."""

    @classmethod
    def of(cls, plant: Model, experiments: Sequence[Dataset]) -> "_Prior":
        count, rows = len(plant.excitations), [plant.position[node] for node in plant.measured]
        sizes = swings(
            [
                np.vstack([stacked(one, plant.excitations), readings(plant, one)])
                for one in experiments
            ]
        )
        A, B, C, _ = realise_with_sensors(plant, plant.nodes).system.dense()
        pushes = B * sizes
        spread = start_spread(A, pushes[:, :count], pushes[:, count:][:, rows])
        return cls(A, C, spread, OWN_NOISE * sizes[count:] ** 2)

    def transient(self, errors: Array) -> Array:
        """The free response that fits `errors` best under the prior."""
        response: Array = np.zeros(errors.shape)
        # The second pass weights each node by the inverse of its residual variance in the first.
        for _ in range(2):
            left = row_means(centred(errors - response) ** 2) + self.floor
            response = free_response(self.A, self.C, self.spread, errors, np.nan_to_num(1 / left))
        return response


def _partly_logged(
    plant: Model, realisation: Realisation, prior: _Prior | None, data: Dataset
) -> tuple[Array, dict[str, float]]:
    logged = readings(plant, data)
    inputs = filled_excitations(plant, data)
    outputs: Array = np.zeros(logged.shape)
    if plant.excitations:
        outputs = respond(realisation.system, centred(inputs))
    errors = logged - outputs
    outputs += prior.transient(errors) if prior else _large_transient(realisation, errors)
    means = np.append(row_means(logged - outputs), row_means(inputs)).tolist()
    names = plant.nodes + plant.excitations
    known = {name: mean for name, mean in zip(names, means, strict=True) if not np.isnan(mean)}
    point = with_hidden_levels(plant, known)
    return outputs + np.array([point[node] for node in plant.nodes])[:, None], point


def _large_transient(realisation: Realisation, errors: Array) -> Array:
    """The free response by conjugate gradients, with gaps bridged and unlogged nodes left out."""
    logged = ~np.isnan(errors).all(axis=1)
    filled = np.zeros(errors.shape)
    for row in np.flatnonzero(logged):
        filled[row] = bridged(errors[row])[0]
    weights = logged / (filled.var(axis=1) + np.finfo(float).tiny ** 0.5)
    start = fit_start(realisation.system, realisation.homes, filled, weights)
    return np.asarray(start.response - start.output_offsets[:, None])
