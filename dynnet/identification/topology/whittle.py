"""Whittle's likelihood of a graph, with the coefficients of its edges integrated out.

The logged nodes y leave the equation error ``x = (I - G) y - R r``. With sensor variances Σ and
``A = I - G``, its spectrum is ``S = H Λ H* + A Σ A*``. The deviance sums, over the bands,
``log det S + tr(S⁻¹ X) - 2 log |det A|``, where X is the periodogram of x (Whittle, 1953).
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from dynnet.identification.topology.bands import SpectrumBands
from dynnet.identification.topology.kernels import BROAD, SHAPES
from dynnet.identification.topology.terms import GraphEdge, Graphs
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.periodogram import adjoint


class Resolution(NamedTuple):
    """The settings of a coarse or a fine search.

    Attributes
    ----------
    bands
        About how many frequency bands there are.
    floor
        Both the data and the model get independent noise on each node, this share of its spectrum.
        That keeps S regular if the noise has reduced rank, and hides the errors of bands and bases.
    shapes
        The kernel shapes that a term may take.
    least_gain
        The least estimated gain in score for which a move is tried.
    """

    bands: int
    floor: float
    shapes: tuple[str, ...]
    least_gain: float


# A high floor smooths the likelihood, whose ridges are sharp if the noise has reduced rank.
# The values are empirical.
ROUGH = Resolution(36, 0.1, BROAD, 8.0)
FINE = Resolution(80, 0.01, SHAPES, 1.0)


@attrs.frozen(eq=False, slots=False)
class WhittleProblem:
    """The cross-`spectra` of nodes and inputs, and the `known` edges as (band, node, signal).

    `readers` are those of the known modules that act on a sensor's reading.
    """

    graphs: Graphs
    bands: SpectrumBands
    spectra: ComplexArray
    known: ComplexArray
    readers: ComplexArray
    resolution: Resolution

    @cached_property
    def added(self) -> Array:
        """The spectrum of the floor, as (band, node)."""
        own = np.einsum("kii->ki", self.spectra).real[:, : self.graphs.nodes]
        own = np.pad(own, ((1, 1), (0, 0)), "edge")
        return np.asarray(self.resolution.floor * (own[:-2] + own[1:-1] + own[2:]) / 3 + 1e-12)

    @cached_property
    def loaded(self) -> ComplexArray:
        """The cross-spectra with the floor added to each node's own spectrum."""
        nodes, result = np.arange(self.graphs.nodes), self.spectra.copy()
        result[:, nodes, nodes] += self.added
        return result


class Whittle:
    """The likelihood at some frequency `responses` of the terms. Arrays have the band first.

    Attributes
    ----------
    deviance
        Infinite where S is not positive definite; `inverse` and `cross` are then not set.
    equation, nodes, sensed
        ``[A, -R]``, A, and how the sensors' noise enters x.
    noise, own_noise, sources
        H, its diagonal, and ``Λ H*``.
    spectrum, unseen
        S, and the cross-spectrum with x of what the sensors and the floor add to the nodes.
    inverse, cross
        S⁻¹, and the cross-periodogram of all signals with ``S⁻¹ x``.
    """

    def __init__(
        self, problem: WhittleProblem, responses: Mapping[GraphEdge, ComplexArray]
    ) -> None:
        self.problem, self.responses = problem, responses
        self._assemble()
        try:
            self.deviance = self._deviance()
        except np.linalg.LinAlgError:
            self.deviance = np.inf

    def _assemble(self) -> None:
        problem, count = self.problem, self.problem.graphs.nodes
        nodes, bands = np.arange(count), len(problem.spectra)
        self.equation = np.eye(*problem.known.shape[1:]) - problem.known
        self.noise = np.zeros((bands, count, count), complex)
        self._correlation, self._sensors = np.eye(count), np.zeros(count)
        logarithm = np.zeros((bands, count), complex)
        for ((kind, source, target), _), response in self.responses.items():
            if kind == "edge":
                self.equation[:, target, source] -= response
            elif kind == "shared":
                self.noise[:, target, source] = response
            elif kind == "correlation":
                self._correlation[[source, target], [target, source]] = response[0].real
            elif kind == "sensor":
                self._sensors[target] = response[0].real
            else:
                logarithm[:, target] += response
        self.own_noise = np.exp(np.minimum(logarithm.real, 30) + 1j * logarithm.imag)
        self.noise[:, nodes, nodes] = self.own_noise
        self.nodes = self.equation[:, :, :count]
        self.sensed = self.nodes + problem.readers

    def _deviance(self) -> float:
        problem = self.problem
        added = problem.added[:, :, None] * adjoint(self.nodes)
        sensed = self._sensors[:, None] * adjoint(self.sensed)
        self.unseen, self.sources = added + sensed, self._correlation @ adjoint(self.noise)
        self.spectrum = self.noise @ self.sources + self.nodes @ added + self.sensed @ sensed
        volume = np.log(np.einsum("kii->ki", np.linalg.cholesky(self.spectrum)).real).sum(axis=1)
        self.inverse = np.linalg.inv(self.spectrum)
        self.cross = problem.loaded @ adjoint(self.equation) @ self.inverse
        misfit = np.einsum("kij,kji->k", self.equation, self.cross).real
        loops = np.linalg.slogdet(self.nodes)[1]
        return float(problem.bands.weights @ (2 * volume + misfit - 2 * loops))
