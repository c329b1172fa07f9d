"""The penalties on a structure's size: the gain in deviance that each term must exceed.

The base is BIC, log N for each coefficient (Schwarz, Annals of Statistics, 1978). The penalty on an
optional edge is like that of the extended BIC (Chen and Chen, Biometrika, 2008). The other
penalties are our own heuristics, with empirical values.
"""

import math

import attrs
import numpy as np

from dynnet.identification.likelihood.base import Fit
from dynnet.identification.parametrisations.polynomials import CORRELATION, SENSOR, SOURCE, Term
from dynnet.numerics.rational import outside

# Added for each coefficient of G and R. Users read those, so a spurious one matters more than in H.
_MODULE_SURCHARGE = 1.5
# For each unit of a module's degree. Among equally many coefficients it favours the fewest states,
# as in a sampled system.
_DEGREE = 3.0
# Multiplies the logarithm of the delay, as the best of many delays gains something by chance.
_DEAD_TIME = 3.0
# The penalty of an unstable term, in multiples of a coefficient's. A slow stable pole is easily
# estimated just outside the unit circle.
_INSTABILITY = 2.0
# A zero of H beyond this modulus counts as near the unit circle; see `_slow_zeros`.
SLOW_ZERO = 0.85
# The penalty per sample of a slow oscillating mode; see `Penalties._of_waves`. A mode is slow if
# the record holds fewer than `_FEW` of its periods and of its time constants.
_WAVE = 0.5
_FEW = 12
# For each coefficient above the declared orders. The search may pass through such orders, but must
# never end there.
_BEYOND_DECLARED = 1e9


@attrs.frozen
class Penalties:
    """BIC, with a further 2 log L for each edge of H, so that false ones stay rare as L grows."""

    coefficient: float
    edge: float
    samples: int
    free_states: bool = True
    """Whether the likelihood fits initial states freely, which some terms would exploit."""

    @classmethod
    def of(cls, samples: int, nodes: int, free_states: bool = True) -> "Penalties":
        """The penalties for N = `samples` and L = `nodes`."""
        return cls(float(np.log(samples)), float(2 * np.log(max(nodes, 2))), samples, free_states)

    def times(self, dispersion: float) -> "Penalties":
        """The penalties scaled for data whose chance gains are `dispersion` times the Gaussian."""
        coefficient, edge = dispersion * self.coefficient, dispersion * self.edge
        return attrs.evolve(self, coefficient=coefficient, edge=edge)

    def of_size(self, term: Term | None) -> float:
        """The penalty of a term, whatever was declared."""
        if term is None:
            return 0.0
        if not term.is_edge:
            shares = {SOURCE: 0.0, CORRELATION: 0.5, SENSOR: 1.0}
            return self.coefficient + self.edge * shares[term.matrix] * term.optional
        each = self.coefficient + _MODULE_SURCHARGE * (term.is_module)
        degree = max(term.orders[:2]) * (term.is_module)
        dead_time = _DEAD_TIME * math.log(max(term.delay, 1))
        # Correlated noise imitates a direct term, so an undeclared one has a further penalty.
        chosen = term.matrix == "G" and term.declared is not None and term.declared.delay is None
        dead_time += self.coefficient * (chosen and not term.delay)
        return each * term.size + _DEGREE * degree + dead_time + self.edge * term.optional

    def of_term(self, term: Term | None) -> float:
        """The penalty of a term, which is prohibitive above its declared orders."""
        if term is None or term.declared is None:
            return 0.0
        above, below = max(term.extra_coefficients, 0), max(-term.extra_coefficients, 0)
        # What was declared is likely to be there, so leaving it out saves less.
        kept = below * (self.coefficient / 2 + _MODULE_SURCHARGE + _DEGREE / 2)
        unstable = not term.bounded and outside(term.den).size > 0
        instability = _INSTABILITY * self.coefficient * unstable
        return (
            self.of_size(term)
            + kept
            + instability
            + (_slow_zeros(term) + self._of_waves(term) if self.free_states else 0.0)
            + _BEYOND_DECLARED * above
        )

    def _of_waves(self, term: Term) -> float:
        """The penalty of slow oscillating modes, which can imitate any slow misfit.

        The free initial state of such a mode does that even if the edge has almost no gain.
        """
        if term.declared is None or term.declared.den is not None:
            return 0.0
        poles = outside(term.den, max(1 - _FEW / self.samples, 0.5))
        angles = np.angle(poles)
        waves = (angles > np.abs(1 - np.abs(poles))) & (angles < 2 * np.pi * _FEW / self.samples)
        return _WAVE * self.samples * int(waves.sum())

    @property
    def new_edge(self) -> float:
        """The least penalty of an optional edge: that for the edge and for one coefficient."""
        return self.coefficient + self.edge

    @property
    def correlation(self) -> float:
        """The penalty of a correlation between two noise sources."""
        return self.coefficient + self.edge / 2

    def score(self, fit: Fit) -> float:
        """The deviance, plus the fit's `allowance`, plus the penalties. Lower is better."""
        return fit.deviance + fit.allowance + sum(map(self.of_term, fit.part.terms))


def _slow_zeros(term: Term) -> float:
    """The penalty of zeros near the unit circle in a source's own edge of H.

    With such zeros, a free offset and initial state lower the deviance spuriously. The exact
    likelihood of a stationary record has a log-determinant term of about this size.
    """
    zeros = outside(term.num / term.num[0], SLOW_ZERO) if term.own else ()
    if not len(zeros):
        return 0.0
    states = -np.log(np.maximum(np.abs(1 - np.abs(zeros) ** 2), 1e-6) / (1 - SLOW_ZERO**2)).sum()
    offset = 2 * np.log((abs(term.den.sum()) + 1e-6) / (abs(term.num.sum() / term.num[0]) + 1e-6))
    return float(max(states, 0.0) + max(offset, 0.0))
