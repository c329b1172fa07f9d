"""What the direct terms H(∞) say about the noise: its rank and its leading nodes."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np
from scipy import optimize, sparse

from dynnet.errors import NetworkError, listed
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Valued, advanced
from dynnet.model.edits import replace
from dynnet.model.leading import first_independent, minimum_phase_choice, unit_rows
from dynnet.model.realisation import realise
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray, Mask
from dynnet.numerics.decay import lasting_poles
from dynnet.numerics.state_space import System


def require_noise_topology(model: Model) -> None:
    """Raise if H is not declared."""
    if model.H is None:
        raise NetworkError(
            "The noise topology is unknown (H=None). Declare H (H={} for no noise), or estimate "
            "it with estimate_noise_topology(data)."
        )


def without_source_delays(model: Model) -> Model:
    """Advance each source that enters only with a delay: shifted white noise is the same noise."""
    delays = dict.fromkeys(model.noise_sources, np.inf)
    for (source, _), edge in model.noise_edges.items():
        delays[source] = min(delays[source], edge.delay or 0)
    shifts = np.array(list(delays.values()))
    if not shifts.any():
        return model
    covariance = model.noise_covariance
    if covariance is not None and covariance[shifts[:, None] != shifts].any():
        late = listed(repr(source) for source, delay in delays.items() if delay)
        raise NetworkError(
            f"H has no monic form: {late} has no direct term, and is correlated with a source of "
            "another delay. Give each source a direct term on some node."
        )
    H = {key: advanced(edge, int(delays[key[0]])) for key, edge in model.noise_edges.items()}
    return attrs.evolve(replace(model, H=H), leading=model.leading)


def possible_direct_terms(model: Model) -> list[EdgeKey]:
    """The edges of H that have a direct term or, with an open delay, may have one."""
    return [key for key, edge in without_source_delays(model).noise_edges.items() if not edge.delay]


def direct_terms(model: Model) -> Array:
    """H(∞), with values in general position standing in for those that are unknown."""
    generic = np.random.default_rng(0)
    direct = np.zeros((len(model.nodes), len(model.noise_sources)))
    for (source, node), edge in model.noise_edges.items():
        if edge.delay == 0:
            value = edge.num[0] if isinstance(edge, Valued) else generic.uniform(0.5, 1.5)
            direct[model.position[node], model.position[source]] = value
    return direct


def loadings(model: Model) -> Array:
    """H(∞) Λ^½ with unit rows, which is free of units."""
    direct, covariance = direct_terms(model), model.noise_covariance
    return unit_rows(direct if covariance is None else direct @ np.linalg.cholesky(covariance))


def noise_response(model: Model, z: complex) -> ComplexArray:
    """H(z) Λ^½, with values in general position standing in for unknown edges."""
    generic = np.random.default_rng(0)
    response = np.zeros((len(model.nodes), len(model.noise_sources)), dtype=complex)
    for (source, node), edge in model.noise_edges.items():
        response[model.position[node], model.position[source]] = (
            rational.evaluate(edge.num, edge.den, np.array(z))
            if isinstance(edge, Valued)
            else generic.uniform(0.5, 1.5)
        )
    covariance = model.noise_covariance
    return response if covariance is None else response @ np.linalg.cholesky(covariance)


def noise_rank(model: Model) -> int:
    """p, the rank of the noise spectrum; below the number of sources if some are redundant."""
    require_noise_topology(model)
    if not model.noise_sources:
        return 0
    response = noise_response(model, 1.0123 * np.exp(0.8765j))
    lengths = np.linalg.norm(response, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(response / np.where(lengths > 0, lengths, 1.0), tol=1e-10))


def unstable_zeros(model: Model, leading: Sequence[str]) -> ComplexArray:
    """The zeros of det H_a on and outside the unit circle, for an H with values."""
    if not leading:
        return np.zeros(0, dtype=complex)
    inverse, _ = inverse_of_leading_rows(model, leading)
    parts = [zeros for _, zeros in lasting_poles(inverse.A)]
    zeros = np.concatenate([np.zeros(0, dtype=complex), *parts])
    return np.asarray(zeros[np.abs(zeros) >= rational.STABLE_RADIUS])


def inverse_of_leading_rows(model: Model, leading: Sequence[str]) -> tuple[System, Array]:
    """H_a⁻¹ as a system, and H_a(∞)."""
    rows = set(leading)
    edges = {key: edge for key, edge in model.noise_edges.valued().items() if key[1] in rows}
    system = realise(edges, leading, model.noise_sources).system
    direct = system.D.toarray()
    D = sparse.csr_array(inverse_of(direct))
    parts = system.A - system.B @ D @ system.C, system.B @ D, -D @ system.C, D
    return System(*map(sparse.csr_array, parts)), direct


def inverse_of(direct: Array) -> Array:
    """The inverse of a badly scaled matrix, with exact zeros where terms cancel."""
    rows = np.abs(direct).max(axis=1, keepdims=True)
    columns = np.abs(direct / rows).max(axis=0, keepdims=True)
    inverse = np.linalg.inv(direct / rows / columns)
    inverse[np.abs(inverse) < 1e-13 * np.abs(inverse).max(axis=1, keepdims=True)] = 0.0
    return np.asarray(inverse / columns.T / rows.T)


def default_leading(model: Model) -> tuple[str, ...]:
    """One node for each source, in the order of the sources.

    Unless the model names them, nodes on which H is already monic come first, then those with a
    single direct term, each in declared order. With values, a choice whose H_a is not minimum
    phase gives way to one that is.
    """
    if model.leading is not None:
        return model.leading
    model = without_source_delays(model)
    if not model.has_noise_values:
        leading = matched_to_sources(model, model.nodes)
        if leading is None:
            raise _no_monic_form(model)
        return leading
    direct, scaled = direct_terms(model), loadings(model)
    counts = np.count_nonzero(direct, axis=1)
    preference = np.lexsort((counts > 1, ~_monic_rows(direct))).tolist()
    already = already_monic(model)
    rows = [model.position[node] for node in already or ()] or first_independent(scaled, preference)
    if len(rows) < direct.shape[1]:
        raise _no_monic_form(model)

    def count_zeros(trial: Sequence[int]) -> int:
        return len(unstable_zeros(model, [model.nodes[row] for row in trial]))

    if 0 < len(rows) < len(model.nodes):
        rows = minimum_phase_choice(rows, scaled, preference, count_zeros) or rows
    return in_source_order(model, [model.nodes[row] for row in rows])


def already_monic(model: Model) -> tuple[str, ...] | None:
    """For each source, the first node whose only direct term is a 1 from it, if all have one."""
    direct = direct_terms(model)
    first = {int(direct[row].argmax()): row for row in np.flatnonzero(_monic_rows(direct))[::-1]}
    if len(first) < direct.shape[1]:
        return None
    return tuple(model.nodes[first[column]] for column in sorted(first))


def _monic_rows(direct: Array) -> Mask:
    return np.asarray((np.count_nonzero(direct, axis=1) == 1) & (direct.sum(axis=1) == 1))


def in_source_order(model: Model, nodes: Sequence[str]) -> tuple[str, ...]:
    """Order `nodes` by source, so that the product of the matched direct terms is largest."""
    strength = np.abs(direct_terms(model)[[model.position[node] for node in nodes]])
    _, order = optimize.linear_sum_assignment(-np.log(np.maximum(strength.T, 1e-300)))
    return tuple(nodes[index] for index in order)


def matched_to_sources(model: Model, nodes: Iterable[str]) -> tuple[str, ...] | None:
    """A node among `nodes` for each source, from the pattern of H alone; `None` if there is none.

    It prefers nodes that leave the pattern monic, then a direct term that is known or declared
    over one left open, then the order of `nodes`, then the order in which H mentions them.
    """
    place = {node: index for index, node in enumerate(nodes)}
    sources = len(model.noise_sources)
    if sources > len(place):
        return None
    direct = direct_terms(model) != 0
    cost = np.full((sources, len(place)), np.inf)
    mentioned: set[str] = set()
    for (source, node), edge in model.noise_edges.items():
        if node in place and not edge.delay:
            column = model.position[source]
            shared = direct[model.position[node]].sum() > direct[model.position[node], column]
            kind = 4 * shared + 2 * (edge.delay is None) + (not isinstance(edge, Known))
            later = (source in mentioned) / (sources + 1)
            cost[column, place[node]] = kind * len(place) * sources + place[node] + later
            mentioned.add(source)
    try:
        _, chosen = optimize.linear_sum_assignment(cost)
    except ValueError:
        return None
    names = list(place)
    return tuple(names[index] for index in chosen)


def _no_monic_form(model: Model) -> NetworkError:
    return NetworkError(
        f"H has no monic form: the direct terms of {listed(map(repr, model.noise_sources))} are "
        "not independent, so the sources cannot each have a leading node. Merge sources that enter "
        "the same nodes, give each source a direct term (delay=0) on a node of its own, or leave "
        "the noise to be found from data with structure(keep_noise=False)."
    )
