"""Whittle's likelihood of a few rows whose sensors are noisy, on a band-averaged periodogram.

With ``y = w + s``, the equation error ``v = (I - G) y - R r`` has the spectrum
``Φ = H Λ H* + (I - G) Σ (I - G)*``. So a noisy sensor is a white source that enters its own row
with gain 1, and each child through ``-G``. Any set of rows has its block of Φ as its spectrum, and
the deviance ``Σ (log det Φ + tr Φ⁻¹ S)`` over the frequencies, where S is the periodogram.

The likelihood is that of Whittle ("The analysis of multiple stationary time series", Journal of the
Royal Statistical Society B, 1953). Here the terms of D and C are the entries of Λ themselves, not
its factors, so that a set of rows needs only its own block of Λ.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet.identification.likelihood.base import Direction, Fit, Likelihood
from dynnet.identification.likelihood.equation_error import EquationError
from dynnet.identification.likelihood.records import Record
from dynnet.identification.optimiser import Quadratic
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import SENSOR, SOURCE, Part, Term, TermKey
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.fourier import Grid
from dynnet.numerics.least_squares import inverse_or_nan, solve_gram
from dynnet.numerics.periodogram import Periodogram, adjoint

# The grid on which the search screens lags and resonances. Its size is an empirical choice.
_COARSE = Grid(256)
# The autocovariances that `missed_noise` tests, from lag 0 on. An empirical choice.
_AUTOCOVARIANCES = 3


@attrs.frozen(eq=False)
class RowEquation:
    """One row's signals. The noise model `colour` weights them when initial states are fitted."""

    node: str
    likelihood: EquationError
    colour: Term | None

    def error(self, modules: Iterable[Term]) -> ComplexArray:
        """v at the frequencies of each record in turn, less the transients."""
        if self.colour is None:
            return np.hstack(self._residuals(Part((), (self.node,), tuple(modules))))
        spectra = self._residuals(Part((self.node,), (), (*modules, self.colour)))
        grids = (record.grid for record in self.likelihood.records)
        num, den = self.colour.num, self.colour.den
        colour = [grid.polynomial(num) * grid.reciprocal(den) for grid in grids]
        return np.hstack(spectra) * np.hstack(colour)

    def _residuals(self, part: Part) -> list[ComplexArray]:
        return [spectra[0] for spectra in self.likelihood.at(part).residuals.spectra]

    @property
    def records(self) -> Sequence[Record]:
        """The records that hold the row's target and inputs."""
        return self.likelihood.records


@attrs.frozen(eq=False, slots=False)
class Banded(Likelihood["BandedFit"]):
    """The likelihood of some `rows`, as a function of a part that holds the terms to estimate.

    Attributes
    ----------
    held
        All other terms that enter Φ in those rows.
    errors
        v in each row, under the present modules.
    floor
        A white spectrum for each row that is added to both Φ and S. Without it, an exact relation
        would magnify the error of averaging over bands.
    equations
        The signals of each row whose modules are in the part.
    """

    rows: tuple[str, ...]
    held: tuple[Term, ...]
    bands: Periodogram
    errors: ComplexArray
    floor: Array
    radii: stability.Radii
    equations: Mapping[str, RowEquation] = attrs.field(factory=dict)

    def at(self, part: Part, near: "BandedFit | None" = None) -> "BandedFit":
        return BandedFit(self, part)

    def admissible(self, part: Part) -> Part:
        return stability.within_bounds(part, self.radii)

    def joined(self, fits: Sequence["BandedFit"]) -> "BandedFit":
        (fit,) = fits
        return fit

    def apart(self, fit: "BandedFit", least_gain: float) -> list[Part]:
        return [fit.part]

    @cached_property
    def inputs(self) -> dict[str, ComplexArray]:
        """The Fourier transform of each input of the modules that are estimated."""
        return {
            name: np.hstack([record.signals[name] for record in one.records])
            for one in self.equations.values()
            for name in one.records[0].signals
        }

    def periodogram(self, errors: ComplexArray) -> ComplexArray:
        """The periodogram S of v and then the `inputs`, with the floor added to the block of v."""
        products = self.bands.of(np.vstack([errors, *self.inputs.values()]))
        products[:, : len(self.rows), : len(self.rows)] += np.diag(self.floor)
        return products

    @cached_property
    def held_periodogram(self) -> ComplexArray:
        """The periodogram of `errors`, which is constant if no module is estimated."""
        return self.periodogram(self.errors)

    @cached_property
    def held_responses(self) -> list[tuple[Term, ComplexArray]]:
        """Each term of `held`, with its frequency response in the bands."""
        return [(term, self.bands.response(term.num, term.den)) for term in self.held]


@attrs.frozen(eq=False, slots=False)
class BandedFit(Fit):
    """A part with ``Φ = F V F*``, where F holds the columns of H and I - G, and V is Λ and Σ."""

    likelihood: Banded
    _part: Part
    allowance = 0.0
    in_valley = False
    grid = _COARSE
    noise_correction = 0.0

    @property
    def part(self) -> Part:
        return self._part

    @property
    def radii(self) -> stability.Radii:
        return self.likelihood.radii

    def at(self, part: Part) -> "BandedFit":
        return BandedFit(self.likelihood, part)

    @cached_property
    def columns(self) -> dict[tuple[bool, str], int]:
        """The place in V of each sensor (True) and each source."""
        variances = (t for t in (*self.likelihood.held, *self.part.terms) if t.is_variance)
        return {(term.matrix == SENSOR, term.source): i for i, term in enumerate(variances)}

    @cached_property
    def factors(self) -> tuple[ComplexArray, Array]:
        """F in each band, and V."""
        bands, row, columns = self.likelihood.bands, self.part.row, self.columns
        F = np.zeros((len(bands.weights), len(row), len(columns)), dtype=complex)
        V = np.zeros((len(columns), len(columns)))
        free = ((t, bands.response(t.num, t.den) if t.is_edge else t.num) for t in self.part.terms)
        for term, response in (*self.likelihood.held_responses, *free):
            sensor = term.matrix in ("G", SENSOR)
            if term.matrix == "R" or (column := columns.get((sensor, term.source))) is None:
                continue
            if term.is_edge:
                F[:, row[term.target], column] = -response if sensor else response
            elif (other := columns.get((sensor, term.target))) is not None:
                V[column, other] = V[other, column] = term.num[0]
                if sensor and term.source in row:
                    F[:, row[term.source], column] = 1.0
        return F, V

    @cached_property
    def errors(self) -> ComplexArray:
        """v in each row."""
        errors = self.likelihood.errors.copy()
        for node, equation in self.likelihood.equations.items():
            modules = (term for term in self.part.terms if term.is_module and term.target == node)
            errors[self.part.row[node]] = equation.error(modules)
        return errors

    @cached_property
    def _periodogram(self) -> ComplexArray:
        if not self.likelihood.equations:
            return self.likelihood.held_periodogram
        return self.likelihood.periodogram(self.errors)

    @cached_property
    def _cross(self) -> ComplexArray:
        """F V: the cross-spectrum of v with each source and sensor."""
        F, V = self.factors
        cross = F * np.diagonal(V)
        linked = np.flatnonzero(np.count_nonzero(V, axis=0) > (np.diagonal(V) != 0))
        cross[:, :, linked] = F[:, :, linked] @ V[np.ix_(linked, linked)]
        return cross

    @cached_property
    def spectrum(self) -> ComplexArray:
        """Φ with its floor."""
        return np.asarray(self._cross @ adjoint(self.factors[0]) + np.diag(self.likelihood.floor))

    @cached_property
    def _weight(self) -> ComplexArray:
        return np.asarray(np.linalg.inv(self.spectrum))

    @cached_property
    def _misfit(self) -> ComplexArray:
        """``Φ⁻¹ (S - Φ) Φ⁻¹``."""
        count, weight = len(self.part.row), self._weight
        return np.asarray(weight @ self._periodogram[:, :count, :count] @ weight - weight)

    @cached_property
    def deviance(self) -> float:
        try:
            pivots = np.einsum("bii->bi", np.linalg.cholesky(self.spectrum)).real
        except np.linalg.LinAlgError:
            return np.inf
        count, weights = len(self.part.row), self.likelihood.bands.weights
        traces = np.einsum("bij,bji->b", self._weight, self._periodogram[:, :count, :count]).real
        correction = 2 * stability.pole_correction(self.part)[0]
        total = weights @ (2 * np.log(pivots).sum(axis=1) + traces - count + correction)
        return float(total) if np.isfinite(total) else np.inf

    def deviance_given(self, rows: Iterable[str], others: Collection[str]) -> float:
        """The deviance of `rows` conditional on `others`.

        By the chain rule, such deviances add up to that of the network.
        """

        def of(nodes: Iterable[str]) -> float:
            places = np.array(sorted(self.part.row[node] for node in nodes), dtype=int)
            model, data = (m[:, places][:, :, places] for m in (self.spectrum, self._periodogram))
            traces = np.einsum("bii->b", np.linalg.solve(model, data)).real
            sums = np.linalg.slogdet(model)[1] + traces - len(places)
            return float(self.likelihood.bands.weights @ sums)

        return of([*rows, *others]) - of(others)

    def whitened(self, node: str) -> ComplexArray:
        """A row of v, filtered to be white, with the phase of its own edge of H removed."""
        row, column = self.part.row[node], self.columns.get((False, node))
        gains = np.sqrt(self.variances[node] / self.spectrum[:, row, row])
        if column is not None:
            gains *= np.exp(-1j * np.angle(self.factors[0][:, row, column]))
        return np.asarray(self.likelihood.bands.at_frequencies(gains) * self.errors[row])

    def missed_noise(self, node: str) -> tuple[float, float]:
        """Test one row for noise that Φ lacks, by a score test on its first autocovariances.

        Returns the norm of the estimated correction, and the estimated gain in deviance,
        ``gᵀ J⁻¹ g`` for the gradient g and the information J (Rao, 1948).
        """
        bands, row = self.likelihood.bands, self.part.row[node]
        shapes = bands.delays(0, _AUTOCOVARIANCES).real
        gradient = shapes @ (bands.weights * self._misfit[:, row, row].real)
        gram = shapes * (bands.weights * self._weight[:, row, row].real ** 2) @ shapes.T
        step = solve_gram(gram, gradient)
        return float(np.linalg.norm(step)), float(step @ gradient / 2)

    @property
    def noise_covariance(self) -> Array:
        places = [self.columns[False, node] for node in self.sources]
        return self.factors[1][np.ix_(places, places)]

    @property
    def sources(self) -> list[str]:
        """The nodes of the part that have a noise source."""
        return [node for node in self.part.nodes if (False, node) in self.columns]

    @cached_property
    def variances(self) -> dict[str, float]:
        """The variance of each row's innovation, given the other rows."""
        weights = self.likelihood.bands.weights / self.likelihood.bands.weights.sum()
        # Where the deviance is infinite, the spectrum need not be positive definite.
        precision = np.abs(np.einsum("bii->bi", self._weight).real)
        ratios = 1 + weights @ (np.einsum("bii->bi", self._misfit).real / precision)
        variances = np.exp(-weights @ np.log(precision)) * ratios
        return dict(zip(self.part.nodes, variances.tolist(), strict=True))

    def covariance(self, exact: bool = True) -> Array:
        return inverse_or_nan(self.quadratic.gram)

    def inputs_of(self, name: str) -> Iterable[Array]:
        equations = self.likelihood.equations.values()
        records = next(one.records for one in equations if name in one.records[0].signals)
        return (record.grid.restore(record.signals[name]) for record in records)

    def along(self, key: TermKey) -> tuple[ComplexArray, Array]:
        gradient, information, _ = self._by_response([key])
        spread = self.likelihood.bands.spread
        return spread(gradient[:, 0].conj(), _COARSE), spread(information[:, 0, 0].real, _COARSE)

    def extended(self, extra: Sequence[Direction]) -> Quadratic:
        bands = self.likelihood.bands
        blocks = [(term.key, _derivatives(term, bands)) for term in self.part.terms if term.size]
        blocks += [
            ((one.matrix, one.source, one.target), bands.response(one.num, one.den)[None])
            for one in extra
        ]
        if not blocks:
            return Quadratic(np.zeros((0, 0)), np.zeros(0))
        keys = {key: index for index, key in enumerate(dict(blocks))}
        owners = np.array([keys[key] for key, block in blocks for _ in block])
        changes = np.concatenate([block for _, block in blocks])
        slope, first, second = self._by_response(list(keys))
        gradient = np.einsum("pb,bp->p", changes, slope[:, owners]).real
        gradient[: len(self.parameters)] -= (
            bands.weights.sum() * stability.pole_correction(self.part)[1]
        )
        gram, conjugate = np.empty((len(owners), len(owners))), changes.T.conj()
        for index in keys.values():
            others = first[:, index, owners] * conjugate + second[:, index, owners] * changes.T
            gram[owners == index] = (changes[owners == index] @ others).real
        return Quadratic((gram + gram.T) / 2, gradient)

    def first_look(self, num: Array, den: Array) -> Array:
        """The estimated gain ``g² / J`` of a new edge of H of this shape, with θ held.

        Here g is the gradient and J the information. The result is indexed by row and column of V.
        """
        bands, cross = self.likelihood.bands, self._cross
        shape = bands.response(num, den)
        gradient = np.tensordot(bands.weights * shape.conj(), self._edge_derivatives[0], 1).real
        weight = np.einsum("bii->ib", self._weight).real * bands.weights * np.abs(shape) ** 2
        information = weight @ np.sum(cross.conj() * self._edge_derivatives[1], axis=1).real
        return np.asarray(gradient**2 / (information + 1e-300))

    @cached_property
    def _edge_derivatives(self) -> tuple[ComplexArray, ComplexArray]:
        return self._misfit @ self._cross, self._weight @ self._cross

    def _by_response(self, keys: Sequence[TermKey]) -> tuple[ComplexArray, ...]:
        """The gradient g and the information (J, K) by each term's response, band by band.

        Changes d of the responses have the gradient ``Re Σ d g`` and the information
        ``Re Σ (d J d* + d K dᵀ)``, as each changes Φ by ``d a b*`` and its adjoint.
        """
        F, row, count = self.factors[0], self.part.row, len(self.part.row)
        a, b = np.zeros((2, len(F), count, len(keys)), dtype=complex)
        for index, (matrix, source, target) in enumerate(keys):
            column = self.columns.get((matrix in ("G", SENSOR), source))
            if matrix in ("G", "R", "H"):
                a[:, row[target], index] = 1.0
                if matrix != "R" and column is not None:
                    b[:, :, index] = self._cross[:, :, column] * (1 if matrix == "H" else -1)
            else:
                a[:, :, index] = F[:, :, column]
                b[:, :, index] = F[:, :, self.columns[matrix == SENSOR, target]]
                b[:, :, index] /= 1 + (matrix in (SOURCE, SENSOR))
        weighted = self._weight @ a
        gradient = np.sum(b.conj() * (self._misfit @ a), axis=1)
        power = np.zeros((len(F), len(keys), len(keys)), dtype=complex)
        if modules := [index for index, key in enumerate(keys) if key[0] in ("G", "R")]:
            # A module also changes v. Its input splits into a part correlated with v, and the rest.
            names = list(self.likelihood.inputs)
            places = [count + names.index(keys[index][1]) for index in modules]
            shared = self._periodogram[:, :count, places]
            gradient[:, modules] += np.sum(shared.conj() * weighted[:, :, modules], axis=1)
            b[:, :, modules] += shared
            rest = self._periodogram[:, places][:, :, places]
            down, across = np.ix_(modules, modules)
            power[:, down, across] = rest - adjoint(shared) @ self._weight @ shared
        power += adjoint(b) @ self._weight @ b
        mixed, weights = adjoint(b) @ weighted, self.likelihood.bands.weights[:, None, None]
        return (
            weights[:, 0] * gradient,
            weights * power * (adjoint(a) @ weighted).conj(),
            weights * mixed * mixed.transpose(0, 2, 1),
        )


def _derivatives(term: Term, bands: Periodogram) -> ComplexArray:
    """The derivatives of a term's response by its coefficients, in each band."""
    if not term.is_edge:
        return bands.delays(0, 1)
    poles = bands.response(np.ones(1), term.den)
    by_poles = bands.delays(1, len(term.den)) * -bands.response(term.num, term.den)
    return np.vstack([bands.delays(term.first_free, len(term.num)), by_poles]) * poles
