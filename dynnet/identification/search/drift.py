"""Steady drift, in a sensor or in the plant: a ramp in a node's equation, which is set aside.

Where drift is suspected every row gets a ramp, since a noise model would otherwise grow to imitate
it. Those that turn out not to be needed are taken away, since a ramp competes with slow poles.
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

# Of a node's variance. A larger trend would spoil Algorithm 1's start.
_LARGE_TREND = 0.1
# A node must have lost this much of its correlation over this fraction of the record.
_STILL_CORRELATED, _LEAST_SWINGS = 0.5, 25
# In coefficients.
_RAMP_PENALTY = 2.0


def can_be_told(model: Model, experiments: Sequence[Dataset]) -> bool:
    """Whether the longest record is long beside the swings of every node.

    In a step test it is not, and a ramp would take over part of the response.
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
    # Nothing would be left of a signal that is a ramp, and is meant to be.
    if min(shares.values()) < 1e-6 or min(shares[node] for node in model.nodes) > 1 - _LARGE_TREND:
        return None
    return level


def is_suspected(estimation: Estimation, start: Part) -> bool:
    """Whether a ramp in some row would be worth its penalty, by the score test at the start."""
    likelihood = estimation.likelihood(ROUGH)
    fit = likelihood.at(stability.admissible(start, likelihood.radii))
    model = fit.beyond(
        [Direction("ramp", "", node, np.ones(1), np.ones(1)) for node in start.nodes]
    )
    gains = model.gradient**2 / np.diagonal(model.gram)
    return bool(gains.max() > _RAMP_PENALTY * estimation.penalties.coefficient)


def ramp_penalty(penalties: Penalties, records: int) -> float:
    """What a ramp in each record of a row must gain."""
    return _RAMP_PENALTY * penalties.coefficient + records


def needed(fits: Sequence[EquationFit], penalties: Penalties) -> frozenset[str]:
    """The drifting rows whose ramp is worth its penalty."""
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
