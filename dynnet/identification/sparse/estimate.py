"""`identify` and `refine` on the sparse route, from prepared data to the result."""

import attrs

from dynnet.identification.estimation import Estimation
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.identification.preparation import Prepared
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.results.conclusion import conclude
from dynnet.identification.results.network_estimate import NetworkEstimate, source_names
from dynnet.identification.search import drift
from dynnet.identification.settings import Settings
from dynnet.identification.sparse import reports
from dynnet.identification.sparse.diagnostics import diagnostics
from dynnet.identification.sparse.direct_terms import DirectTerms, require_no_algebraic_loop
from dynnet.identification.sparse.joint import jointly
from dynnet.identification.sparse.run import SparseRun
from dynnet.identification.sparse.spikes import local_outliers
from dynnet.identification.sparse.tasks import NetworkSignals
from dynnet.identification.sparse.workers import Workers
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model


def estimate_sparsely(
    declared: Model,
    start: Part,
    prepared: Prepared,
    settings: Settings,
    wanted: Wanted,
    keep_values: str = "",
) -> ReportedEstimate:
    """Estimate the network from `start`, which has a term for each edge of `declared`.

    The edges of the matrices named in `keep_values` start from their own values.
    """
    workers = prepared.options.workers
    rank = settings.fixed_rank(declared, None)
    require_no_algebraic_loop(declared)
    signals, found = _first_residuals(declared, prepared, start, workers)
    if prepared.options.replace_outliers:
        segments, outliers = local_outliers(declared, prepared.data.experiments, signals, workers)
        if outliers:
            prepared = attrs.evolve(prepared, data=prepared.data.mended(segments, outliers))
            signals, found = _first_residuals(declared, prepared, start, workers)

    run = SparseRun(declared, signals, workers, wanted.nodes, keep_values)
    if declared.H is None:
        estimate = run.with_unknown_noise(found.rows, found.first, rank, settings.leading)
    else:
        estimate = run.with_declared_noise(found.rows, found.first)
    open_rank = declared.H is None and rank is None and settings.leading is None
    estimate = jointly(run, estimate, open_rank)

    sources = source_names(declared, start.leading, estimate.leading)
    covariance = reports.noise_covariance(signals, estimate, list(sources))
    variances = {node: row.innovation for node, row in estimate.rows.items()}
    drifting = frozenset(node for node, row in estimate.rows.items() if row.drifts)
    network_estimate = NetworkEstimate.of_parts(
        Estimation(declared, signals.records, signals.noise, variances, variances, drifting),
        [block.estimate for block in estimate.blocks],
        estimate.parts[len(estimate.blocks) :],
        sources,
        covariance,
        sum(block.start_deviance for block in estimate.blocks),
    )
    network_estimate = attrs.evolve(
        network_estimate,
        restarted=tuple(node for node, row in estimate.rows.items() if row.restarted),
        exhausted=any(row.exhausted for row in estimate.rows.values()),
        sensors=estimate.joint.sensors if estimate.joint else {},
    )
    step_1 = reports.rank_report(run, estimate, list(sources), covariance)
    warnings = [*found.warnings(), *diagnostics(run, estimate, step_1, rank)]
    reported = conclude(network_estimate, prepared, settings, wanted, warnings)
    return reported.reporting(
        rank=step_1,
        topology=reports.topology_report(estimate, sources) if declared.H is None else None,
        parametric=reports.parametric_report(estimate),
    )


def _rows(model: Model, start: Part) -> dict[str, Part]:
    """Each row as a part of its own, in declared order."""
    terms: dict[str, list[Term]] = {node: [] for node in model.nodes}
    for term in start.terms:
        terms[term.target].append(term)
    leading = set(start.leading)
    return {
        node: Part.of([node], [], own) if node in leading else Part.of([], [node], own)
        for node, own in terms.items()
    }


def _first_residuals(
    model: Model, prepared: Prepared, start: Part, workers: Workers
) -> tuple[NetworkSignals, DirectTerms]:
    signals = NetworkSignals.of(model, prepared.data.experiments)
    if drift.can_be_told(model, prepared.data.experiments):
        signals.drifting.update(model.nodes)
    return signals, DirectTerms.of(model, signals, _rows(model, start), workers)
