"""Step 1: the order of the nodes, that is, which of them lead."""

from collections.abc import Callable, Sequence

import numpy as np

from dynnet.identification.topology import TopologySearch
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.leading import first_independent, minimum_phase_choice
from dynnet.numerics.arrays import Array

# An estimated zero must lie this far out before the preferred nodes are given up for it.
_CLEARLY_OUTSIDE = 1.03
_POINTS = 256


def choose_leading(
    model: Model, loadings: Array, search_for: Callable[[tuple[str, ...]], TopologySearch]
) -> tuple[str, ...]:
    """The first nodes in declared order that are well conditioned, with H_a minimum phase.

    A declared H narrows the choice to nodes that keep its pattern, and comes in the order of its
    sources. `search_for` gives the regressions from which H is roughly estimated.
    """
    default = () if model.H is None else terms.default_leading(model)
    eligible = [model.position[node] for node in _eligible(model, default)]

    def named(rows: Sequence[int]) -> tuple[str, ...] | None:
        nodes = tuple(model.nodes[row] for row in sorted(rows))
        if model.H is None:
            return nodes
        return default if set(nodes) == set(default) else terms.matched_to_sources(model, nodes)

    rows = first_independent(loadings, eligible)
    leading = named(rows)
    if leading is None:
        return default
    if not 0 < len(rows) < len(eligible):
        return leading

    search = search_for(leading)
    dynamics = np.array([result.responses for result in search.short_responses])
    responses = np.concatenate([search.direct[:, :, None], dynamics], axis=2)
    if _zeros_outside(responses[rows], _CLEARLY_OUTSIDE) == 0:
        return leading

    def unstable_zeros(trial: Sequence[int]) -> int:
        allowed = named(trial) is not None
        return _zeros_outside(responses[list(trial)], 1.0) if allowed else _POINTS

    return named(minimum_phase_choice(rows, loadings, eligible, unstable_zeros) or rows) or leading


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
