"""What the sparse route reports: Λ, and the record of each step."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.report import (
    NodeFit,
    NodeTopology,
    ParametricReport,
    RankReport,
    TopologyReport,
)
from dynnet.identification.sparse.leading import InnovationGroups
from dynnet.identification.sparse.relations import correlated_groups
from dynnet.identification.sparse.run import SparseEstimate, SparseRun
from dynnet.identification.sparse.screening import in_time
from dynnet.identification.sparse.tasks import NetworkSignals
from dynnet.numerics.arrays import Array

# The rank is reported as unclear if a margin is within this factor of 1. Empirical.
UNCLEAR = 1.5


def noise_covariance(
    signals: NetworkSignals, estimate: SparseEstimate, leading: Sequence[str]
) -> Array:
    """Λ, corrected for degrees of freedom, and zero between groups of uncorrelated sources."""
    if estimate.joint:
        place = {node: index for index, node in enumerate(estimate.leading)}
        order = [place[node] for node in leading]
        return estimate.joint.covariance[np.ix_(order, order)]
    scales = {node: signals.noise[node] ** 0.5 for node in leading}
    scaled = in_time(signals, scales, np.float64)
    least = signals.penalties.new_edge / signals.samples
    covariance = np.zeros((len(leading), len(leading)))
    for rows in correlated_groups(scaled.astype(np.float32), least):
        block = scaled[rows] @ scaled[rows].T
        # More sources than samples would make it singular, and so would a rank given too high.
        shrink = np.clip(2 * len(rows) / signals.samples - 1, 1e-9, 0.5)
        covariance[np.ix_(rows, rows)] = (1 - shrink) * block + np.diag(
            shrink * np.diagonal(block) + 1e-12
        )
    fitted = np.array([len(estimate.rows[node].part.coefficients) for node in leading])
    spread = np.array(list(scales.values())) / np.sqrt(np.maximum(signals.samples - fitted, 1))
    return np.asarray(covariance * np.outer(spread, spread))


def rank_report(
    run: SparseRun, estimate: SparseEstimate, leading: Sequence[str], covariance: Array
) -> RankReport:
    """The report of Step 1, computed from the final residuals."""
    dependent = [node for node, one in estimate.rows.items() if one.part.dependent]
    if estimate.joint:
        margins, left = estimate.joint.margins, np.zeros(len(dependent))
    else:
        margins, variances = _margins(run, estimate, leading), estimate.own_noise
        left = np.array([variances[node] for node in dependent])
    column = {node: index for index, node in enumerate(leading)}
    row = {node: index for index, node in enumerate(dependent)}
    gamma = np.zeros((len(row), len(column)))
    for term in (term for part in estimate.parts for term in part.terms):
        if term.matrix == "H" and term.target in row:
            gamma[row[term.target], column[term.source]] = term.num[0]
    ordered = np.sort(list(margins.values()))[::-1]
    return RankReport(
        max(one.lags for one in estimate.rows.values()),
        _singular_values(covariance, gamma, left),
        ordered,
        int(np.sum(ordered > 1)),
        not np.any((ordered > 1 / UNCLEAR) & (ordered < UNCLEAR)),
        tuple(leading),
        tuple(dependent),
        gamma,
        covariance,
    )


def _margins(
    run: SparseRun, estimate: SparseEstimate, leading: Sequence[str]
) -> Mapping[str, float]:
    limits, variances = run.limits(estimate), estimate.own_noise
    margins = InnovationGroups.of(
        run.signals, {node: limits[node] for node in leading}, {}
    ).margins()
    solved = {node for block in estimate.blocks for node in block.estimate.part.nodes}
    # A row outside every block was fitted too roughly to test, so its margin is zero.
    return {n: variances[n] / limits[n] * (n in solved) for n in estimate.rows} | margins


def _singular_values(covariance: Array, gamma: Array, left: Array) -> Array:
    """The singular values of the covariance of all innovations, computed group by group."""
    mixing = sparse.csr_array(np.vstack([np.eye(len(covariance)), gamma]))
    whole = mixing @ sparse.csr_array(covariance) @ mixing.T
    whole = sparse.csr_array(whole + sparse.diags(np.append(np.zeros(len(covariance)), left)))
    count, labels = csgraph.connected_components(whole != 0, directed=False)
    dense = whole.toarray()
    groups = (np.flatnonzero(labels == label) for label in range(count))
    values = np.concatenate([np.linalg.eigvalsh(dense[np.ix_(rows, rows)]) for rows in groups])
    return np.sort(np.abs(values))[::-1]


def topology_report(estimate: SparseEstimate, sources: Mapping[str, str]) -> TopologyReport:
    """The report of Step 2: the sources that enter each node."""
    entering: dict[str, list[Term]] = {node: [] for node in estimate.rows}
    for term in (term for part in estimate.parts for term in part.terms if term.matrix == "H"):
        entering[term.target].append(term)
    rows = []
    for node, noise in entering.items():
        direct = tuple(sources[term.source] for term in noise if not term.delay)
        dynamic = tuple(sources[t.source] for t in noise if max(len(t.num), len(t.den)) > 1)
        rows.append(NodeTopology(node, direct, dynamic, np.nan, (), None))
    length = max(row.lags for row in estimate.rows.values())
    return TopologyReport("auto", length, False, tuple(rows))


def parametric_report(estimate: SparseEstimate) -> ParametricReport:
    """The report of Step 3: the fit of each row."""
    rows = (
        NodeFit(node, one.lags, one.iterations, one.converged, False, one.variance, one.innovation)
        for node, one in estimate.rows.items()
    )
    return ParametricReport(tuple(rows), False, "prediction errors, row by row")
