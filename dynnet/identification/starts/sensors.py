"""Starts for the likelihood of the logged signals, from a fit of the equation error.

They are our own heuristics: the modules are kept, and the variance of each equation's error is
split between its noise source and the sensors that enter it.
"""

from collections.abc import Collection, Mapping, Sequence

import networkx as nx
import numpy as np

from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.identification.search.noise import with_covariance
from dynnet.identification.search.penalties import Penalties
from dynnet.model.description import Model
from dynnet.model.edges import Valued
from dynnet.numerics import rational

# A relation is exact if its residual is below this share of the node's noise. An empirical choice.
_EXACT_RELATION = 1e-3
# The share of each equation's error variance that a start assigns to one sensor, and to its source.
# Too much for a sensor would drive a zero of H to the unit circle, where the descent stalls.
_SENSOR_SHARE, SOURCE_SHARE = 0.05, 0.8
# Noise with a pole beyond this modulus is slow, and `with_plain_noise` keeps it. Empirical.
_SLOW_NOISE_RADIUS = 0.9
_UNIT_CIRCLE = np.exp(1j * np.pi * (np.arange(64) + 0.5) / 64)


def as_observed(fits: Sequence[EquationFit], penalties: Penalties, share: float = 1.0) -> Part:
    """All parts as one, with `share` times their Λ put in θ as terms of D and C."""
    whole = fits[0].likelihood.joined(fits)
    least = penalties.correlation / penalties.samples
    return with_covariance(whole.part, share * whole.noise_covariance, least)


def leftovers(fits: Sequence[EquationFit]) -> dict[str, float]:
    """The residual variance of each node that has no noise of its own."""
    return {
        n: fit.variances[n] for fit in fits for n in fit.part.nodes if n not in fit.part.sources
    }


def exact_rows(
    fits: Sequence[EquationFit], noise: Mapping[str, float], unexplained: Mapping[str, float]
) -> set[str]:
    """The nodes whose equation takes part in an exact relation, judged by Step 1's residual."""
    shared = nx.DiGraph(t.key[1:] for fit in fits for t in fit.part.terms if t.matrix == "H")
    exact = {node for node in leftovers(fits) if unexplained[node] < _EXACT_RELATION * noise[node]}
    shared.add_nodes_from(exact)
    return exact.union(*(nx.ancestors(shared, node) for node in exact))


def testable_sensors(model: Model, part: Part, exact: Collection[str]) -> list[str]:
    """The nodes whose sensor noise can be tested. An exact relation shows a sensor to be exact."""
    cleared = {source for source, target in model.sensor_paths if target in exact}.union(exact)
    lumped = set(model.terminal).intersection(part.sources)
    return [node for node in model.measured if node not in cleared and node not in lumped]


def sensor_guesses(model: Model, part: Part, variances: Mapping[str, float]) -> dict[str, float]:
    """For each sensor, a starting variance: `_SENSOR_SHARE` of the most that the errors allow.

    Sensor noise enters its own equation and, through G, those of the nodes that it feeds.
    """
    most = {node: variances[node] for node in model.measured}
    for source, target in model.sensor_paths:
        edge = part.by_key.get(("G", source, target)) or model.G[source, target]
        if isinstance(edge, Term | Valued):
            gain = np.mean(np.abs(rational.evaluate(edge.num, edge.den, _UNIT_CIRCLE)) ** 2)
            most[source] = min(most[source], variances[target] / (float(gain) + 1e-300))
    return {node: _SENSOR_SHARE * value for node, value in most.items()}


def plain_noise(node: str) -> Term:
    """A source's own edge with a pole and a zero, which is nearly white."""
    return Term("H", node, node, np.array([1.0, 0.1]), np.array([1.0, -0.1]), 0, earliest=0)


def with_plain_noise(part: Part, kept: Collection[str]) -> Part:
    """The part with `plain_noise` alone at each leading node that is not `kept`.

    The equation error needs many edges of H to imitate noisy sensors, and they would mislead the
    search. Slow noise keeps its colour, as the modules would otherwise be drawn to imitate it.
    """
    rows = set(part.leading).difference(kept)
    changes: dict[TermKey, Term | None] = {}
    for term in (term for term in part.terms if term.matrix == "H" and term.target in rows):
        if not term.own:
            changes[term.key] = None
        elif not rational.outside(term.den, _SLOW_NOISE_RADIUS).size:
            changes[term.key] = plain_noise(term.target)
    return part.with_terms(changes)
