"""What the searches of `identify` try: the margins of their screens, and their grids of poles.

A screen estimates a move's change in deviance without fitting it, by a score or Wald test. Only the
refitted deviance decides, so a looser margin or a finer grid costs time and admits nothing false.
The penalties that decide are in `search.penalties`.
"""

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
