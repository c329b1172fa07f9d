"""The maximum of a physical network's likelihood, by descents from several starts.

The likelihood is in `likelihood.state_space`. The stopping rules are our own heuristics.
"""

import attrs
import numpy as np

from dynnet.assessment.physical.misfit import Misfit
from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.identification.likelihood.state_space import StateSpaceFit
from dynnet.identification.optimiser import descend
from dynnet.identification.parametrisations.components import ScaledParameters
from dynnet.identification.starts.components import Starts
from dynnet.identification.starts.node_spectra import NodeSpectra
from dynnet.identification.thresholds import PHYSICAL_STOP
from dynnet.model.physical import edits
from dynnet.model.physical.components import NOISE, Parameter
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.arrays import Array

# Two descents that end within this deviance have found the same optimum.
_SAME = 1.0
# After so many steps, a descent is abandoned once a step gains less than this share of its excess
# deviance over the best optimum.
_PATIENCE, _HOPELESS = 8, 0.01
# A descent is taken to lead to the best optimum if its excess deviance is below this, and agrees
# with the quadratic model there.
_BOWL_DEPTH = 50.0
# Bounds the time spent on hidden nodes, which multiply the starts.
_MOST_STARTS = 16
# The number of starts is at most this over `PhysicalRecords.work`, so large problems get fewer.
_BUDGET = 1e9
# Least number of starts with several hidden nodes. These can swap roles, so finding one optimum
# twice is weak evidence that it is the best.
_STARTS_AMONG_HIDDEN = 7


@attrs.frozen(eq=False)
class Multistart:
    """The best fit, and how sure it is that there is no better one.

    Attributes
    ----------
    starts, confirmations
        How many descents there were, and how many of them ended at the best.
    rivals
        The components at each optimum, the best first, with how much more deviance it has.
    """

    fit: StateSpaceFit
    starts: int
    confirmations: int
    rivals: list[tuple[float, Array]]
    misfit: Misfit


def search(records: PhysicalRecords) -> Multistart | None:
    """Descend from one start after another. `None` if the likelihood is finite at none.

    These descents are on an `_eased` problem. Each new best is then refined on the real one.
    """
    model, eased = records.model, _eased(records)
    starts = Starts(NodeSpectra(eased.model, eased.experiments))
    most = int(np.clip(_BUDGET / records.work, 2, _MOST_STARTS))
    least = _STARTS_AMONG_HIDDEN * (len(model.hidden) > 1)
    optima: list[tuple[float, Array]] = []
    result: Multistart | None = None
    best: StateSpaceFit | None = None
    fresh, generator = iter(starts), np.random.default_rng(0)
    for count in range(1, most + 1):
        exchange = least and count > 2 and count % 2 == 0
        start = starts.exchanged(best.values, generator) if best and exchange else next(fresh)
        values, sizes = starts.with_noise(start)
        scaled = ScaledParameters(eased.model, eased.model.parameters_of(sizes))
        found = _descended(StateSpaceFit(eased, scaled, scaled.parameters(values)), best)
        optima.append((found.deviance, _by_label(model, eased.model, found.values)))
        optima.sort(key=lambda one: one[0])
        if found.deviance < (best.deviance - PHYSICAL_STOP.tolerance if best else np.inf):
            best, fit = found, found if eased is records else continued(records, found)
            if fit.deviance < (result.fit.deviance if result else np.inf):
                result = Multistart(fit, 0, 0, [], Misfit.of(fit.records, fit.filtered))
        if result is not None:
            rivals = [(deviance - optima[0][0], own) for deviance, own in optima]
            same = sum(gap < _SAME for gap, _ in rivals)
            result = attrs.evolve(result, starts=count, confirmations=same, rivals=rivals)
            if count >= least and same >= _confirmations(model, result.misfit):
                break
    return result


def _eased(records: PhysicalRecords) -> PhysicalRecords:
    """An easier problem: gaps are filled for speed, and a mechanical network gets free noise.

    With free noise the Kalman filter can follow the readings. At a resonance, its error has a far
    wider basin of attraction than a simulation error.
    """
    model = records.model
    if not all(one.complete for one in records.readings):
        records = records.filled(model.measured + model.excitations)
    free = {one.label for one in model.of(*NOISE) if not one.fixed}
    if not model.mechanical or len(free) == len(model.nodes + model.measured):
        return records
    noise = {"disturbed": model.nodes, "sensor_noise": model.measured}
    changes = {name: dict.fromkeys(nodes, Parameter()) for name, nodes in noise.items()}
    return PhysicalRecords.of(edits.replaced(model, changes), records.experiments)


def continued(records: PhysicalRecords, fit: StateSpaceFit) -> StateSpaceFit:
    """The optimum on these records, from a fit to other ones or with other noise."""
    model, eased = records.model, fit.records.model
    sizes = _by_label(model, eased, eased.values_at(fit.scaled.sizes))
    scaled = ScaledParameters(model, model.parameters_of(sizes))
    values = model.values_at(model.parameters_of(_by_label(model, eased, fit.values)))
    return _descended(StateSpaceFit(records, scaled, scaled.parameters(values), fit.iterations))


def _by_label(model: PhysicalModel, other: PhysicalModel, values: Array) -> Array:
    """`values`, given for the components of `other`, matched by label to those of `model`."""
    known = dict(zip((one.label for one in other.components), values, strict=True))
    return np.array([known.get(one.label, one.setting or 1.0) for one in model.components])


def _confirmations(model: PhysicalModel, misfit: Misfit) -> int:
    """How many descents must end at the best optimum.

    The first start is reliable if every node is measured. Modes that go to the wrong hidden nodes
    make optima which several starts fall into, and those mostly leave the innovations predictable.
    """
    predictable = misfit.predictable.any()
    if predictable and len(model.hidden) + model.mechanical > 1 and model.hidden:
        return 4
    return 2 if predictable or model.hidden else 1


def _descended(start: StateSpaceFit, best: StateSpaceFit | None = None) -> StateSpaceFit:
    """The optimum from a start. The descent stops early if it trails `best` or leads there."""

    def in_bowl(fit: StateSpaceFit) -> bool:
        if best is None or not 0 < (lag := fit.deviance - best.deviance) < _BOWL_DEPTH:
            return False
        apart = best.scaled.parameters(fit.values) - best.parameters
        return bool(abs(apart @ best.quadratic.gram @ apart - lag) < lag / 2)

    def enough(fit: StateSpaceFit, iterations: int, gained: float) -> bool:
        lag = fit.deviance - best.deviance if best else 0.0
        return in_bowl(fit) or (iterations > _PATIENCE and gained < _HOPELESS * lag)

    with np.errstate(all="ignore"):
        fit = descend(start, *PHYSICAL_STOP, enough)
        return best if best and in_bowl(fit) else fit
