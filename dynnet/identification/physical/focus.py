"""The output error in the place of maximum likelihood, where the noise model is wrong.

Maximum likelihood weights high-frequency errors most. If the noise is not as declared, as when a
boundary's sensor is noisy, that can bias the slow response, which is usually what matters.
"""

import attrs
import numpy as np

from dynnet.assessment.arx_baseline import FITTED_SHARE
from dynnet.assessment.physical.identifiability import check_identifiability
from dynnet.assessment.physical.prediction import continuation, predictions
from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.assessment.physical.simulation import drawn_noise, respond
from dynnet.assessment.physical.uncertainty import Uncertainty
from dynnet.data.dataset import Dataset, stacked
from dynnet.errors import OptionError
from dynnet.identification.focus.choice import BETTER_IF_COUPLED
from dynnet.identification.focus.report import FocusReport
from dynnet.identification.likelihood.state_space import StateSpaceFit
from dynnet.identification.physical.covariance import uncertainty_at
from dynnet.identification.physical.search import Multistart, continued
from dynnet.identification.settings import Focus
from dynnet.model.physical import edits
from dynnet.model.physical.components import NOISE, Parameter
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.arrays import Array

# Least length of a record, in samples, to compare the two estimates on a held-out part. Empirical.
_SHORTEST_COMPARED_RECORD = 20
# Noise realisations for the sandwich covariance. The standard errors are then accurate to about
# 10%.
_DRAWS = 48
# Above this share of readings present, the draws ignore the gaps: they slow the filter, and change
# the standard errors by less than that 10%.
_NEARLY_ALL = 0.95


def chosen_focus(found: Multistart, focus: Focus) -> FocusReport:
    """Simulation if asked for, or if the noise model fails and the output error does better."""
    records = found.fit.records
    model = records.model
    if focus == "simulation" and not model.excitations:
        raise OptionError('focus="simulation" needs an input or a boundary. Leave it out.')
    if focus != "auto":
        return FocusReport(focus, "it was asked for")
    if not found.misfit.predictable.any():
        return FocusReport("prediction", "it explains the data")
    if sum(not one.fixed for one in model.of("disturbed")) < len(model.nodes):
        return FocusReport("prediction", "the noise is declared")
    if (
        not model.excitations
        or min(one.samples for one in records.experiments) < _SHORTEST_COMPARED_RECORD
    ):
        return FocusReport("prediction", "there is too little to simulate")
    if check_identifiability(model).through_noise:
        return FocusReport("prediction", "only the disturbances reveal some components")
    heads = [one[: int(FITTED_SHARE * one.samples)] for one in records.experiments]
    if any(np.isnan(one[name]).all() for one in heads for name in one):
        return FocusReport("prediction", "the gaps leave too little to compare on")
    likeliest, simulating = (
        _later_error(
            continued(PhysicalRecords.of(one, heads).filled(list(heads[0])), found.fit), records
        )
        for one in (model, _undisturbed(model))
    )
    if not simulating < BETTER_IF_COUPLED * likeliest:
        return FocusReport("prediction", "the output error simulates no better")
    return FocusReport(
        "simulation",
        "the noise is not as modelled, and on samples that neither had seen this simulates with "
        f"{simulating / likeliest:.0%} of the error of maximum likelihood",
    )


def by_output_error(likeliest: StateSpaceFit) -> tuple[StateSpaceFit, Uncertainty]:
    """The output-error estimate of the components, the noise fitted to it, and the covariance.

    Simulation errors are not white, so the covariance is the sandwich ``F⁻¹ Q F⁻¹`` (White,
    Econometrica, 1982). F is the output error's information matrix, and Q the covariance of its
    gradient over simulated draws of the fitted noise.
    """
    records = likeliest.records
    model, quiet = records.model, _undisturbed(records.model)
    plant = continued(PhysicalRecords.of(quiet, records.experiments), likeliest)
    found = {c.label: v for c, v in zip(quiet.components, plant.values.tolist(), strict=True)}
    held = model.with_components(
        c if c.quantity in NOISE else attrs.evolve(c, parameter=None, setting=found[c.label])
        for c in model.components
    )
    values = continued(PhysicalRecords.of(held, records.experiments), likeliest).values
    fit = StateSpaceFit(
        records,
        likeliest.scaled,
        likeliest.scaled.parameters(values),
        plant.iterations,
        plant.converged,
    )

    own, whole = uncertainty_at(plant), uncertainty_at(fit)
    shared = [k for k, one in enumerate(model.estimated) if one.quantity not in NOISE]
    errors = (_gradients(plant, fit) / plant.scaled.sizes @ own.spread)[:, : len(shared)]
    spread = np.diag(np.diagonal(whole.spread))
    spread[np.ix_(shared, shared)] = errors.T @ errors / len(errors)
    singular = np.zeros((len(own.singular), len(spread)))
    singular[:, shared] = own.singular[:, : len(shared)]
    # Without the disturbances, more may be undetermined.
    return fit, Uncertainty(
        spread, singular if len(singular) > len(whole.singular) else whole.singular
    )


def _undisturbed(model: PhysicalModel) -> PhysicalModel:
    sensors = dict.fromkeys(model.measured, Parameter())
    disturbed = dict.fromkeys(one.ends[0] for one in model.of("disturbed"))
    return edits.replaced(model, {"disturbed": disturbed, "sensor_noise": sensors})


def _later_error(fit: StateSpaceFit, records: PhysicalRecords) -> float:
    """The mean relative RMS error with which a fit to the first samples simulates the others."""
    model = edits.at_values(fit.records.model, fit.values)
    rows = ~np.isin(model.nodes, model.hidden)
    errors = [
        continuation(model, whole, head.samples)[rows]
        - stacked(whole[head.samples :], model.measured)
        for whole, head in zip(records.experiments, fit.records.experiments, strict=True)
    ]
    return float(
        np.mean(
            np.sqrt(np.mean(np.nan_to_num(np.hstack(errors)) ** 2, axis=1)) / records.output_units
        )
    )


def _gradients(plant: StateSpaceFit, noisy: StateSpaceFit) -> Array:
    """The output error's gradient at `plant`, for each draw of `noisy`'s noise on its output."""
    records, generator = plant.records, np.random.default_rng(0)
    if min(one.shares.min() for one in records.readings) > _NEARLY_ALL:
        records = records.filled(list(records.experiments[0]))
    model, systems = records.model, noisy.records.systems(noisy.values)
    means = predictions(
        PhysicalRecords.of(edits.at_values(model, plant.values), records.experiments)
    )
    gradients = []
    for _ in range(_DRAWS):
        experiments = []
        for data, mean, logged in zip(records.experiments, means, records.readings, strict=True):
            system = systems[data.dt]
            noise = respond(
                system,
                0 * logged.inputs,
                np.zeros(system.order),
                drawn_noise(system, data.samples, generator),
            )
            nodes = mean[~np.isin(model.nodes, model.hidden)].T + noise * records.output_units
            signals = zip(model.measured, np.where(logged.logged, nodes, np.nan).T, strict=True)
            experiments.append(Dataset({**data, **dict(signals)}, data.dt))
        drawn = attrs.evolve(plant, records=attrs.evolve(records, experiments=experiments))
        gradients.append(drawn.gradient)
    return np.array(gradients)
