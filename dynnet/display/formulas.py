"""Transfer functions written in powers of q⁻¹."""

from collections.abc import Callable

import numpy as np

from dynnet.model.continuous import with_error
from dynnet.numerics.arrays import Array


def format_fraction(
    num: Array, den: Array, num_stderr: Array | None = None, den_stderr: Array | None = None
) -> str:
    """``num / den`` on one line, with the standard errors that are given.

    Examples
    --------
    >>> format_fraction(np.array([0, 0.4]), np.array([1, -0.7]))
    '0.4 q^-1 / (1 - 0.7 q^-1)'
    """
    top = _format_polynomial(num, num_stderr)
    if len(den) == 1:
        return top
    if (num != 0).sum() > 1:
        top = f"({top})"
    return f"{top} / ({_format_polynomial(den, den_stderr)})"


def format_polynomial(coefficients: Array, stderr: Array | None) -> str:
    """With each coefficient rounded to its standard error, if it has one.

    Examples
    --------
    >>> format_polynomial(np.array([1, -0.88012]), np.array([0, 0.0084]))
    '1 - (0.8801 ± 0.0084) q^-1'
    """

    def size(lag: int) -> str:
        if stderr is None or not stderr[lag] > 0:
            return f"{abs(coefficients[lag]):.{_digits(coefficients)}g}"
        return f"({with_error(abs(coefficients[lag]), stderr[lag])})"

    return _signed_sum(coefficients, size)


def _digits(coefficients: Array) -> int:
    """Four, or more where a slow root would be lost in rounding."""
    share = abs(coefficients.sum()) / np.abs(coefficients).sum()
    return max(4, 1 - int(np.log10(share))) if share > 1e-14 else 4


def _signed_sum(coefficients: Array, size: Callable[[int], str]) -> str:
    text = ""
    for lag in np.flatnonzero(coefficients).tolist():
        sign = (" - " if text else "-") if coefficients[lag] < 0 else (" + " if text else "")
        text += sign + size(lag) + (f" q^-{lag}" if lag else "")
    return text or "0"


def _format_polynomial(coefficients: Array, stderr: Array | None) -> str:
    def size(lag: int) -> str:
        error = f"+/-{stderr[lag]:.2g}" if stderr is not None and stderr[lag] else ""
        return f"{abs(coefficients[lag]):.{_digits(coefficients)}g}{error}"

    return _signed_sum(coefficients, size)
