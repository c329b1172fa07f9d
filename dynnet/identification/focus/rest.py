"""Step tests: records in which a free initial state could imitate the response to the step."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import stats

from dynnet.data.dataset import Dataset
from dynnet.errors import InformativityWarning
from dynnet.identification.focus.rows import ScaledNetwork, input_names
from dynnet.identification.preparation import Prepared
from dynnet.model.description import Model

# An input is an early step if the first share of its variance lies in the record's beginning, whose
# relative length is the second. Empirical.
_EARLY_SHARE, _EARLY = 0.7, 0.15
# An input has moved once it has left its level by this share of its range, and by so many times
# its median step, which is about its noise.
_LEAST_STEP_SHARE, _NOISE = 0.1, 5.0
# The false-alarm probability of the test for a slope before the step.
_FALSE_ALARMS = 1e-3
# A node at rest may move by this share of its range before the step.
_MOST_MOVE_AT_REST = 0.02


def early_step(model: Model, experiments: Sequence[Dataset]) -> str | None:
    """An input that varies almost only at the start of each record, if there is one."""
    early = np.concatenate([np.arange(one.samples) < _EARLY * one.samples for one in experiments])
    for name in input_names(model):
        squares = np.concatenate([one[name] - one[name].mean() for one in experiments]) ** 2
        if squares[early].sum() > _EARLY_SHARE * squares.sum():
            return name
    return None


def is_flat_at_first(data: ScaledNetwork) -> bool:
    """Whether there is one record, and no node has a slope in it before the first input moves."""
    quiet = _quiet_samples(data)
    if len(data.timeline.lengths) > 1 or quiet < 3:
        return False
    times = np.arange(quiet) - (quiet - 1) / 2
    for node in data.nodes:
        values = data.signals[node]
        # The end of the record shows how much the noise alone moves a node in so many samples.
        slopes = np.correlate(values[len(values) // 2 :], times, "valid") / (times @ times)
        slope = times @ values[:quiet] / (times @ times)
        is_clear = abs(slope) > stats.norm.isf(_FALSE_ALARMS / 2) * slopes.std()
        if is_clear and abs(slope) * quiet > _MOST_MOVE_AT_REST * np.ptp(values):
            return False
    return True


def at_rest(data: ScaledNetwork) -> ScaledNetwork:
    """The data as deviations from the levels before the first input moves."""
    quiet = _quiet_samples(data)
    signals = {name: values - values[:quiet].mean() for name, values in data.signals.items()}
    return attrs.evolve(
        data, timeline=attrs.evolve(data.timeline, at_rest=True, skipped=0), signals=signals
    )


def for_free_state(model: Model, prepared: Prepared) -> Prepared:
    """The data with a warning of an early step, for an estimate whose initial state is free."""
    data = prepared.data
    if model.hidden or not (name := early_step(model, data.experiments)):
        return prepared
    warning = InformativityWarning(
        f"{name!r} steps so early that an initial state can imitate its effect, so the gains from "
        "it may be wrong. Record a second step or, if the plant began at rest, identify one "
        "complete experiment with at_rest=True and the default focus."
    )
    return attrs.evolve(prepared, data=data.with_diagnostics([warning]))


def _quiet_samples(data: ScaledNetwork) -> int:
    inputs = np.array([data.signals[name] for name in data.input_names])
    least = np.maximum(
        _LEAST_STEP_SHARE * np.ptp(inputs, axis=1),
        _NOISE * np.median(np.abs(np.diff(inputs)), axis=1),
    )
    moved = (
        np.abs(inputs - inputs[:, :1]) > np.minimum(least, 0.5 * np.ptp(inputs, axis=1))[:, None]
    )
    return max(int(moved.any(axis=0).argmax()), 1)
