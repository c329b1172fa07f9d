"""One row from many candidates: their weighted mean, reduced to a low order.

Held-out errors on one record are too noisy to pick a winner by. The weights are those with which
the mean has the least held-out error (Breiman, "Stacked regressions", Machine Learning, 1996).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, compress

import attrs
import numpy as np
from scipy import optimize, signal

from dynnet.identification.focus.candidates import Family
from dynnet.identification.focus.row_error import RowError, RowFit
from dynnet.identification.focus.step_fit import best_from_rest
from dynnet.identification.focus.timeline import Timeline
from dynnet.identification.parametrisations.shared_poles import TINY, SharedPoles
from dynnet.identification.parametrisations.stability import LEAST_DECAY
from dynnet.numerics.arrays import Array
from dynnet.numerics.rational import outside

# The ridge weight is the first number times the relative held-out error, as for a unit prior and 50
# independent errors. The second is the weight before that error is known, taking it as a sixth.
_RIDGE, _FIRST_RIDGE = 0.02, 0.003
# Added to the diagonal of the correlation matrix of the candidates' errors, to spread the weights.
_OWN_SHARE = 0.1
# An integrator is accepted only if it cuts the held-out error to this share, since it can also
# imitate drift.
_EARNED = 0.5
# Penalties in the reduced row, as shares of the error on fresh data: for each pole, and for a pole
# that is e times slower. Slow poles are penalised because users must estimate their initial state.
_POLE = _SLOWNESS = 0.003
# The orders that are tried in turn for the reduced row. Empirical.
_REDUCED_ORDERS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 22, 30
# The longest finite `RowError.horizon` is the longest record divided by this. Empirical.
_SLOW_HORIZON = 20
# A mean square below this share of the variance is numerical error.
_NUMERICAL_ERROR = 1e-14


@attrs.frozen(eq=False, slots=False)
class Average:
    """The candidate fits of one row, and their weighted mean."""

    family: Family
    error: RowError
    candidates: Sequence[RowFit]

    @classmethod
    def of(
        cls, family: Family, timeline: Timeline, inputs: Array, output: Array, slowness: float = 0.0
    ) -> "Average":
        """Fit candidates from `inputs` to `output`, with an integrator only if clearly better."""
        free = attrs.evolve(timeline, radius=1 - LEAST_DECAY / max(timeline.lengths))
        if timeline.at_rest:
            # No initial state can absorb drift here, so neither a ridge nor a bound is needed.
            error = RowError(free, inputs, output, _NUMERICAL_ERROR, floor=_NUMERICAL_ERROR)
            return cls(family, error, [best_from_rest(family, error)])
        error = RowError(timeline, inputs, output, _FIRST_RIDGE, slowness=slowness)
        first = cls(family, error, list(family.candidates(error)))
        if not first._is_held:
            return first
        error = attrs.evolve(error, timeline=free)
        slower = cls(family, error, list(family.candidates(error)))
        return slower if slower.held_out_error < _EARNED * first.held_out_error else first

    def at_all_horizons(self) -> "Average":
        """Refit the candidates at several horizons, with a ridge scaled to the held-out error."""
        if self.error.timeline.at_rest:
            return self
        share = min(self.held_out_error / (self.error.output.var() + 1e-300), 1.0)
        error, family = attrs.evolve(self.error, ridge=_RIDGE * share), self.family
        slow = max(max(error.timeline.lengths) / _SLOW_HORIZON, 1.0)
        horizons = (np.inf, slow, slow**0.5, 1.0)
        candidates = [
            fit
            for horizon in dict.fromkeys(horizons)
            for fit in family.candidates(attrs.evolve(error, horizon=horizon))
        ]
        return Average(family, error, candidates)

    @cached_property
    def shares(self) -> Array:
        """The weight of each candidate in the mean. None is negative, and they add up to 1."""
        sizes = np.sqrt(np.diagonal(self._products))
        gram = self._products / np.outer(sizes, sizes) + _OWN_SHARE * np.eye(len(sizes))
        lower = np.linalg.cholesky(gram)
        shares = optimize.nnls(lower.T, np.linalg.solve(lower, sizes.min() / sizes))[0] / sizes
        return np.asarray(shares / shares.sum())

    @property
    def held_out_error(self) -> float:
        """The cross-validated mean squared error of the weighted mean."""
        return float(self.shares @ self._products @ self.shares)

    @cached_property
    def _products(self) -> Array:
        errors = np.array([one.held_out for one in self.candidates])
        return np.asarray(errors @ errors.T + _NUMERICAL_ERROR * np.eye(len(errors)))

    @property
    def _is_held(self) -> bool:
        """Whether a candidate in the mean has a pole at its bound."""
        near = 1 - 1.5 * (1 - self.error.timeline.radius)
        used = compress(self.candidates, self.shares)
        return any(outside(den, near).size for fit in used for den in fit.poles.dens)

    def simulated(self, inputs: Array) -> Array:
        """The mean's response to other inputs, from rest."""
        mean = np.zeros(inputs.shape[1])
        for share, fit in compress(zip(self.shares, self.candidates, strict=True), self.shares):
            for values, edge in zip(inputs, fit.poles.edges(fit.weights), strict=True):
                mean += share * signal.lfilter(*edge, values + TINY)
        return mean

    def reduced(self) -> tuple[SharedPoles, Array]:
        """The poles and weights of the lowest order that simulates as the mean does."""
        if np.count_nonzero(self.shares) == 1:
            fit = self.candidates[int(self.shares.argmax())]
            return fit.poles, fit.weights
        fit = self._closest()
        count = sum(fit.poles.sizes)
        return fit.poles, RowFit(self.error, fit.poles).with_numerators(fit.weights[:count])

    def _closest(self) -> RowFit:
        inputs = probing(self.error.inputs)
        mean, by_delays = self.simulated(inputs), defaultdict[tuple[int, ...], float](float)
        for share, fit in zip(self.shares, self.candidates, strict=True):
            by_delays[fit.poles.delays] += share
        timeline = Timeline((len(mean),), at_rest=True, radius=self.error.timeline.radius)
        error = RowError(
            timeline, inputs, mean, 1e-9, slowness=_SLOWNESS, floor=self.held_out_error
        )
        options = dict.fromkeys(
            (max(by_delays, key=by_delays.__getitem__), self.family.least_delays)
        )
        rising = (self.family.rising(error, delays, _REDUCED_ORDERS) for delays in options)
        found: list[RowFit] = []
        for fits in zip(*rising, strict=True):
            found.append(min(chain(*fits), key=lambda fit: fit.deviance))
            best_possible = np.log(len(mean) * error.floor) + _POLE * (found[-1].poles.order + 1)
            if min(map(_score, found)) < best_possible:
                break
        return min(found, key=_score)


def _score(fit: RowFit) -> float:
    return float(np.log(fit.criterion) + _POLE * fit.poles.order)


def probing(inputs: Array) -> Array:
    """Inputs on which to compare models: a zero, the logged inputs, then each one time-shifted.

    The shifts differ, which separates the effects of correlated inputs.
    """
    count, samples = inputs.shape
    shifts = np.arange(1, count + 1) * samples // (count + 1)
    return np.pad(np.hstack([inputs, list(map(np.roll, inputs, shifts))]), ((0, 0), (1, 0)))
