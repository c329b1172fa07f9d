"""An edge in both compared networks, and its responses on common grids."""

from collections.abc import Iterator
from typing import TypeAlias

import attrs
import numpy as np

from dynnet.assessment.frequency_response import default_angles, edge_response
from dynnet.display.plots.responses import Bode, Step
from dynnet.model.edges import Valued
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array

_CONFIDENCE = 0.95
# A step response is drawn until its slowest mode has decayed to this fraction,
_DRAWN_DECAY = 0.005
# but for a number of samples in this range,
_STEP_LENGTHS = 12, 5000
# or for this many if the edge is not stable.
_UNSETTLED_LENGTH = 50


@attrs.frozen(eq=False)
class Side:
    """An edge in one network, with the covariance of its ``[num, den]`` or why there is none."""

    edge: Valued
    covariance: Array | str
    is_reference: bool

    @property
    def label(self) -> str:
        """Its name in a legend."""
        return "reference" if self.is_reference else "this network"


Pair: TypeAlias = tuple[Side, ...]
"""An edge in each of the two networks in which it exists and has a value."""


def bode_curves(pair: Pair, dt: float) -> Iterator[Bode]:
    """The frequency responses, with their phases aligned by multiples of 2π."""
    angles = min((default_angles(side.edge) for side in pair), key=np.min, default=np.ones(1))
    responses = [
        edge_response(side.label, side.edge, angles, dt, _CONFIDENCE, side.covariance)
        for side in pair
    ]
    for side, response in zip(pair, responses, strict=True):
        curve = response.curve(side.label, side.is_reference)
        turns = np.round(np.median(responses[-1].phase - curve.phase) / (2 * np.pi))
        shift = 2 * np.pi * np.nan_to_num(turns)
        band = None if curve.phase_band is None else curve.phase_band + shift
        yield attrs.evolve(curve, phase=curve.phase + shift, phase_band=band)


def step_curves(pair: Pair, dt: float) -> Iterator[Step]:
    """The step responses, until the slower has settled."""
    length = max((_settling(side.edge) for side in pair), default=0)
    for side in pair:
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.cumsum(rational.impulse_response(side.edge.num, side.edge.den, length))
        values[~(np.abs(values) < 1e100)] = np.nan
        yield Step(side.label, side.is_reference, dt * np.arange(length), values)


def _settling(edge: Valued) -> int:
    radius = max(rational.pole_radius(edge.den), 1e-3)
    tail = np.log(_DRAWN_DECAY) / np.log(radius) if radius < 1 - 1e-9 else _UNSETTLED_LENGTH
    return len(edge.num) + int(np.clip(tail, *_STEP_LENGTHS))
