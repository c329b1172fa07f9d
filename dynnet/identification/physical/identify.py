"""Maximum likelihood for the components of a physical network, from checked data to a report."""

from collections.abc import Sequence
from typing import get_args

import attrs
import numpy as np

from dynnet.assessment.physical.identifiability import undetermined_nodes
from dynnet.assessment.physical.readings import stuck_readings, wrong_readings
from dynnet.assessment.physical.records import PhysicalRecords, checked_experiments
from dynnet.assessment.physical.uncertainty import ambiguities
from dynnet.assessment.records import varies
from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data
from dynnet.data.outliers import about_outliers, emptied
from dynnet.data.screening import suspicions
from dynnet.data.segments import Segment
from dynnet.data.stuck import readings
from dynnet.display.progress import progress
from dynnet.errors import DataError, DynnetWarning, checked_choice
from dynnet.identification.physical.covariance import sizes_at, uncertainty_at, with_estimates
from dynnet.identification.physical.diagnostics import about_estimate
from dynnet.identification.physical.focus import by_output_error, chosen_focus
from dynnet.identification.physical.report import PhysicalReport
from dynnet.identification.physical.search import Multistart, search
from dynnet.identification.settings import Focus
from dynnet.model.physical import edits
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.threads import single_threaded_blas

# Least number of readings for each parameter and initial state. Empirical.
_READINGS_PER_PARAMETER = 2


def identify(
    model: PhysicalModel, data: Data, focus: Focus, replace_outliers: bool
) -> tuple[PhysicalModel, PhysicalReport, list[DynnetWarning]]:
    """See `PhysicalNetwork.identify`."""
    checked_choice(focus, "focus", get_args(Focus))
    experiments = checked_experiments(model, data)
    _require_variation(model, experiments)
    diagnostics: list[DynnetWarning] = []
    with single_threaded_blas(), progress("identify"):
        if replace_outliers and (stuck := stuck_readings(model, experiments)):
            diagnostics.append(readings.about_stuck(stuck, experiments))
            experiments = readings.without(stuck, experiments)
        found = _searched(PhysicalRecords.of(model, experiments))
        outliers = wrong_readings(found.fit.records, found.fit.filtered) if replace_outliers else ()
        if outliers:
            diagnostics.append(about_outliers(outliers, len(experiments)))
            experiments = emptied(experiments, outliers)
            found = _searched(PhysicalRecords.of(model, experiments))
        diagnostics += suspicions(
            data, [Segment.of(one, k, 0) for k, one in enumerate(experiments)]
        )
        choice = chosen_focus(found, focus)
        if choice.name == "simulation":
            fit, uncertainty = by_output_error(found.fit)
        else:
            fit, uncertainty = found.fit, uncertainty_at(found.fit)
        parameters, times = model.parameters_of(fit.values), {one.dt for one in experiments}
        open_nodes = undetermined_nodes(model, parameters, sizes_at(fit), uncertainty.singular)
        result = with_estimates(model, fit.values, uncertainty)
        report = PhysicalReport(
            log_likelihood=-found.fit.deviance / 2,
            focus=choice,
            parameters=tuple(one.label for one in model.estimated),
            initial_states=len(experiments) * len(fit.records.state_units),
            samples=tuple(one.samples for one in experiments),
            iterations=fit.iterations,
            converged=fit.converged,
            starts=found.starts,
            confirmations=found.confirmations,
            uncertainty=uncertainty,
            ambiguities=tuple(ambiguities(model, parameters, uncertainty.singular)),
            undetermined_nodes=tuple(open_nodes),
            explains_data=found.misfit.ok,
            outliers=outliers,
        )
        diagnostics += about_estimate(result, found, report)
    result = attrs.evolve(result, dt=times.pop() if len(times) == 1 else None)
    return result, attrs.evolve(report, warnings=tuple(map(str, diagnostics))), diagnostics


def with_noise_from(model: PhysicalModel, data: Data, needed: bool = True) -> PhysicalRecords:
    """The records of a model with values. Noise and offsets that have none are fitted to them."""
    model.settings("A prediction")
    records = PhysicalRecords.of(model, checked_experiments(model, data))
    if all(
        c.setting is not None or not (needed or c.quantity == "offsets") for c in model.components
    ):
        return records
    held = edits.with_components_held(model)
    with single_threaded_blas():
        values = _searched(PhysicalRecords.of(held, records.experiments)).fit.values
    return PhysicalRecords.of(edits.at_values(held, values), records.experiments)


def _searched(records: PhysicalRecords) -> Multistart:
    unknowns = len(records.model.parameters) + len(records.experiments) * len(records.state_units)
    if (count := int(records.counts.sum())) < _READINGS_PER_PARAMETER * unknowns:
        raise DataError(
            f"Too few samples: {count} readings cannot determine {unknowns} parameters and initial "
            "states. Record more, or fix some components."
        )
    if (found := search(records)) is None:
        raise DataError(
            "No values of the components give these data a likelihood. Check the fixed values "
            "against the units of the data and of dt, and leave sensor_noise to the data."
        )
    return found


def _require_variation(model: PhysicalModel, experiments: Sequence[Dataset]) -> None:
    for node in model.measured:
        if not varies(np.concatenate([one[node] for one in experiments])):
            raise DataError(
                f"Signal {node!r} is constant, so it says nothing about any component. Check its "
                "sensor, or list it in hidden."
            )
