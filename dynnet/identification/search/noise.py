"""Moves in the covariance of the noise: noisy sensors, correlated sources, and the rank."""

import logging
from collections.abc import Iterable, Iterator
from itertools import combinations, product

import attrs
import networkx as nx
import numpy as np

from dynnet.identification.likelihood.base import AnyFit, Direction, Fit
from dynnet.identification.parametrisations.polynomials import (
    CORRELATION,
    SENSOR,
    SOURCE,
    Part,
    Term,
    TermKey,
)
from dynnet.identification.search.growth import Move
from dynnet.identification.search.loop import Search
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.thresholds import GROWTH_MARGIN, NEW_SOURCE_POLES, SOURCE_MARGIN
from dynnet.model.description import Model
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram

_LOG = logging.getLogger(__name__)
# A source is idle if its Wald statistic is below this share of its penalty. An empirical choice.
_IDLE = 0.3
# A start that raises the deviance by this much per sample gets no descent. An empirical choice.
_MOST_RISE_PER_SAMPLE = 0.03


def new_sensors(model: Model, fit: Fit, penalties: Penalties) -> Iterator[Move]:
    """Moves that add noise to a sensor, except at a terminal node with a source of its own."""
    lumped = set(model.terminal).intersection(fit.part.sources)
    for node in model.measured:
        if node not in lumped and (SENSOR, node, node) not in fit.part.by_key:
            yield _addition(Term.scalar(SENSOR, node, node, 0.0, True), penalties)


def new_sources(fit: Fit, penalties: Penalties) -> Iterator[Move]:
    """Moves that add a noise source to a dependent node, one for each of `NEW_SOURCE_POLES`."""
    for node, pole in product(fit.part.dependent, NEW_SOURCE_POLES):
        den = np.array([1.0, -pole] if pole else [1.0])
        own = Term("H", node, node, np.ones(1), den, 0, earliest=0)
        term = Term.scalar(SOURCE, node, node, 0.0, False)
        # The real part of this fraction is the spectrum of `own`, but for a factor.
        direction = Direction(*term.key, np.array([1.0, pole]), den)
        threshold = penalties.of_size(term) + penalties.of_size(own)
        yield Move((term.key, pole), term, (direction,), threshold, companions=(own,))


def new_correlations(fit: Fit, penalties: Penalties) -> Iterator[Move]:
    """Moves that add an entry of C between two sources that have none."""
    return (_addition(term, penalties) for term in _absent_correlations(fit.part))


def with_correlations(part: Part, pairs: Iterable[tuple[str, str]]) -> Part:
    """The part with an entry of C, at zero, for each pair of sources that has none."""
    wanted = set(map(frozenset, pairs))
    terms = (term for term in _absent_correlations(part) if frozenset(term.key[1:]) in wanted)
    return part.with_terms({term.key: term for term in terms})


def _absent_correlations(part: Part) -> Iterator[Term]:
    """The entries of C that the part lacks, at zero, directed so that C stays triangular."""
    links = nx.DiGraph(term.key[1:] for term in part.terms if term.matrix == CORRELATION)
    links.add_nodes_from(part.sources)
    for source, target in combinations(nx.lexicographical_topological_sort(links, part.row.get), 2):
        if not links.has_edge(source, target):
            yield Term.scalar(CORRELATION, source, target, 0.0, True)


def _addition(term: Term, penalties: Penalties) -> Move:
    direction = Direction(*term.key, np.ones(1), np.ones(1))
    return Move(term.key, term, (direction,), GROWTH_MARGIN * penalties.of_size(term))


def with_covariance(part: Part, covariance: Array, least_share: float) -> Part:
    """The part with D and C set to factor Λ = `covariance`.

    Each source is regressed on the earlier ones. An entry of C is dropped if it explains no more
    than `least_share` of the variance that the regression leaves.
    """
    changes: dict[TermKey, Term | None] = {
        term.key: None for term in part.terms if term.matrix in (SOURCE, CORRELATION)
    }
    for index, node in enumerate(part.sources):
        parents = list(range(index))
        while True:
            inverse = solve_gram(covariance[np.ix_(parents, parents)], np.eye(len(parents)))
            weights = inverse @ covariance[parents, index]
            left = max(covariance[index, index] - weights @ covariance[parents, index], 0.0)
            shares = weights**2 / np.diagonal(inverse)
            if not parents or shares.min() > least_share * left:
                break
            del parents[int(shares.argmin())]
        terms = [Term.scalar(SOURCE, node, node, left, False)]
        terms += [
            Term.scalar(CORRELATION, part.sources[parent], node, weight, True)
            for parent, weight in zip(parents, weights.tolist(), strict=True)
        ]
        changes |= {term.key: term for term in terms}
    return part.with_terms(changes)


def without_idle_source(search: Search[AnyFit], fit: AnyFit) -> AnyFit:
    """The fit without a source of negligible variance, if that scores better.

    The edges of such a source are not identifiable.
    """
    return _first_better(search, fit, _weak_sources(fit, search.penalties, _IDLE), 0.0)


def with_lower_rank(search: Search[AnyFit], fit: AnyFit) -> AnyFit:
    """The fit without a source that has little noise of its own, if that scores better."""
    return _first_better(search, fit, _weak_sources(fit, search.penalties, SOURCE_MARGIN), 0.0)


def with_rank(rank: int, search: Search[AnyFit], fit: AnyFit) -> AnyFit:
    """The fit without its weakest source, if it has more than `rank`."""
    if len(fit.part.sources) <= rank:
        return fit
    return _without(search, fit, *next(_weak_sources(fit, search.penalties, np.inf)))


def with_sensor_for_source(model: Model, search: Search[AnyFit], fit: AnyFit) -> AnyFit:
    """The fit with a sensor in place of a node's source, if that scores better.

    The two differ only in whether the node passes the noise on, which the data may hardly show. So
    where other sensors are noisy, the sensor's higher penalty is waived.
    """
    part, options = fit.part, []
    others = any(term.matrix == SENSOR for term in part.terms)
    for node in (node for node in part.sources if node in model.measured):
        own, size = part.by_key["H", node, node], part.by_key[SOURCE, node, node].num[0]
        noise = [
            term for term in part.terms if term.matrix in ("H", CORRELATION) and term is not own
        ]
        receives = any(term.target == node for term in noise)
        if (receives or not own.size) and (others or node not in model.terminal):
            old = part.by_key.get((SENSOR, node, node))
            sensor = Term.scalar(SENSOR, node, node, size + (old.num[0] if old else 0.0), True)
            start = part.with_terms({sensor.key: sensor})
            trial = search.fitted(_without_source(start, node), fit, 0)
            if trial.deviance - fit.deviance < _MOST_RISE_PER_SAMPLE * search.penalties.samples:
                options.append((node, [start]))
    return _first_better(search, fit, options, 2 * search.penalties.edge * others)


def _weak_sources(fit: Fit, penalties: Penalties, share: float) -> Iterator[tuple[str, list[Part]]]:
    """The sources whose Wald statistic ``D² / var D`` is below `share` times their penalty.

    They come weakest first, each with two starts for a fit without it: θ conditional on a variance
    of zero, and θ as it is.
    """
    part, covariance = fit.part, fit.quadratic.covariance()
    options = []
    for term, span in zip(part.terms, part.spans, strict=True):
        if term.matrix == SOURCE:
            own = part.by_key["H", term.target, term.target]
            loss = term.num[0] ** 2 / covariance[span.start, span.start]
            if loss < share * (penalties.of_size(term) + penalties.of_size(own)):
                options.append((loss, term.target, span.start))
    for _, node, place in sorted(options):
        step = -covariance[place] * part.coefficients[place] / covariance[place, place]
        yield node, [part.with_coefficients(part.coefficients + step), part]


def _first_better(
    search: Search[AnyFit], fit: AnyFit, options: Iterable[tuple[str, list[Part]]], bonus: float
) -> AnyFit:
    for node, starts in options:
        if search.is_new(("source", fit.part.by_key["H", node, node].state, bonus)):
            trial = _without(search, fit, node, starts)
            change = search.penalties.score(trial) - search.penalties.score(fit)
            _LOG.debug("Leaving out the source at %s changes the score by %.1f.", node, change)
            if change < bonus:
                return trial
    return fit


def _without(search: Search[AnyFit], fit: AnyFit, node: str, starts: Iterable[Part]) -> AnyFit:
    fits = [search.fitted(_without_source(start, node), fit, 0) for start in starts]
    return search.pruned(search.fitted(min(fits, key=lambda one: one.deviance).part))


def _without_source(part: Part, node: str) -> Part:
    """The part in which a node's source is the sum ``Σ C e`` of others, which take its edges."""
    parents = [t for t in part.terms if t.matrix == CORRELATION and t.target == node]
    leaving = [t for t in part.terms if t.source == node and t.matrix in ("H", CORRELATION)]
    changes: dict[TermKey, Term | None] = {term.key: None for term in [*parents, *leaving]}
    changes[SOURCE, node, node] = None
    for term in part.terms:
        if term.matrix == "H" and term.target == node and not term.own:
            changes[term.key] = attrs.evolve(term, earliest=0)
    for parent in parents:
        for term in leaving:
            key = term.matrix, parent.source, term.target
            old = changes.get(key) or part.by_key.get(key)
            num, den = rational.weighted_sum(
                [(parent.num[0], term.num, term.den), *([(1.0, old.num, old.den)] if old else [])]
            )
            like = old or attrs.evolve(term, source=parent.source, optional=True)
            delay = min(term.delay, like.delay)
            num = np.pad(num, (0, max(delay + 1 - len(num), 0)))
            changes[key] = attrs.evolve(like, num=num, den=den, delay=delay)
    terms = part.with_terms(changes).terms
    dependent = dict.fromkeys((*part.dependent, node))
    return Part.of((one for one in part.leading if one != node), dependent, terms)
