"""Removal of edges of H that only fit the errors in imported noise.

The search assumes that a row's residual is white. But an imported source is itself an estimate,
whose error is coloured by its edge and is largest in the first samples. A false edge can lower the
deviance much by fitting that error. The test for such edges is our own heuristic.
"""

import numpy as np

from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.identification.search.penalties import Penalties

# An edge is kept if its size in `_sizes` reaches this share of its least penalty. Empirical.
_LEAST_SHARE_OF_PENALTY = 0.9


def without_idle_edges(fit: EquationFit, penalties: Penalties) -> Part | None:
    """The part without the optional edges of H whose output is negligible, or `None` if none is."""
    least = _LEAST_SHARE_OF_PENALTY * penalties.new_edge
    idle = []
    for node in fit.part.nodes:
        noise = [term for term in fit.part.terms if term.matrix == "H" and term.target == node]
        if any(term.optional for term in noise):
            idle += [key for key, size in _sizes(fit, node, noise).items() if size < least]
    return fit.part.with_terms(dict.fromkeys(idle)) if idle else None


def _sizes(fit: EquationFit, node: str, noise: list[Term]) -> dict[TermKey, float]:
    """For each optional edge, the sum over frequency of its output power over a noise spectrum.

    The spectrum is that of a leading node's own noise, or of all the noise at a dependent node.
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
