"""The errors of single edges against a reference's."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Literal

import attrs
import numpy as np

from dynnet.model.edges import Edge, EdgeKey, Unknown
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, padded

# The grid, in radians per sample, on which the peak of the frequency error is sought.
_FREQUENCIES = np.linspace(0, np.pi, 513)


@attrs.frozen
class EdgeComparison:
    """One edge against the reference. An absent edge counts as zero.

    Attributes
    ----------
    status
        ``"missing"`` if only the reference has the edge, ``"spurious"`` if the reference lacks it.
    coefficient_error
        The summed squared differences of numerator and denominator coefficients.
    frequency_error
        The peak of the difference of the frequency responses.
    h2_error
        The H2 norm of the difference; infinite if that is unstable.
    relative_h2_error
        `h2_error` over the reference's H2 norm, which is free of units.

    The errors are `None` where either edge has no value.
    """

    matrix: str
    source: str
    target: str
    status: Literal["both", "missing", "spurious"]
    coefficient_error: float | None = None
    frequency_error: float | None = None
    h2_error: float | None = None
    relative_h2_error: float | None = None

    @property
    def key(self) -> EdgeKey:
        """``(source, target)``."""
        return self.source, self.target


def by_error(edges: Iterable[EdgeComparison]) -> list[EdgeComparison]:
    """Sort by relative H2 error, largest first. An edge of only one network counts its norm."""

    def error(edge: EdgeComparison) -> float:
        return (edge.relative_h2_error if edge.status == "both" else edge.h2_error) or 0.0

    return sorted(edges, key=error, reverse=True)


def compare_edges(
    matrix: str, edges: Mapping[EdgeKey, Edge], reference: Mapping[EdgeKey, Edge]
) -> Iterator[EdgeComparison]:
    for key in dict.fromkeys([*reference, *edges]):
        own, true = edges.get(key), reference.get(key)
        entry = EdgeComparison(
            matrix, *key, "missing" if own is None else "spurious" if true is None else "both"
        )
        if isinstance(own, Unknown) or isinstance(true, Unknown):
            yield entry
            continue
        zero = np.zeros(1), np.ones(1)
        yield _with_errors(
            entry, *((own.num, own.den) if own else zero), *((true.num, true.den) if true else zero)
        )


def _with_errors(
    entry: EdgeComparison, num: Array, den: Array, true_num: Array, true_den: Array
) -> EdgeComparison:
    if np.array_equal(num, true_num) and np.array_equal(den, true_den):
        relative = 0.0 if num.any() and rational.is_stable(den) else None
        return EdgeComparison(entry.matrix, *entry.key, entry.status, 0.0, 0.0, 0.0, relative)
    coefficient = 0.0
    for own, true in [(num, true_num), (den, true_den)]:
        length = max(len(own), len(true))
        coefficient += float(np.sum((padded(own, length) - padded(true, length)) ** 2))
    left, right = np.convolve(num, true_den), np.convolve(true_num, den)
    length = max(len(left), len(right))
    difference = padded(left, length) - padded(right, length), np.convolve(den, true_den)
    # A sharp resonance lies between the points of any grid, so the poles' angles are added.
    angles = np.concatenate([_FREQUENCIES, np.angle(rational.roots(difference[1]))])
    response = np.abs(rational.evaluate(*difference, np.exp(1j * angles)))
    h2, size = rational.h2_norm(*difference), rational.h2_norm(true_num, true_den)
    return attrs.evolve(
        entry,
        coefficient_error=coefficient,
        frequency_error=float(np.nanmax(response)),
        h2_error=h2,
        relative_h2_error=h2 / size if 0 < size < np.inf else None,
    )
