"""Exact linear algebra modulo a prime, for ranks at random values that rounding cannot blur."""

import numpy as np

from dynnet.numerics.arrays import Indices

# The product of two residues still fits in 64 bits.
PRIME = 2**31 - 1


def row_reduce(matrix: Indices) -> tuple[Indices, list[int]]:
    """The nonzero rows of the reduced row echelon form, and their pivot columns."""
    reduced = np.array(matrix, dtype=np.int64) % PRIME
    pivots: list[int] = []
    for column in range(reduced.shape[1]):
        row = len(pivots)
        candidates = row + np.flatnonzero(reduced[row:, column])
        if not candidates.size:
            continue
        reduced[[row, candidates[0]]] = reduced[[candidates[0], row]]
        reduced[row] = reduced[row] * pow(int(reduced[row, column]), -1, PRIME) % PRIME
        others = np.flatnonzero(reduced[:, column])
        others = others[others != row]
        update = reduced[others, column, None] * reduced[row, column:]
        reduced[others, column:] = (reduced[others, column:] - update) % PRIME
        pivots.append(column)
    return reduced[: len(pivots)], pivots


def solve(matrix: Indices, right: Indices) -> Indices | None:
    """``matrix⁻¹ right``, or `None` if the matrix is singular."""
    reduced, pivots = row_reduce(np.hstack([matrix, right]))
    return reduced[:, len(matrix) :] if pivots == list(range(len(matrix))) else None
