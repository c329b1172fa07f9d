"""The output error through the whole network, ``y - (I - G)⁻¹ R r``.

A row that was fitted to logged inputs is biased by feedback and by their noise. The simulation from
the excitations alone is not, but it may leave some modules undetermined. So the criterion is
``Σ log |y - ŷ|²`` over the nodes, plus a Gaussian prior centred on each row's own fit. The
combination is our own heuristic.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import attrs
import numpy as np
from scipy import fft, signal

from dynnet.identification.focus.linearised import Series, normal_equations
from dynnet.identification.focus.rows import OutputErrorRow, ScaledNetwork
from dynnet.identification.optimiser import Bound, Quadratic
from dynnet.identification.parametrisations.polynomials import TermKey
from dynnet.identification.parametrisations.stability import LEAST_DECAY
from dynnet.model.edges import Parametrised
from dynnet.model.realisation import realise
from dynnet.numerics.arrays import Array, ComplexArray, spans_of

# Signals are damped by this factor over the timeline, so that a product of their transforms is a
# filter from rest. The wrap-around is then this small, and rounding errors grow by its inverse.
_DAMPING = 1e-7


@attrs.frozen(eq=False, slots=False)
class NetworkOutputError:
    """The data, the prior's mean and precision, and a floor under each node's mean square."""

    data: ScaledNetwork
    mean: Array
    precision: Array
    floors: Array | float = 0.0

    @cached_property
    def length(self) -> int:
        """The length of the Fourier transforms."""
        return int(fft.next_fast_len(self.data.timeline.samples, real=True))

    @cached_property
    def _decay(self) -> Array:
        return np.asarray(_DAMPING ** (np.arange(self.length) / self.length))

    def transform(self, values: Array) -> ComplexArray:
        """The Fourier transform of damped signals or coefficients."""
        values = values[..., : self.length]
        return np.asarray(fft.rfft(values * self._decay[: values.shape[-1]], self.length))

    def restore(self, spectra: ComplexArray) -> Array:
        """The inverse of `transform`."""
        samples = self.data.timeline.samples
        return np.asarray(fft.irfft(spectra, self.length)[..., :samples] / self._decay[:samples])


@attrs.frozen(eq=False, slots=False)
class NetworkFit:
    """Some rows, with the simulation of the network that they make."""

    error: NetworkOutputError
    rows: tuple[OutputErrorRow, ...]
    bounds: Sequence[Bound] = ()
    in_valley: bool = False

    @cached_property
    def parameters(self) -> Array:
        """The parameters of all rows, concatenated."""
        return np.concatenate([row.parameters for row in self.rows])

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Where each row is in `parameters`."""
        return spans_of(len(row.parameters) for row in self.rows)

    @cached_property
    def is_stable(self) -> bool:
        """Whether the network's feedback loops are stable."""
        feedback = self.error.data.model.feedback
        looped = {
            (source, target): Parametrised.of(*edge)
            for (_, source, target), edge in self._edges.items()
            if source in feedback[target]
        }
        system = realise(looped, self.error.data.model.nodes, ()).system
        poles = np.abs(np.linalg.eigvals(system.A.toarray()))
        return bool(poles.max(initial=0.0) < 1 - LEAST_DECAY / self.error.data.timeline.samples)

    @cached_property
    def residuals(self) -> Array:
        """``y - ŷ`` at each node, less its mean in each record."""
        data = self.error.data
        return data.timeline.centred(
            np.array([data.signals[n] for n in data.nodes]) - self._simulated
        )

    @cached_property
    def energies(self) -> Array:
        """Each residual's sum of squares, plus its floor and the transforms' inaccuracy."""
        squares = np.mean(self.residuals**2, axis=1) + self.error.floors + _DAMPING**2
        return np.asarray(self.error.data.timeline.samples * squares)

    @cached_property
    def deviance(self) -> float:
        """The criterion, or infinity for an unstable network."""
        if not self.is_stable:
            return np.inf
        away = self.parameters - self.error.mean
        return float(np.log(self.energies).sum() + away @ self.error.precision @ away)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The Gauss-Newton model of the deviance near these rows."""
        gram, gradient = normal_equations(self.series(), len(self.parameters))
        precision, away = self.error.precision, self.error.mean - self.parameters
        return Quadratic(gram + precision, gradient + precision @ away)

    def series(self) -> list[Series]:
        """The residual of each node, with its derivatives by the parameters that reach it."""
        error, nodes, timeline = self.error, self.error.data.nodes, self.error.data.timeline
        signals = {**error.data.signals, **dict(zip(nodes, self._simulated, strict=True))}
        entering = [error.transform(row.jacobian(error.data, signals)) for row in self.rows]
        found = []
        for paths, left, energy in zip(self._closed, self.residuals, self.energies, strict=True):
            places: list[int] = []
            slopes: list[Array] = [np.zeros((0, timeline.samples))]
            for row, span, spectra in zip(self.rows, self.spans, entering, strict=True):
                if np.abs(path := paths[nodes[row.node]]).max() > _DAMPING**2:
                    places += range(span.start, span.stop)
                    slopes.append(timeline.centred(error.restore(spectra * path)))
            found.append(Series(np.array(places, dtype=int), np.vstack(slopes), left, 1 / energy))
        return found

    def moved(self, parameters: Array) -> "NetworkFit":
        """The fit at other `parameters`."""
        pairs = zip(self.rows, self.spans, strict=True)
        return NetworkFit(self.error, tuple(row.moved(parameters[span]) for row, span in pairs))

    def quadratic_at(self, other: "NetworkFit") -> Quadratic:
        """The other fit's own quadratic model."""
        return other.quadratic

    def marked(self, iterations: int, converged: bool) -> Self:
        """This fit unchanged: candidates are judged by their error, converged or not."""
        return self

    @cached_property
    def _edges(self) -> dict[TermKey, tuple[Array, Array]]:
        estimated = {key: edge for row in self.rows for key, edge in row.edges.items()}
        return {**self.error.data.known, **estimated}

    @cached_property
    def _closed(self) -> ComplexArray:
        """``(I - G)⁻¹``, with frequency last."""
        error, nodes = self.error, self.error.data.nodes
        matrix = np.tile(np.eye(len(nodes), dtype=complex), (error.length // 2 + 1, 1, 1))
        for (_, source, target), (num, den) in self._edges.items():
            if source in nodes:
                response = error.transform(num) / error.transform(den)
                matrix[:, nodes[target], nodes[source]] = -response
        return np.ascontiguousarray(np.linalg.inv(matrix).transpose(1, 2, 0))

    @cached_property
    def _simulated(self) -> Array:
        error, data, nodes = self.error, self.error.data, self.error.data.nodes
        inputs = {name: values * (name not in nodes) for name, values in data.signals.items()}
        entering = np.zeros((len(nodes), data.timeline.samples))
        for (_, source, target), edge in data.known.items():
            entering[nodes[target]] += signal.lfilter(*edge, inputs[source])
        for row in self.rows:
            entering[nodes[row.node]] += row.weights @ row.columns(data, inputs)
        return error.restore(np.einsum("ijf,jf->if", self._closed, error.transform(entering)))
