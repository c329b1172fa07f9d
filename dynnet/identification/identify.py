"""`identify`: Algorithm 1 for a start, and then the structure and values that are most likely."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data
from dynnet.errors import ArgumentTypeError, NetworkError, OptionError, unknown_name
from dynnet.identification import doubts, noise_structure
from dynnet.identification.arx import NUMERICAL_FLOOR
from dynnet.identification.likelihood import drift
from dynnet.identification.likelihood.conversion import to_part
from dynnet.identification.likelihood.descent import Fit
from dynnet.identification.likelihood.estimation import ROUGH, Estimation
from dynnet.identification.likelihood.indirect import from_excitations
from dynnet.identification.likelihood.records import records_of
from dynnet.identification.likelihood.terms import Part, TermKey
from dynnet.identification.multistep import Outcome, Run
from dynnet.identification.result import Findings, Prepared, conclude
from dynnet.identification.settings import Settings
from dynnet.model.declaration import checked_nodes
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, edge_label
from dynnet.model.edits import replace
from dynnet.model.monic import structure
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.threads import single_threaded_blas

# A pole and a zero hold every simpler edge. Pruning an edge is easier than growing it.
_FIRST_NOISE_ORDERS = 1, 1
# Without any noise, the floors are shares of this share of a node's variance.
_NO_NOISE = 1e-6


def identify(
    model: Model,
    data: Data,
    settings: Settings,
    wanted: frozenset[TermKey] | None,
    replace_outliers: bool,
    values: Model | None = None,
) -> Outcome:
    """See `DynamicNetwork.identify`. The edges of `values` take the place of Algorithm 1's."""
    with single_threaded_blas():
        prepared = Prepared.of(structure(model), data, replace_outliers)
        first = attrs.evolve(settings, noise_orders=_FIRST_NOISE_ORDERS, max_iterations=20)
        level = drift.without_trends(model, prepared.experiments)
        run = Run.of(structure(model), level or prepared.experiments, first)
        run = attrs.evolve(run, least_saving=1)
        declared = run.problem.model
        found, topology = run.find_topology() if declared.H is None else (declared, None)
        estimate, parametric, _ = run.estimate_edges(found)
        if values is not None:
            estimate = replace(estimate, G=values.G, R=values.R)
        if declared.H is not None:
            declared = noise_structure.to_estimate(declared, run.leading, None).model
        start = to_part(estimate, declared, run.leading)
        estimation = _estimation(run, declared, prepared.experiments)
        if level:
            estimation = attrs.evolve(estimation, drifting=frozenset(model.nodes))
        free = declared.H is None and settings.leading is None
        findings = _search(
            estimation, start, prepared.experiments, wanted, free, free and settings.rank is None
        )
        early = doubts.about_rank(run.directions, run.fixed_rank, run.arx)
        if declared.H is not None:
            rows = [declared.position[node] for node in run.leading]
            early = iter(
                [*early, *doubts.about_leading(run.leading, run.directions.independent(rows))]
            )
        outcome = conclude(findings, prepared, settings, wanted, list(early))
        steps = {"rank": run.rank_report, "topology": topology, "parametric": parametric}
        return attrs.evolve(outcome, report=attrs.evolve(outcome.report, **steps))


def wanted_edges(
    model: Model, modules: Iterable[EdgeKey] | None, rows: Iterable[str] | None
) -> frozenset[TermKey] | None:
    """The edges of G and R to return, with an entry ``("H", "", node)`` for each whole row."""
    if modules is None and rows is None:
        return None
    edges = {key: matrix for matrix in (model.G, model.R) for key in matrix}
    nodes = checked_nodes(model, () if rows is None else rows, "rows")
    wanted = {("H", "", node) for node in nodes}
    wanted |= {(matrix.matrix, *key) for key, matrix in edges.items() if key[1] in nodes}
    for key in () if modules is None else modules:
        if not isinstance(key, tuple | list) or len(key) != 2:
            raise ArgumentTypeError(
                f"modules takes a list of (source, target) pairs, and {key!r} is not one."
            )
        source, target = key
        if (source, target) not in edges:
            raise unknown_name((source, target), edges, "edge")
        matrix = edges[source, target]
        if isinstance(matrix[source, target], Known):
            raise NetworkError(
                f"{edge_label(matrix.matrix, (source, target))} is known, so it is not estimated. "
                "Declare it Unknown(), or leave it out of modules."
            )
        wanted.add((matrix.matrix, source, target))
    if not wanted:
        raise OptionError("modules and rows choose nothing. List some, or leave both out.")
    return frozenset(wanted)


def _estimation(run: Run, declared: Model, experiments: Sequence[Dataset]) -> Estimation:
    """The sizes that Step 1 found, in the user's units."""
    problem, covariance = run.problem, run.arx.covariance
    leading = [problem.row[node] for node in run.leading]
    variances = np.maximum(np.diagonal(covariance), NUMERICAL_FLOOR)
    explained = covariance[leading] * solve_gram(
        covariance[np.ix_(leading, leading)], covariance[leading]
    )
    left = np.maximum(variances - explained.sum(axis=0), NUMERICAL_FLOOR)
    noise = np.maximum(variances, np.median(variances[leading]) if leading else _NO_NOISE)
    noise[leading] = left[leading] = variances[leading]
    squares = np.array([problem.scale[node] ** 2 for node in declared.nodes])
    sizes = (
        dict(zip(declared.nodes, (shares * squares).tolist(), strict=True))
        for shares in (noise, variances, left)
    )
    return Estimation(declared, records_of(declared, experiments), next(sizes), *sizes)


def _search(
    estimation: Estimation,
    start: Part,
    experiments: Sequence[Dataset],
    wanted: frozenset[TermKey] | None,
    free_basis: bool,
    free_rank: bool,
) -> Findings:
    """Search from Algorithm 1's estimate and, where that is in doubt, from other starts."""
    whole, idle = start, []
    if wanted is not None:
        rows = {target for _, _, target in wanted}
        idle = [part for part in start.split() if not rows.intersection(part.nodes)]
        start = Part.joined(part for part in start.split() if rows.intersection(part.nodes))
    if estimation.drifting or drift.is_suspected(estimation, start):
        estimation = attrs.evolve(estimation, drifting=frozenset(start.nodes))
    fits, restarted = _from_best_start(estimation, start)
    if (needed := drift.needed(estimation, fits)) != estimation.drifting:
        estimation = attrs.evolve(estimation, drifting=needed)
        fits = estimation.searched(fit.part for fit in fits)
    while free_rank and (promoted := estimation.with_own_noise(fits)) is not None:
        fits, restarted = _from_best_start(estimation, promoted)
    if free_basis:
        fits = estimation.on_best_basis(fits)
    fits = [sharp for fit in fits for sharp in estimation.sharpened(fit)]
    indirect = from_excitations(estimation, fits, experiments)
    final = [estimation.polished(fit.part) for fit in (indirect.fits if indirect else fits)]
    return Findings(
        estimation, whole, final, idle, tuple(restarted), indirect.rows if indirect else []
    )


def _from_best_start(estimation: Estimation, start: Part) -> tuple[list[Fit], list[str]]:
    """The search from the better of two starts, and the rows that were started afresh for it."""

    def afresh(fits: Sequence[Fit], rows: list[str]) -> list[Fit]:
        return estimation.rough(
            estimation.restarted(Part.joined(f.part for f in fits), start, rows)
        )

    fits, restarted = estimation.rough(start), []
    if tried := estimation.doubtful_rows(fits):
        search = estimation.search(ROUGH, 1.0)
        first, second = ([search.pruned(fit) for fit in one] for one in (fits, afresh(fits, tried)))
        fits, restarted = (
            (second, tried)
            if estimation.score(second) < estimation.score(first) - 1
            else (first, [])
        )
    fits = estimation.searched(fit.part for fit in fits)
    if rows := [row for row in estimation.doubtful_rows(fits) if row not in tried]:
        trial = estimation.searched(fit.part for fit in afresh(fits, rows))
        if estimation.score(trial) < estimation.score(fits) - 1:
            return trial, restarted + rows
    return fits, restarted
