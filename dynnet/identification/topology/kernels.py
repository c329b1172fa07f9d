"""Gaussian priors on the impulse response of an edge, which stand in for its orders and delay.

Each is the covariance of first- and second-order responses whose poles lie in some region. With its
leading eigenvectors as a basis, an edge is linear in a few coefficients with a standard normal
prior (Pillonetto, Dinuzzo, Chen, De Nicolao and Ljung, Automatica, 2014).
"""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynnet.numerics.arrays import Array

# The number of lags at which an impulse response is cut off. Empirical.
LENGTH = 1024
# The prior root mean square gains tried for an edge between signals of unit variance. Empirical.
SCALES = (0.025, 0.1, 0.4, 1.6)
# The longest undeclared delay that is searched, in samples. Empirical.
LONGEST_DELAY = 30
# A basis omits eigenvectors that together hold this share of the prior's amplitude. Empirical.
_TRUNCATION = 0.02


def _sector(radii: Array, angles: Array) -> Array:
    return np.outer(radii, np.exp(1j * angles)).ravel()


_SECTORS = np.linspace(0.1, np.pi, 13)
# The grid of poles whose responses make up each shape's prior. Empirical.
_POLES_OF_SHAPE = {
    "gain": np.zeros(1),
    "real": np.linspace(-0.6, 0.85, 12),
    "damped": _sector(np.linspace(0.2, 0.8, 7), np.pi * np.linspace(0, 1, 15) ** 1.5),
    "slow": np.exp(-_sector(np.geomspace(0.005, 1.0, 14), np.array([0.0, 0.4, 0.8]))),
} | {
    f"ringing {index}": _sector(np.array([0.8, 0.9, 0.95]), np.linspace(low, high, 7))
    for index, (low, high) in enumerate(pairwise(_SECTORS))
}
SHAPES = tuple(_POLES_OF_SHAPE)
BROAD = tuple(shape for shape in SHAPES if not shape.startswith("ringing"))


class Kernel(NamedTuple):
    """The prior of one edge: where its poles lie, its first lag, and its likely gain."""

    shape: str = "gain"
    delay: int = 0
    scale: float = 1.0


def shape_penalty(shape: str) -> float:
    """-2 log of the prior probability of a shape, relative to a plain gain.

    The gain is as probable as all other shapes together. Real, damped, slow and ringing poles get a
    quarter of that each, and the ringing shapes divide their quarter equally.
    """
    ringing = len(SHAPES) - len(BROAD) if shape not in BROAD else 1
    return 2 * math.log(len(BROAD) * ringing) * (shape != "gain")


def delay_penalty(delay: int) -> float:
    """-2 log of the prior probability of a delay, relative to one sample. It is a heuristic."""
    return 3 * math.log(delay) if delay else 2.0


@cache
def impulse_responses(shape: str) -> Array:
    """The basis of a shape, in columns. Under the prior, the mean energy of a response is 1."""
    poles = _POLES_OF_SHAPE[shape].astype(complex)
    modes = np.sqrt(1 - np.abs(poles) ** 2) * poles ** np.arange(LENGTH)[:, None]
    modes = np.hstack([modes.real, modes.imag]) / np.sqrt(len(poles))
    modes[np.abs(modes) < 1e-30] = 0
    energies, directions = np.linalg.eigh(modes.T @ modes)
    return np.asarray(modes @ directions[:, np.cumsum(energies) > _TRUNCATION**2][:, ::-1])
