"""The thresholds that the estimators share: stopping rules, margins of screens, grids of poles.

A screen estimates a move's change in deviance without fitting it, by a score or Wald test. Only the
refitted deviance decides, so a looser margin or a finer grid costs time and admits nothing false.
The penalties that decide are in `search.penalties`.
"""

from typing import NamedTuple


class Stop(NamedTuple):
    """A descent ends once a step's estimated gain is below `tolerance`, or after `iterations`.

    A gain of x in deviance is a step of √x standard errors.
    """

    tolerance: float
    iterations: int


SEARCH_STOP = Stop(0.3, 30)
"""Within the search over structures, which only has to rank them against penalties of log N."""

GRAPH_STOP = Stop(0.3, 12)
"""The same in the search for the graph, whose edges are linear in θ and need fewer steps."""

EQUATION_ERROR_STOP = Stop(1e-3, 100)
"""The final descent on the equation error: 0.03 standard errors, as its steps are cheap."""

OBSERVED_OUTPUT_STOP = Stop(0.02, 60)
"""The final descent on the observed output: 0.14 standard errors, as its steps cost more."""

SPARSE_STOP = Stop(0.06, 100)
"""On the sparse route, which makes hundreds of descents: a quarter of a standard error."""

PHYSICAL_STOP = Stop(0.01, 150)
"""For physical components: 0.1 standard errors, and enough steps to come from a poor start."""

ROW_ERROR_STOP = Stop(5e-4, 15)
"""For one row's output error. The gain is a share of the criterion, and many rows are tried."""

NETWORK_ERROR_STOP = Stop(1e-3, 25)
"""For the network's output error, in its criterion. It starts from the fitted rows."""

MOST_POLE_STDERR = 1.0
"""A larger standard error of a denominator coefficient spans all stable values."""

SCREENING_CHI2 = 4.0
"""The least χ²(1) statistic that counts in a screen. Chance exceeds it in 5 % of tests."""

GROWTH_MARGIN = 0.8
"""A larger term is tried if its score test reaches this share of its penalty.

The test is for fixed poles, and the fit gains more once they are free.
"""

START_MARGIN = 0.6
"""A first noise edge on the sparse route is tried if it gains this share of its penalty.

The gain is estimated from a rough spectrum.
"""

PRUNING_MARGIN = 1.25
"""A cut is tried if Wald's test puts its loss below this multiple of the penalty saved."""

REDUCTION_MARGIN = 1.5
"""Lower orders are tried if their estimated loss is below this multiple of the penalty saved.

The screen holds the other edges fixed, so it overestimates the loss.
"""

SOURCE_MARGIN = 2.0
"""Removing a noise source is tried if its estimated loss is below this multiple of its penalty.

Near a variance of zero, Wald's test overestimates the loss by about this factor.
"""

ADDED_POLES = 0.0, -0.7, 0.6, 0.9, 0.98, 0.997
"""For a pole and zero added to an edge: none, one that alternates, and lags of 2 to 300 samples."""

NEW_EDGE_POLES = 0.0, 0.7, 0.97
"""For a new edge. The grid is coarse because it is tried for every pair of signals."""

NEW_SOURCE_POLES = 0.0, -0.6, 0.6, 0.9
"""For the colour of a new noise source: white, high-pass, and two kinds of low-pass."""

START_POLES = 0.0, 0.5, 0.8, 0.92, 0.97, 0.99, 0.997
"""For an edge's first-order start. Each time constant is about three times the one before."""

COMMON_NOISE_POLES = 0.0, 0.7, 0.95
"""For the low-pass filters that sum up the past in the test for noise that many nodes share."""
