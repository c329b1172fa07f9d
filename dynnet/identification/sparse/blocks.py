"""Maximum likelihood in small blocks of rows, with other blocks' residuals as noise inputs."""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import attrs
import networkx as nx
import numpy as np

from dynnet.identification.estimation import FINAL
from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.optimiser import descend
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import Part
from dynnet.identification.results.part_estimate import PartEstimate
from dynnet.identification.search.loop import Budget, Search
from dynnet.identification.sparse.idle_edges import without_idle_edges
from dynnet.identification.sparse.tasks import Residual, Task, energy
from dynnet.identification.thresholds import SPARSE_STOP
from dynnet.numerics.rational import h2_norm

# The most rows that are fitted together. Empirical.
MOST_ROWS = 10
# The likelihood's variance floor δ, as a share of a node's noise, is `_FLOOR_TIMES_N / N` within
# these bounds. The orders were chosen at the level of the noise, so a lower floor would distort the
# leading nodes' H to fit the errors of those orders and of the imported noise, and not improve G.
_FLOOR_TIMES_N = 300.0
_FLOOR_BOUNDS = 2e-3, 0.3
# N times the residual variance that a dependent row with the right orders may have: as a multiple
# of its noise variance, and of the variance of its imported noise. Empirical.
_ALLOWED_RESIDUAL = 0.25, 60.0
# The budget of a search over orders, for each row. Empirical.
STEPS_PER_ROW = 60


@attrs.frozen(eq=False)
class Block:
    """Some rows at their joint optimum, the deviance at their start, and their residuals."""

    estimate: PartEstimate
    start_deviance: float
    residuals: Mapping[str, Residual]


def blocks_of(
    rows: Mapping[str, Part], variances: Mapping[str, float], most: int = MOST_ROWS
) -> list[tuple[str, ...]]:
    """Group the nodes into blocks of at most `most`, each dependent node with its main sources.

    A joint fit helps most there, since it can use the exact relation between their noises.
    `variances` are those of the noise at each node. Loops of H are grouped first, because passing
    residuals from block to block around a loop may diverge.
    """
    links = [
        (
            term.delay > 0,
            -variances[term.source] * term.num @ term.num / variances[node],
            node,
            term.source,
        )
        for node, row in rows.items()
        for term in (row.terms if row.dependent else ())
        if term.matrix == "H" and term.source in rows
    ]
    graph = nx.DiGraph([(one, node) for node, row in rows.items() for one in sorted(row.imported)])
    loops = (sorted(loop) for loop in nx.strongly_connected_components(graph))
    around = [pair for loop in loops if len(loop) <= most for pair in pairwise(loop)]
    return _merged(
        rows, around + [link[2:] for link in sorted(links, key=lambda one: one[:2])], most
    )


def _merged(
    nodes: Iterable[str], links: Iterable[tuple[str, str]], most: int
) -> list[tuple[str, ...]]:
    nodes = list(nodes)
    sets = nx.utils.UnionFind(nodes)
    for first, second in links:
        if sets.weights[sets[first]] + sets.weights[sets[second]] <= most:
            sets.union(first, second)
    members: dict[str, list[str]] = {}
    for node in nodes:
        members.setdefault(sets[node], []).append(node)
    return [tuple(one) for one in members.values()]


def fit_block(task: Task) -> Block:
    """Maximise a block's likelihood from its rows' estimates, and revise its orders if needed."""
    floor = float(np.clip(_FLOOR_TIMES_N / task.penalties.samples, *_FLOOR_BOUNDS))
    likelihood = task.likelihood(floor if task.part.dependent else FINAL)
    with np.errstate(all="ignore"):
        start = likelihood.at(stability.admissible(task.part, likelihood.radii))
    fit = descend(start, *SPARSE_STOP)
    if _lacks_orders(fit, task):
        search = Search(
            likelihood, task.penalties, False, Budget(STEPS_PER_ROW * len(task.part.nodes))
        )
        parts = (one.part for one in search.improved([fit]))
        fit = descend(likelihood.at(Part.joined(parts), fit), *SPARSE_STOP)
    if smaller := without_idle_edges(fit, task.penalties):
        fit = descend(likelihood.at(smaller, fit), *SPARSE_STOP)
    residuals = {
        node: tuple(spectra[row] for spectra in fit.residuals.spectra)
        for node, row in fit.part.row.items()
    }
    return Block(PartEstimate.of(fit, exact=False), start.deviance, residuals)


def _lacks_orders(fit: EquationFit, task: Task) -> bool:
    """Whether a dependent row's residual is too large, and H has orders that may still grow.

    Orders that suit a row alone may be too low for its relation, which would bias a module.
    """
    noise, samples = [term for term in fit.part.terms if term.matrix == "H"], task.penalties.samples
    if not any(term.declared and None in (term.declared.num, term.declared.den) for term in noise):
        return False
    imported = (
        sum(
            energy(record.input_of(term) for record in task.records)
            * h2_norm(term.num, term.den) ** 2
            for term in noise
            if not fit.part.shares(term)
        )
        / samples
    )
    return any(
        samples * fit.variances[node]
        > _ALLOWED_RESIDUAL[0] * task.noise[node] + _ALLOWED_RESIDUAL[1] * imported
        for node in fit.part.dependent
    )
