"""Array types. Signals are stored one to a row."""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def frozen(values: ArrayLike) -> Array:
    """A read-only copy, in double precision."""
    copy = np.array(values, dtype=np.float64)
    copy.flags.writeable = False
    return copy


def padded(values: Array, length: int) -> Array:
    """`values` with zeros appended up to `length`."""
    return np.concatenate([values, np.zeros(length - len(values))])


def spans_of(sizes: Iterable[int]) -> tuple[slice, ...]:
    """Consecutive slices of these sizes."""
    ends = list(accumulate(sizes, initial=0))
    return tuple(map(slice, ends, ends[1:]))
