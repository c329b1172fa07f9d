"""A row's response from rest, with the fewest poles and zeros and the exact dead times.

A step test has no second transient to be judged on, so BIC takes the place of cross-validation:
``n log V + k log n`` for the criterion V and k parameters (Schwarz, Annals of Statistics, 1978),
with the residual's effective sample size as n.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from dynnet.identification.focus.candidates import Family
from dynnet.identification.focus.linearised import independent_samples
from dynnet.identification.focus.row_error import RowError, RowFit
from dynnet.identification.parametrisations.shared_poles import SharedPoles
from dynnet.numerics import rational

# Moves of the local search, all empirical: changes of a delay, poles to add, and the highest order.
_SHIFTS = -4, -2, -1, 1, 2, 4
_NEW_POLES = 0.3, 0.8
_MOST_POLES = 4


def best_from_rest(family: Family, error: RowError) -> RowFit:
    """The best by BIC of `family`'s candidates and a local search over orders and delays."""
    usual = list(family.candidates(error))
    samples = independent_samples(min(usual, key=lambda fit: fit.deviance).residual)

    def bic(fit: RowFit) -> float:
        return float(
            samples * fit.deviance + (len(fit.weights) + len(fit.parameters)) * np.log(samples)
        )

    lags = (one for one in usual if len(one.poles.dens) == len(family.declared))
    fit = min(lags, key=lambda one: (one.poles.order, one.deviance))
    while True:
        trials = (error.fitted([poles]) for poles in _neighbours(family, fit.poles))
        if bic(best := min(trials, key=bic, default=fit)) > bic(fit) - 0.01:
            return min([fit, *usual], key=bic)
        fit = best


def _neighbours(family: Family, poles: SharedPoles) -> Iterator[SharedPoles]:
    """The structures that differ in one edge's open delay, or by one pole or zero there."""
    for edge, declared in enumerate(family.declared):
        den, size, delay = poles.dens[edge], poles.sizes[edge], poles.delays[edge]
        dens, sizes, shifts = [den], [size], [0]
        if declared.den is None:
            dens += [np.convolve(den, [1, -pole]) for pole in _NEW_POLES if len(den) <= _MOST_POLES]
            slowest = sorted(rational.roots(den), key=abs)[1:]
            dens += [np.atleast_1d(np.poly(slowest).real)] * (len(den) > 1)
        if declared.num is None:
            sizes += [size + 1] * (size <= _MOST_POLES) + [size - 1] * (size > 1)
        if declared.delay is None:
            shifts += [one for one in _SHIFTS if delay + one >= family.earliest[edge]]
        # A zero or a fast pole stands in for a little dead time, so they change together.
        options = [(one, size, shift) for one in dens for shift in shifts]
        options += [(den, one, shift) for one in sizes[1:] for shift in shifts]
        for new_den, new_size, shift in options[1:]:
            yield attrs.evolve(
                poles,
                dens=(*poles.dens[:edge], new_den, *poles.dens[edge + 1 :]),
                sizes=(*poles.sizes[:edge], new_size, *poles.sizes[edge + 1 :]),
                delays=(*poles.delays[:edge], delay + shift, *poles.delays[edge + 1 :]),
            )
