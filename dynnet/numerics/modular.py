"""Exact linear algebra modulo a prime, for ranks at random values that rounding cannot blur."""

import numpy as np

from dynnet.numerics.arrays import Indices

# The product of two residues still fits in 64 bits.
PRIME = 2**31 - 1
# A sum of this many products of a residue and a 16-bit number is exact in double precision.
_PANEL = 64


def row_reduce(matrix: Indices) -> tuple[Indices, list[int]]:
    """The nonzero rows of the reduced row echelon form, and their pivot columns."""
    reduced = np.array(matrix, dtype=np.int64) % PRIME
    if len(reduced) <= _PANEL:
        return _by_column(reduced)
    # Pivots are found on a narrow panel, and matrix products do the rest of the work.
    unused = np.ones(len(reduced), dtype=bool)
    order: list[int] = []
    pivots: list[int] = []
    for begin in range(0, reduced.shape[1], _PANEL):
        panel = reduced[:, begin : begin + _PANEL]
        rows = _independent_rows(panel, np.flatnonzero(unused & panel.any(axis=1)))
        if not rows.size:
            continue
        both, found = _by_column(np.hstack([panel[rows], np.eye(len(rows), dtype=np.int64)]))
        new = _product(both[:, panel.shape[1] :], reduced[rows, begin:]) % PRIME
        others = np.flatnonzero(panel[:, found].any(axis=1))
        update = _product(panel[others][:, found], new)
        reduced[others, begin:] = (reduced[others, begin:] - update) % PRIME
        reduced[rows, begin:], unused[rows] = new, False
        order += rows.tolist()
        pivots += [begin + column for column in found]
    return reduced[order], pivots


def _independent_rows(panel: Indices, rows: Indices) -> Indices:
    """A largest independent subset of `rows`. The first few are tried alone, and often suffice."""
    found = _by_column(panel[rows[: 2 * _PANEL]].T.copy())[1]
    if len(found) < panel.shape[1] and len(rows) > 2 * _PANEL:
        found = _by_column(panel[rows].T.copy())[1]
    return rows[found]


def _product(left: Indices, right: Indices) -> Indices:
    """Congruent to ``left @ right``, for an inner size of up to `_PANEL`."""
    factor = right.astype(float)
    # The high half meets a copy that is already shifted, so neither sum outgrows 53 bits.
    shifted = ((right << 16) % PRIME).astype(float)
    low, high = (left & 0xFFFF).astype(float) @ factor, (left >> 16).astype(float) @ shifted
    return np.asarray(low.astype(np.int64) + high.astype(np.int64))


def _by_column(reduced: Indices) -> tuple[Indices, list[int]]:
    """`row_reduce` of residues, in place."""
    pivots: list[int] = []
    for column in range(reduced.shape[1]):
        row = len(pivots)
        if row == len(reduced):
            break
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
