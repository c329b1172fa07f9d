"""Edges of H that only take up the errors of imported noise.

The search takes what is left of a row to be white. But those errors have the colour of the edge
that brings them, and are largest in the first samples, so a false edge can gain much by them.
"""

import numpy as np

from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.identification.search.penalties import Penalties

_LEAST_SHARE_OF_PENALTY = 0.9


def without_idle_edges(fit: EquationFit, penalties: Penalties) -> Part | None:
    """The part less the edges whose output is lost in their node's noise, if there are any."""
    least = _LEAST_SHARE_OF_PENALTY * (penalties.edge + penalties.coefficient)
    idle = []
    for node in fit.part.nodes:
        noise = [term for term in fit.part.terms if term.matrix == "H" and term.target == node]
        if any(term.optional for term in noise):
            idle += [key for key, size in _sizes(fit, node, noise).items() if size < least]
    return fit.part.with_terms(dict.fromkeys(idle)) if idle else None


def _sizes(fit: EquationFit, node: str, noise: list[Term]) -> dict[TermKey, float]:
    """The energy of each optional edge's output over the spectrum of the noise that it meets.

    That is a leading node's own noise, and all the noise at a dependent one.
    """
    sizes = {term.key: 0.0 for term in noise if term.optional}
    dependent = node in fit.part.dependent
    for index, record in enumerate(fit.likelihood.records):
        grid, outputs = record.grid, {}
        spectrum = np.full(len(grid.angles), fit.variances[node] * dependent + 1e-300)
        for term in noise:
            gain = np.abs(grid.polynomial(term.num) * grid.reciprocal(term.den)) ** 2
            power = np.abs(fit.residuals.input_of(index, "H", term.source)) ** 2
            outputs[term.key] = gain * power
            if term.own or dependent:
                spectrum += gain * power.mean() / 2
        for key in sizes:
            sizes[key] += float(np.sum(outputs[key] / spectrum))
    return sizes
