"""Fit a rational function of given orders to a frequency response."""

import attrs
import numpy as np

from dynnet.numerics.arrays import Array, ComplexArray, Indices
from dynnet.numerics.fourier import combine, products
from dynnet.numerics.least_squares import RIDGE

# The number of logarithmically spaced bands, and the least number of even ones. Empirical.
_BANDS = 40
# Sanathanan-Koerner iterations. An empirical choice.
_ITERATIONS = 4


@attrs.frozen(eq=False)
class Bands:
    """Groups of neighbouring frequencies, narrow near zero, over which a response is smooth."""

    starts: Indices
    delays: ComplexArray
    """q⁻ⁱ at the centre of each band, a row for each i."""

    @classmethod
    def of(cls, angles: Array, lags: int) -> "Bands":
        """For evenly spaced angles, and polynomials of up to so many coefficients."""
        count = len(angles)
        edges = np.r_[np.geomspace(1, count, _BANDS) - 1, np.linspace(0, count - 1, _BANDS + lags)]
        starts = np.unique(edges.astype(int))
        centres = np.add.reduceat(angles, starts) / np.diff(starts, append=count)
        return cls(starts, np.exp(-1j * np.outer(np.arange(lags), centres)))

    def response(self, num: Array, den: Array) -> ComplexArray:
        """``num / den`` in each band."""
        return combine(num, self.delays[: len(num)]) / combine(den, self.delays[: len(den)])

    def approximate(
        self, response: ComplexArray, weights: Array, num: int, den: int, direct: float | None
    ) -> tuple[Array, Array]:
        """Fit B / A to `response`, with `num` coefficients in B and A monic of order `den`.

        Each iteration minimises ``Σ weights |B - response A|² / |A_previous|²`` (Sanathanan and
        Koerner, IEEE TAC, 1963). `direct`, if given, fixes the first coefficient of B. The poles
        may be unstable.
        """
        fixed = [] if direct is None else [direct]
        columns = np.vstack(
            [
                self.delays[len(fixed) : num],
                self.delays[1 : den + 1] * -response,
                response - sum(fixed),
            ]
        ) * np.sqrt(weights)
        poles = np.ones(1)
        for _ in range(_ITERATIONS if den else 1):
            scaled = columns / (np.abs(combine(poles, self.delays[: len(poles)])) + 1e-12)
            gram = products(scaled, scaled)
            gram.flat[:: len(gram) + 1] *= 1 + RIDGE
            gram.flat[:: len(gram) + 1] += 1e-300
            values = np.concatenate([fixed, np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])])
            poles = np.concatenate([[1.0], values[num:]])
        return values[:num], poles
