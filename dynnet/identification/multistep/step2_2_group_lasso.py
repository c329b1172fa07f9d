"""Step 2.2: which noise sources enter one node, by the group lasso and its tuning."""

import attrs
import numpy as np

from dynnet.identification.multistep.step2_2_criteria import (
    Candidates,
    Choice,
    choice_of,
    validation_error,
)
from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.numerics.arrays import Array
from dynnet.numerics.group_lasso import group_lasso
from dynnet.numerics.least_squares import Regression

# The paper's grid of penalties and its tolerance suit its example, whose innovations have about
# this variance and which has up to `_PAPER_SAMPLES` samples.
_PAPER_VARIANCE = 0.25
_PAPER_GRID = np.arange(25.0, 2001.0, 25.0)
_PAPER_SAMPLES = 50_000
# An edge is present if the norm of its coefficients exceeds this, as in the paper.
_LEAST_EDGE_NORM = 1e-3


def by_group_lasso(whole: Candidates, training: Candidates, validation: Candidates) -> Choice:
    """The edges that survive the penalty λ whose topology cross-validates best.

    The penalty is the sum of the norms of the groups, one for each edge of G and of H. Every
    signal is first scaled to the paper's size, so that its grid suits data in any unit.

    The group lasso is that of Yuan and Lin (J. R. Stat. Soc. B, 2006).
    """
    sizes = [*whole.measured, *[whole.length] * whole.sources]
    scale = _scales(whole, sizes)
    gram = whole.gram * np.outer(scale, scale)
    # The penalty that removes an absent edge grows as the root of the number of samples.
    grid = _PAPER_GRID * max(1.0, np.sqrt(whole.rows / _PAPER_SAMPLES))
    paths = group_lasso(gram[:-1, :-1], gram[:-1, -1], sizes, grid)
    noise = paths[sum(whole.measured) :].reshape(whole.sources, whole.length, len(grid))
    present = np.linalg.norm(noise, axis=1) > _LEAST_EDGE_NORM

    topologies = {0.0: frozenset(range(whole.sources))}
    for penalty, column in zip(grid.tolist(), present.T, strict=True):
        topologies[penalty] = frozenset(np.flatnonzero(column).tolist())
    error = validation_error(training, validation)
    penalty = min(topologies, key=lambda one: error(topologies[one]))
    return attrs.evolve(choice_of(error, topologies[penalty], whole.sources), penalty=penalty)


def _scales(whole: Candidates, sizes: list[int]) -> Array:
    """Scale the sources and the residual to the paper's variance, the rest with the target."""
    spare = max(whole.rows - sum(sizes), 1)
    residual = Regression.of(whole.gram).residual_sums()[-1] / spare + NUMERICAL_FLOOR
    variances = np.full(len(whole.gram), residual)
    noise = slice(sum(whole.measured), -1)
    own = np.diagonal(whole.gram)[noise].reshape(whole.sources, whole.length).mean(axis=1)
    variances[noise] = np.repeat(own / whole.rows, whole.length)
    return np.asarray(np.sqrt(_PAPER_VARIANCE / variances))
