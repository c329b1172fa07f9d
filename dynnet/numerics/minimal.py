"""One channel of a dense state-space system as a transfer function of least order."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.state_space import observable_basis

# Thresholds, tried in turn, below which an end coefficient counts as rounding error. They are
# relative to the largest coefficient.
_RESIDUES = 1e-6, 1e-8, 1e-10, 1e-12, 0.0
# Relative to the peak of the response, a smaller error is rounding.
_ROUNDING = 1e-9
# The number of frequencies at which a fraction is checked against the system.
_FREQUENCIES = 24


def shortest_fraction(A: Array, B: Array, C: Array, D: float) -> tuple[Array, Array, float]:
    """The numerator and denominator in q⁻¹, and their `response_error`."""
    if not (len(A) and B.any() and C.any()):
        return np.array([D]), np.ones(1), 0.0
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    B, C = B / scale, C * scale
    points = checked_points(np.linalg.eigvals(A).astype(complex))
    exact = np.array([D + C @ np.linalg.solve(z * np.eye(len(A)) - A, B) for z in points])
    if not exact.any():
        return np.zeros(1), np.ones(1), 0.0
    found = [
        (num, den, response_error(num, den, points, exact))
        for system in (_minimal(A, B, C), (A, B, C))
        for num, den in _fractions(*system, D)
    ]
    least = min(error for _, _, error in found)
    return next(one for one in found if one[2] <= max(10 * least, _ROUNDING))


def checked_points(poles: ComplexArray) -> ComplexArray:
    """Log-spaced points on the unit circle, from below the slowest pole that is no integrator."""
    distances = np.abs(poles - 1)
    slowest = distances[distances > 1e-7].min(initial=1.0)
    return np.asarray(np.exp(1j * np.geomspace(min(slowest, 1.0) / 3.1, 3.1, _FREQUENCIES)))


def response_error(num: Array, den: Array, points: ComplexArray, exact: ComplexArray) -> float:
    """The largest error of a fraction at `points`, relative to the peak of the `exact` response."""
    error = np.abs(rational.evaluate(num, den, points) - exact).max() / np.abs(exact).max()
    return float(np.nan_to_num(error, nan=np.inf))


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The system without its unobservable and uncontrollable states."""
    for _ in range(2):
        if A.any() and C.any() and len(basis := observable_basis(A, C)) < len(A):
            A, B, C = basis @ A @ basis.T, basis @ B, basis @ C
        A, B, C = A.T, C, B
    return A, B, C


def _fractions(A: Array, B: Array, C: Array, D: float) -> Iterator[tuple[Array, Array]]:
    """The transfer function with its small end coefficients removed, for each of `_RESIDUES`."""
    den, response = rational.from_roots(np.linalg.eigvals(A).astype(complex)), [D]
    for _ in range(len(A)):
        response.append(float(C @ B))
        B = A @ B
    num = np.convolve(response, den)[: len(den)]
    for residue in _RESIDUES if num.any() else ():
        top, bottom = (np.flatnonzero(np.abs(p) > residue * np.abs(p).max()) for p in (num, den))
        yield np.append(np.zeros(top[0]), num[top[0] : top[-1] + 1]), den[: bottom[-1] + 1]
