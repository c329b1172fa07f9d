"""The search over orders and noise edges: grow, fit, prune, and keep what lowers the score."""

import logging
import math
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from typing import Generic, TypeAlias

import attrs
import networkx as nx
import numpy as np

from dynnet.identification.likelihood.base import AnyFit, Fit, Likelihood
from dynnet.identification.optimiser import descend
from dynnet.identification.parametrisations.polynomials import Part
from dynnet.identification.search import growth
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.search.pruning import prunings
from dynnet.identification.search.reduction import reductions
from dynnet.identification.thresholds import SEARCH_STOP

_LOG = logging.getLogger(__name__)
# Bounds the rounds of growing and pruning in `Search.improved`. An empirical choice.
_MOST_ROUNDS = 30
# Once the budget is spent, pruning stops after more failed cuts than this. An empirical choice.
_MOST_LATE_FAILURES = 4
# The steps in each descent of the coarse fit, `Search.grown`, and its most rounds. A few steps are
# enough to reveal large missing terms. Both are empirical choices.
_COARSE_STEPS = 6
_MOST_COARSE_ROUNDS = 6
# The least gain in deviance in the coarse fit, in multiples of a coefficient's penalty. Empirical.
_LEAST_COARSE_GAIN = 3
# A move must lower the score by this much. Less may only mean that one descent converged further.
_LEAST_MOVE_GAIN = 1.0

Addition: TypeAlias = Callable[[Fit, Penalties], Iterable[growth.Move]]
Exchange: TypeAlias = Callable[["Search[AnyFit]", AnyFit], AnyFit]


@attrs.define
class Budget:
    """The optimiser's steps so far, each weighted by its number of rows, and their limit.

    Data that no model of this kind fits would otherwise keep the search busy for many minutes. The
    limit counts steps instead of time, so that results are reproducible.
    """

    limit: float = math.inf
    steps: int = 0

    @property
    def spent(self) -> bool:
        """Whether the limit is exceeded, after which the search does only what it must."""
        return self.steps > self.limit


@attrs.frozen(eq=False)
class Search(Generic[AnyFit]):
    """The search on one likelihood.

    Attributes
    ----------
    new_edges
        Whether it may add edges to H.
    additions
        Functions that propose further kinds of term for the score test.
    exchanges
        Moves that only a refit can judge. Each returns a fit that scores better, or else the one
        that it was given. They are tried once nothing is left to add.
    removals
        Exchanges that are tried whenever pruning ends.
    """

    likelihood: Likelihood[AnyFit]
    penalties: Penalties
    new_edges: bool
    budget: Budget
    additions: Sequence[Addition] = ()
    exchanges: Sequence[Exchange[AnyFit]] = ()
    removals: Sequence[Exchange[AnyFit]] = ()
    _failed: set[Hashable] = attrs.field(init=False, factory=set)

    def is_new(self, name: Hashable) -> bool:
        """Whether an exchange of this name has yet to be tried. The call marks it as tried."""
        new = name not in self._failed
        self._failed.add(name)
        return new

    def fitted(
        self, part: Part, near: AnyFit | None = None, iterations: int = SEARCH_STOP.iterations
    ) -> AnyFit:
        """The fit after a descent from this part, with its structure held."""
        with np.errstate(all="ignore"):
            start = self.likelihood.at(self.likelihood.admissible(part), near)
        fit = descend(
            start, SEARCH_STOP.tolerance, min(iterations, 2) if self.budget.spent else iterations
        )
        # With an exact relation a step needs corrections and twice the work, so it counts double.
        self.budget.steps += (fit.iterations + 1) * len(part.nodes) * (1 + fit.in_valley)
        return fit

    def pruned(self, fit: AnyFit) -> AnyFit:
        """The fit without the coefficients and edges that gain less than their penalty."""
        barred, failures = set(self._failed), 0
        while np.isfinite(fit.deviance):
            cuts = prunings(fit, self.penalties, barred)
            if not self.budget.spent:
                cuts = cuts or reductions(fit, self.penalties, barred)
            elif failures > _MOST_LATE_FAILURES and all(
                term.extra_coefficients <= 0 for term in fit.part.terms
            ):
                break
            if not cuts:
                break
            while cuts:
                trial = self.fitted(cuts[-1].part, fit)
                loss = self.penalties.score(trial) - self.penalties.score(fit)
                _LOG.debug("%d cuts change the score by %.1f.", len(cuts), loss)
                if loss < 0:
                    fit = trial
                    break
                failures += 1
                if len(cuts) == 1:
                    barred.add(cuts[0].name)
                    if loss > self.penalties.coefficient:
                        self._failed.add(cuts[0].name)
                cuts = cuts[: len(cuts) // 2]
        return self._exchanged(fit, self.removals)

    def grown(self, part: Part) -> AnyFit:
        """Coarse fit: add only the terms whose score test exceeds `_LEAST_COARSE_GAIN` penalties.

        Nothing is pruned, so the result may have more terms than it needs.
        """
        fit, large = (
            self.fitted(part, iterations=_COARSE_STEPS),
            _LEAST_COARSE_GAIN * self.penalties.coefficient,
        )
        for _ in range(_MOST_COARSE_ROUNDS if np.isfinite(fit.deviance) else 0):
            found = growth.strongest(self._moves(fit, ()))
            found = [
                move for move in found if move.gain > large and move.term.extra_coefficients <= 0
            ]
            if not found:
                break
            trial = self.fitted(growth.applied(fit.part, found), fit, _COARSE_STEPS)
            if not trial.deviance < fit.deviance - large:
                break
            fit = trial
        return fit

    def improved(self, fits: Sequence[AnyFit]) -> list[AnyFit]:
        """Grow, prune and exchange until no move lowers the score.

        Moves may join parts, and pruning may split them.
        """
        fits = self.regrouped([self.pruned(fit) for fit in fits])
        barred: set[Hashable] = set()
        for _ in range(_MOST_ROUNDS):
            if not self.budget.spent and (found := self._moves(self.joined(fits), barred)):
                results = []
                for group, own in _groups(fits, found):
                    better = self._after(group, growth.strongest(own), barred) if own else None
                    results += group if better is None else [better]
            elif (results := [self._exchanged(fit, self.exchanges) for fit in fits]) == fits:
                break
            fits = self.regrouped(results)
        return fits

    def joined(self, fits: Sequence[AnyFit]) -> AnyFit:
        """Several fits as one."""
        return self.likelihood.joined(fits)

    def regrouped(self, fits: Sequence[AnyFit]) -> list[AnyFit]:
        """The fits regrouped into the smallest parts that can be solved separately."""
        same = {frozenset(fit.part.nodes): fit for fit in fits}
        parts = self.likelihood.apart(self.joined(fits), self.penalties.correlation)
        return [same.get(frozenset(part.nodes)) or self.fitted(part) for part in parts]

    def _moves(self, fit: AnyFit, barred: Container[Hashable]) -> list[growth.Move]:
        if not np.isfinite(fit.deviance):
            return []
        others = (move for addition in self.additions for move in addition(fit, self.penalties))
        return growth.moves(fit, self.penalties, barred, self.new_edges, others)

    def _exchanged(self, fit: AnyFit, exchanges: Sequence[Exchange[AnyFit]]) -> AnyFit:
        for exchange in exchanges if np.isfinite(fit.deviance) else ():
            while (other := exchange(self, fit)) is not fit:
                fit = other
        return fit

    def _after(
        self, group: Sequence[AnyFit], moves: list[growth.Move], barred: set[Hashable]
    ) -> AnyFit | None:
        """The group as one fit after the moves and pruning, or `None` if it scores no better.

        After a failure, the better half of the moves is tried.
        """
        before, score = self.joined(group), sum(map(self.penalties.score, group))
        while moves:
            grown = self.fitted(growth.applied(before.part, moves), before)
            trial = self.pruned(grown)
            change = self.penalties.score(trial) - score
            _LOG.debug("Growing %s changes the score by %.1f.", [m.name for m in moves], change)
            if change < -_LEAST_MOVE_GAIN:
                if trial.part.shape == before.part.shape and change > -self.penalties.coefficient:
                    barred.update(move.name for move in moves)
                return trial
            if len(moves) == 1 or (
                trial.part.shape == before.part.shape and change < _LEAST_MOVE_GAIN
            ):
                barred.update(move.name for move in moves)
                break
            moves = moves[: len(moves) // 2]
        return None


def _groups(
    fits: Sequence[AnyFit], moves: Iterable[growth.Move]
) -> Iterator[tuple[list[AnyFit], list[growth.Move]]]:
    """The fits that the moves would join, with the moves that concern them."""
    moves = list(moves)
    owner = {node: index for index, fit in enumerate(fits) for node in fit.part.nodes}
    graph = nx.empty_graph(len(fits))
    graph.add_edges_from(
        (owner[m.term.source], owner[m.term.target])
        for m in moves
        if m.term.matrix == "H" and m.term.source in owner
    )
    for indices in nx.connected_components(graph):
        own = [move for move in moves if owner[move.term.target] in indices]
        yield [fits[index] for index in sorted(indices)], own
