"""Step 1: the order of the nodes, that is, which of them lead."""

from collections.abc import Callable, Sequence

import numpy as np

from dynnet.identification.topology import TopologySearch
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.leading import first_independent, minimum_phase_choice, swaps
from dynnet.numerics.arrays import Array

# An estimated zero must lie this far out before the preferred nodes are given up for it.
_CLEARLY_OUTSIDE = 1.03
_POINTS = 256
_MOST_ROUNDS = 6
# One edge fewer may only be an edge that has become too weak to see.
_LEAST_SAVING = 2


def choose_leading(
    model: Model, loadings: Array, search_for: Callable[[tuple[str, ...]], TopologySearch]
) -> tuple[str, ...]:
    """The first nodes in declared order that are well conditioned, with H_a minimum phase.

    Others take their place where H then is clearly sparser. A declared H narrows the choice to
    nodes that keep its pattern, and the result then comes in the order of its sources.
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
        for _ in range(_MOST_ROUNDS):
            sparser = _sparser(search_for(leading), loadings)
            if sparser == rows:
                break
            rows, leading = sparser, named(sparser) or leading

    responses = np.array([result.responses for result in search_for(leading).short_responses])
    if _zeros_outside(responses[rows], _CLEARLY_OUTSIDE) == 0:
        return leading

    def unstable_zeros(trial: Sequence[int]) -> int:
        allowed = named(trial) is not None
        return _zeros_outside(responses[list(trial)], 1.0) if allowed else _POINTS

    return named(minimum_phase_choice(rows, loadings, eligible, unstable_zeros) or rows) or leading


def _sparser(search: TopologySearch, loadings: Array) -> list[int]:
    """The leading nodes after the swaps that save most edges and do not touch each other.

    A node with one direct term only rescales its source, so only nodes with several can save any.
    """
    nodes = search.problem.model.nodes
    rows = [search.problem.row[node] for node in search.innovation.leading]
    edges = np.array([result.responses.any(axis=1) for result in search.short_responses])
    mixed = np.flatnonzero(np.count_nonzero(search.direct, axis=1) > 1).tolist()
    savings = {}
    for row, slot in swaps(loadings, rows, mixed):
        if search.direct[row, slot]:
            mixing = np.eye(len(rows))
            mixing[slot] = search.direct[row]
            saved = 0
            for node in np.flatnonzero(edges[:, slot]):
                sources = np.flatnonzero(edges[node] | (search.direct[row] != 0)).tolist()
                before, after = search.edge_counts(
                    nodes[node], sources, mixing[np.ix_(sources, sources)]
                )
                saved += before - after
            savings[row, slot] = saved

    touched = np.zeros(len(rows), dtype=bool)
    for row, slot in sorted(savings, key=lambda swap: -savings[swap]):
        if savings[row, slot] >= _LEAST_SAVING and not touched[search.direct[row] != 0].any():
            touched |= search.direct[row] != 0
            rows[slot] = row
    return sorted(rows)


def _eligible(model: Model, default: tuple[str, ...]) -> list[str]:
    if model.H is None:
        return list(model.nodes)
    eligible = list(default)
    for node in model.nodes:
        delays = [edge.delay for edge in model.H.into(node).values()]
        if node not in default and (delays.count(0) == 1 or (None in delays and 0 not in delays)):
            eligible.append(node)
    # The scale of a source with a known edge is declared, so its leading node is not ours to move.
    return list(default) if model.H.valued() else eligible


def _zeros_outside(responses: Array, radius: float) -> int:
    """How many zeros a square polynomial matrix in q⁻¹ has outside a circle, by its winding."""
    lags = responses.shape[2]
    on_circle = np.fft.rfft(responses / radius ** np.arange(lags), max(2 * _POINTS, 8 * lags))
    phase = np.unwrap(np.angle(np.linalg.slogdet(on_circle.transpose(2, 0, 1))[0]))
    return abs(round(float(phase[0] - phase[-1]) / np.pi))
