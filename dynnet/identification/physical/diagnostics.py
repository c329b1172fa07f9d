"""The warnings about the estimate of a physical network."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import special

from dynnet.assessment.physical.identifiability import about_interchangeable, interchangeable
from dynnet.assessment.physical.misfit import Misfit
from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.assessment.physical.summary import is_at_bound
from dynnet.errors import (
    ConvergenceWarning,
    DynnetWarning,
    FitWarning,
    InformativityWarning,
    listed,
)
from dynnet.identification.likelihood.state_space import StateSpaceFit
from dynnet.identification.optimiser import descend
from dynnet.identification.parametrisations.components import ScaledParameters
from dynnet.identification.physical.report import PhysicalReport
from dynnet.identification.physical.search import Multistart
from dynnet.model.physical.components import INERTIA, LINKS, NOISE, Component, Parameter
from dynnet.model.physical.description import Hold, PhysicalModel
from dynnet.model.physical.equations import StateEquations
from dynnet.numerics.least_squares import solve_gram

# Differences in deviance. Another optimum within the first fits as well as the best. The other hold
# is clearly better if it gains the second.
_RIVAL_DEVIANCE, _OTHER_HOLD_GAIN = 4.0, 20.0
# In standard errors: two estimates that differ by more are different answers.
_DISTINCT_DEVIATIONS = 4.0
# A capacity or mass whose standard error is a larger share of it has no reliable interval.
_MOST_RELATIVE_STDERR = 0.5
# The false-alarm probability of the test for sensor offsets.
_FALSE_ALARMS = 1e-3
# Limit on the iterations with the other hold, which only serve a warning.
_HOLD_STEPS = 4


def about_estimate(
    model: PhysicalModel, found: Multistart, report: PhysicalReport
) -> Iterator[DynnetWarning]:
    """All warnings for `model`, which holds the estimates."""
    if report.ambiguities:
        yield from _silent_inputs(model, found.fit.records)
    yield from (InformativityWarning(one.text) for one in report.ambiguities)
    if poor := [
        one.label for one in model.of(*INERTIA) if one.stderr > _MOST_RELATIVE_STDERR * one.value
    ]:
        yield InformativityWarning(
            f"The data hardly determine {listed(poor, 4)}: the standard error is over half the "
            "value, and those of the links there are rough. Fix it, add a sensor or an input, or "
            "leave the node out."
        )
    yield from _rivals(model, found)
    if not report.converged:
        yield ConvergenceWarning(
            f"The descent had not converged after {report.iterations} iterations. Identify the "
            "result again to go on from it, or fix the components with the largest errors."
        )
    elif model.hidden and report.confirmations < 2:
        yield ConvergenceWarning(
            f"Only one of {report.starts} starts found this estimate, so a better one may exist. "
            f"Give guesses for the components at {listed(map(repr, model.hidden), 4)}."
        )
    yield from _bounds(model)
    yield from _hold(found.fit)
    yield from _misfit(model, found.misfit)
    if not found.misfit.noisier:
        yield from _levels(model, found.fit)


def _misfit(model: PhysicalModel, misfit: Misfit) -> Iterator[DynnetWarning]:
    if rows := misfit.noisier:
        yield FitWarning(
            f"The one-step errors of {listed((repr(model.measured[k]) for k in rows), 4)} have "
            f"{misfit.variance_ratio[rows[0]]:.3g} times the variance that the declared noise "
            "allows, so the standard errors are too small. Leave sensor_noise and disturbed to "
            "the data."
        )
    if rows := misfit.coloured:
        yield FitWarning(
            f"The network does not explain {listed((repr(model.measured[k]) for k in rows), 4)}: "
            f"{misfit.predictable[rows[0]]:.0%} of the one-step error could have been predicted. "
            "The components may be further off than their standard errors say. A node, link or "
            "input may be missing, or a fixed value have the wrong size or sign; validate(data) "
            "says where."
            + " With hidden nodes, guesses may also lead to a better fit."
            * (len(model.hidden) > 1)
        )


def _levels(model: PhysicalModel, fit: StateSpaceFit) -> Iterator[DynnetWarning]:
    """Warn if a score test finds offsets on the sensors, as a missing constant source causes.

    The statistic is ``gᵀ F⁻¹ g ~ χ²`` for the offsets' gradient g and the information F (Rao,
    Proceedings of the Cambridge Philosophical Society, 1948). The components absorb most of such a
    fault, so it hardly shows in the innovations.
    """
    records, declared = fit.records, {one.ends[0] for one in model.of("offsets")}
    nodes = [node for node in model.measured if node not in declared]
    if not nodes:
        return
    added = (Component("offsets", (node,), Parameter(low=-np.inf), None) for node in nodes)
    wider = records.model.with_components([*records.model.components, *added])
    # In such large units, the damping of the steps takes nothing from the test.
    units = 1e3 * records.output_units[np.isin(model.measured, nodes)]
    trial = StateSpaceFit(
        attrs.evolve(records, equations=StateEquations(wider, wider.measured)),
        ScaledParameters(wider, np.append(fit.scaled.sizes, units)),
        np.append(fit.parameters, 0 * units),
    )
    # Leave out the noise variances: at their bound of zero the gradient need not vanish.
    free = [k for k, one in enumerate(wider.estimated) if one.quantity not in NOISE]
    gram, slope = trial.quadratic.gram[np.ix_(free, free)], trial.quadratic.gradient[free]
    slope[: -len(nodes)] = 0.0
    step = solve_gram(gram, slope)
    errors = np.array([one.stderr for one in model.estimated])[free[: -len(nodes)]]
    shifts = np.nan_to_num(np.abs(step * trial.scaled.sizes[free])[: -len(nodes)] / errors)
    if (
        special.chdtrc(len(nodes), step @ slope) < _FALSE_ALARMS
        and shifts.max(initial=0) > _DISTINCT_DEVIATIONS
    ):
        node = nodes[int(np.abs(slope * step)[-len(nodes) :].argmax())]
        yield FitWarning(
            f"The levels do not balance, most of all at {node!r}, and that moves "
            f"{model.estimated[free[shifts.argmax()]].label} by {shifts.max():.0f} standard "
            "errors. A sensor may have an offset, a constant source may be missing, or the "
            "signals may differ in unit or have lost their means. Declare "
            f"offsets={nodes if len(nodes) < 5 else '[...]'}."
        )


def _rivals(model: PhysicalModel, found: Multistart) -> Iterator[DynnetWarning]:
    """Warn if clearly different values of the components fit as well."""
    if twins := interchangeable(model):
        yield InformativityWarning(about_interchangeable(twins))
        return
    errors = np.array(
        [np.nan if c.fixed or c.quantity in NOISE else c.stderr for c in model.components]
    )
    for gap, values in found.rivals:
        distances = np.nan_to_num(np.abs(values - found.rivals[0][1]) / errors)
        one = model.components[place := int(distances.argmax())]
        if (
            gap < _RIVAL_DEVIANCE
            and min(distances[place], abs(values[place] - one.value) / errors[place])
            > _DISTINCT_DEVIATIONS
        ):
            yield InformativityWarning(
                f"Other components fit the data as well, with {one.label} at {values[place]:.3g} "
                f"and not {one.value:.3g}. Give bounds that tell the two apart, or add a sensor."
            )
            return


def _silent_inputs(model: PhysicalModel, records: PhysicalRecords) -> Iterator[DynnetWarning]:
    for name in dict.fromkeys(one.ends[0] for one in model.of("inputs")):
        if not any(np.nan_to_num(data[name]).any() for data in records.experiments):
            yield InformativityWarning(
                f"The input {name!r} is zero throughout, so it tells nothing. Use a record in "
                "which it moves."
            )


def _bounds(model: PhysicalModel) -> Iterator[DynnetWarning]:
    """Warn of estimates at a bound, except an inertia, link or noise at zero, which is absent."""
    for one in filter(is_at_bound, model.estimated):
        assert one.parameter is not None
        low, high = one.parameter.low, one.parameter.high
        bound = low if one.value - low < high - one.value else high
        if bound or one.quantity not in (*INERTIA, *LINKS, *NOISE):
            remedy = "widen it" if bound else "declare it Parameter(low=-math.inf)"
            yield FitWarning(
                f"{one.label} ended at its bound, {bound:g}, which may bend the others. If "
                f"it can lie beyond, {remedy}."
            )


def _hold(fit: StateSpaceFit) -> Iterator[DynnetWarning]:
    """Warn if the other hold fits clearly better. Small problems get a few steps to adapt to it."""
    model = fit.records.model
    if not model.excitations:
        return
    other: Hold = "linear" if model.hold == "constant" else "constant"
    records = PhysicalRecords.of(attrs.evolve(model, hold=other), fit.records.experiments)
    trial = StateSpaceFit(records, fit.scaled, fit.parameters)
    goal = fit.deviance - _OTHER_HOLD_GAIN

    def decided(point: StateSpaceFit, _: int, gained: float) -> bool:
        return not goal < point.deviance < fit.deviance + gained

    if goal < trial.deviance < np.inf and not fit.is_large:
        with np.errstate(all="ignore"):
            trial = descend(trial, (trial.deviance - goal) / 4, _HOLD_STEPS, decided)
    if (gain := (fit.deviance - trial.deviance) / 2) > _OTHER_HOLD_GAIN / 2:
        yield FitWarning(
            f'With hold="{other}" the log-likelihood is higher by at least {gain:.0f}, and the '
            "fast components depend on the hold. Use it, unless you know that the excitations were "
            f"{model.hold} between samples."
        )
