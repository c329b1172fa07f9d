"""The choice between maximum likelihood and the output error, on the dense route."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import attrs
import numpy as np

from dynnet.errors import DataError, OptionError
from dynnet.identification.dense import Searched, search_densely
from dynnet.identification.focus import integrators, limits, rest
from dynnet.identification.focus.contradiction import contradiction
from dynnet.identification.focus.noise import with_noise
from dynnet.identification.focus.report import FocusReport
from dynnet.identification.focus.rows import ScaledNetwork
from dynnet.identification.focus.simulation import best_simulator, errors_of
from dynnet.identification.parametrisations.polynomials import Term, TermKey
from dynnet.identification.preparation import Prepared
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.settings import Settings
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model
from dynnet.model.edges import Known
from dynnet.numerics.arrays import Array
from dynnet.numerics.rational import outside

# Maximum likelihood has the smaller variance, so the output error must simulate with at most this
# share of its RMS error. Where nodes drive nodes, a disturbance at both ends would bias it too.
_BETTER, BETTER_IF_COUPLED = 0.9, 0.8
_ASKED = "it was asked for"


def only_prediction(model: Model, prepared: Prepared, settings: Settings) -> FocusReport | None:
    """The reason to focus on prediction, or `None` if simulation is possible.

    Raises if simulation was asked for and is not possible.
    """
    if settings.focus == "prediction":
        return FocusReport("prediction", _ASKED)
    experiments = prepared.data.experiments
    reason = limits.obstacle(model, prepared) or limits.unreached(
        ScaledNetwork.of(model, experiments)
    )
    if settings.at_rest and len(prepared.data.usable.experiments) > 1:
        raise OptionError("at_rest takes one experiment. Leave it out: each gets an initial state.")
    if _is_simulation_asked(settings):
        if reason:
            argument = "at_rest" if settings.at_rest else 'focus="simulation"'
            raise OptionError(f"{argument} cannot be used here: {reason}. Leave it out.")
        return None
    if not reason and (model.H is not None or model.sensor_noise):
        step = rest.early_step(model, experiments)
        if not (step and rest.is_flat_at_first(ScaledNetwork.of(model, experiments))):
            reason = "the noise is declared"
    return FocusReport("prediction", reason) if reason else None


def chosen(
    model: Model, prepared: Prepared, settings: Settings, wanted: Wanted
) -> ReportedEstimate:
    """The estimate under the focus that was asked for, or that suits the data."""
    data = ScaledNetwork.of(model, prepared.data.experiments)
    step = rest.early_step(model, prepared.data.experiments)
    if step and (settings.at_rest or rest.is_flat_at_first(data)):
        data = rest.at_rest(data)
    elif step:
        prepared = rest.for_free_state(model, prepared)
    searched, report = _among_candidates(data, prepared, settings, wanted, step)
    return searched.concluded(prepared, settings, wanted).reporting(focus=report)


def _among_candidates(
    data: ScaledNetwork, prepared: Prepared, settings: Settings, wanted: Wanted, step: str | None
) -> tuple[Searched, FocusReport]:
    model = data.model
    search = cache(partial(search_densely, model, prepared.data, settings, wanted, False))
    rivals: Sequence[Searched] = ()
    if data.timeline.at_rest and settings.at_rest:
        reason = "the plant began at rest"
    elif data.timeline.at_rest:
        reason = f"this is a step test of {step!r}, from what seems to be rest"
    elif settings.focus == "simulation":
        reason = _ASKED
    else:
        objection, rivals = _objection(data, search)
        if objection is None:
            return rivals[0], FocusReport("prediction", "maximum likelihood explains the data")
        reason = objection
    if any(_is_unstable(rival) for rival in rivals):
        return rivals[0], FocusReport("prediction", "the output error needs stable modules")

    simulator = best_simulator(data)
    if simulator is None:
        reason = "the output error found no stable network"
        if _is_simulation_asked(settings):
            raise DataError(f'{reason.capitalize()}. Use focus="prediction".')
        return search(False), FocusReport("prediction", reason)
    error = _rms(simulator.errors)
    report = FocusReport("simulation", reason, None, 100 * (1 - error))
    samples = max(data.timeline.lengths)
    # A pole at 1 lets the edges follow any drift of the samples that they were fitted to.
    fits = [
        (_rms(errors_of(data, _terms(one), bool(integrators.unearned(one.estimate, samples)))), one)
        for one in rivals
    ]
    if fits:
        least, rival = min(fits, key=lambda pair: pair[0])
        if np.isfinite(least):
            report = attrs.evolve(report, likelihood_fit=100 * (1 - least))
        if error > (BETTER_IF_COUPLED if data.is_coupled else _BETTER) * least:
            reason = f"output error is not clearly better, although {reason}"
            return _as_compared(rival), attrs.evolve(report, name="prediction", reason=reason)
    estimate = with_noise(model, prepared.data, settings, simulator)
    if rivals:
        # Only a fit for prediction can show that an edge is missing.
        network_estimate = attrs.evolve(estimate.estimate, shortfalls=rivals[0].estimate.shortfalls)
        estimate = attrs.evolve(estimate, estimate=network_estimate)
    return estimate, report


def _objection(
    data: ScaledNetwork, search: Callable[[bool], Searched]
) -> tuple[str | None, Sequence[Searched]]:
    """Why the output error is to be tried, and the estimates that it has to beat.

    `search` is maximum likelihood, brief or in full. On data that contradict its assumptions the
    full search is slow, and no better.
    """
    sign, samples = contradiction(data), max(data.timeline.lengths)
    if sign and not (sign.of_noise and limits.failure(search(True).estimate, samples) is None):
        return sign.text, [search(True)] if _is_rival(data.model) else []
    full = search(False)
    if sign and limits.failure(full.estimate, samples):
        return sign.text, [full] if _is_rival(data.model) else []
    if full.estimate.exhausted:
        return "no small model predicts the data", [full, search(True)]
    return limits.failure(full.estimate, samples), [full]


def _is_rival(model: Model) -> bool:
    """Whether maximum likelihood may still be better, on data that violate its assumptions.

    On a loop, noisy sensors bias it. But beside a known controller it allows an unstable module.
    """
    looped = [edge for (a, b), edge in model.G.items() if a in model.feedback[b]]
    return not looped or any(isinstance(edge, Known) for edge in looped)


def _is_simulation_asked(settings: Settings) -> bool:
    return settings.focus == "simulation" or settings.at_rest


def _terms(searched: Searched) -> Mapping[TermKey, Term]:
    parts = [*(one.part for one in searched.estimate.parts), *searched.estimate.idle]
    return {term.key: term for part in parts for term in part.terms if term.is_module}


def _is_unstable(searched: Searched) -> bool:
    return any(outside(term.den).size for term in _terms(searched).values())


def _as_compared(searched: Searched) -> Searched:
    """The estimate without its warning of a spent budget: it was chosen for how it simulates."""
    return attrs.evolve(searched, estimate=attrs.evolve(searched.estimate, exhausted=False))


def _rms(squares: Array) -> float:
    return float(np.sqrt(squares).mean())
