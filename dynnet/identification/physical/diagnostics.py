"""The warnings about the estimate of a physical network."""

from collections.abc import Iterator

import attrs
import numpy as np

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
from dynnet.identification.physical.report import PhysicalReport
from dynnet.identification.physical.search import MISFIT, Search
from dynnet.model.physical.components import INERTIA, LINKS, NOISE
from dynnet.model.physical.description import Hold, PhysicalModel

# In deviance: a second optimum within the first is as good, and a hold that gains the second is
# clearly the better one.
_AS_GOOD, _CLEAR = 4.0, 20.0
# In standard errors: two optima that differ by more are different answers.
_APART = 4.0
# A capacity or mass whose standard error is a larger share of it has no reliable interval.
_POOR = 0.5


def diagnostics(
    model: PhysicalModel, found: Search, report: PhysicalReport
) -> Iterator[DynnetWarning]:
    """For the `model` with its estimates."""
    yield from (InformativityWarning(one.text) for one in report.ambiguities)
    if poor := [one.label for one in model.of(*INERTIA) if one.stderr > _POOR * one.value]:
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
    if not report.explains_data:
        shares = dict(zip(model.measured, found.predictable.tolist(), strict=True))
        nodes = sorted(
            (node for node in shares if shares[node] > MISFIT), key=lambda node: -shares[node]
        )
        yield FitWarning(
            f"The network does not explain {listed(map(repr, nodes), 4)}: {shares[nodes[0]]:.0%} "
            "of the one-step error could have been predicted. The components may be further off "
            "than their standard errors say. A node, link, input or offset may be missing, or a "
            "fixed value have the wrong size or sign; validate(data) says where."
        )


def _rivals(model: PhysicalModel, found: Search) -> Iterator[DynnetWarning]:
    """If another optimum fits as well with other components."""
    errors = np.array(
        [np.nan if c.fixed or c.quantity in NOISE else c.stderr for c in model.components]
    )
    (_, best), *others = found.rivals
    for gap, values in others:
        distances = np.nan_to_num(np.abs(values - best) / errors)
        if gap < _AS_GOOD and distances.max() > _APART:
            one = model.components[place := int(distances.argmax())]
            yield InformativityWarning(
                f"Other components fit the data as well, with {one.label} at {values[place]:.3g} "
                f"and not {one.value:.3g}. Give bounds that tell the two apart, or add a sensor."
            )
            return


def _bounds(model: PhysicalModel) -> Iterator[DynnetWarning]:
    """About estimates at a bound, but for a link or noise at zero, which is just absent."""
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
    """If the other hold fits clearly better, after a few steps of its own."""
    model = fit.records.model
    if not model.excitations:
        return
    other: Hold = "linear" if model.hold == "constant" else "constant"
    records = PhysicalRecords.of(attrs.evolve(model, hold=other), fit.records.experiments)
    trial = StateSpaceFit(records, fit.scaled, fit.parameters)
    with np.errstate(all="ignore"):
        for _ in range(4):
            if not _CLEAR < trial.deviance - fit.deviance + 2 * _CLEAR < np.inf:
                break
            before = trial.deviance
            trial = descend(trial, (before - fit.deviance + _CLEAR) / 4, 1)
            if before - trial.deviance < trial.deviance - fit.deviance or trial.converged:
                break
    if (gain := (fit.deviance - trial.deviance) / 2) > _CLEAR / 2:
        yield FitWarning(
            f'With hold="{other}" the log-likelihood is higher by at least {gain:.0f}, and the '
            "fast components depend on the hold. Use it, unless you know that the excitations were "
            f"{model.hold} between samples."
        )
