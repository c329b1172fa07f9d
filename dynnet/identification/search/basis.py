"""Choose the leading nodes that need the fewest edges of H; a tie goes to those listed first.

Lemma 1 gives H for another choice of leading nodes, a *basis*. Our own heuristic counts the edges
that each basis would need, and a refit decides.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from dynnet.identification.likelihood.base import AnyFit, Fit
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import SENSOR, SOURCE, Part, Term
from dynnet.identification.parametrisations.response import source_covariance
from dynnet.identification.search.loop import Search
from dynnet.identification.search.noise import with_covariance
from dynnet.model.edges import Unknown
from dynnet.model.leading import (
    by_cost,
    correlated_pairs,
    directions,
    minimum_phase_choice,
    unit_rows,
)
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array

# The length of the impulse responses by which edges of H are compared. An empirical choice.
_LAGS = 48
# A sum of edges below this share of its summands is taken to cancel, and a refit then decides. The
# value is an empirical choice.
_CANCELLED_SUM = 0.06
# The share below which an entry of the inverse of H_a(∞) is set to zero. An empirical choice.
_DIRECT_CANCELLED = 0.01
# Bounds the bases that are tried, as each takes a descent. An empirical choice.
_MOST_REFITS = 4


def on_best_basis(search: Search[AnyFit], fit: AnyFit, position: Mapping[str, int]) -> AnyFit:
    """The fit on other leading nodes if those are better. `position` is the declared order.

    If the scores are within the penalty of two coefficients, it prefers a minimum-phase H_a, then
    fewer edges of H, then the declared order.
    """

    def standing(one: Fit) -> tuple[bool, int, list[int]]:
        edges = sum(term.matrix == "H" for term in one.part.terms)
        return one.noise_correction > 0, edges, sorted(position[node] for node in one.part.leading)

    tried = {frozenset(fit.part.leading)}
    search.is_new(("basis", frozenset(fit.part.leading), frozenset(fit.part.nodes)))
    choice = fit.part.leading and fit.part.dependent and fit.part.sources == fit.part.leading
    for _ in range(_MOST_REFITS if choice else 0):
        part = next(_promising(fit, position, tried, search.penalties.samples), None)
        if part is None or (search.budget.spent and _summed(fit.part, part)):
            break
        tried.add(frozenset(part.leading))
        if not search.is_new(("basis", frozenset(part.leading), frozenset(part.nodes))):
            continue
        trial = search.fitted(part)
        if _summed(fit.part, part):
            trial = search.joined(search.improved([trial]))
        loss = search.penalties.score(trial) - search.penalties.score(fit)
        margin = 2 * search.penalties.coefficient
        if loss < -margin or (loss < margin and standing(trial) < standing(fit)):
            fit = trial
    return fit


def _summed(old: Part, new: Part) -> bool:
    """Whether the change of basis did more than rescale the sources."""
    entering = set(new.leading).difference(old.leading)
    direct = [t for t in old.terms if t.matrix == "H" and t.target in entering and not t.delay]
    return len(direct) > len(entering)


def _promising(
    fit: Fit, position: Mapping[str, int], tried: set[frozenset[str]], samples: int
) -> Iterator[Part]:
    """The part on each minimum-phase basis that seems better than its own, the best first."""
    part = fit.part
    responses = _responses(fit)
    rank = len(part.leading)
    loadings = unit_rows(responses[:, :, 0] @ np.linalg.cholesky(_correlation(fit)))

    direction = directions(loadings)

    def sources(rows: Iterable[int]) -> frozenset[int]:
        return frozenset(direction[row] for row in rows)

    def place(row: int) -> int:
        return position[part.nodes[row]]

    def zeros(rows: Sequence[int]) -> int:
        return stability.noise_zeros(_rebased(part, rows, _edges_on(responses, rows))).size

    def edges(rows: Sequence[int]) -> float:
        return float(_edges_on(responses, rows).sum())

    def cost(rows: Sequence[int]) -> float:
        return edges(rows) + correlated_pairs(loadings, rows, samples)

    own = list(range(rank))
    spent = {sources(map(part.row.__getitem__, nodes)) for nodes in tried} - {sources(own)}
    for value, rows in by_cost(loadings, own, cost):
        # With as many edges but other sources, the orders may still be lower.
        better = edges(rows) <= edges(own) or value < cost(own) + 0.5
        if not (better or fit.noise_correction) or sources(rows) in spent:
            continue
        alike = sorted(
            (r for r in range(len(direction)) if direction[r] in sources(rows)), key=place
        )
        first = [next(r for r in alike if direction[r] == direction[row]) for row in rows]
        chosen = minimum_phase_choice(first, loadings, alike, zeros)
        chosen = chosen or (first if fit.noise_correction else None)
        if chosen and frozenset(part.nodes[row] for row in chosen) not in tried:
            yield _rebased(part, chosen, _edges_on(responses, chosen))


def _correlation(fit: Fit) -> Array:
    rank = len(fit.part.leading)
    covariance = fit.noise_covariance[:rank, :rank]
    spread = np.sqrt(np.diagonal(covariance))
    return np.asarray(covariance / np.outer(spread, spread) + 1e-9 * np.eye(rank))


def _responses(fit: Fit) -> Array:
    """H's impulse responses by row, source and lag, for sources of unit variance."""
    part, variances = fit.part, fit.variances
    responses = np.zeros((len(part.nodes), len(part.leading), _LAGS))
    for term in part.terms:
        if term.matrix == "H":
            response = rational.impulse_response(term.num, term.den, _LAGS)
            spread = np.sqrt(variances[term.source])
            responses[part.row[term.target], part.row[term.source]] = spread * response
    return responses


def _edges_on(responses: Array, rows: Sequence[int]) -> Array:
    """Which entries of H are left if these rows lead."""
    inverse = _unmixing(responses[list(rows), :, 0])
    mixed = np.linalg.norm(np.einsum("jsl,st->jtl", responses, inverse), axis=2)
    edges = np.asarray(mixed > _CANCELLED_SUM * np.linalg.norm(responses, axis=2) @ np.abs(inverse))
    edges[list(rows), range(len(rows))] = True
    return edges


def _unmixing(direct: Array) -> Array:
    """The inverse of H_a(∞), with zeros where its terms all but cancel."""
    inverse = np.linalg.inv(direct)
    size = np.abs(inverse) @ np.abs(direct) @ np.abs(inverse)
    small = np.abs(inverse) <= _DIRECT_CANCELLED * size
    # An entry that is small beside its summands is kept if it carries much of a source.
    small &= np.abs(inverse * direct.T) < _DIRECT_CANCELLED
    return np.where(small, 0.0, inverse)


def _rebased(part: Part, rows: Sequence[int], edges: Array) -> Part:
    """The part with `rows` as its leading nodes, by Lemma 1, and only the `edges` of H."""
    noise = [term for term in part.terms if term.matrix == "H"]
    direct = np.zeros((len(part.nodes), len(part.leading)))
    for term in noise:
        direct[part.row[term.target], part.row[term.source]] = term.num[0]
    inverse = _unmixing(direct[list(rows)])
    leading = [part.nodes[row] for row in rows]
    terms = [term for term in part.terms if term.is_module or term.matrix == SENSOR]
    for row, slot in np.argwhere(edges).tolist():
        target, source = part.nodes[row], leading[slot]
        weights = [(inverse[part.row[t.source], slot], t) for t in noise if t.target == target]
        summands = [(weight, term.num, term.den) for weight, term in weights if weight]
        if not summands:
            continue
        num, den = rational.weighted_sum(summands)
        if target in leading:
            num[0] = float(source == target)
        if num.any():
            delay, own = int(np.flatnonzero(num)[0]), source == target
            earliest = int(target in leading and not own)
            terms.append(Term("H", source, target, num, den, delay, Unknown(), earliest, not own))
    rebased = Part.of(leading, (node for node in part.nodes if node not in leading), terms)
    if not any(term.matrix == SOURCE for term in part.terms):
        return rebased
    mixing = direct[list(rows)]
    return with_covariance(rebased, mixing @ source_covariance(part)[0] @ mixing.T, 1e-4)
