"""The equations of a physical network's nodes, on the Fourier transform of its records."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.model.physical.components import GROUND, LINKS
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.arrays import Array, ComplexArray, Indices, spans_of
from dynnet.numerics.least_squares import solve_gram

# The most bands over which power is averaged. An empirical choice.
_BANDS = 24
# The least mean number of frequencies in a band. An empirical choice.
_NARROWEST = 8
# The highest frequency used, in cycles per sample. Above it, aliasing spoils the equations.
_HIGHEST = 0.4


@attrs.frozen(eq=False, slots=False)
class NodeSpectra:
    """The spectra of records whose gaps are filled, with their frequencies concatenated."""

    model: PhysicalModel
    experiments: Sequence[Dataset]

    @property
    def order(self) -> int:
        """The order of each node's differential equation: 1 if thermal, 2 if mechanical."""
        return 1 + self.model.mechanical

    @cached_property
    def s(self) -> ComplexArray:
        """The Laplace variable at each frequency.

        It is iω in a mechanical network. A thermal one takes the trapezoidal rule's
        ``2i tan(ω dt / 2) / dt``, which suits slow signals.
        """
        parts = (
            1j * (angles if self.model.mechanical else 2 * np.tan(angles / 2)) / (data.dt or 1.0)
            for data, angles in zip(self.experiments, self._angles, strict=True)
        )
        return np.concatenate(list(parts))

    @cached_property
    def logged(self) -> Mapping[str, ComplexArray]:
        """Each signal's transform, whose square is a spectral density. Inputs include the hold."""
        return {name: self._spectrum(name) for name in self.model.measured + self.model.excitations}

    @cached_property
    def positions(self) -> Mapping[str, ComplexArray]:
        """The position or temperature of each node and boundary, as a spectrum.

        A hidden node's is a weighted mean of those around it.
        """
        model = self.model
        found = {
            name: self.logged[name] / self.s ** model.derivative[name]
            for name in model.measured + model.boundaries
        }
        for node, weights in self._blend.items():
            found[node] = np.sum([w * found[name] for name, w in weights.items()], axis=0)
        return found | {GROUND: np.zeros_like(self.s)}

    def equation(self, node: str) -> tuple[ComplexArray, dict[int, ComplexArray]]:
        """The highest derivative of a measured node, and what each link or gain multiplies."""
        own, columns = self.positions[node], dict[int, ComplexArray]()
        for place, one in enumerate(self.model.components):
            if one.quantity in LINKS and node in one.ends:
                stretch = self.positions[one.ends[one.ends[0] == node]] - own
                columns[place] = stretch * (self.s if one.quantity == "damping" else 1)
            elif one.quantity == "inputs":
                signal, target = one.ends
                if share := self._blend.get(target, {target: 1.0}).get(node):
                    columns[place] = share * self.logged[signal]
        return own * self.s**self.order, columns

    def band_power(self, spectrum: ComplexArray) -> Array:
        """The mean power in each of the `bands`."""
        return np.bincount(self.bands, np.abs(spectrum) ** 2) / np.bincount(self.bands)

    @cached_property
    def bands(self) -> Indices:
        """The band of each frequency. They widen with frequency."""
        order, shift = np.argsort(np.abs(self.s), kind="stable"), 4 * _NARROWEST
        count = max(min(_BANDS, len(order) // _NARROWEST), 1)
        edges = np.geomspace(shift, len(order) + shift, count + 1)[1:-1] - shift
        bands = np.empty(len(order), dtype=int)
        bands[order] = np.searchsorted(edges, np.arange(len(order)), "right")
        return np.asarray(np.unique(bands, return_inverse=True)[1])

    def sensor(self, node: str) -> tuple[Array, Array]:
        """An upper bound on the sensor's noise in a node's position, and a weight, by frequency.

        The weight is near 1 where the signal is far above that noise, and near 0 elsewhere.
        """
        power = self.band_power(self.logged[node])[self.bands]
        floor = max(power.min(), 1e-20 * power.max(), 1e-300)
        clear = np.maximum(1 - 2 * floor / (power + floor), 1e-3) ** 2
        return floor / np.abs(self.s) ** (2 * self.model.derivative[node]), clear

    def strength(self, node: str) -> Array:
        """The power of a node's temperature or velocity, without that of its sensor."""
        power = np.abs(self.positions[node] * self.s ** (self.order - 1)) ** 2
        return np.asarray(self.sensor(node)[1] * power + 1e-300)

    def without_transients(self, signals: ComplexArray, weights: Array) -> ComplexArray:
        """Weighted signals, with the transient from each record's unequal ends projected out."""
        powers = np.arange(-max(self.model.derivative.values()), 2)[:, None]
        result = signals * weights
        for span in spans_of(map(len, self._angles)):
            basis = self.s[span] ** powers * weights[span]
            basis /= np.linalg.norm(basis, axis=1, keepdims=True) + 1e-300
            shares = solve_gram(
                (basis @ basis.conj().T).real, (basis @ result[:, span].conj().T).real
            )
            result[:, span] -= shares.T @ basis
        return np.asarray(result)

    @cached_property
    def _angles(self) -> list[Array]:
        return [
            2 * np.pi * np.arange(1, max(int(_HIGHEST * data.samples), 2)) / data.samples
            for data in self.experiments
        ]

    def _spectrum(self, name: str) -> ComplexArray:
        parts = []
        for data, angles in zip(self.experiments, self._angles, strict=True):
            part = np.fft.rfft(np.nan_to_num(data[name] - data[name][0]))[1 : len(angles) + 1]
            part *= np.sqrt((data.dt or 1.0) / data.samples)
            parts.append(part if name in self.model.nodes else part * self._hold(angles))
        return np.concatenate(parts)

    def _hold(self, angles: Array) -> ComplexArray:
        """The frequency response of an input's hold, in the discretisation that `s` uses."""
        linear, droop = self.model.hold == "linear", np.sinc(angles / (2 * np.pi))
        if self.model.mechanical:
            return np.asarray(droop * (droop if linear else np.exp(-0.5j * angles)), dtype=complex)
        return np.asarray(2 / (1 + np.exp(1j * angles * (not linear))))

    @cached_property
    def _blend(self) -> Mapping[str, Mapping[str, float]]:
        """The weights with which each hidden node would settle, if all links were alike."""
        model = self.model
        names = [*model.hidden, *model.measured, *model.boundaries, GROUND]
        joined, count = np.zeros((len(names), len(names))), len(model.hidden)
        for link in model.of(*LINKS):
            first, second = map(names.index, link.ends)
            joined[first, second] = joined[second, first] = 1.0
        inner = np.diag(joined[:count].sum(axis=1) + 1e-9) - joined[:count, :count]
        weights = np.linalg.solve(inner, joined[:count, count:-1])
        rows = zip(model.hidden, weights.tolist(), strict=True)
        return {node: dict(zip(names[count:], row, strict=False)) for node, row in rows}
