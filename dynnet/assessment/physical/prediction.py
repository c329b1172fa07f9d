"""Every node of a physical network, as its Kalman filter or a simulation gives it."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.assessment.physical.records import PhysicalRecords, inputs_of
from dynnet.assessment.physical.simulation import respond
from dynnet.data.dataset import Dataset
from dynnet.model.physical.components import NOISE, Component
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.equations import StateEquations
from dynnet.numerics.arrays import Array
from dynnet.numerics.forecasting import predicted_ahead
from dynnet.numerics.sampling import Sampled
from dynnet.numerics.state_filter import Filtered

# The standard deviation assumed of each reading when a simulation's initial state is fitted,
# relative to the signal's peak deviation. An empirical choice.
_READING_ERROR = 1e-3


def predictions(records: PhysicalRecords, horizon: int = 1) -> list[Array]:
    """In each experiment, every node as predicted `horizon` steps before, one to a row."""
    values = records.model.settings("The prediction")
    return [
        predicted(of_all_nodes(records, data, values), one, horizon)
        for data, one in zip(records.experiments, records.own_filtered, strict=True)
    ]


def predicted(system: Sampled, filtered: Filtered, horizon: int) -> Array:
    """The outputs of a `system` with the filter's states, predicted `horizon` steps before."""
    n, inputs = system.order, filtered.record.inputs
    A, B = system.matrix[:n, :n], system.matrix[:n, n:]
    states = predicted_ahead(A, B, filtered.states[:, 0], inputs, horizon)
    return np.asarray(system.matrix[n:] @ np.hstack([states, inputs]).T)


def simulations(records: PhysicalRecords) -> list[Array]:
    """In each experiment, every node simulated from the initial state that fits best."""
    model = records.model
    sensors = (
        Component("sensor_noise", (node,), None, (_READING_ERROR * swing) ** 2)
        for node, swing in zip(model.measured, records.output_units.tolist(), strict=True)
    )
    quiet = model.with_components(
        [*(c for c in model.components if c.quantity not in NOISE), *sensors]
    )
    return predictions(PhysicalRecords.of(quiet, records.filled(model.excitations).experiments))


def continuation(model: PhysicalModel, data: Dataset, known: int) -> Array:
    """The nodes after the first `known` samples, simulated from the filter's state there."""
    records = PhysicalRecords.of(model, [data[:known]])
    values, (inputs, _) = model.settings("The prediction"), inputs_of(model, data)
    state = filtered_before(records, inputs, values).next_state
    return respond(of_all_nodes(records, data, values), inputs[known:], state).T


def filtered_before(records: PhysicalRecords, inputs: Array, values: Array) -> Filtered:
    """The filter over one record, whose `inputs` go on after its end.

    Under a linear hold, the last input of the record moves towards the next.
    """
    (data,), (readings,) = records.experiments, records.readings
    readings = attrs.evolve(readings, inputs=inputs[: data.samples])
    return Filtered.of(records.systems(values)[data.dt], readings)


def as_datasets(
    model: PhysicalModel,
    experiments: Sequence[Dataset],
    outputs: Sequence[Array],
    blank: Sequence[str],
) -> list[Dataset]:
    """The nodes by name, with NaN for those in `blank`."""
    return [
        Dataset(
            dict(zip(model.nodes, one, strict=True)) | dict.fromkeys(blank, np.nan * one[0]),
            data.dt,
        )
        for data, one in zip(experiments, outputs, strict=True)
    ]


def of_all_nodes(records: PhysicalRecords, data: Dataset, values: Array) -> Sampled:
    """The system from the filter's states to every node in the user's units."""
    model = records.model
    equations, ones = StateEquations(model, model.nodes), np.ones(len(model.nodes))
    system = equations.continuous(values).scaled(records.state_units, ones)
    return equations.sampled(system, data.dt or 1.0, 0 * ones)
