"""The dense route: Algorithm 1 for a start, and then the most likely structure and values."""

import logging
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.segments import joined
from dynnet.display.report import Report
from dynnet.errors import DynnetWarning
from dynnet.identification import direct, logged, noise_structure
from dynnet.identification.checks import Checked
from dynnet.identification.estimation import FINAL, NO_NOISE, Estimation
from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.likelihood.records import records_of
from dynnet.identification.multistep.steps import MultistepRun
from dynnet.identification.observed import ObservedEstimation
from dynnet.identification.parametrisations.conversion import freed, to_part
from dynnet.identification.parametrisations.polynomials import Part
from dynnet.identification.preparation import Prepared
from dynnet.identification.report import ParametricReport, RankReport, TopologyReport
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.results.conclusion import conclude
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.identification.search import drift
from dynnet.identification.settings import Settings
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model
from dynnet.model.edits import replace
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram

_LOG = logging.getLogger(__name__)
# Orders of H in Algorithm 1's start. One pole and one zero include every simpler edge, and pruning
# an edge is easier than growing it.
_FIRST_NOISE_ORDERS = 1, 1
# Limit on Algorithm 1's iterations, since its result is only a start.
_FIRST_ITERATIONS = 20
# Budget of a brief search, in steps for each node: if only H is unknown, and if modules are too. On
# measured data, further steps add coefficients and hardly improve the fit.
_FEW_NOISE_STEPS, _FEW_MODULE_STEPS = 15, 40


@attrs.frozen(eq=False)
class Searched:
    """The maximum-likelihood estimate, with the warnings and step reports of Algorithm 1."""

    estimate: NetworkEstimate
    diagnostics: Sequence[DynnetWarning]
    steps: Mapping[str, Report | None]

    def concluded(self, prepared: Prepared, settings: Settings, wanted: Wanted) -> ReportedEstimate:
        """The estimate, with its report and warnings."""
        reported = conclude(self.estimate, prepared, settings, wanted, self.diagnostics)
        return reported.reporting(**self.steps)


def search_densely(
    model: Model,
    data: Checked,
    settings: Settings,
    wanted: Wanted,
    own_values: bool = False,
    brief: bool = False,
    dispersion: float = 1.0,
) -> Searched:
    """Search for the structure and values by maximum likelihood, from Algorithm 1's estimate.

    The likelihood is the equation error's or, if its assumptions fail, the observed output's. A
    `brief` search, for data that no small model fits, has a small budget and uses only the equation
    error. `dispersion` multiplies the penalties.
    """
    first = _first_estimate(model, data, settings, own_values)
    estimation = attrs.evolve(first.estimation, dispersion=dispersion)
    if brief:
        has_modules = any(term.is_module for term in first.start.terms)
        steps = _FEW_MODULE_STEPS if has_modules else _FEW_NOISE_STEPS
        estimation = attrs.evolve(estimation, steps_per_node=steps).with_new_budget()
    if first.may_drift and (first.drifts or drift.is_suspected(estimation, first.start)):
        estimation = attrs.evolve(estimation, drifting=frozenset(model.nodes))
    idle = [part for part in first.start.split() if wanted.nodes.isdisjoint(part.nodes)]
    start = first.start.restricted(set(model.nodes).difference(*(part.nodes for part in idle)))
    free_basis = model.H is None and settings.leading is None
    if brief and not any(term.is_module for term in start.terms):
        rough = _Rough(start, estimation.rough(start), list(start.nodes), [])
    else:
        rough = _best_start(estimation, start, free_basis and settings.rank is None)

    observed = ObservedEstimation(
        estimation.model, data, settings, first.start.leading, estimation.noise
    )
    unwanted = [
        estimation.likelihood(FINAL).at(estimation.likelihood(FINAL).admissible(part))
        for part in idle
    ]
    fits = [*rough.fits, *unwanted]
    estimate = None if brief else logged.searched(observed, fits, estimation.unexplained)
    diagnostics = first.diagnostics if estimate is None else ()
    if estimate is None:
        estimate, final = _search(estimation, first.start, rough, idle, free_basis)
        if not brief:
            estimate = logged.finished(observed, estimate, [*final, *unwanted])
    reports = {"rank": first.rank, "topology": first.topology, "parametric": first.parametric}
    return Searched(estimate, diagnostics, reports)


@attrs.frozen(eq=False)
class _FirstEstimate:
    """What is kept of Algorithm 1. Its own copies of the signals would double the memory."""

    estimation: Estimation
    start: Part
    may_drift: bool
    drifts: bool
    rank: RankReport
    topology: TopologyReport | None
    parametric: ParametricReport
    diagnostics: Sequence[DynnetWarning]


def _first_estimate(
    model: Model, data: Checked, settings: Settings, own_values: bool
) -> _FirstEstimate:
    declared = noise_structure.as_declared(noise_structure.without_estimates(model), data.usable.dt)
    experiments = [joined(data.experiments)] if data.has_short_records else data.experiments
    may_drift = not data.has_short_records and drift.can_be_told(model, experiments)
    level = drift.without_trends(model, experiments) if may_drift else None
    first = attrs.evolve(
        settings, noise_orders=_FIRST_NOISE_ORDERS, max_iterations=_FIRST_ITERATIONS
    )
    run = attrs.evolve(
        MultistepRun.of(direct.delayed(declared), level or experiments, first), least_saving=1
    )
    found, topology = run.find_topology() if declared.H is None else (run.problem.model, None)
    estimate, parametric, _ = run.estimate_edges(found)
    _LOG.info("Algorithm 1 gave a start with noise of rank %d.", len(run.leading))
    if own_values:
        estimate = replace(estimate, G=model.G, R=model.R)
    if declared.H is not None:
        declared = noise_structure.to_estimate(declared, run.leading, None).model
    start = to_part(estimate, declared, run.leading, direct.direct_off_loops(declared))
    return _FirstEstimate(
        _estimation(run, declared, experiments),
        freed(start) if own_values else start,
        may_drift,
        level is not None,
        run.rank_report,
        topology,
        parametric,
        run.rank_diagnostics(),
    )


def _estimation(run: MultistepRun, declared: Model, experiments: Sequence[Dataset]) -> Estimation:
    """The `Estimation`, with the noise variances that Step 1's ARX model gives."""
    problem, covariance = run.problem, run.arx.covariance
    leading = [problem.row[node] for node in run.leading]
    variances = np.maximum(np.diagonal(covariance), NUMERICAL_FLOOR)
    gamma = solve_gram(covariance[np.ix_(leading, leading)], covariance[leading])
    left = np.maximum(variances - np.sum(covariance[leading] * gamma, axis=0), NUMERICAL_FLOOR)
    noise = np.maximum(variances, np.median(variances[leading]) if leading else NO_NOISE)
    noise[leading] = left[leading] = variances[leading]

    def in_units(shares: Array) -> dict[str, float]:
        pairs = zip(declared.nodes, shares.tolist(), strict=True)
        return {node: share * problem.scale[node] ** 2 for node, share in pairs}

    records = records_of(declared, experiments)
    return Estimation(declared, records, in_units(noise), in_units(variances), in_units(left))


@attrs.frozen(eq=False)
class _Rough:
    """The best coarse fit, the rows for which a restart was tried, and those where it was kept."""

    start: Part
    fits: list[EquationFit]
    tried: list[str]
    restarted: list[str]


def _best_start(estimation: Estimation, start: Part, free_rank: bool) -> _Rough:
    fits = estimation.rough(start)
    if free_rank and (disturbed := estimation.disturbed_rows(fits)):
        coloured = estimation.with_own_noise(start, disturbed)
        if estimation.prefers(trial := estimation.rough(coloured), fits):
            fits, start = trial, coloured
    if tried := estimation.rows_to_restart(fits):
        trial = estimation.rough(estimation.restarted(fits, start, tried))
        if estimation.prefers(trial, fits):
            return _Rough(start, trial, tried, tried)
    return _Rough(start, fits, tried, [])


def _search(
    estimation: Estimation, whole: Part, rough: _Rough, idle: Sequence[Part], free_basis: bool
) -> tuple[NetworkEstimate, list[EquationFit]]:
    """From the coarse fit to the final one, in the parts that hold a wanted edge."""
    fits, restarted = estimation.searched(fit.part for fit in rough.fits), rough.restarted
    if rows := [row for row in estimation.rows_to_restart(fits) if row not in rough.tried]:
        afresh = estimation.rough(estimation.restarted(fits, rough.start, rows))
        trial = estimation.searched(fit.part for fit in afresh)
        if estimation.score(trial) < estimation.score(fits) - 1:
            fits, restarted = trial, restarted + rows
    if (needed := drift.needed(fits, estimation.penalties)) != estimation.drifting:
        estimation = attrs.evolve(estimation, drifting=needed)
        fits = estimation.searched(fit.part for fit in fits)
    estimation, fits = estimation.stabilised(fits)
    fits = [estimation.at_best_optimum(estimation.without_idle_noise(fit)) for fit in fits]
    if free_basis:
        fits = estimation.on_best_basis(fits)
    exhausted = estimation.budget.spent
    fits = [sharp for fit in fits for sharp in estimation.sharpened(fit)]
    _LOG.info(
        "The search took %d of its %d steps.", estimation.budget.steps, estimation.budget.limit
    )
    final = [estimation.final(fit) for fit in fits]
    estimate = NetworkEstimate.of_fits(estimation, whole, final, idle)
    return attrs.evolve(estimate, restarted=tuple(restarted), exhausted=exhausted), final
