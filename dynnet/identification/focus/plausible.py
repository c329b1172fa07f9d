"""A weak prior that keeps the output error's covariance to plausible edges.

The estimate is held back by a ridge and by a bound on its poles, and the sandwich covariance knows
of neither. Where a slow pole nearly cancels a zero or an initial state, it would allow an edge
hundreds of times its size. The prior is our own, and hardly changes a well-determined estimate.
"""

import numpy as np
from scipy import linalg

from dynnet.identification.focus.rows import OutputErrorRow, ScaledNetwork
from dynnet.identification.parametrisations.shared_poles import basis
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import covariance_factor

# The prior's standard deviation of a relative change. A change of 1 takes a pole to the unit circle
# or removes an edge, and twice that shrinks an error of 30 % by only a hundredth of itself.
_SPREAD = 2.0


def narrowed(covariance: Array, data: ScaledNetwork, rows: tuple[OutputErrorRow, ...]) -> Array:
    """A factor of ``(covariance⁻¹ + PᵀP)⁻¹``, for the prior's precision ``PᵀP``."""
    factor = covariance_factor(covariance)
    changes = linalg.block_diag(*(_relative_changes(data, row) for row in rows)) / _SPREAD
    root = np.linalg.qr(np.vstack([np.eye(len(factor)), changes @ factor]), mode="r")
    return np.asarray(linalg.solve_triangular(root, factor.T, trans="T").T)


def _relative_changes(data: ScaledNetwork, row: OutputErrorRow) -> Array:
    """The linear map from a change in the row's parameters to two kinds of relative change.

    One is that in the signal which each numerator or initial state adds, over its own RMS value or
    the node's if that is larger. The other is ``ΔA / A`` at the frequency of each pole of A.
    """
    columns, blocks = data.timeline.centred(row.columns(data, data.signals)), []
    for span in row.poles.spans(len(data.timeline.pulses)):
        root = covariance_factor(columns[span] @ columns[span].T / data.timeline.samples).T
        blocks.append(root / max(float(np.linalg.norm(root @ row.weights[span])), 1.0))
    for den in row.poles.dens:
        poles = rational.roots(den)
        delays = np.exp(-1j * np.outer(np.angle(poles[poles.imag >= 0]), np.arange(len(den))))
        sizes = np.maximum(np.abs(delays @ den), np.finfo(float).eps)
        slopes = delays[:, 1:] @ basis(len(den) - 1).T / sizes[:, None]
        blocks.append(np.vstack([slopes.real, slopes.imag]))
    return np.asarray(linalg.block_diag(*blocks))
