"""One graph with its most probable coefficients, and its score."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dynnet.identification.topology.derivatives import Derivatives
from dynnet.identification.topology.terms import GraphEdge
from dynnet.identification.topology.whittle import Whittle, WhittleProblem
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import cholesky, solve_gram

# In deviance. Graphs that differ by less are not told apart.
_TOLERANCE = 0.3
_MOST_STEPS, _MOST_HALVINGS = 12, 8
# A fit is given up if so many times the gain that a step expects would not reach its goal.
_OPTIMISM = 3.0


class GraphFit:
    """A graph with `values` for the coefficients θ of its terms. `cost` is the deviance + θᵀθ."""

    def __init__(self, problem: WhittleProblem, values: Mapping[GraphEdge, Array]) -> None:
        self.problem, self.values, self.terms = problem, values, list(values)
        self.theta = np.concatenate(list(values.values()))
        responses = {term: problem.bands.basis(term.kernel) @ one for term, one in values.items()}
        self.whittle = Whittle(problem, responses)
        self.derivatives = Derivatives(self.whittle)
        self.cost = self.whittle.deviance + float(self.theta @ self.theta)

    @cached_property
    def precision(self) -> Array:
        """Of the posterior of θ."""
        return self.derivatives.information(self.terms, self.terms) + np.eye(len(self.theta))

    @cached_property
    def score(self) -> float:
        """-2 log of the posterior chance of the graph, by Laplace's method. Lower is better."""
        volume = 2 * np.log(np.diagonal(cholesky(self.precision)[0])).sum()
        return float(self.cost + volume + self.problem.graphs.penalty(self.terms))


def split(terms: Sequence[GraphEdge], theta: Array) -> dict[GraphEdge, Array]:
    """The coefficients of each term. A sensor's variance stops at zero."""
    ends = np.cumsum([term.size for term in terms])
    pieces = zip(terms, np.split(theta, ends[:-1]), strict=True)
    return {t: np.maximum(one, 0) if t.pair.kind == "sensor" else one for t, one in pieces}


def feasible(problem: WhittleProblem, values: Mapping[GraphEdge, Array]) -> GraphFit:
    """At these values, but with the correlations shrunk if S would be no spectrum."""
    for share in (1, 0.97, 0.9, 0.7, 0):
        shrunk = {t: v * share if t.pair.kind == "correlation" else v for t, v in values.items()}
        if np.isfinite((fit := GraphFit(problem, shrunk)).cost):
            break
    return fit


def maximised(fit: GraphFit, goal: float = np.inf) -> GraphFit:
    """The most probable coefficients, by Fisher's scoring. It stops if `goal` is out of reach."""
    for _ in range(_MOST_STEPS):
        gradient = fit.derivatives.gradient(fit.terms) - fit.theta
        sizes = [len(one) for one in fit.values.values()]
        is_sensor = np.repeat([term.pair.kind == "sensor" for term in fit.terms], sizes)
        free = np.ones(len(gradient), bool)
        while True:
            step = np.zeros(len(free))
            step[free] = solve_gram(fit.precision[np.ix_(free, free)], gradient[free])
            if not (stuck := is_sensor & (fit.theta <= 0) & (step < 0)).any():
                break
            free &= ~stuck
        if (expected := gradient @ step) < _TOLERANCE or fit.score - _OPTIMISM * expected > goal:
            break
        trials = (
            GraphFit(fit.problem, split(fit.terms, fit.theta + step / 2**halvings))
            for halvings in range(_MOST_HALVINGS)
        )
        if (better := next((one for one in trials if one.cost < fit.cost), None)) is None:
            break
        fit = better
    return fit
