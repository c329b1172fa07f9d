"""Steady drift, in a sensor or in the plant, modelled as a ramp in a node's equation.

Where drift is suspected every row gets a ramp, since a noise model would otherwise grow to imitate
it. Ramps that are not needed are then removed, since a ramp is hard to tell from slow poles.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.processing import detrended
from dynnet.identification.estimation import ROUGH, Estimation
from dynnet.identification.likelihood.base import Direction
from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import Part
from dynnet.identification.search.penalties import Penalties
from dynnet.model.description import Model
from dynnet.numerics.least_squares import solve_gram

# A trend with more than this share of a node's variance would spoil Algorithm 1's start.
_LARGE_TREND = 0.1
# Drift is tested only if each detrended node's autocorrelation is below `_STILL_CORRELATED` at a
# lag of 1 / `_LEAST_SWINGS` of the record. Both are empirical choices.
_STILL_CORRELATED, _LEAST_SWINGS = 0.5, 25
# The penalty of a ramp, in multiples of a coefficient's. An empirical choice.
_RAMP_PENALTY = 2.0


def can_be_told(model: Model, experiments: Sequence[Dataset]) -> bool:
    """Whether drift can be told from dynamics: every node decorrelates early in the longest record.

    A step test does not meet this condition, and a ramp would absorb part of the response.
    """
    data = max(experiments, key=lambda one: one.samples)
    lag = data.samples // _LEAST_SWINGS
    level = (detrended(data[node], 1) for node in model.nodes)
    return lag > 0 and all(x[lag:] @ x[:-lag] < _STILL_CORRELATED * x @ x for x in level)


def without_trends(model: Model, experiments: Sequence[Dataset]) -> list[Dataset] | None:
    """The experiments less their straight lines, if some node has a large one."""
    if min(data.samples for data in experiments) < 3:
        return None
    level = [data.detrend() for data in experiments]
    shares = {
        name: sum(data[name].var() * data.samples for data in level)
        / (sum(data[name].var() * data.samples for data in experiments) or 1.0)
        for name in model.nodes + model.excitations
    }
    # Detrending would erase a signal that is a deliberate ramp.
    if min(shares.values()) < 1e-6 or min(shares[node] for node in model.nodes) > 1 - _LARGE_TREND:
        return None
    return level


def is_suspected(estimation: Estimation, start: Part) -> bool:
    """Whether the score statistic ``g² / J`` of a ramp in some row exceeds its penalty.

    The gradient g and the information J are taken at `start`, with θ eliminated (Rao, 1948).
    """
    likelihood = estimation.likelihood(ROUGH)
    fit = likelihood.at(stability.admissible(start, likelihood.radii))
    model = fit.beyond(
        [Direction("ramp", "", node, np.ones(1), np.ones(1)) for node in start.nodes]
    )
    gains = model.gradient**2 / np.diagonal(model.gram)
    return bool(gains.max() > _RAMP_PENALTY * estimation.penalties.coefficient)


def ramp_penalty(penalties: Penalties, records: int) -> float:
    """The least gain in deviance for a row's ramps: their penalty, plus 1 for each record."""
    return _RAMP_PENALTY * penalties.coefficient + records


def needed(fits: Sequence[EquationFit], penalties: Penalties) -> frozenset[str]:
    """The drifting rows whose ramp gains more than its penalty.

    The gain is the rise in deviance without the ramp, less what one Gauss-Newton step regains.
    """
    kept = set()
    for fit in fits:
        drifting = fit.likelihood.drifting
        penalty = ramp_penalty(penalties, len(fit.likelihood.records))
        for node in drifting.intersection(fit.part.nodes):
            likelihood = attrs.evolve(fit.likelihood, drifting=drifting - {node})
            without = likelihood.at(fit.part, fit)
            regained = 0.0
            if without.deviance > fit.deviance + penalty:
                model = without.quadratic
                regained = float(model.gradient @ solve_gram(model.gram, model.gradient))
            if without.deviance - regained > fit.deviance + penalty:
                kept.add(node)
    return frozenset(kept)
