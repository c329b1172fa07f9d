"""The data of a physical network, checked, and in the units of its Kalman filter."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet import limits
from dynnet.assessment.records import centred, require_signals, row_means, swings
from dynnet.data.dataset import Dataset, stacked
from dynnet.data.experiments import Data, select_experiments, split_experiments
from dynnet.data.processing import runs
from dynnet.data.segments import place
from dynnet.data.signal_input import matched, signal_names
from dynnet.errors import DataError, UnknownNameError, listed, near_match
from dynnet.model.physical.components import LINKS
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.equations import StateEquations
from dynnet.numerics.arrays import Array
from dynnet.numerics.bridging import bridged
from dynnet.numerics.sampling import Sampled, with_steps
from dynnet.numerics.state_filter import Filtered, Readings

# The initial state's prior standard deviation, in multiples of the size of the signals.
_WIDTH = 10.0
# Added to each sensor's variance, relative to its signal's squared peak deviation, so that an exact
# reading does not get infinite weight.
FLOOR = 1e-13
# For the memory check: how many arrays of samples by states by states are held at once.
_COPIES = 20


def checked_experiments(model: PhysicalModel, data: Data) -> list[Dataset]:
    """The measured nodes and the excitations of each experiment, each with its `dt`."""
    for part in split_experiments(data):
        _require_columns(model, signal_names(part))
    experiments = select_experiments(data, model.measured + model.excitations)
    for index, one in enumerate(experiments):
        where = place(index, len(experiments))
        if one.dt is None and model.dt is None:
            raise DataError(
                f"The signals{where} have no dt, and components in physical units need the sample "
                "time. Pass dn.Dataset(data, dt=...), or a table with a time column."
            )
        if one.samples < 2:
            raise DataError(f"Too few samples: the signals{where} have {one.samples}. Record more.")
    require_signals(model, experiments)
    return [one if one.dt else Dataset(one, model.dt) for one in experiments]


@attrs.frozen(eq=False, slots=False)
class PhysicalRecords:
    """Experiments with a `dt` each, and units in which the states and readings are about 1."""

    equations: StateEquations
    experiments: Sequence[Dataset]
    state_units: Array
    output_units: Array
    level: float
    """The prior mean of each node at the start."""

    @classmethod
    def of(cls, model: PhysicalModel, experiments: Sequence[Dataset]) -> "PhysicalRecords":
        """Choose the units from the signals. They set the wide prior of the initial state."""
        equations = StateEquations(model, model.measured)
        size = 8 * _COPIES * sum(one.samples for one in experiments) * len(equations.states) ** 2
        limits.require_memory(size, "The Kalman filter", "Use fewer samples, or decimate them.")
        outputs = [stacked(one, model.measured) for one in experiments]
        # An offset may be the whole level, and a position is about zero.
        centre = not (model.mechanical or model.of("offsets"))
        level = float(np.nanmean(np.hstack(outputs))) if centre else 0.0
        sizes = np.max([_state_sizes(model, one, level) for one in experiments], axis=0)
        units = _WIDTH * np.where(sizes > 0, sizes, 1.0)[[k for _, k in equations.states]]
        return cls(equations, experiments, units, swings([np.hstack(outputs)]), level)

    @property
    def model(self) -> PhysicalModel:
        """The network."""
        return self.equations.model

    @cached_property
    def readings(self) -> list[Readings]:
        """The scaled readings and the inputs of each experiment, as the filter takes them."""
        model, found = self.model, []
        for data in self.experiments:
            outputs = stacked(data, model.measured).T / self.output_units
            inputs, variances = inputs_of(model, data)
            start = self.level / self.state_units
            found.append(
                Readings(np.nan_to_num(outputs), ~np.isnan(outputs), inputs, variances, start)
            )
        return found

    @cached_property
    def counts(self) -> Array:
        """How many readings each measured node has."""
        return np.asarray(sum(one.logged.sum(axis=0) for one in self.readings))

    @cached_property
    def work(self) -> float:
        """Samples times parameters times squared states: a measure of the work of a fit."""
        samples = sum(one.samples for one in self.experiments)
        return samples * max(len(self.model.parameters), 1) * len(self.state_units) ** 2

    def systems(self, values: Array) -> dict[float | None, Sampled]:
        """For each `dt`, the sampled system at these values of the components, in these units."""
        equations = self.equations
        system = equations.continuous(values).scaled(self.state_units, self.output_units)
        sensors = equations.sensor_variances(values) / self.output_units**2 + FLOOR
        times = {data.dt for data in self.experiments}
        return {dt: equations.sampled(system, dt or 1.0, sensors) for dt in times}

    def filtered(self, values: Array) -> list[Filtered]:
        """Each experiment through the filter of the network with these values."""
        systems, pairs = self.systems(values), zip(self.experiments, self.readings, strict=True)
        return [Filtered.of(systems[data.dt], readings) for data, readings in pairs]

    @cached_property
    def own_filtered(self) -> list[Filtered]:
        """Each experiment through the filter of the network with its own values."""
        return self.filtered(self.model.settings("The prediction"))

    def filled(self, names: Sequence[str]) -> "PhysicalRecords":
        """A copy with the gaps in the signals `names` interpolated, unless a signal is all NaN."""
        experiments = [
            Dataset(
                {**one, **{n: bridged(one[n])[0] for n in names if not np.isnan(one[n]).all()}},
                one.dt,
            )
            for one in self.experiments
        ]
        return attrs.evolve(self, experiments=experiments)


def inputs_of(model: PhysicalModel, data: Dataset) -> tuple[Array, Array | None]:
    """The inputs of the sampled equations, and the variance of their errors if any is filled in.

    The filter takes those errors to be white. In a slow signal they add up over a gap, so our own
    heuristic multiplies their variance by the signal's correlation length, or the gap's if shorter.
    """
    count = len(model.excitations) + 1
    inputs, variances = np.ones((data.samples, count)), np.zeros((data.samples, 2 * count))
    for column, name in enumerate(model.excitations):
        inputs[:, column], errors = bridged(data[name])
        if errors.any():
            memory = 4 * inputs[:, column].var() / np.mean(np.diff(inputs[:, column]) ** 2) - 1
            for begin, end in runs(errors > 0):
                variances[begin:end, column] = errors[begin:end] ** 2 * np.clip(
                    memory, 1, end - begin
                )
    return with_steps(inputs), variances if variances.any() else None


def _state_sizes(model: PhysicalModel, data: Dataset, level: float) -> Array:
    """The largest root mean square of a position about `level`, and that of a velocity."""
    names = model.measured + model.boundaries
    signals, logged = stacked(data, names), np.array([model.derivative[name] for name in names])
    power = 2 * np.abs(np.fft.rfft(np.nan_to_num(centred(signals)))[:, 1:] / data.samples) ** 2
    angles = 2 * np.pi * np.fft.rfftfreq(data.samples, data.dt or 1.0)[1:]
    means = np.nan_to_num(row_means(signals) - level) ** 2
    squares = [
        np.sum(power * angles ** (2.0 * (k - logged[:, None])), axis=1) + means * (logged == k)
        for k in (0, 1)
    ]
    return np.asarray(np.sqrt(np.max(squares, axis=1)))


def _require_columns(model: PhysicalModel, columns: Sequence[str]) -> None:
    """Name the component that needs a signal which the data lack."""
    found = matched(model.measured + model.excitations, columns)
    inertia = model.components[0].quantity
    for name in model.measured + model.excitations:
        if name in found:
            continue
        spare = [one for one in columns if one not in found.values()]
        if name in model.nodes:
            fault, remedy = f"The node {name!r} is", "or, if it has no sensor, list it in hidden"
            if not set(model.measured) & set(found):
                remedy = "or, to run the network without any readings, call simulate(r=data)"
        else:
            user = next(one for one in model.of("inputs", *LINKS) if name in one.ends)
            fault = f"{name!r} in {user.label} has no {inertia}, so it is no node, and it is"
            remedy = f"or add it to {inertia} to make it a node, or end the link at dn.GROUND"
            if user.quantity == "inputs":
                fault, remedy = f"The input {name!r} of {user.label} is", "or add its column"
            else:
                spare += model.nodes
        match = near_match(name, spare)
        raise UnknownNameError(
            f"{fault} not in the data, which hold {listed(map(repr, columns)) or 'nothing'}. "
            + f"Did you mean {match!r}? " * bool(match)
            + f"Correct the name {remedy}."
        )
