"""Steps 2.2 and 3, row by row: the edges into a node, with the other nodes' noise as inputs."""

from collections.abc import Collection

import attrs
import numpy as np

from dynnet.identification.estimation import SEARCH
from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.parametrisations.polynomials import Part
from dynnet.identification.search import drift
from dynnet.identification.search.loop import Budget, Search
from dynnet.identification.sparse.idle_edges import without_idle_edges
from dynnet.identification.sparse.neighbourhood import Neighbourhood, regress
from dynnet.identification.sparse.start import first_terms
from dynnet.identification.sparse.tasks import Residual, Task
from dynnet.identification.starts import rows as starts

# The budget of one row's search. Empirical.
_MOST_STEPS = 300
# Other orders are searched if the deviance exceeds the ARX model's by this many standard
# deviations. Empirical.
_SEARCH_DEVIATIONS = 1.0
# A row is restarted if that excess is above this many standard deviations plus this share of N.
# Empirical.
_RESTART_EXCESS = 3.0, 0.005


@attrs.frozen(eq=False)
class RowTask:
    """A row with the sources to try. Its modules from the nodes `in_loop` may be unstable."""

    task: Task
    in_loop: frozenset[str]
    keep_values: str
    """The matrices whose edges start from their own values. With all three, they also end there."""
    wanted: bool


@attrs.frozen(eq=False)
class RowEstimate:
    """A row's estimate. `variance` is that of its residual, and `innovation` the ARX model's."""

    part: Part
    residual: Residual
    variance: float
    innovation: float
    floor: float
    lags: int
    iterations: int
    converged: bool
    drifts: bool
    restarted: bool
    exhausted: bool


def fit_row(job: RowTask) -> RowEstimate:
    """Search for a row's best edges, orders and values, starting from its ARX model."""
    task, (node,) = job.task, job.task.part.nodes
    model = regress(task, prune=False)
    # A dependent row's floor is its whole noise variance, or it would fit its inputs' errors.
    likelihood = task.likelihood(SEARCH if task.part.leading else 1.0)
    likelihood = attrs.evolve(likelihood, drifting=frozenset([node] * model.drifts))
    search = Search(likelihood, task.penalties, False, Budget(_MOST_STEPS))
    given = {term.key: term for term in task.part.terms if term.matrix in job.keep_values}
    if len(given) == len(task.part.terms):
        parts = [task.part]
    else:
        variants = starts.variants(first_terms(task, model), job.in_loop)
        parts = [attrs.evolve(task.part, terms=tuple(one)).with_terms(given) for one in variants]
    restarted = False
    if "H" in job.keep_values or not job.wanted:
        fit = search.fitted(parts[0], iterations=int(not job.wanted))
    else:
        fit = search.pruned(min(map(search.fitted, parts), key=task.penalties.score))
        # The start has already tried other orders, as far as the ARX model can tell them apart.
        chance = np.sqrt(2 * (model.parameters + len(model.den)))
        if (
            has_open_modules(fit.part)
            or _deviance_above_arx(fit, model) > _SEARCH_DEVIATIONS * chance
        ):
            fit = search.improved([fit])[0]
        if (
            _deviance_above_arx(fit, model)
            > _RESTART_EXCESS[0] * chance + _RESTART_EXCESS[1] * task.penalties.samples
        ):
            trial = _afresh(search, fit, job.in_loop)
            if restarted := task.penalties.score(trial) < task.penalties.score(fit) - 1:
                fit = trial
        if smaller := without_idle_edges(fit, task.penalties):
            fit = search.fitted(smaller, fit)
    return RowEstimate(
        fit.part,
        tuple(spectra[0] for spectra in fit.residuals.spectra),
        fit.variances[node],
        model.variance,
        model.floor,
        len(model.den) - 1,
        fit.iterations,
        fit.converged,
        bool(drift.needed([fit], task.penalties)),
        restarted,
        search.budget.spent,
    )


def has_open_modules(part: Part) -> bool:
    """Whether an edge of G or R has an order or a delay that is left to the data."""
    declared = (term.declared for term in part.terms if term.is_module)
    return any(one and None in (one.num, one.den, one.delay) for one in declared)


def _deviance_above_arx(fit: EquationFit, model: Neighbourhood) -> float:
    """``N log(variance / ARX variance)``, both floored and corrected for degrees of freedom."""
    (node,) = fit.part.nodes
    floor = fit.likelihood.floor[node]
    ratio = (fit.inflation * fit.variances[node] + floor) / (model.variance + floor)
    return float(fit.residuals.samples * np.log(ratio))


def _afresh(search: Search[EquationFit], fit: EquationFit, in_loop: Collection[str]) -> EquationFit:
    """Refit the row from the starts that suit slow and unstable modules."""
    (node,), part = fit.part.nodes, fit.part
    search = attrs.evolve(search, budget=Budget(_MOST_STEPS))
    measured = [term for term in part.terms if term.matrix != "H"]
    record, own = fit.likelihood.records[fit.longest], part.by_key.get(("H", node, node))
    best = starts.best_row(search, record, node, measured, in_loop, own).part
    noise = (
        starts.noise_like(term, best.by_key["H", node, node])
        for term in part.terms
        if term.matrix == "H"
    )
    terms = [*(term for term in best.terms if term.matrix != "H"), *noise]
    search = attrs.evolve(search, budget=Budget(_MOST_STEPS))
    return search.improved([search.fitted(attrs.evolve(part, terms=tuple(terms)))])[0]
