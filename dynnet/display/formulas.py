"""Transfer functions written in powers of q⁻¹."""

from dynnet.numerics.arrays import Array


def format_fraction(
    num: Array, den: Array, num_stderr: Array | None = None, den_stderr: Array | None = None
) -> str:
    """``num / den`` on one line, with the standard errors that are given.

    Examples
    --------
    >>> import numpy as np
    >>> format_fraction(np.array([0, 0.4]), np.array([1, -0.7]))
    '0.4 q^-1 / (1 - 0.7 q^-1)'
    """
    top = _format_polynomial(num, num_stderr)
    if len(den) == 1:
        return top
    if (num != 0).sum() > 1:
        top = f"({top})"
    return f"{top} / ({_format_polynomial(den, den_stderr)})"


def _format_polynomial(coefficients: Array, stderr: Array | None) -> str:
    text = ""
    for lag, value in enumerate(coefficients):
        if value:
            sign = (" - " if text else "-") if value < 0 else (" + " if text else "")
            text += (
                f"{sign}{abs(value):.4g}"
                + (f"+/-{stderr[lag]:.2g}" if stderr is not None and stderr[lag] else "")
                + (f" q^-{lag}" if lag else "")
            )
    return text or "0"
