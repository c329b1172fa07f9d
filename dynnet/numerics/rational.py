"""Scalar rational functions, as coefficients in powers of q⁻¹ with ``den[0] == 1``."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg, signal

from dynnet.numerics.arrays import Array, ComplexArray, padded

# A pole this near the unit circle is on it, as far as a root finder can tell.
STABLE_RADIUS = 1 - 1e-9
# A sum below this share of the magnitudes of its terms counts as exactly zero.
_CANCELLATION = 1e-10


def pole_radius(den: Array) -> float:
    """The largest modulus of a pole."""
    return float(np.abs(np.roots(den)).max(initial=0.0))


def is_stable(den: Array) -> bool:
    """Whether every pole lies inside the unit circle."""
    # Small coefficients settle it without the roots.
    small = np.abs(den[1:]).sum() < abs(den[0]) * STABLE_RADIUS ** len(den)
    return bool(small) or pole_radius(den) < STABLE_RADIUS


def from_roots(roots: ComplexArray) -> Array:
    """The monic polynomial with these roots, which come in conjugate pairs."""
    return np.atleast_1d(np.poly(roots)).real.astype(float)


def mirrored(den: Array) -> Array:
    """`den` with the roots outside the unit circle reflected into it."""
    if np.abs(den[1:]).sum() < 1:
        return den
    poles = roots(den / den[0])
    outside = np.abs(poles) > 1
    if not outside.any():
        return den
    poles[outside] = 1 / poles[outside].conj()
    return from_roots(poles)


def roots(polynomial: Array) -> ComplexArray:
    """The roots of a monic polynomial, several times as fast as `numpy.roots` finds them."""
    if len(polynomial) < 3:
        return -polynomial[1:].astype(complex)
    companion = np.eye(len(polynomial) - 1, k=-1)
    companion[0] = -polynomial[1:]
    real, imaginary, *_ = linalg.lapack.dgeev(companion, compute_vl=0, compute_vr=0)
    return np.asarray(real + 1j * imaginary)


def outside(polynomial: Array, radius: float = 1.0) -> ComplexArray:
    """The roots of a monic polynomial beyond a radius."""
    if np.abs(polynomial[1:]).sum() < radius ** (len(polynomial) - 1):
        return np.zeros(0, dtype=complex)
    found = roots(polynomial)
    return np.asarray(found[np.abs(found) > radius])


def clipped(polynomial: Array, radius: float) -> Array:
    """A monic polynomial with the roots beyond `radius` drawn in to it."""
    found = roots(polynomial)
    return from_roots(found * radius / np.maximum(np.abs(found), radius))


def impulse_response(num: Array, den: Array, length: int) -> Array:
    """The first `length` coefficients of ``num / den``."""
    return np.asarray(signal.lfilter([1.0], den, padded(num[:length], length)))


def evaluate(num: Array, den: Array, z: ComplexArray) -> ComplexArray:
    """``num / den`` at the points `z`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.polyval(num[::-1], 1 / z) / np.polyval(den[::-1], 1 / z))


def observer_form(num: Array, den: Array) -> tuple[Array, Array]:
    """A and B of the realisation whose output is its first state plus ``num[0]`` × input."""
    order = max(len(num), len(den)) - 1
    num, den = padded(num, order + 1), padded(den, order + 1)
    transition = np.eye(order, k=1)
    transition[:, :1] -= den[1:, None]
    return transition, num[1:] - num[0] * den[1:]


def h2_norm(num: Array, den: Array) -> float:
    """The root of the summed squared impulse response; infinite if that does not decay."""
    if not num.any():
        return 0.0
    if len(den) == 1:
        return float(np.linalg.norm(num))
    if (radius := pole_radius(den)) >= STABLE_RADIUS:
        return np.inf
    # Past the numerator the response is free, and its energy a quadratic form in the state.
    head, state = signal.lfilter(
        [1.0], den, padded(num, len(num) + len(den)), zi=np.zeros(len(den) - 1)
    )
    length = 50 * len(den) + int(-25 / np.log(max(radius, 0.5)))
    if length < 1_000_000:
        tail = signal.lfilter([1.0], den, np.zeros(length), zi=state)[0]
        return float(np.sqrt(head @ head + tail @ tail))
    transition, _ = observer_form(np.ones(1), den)
    energy = linalg.solve_discrete_lyapunov(transition, np.outer(state, state), "bilinear")
    return float(np.sqrt(head @ head + abs(energy[0, 0])))


def circle_norm(num: Array, den: Array) -> float:
    """The root mean square gain on the unit circle: the H2 norm, extended to unstable poles."""
    radii = np.abs(np.roots(den))
    return h2_norm(num, mirrored(den)) / float(np.prod(radii[radii > 1]))


def weighted_sum(terms: Sequence[tuple[float, Array, Array]]) -> tuple[Array, Array]:
    """The sum of ``weight * num / den`` in lowest terms. What cancels is exactly zero."""
    dens = [np.array(den) for den in dict.fromkeys(tuple(den) for _, _, den in terms)]
    parts = [
        reduce(np.convolve, [other for other in dens if not np.array_equal(other, den)], num)
        * weight
        for weight, num, den in terms
    ]
    stacked = np.array([padded(part, max(map(len, parts))) for part in parts])
    total = stacked.sum(axis=0)
    total[np.abs(total) <= _CANCELLATION * np.abs(stacked).sum(axis=0)] = 0.0
    if not total.any():
        return np.zeros(1), np.ones(1)
    total = np.trim_zeros(total, "b")
    common = reduce(np.convolve, dens)
    if len(terms) == 1:
        return total, common
    return _cancel(total, common, np.concatenate([np.roots(den) for den in dens]).astype(complex))


def lowest_terms(num: Array, den: Array) -> tuple[Array, Array]:
    """The fraction without the poles that a zero cancels exactly."""
    return _cancel(num, den, roots(den))


def _cancel(num: Array, den: Array, poles: ComplexArray) -> tuple[Array, Array]:
    delay = int(np.flatnonzero(num)[0])
    num = num[delay:]
    for pole in poles[poles.imag >= 0]:
        factor = from_roots(np.array([pole, pole.conjugate()] if pole.imag else [pole]))
        size = np.polyval(np.abs(num), abs(pole))
        if len(num) >= len(factor) and abs(np.polyval(num, pole)) <= _CANCELLATION * size:
            num, den = np.polydiv(num, factor)[0], np.polydiv(den, factor)[0]
    return np.concatenate([np.zeros(delay), num]), den


def log_derivatives(num: Array, den: Array, angles: Array) -> tuple[ComplexArray, ComplexArray]:
    """The derivatives of the response's logarithm, in one row for each coefficient of each part.

    Their real parts are those of the log magnitude, and their imaginary parts those of the phase.
    """
    top, bottom = (np.exp(-1j * np.outer(np.arange(len(part)), angles)) for part in (num, den))
    # The addends keep a root on the unit circle from dividing by zero.
    return top / (num @ top + 1e-100), -bottom / (den @ bottom + 1e-100)
