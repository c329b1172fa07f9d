"""The search among a few rows with noisy sensors: sensors, edges of H, Λ, and which nodes lead."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations

import attrs
import numpy as np
from numpy.polynomial import polynomial

from dynnet.identification.likelihood.banded import Banded, BandedFit
from dynnet.identification.likelihood.base import Direction, Fit
from dynnet.identification.parametrisations.polynomials import (
    CORRELATION,
    SENSOR,
    SOURCE,
    Part,
    Term,
    TermKey,
)
from dynnet.identification.search.growth import Move
from dynnet.identification.search.loop import Budget, Search
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.sparse.blocks import STEPS_PER_ROW
from dynnet.identification.thresholds import GROWTH_MARGIN
from dynnet.numerics.arrays import padded
from dynnet.numerics.least_squares import solve_gram

Changes = dict[TermKey, Term | None]

# A dependent node starts as the sum of at most this many sources, and the search may add more.
# Empirical.
MOST_FOLLOWED = 3
# If dropping a source loses less than this many penalties of an edge, higher orders are tried to
# recover the loss. Empirical.
_WITHIN_REACH = 10
# The (lag, pole) pairs with which a new edge of H is screened. Empirical.
_SHAPES = (0, 0.0), (1, 0.0), (1, 0.7), (2, 0.0)


@attrs.frozen
class SensorPenalties(Penalties):
    """The penalties once some sensors are known to be noisy, which makes the next one likelier."""

    choice: float = attrs.field(kw_only=True)
    """Twice the log of the odds against a noisy sensor: 2 log L for the first, as for an edge."""

    @classmethod
    def given(cls, penalties: Penalties, noisy: int, nodes: int) -> "SensorPenalties":
        """The penalties when `noisy` of the `nodes` have a noisy sensor."""
        choice = 2 * np.log(max((nodes - noisy) / (noisy + 1), 1))
        return cls(*attrs.astuple(penalties), choice=float(choice))

    def of_size(self, term: Term | None) -> float:
        if term is not None and term.matrix == SENSOR:
            return self.coefficient + self.choice * term.optional
        return super().of_size(term)


@attrs.frozen(eq=False)
class Visit:
    """A local search over the terms around the `core` rows, which also tries the `sensors`.

    Attributes
    ----------
    least
        The least variance at each row that counts as noise of its own.
    open_edges, open_rank
        Whether edges of H may be added, and whether the leading nodes may change.
    """

    core: tuple[str, ...]
    likelihood: Banded
    part: Part
    sensors: tuple[Term, ...]
    penalties: SensorPenalties
    least: Mapping[str, float]
    open_edges: bool
    open_rank: bool

    def best(self) -> BandedFit:
        """The fit that no move improves."""
        budget = Budget(STEPS_PER_ROW * (len(self.core) + 1) * len(self.part.nodes))
        exchanges = [self._exchanged] * self.open_rank
        search = Search(self.likelihood, self.penalties, False, budget, [self._new], exchanges)
        # Start with every sensor in, since edges of H can hide its noise from the score test.
        start = self.part.with_terms({term.key: term for term in self.sensors})
        return search.improved([search.fitted(start)])[0]

    def _new(self, fit: Fit, penalties: Penalties) -> Iterator[Move]:
        """The moves that pass a screen and add a correlation, or an edge of H into the core."""
        assert isinstance(fit, BandedFit)
        present = {term.key for term in (*fit.part.terms, *self.likelihood.held)}
        direct = fit.first_look(np.ones(1), np.ones(1))
        terms = [
            correlation(*pair, 0.0)
            for pair in combinations(fit.sources, 2)
            if pair[0] in self.core
            if sum(direct[fit.part.row[a], fit.columns[False, b]] for a, b in (pair, pair[::-1]))
            > penalties.coefficient / 2
        ]
        for lag, pole in _SHAPES if self.open_edges else ():
            gains = fit.first_look(np.eye(lag + 1)[lag], np.array([1, -pole]))
            terms += [
                _edge(source, node, lag, pole, int(node in fit.sources))
                for node in self.core
                for source in fit.sources
                if lag or node not in fit.sources
                if gains[fit.part.row[node], fit.columns[False, source]] > penalties.coefficient / 2
            ]
        for term in terms:
            if term.key not in present:
                unit = np.eye(len(term.num))[-1]
                name = term.key, term.orders
                threshold = GROWTH_MARGIN * penalties.of_size(term)
                yield Move(name, term, (Direction(*term.key, unit, term.den),), threshold)

    def _exchanged(self, search: Search[BandedFit], fit: BandedFit) -> BandedFit:
        """The fit with one source added or removed, if that is better.

        A source that is a sum of others has a lower penalty than the edges which express that sum.
        So a node leads only if its source also lowers the deviance by the penalty of an edge.
        """
        for node in filter(lambda node: search.is_new(("rank", node)), self.core):
            leads = node in fit.sources
            changes = self._following(fit, node) if leads else self._leading(fit, node)
            if not changes:
                continue
            trial = search.fitted(fit.part.with_terms(changes))
            if (
                leads
                and 1 < (trial.deviance - fit.deviance) / self.penalties.new_edge < _WITHIN_REACH
            ):
                # The source may have made up for orders that are too low.
                trial = search.grown(trial.part)
            if leads or trial.deviance < fit.deviance - self.penalties.new_edge:
                trial = search.pruned(trial)
                more, fewer = (fit, trial) if leads else (trial, fit)
                if self._needs_source(more, fewer, node) != leads:
                    return trial
        return fit

    def _needs_source(self, more: BandedFit, fewer: BandedFit, node: str) -> bool:
        return (
            more.deviance < fewer.deviance - self.penalties.new_edge
            and self.penalties.score(more) < self.penalties.score(fewer)
            and _regression(more, node)[1] > self.least[node]
        )

    def _following(self, fit: BandedFit, node: str) -> Changes:
        """The changes that drop a node's source, if it is correlated, weak or white."""
        if any(term.key[:2] == ("H", node) for term in self.likelihood.held):
            return {}
        weights, left = _regression(fit, node)
        gram, terms = fit.quadratic.gram, fit.part.by_key
        place = fit.part.spans[fit.part.terms.index(terms[SOURCE, node, node])].start
        spread = solve_gram(gram, np.eye(len(gram))[place])[place]
        weak = left < max(self.least[node], np.sqrt(2 * self.penalties.coefficient * abs(spread)))
        # White noise is taken for a sensor's only where most sensors are noisy.
        white = not terms["H", node, node].size and not self.penalties.choice
        if not (weights or weak or white):
            return {}
        changes = following((*self.likelihood.held, *fit.part.terms), node, weights)
        changes |= {term.key: term for term in self._sensors_at([node, *weights], fit)}
        own = changes.get((SENSOR, node, node)) or terms.get((SENSOR, node, node))
        if own and own.size:
            changes[own.key] = attrs.evolve(own, num=own.num + max(left, 0.0))
        elif left > terms[SOURCE, node, node].num[0] / 2 and not weak:
            # No sensor can take over what the other sources leave.
            return {}
        return changes

    def _sensors_at(self, nodes: Iterable[str], fit: Fit) -> Iterator[Term]:
        """The terms of the sensors at `nodes` that may be noisy, but are absent from the fit."""
        terms = (*self.sensors, *self.part.terms)
        absent = (t for t in terms if t.matrix == SENSOR and t.key not in fit.part.by_key)
        return (term for term in absent if term.source in nodes)

    def _leading(self, fit: BandedFit, node: str) -> Changes:
        """The changes that give a dependent node a source, correlated with those it follows."""
        entering = [t for t in fit.part.terms if t.matrix == "H" and t.target == node]
        changes: Changes = {t.key: attrs.evolve(t, earliest=1) for t in entering}
        direct = [term for term in entering if not term.delay]
        if any(term.source not in fit.sources for term in direct):
            return {}
        places = [fit.columns[False, term.source] for term in direct]
        gains = np.array([term.num[0] for term in direct])
        shared = fit.factors[1][np.ix_(places, places)] @ gains
        num, den = np.ones(1), np.array([1.0, 0.0])
        if direct:
            main = direct[int(np.argmax(gains * shared))]
            num, den = main.num / main.num[0], main.den if len(main.den) > 1 else den
        terms = [
            Term("H", node, node, num, den, 0, earliest=0),
            Term.scalar(SOURCE, node, node, gains @ shared + fit.variances[node] / 2, False),
            *(_edge(term.source, node, 1, 0.0, 1) for term in direct),
            *(correlation(t.source, node, one) for t, one in zip(direct, shared, strict=True)),
        ]
        return changes | {term.key: term for term in terms}


def visited(visit: Visit) -> Changes:
    """The changes that the local search makes to the terms, or none if its fit failed."""
    fit = visit.best()
    if not np.isfinite(fit.deviance):
        return {}
    return dict.fromkeys(visit.part.by_key) | dict(fit.part.by_key)


def following(terms: Iterable[Term], node: str, weights: Mapping[str, float]) -> Changes:
    """The changes that make a node's source the sum of others, which then take over its edges."""
    present = {term.key: term for term in terms}
    changes: Changes = {}
    for key, term in present.items():
        if term.matrix in (SOURCE, CORRELATION) and node in key[1:]:
            changes[key] = None
        elif term.matrix == "H" and term.target == node and not term.own:
            changes.setdefault(key, attrs.evolve(term, earliest=0))
        elif key[:2] == ("H", node):
            changes[key] = None
            for source, weight in weights.items():
                new = attrs.evolve(term, source=source, num=weight * term.num, optional=True)
                changes[new.key] = new
    for key, changed in changes.items():
        if changed and (old := present.get(key)) and changed.num is not old.num:
            changes[key] = _sum(old, changed)
    return changes


def _sum(old: Term, new: Term) -> Term:
    """An edge with another added to it. Pruning lowers its orders again."""
    num = polynomial.polyadd(np.convolve(old.num, new.den), np.convolve(new.num, old.den))
    delay, earliest = min(old.delay, new.delay), min(old.earliest, new.earliest)
    num, den = padded(num, max(len(num), delay + 1)), np.convolve(old.den, new.den)
    return attrs.evolve(old, num=num, den=den, delay=delay, earliest=earliest)


def correlation(first: str, second: str, value: float) -> Term:
    """An entry of Λ off its diagonal."""
    return Term.scalar(CORRELATION, min(first, second), max(first, second), value, True)


def _edge(source: str, target: str, lag: int, pole: float, earliest: int) -> Term:
    den = np.array([1.0, -pole] if pole else [1.0])
    return Term("H", source, target, np.zeros(lag + 1), den, lag, earliest=earliest, optional=True)


def _regression(fit: BandedFit, node: str) -> tuple[dict[str, float], float]:
    """A source as a sum of the few that explain most of it, and the variance that those leave."""
    covariance, own = fit.noise_covariance, fit.sources.index(node)
    others = [index for index in np.flatnonzero(covariance[own]).tolist() if index != own]
    while True:
        block = covariance[np.ix_(others, others)]
        scale = np.sqrt(np.diagonal(block)) + 1e-150
        sizes = np.linalg.pinv(block / np.outer(scale, scale)) @ (covariance[others, own] / scale)
        if len(others) <= MOST_FOLLOWED:
            break
        del others[int(np.abs(sizes).argmin())]
    weights = {fit.sources[i]: one for i, one in zip(others, (sizes / scale).tolist(), strict=True)}
    return weights, float(covariance[own, own] - sizes / scale @ covariance[others, own])
