"""Diagnostics of the sparse route, as warnings."""

from collections.abc import Iterator

import numpy as np

from dynnet import errors
from dynnet.errors import DynnetWarning, listed
from dynnet.identification.diagnostics import contradicted_rank, unclear_rank
from dynnet.identification.report import RankReport
from dynnet.identification.sparse.common_noise import common_noise
from dynnet.identification.sparse.reports import UNCLEAR
from dynnet.identification.sparse.run import SparseEstimate, SparseRun
from dynnet.identification.sparse.screening import CLEARLY_MISSING


def diagnostics(
    run: SparseRun, estimate: SparseEstimate, step_1: RankReport, fixed: int | None
) -> Iterator[DynnetWarning]:
    """A rank that is unclear or contradicted, and noise that the estimate leaves unexplained."""
    if fixed is not None and step_1.estimated_rank != fixed:
        yield contradicted_rank(fixed, step_1.estimated_rank)
    elif np.any(step_1.margins[: step_1.rank] < 1) or (fixed is None and not step_1.clear):
        counts = [step_1.rank, *(int(np.sum(step_1.margins > x)) for x in (UNCLEAR, 1 / UNCLEAR))]
        yield unclear_rank(step_1.rank, min(counts), max(counts))
    if not estimate.settled:
        yield errors.ConvergenceWarning(
            "The noise that the blocks pass to each other did not settle, as happens where the "
            "edges of H form strong loops. See validate(data), or try route='dense'."
        )
    solved = [node for block in estimate.blocks for node in block.estimate.part.nodes]
    if diagnostic := _missing_edges(run, estimate, solved) or _common_noise(run, estimate, solved):
        yield diagnostic


def _missing_edges(
    run: SparseRun, estimate: SparseEstimate, solved: list[str]
) -> DynnetWarning | None:
    present = {node: estimate.rows[node].part.imported for node in solved if node in run.wanted}
    remedy = "Add such edges to H, or let the data decide with structure(keep_noise=False)."
    if run.model.H is None:
        present = {node: own for node, own in present.items() if node in estimate.crowded}
        remedy = "The noise is too dense for the sparse route: try route='dense'."
    missing = {}
    if joint := estimate.joint:
        missing = {node: joint.lacking[node] for node in present if joint.lacking[node]}
        present = {node: joint.linked[node] for node in present}
    if not (missing := run.unexplained(estimate.parts, present, CLEARLY_MISSING) | missing):
        return None
    pairs = (f"{node!r} that of {found[0]!r}" for node, found in missing.items())
    return errors.FitWarning(
        f"Some residuals still follow another node's noise: {listed(pairs, 3)}. {remedy}"
    )


def _common_noise(
    run: SparseRun, estimate: SparseEstimate, solved: list[str]
) -> DynnetWarning | None:
    targets = [node for node in solved if estimate.rows[node].part.leading]
    linked = estimate.joint.linked if estimate.joint else {}
    if not targets or not (nodes := common_noise(run.signals, targets, estimate.leading, linked)):
        return None
    return errors.FitWarning(
        "A disturbance that many nodes share seems to be missing from H. It shows most at "
        f"{listed(map(repr, nodes), 4)}, whose modules may be off by more than their standard "
        "errors. Measure it, and declare it as an excitation with Unknown() edges of R."
    )
