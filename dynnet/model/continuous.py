"""An edge in continuous time: its gain, time constants, resonances and dead time."""

import math
from collections.abc import Iterator, Sequence

import attrs
import control
import numpy as np

from dynnet.errors import AccuracyWarning, NetworkError
from dynnet.model.dead_time import Onset, onset
from dynnet.model.modes import Modes, errors_of, static_gain
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import covariance_factor

# The largest error of a continuous equivalent, as a share of the step response's peak. Empirical.
_MOST_MISFIT = 0.05


@attrs.frozen
class Resonance:
    """A pair of complex poles, with standard errors that are NaN where there are none.

    Attributes
    ----------
    frequency
        The natural frequency, in cycles per unit of time.
    """

    frequency: float
    damping_ratio: float
    frequency_stderr: float
    damping_ratio_stderr: float


@attrs.frozen(eq=False, repr=False)
class ContinuousEdge:
    """The result of ``edge.continuous()``, in the unit of `dt` or, with none, in samples.

    A standard error is NaN unless the edge came from `identify` or `refine`. It takes the edge's
    orders as given, so a dead time that they fix at a whole number of samples has none.

    Attributes
    ----------
    gain
        The static gain; infinite if the edge integrates.
    integrators, integrating_gain
        How many poles are at zero, and the static gain of the edge without them.
    time_constants
        The time constants of the other real poles, the longest first; negative if unstable.
    resonances
        The pairs of complex poles, the lowest first.
    lead_times
        The time constants of the real zeros, the longest first. A negative one gives an inverse
        response.
    dead_time
        Without the half sample by which the hold itself lags.
    misfit
        By how much the step response of `tf` misses that of the edge, as a share of its peak.
    """

    _num: Array
    _den: Array
    _dt: float
    gain: float
    gain_stderr: float
    integrators: int
    integrating_gain: float
    integrating_gain_stderr: float
    time_constants: tuple[float, ...]
    time_constants_stderr: tuple[float, ...]
    resonances: tuple[Resonance, ...]
    lead_times: tuple[float, ...]
    dead_time: float
    dead_time_stderr: float
    misfit: float

    @property
    def tf(self) -> control.TransferFunction:
        """A fresh continuous `control.TransferFunction`, without the dead time."""
        return control.tf(self._num.copy(), self._den.copy(), 0)

    def __repr__(self) -> str:
        rows = list(self._rows())
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:{width}}  {text}" for name, text in rows)

    def _rows(self) -> Iterator[tuple[str, str]]:
        gain = with_error(self.integrating_gain, self.integrating_gain_stderr)
        yield "gain", per_integrator(gain, self.integrators)
        for pair in zip(self.time_constants, self.time_constants_stderr, strict=True):
            yield "time constant", with_error(*pair) + " (unstable)" * (pair[0] < 0)
        for one in self.resonances:
            frequency = with_error(one.frequency, one.frequency_stderr)
            damping = with_error(one.damping_ratio, one.damping_ratio_stderr)
            yield "resonance", f"{frequency} cycles per unit of time, damping ratio {damping}"
        for lead in (one for one in self.lead_times if abs(one) > self._dt):
            yield "lead time", with_error(lead, 0.0) + " (inverse response)" * (lead < 0)
        rough = math.isnan(self.dead_time_stderr) and self.integrating_gain_stderr > 0
        yield "dead time", "about " * rough + with_error(self.dead_time, self.dead_time_stderr)


def with_error(value: float, stderr: float) -> str:
    """A value to the two digits of its standard error or, with none, to four of its own.

    Examples
    --------
    >>> with_error(0.090134, 0.000562), with_error(1234.5, 130), with_error(2 / 3, 0)
    ('0.09013 ± 0.00056', '1230 ± 130', '0.6667')
    """
    if not (0 < stderr < math.inf and math.isfinite(value)) or stderr < 1e-7 * abs(value):
        return f"{float(f'{value:.4g}') + 0.0:.7g}"
    places = 1 - math.floor(math.log10(stderr))
    if not -5 <= places <= 6:
        return f"{value:.3g} ± {stderr:.2g}"
    if abs(value) >= 1 and not round(value, places):
        return f"{with_error(float(f'{value:.2g}'), 0)} ± {with_error(float(f'{stderr:.2g}'), 0)}"
    return " ± ".join(f"{round(x, places) + 0.0:.{max(places, 0)}f}" for x in (value, stderr))


def per_integrator(gain: str, integrators: int) -> str:
    """A gain, with how often the edge integrates."""
    return gain + ", integrating" * bool(integrators) + f" {integrators} times" * (integrators > 1)


def error_directions(covariance: Array | None) -> Sequence[Array] | None:
    """The columns of a factor of the covariance of ``[num, den]``; `None` if it is unknown."""
    if covariance is None or not np.isfinite(covariance).all():
        return None
    return [column for column in covariance_factor(covariance).T if column.any()]


def continuous(
    num: Array, den: Array, dt: float, covariance: Array | None
) -> tuple[ContinuousEdge, list[AccuracyWarning]]:
    """See `Valued.continuous`."""
    num, den = (num, den) if covariance is not None else rational.lowest_terms(num, den)
    modes, directions = Modes.of(den), error_directions(covariance)
    start = onset(num, den, directions)
    if not start.misfit <= _MOST_MISFIT:
        gain = per_integrator(
            f"{static_gain(num, den, modes.integrators, dt):.4g}", modes.integrators
        )
        raise NetworkError(
            f"This edge has no continuous equivalent: {_obstacle(num, modes)}. Its gain is {gain}. "
            "For a time constant and a dead time, declare it with fewer coefficients, such as "
            f"Unknown(2, 1, {np.flatnonzero(num)[0]}), and identify again."
        )
    errors = errors_of(lambda b, a: _values(b, a, modes, start, dt), num, den, directions)
    values = np.column_stack([_values(num, den, modes, start, dt), errors]).tolist()
    (gain, gain_error), (_, dead_time_error), *rest = values
    constants, pairs = rest[: len(modes.real)], rest[len(modes.real) :]
    top, bottom = start.fraction
    zeros = np.roots(top).astype(complex)
    powers = dt ** -np.arange(len(bottom), dtype=float)
    result = ContinuousEdge(
        top * powers[len(bottom) - len(top) :],
        bottom * powers,
        dt,
        math.copysign(math.inf, gain) if modes.integrators else gain,
        math.nan if modes.integrators else gain_error,
        modes.integrators,
        gain,
        gain_error,
        tuple(value for value, _ in constants),
        tuple(error for _, error in constants),
        tuple(
            Resonance(frequency[0], damping[0], frequency[1], damping[1])
            for frequency, damping in zip(pairs[::2], pairs[1::2], strict=True)
        ),
        tuple(sorted((-dt / zeros[(zeros.imag == 0) & (zeros != 0)].real).tolist(), key=abs)[::-1]),
        start.time * dt,
        math.nan if start.order is None else dead_time_error,
        start.misfit,
    )
    if start.is_exact:
        return result, []
    message = (
        f"This edge has no exact continuous equivalent: {_obstacle(num, modes)}. The one returned "
        f"misses its step response by up to {100 * start.misfit:.2g}%."
    )
    return result, [AccuracyWarning(message)]


def traits(num: Array, den: Array, dt: float, covariance: Array | None) -> tuple[str | None, ...]:
    """The gain, dominant time constant, dead time and dominant mode's period, as text.

    Where there is no continuous equivalent, the dead time is the time before the first response.
    """
    num, den = (num, den) if covariance is not None else rational.lowest_terms(num, den)
    modes, directions = Modes.of(den), error_directions(covariance)
    start, places = onset(num, den, directions), modes.significant(num, den)
    place = places[0] if places else None
    if not start.misfit <= _MOST_MISFIT:
        start = attrs.evolve(start, time=max(np.flatnonzero(num)[0] - 1, 0), order=None)

    def values(b: Array, a: Array) -> Array:
        moved = modes.moved(a)
        pole = np.nan * 1j if place is None else np.r_[moved.real, moved.pairs][place]
        times = -1 / pole.real, start.moved(b, a), 2 * np.pi / pole.imag
        return np.append(static_gain(b, a, modes.integrators, dt), dt * np.array(times))

    with np.errstate(all="ignore"):
        found = values(num, den)
        gain, decay, dead_time, period = map(
            with_error, found, errors_of(values, num, den, directions)
        )
    decay += f" (1 of {len(places)})" * (len(places) > 1)
    return (
        per_integrator(gain, modes.integrators),
        None if place is None else "unstable" if found[1] < 0 else decay,
        "about " * bool(directions and start.order is None and np.flatnonzero(num)[0]) + dead_time,
        period if place is not None and place >= len(modes.real) else None,
    )


def _values(num: Array, den: Array, modes: Modes, start: Onset, dt: float) -> Array:
    """The gain, the dead time, the time constants, and each frequency and damping ratio."""
    moved = modes.moved(den)
    pairs = np.column_stack(
        [np.abs(moved.pairs) / (2 * np.pi * dt), -np.cos(np.angle(moved.pairs))]
    )
    gain = static_gain(num, den, modes.integrators, dt)
    return np.hstack([gain, start.moved(num, den) * dt, -dt / moved.real.real, pairs.ravel()])


def _obstacle(num: Array, modes: Modes) -> str:
    if len(modes.others) > 1:
        pole = min(np.roots(modes.others).real)
        return f"its pole at {pole:.3g} is negative, which no sampled plant has"
    count, order = len(np.trim_zeros(num)), len(modes.poles)
    return (
        f"its numerator has {count} coefficients, and a sampled plant of order {order} with one "
        f"dead time has at most {order + 1}"
    )
