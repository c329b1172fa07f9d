"""What each move would do to the score, by the quadratic model of the likelihood around a fit.

A move adds at most one term, and drops those that are then needless. So it may add, drop or reverse
a module, change its delay or its shape, or exchange it for shared noise.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dynnet.identification.topology.fit import GraphFit, feasible, split
from dynnet.identification.topology.terms import GraphEdge, Group, places_of
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram


class GraphMove(NamedTuple):
    """A step from one graph to another, and the estimated `change` of the score."""

    change: float
    added: GraphEdge | None
    dropped: frozenset[GraphEdge]
    objective: float = 0.0
    """The part of that change which is in the deviance and θᵀθ."""

    @property
    def terms(self) -> frozenset[GraphEdge]:
        """The terms that the move adds or drops."""
        return self.dropped | {self.added} if self.added else self.dropped

    @property
    def rows(self) -> set[int]:
        """The rows that the move's terms affect."""
        return {row for term in self.terms for row in term.rows}


class _Posterior(NamedTuple):
    """The Gaussian posterior of the coefficients of some terms, which lie at `places`."""

    mean: Array
    covariance: Array
    places: dict[GraphEdge, slice]

    def loss(self, term: GraphEdge) -> tuple[float, float]:
        """What dropping a term adds to `GraphFit.objective`, and to the score's log determinant.

        For its mean m and covariance C, these are Wald's ``mᵀ C⁻¹ m`` and ``log det C``.
        """
        place = self.places[term]
        factor, solved, failed = lapack.dposv(self.covariance[place, place], self.mean[place])
        if failed:
            return np.inf, 0.0
        return self.mean[place] @ solved, 2 * np.log(factor.diagonal()).sum()

    def without(self, term: GraphEdge) -> "_Posterior":
        place = self.places[term]
        gain = np.linalg.solve(self.covariance[place, place], self.covariance[place]).T
        return _Posterior(
            self.mean - gain @ self.mean[place],
            self.covariance - gain @ self.covariance[place],
            {one: where for one, where in self.places.items() if one != term},
        )


def losses(fit: GraphFit) -> dict[GraphEdge, float]:
    """The estimated rise in the objective if each term were dropped and the rest refitted."""
    posterior = _Posterior(fit.theta, np.linalg.inv(fit.precision), places_of(fit.terms))
    return {term: posterior.loss(term)[0] for term in fit.terms}


def moves(fit: GraphFit, candidates: Sequence[GraphEdge]) -> Iterator[GraphMove]:
    """The moves that drop one term, and those that add a candidate and drop others in turn."""
    graphs, places = fit.problem.graphs, places_of(fit.terms)
    covariance = np.linalg.inv(fit.precision)
    shift = covariance @ (fit.derivatives.gradient(fit.terms) - fit.theta)
    whole = _Posterior(fit.theta + shift, covariance, places)
    counts = Counter(graphs.options[term.pair].group for term in fit.terms)
    for term in fit.terms:
        if group := graphs.options[term.pair].group:
            rise, volume = whole.loss(term)
            saved = graphs.of_next(group, counts[group] - 1) + graphs.of_kernel(term)
            yield GraphMove(rise + volume - saved, None, frozenset([term]), rise)
    if not candidates:
        return
    cross, gradient = (
        fit.derivatives.information(fit.terms, candidates),
        fit.derivatives.gradient(candidates),
    )
    regression, rows = covariance @ cross, {t: t.rows for t in fit.terms if t.pair.kind != "level"}
    information = fit.derivatives.own_information(candidates)
    for term, place in places_of(candidates).items():
        unshared = information[term] - cross[:, place].T @ regression[:, place]
        own = np.linalg.inv(unshared + np.eye(len(unshared)))
        left = gradient[place] - shift @ cross[:, place]
        mean = own @ left
        if term.pair.kind == "sensor" and mean[0] <= 0:
            continue
        near = [one for one, own in rows.items() if own & term.rows or _reads(one, term)]
        index = np.array(
            [i for one in near for i in range(places[one].start, places[one].stop)], int
        )
        slope = regression[index, place]
        posterior = _Posterior(
            whole.mean[index] - slope @ mean,
            covariance[np.ix_(index, index)] + slope @ own @ slope.T,
            places_of(near),
        )
        added = GraphMove(-left @ mean - np.linalg.slogdet(own)[1], term, frozenset(), -left @ mean)
        yield from _pruned(fit, term, added, posterior, counts.copy())


def _reads(edge: GraphEdge, sensor: GraphEdge) -> bool:
    """Whether an edge starts at a sensor's node, so that it may only make up for its noise."""
    return sensor.pair.kind == "sensor" and edge.pair.source == sensor.pair.target


def _pruned(
    fit: GraphFit,
    term: GraphEdge,
    move: GraphMove,
    posterior: _Posterior,
    counts: Counter[Group | None],
) -> Iterator[GraphMove]:
    graphs = fit.problem.graphs
    change, deviance, dropped = move.change + graphs.of_kernel(term), move.objective, move.dropped
    same = next((one for one in posterior.places if one.pair == term.pair), None)
    if same is None:
        group = graphs.options[term.pair].group
        change += graphs.of_next(group, counts[group])
        counts[group] += 1
    else:
        rise, volume = posterior.loss(same)
        change, deviance = change + rise + volume - graphs.of_kernel(same), deviance + rise
        dropped, posterior = frozenset([same]), posterior.without(same)
    yield GraphMove(change, term, dropped, deviance)
    while True:
        losses = []
        for one in posterior.places:
            if group := graphs.options[one.pair].group:
                rise, volume = posterior.loss(one)
                saved = graphs.of_next(group, counts[group] - 1) + graphs.of_kernel(one)
                losses.append((rise + volume - saved, rise, one))
        if not losses:
            return
        loss, rise, one = min(losses)
        change, deviance, dropped = change + loss, deviance + rise, dropped | {one}
        yield GraphMove(change, term, dropped, deviance)
        if loss > 0:
            return
        counts[graphs.options[one.pair].group] -= 1
        posterior = posterior.without(one)


def after(fit: GraphFit, chosen: Sequence[GraphMove]) -> list[GraphEdge]:
    """The terms of the graph that some moves lead to."""
    dropped = {term for move in chosen for term in move.dropped}
    return [t for t in fit.terms if t not in dropped] + [m.added for m in chosen if m.added]


def started(fit: GraphFit, terms: Sequence[GraphEdge]) -> GraphFit:
    """The fit of another graph at the best of a full, a half and no step of the quadratic model."""
    new = [term for term in terms if term not in fit.values]
    places = places_of([*fit.terms, *new])
    known = len(fit.theta)
    precision = np.eye(max(place.stop for place in places.values()))
    precision[:known, :known] = fit.precision
    if new:
        precision[:, known:] += fit.derivatives.information(list(places), new)
        precision[known:, :known] = precision[:known, known:].T
    theta = np.pad(fit.theta, (0, len(precision) - known))
    right = fit.derivatives.gradient(list(places)) + precision @ theta - theta
    index = np.concatenate([np.arange(places[term].start, places[term].stop) for term in terms])
    expected = solve_gram(precision[np.ix_(index, index)], right[index])
    trials = (theta[index] + share * (expected - theta[index]) for share in (1, 0.5, 0))
    fits = [feasible(fit.problem, split(terms, one)) for one in trials]
    return min(fits, key=lambda one: one.objective)
