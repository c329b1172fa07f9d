"""Output-error fits of one row, with several orders, delays and horizons."""

from collections.abc import Iterator, Sequence
from operator import itemgetter

import attrs
import numpy as np
from scipy import signal

from dynnet.identification.focus.row_error import RowError, RowFit
from dynnet.identification.parametrisations.shared_poles import SharedPoles, basis, within
from dynnet.model.edges import Unknown
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram

# The orders that are tried in turn. Empirical.
ORDERS = 1, 2, 3, 4, 6, 8, 12, 18, 28
# Up to this order, a candidate with a separate denominator for each edge is tried too. Empirical.
_MOST_POLES_APART = 2
# An order is tried only if there are about so many samples for each coefficient. Empirical.
_SAMPLES_PER_COEFFICIENT = 5
# Orders rise until so many in a row have not lowered the held-out error to this share.
_PATIENCE, _PROGRESS = 2, 0.97
# The longest delay that is searched, in samples. Empirical.
_LONGEST_DELAY = 100
# The time constant of a coarse grid is scaled up or down by each of these in turn.
_REFINEMENTS = 1.5, 1.22, 1.1, 1.05, 1.025
# A delay must take this share off the criterion, as the best of many gains a little by chance.
_LEAST_DELAY_GAIN = 0.02


@attrs.frozen(eq=False)
class Family:
    """The edges into a node: what is `declared` of each, and the `earliest` delay it may have."""

    declared: tuple[Unknown, ...]
    earliest: tuple[int, ...]

    @property
    def least_delays(self) -> tuple[int, ...]:
        """The declared delay of each edge or, if that is open, its earliest."""
        pairs = zip(self.declared, self.earliest, strict=True)
        return tuple(earliest if one.delay is None else one.delay for one, earliest in pairs)

    @property
    def is_open(self) -> bool:
        """Whether any order is left to the data."""
        return any(None in (one.num, one.den) for one in self.declared)

    def candidates(self, error: RowError) -> Iterator[RowFit]:
        """The fits under one criterion, with the least delays and with the best."""
        first = self._first_order(error, self.least_delays).poles
        apart = error.fitted([self._plain(first.dens[0], first.delays, shared=False)])
        for delays in dict.fromkeys((first.delays, self.with_delays(apart).poles.delays)):
            errors: list[float] = []
            for fits in self.rising(error, delays, ORDERS):
                yield from fits
                errors.append(fits[0].held_out_error)
                if min(errors[-_PATIENCE:]) > _PROGRESS * min(errors[:-_PATIENCE], default=np.inf):
                    break

    def rising(
        self, error: RowError, delays: tuple[int, ...], orders: Sequence[int]
    ) -> Iterator[list[RowFit]]:
        """For each order, a fit with a shared denominator and perhaps one with one per edge."""
        fits = {1: self._first_order(error, delays)}

        def shared(order: int) -> RowFit:
            if order not in fits:
                lower = fits[max(one for one in fits if one < order)].poles
                starts = _higher(error, lower, order)
                fits[order] = error.fitted([self._plain(den, delays) for den in starts])
            return fits[order]

        def start(owners: Sequence[int], order: int) -> SharedPoles:
            counts = {
                k: order if one.den is None else one.den
                for k, one in zip(owners, self.declared, strict=True)
            }
            return SharedPoles(
                tuple(map(list(counts).index, owners)),
                tuple(shared(n).poles.dens[0] if n else np.ones(1) for n in counts.values()),
                tuple(one.num or order + 1 for one in self.declared),
                delays,
            )

        owners = [-1 if one.den is None else k for k, one in enumerate(self.declared)]
        room = error.timeline.samples / (_SAMPLES_PER_COEFFICIENT * (len(delays) + 2))
        for order in (one for one in orders if one == 1 or (one <= room and self.is_open)):
            found = [
                shared(order) if self._is_plain else _through_wider(error, start(owners, order))
            ]
            if owners.count(-1) > 1 and order <= _MOST_POLES_APART:
                found.append(error.fitted([start(range(len(owners)), order)]))
            yield found

    def with_delays(self, fit: RowFit) -> RowFit:
        """Improve the open delays of a fit with one pole per edge, in two passes over the edges."""
        for edge in 2 * [k for k, one in enumerate(self.declared) if one.delay is None]:
            den, delay = _best_lag(fit, edge, self.earliest[edge])
            dens, delays = list(fit.poles.dens), list(fit.poles.delays)
            # An open numerator has room to begin a sample early.
            early = self.declared[edge].num is None
            dens[edge], delays[edge] = den, max(delay - early, self.earliest[edge])
            if delays[edge] != fit.poles.delays[edge]:
                start = attrs.evolve(fit.poles, dens=tuple(dens), delays=tuple(delays))
                trial = fit.error.fitted([start])
                fit = trial if trial.deviance < fit.deviance - _LEAST_DELAY_GAIN else fit
        return fit

    @property
    def _is_plain(self) -> bool:
        return all(one.num is None and one.den is None for one in self.declared)

    def _plain(self, den: Array, delays: tuple[int, ...], shared: bool = True) -> SharedPoles:
        count = len(delays)
        groups = (0,) * count if shared else tuple(range(count))
        return SharedPoles(groups, (den,) * (max(groups) + 1), (len(den),) * count, delays)

    def _first_order(self, error: RowError, delays: tuple[int, ...]) -> RowFit:
        return error.fitted([self._plain(den, delays) for den in _lags(error, 7)])


def _through_wider(error: RowError, start: SharedPoles) -> RowFit:
    """Fit declared orders, also from a fit with longer numerators, which has fewer bad optima."""
    pairs = zip(start.sizes, start.groups, strict=True)
    wide = attrs.evolve(start, sizes=tuple(max(n, len(start.dens[group])) for n, group in pairs))
    return error.fitted([start, attrs.evolve(error.fitted([wide]).poles, sizes=start.sizes)])


def _lags(error: RowError, count: int) -> list[Array]:
    """First-order denominators, with time constants from half a sample to a quarter record."""
    constants = np.geomspace(0.5, max(error.timeline.lengths) / 4, count)
    return [np.array([1, -np.exp(-1 / constant)]) for constant in constants]


def _higher(error: RowError, lower: SharedPoles, order: int) -> list[Array]:
    """Starting denominators of `order`: `lower` with added fast or slow poles, and an ARX fit."""
    den, radius = lower.dens[0], error.timeline.radius
    spread = np.linspace(0.2, -0.4, order - len(den))
    slow = max(1 - 10 / max(error.timeline.lengths), 0.0)
    starts = [np.convolve(den, np.poly([first, *spread])) for first in (0.5, slow)]
    # Steiglitz and McBride (IEEE TAC, 1965): ARX fits of signals filtered by the last denominator.
    inputs, pulses, steps, output = error.weighted
    count = len(inputs)
    for _ in range(3):
        sizes = (order + 1,) * count + (order,) * (len(pulses) + 1) + (1,) * len(steps)
        delays = (*lower.delays, *(0,) * len(pulses), 1, *(0,) * len(steps))
        past = np.append(0.0, output[1:])
        signals = [*inputs, *pulses, -past, *steps, past]
        linear = SharedPoles((0,) * len(signals), (den,), (*sizes, 1), (*delays, 0))
        rows = linear.columns(signals, pulses[:0])
        gram = rows[:-1] @ rows.T
        values = solve_gram(gram[:, :-1], gram[:, -1])[linear.spans(0)[count + len(pulses)]]
        den = within(np.append(1.0, values @ basis(order)), radius)
    return [*starts, den]


def _best_lag(fit: RowFit, edge: int, earliest: int) -> tuple[Array, int]:
    """The pole and the delay with which one input explains most of what the others leave."""
    inputs, pulses, steps, _ = fit.error.weighted
    left, samples = fit.residual + fit.added_by(edge), len(fit.residual)
    # Unless the plant was at rest, a delay hides what moved the node at first.
    room = samples // (2 if fit.error.timeline.at_rest else 15)
    lags = slice(earliest, max(min(_LONGEST_DELAY, room), earliest) + 1)

    def option(den: Array) -> tuple[float, Array, int]:
        filtered = signal.lfilter([1], den, inputs[edge])
        free = np.linalg.qr(np.vstack([steps, signal.lfilter([1], den, pulses + 1e-140)]).T)[0].T
        targets = np.vstack([left - free @ left @ free, free])
        products = signal.fftconvolve(targets, filtered[None, ::-1], axes=1)[:, samples - 1 :]
        energy = np.cumsum(filtered**2)[::-1][lags]
        unexplained = np.maximum(energy - np.sum(products[1:, lags] ** 2, axis=0), 1e-9 * energy)
        gains = products[0, lags] ** 2 / (unexplained + 1e-300)
        return gains.max(), den, earliest + int(gains.argmax())

    best = max(map(option, _lags(fit.error, 10)), key=itemgetter(0))
    # A time constant that is a little off would shift the delay to make up for it.
    for factor in _REFINEMENTS:
        dens = (np.array([1, -((-best[1][1]) ** power)]) for power in (factor, 1 / factor))
        best = max(best, *map(option, dens), key=itemgetter(0))
    return best[1:]
