"""Step 1: the order of the nodes, that is, which of them lead."""

from collections.abc import Callable, Sequence

import numpy as np

from dynnet.identification.multistep.step2_2_topology import TopologySearch
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.leading import (
    by_cost,
    correlated_pairs,
    directions,
    first_independent,
    minimum_phase_choice,
    unit_rows,
)
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram

# The preferred leading nodes are replaced only if H_a has an estimated zero beyond this radius.
# Empirical.
_CLEARLY_OUTSIDE = 1.03
# The fewest frequencies on which zeros are counted. It is also the count given to a barred choice.
_POINTS = 256
# The lags of the rough H on which choices of leading nodes are compared. Empirical.
_FIRST_LAGS = 4
# A direct term counts as zero below this share of the magnitudes that it is the sum of. Empirical.
_CANCELLED_DIRECT_TERM = 0.03
# Added to a coefficient's error variance, so that it is not zero for exact data.
_VARIANCE_FLOOR = 1e-9


def choose_leading(
    model: Model,
    loadings: Array,
    search_for: Callable[[tuple[str, ...]], TopologySearch],
    least_saving: int,
) -> tuple[str, ...]:
    """The first nodes in declared order that are well conditioned, with H_a minimum phase.

    Others take their place where that saves `least_saving` edges. A declared H narrows the choice
    to nodes that keep its pattern, and the result then comes in the order of its sources.
    `search_for` gives the regressions from which H is roughly estimated.
    """
    default = () if model.H is None else terms.default_leading(model)
    eligible = [model.position[node] for node in _eligible(model, default)]

    def named(rows: Sequence[int]) -> tuple[str, ...] | None:
        nodes = tuple(model.nodes[row] for row in sorted(rows))
        if model.H is None:
            return nodes
        return default if set(nodes) == set(default) else terms.matched_to_sources(model, nodes)

    rows = sorted(first_independent(loadings, eligible))
    leading = named(rows)
    if leading is None:
        return default
    if not 0 < len(rows) < len(eligible):
        return leading
    if model.H is None:
        rows = _sparsest(search_for(leading), least_saving)
        leading = named(rows) or leading

    search = search_for(leading)

    def responses(trial: Sequence[int]) -> Array:
        return np.array([search.short_responses(row).responses for row in trial])

    if _zeros_outside(responses(rows), _CLEARLY_OUTSIDE) == 0:
        return leading

    def unstable_zeros(trial: Sequence[int]) -> int:
        allowed = named(trial) is not None
        return _zeros_outside(responses(trial), 1.0) if allowed else _POINTS

    direction = directions(loadings)
    alike = [row for row in eligible if direction[row] in {direction[one] for one in rows}]
    for candidates in (alike, eligible):
        if found := minimum_phase_choice(rows, loadings, candidates, unstable_zeros):
            return named(found) or leading
    return leading


def _sparsest(search: TopologySearch, least_saving: float) -> list[int]:
    """The leading nodes with the fewest edges in a rough H, if they save at least so many."""
    rows = [search.problem.row[node] for node in search.innovation.leading]
    if np.count_nonzero(search.direct, axis=1).max() < 2:
        return rows
    responses, errors = search.first_lags(_FIRST_LAGS)
    direct, lags = responses[:, :, 0], responses.shape[2] - 1
    precision = solve_gram(search.innovation.covariance, np.eye(len(rows)))

    loadings = unit_rows(direct @ np.linalg.cholesky(np.linalg.inv(precision)))
    samples = search.problem.rows_from(search.innovation.start)

    def edges(trial: Sequence[int]) -> float:
        """The number of edges of H. A weak one counts as a fraction, to damp chance effects."""
        inverse = np.linalg.inv(direct[list(trial)])
        mixed = np.tensordot(responses, inverse, (1, 0))
        chance = np.outer(errors + _VARIANCE_FLOOR, np.sum(inverse * (precision @ inverse), axis=0))
        above_chance = np.maximum(np.sum(mixed[:, 1:] ** 2, axis=1) / (2 * lags * chance) - 1, 0)
        present = (
            np.abs(mixed[:, 0]) > _CANCELLED_DIRECT_TERM * np.abs(direct) @ np.abs(inverse) + 1e-9
        )
        count = np.where(present, 1.0, above_chance / (1 + above_chance)).sum()
        return float(count + correlated_pairs(loadings, trial, samples))

    fewest, best = by_cost(loadings, rows, edges)[0]
    return sorted(best) if fewest < edges(rows) - least_saving + 0.5 else rows


def _eligible(model: Model, default: tuple[str, ...]) -> list[str]:
    if model.H is None:
        return list(model.nodes)
    eligible = list(default)
    for node in model.nodes:
        delays = [edge.delay for edge in model.H.into(node).values()]
        if node not in default and (delays.count(0) == 1 or (None in delays and 0 not in delays)):
            eligible.append(node)
    # The scale of a source with a known edge is declared, so its leading node must stay.
    return list(default) if model.H.valued() else eligible


def _zeros_outside(responses: Array, radius: float) -> int:
    """How many zeros a square polynomial matrix in q⁻¹ has outside a circle, by its winding."""
    lags = responses.shape[2]
    on_circle = np.fft.rfft(responses / radius ** np.arange(lags), max(2 * _POINTS, 8 * lags))
    phase = np.unwrap(np.angle(np.linalg.slogdet(on_circle.transpose(2, 0, 1))[0]))
    return abs(round(float(phase[0] - phase[-1]) / np.pi))
