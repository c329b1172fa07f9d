"""The frequency response of one edge, with confidence bands."""

from collections.abc import Callable, Iterator
from operator import length_hint
from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from dynnet import limits
from dynnet.assessment.empirical_response import EmpiricalResponse
from dynnet.display.plots.axes import AxesArray, AxesLike
from dynnet.display.plots.responses import Bode, plot_bode, plot_empirical
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import NetworkError, OptionError, checked_chance
from dynnet.model.declaration import checked_edge
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Valued, edge_label
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray, frozen

CovarianceOf: TypeAlias = Callable[[EdgeKey, Valued], Array | str]
"""Gives the covariance of an edge's ``[num, den]``, or why there is none."""

_POINTS = 200
_SHOWN = 12


@attrs.frozen(eq=False, repr=False)
class FrequencyResponse(Report):
    """The result of `DynamicNetwork.frequency_response`.

    Attributes
    ----------
    frequencies
        In radians per unit of time.
    magnitude, phase
        As a plain ratio, and in radians without jumps.
    magnitude_band, phase_band
        The lower and the upper limit, as two rows; or `None`, and `reason` says why.
    empirical
        The response in the `data`, if any were given.
    """

    label: str
    frequencies: Array = attrs.field(converter=frozen)
    magnitude: Array = attrs.field(converter=frozen)
    phase: Array = attrs.field(converter=frozen)
    confidence: float
    magnitude_band: Array | None = attrs.field(converter=attrs.converters.optional(frozen))
    phase_band: Array | None = attrs.field(converter=attrs.converters.optional(frozen))
    reason: str | None
    empirical: EmpiricalResponse | None = None

    @property
    def response(self) -> ComplexArray:
        """The complex values."""
        return np.asarray(self.magnitude * np.exp(1j * self.phase))

    def curve(self, label: str, is_reference: bool = False) -> Bode:
        """The response as a curve of a Bode plot."""
        bands = self.magnitude_band, self.phase_band, self.confidence
        return Bode(label, is_reference, self.frequencies, self.magnitude, self.phase, *bands)

    def plot(self, ax: AxesLike | None = None) -> AxesArray:
        """The Bode plot with its bands, on two axes. With data, a third has the coherence."""
        note = "" if self.reason is None else f"No confidence bands: {self.reason}"
        if self.empirical is not None:
            return plot_empirical(
                self.label, self.empirical.points(), self.curve("model"), note, ax
            )
        return plot_bode([self.label], [[self.curve("response")]], "unit of time", note, ax).ravel()

    def blocks(self) -> Iterator[str | Table]:
        bands = (
            f"with {self.confidence:.4g} confidence bands"
            if self.reason is None
            else f"without confidence bands: {self.reason}"
        )
        yield f"The response of {self.label}, {bands}. Frequency and phase are in radians."
        table = self.table()
        yield Table(table.header, table.rows[:: -(-len(table.rows) // _SHOWN)])

    def table(self) -> Table:
        columns = {"frequency": self.frequencies}
        for name, band in ("magnitude", self.magnitude_band), ("phase", self.phase_band):
            columns[name] = getattr(self, name)
            if band is not None:
                columns[f"{name} low"], columns[f"{name} high"] = band
        return Table(tuple(columns), np.transpose(list(columns.values())).tolist())


def frequency_response(
    model: Model,
    key: EdgeKey,
    frequencies: ArrayLike | None,
    confidence: float,
    covariance_of: CovarianceOf,
) -> FrequencyResponse:
    """See `DynamicNetwork.frequency_response`."""
    edges, key = checked_edge(model, key)
    edge, label = edges[key], edge_label(edges.matrix, key)
    if not isinstance(edge, Valued):
        raise NetworkError(
            f"{label} has no value yet. Identify it first, or look at the data alone with "
            "empirical_response."
        )
    confidence = checked_chance(confidence, "confidence")
    dt, size = model.dt or 1.0, len(edge.num) + len(edge.den)
    angles = default_angles(edge) if frequencies is None else _angles(frequencies, dt, size)
    covariance = np.zeros((size, size)) if isinstance(edge, Known) else covariance_of(key, edge)
    return edge_response(label, edge, angles, dt, confidence, covariance)


def edge_response(
    label: str, edge: Valued, angles: Array, dt: float, confidence: float, covariance: Array | str
) -> FrequencyResponse:
    """The response at `angles`, which are in radians per sample.

    The bands are first-order: the variances of log-magnitude and phase are ``Jᵀ Σ J``, with Σ the
    `covariance` and J the real or imaginary part of the gradient of the response's logarithm.
    """
    response = rational.evaluate(edge.num[edge.delay :], edge.den, np.exp(1j * angles))
    magnitude, phase = np.abs(response), np.unwrap(np.angle(response)) - edge.delay * angles
    known = label, angles / dt, magnitude, phase, confidence
    if isinstance(covariance, str):
        return FrequencyResponse(*known, None, None, covariance)
    jacobian = np.vstack(rational.log_derivatives(edge.num, edge.den, angles))
    relative, angular = (
        np.outer([-1, 1], np.sqrt(np.abs(np.sum(part * (covariance @ part), axis=0))))
        * stats.norm.ppf(0.5 + confidence / 2)
        for part in (jacobian.real, jacobian.imag)
    )
    return FrequencyResponse(*known, magnitude * np.maximum(1 + relative, 0), phase + angular, None)


def default_angles(edge: Valued) -> Array:
    """In radians per sample, from well below the slowest pole up to π."""
    slowest = np.abs(1 - np.roots(edge.den)).min(initial=1.0)
    return np.geomspace(np.clip(slowest / 30, 1e-5, 1e-2), np.pi, _POINTS)


def _angles(frequencies: ArrayLike, dt: float, coefficients: int) -> Array:
    count = length_hint(frequencies, 1)
    size = count * (200 + 80 * coefficients)
    limits.require_memory(size, f"A response at {count:,} frequencies", "Ask for fewer.")
    try:
        angles = np.atleast_1d(np.asarray(frequencies, dtype=float)) * dt
    except (TypeError, ValueError):
        angles = np.full(1, np.nan)
    if angles.ndim != 1 or not angles.size or not np.all((angles >= 0) & (angles < np.pi + 1e-9)):
        raise OptionError(
            "frequencies must be a list of numbers from 0 to the Nyquist frequency, "
            f"{np.pi / dt:.4g} radians per unit of time."
        )
    return np.asarray(angles)
