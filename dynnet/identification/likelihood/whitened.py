"""The observed-output likelihood of the records on one grid, with its gradient and information.

The logged nodes have mean ``μ = T R r`` and spectrum ``Φ = T H Λ H* T* + Σ``. The deviance is
Whittle's, ``Σ (log det Φ + (y - μ)* Φ⁻¹ (y - μ))`` over the frequencies, with the unknowns of
`posterior` integrated out. Everything here is multiplied by the inverse Cholesky factor of Φ, and
indexed by output and frequency last.

Each parameter changes μ by ``f t m`` and Φ by ``f t c* + (f t c*)*``. There t is the response of y
to its target, m the mean of its source, c the cross-spectrum of y with that source, and f a filter.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet.identification.likelihood.base import Direction
from dynnet.identification.likelihood.batches import Batch
from dynnet.identification.likelihood.posterior import Posterior, mixed
from dynnet.identification.likelihood.transients import Transient
from dynnet.identification.optimiser import Quadratic
from dynnet.identification.parametrisations.polynomials import CORRELATION, SOURCE, Term, TermKey
from dynnet.identification.parametrisations.response import Response
from dynnet.numerics import fourier
from dynnet.numerics.arrays import Array, ComplexArray, spans_of


@attrs.frozen(eq=False)
class Priors:
    """The scales of the priors of initial states and ramps.

    Attributes
    ----------
    power
        The power of each node and excitation at each frequency, times the width of the prior.
    noise_power
        The power of each node's noise source, scaled like `power`.
    noise
        The size of the noise at each node, as a variance.
    ramps
        The prior standard deviation of the rise of each node that drifts.
    """

    power: Mapping[str, Array]
    noise_power: Mapping[str, Array]
    noise: Mapping[str, float]
    ramps: Mapping[str, float]


@attrs.frozen(eq=False)
class _Moments:
    """Sums over the records of the expected products of the residual with other signals."""

    deviation: ComplexArray
    """The product with the residual itself, less its expectation under the model."""
    rows: ComplexArray
    """The product with what enters each node beside the modules and the noise."""
    excitations: ComplexArray
    states: ComplexArray
    state_deviation: Array
    """The expected square of the states in units of their prior, less the identity."""


@attrs.frozen(eq=False, slots=False)
class Whitened:
    """The likelihood of one network on the batches whose records have one length."""

    response: Response
    batches: Sequence[Batch]
    priors: Priors

    @property
    def records(self) -> int:
        """The number of records in all batches."""
        return sum(batch.records for batch in self.batches)

    @cached_property
    def deviance(self) -> float:
        """``Σ log det Φ`` over the frequencies, and what `Posterior.deviance` adds."""
        pivots = np.einsum("iik->ik", self._whitener).real
        spread = -4 * np.log(pivots).sum(axis=0) @ self.response.grid.shares**2
        return float(self.records * spread + sum(one.deviance for one in self._posteriors))

    @property
    def residuals(self) -> tuple[ComplexArray, ComplexArray]:
        """The whitened residuals and the excitations, by signal, record and frequency."""
        residuals = np.concatenate([one.residuals for one in self._posteriors]).transpose(1, 0, 2)
        return residuals, np.hstack([one.signals[len(residuals) :] for one in self._posteriors])

    def quadratic(self, extra: Sequence[Direction], precise: bool = False) -> Quadratic:
        """The gradient, and the Fisher information, by θ and then the `extra` directions.

        The information is ``dμ* dμ + tr(dΦ dΦ) / 2``. The trace is taken as ``|dΦ ξ|²`` for one
        white signal ξ (Hutchinson, 1989), so that empty cells can be eliminated as in a regression.
        Unless it must be `precise`, the two changes are added before they are squared, and a
        sketch stands for the records.
        """
        groups = [*self._own_filters, *self._extra_filters(extra)]
        count = sum(len(places) for _, places, _ in groups)
        gradient, gram = np.zeros(count), np.zeros((count, count))
        for key, places, filters in groups:
            gradient[places] = fourier.products(filters, self.slope(key))
        gradient[: len(self._through_states)] += self._through_states
        for index, posterior in enumerate(self._posteriors):
            mixtures = np.eye(posterior.batch.records) if precise else posterior.batch.sketch
            probe = posterior.fitted(posterior.batch.probe(len(mixtures), len(self._whitener)))[1]
            parts = (
                [(mixtures, 0 * probe), (0 * mixtures, probe)] if precise else [(mixtures, probe)]
            )
            for part in parts:
                gram += posterior.gram(self._columns(index, groups, count, *part))
        return Quadratic(gram, gradient)

    def slope(self, key: TermKey) -> ComplexArray:
        """The gradient of the log-likelihood by f, at each frequency."""
        return np.asarray(np.sum(self._target(key).conj() * self._source_gradient(key), axis=0))

    def curvature(self, key: TermKey) -> Array:
        """The information on f at each frequency, with all else held."""
        means = (self._mean(index, key) for index in range(len(self.batches)))
        power = sum(np.sum(np.abs(one) ** 2, axis=0) for one in means)
        power += 2 * self.records * np.sum(np.abs(self._cross(key)) ** 2, axis=0)
        return np.asarray(power * np.sum(np.abs(self._target(key)) ** 2, axis=0))

    @cached_property
    def _whitener(self) -> ComplexArray:
        noise = self.response.noise_at_sensors
        shared = mixed(self.response.noise_covariance[0], noise)
        return fourier.whitener(fourier.product(noise.transpose(1, 0, 2), shared.conj()))

    def _whitened(self, signals: ComplexArray) -> ComplexArray:
        """Signals that are indexed by output first, which comes second in the result."""
        return np.ascontiguousarray(fourier.product(self._whitener, signals).transpose(1, 0, 2))

    @cached_property
    def _rows(self) -> ComplexArray:
        """For each node, t: the whitened response of y to a signal that enters there."""
        return self._whitened(self.response.seen)

    @cached_property
    def _noise(self) -> tuple[ComplexArray, ComplexArray]:
        """For each noise signal, its cross-spectrum c with y and the response t to its own part."""
        noise = self._whitened(self.response.noise_at_sensors.transpose(1, 0, 2))
        covariance, mixing = self.response.noise_covariance
        return mixed(covariance, noise), mixed(mixing.T, noise)

    @cached_property
    def _transients(self) -> Mapping[TermKey, tuple[Transient, slice]]:
        """The transient of each edge that has states, and its slice of all the states."""
        priors, found = self.priors, []
        for term, poles, response in self.response.edges.values():
            if max(len(term.num), len(term.den)) > 1:
                power = (priors.noise_power if term.matrix == "H" else priors.power)[term.source]
                noise = priors.noise[term.target]
                found.append(Transient(term, self.response.grid, poles, response, power, noise))
        spans = spans_of(one.order for one in found)
        return {one.term.key: (one, span) for one, span in zip(found, spans, strict=True)}

    @cached_property
    def _free(self) -> tuple[list[int], ComplexArray]:
        """The node of each state and ramp, and what it adds there in units of its prior."""
        grid, nodes = self.response.grid, self.response.wiring.nodes
        transients = [one for one, _ in self._transients.values()]
        homes = [nodes[one.term.target] for one in transients for _ in range(one.order)]
        free = [grid.ramp[:0], *(fourier.combine(one.root.T, one.free) for one in transients)]
        free += [size * grid.ramp for size in self.priors.ramps.values()]
        return homes + [nodes[node] for node in self.priors.ramps], np.concatenate(free)

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        inputs = fourier.product(self.response.drive.transpose(1, 0, 2), self._rows)
        effects = np.concatenate([self._whitener.transpose(1, 0, 2), -inputs])
        homes, free = self._free
        states = self._rows[homes] * -free[:, None]
        flat = states.reshape(len(states), effects[0].size)
        gram = fourier.products(flat, flat)
        return [Posterior(batch, effects, states, gram) for batch in self.batches]

    @cached_property
    def _entering(self) -> list[ComplexArray]:
        """In each batch, R r and the free responses, by node and record."""
        outputs, (homes, free), found = len(self._whitener), self._free, []
        for posterior in self._posteriors:
            found.append(fourier.product(self.response.drive, posterior.signals[outputs:]))
            for home, state, response in zip(homes, posterior.mean, free, strict=False):
                found[-1][home] += state[:, None] * response
        return found

    @cached_property
    def _nodes(self) -> list[ComplexArray]:
        """In each batch, the mean of each node."""
        return [fourier.product(self.response.closed, one) for one in self._entering]

    @cached_property
    def _moments(self) -> _Moments:
        outputs, (homes, free) = len(self._whitener), self._free
        effects = self._posteriors[0].effects
        deviation, rows = np.zeros_like(effects[:outputs]), np.zeros_like(self._rows)
        excitations = np.zeros_like(effects[outputs:])
        states, squares = np.zeros_like(self._posteriors[0].states), np.zeros((len(homes),) * 2)
        # These hold only the posterior covariances, by row and by logged signal.
        with_rows, with_signals = np.zeros_like(rows), np.zeros_like(effects)
        for posterior, entering in zip(self._posteriors, self._entering, strict=True):
            residuals, count = posterior.residuals, posterior.batch.records
            mean = posterior.mean[: len(homes)]
            deviation += _outer(residuals.transpose(1, 0, 2), residuals)
            rows += _outer(entering, residuals)
            excitations += _outer(posterior.signals[outputs:], residuals)
            with_states, with_cells = posterior.covariances()
            with_signals[posterior.batch.incomplete] += count * with_cells
            for home, response, one in zip(homes, free.conj() * count, with_states, strict=True):
                with_rows[home] += response * one
            states += count * with_states + mixed(mean, residuals)
            spread = posterior.covariance[: len(homes), : len(homes)] - np.eye(len(homes))
            squares += count * spread + mean @ mean.T
        deviation -= fourier.product(fourier.adjoint(self._rows), with_rows)
        rows += with_rows
        if any(batch.times.size for batch in self.batches):
            deviation += fourier.product(fourier.adjoint(effects), with_signals)
            rows += fourier.product(self.response.drive.conj(), with_signals[outputs:])
        deviation[range(outputs), range(outputs)] -= 2 * self.records * self.response.grid.shares**2
        return _Moments(deviation, rows, excitations + with_signals[outputs:], states, squares)

    @cached_property
    def _by_source(self) -> dict[tuple[str, str, str], ComplexArray]:
        """The cache of `_cross` and `_source_gradient`, which all edges from one source share."""
        return {}

    def _target(self, key: TermKey) -> ComplexArray:
        """t, the whitened response of y to a term's target."""
        matrix, _, target = key
        new_source = matrix == SOURCE and target not in self.response.source_index
        if matrix in ("G", "R", "H") or new_source:
            return np.asarray(self._rows[self.response.wiring.nodes[target]])
        return np.asarray(self._noise[1][self.response.noise_index(matrix, target)])

    def _mean(self, index: int, key: TermKey) -> ComplexArray:
        """m, the mean of a term's source in one batch."""
        matrix, source, _ = key
        wiring = self.response.wiring
        if matrix == "G":
            return np.asarray(self._nodes[index][wiring.nodes[source]])
        signals = self._posteriors[index].signals
        if matrix == "R":
            return np.asarray(signals[len(wiring.measured) + wiring.excitations[source]])
        return np.zeros(signals.shape[1:], dtype=complex)

    def _cross(self, key: TermKey) -> ComplexArray:
        """c, the whitened cross-spectrum of y with a term's source."""
        matrix, source, _ = key
        if matrix == "R":
            return np.zeros(self._rows.shape[1:], dtype=complex)
        if matrix in ("H", CORRELATION):
            return np.asarray(self._noise[0][self.response.source_index[source]])
        if matrix != "G":
            return self._target(key) / 2
        if ("cross", matrix, source) not in self._by_source:
            at_node = self.response.noise_at_nodes[:, self.response.wiring.nodes[source]]
            cross = fourier.product(at_node.conj()[None], self._noise[0])[0]
            self._by_source["cross", matrix, source] = cross
        return self._by_source["cross", matrix, source]

    def _source_gradient(self, key: TermKey) -> ComplexArray:
        """The gradient by ``f t``."""
        matrix, source, _ = key
        if ("gradient", matrix, source) not in self._by_source:
            moments, wiring = self._moments, self.response.wiring
            if matrix == "R":
                return np.asarray(moments.excitations[wiring.excitations[source]])
            gradient = fourier.product(self._cross(key)[None], moments.deviation)[0]
            if matrix == "G":
                closed = self.response.closed[wiring.nodes[source]]
                gradient += fourier.product(closed.conj()[None], moments.rows)[0]
            self._by_source["gradient", matrix, source] = gradient
        return self._by_source["gradient", matrix, source]

    @cached_property
    def _own_filters(self) -> list[tuple[TermKey, list[int], ComplexArray]]:
        """For each term: its key, its places in θ, and f for each."""
        part = self.response.part
        return [
            (term.key, list(range(span.start, span.stop)), self._filters(term))
            for term, span in zip(part.terms, part.spans, strict=True)
            if term.size
        ]

    def _filters(self, term: Term) -> ComplexArray:
        grid = self.response.grid
        if not term.is_edge:
            return grid.delays(0, 1)
        _, poles, response = self.response.edges[term.key]
        top = grid.delays(term.first_free, len(term.num)) * poles
        return np.concatenate([top, grid.delays(1, len(term.den)) * (poles * -response)])

    def _extra_filters(
        self, extra: Sequence[Direction]
    ) -> Iterator[tuple[TermKey, list[int], ComplexArray]]:
        grid = self.response.grid
        groups: dict[TermKey, dict[int, ComplexArray]] = {}
        for place, one in enumerate(extra, len(self.response.part.coefficients)):
            response = grid.polynomial(one.num) * grid.reciprocal(one.den)
            groups.setdefault((one.matrix, one.source, one.target), {})[place] = response
        for key, filters in groups.items():
            yield key, list(filters), np.array(list(filters.values()))

    @cached_property
    def _through_states(self) -> Array:
        """The part of the gradient that comes from the free responses and their prior."""
        gradient, moments = np.zeros(len(self.response.part.coefficients)), self._moments
        for key, places, filters in self._own_filters:
            if key not in self._transients:
                continue
            transient, span = self._transients[key]
            term, row = transient.term, self._target(key).conj()
            direct, by_response = transient.gradient(moments.state_deviation[span, span])
            free = np.r_[term.first_free : len(term.num), len(term.num) + 1 : len(direct)]
            gradient[places] = direct[free] + fourier.products(filters, by_response)
            by_state = fourier.product(self._free[1][None, span].conj(), moments.states[span])[0]
            shifts = self.response.grid.delays(1, len(term.den)) * -transient.poles
            poles = places[len(places) - len(shifts) :]
            gradient[poles] += fourier.products(shifts, np.sum(row * by_state, axis=0))
        return gradient

    def _columns(
        self,
        index: int,
        groups: Sequence[tuple[TermKey, list[int], ComplexArray]],
        count: int,
        mixtures: Array,
        probe: ComplexArray,
    ) -> ComplexArray:
        """``dμ + dΦ ξ / √2`` for some `mixtures` of one batch's records, with `probe` as ξ."""
        probe, grid = probe / np.sqrt(2), self.response.grid
        states = mixtures @ self._posteriors[index].mean.T
        columns = np.empty((count, *probe.shape), dtype=complex)
        for number, (key, places, filters) in enumerate(groups):
            target, cross = self._target(key), self._cross(key)
            source = np.sum(cross.conj() * probe, axis=1)
            if key[0] in ("G", "R"):
                source += fourier.combine(mixtures, self._mean(index, key))
            forward = filters[:, None] * source
            if number < len(self._own_filters) and key in self._transients:
                transient, span = self._transients[key]
                output = fourier.combine(states[:, span], self._free[1][span])
                shifts = grid.delays(1, len(transient.term.den))[:, None]
                forward[len(forward) - len(shifts) :] -= shifts * (transient.poles * output)
            backward = filters.conj()[:, None] * np.sum(target.conj() * probe, axis=1)
            columns[places] = forward[:, :, None] * target + backward[:, :, None] * cross
        return columns


def _outer(signals: ComplexArray, residuals: ComplexArray) -> ComplexArray:
    """For each signal, the sum over the records of the residual times the signal's conjugate."""
    return np.asarray(np.einsum("srk,rok->sok", signals.conj(), residuals))
