"""θ as the edges into one node, in groups that share their poles.

Polynomials of degree n are sums of ``(1 - q⁻¹)^i (1 + q⁻¹)^(n - i)``. Lags of a slow signal are
nearly collinear, and these combinations of them are not.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import attrs
import numpy as np
from scipy import signal

from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, spans_of

# Keeps a decaying response out of the subnormal numbers, on which arithmetic is slow.
TINY = 1e-140


@cache
def basis(size: int) -> Array:
    """The polynomials ``(1 - q⁻¹)^i (1 + q⁻¹)^(n - i)`` as rows of a matrix.

    The matrix is scaled to be its own inverse.
    """
    rows = [np.atleast_1d(np.poly([1] * i + [-1] * (size - 1 - i))) for i in range(size)]
    return np.asarray(np.reshape(rows, (size, size)) / 2 ** ((size - 1) / 2))


def _delayed(values: Array, delay: int, before: float) -> Array:
    return np.concatenate([np.full(delay, before), values])[: len(values)] if delay else values


def _through_basis(values: Array, size: int, first: int = 0) -> Array:
    """A signal through each polynomial of `basis`, from the lag `first` on."""
    lags = np.zeros((size, len(values)))
    for row, lag in zip(lags, range(first, len(values)), strict=False):
        row[lag:] = values[: len(values) - lag]
    return basis(size) @ lags


@attrs.frozen(eq=False, slots=False)
class SharedPoles:
    """The denominators, orders and delays of the edges into one node.

    The output is linear in the remaining *weights*: the numerators, and then each group's initial
    states.

    Attributes
    ----------
    groups
        For each edge, the index of its denominator in `dens`.
    sizes, delays
        For each edge, the number of numerator coefficients and the lag of the first.
    """

    groups: tuple[int, ...]
    dens: tuple[Array, ...]
    sizes: tuple[int, ...]
    delays: tuple[int, ...]

    @property
    def parameters(self) -> Array:
        """The denominators, in the `basis`."""
        return np.concatenate([den[1:] @ basis(len(den) - 1) for den in self.dens])

    @property
    def order(self) -> int:
        """The most poles that an edge has."""
        return max(map(len, self.dens)) - 1

    @cached_property
    def pole_spans(self) -> tuple[slice, ...]:
        """Where each denominator is in `parameters`."""
        return spans_of(len(den) - 1 for den in self.dens)

    def ringing(self, samples: int) -> Iterator[tuple[Array, Array]]:
        """For each denominator A, the pulse response of 1 / A, and its derivative."""
        for den in self.dens:
            response = _filtered(den, np.eye(1, samples)[0])
            yield response, -_through_basis(_filtered(den, response), len(den) - 1, 1)

    def moved(self, parameters: Array, radius: float) -> "SharedPoles":
        """A copy with other denominators, whose poles are mirrored and clipped to `radius`."""
        dens = (np.append(1.0, parameters[s] @ basis(s.stop - s.start)) for s in self.pole_spans)
        return attrs.evolve(self, dens=tuple(within(den, radius) for den in dens))

    def spans(self, records: int) -> tuple[slice, ...]:
        """Where each numerator is in the weights, and then each group's states."""
        return spans_of([*self.sizes, *(records * (len(den) - 1) for den in self.dens)])

    def columns(
        self, inputs: Sequence[Array], pulses: Array, before: Sequence[float] | None = None
    ) -> Array:
        """What each weight adds to the node. The `pulses` mark where the records begin.

        Within its delay, an input held the value `before`, which by default is its first.
        """
        before = [values[0] for values in inputs] if before is None else before
        found = [
            _through_basis(_filtered(self.dens[group], _delayed(values, delay, held)), size)
            for values, held, group, size, delay in zip(
                inputs, before, self.groups, self.sizes, self.delays, strict=True
            )
        ]
        found += [
            _through_basis(_filtered(den, one), len(den) - 1) for den in self.dens for one in pulses
        ]
        return np.concatenate(found)

    def slopes(self, columns: Array, weights: Array, records: int) -> Array:
        """The derivative of ``weights @ columns`` by `parameters`."""
        outputs = np.zeros((len(self.dens), columns.shape[1]))
        owners = [*self.groups, *range(len(self.dens))]
        for group, span in zip(owners, self.spans(records), strict=True):
            outputs[group] -= weights[span] @ columns[span]
        pairs = zip(self.dens, outputs, strict=True)
        return np.concatenate([_through_basis(_filtered(d, y), len(d) - 1, 1) for d, y in pairs])

    def edges(self, weights: Array) -> list[tuple[Array, Array]]:
        """The numerator and the denominator of each edge, in powers of q⁻¹."""
        return [
            (np.append(np.zeros(delay), weights[span] @ basis(size)), self.dens[group])
            for span, group, size, delay in zip(
                self.spans(0), self.groups, self.sizes, self.delays, strict=False
            )
        ]


def within(den: Array, radius: float) -> Array:
    """A denominator with its poles mirrored into the unit circle and clipped to `radius`."""
    if not rational.outside(den, radius).size:
        return den
    poles = rational.roots(den)
    sizes = np.abs(poles) + TINY
    return np.asarray(
        np.poly(poles / sizes * np.minimum(np.minimum(sizes, 1 / sizes), radius)).real
    )


def _filtered(den: Array, values: Array) -> Array:
    return np.asarray(signal.lfilter([1.0], den, values + TINY))
