"""When and how the dense route switches from the equation error to the observed output.

The observed-output likelihood, that of the logged signals, allows for sensor noise, empty cells and
algebraic loops.
"""

import logging
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from dynnet.identification import direct
from dynnet.identification.checks import Checked
from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.observed import SEARCH, ObservedEstimation
from dynnet.identification.parametrisations.polynomials import SENSOR, Part, Term
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.identification.search import drift
from dynnet.identification.search.screen import suspects
from dynnet.identification.starts import sensors
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey

_LOG = logging.getLogger(__name__)


def is_required(model: Model, data: Checked) -> bool:
    """Whether the declaration or the shape of the data rules out the equation error."""
    declared = model.sensor_noise or direct.on_algebraic_loops(model)
    return bool(declared) or data.has_short_records or data.has_slow_sensor


def searched(
    estimation: ObservedEstimation, rough: Sequence[EquationFit], unexplained: Mapping[str, float]
) -> NetworkEstimate | None:
    """The observed-output estimate from a coarse fit, or `None` if the equation error suffices.

    `unexplained` is the variance of each node's innovation given the leading nodes', from Step 1.
    """
    model, data = estimation.model, estimation.data
    exact = sensors.exact_rows(rough, estimation.noise, unexplained)
    whole = Part.joined(fit.part for fit in rough)
    testable = sensors.testable_sensors(model, whole, exact) if model.sensor_noise is None else []
    looped = direct.may_be_direct(model) - direct.direct_off_loops(model)
    looped = frozenset(key for key in looped if key[1] not in exact)
    required = is_required(model, data)
    if not (required or testable or looped):
        return None

    leftover = {node: left for node, left in sensors.leftovers(rough).items() if node in exact}
    drifting = rough[0].likelihood.drifting
    estimation = attrs.evolve(estimation, leftover=leftover, drifting=drifting)
    keys: list[EdgeKey] = []
    plain = sensors.as_observed(rough, estimation.penalties)
    if model.sensor_noise:
        nodes = list(dict(model.sensor_noise))
    else:
        fit = estimation.in_pieces(plain).likelihood(SEARCH).at(plain)
        nodes, keys = suspects(fit, estimation.penalties, testable, looped)
        _LOG.info("Suspected: the sensors at %s, and direct terms in %s.", nodes, keys)
        if not (required or nodes or keys):
            return None

    if drifting:
        estimation = attrs.evolve(estimation, drifting=drift.needed(rough, estimation.penalties))
    start = sensors.as_observed(rough, estimation.penalties, sensors.SOURCE_SHARE if nodes else 1.0)
    start = start.with_terms({("G", *key): _from_lag_0(start.by_key["G", *key]) for key in keys})
    if model.H is None:
        start = sensors.with_plain_noise(start, exact)
    if nodes:
        terminal = [n for n in model.terminal if n not in exact] if model.H is None else []
        start = estimation.with_sensors(start, dict.fromkeys(testable + terminal))
    found = estimation.searched(start, sensors_first=True)
    part = found.part
    # At a terminal node, the equation error can model sensor noise as a noise source.
    noisy = (term.target for term in part.terms if term.matrix == SENSOR)
    if not (
        required or any(n in testable for n in noisy) or looped.intersection(_direct_terms(part))
    ):
        return None
    if not required:
        search = attrs.evolve(estimation.search(SEARCH), likelihood=found.likelihood)
        rival = search.pruned(search.fitted(plain))
        if estimation.penalties.score(rival) < estimation.penalties.score(found):
            return None
    return NetworkEstimate.of_observed(estimation, start, estimation.final(part))


def finished(
    estimation: ObservedEstimation,
    estimate: NetworkEstimate,
    fits: Sequence[EquationFit],
    pruning: bool = True,
) -> NetworkEstimate:
    """An equation-error estimate, refitted on the observed output where that is more exact.

    The equation error treats filled cells as readings, and its information matrix leaves out the
    coupling between a direct term and Λ. Without either, the estimate is returned unchanged.
    """
    has_direct_terms = any(_direct_terms(fit.part) for fit in fits)
    if not (has_direct_terms or any(estimation.data.empty_cells)):
        return estimate
    leftover = sensors.leftovers(fits)
    estimation = attrs.evolve(estimation, leftover=leftover, drifting=estimate.drifting)
    part = start = sensors.as_observed(fits, estimation.penalties)
    if has_direct_terms and pruning:
        part = estimation.without_false_direct_terms(start)
    return attrs.evolve(
        NetworkEstimate.of_observed(estimation, start, estimation.final(part)),
        shortfalls=estimate.shortfalls,
        restarted=estimate.restarted,
        exhausted=estimate.exhausted,
    )


def _from_lag_0(term: Term) -> Term:
    """The term with delay 0. A delay above 1 only compensated for the missing direct term."""
    if term.delay > 1:
        term = attrs.evolve(term, num=np.zeros(2))
    return attrs.evolve(term, delay=0)


def _direct_terms(part: Part) -> list[EdgeKey]:
    return [term.key[1:] for term in part.terms if term.matrix == "G" and not term.delay]
