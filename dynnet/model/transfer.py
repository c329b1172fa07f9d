"""The one place that converts between powers of q⁻¹ and python-control's powers of z."""

from collections.abc import Sequence
from numbers import Real
from typing import TypeAlias

import control
import numpy as np
from numpy.typing import ArrayLike

from dynnet import limits
from dynnet.errors import ArgumentTypeError, NetworkError
from dynnet.model.sample_time import checked_sample_time
from dynnet.numerics import hold
from dynnet.numerics.arrays import Array, padded
from dynnet.numerics.minimal import checked_points, response_error, shortest_fraction

SystemLike: TypeAlias = control.TransferFunction | control.StateSpace | float

# The share of its peak by which a response may change when it is written as a fraction.
_MOST_ERROR = 1e-3


def lag_tf(
    num: ArrayLike, den: ArrayLike = (1,), dt: float | bool | None = True
) -> control.TransferFunction:
    """A discrete transfer function from coefficients in powers of q⁻¹.

    Parameters
    ----------
    num, den
        Coefficients of lags 0, 1, 2, ..., as `scipy.signal.lfilter` takes them.
    dt
        The sample time. `True` leaves it to the network.

    Examples
    --------
    >>> float(lag_tf([0, 0.4], [1, -0.5]).dcgain())  # 0.4 q⁻¹ / (1 - 0.5 q⁻¹)
    0.8
    """
    top, bottom = _real_vector(num, "num"), _real_vector(den, "den")
    if not bottom.any():
        raise NetworkError("lag_tf: den is zero. Start it with 1, as in [1, -0.7].")
    return control.tf(*_in_powers_of_z(top, bottom), checked_sample_time(dt, "lag_tf") or True)


def sampled_tf(
    system: SystemLike | tuple[ArrayLike, ArrayLike], dt: float, dead_time: float = 0.0
) -> control.TransferFunction:
    """The discrete transfer function of a continuous one with a dead time, under a held input.

    It is exact at the samples, also for a dead time that is no whole number of them.

    Parameters
    ----------
    system
        A continuous python-control system, or ``(num, den)`` in descending powers of s.
    dt, dead_time
        In the unit of time of `system`.

    Examples
    --------
    >>> import dynnet as dn
    >>> edge = dn.Known(sampled_tf(([2], [10, 1]), dt=1, dead_time=2.5))  # 2 / (10 s + 1)
    >>> edge.num.round(4).tolist(), edge.den.round(4).tolist()
    ([0.0, 0.0, 0.0, 0.0975, 0.0928], [1.0, -0.9048])
    """
    if (step := checked_sample_time(dt or None, "sampled_tf")) is None:
        raise NetworkError("sampled_tf needs the sample time dt, as a positive number.")
    if not isinstance(dead_time, Real) or not 0 <= float(dead_time) < np.inf:
        raise NetworkError(f"dead_time is {dead_time!r}. Give a number from 0, in the unit of dt.")
    lags = float(dead_time) / step
    limits.require_memory(64 * lags, f"A dead time of {lags:,.0f} samples", "Check its unit.")
    top, bottom = _in_powers_of_s(system)
    powers = step ** np.arange(len(bottom), dtype=float)
    top, bottom = top * powers[len(bottom) - len(top) :], bottom * powers
    with np.errstate(all="ignore"):
        num, den = hold.sampled_fraction(top, bottom, lags)
    if not (np.isfinite(num).all() and np.isfinite(den).all() and num.any()):
        raise NetworkError(f"The system cannot be sampled at dt={step:g}. Check the unit of dt.")
    poles = np.exp(np.roots(bottom).astype(complex))
    points = checked_points(poles)
    exact = 1 / np.prod(1 - poles / points[:, None], axis=1)
    _require_precision(response_error(np.ones(1), den, points, exact), "The sampled system")
    return lag_tf(num, den, step)


def _in_powers_of_s(system: object) -> tuple[Array, Array]:
    if isinstance(system, control.TransferFunction | control.StateSpace):
        if system.dt or not system.issiso():
            raise NetworkError("sampled_tf takes a continuous system with one input and output.")
        fraction = control.tf(system)
        system = fraction.num[0][0], fraction.den[0][0]
    elif isinstance(system, Real):
        system = system, 1
    if not isinstance(system, tuple | list) or len(system) != 2:
        raise ArgumentTypeError(
            "sampled_tf takes a continuous control.TransferFunction or (num, den), not a "
            f"{type(system).__name__}."
        )
    num, den = (np.trim_zeros(_real_vector(part, "The system"), "f") for part in system)
    if not (np.isfinite(num).all() and np.isfinite(den).all()):
        raise _not_finite("The system")
    if not 0 < len(num) <= len(den):
        raise NetworkError(
            "The system is zero or improper. Give a numerator of no higher degree than the "
            "denominator; a derivative needs a filter."
        )
    return num, den


def matrix_tf(
    entries: Sequence[Sequence[tuple[Array, Array]]], dt: float | None
) -> control.TransferFunction:
    """A transfer matrix from rows of (num, den) pairs in powers of q⁻¹."""
    rows = [[_in_powers_of_z(num, den) for num, den in row] for row in entries]
    nums, dens = ([[entry[part] for entry in row] for row in rows] for part in (0, 1))
    return control.tf(nums, dens, dt or True)


def lag_coefficients(system: object, label: str) -> tuple[Array, Array, float | None]:
    """Numerator and monic denominator in powers of q⁻¹, and the sample time."""
    num: Array
    den: Array
    if isinstance(system, Real):
        num, den, dt = np.array([float(system)]), np.ones(1), None
    elif isinstance(system, control.TransferFunction | control.StateSpace):
        num, den, dt = _from_control(system, label)
    else:
        raise ArgumentTypeError(
            f"{label} is a {type(system).__name__}. Give a number, a discrete "
            "control.TransferFunction such as lag_tf(num, den), Known(...) or Unknown(...)."
        )
    if not (np.isfinite(num).all() and np.isfinite(den).all()):
        raise _not_finite(label)
    if not num.any():
        raise NetworkError(f"{label} is zero. Leave the edge out, or declare it Unknown().")
    num = _without_residue(num, den)
    num = np.trim_zeros(num, "f")
    if len(num) > len(den):
        raise NetworkError(
            f"{label} is improper: it would need future samples. Give a proper transfer "
            "function; lag_tf(num, den) takes coefficients in powers of q^-1."
        )
    num = np.concatenate([np.zeros(len(den) - len(num)), num])
    return np.trim_zeros(num / den[0], "b"), np.trim_zeros(den / den[0], "b"), dt


def _from_control(
    system: control.TransferFunction | control.StateSpace, label: str
) -> tuple[Array, Array, float | None]:
    if not system.issiso():
        raise NetworkError(
            f"{label} has several inputs or outputs. Give each entry as an edge of its own."
        )
    if isinstance(system, control.StateSpace):
        if not all(np.isfinite(part).all() for part in (system.A, system.B, system.C, system.D)):
            raise _not_finite(label)
        if system.dt is None or system.dt or not system.nstates:
            parts = (np.asarray(part, float) for part in (system.A, system.B[:, 0], system.C[0]))
            A, B, C = parts
            num, den, error = shortest_fraction(A, B, C, float(system.D[0, 0]))
            _require_precision(error, label)
            return *_in_powers_of_z(num, den), checked_sample_time(system.dt or None, label)
        raise _continuous(label)
    num, den = (_real_vector(part[0][0], label) for part in (system.num, system.den))
    if len(num) == len(den) == 1 and not system.dt:
        return num, den, None
    if system.dt is not None and not system.dt:
        raise _continuous(label)
    return num, den, checked_sample_time(system.dt, label)


def _continuous(label: str) -> NetworkError:
    return NetworkError(
        f"{label} is a continuous-time system. Discretise it with sampled_tf(system, dt) or "
        "control.sample_system(system, dt), or build it with lag_tf(num, den)."
    )


def _require_precision(error: float, label: str) -> None:
    if not error <= _MOST_ERROR:
        raise NetworkError(
            f"{label} has too many poles close together for one fraction: rounding its "
            f"coefficients changes its response by {min(error, 1):.1%} or more. Sample it more "
            "slowly, or split it into edges of first and second order through hidden nodes."
        )


def _not_finite(label: str) -> NetworkError:
    return NetworkError(f"{label} has a coefficient that is not finite. Replace the NaN or inf.")


def _without_residue(num: Array, den: Array) -> Array:
    """Zero the rounding errors that a conversion from state space leaves at the ends of `num`."""
    largest = np.abs(num).max()
    residue = max(1e-14 * largest, min(1e-14 * np.abs(den / den[0]).max(), 1e-6 * largest))
    real = np.flatnonzero(np.abs(num) > residue)
    result = np.zeros(len(num))
    result[real[0] : real[-1] + 1] = num[real[0] : real[-1] + 1]
    return result


def _real_vector(values: ArrayLike, label: str) -> Array:
    problem = NetworkError(f"{label} must have real coefficients in one flat list, not {values!r}.")
    try:
        vector = np.atleast_1d(values)
    except ValueError:
        raise problem from None
    if vector.ndim != 1 or vector.size == 0 or vector.dtype.kind not in "iuf":
        raise problem
    return vector.astype(float)


def _in_powers_of_z(num: Array, den: Array) -> tuple[Array, Array]:
    length = max(len(num), len(den))
    return padded(num, length), padded(den, length)
