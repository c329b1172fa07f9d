"""Every node of a physical network, as its Kalman filter or a simulation gives it."""

from collections.abc import Sequence

import numpy as np

from dynnet.assessment.physical.records import PhysicalRecords, inputs_of
from dynnet.assessment.physical.simulation import respond
from dynnet.data.dataset import Dataset
from dynnet.model.physical.components import NOISE, Component
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.equations import Equations
from dynnet.numerics.arrays import Array
from dynnet.numerics.sampling import Sampled

# For the start of a simulation each reading is taken to be this good, in swings of its signal.
_READING_ERROR = 1e-3


def predictions(records: PhysicalRecords) -> list[Array]:
    """In each experiment, every node as predicted one step ahead, one node to a row."""
    return [
        _of_all_nodes(records, data).matrix[len(records.state_units) :]
        @ np.hstack([one.states[:, 0], one.record.inputs]).T
        for data, one in zip(records.experiments, records.own_filtered, strict=True)
    ]


def simulations(records: PhysicalRecords) -> list[Array]:
    """The same from the excitations alone, with the initial state that fits best."""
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
    (filtered,) = records.own_filtered
    last, n = filtered.gains, filtered.system.order
    gain, whitening = (one if one.ndim == 2 else one[-1] for one in (last.gain, last.whitening))
    inputs, _ = inputs_of(model, data)
    noise = np.zeros((len(inputs) - known + 1, n + len(model.nodes)))
    noise[0, :n] = gain @ np.linalg.pinv(whitening) @ filtered.white[-1, 0]
    return respond(
        _of_all_nodes(records, data), inputs[known - 1 :], filtered.states[-1, 0], noise
    )[1:].T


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


def _of_all_nodes(records: PhysicalRecords, data: Dataset) -> Sampled:
    """The system from the filter's states to every node in the user's units."""
    model = records.model
    equations, ones = Equations(model, model.nodes), np.ones(len(model.nodes))
    system = equations.continuous(model.settings("The prediction")).scaled(
        records.state_units, ones
    )
    return equations.sampled(system, data.dt or 1.0, 0 * ones)
