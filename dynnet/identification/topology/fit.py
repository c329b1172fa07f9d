"""One graph with its most probable coefficients, and its score."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from dynnet.identification.thresholds import GRAPH_STOP
from dynnet.identification.topology.derivatives import Derivatives
from dynnet.identification.topology.terms import GraphEdge
from dynnet.identification.topology.whittle import Whittle, WhittleProblem
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import cholesky, solve_gram

# The most halvings of one step. Empirical.
_MOST_HALVINGS = 8
# A fit is abandoned if this multiple of a step's estimated gain would not reach its goal.
# Empirical.
_OPTIMISM = 3.0


class GraphFit:
    """A graph with `values` for its coefficients θ. `objective` is the deviance + θᵀθ."""

    def __init__(self, problem: WhittleProblem, values: Mapping[GraphEdge, Array]) -> None:
        self.problem, self.values, self.terms = problem, values, list(values)
        self.theta = np.concatenate(list(values.values()))
        responses = {term: problem.bands.basis(term.kernel) @ one for term, one in values.items()}
        self.whittle = Whittle(problem, responses)
        self.derivatives = Derivatives(self.whittle)
        self.objective = self.whittle.deviance + float(self.theta @ self.theta)

    @cached_property
    def precision(self) -> Array:
        """The posterior precision of θ: the Fisher information plus the prior's identity."""
        return self.derivatives.information(self.terms, self.terms) + np.eye(len(self.theta))

    @cached_property
    def score(self) -> float:
        """-2 log of the posterior probability of the graph, up to a constant. Lower is better.

        Laplace's method gives ``deviance + θᵀθ + log det precision + penalty`` (Kass and Raftery,
        JASA, 1995).
        """
        volume = 2 * np.log(np.diagonal(cholesky(self.precision)[0])).sum()
        return float(self.objective + volume + self.problem.graphs.penalty(self.terms))


def split(terms: Sequence[GraphEdge], theta: Array) -> dict[GraphEdge, Array]:
    """The coefficients of each term. A sensor's variance stops at zero."""
    ends = np.cumsum([term.size for term in terms])
    pieces = zip(terms, np.split(theta, ends[:-1]), strict=True)
    return {t: np.maximum(one, 0) if t.pair.kind == "sensor" else one for t, one in pieces}


def feasible(problem: WhittleProblem, values: Mapping[GraphEdge, Array]) -> GraphFit:
    """The fit at these values, with the correlations shrunk until S is positive definite."""
    for share in (1, 0.97, 0.9, 0.7, 0):
        shrunk = {t: v * share if t.pair.kind == "correlation" else v for t, v in values.items()}
        if np.isfinite((fit := GraphFit(problem, shrunk)).objective):
            break
    return fit


def maximised(fit: GraphFit, goal: float = np.inf) -> GraphFit:
    """The most probable coefficients, by Fisher's scoring. It stops if `goal` is out of reach."""
    for _ in range(GRAPH_STOP.iterations):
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
        if (
            expected := gradient @ step
        ) < GRAPH_STOP.tolerance or fit.score - _OPTIMISM * expected > goal:
            break
        trials = (
            GraphFit(fit.problem, split(fit.terms, fit.theta + step / 2**halvings))
            for halvings in range(_MOST_HALVINGS)
        )
        if (better := next((one for one in trials if one.objective < fit.objective), None)) is None:
            break
        fit = better
    return fit
