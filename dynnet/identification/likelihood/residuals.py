"""The residuals of a part, and their derivatives.

With ``v = (I - G) w - R r``, the residual is ``ε_a = H_a⁻¹ v_a`` on the leading nodes, and on the
dependent ones ``v_b - H_b ε_a``, the paper's ``ε_b - Γ ε_a``, which is zero at the truth. The
initial states enter linearly, and are solved for at every θ.
"""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet.identification.likelihood.base import Direction
from dynnet.identification.likelihood.records import Record
from dynnet.identification.optimiser import Quadratic
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.numerics import fourier
from dynnet.numerics.arrays import Array, ComplexArray, spans_of
from dynnet.numerics.least_squares import eliminate, solve_gram


@attrs.frozen(eq=False, slots=False)
class _Filters:
    """The frequency responses of a part's terms on one grid."""

    part: Part
    grid: fourier.Grid
    drifting: frozenset[str]

    @cached_property
    def poles(self) -> list[ComplexArray]:
        """One over each denominator."""
        return [self.grid.reciprocal(term.den) for term in self.part.terms]

    @cached_property
    def responses(self) -> list[ComplexArray]:
        pairs = zip(self.part.terms, self.poles, strict=True)
        return [self.grid.polynomial(term.num) * poles for term, poles in pairs]

    @cached_property
    def inverse(self) -> ComplexArray:
        """The filter from v to the residuals."""
        row = self.part.row
        pattern = np.eye(len(row), dtype=bool)
        matrix = np.zeros((len(row), len(row), len(self.grid.angles)), dtype=complex)
        matrix[pattern] = 1.0
        for term, response in zip(self.part.terms, self.responses, strict=True):
            if self.part.shares(term):
                matrix[row[term.target], row[term.source]] = response
                pattern[row[term.target], row[term.source]] = True
        return fourier.invert(matrix, pattern)

    @cached_property
    def free_responses(self) -> list[ComplexArray]:
        """What each state of each term adds to its row."""
        return [
            self.grid.delays(0, len(term.den) - 1) * (poles * self.grid.shares)
            for term, poles in zip(self.part.terms, self.poles, strict=True)
        ]

    def states(self, record: Record) -> list[ComplexArray]:
        """The free responses in each row: those of its terms in turn, then all others."""
        blocks: dict[str, list[ComplexArray]] = {node: [] for node in self.part.nodes}
        lags = {node: record.known_lags[node] for node in blocks}
        for term, free in zip(self.part.terms, self.free_responses, strict=True):
            blocks[term.target].append(free)
            lags[term.target] = max(lags[term.target], len(term.num) - len(term.den))
        for node, own in blocks.items():
            own += [record.known_states[node], self.grid.delays(0, lags[node]) * self.grid.shares]
            own += [self.grid.ramp] * (node in self.drifting)
        return [np.concatenate(own) for own in blocks.values()]

    def whitened(self, whitener: Array) -> ComplexArray:
        """The filter from v to the whitened residuals."""
        flat = self.inverse.reshape(len(whitener), -1)
        return fourier.combine(whitener, flat).reshape(self.inverse.shape)

    def weights(self, whitener: Array) -> ComplexArray:
        """The upper triangle of the weight on v."""
        whitened = self.whitened(whitener)
        weights = np.zeros_like(whitened)
        for row in whitened:
            used = np.flatnonzero(row[:, :3].any(axis=1)).tolist()
            for place, first in enumerate(used):
                left = row[first].conj()
                for second in used[place:]:
                    weights[first, second] += left * row[second]
        return weights

    def gradient(self, whitener: Array, residuals: ComplexArray) -> ComplexArray:
        """Half the derivative of the weighted sum of squares by v."""
        weighted = fourier.combine(whitener.T @ whitener, residuals)
        return fourier.multiply(self.inverse.transpose(1, 0, 2), weighted.conj()).conj()


@attrs.frozen(eq=False, slots=False)
class Residuals:
    """The residuals in each record, and the initial state of each row that gave them."""

    part: Part
    records: Sequence[Record]
    spectra: list[ComplexArray]
    _states: list[list[Array]]
    _filters: dict[int, _Filters]

    @classmethod
    def of(
        cls, part: Part, records: Sequence[Record], whitener: Array, drifting: frozenset[str]
    ) -> "Residuals":
        """Compute the residuals, with the initial states that minimise ``|whitener @ ε|²``."""
        filters = {record.grid.samples: _Filters(part, record.grid, drifting) for record in records}
        grams: dict[int, Array] = {}
        spectra, values = [], []
        for record in records:
            own = filters[record.grid.samples]
            noise = np.array([record.targets[node] for node in part.nodes])
            for term, response in zip(part.terms, own.responses, strict=True):
                if not part.shares(term):
                    noise[part.row[term.target]] -= response * record.input_of(term)
            states = own.states(record)
            if record.grid.samples not in grams:
                grams[record.grid.samples] = fourier.weighted_gram(states, own.weights(whitener))
            gradient = own.gradient(whitener, fourier.multiply(own.inverse, noise))
            initial = solve_gram(grams[record.grid.samples], _along(states, gradient))
            values.append([initial[span] for span in spans_of(map(len, states))])
            for row, state, block in zip(noise, values[-1], states, strict=True):
                row -= fourier.combine(state, block)
            spectra.append(fourier.multiply(own.inverse, noise))
        return cls(part, records, spectra, values, filters)

    @cached_property
    def samples(self) -> int:
        """N, less one for the offset of each record."""
        return sum(record.grid.samples - 1 for record in self.records)

    @property
    def state_count(self) -> int:
        """How many initial values were fitted."""
        return sum(len(row) for rows in self._states for row in rows)

    @cached_property
    def covariance(self) -> Array:
        """The mean of the residuals' products."""
        return np.asarray(sum(fourier.products(one, one) for one in self.spectra) / self.samples)

    def quadratic(self, whitener: Array, extra: Sequence[Direction] = ()) -> Quadratic:
        """The Gauss-Newton model in θ and then in the `extra` directions, with the states free."""
        part = self.part
        owners = [part.row[term.target] for term in part.terms for _ in range(term.size)]
        owners += [part.row[direction.target] for direction in extra]
        total = np.zeros((len(owners) + 1, len(owners) + 1))
        weights = {length: own.weights(whitener) for length, own in self._filters.items()}

        def in_record(index: int, record: Record) -> Array:
            own = self._filters[record.grid.samples]
            states = own.states(record)
            rows = self._columns(index, states, extra)
            gradient = _along(rows, own.gradient(whitener, self.spectra[index]))
            gram = np.zeros((len(gradient) + 1, len(gradient) + 1))
            gram[:-1, :-1] = fourier.weighted_gram(rows, weights[record.grid.samples])
            gram[-1, :-1] = gram[:-1, -1] = gradient
            order = _states_first(rows, states, owners)
            return eliminate(gram[np.ix_(order, order)], len(gradient) - len(owners))

        # One call for each record, so that only one record's columns are in memory.
        for index, record in enumerate(self.records):
            total += in_record(index, record)
        return Quadratic(total[:-1, :-1], total[-1, :-1])

    def spread_of(self, weights: Array, whitener: Array, gains: Sequence[Array]) -> Array:
        """The covariance of ``weights @ gradient``, if the whitened residuals are not white.

        For each record, `gains` holds the root of each one's spectrum. The sums are formed before
        they are squared, because the weights cancel terms many times larger than the result.
        """
        part = self.part
        owners = [part.row[term.target] for term in part.terms for _ in range(term.size)]
        total = np.zeros((len(weights), len(weights)))
        for index, record in enumerate(self.records):
            own = self._filters[record.grid.samples]
            states = own.states(record)
            rows = self._columns(index, states, ())
            order = _states_first(rows, states, owners)[:-1]
            gram = fourier.weighted_gram(rows, own.weights(whitener))[np.ix_(order, order)]
            count = len(order) - len(owners)
            taken = solve_gram(gram[:count, :count], gram[:count, count:] @ weights.T)
            mixing = np.empty((len(weights), len(order)))
            mixing[:, order] = np.hstack([-taken.T, weights])
            for filters, gain in zip(own.whitened(whitener), gains[index], strict=True):
                scaled = [block * one for block, one in zip(rows, filters * gain, strict=True)]
                sums = fourier.combine(mixing, np.concatenate(scaled))
                total += fourier.products(sums, sums)
        return total

    def sensitivity(self, index: int, whitener: Array) -> tuple[ComplexArray, Array]:
        """In one record, the gradient by each row of v and that row's weight, by frequency."""
        own = self._filters[self.records[index].grid.samples]
        diagonal = np.einsum("iik->ik", own.weights(whitener)).real
        return own.gradient(whitener, self.spectra[index]), diagonal

    def input_of(self, index: int, matrix: str, source: str) -> ComplexArray:
        """What enters an edge in a record: a signal, a residual for H, or a ramp."""
        if matrix == "ramp":
            return np.asarray(self.records[index].grid.ramp[0])
        if matrix == "H" and source not in self.part.row:
            return self.records[index].innovations[source]
        if matrix == "H":
            return np.asarray(self.spectra[index][self.part.row[source]])
        return self.records[index].signals[source]

    def log_determinant_gradient(self, extra: Sequence[Direction]) -> Array:
        """The derivative of the mean of log |det H_a| on the unit circle, as in `quadratic`."""
        own, row = self._filters[max(self._filters)], self.part.row
        gradient = np.zeros(len(self.part.coefficients) + len(extra))
        for place, one in enumerate(extra, len(self.part.coefficients)):
            if one.matrix == "H" and one.source in row:
                response = own.grid.polynomial(one.num) * own.grid.reciprocal(one.den)
                gradient[place] = own.grid.mean(
                    own.inverse[row[one.source], row[one.target]] * response
                )
        for index, (term, span) in enumerate(zip(self.part.terms, self.part.spans, strict=True)):
            if self.part.shares(term) and term.size:
                through = own.inverse[row[term.source], row[term.target]] * own.poles[index]
                columns = _derivatives(term, own.grid, through, through * own.responses[index])
                gradient[span] = own.grid.mean(np.concatenate(columns))
        return gradient

    def _columns(
        self, index: int, states: list[ComplexArray], extra: Sequence[Direction]
    ) -> list[ComplexArray]:
        """For each row: its states, then what each coefficient and extra direction adds to it."""
        part, grid = self.part, self.records[index].grid
        own = self._filters[grid.samples]
        rows = [[block] for block in states]
        used = [0] * len(rows)
        for term, poles, response, free in zip(
            part.terms, own.poles, own.responses, own.free_responses, strict=True
        ):
            row = part.row[term.target]
            state = self._states[index][row][used[row] : used[row] + len(free)]
            used[row] += len(free)
            if term.size:
                signal = self.input_of(index, term.matrix, term.source)
                output = response * signal + fourier.combine(state, free)
                rows[row] += _derivatives(term, grid, signal * poles, output * poles)
        for one in extra:
            signal = self.input_of(index, one.matrix, one.source)
            column = signal * grid.polynomial(one.num) * grid.reciprocal(one.den)
            rows[part.row[one.target]].append(column[None])
        return [np.concatenate(rows.pop(0)) for _ in part.nodes]


def _derivatives(
    term: Term, grid: fourier.Grid, entering: ComplexArray, leaving: ComplexArray
) -> list[ComplexArray]:
    """The derivatives of a term's output by its numerator and its denominator.

    `entering` and `leaving` are the term's input and output, each divided by its denominator.
    """
    return [
        grid.delays(term.first_free, len(term.num)) * entering,
        grid.delays(1, len(term.den)) * -leaving,
    ]


def _along(rows: Sequence[ComplexArray], gradient: ComplexArray) -> Array:
    return np.concatenate([fourier.products(*pair) for pair in zip(rows, gradient, strict=True)])


def _states_first(
    rows: Sequence[ComplexArray], states: Sequence[ComplexArray], owners: Sequence[int]
) -> list[int]:
    """A column order: the states, then one column for each row in `owners`, then the gradient."""
    spans = spans_of(map(len, rows))
    places = [iter(range(span.start, span.stop)) for span in spans]
    order = [next(places[row]) for row, block in enumerate(states) for _ in range(len(block))]
    return [*order, *(next(places[row]) for row in owners), spans[-1].stop]
