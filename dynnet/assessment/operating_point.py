"""The levels about which a record varies."""

from collections.abc import Mapping, Sequence

import numpy as np

from dynnet.assessment.free_run import noise_free, simulated
from dynnet.assessment.levels import with_hidden_levels
from dynnet.assessment.records import centred, filled_excitations, readings, row_means, swings
from dynnet.assessment.stationary_start import stationary_run
from dynnet.data.dataset import Dataset
from dynnet.model.description import Model
from dynnet.model.realisation import require_stable
from dynnet.numerics.arrays import Array
from dynnet.numerics.decay import beyond
from dynnet.numerics.state_space import System, respond

# A record of this many time constants shows where the plant settles, whatever its initial state.
_TIME_CONSTANTS = 10
# In a record of fewer time constants than this, a pole counts as an integrator. Empirical choice.
_INTEGRATING = 0.5


def operating_point(model: Model, data: Dataset) -> dict[str, float]:
    """The mean of each excitation, and the level at which each node would then settle.

    Where a pole is too slow for the record to show that level, the initial state gets a stationary
    prior. With an integrator the levels are the means or, if it would drift at those, the nearest
    equilibrium. Levels are clipped to the range of the readings, as no data support the model
    outside it. These rules are our own heuristics. The network must be stable.
    """
    return operating_points(model, [data])[0]


def operating_points(
    model: Model,
    experiments: Sequence[Dataset],
    fitted: Sequence[Mapping[str, float]] | None = None,
) -> list[dict[str, float]]:
    """`operating_point` for each experiment. `fitted` are those of `simulations`, if at hand."""
    plant = noise_free(model)
    realisation, points = require_stable(plant, "An operating point"), []
    A = realisation.system.A
    for index, data in enumerate(experiments):
        logged, inputs = readings(plant, data), filled_excitations(plant, data)
        means = np.array([np.nanmean(data[name]) for name in plant.excitations])
        if not beyond(A, np.exp(-_TIME_CONSTANTS / data.samples)).any():
            point = simulated(model, data)[1] if fitted is None else fitted[index]
            levels = np.array([point[node] for node in plant.nodes])
        elif beyond(A, np.exp(-_INTEGRATING / data.samples)).any():
            balance = _balance(plant, realisation.system, data, logged, inputs)
            levels, means = balance or (row_means(logged), means)
        else:
            levels = stationary_run(plant, realisation, inputs, logged).levels
        levels = np.clip(levels, np.fmin.reduce(logged, axis=1), np.fmax.reduce(logged, axis=1))
        pairs = zip(plant.nodes + plant.excitations, np.append(levels, means).tolist(), strict=True)
        points.append(with_hidden_levels(plant, {n: x for n, x in pairs if not np.isnan(x)}))
    return points


def _balance(
    plant: Model, system: System, data: Dataset, logged: Array, inputs: Array
) -> tuple[Array, Array] | None:
    """The nodes and excitations at the equilibrium nearest to the means, in units of their swings.

    Returns `None`, to keep the means, unless some node would drift by more than its simulation
    error with the excitations held at their means. Only nodes whose simulation explains half their
    variance count.
    """
    if not plant.excitations:
        return None
    outputs, point = simulated(plant, data)
    levels, balance = (
        np.array([point[n] for n in one]) for one in (plant.nodes, plant.excitations)
    )
    means, centres = row_means(inputs), row_means(logged)
    read = ~np.isnan(centres + levels)
    gains = system.steady_state(np.eye(len(means)))[read]
    pushes, sizes = swings([inputs]), swings([logged])[read]
    apart = (centres - levels)[read] - gains @ (means - balance)
    design = np.vstack([gains * pushes / sizes[:, None], np.eye(len(means))])
    shift = np.linalg.lstsq(design, np.append(apart / sizes, 0 * means), rcond=None)[0] * pushes
    drift = respond(system, np.outer(shift, np.ones(data.samples)))
    shown = np.minimum(drift.var(axis=1), row_means(centred(logged) ** 2) / 2)
    if not (shown > row_means((logged - outputs) ** 2)).any():
        return None
    centres[read] -= apart - gains @ shift
    return centres, np.clip(means + shift, inputs.min(axis=1), inputs.max(axis=1))
