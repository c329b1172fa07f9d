"""The likelihood of exact sensors, from the error of each node's equation.

It is the Gaussian prediction-error criterion with the noise covariance concentrated out,
``N log det cov ε`` (Ljung, System Identification: Theory for the User, 1999). `residuals` defines
ε. For noise of reduced rank, the exact relations are weighted heavily instead of being imposed, as
in Weerts, Van den Hof and Dankers (Automatica, 2018).
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations

import attrs
import numpy as np
from scipy import linalg, ndimage

from dynnet.identification.likelihood.base import Direction, Fit, Likelihood
from dynnet.identification.likelihood.records import Record
from dynnet.identification.likelihood.residuals import Residuals
from dynnet.identification.optimiser import Quadratic
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import Part, TermKey
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.fourier import Grid
from dynnet.numerics.least_squares import cholesky, determined_inverse, solve_lower

# The width of the moving average that estimates a residual's spectrum for the sandwich covariance.
# An empirical choice.
_BINS_TO_SMOOTH = 33
# Bounds the rounds in which initial states and weights are fitted in turn. An empirical choice.
_MOST_REWEIGHTINGS = 4


@attrs.frozen(eq=False)
class EquationError(Likelihood["EquationFit"]):
    """``N log det (cov(residual) + diag(floor))``, the deviance but for a constant.

    The covariance is full among a part's leading nodes, and diagonal elsewhere. The floor, δ in
    the user's units, keeps the weight of an exact relation finite. The terms of the dependent nodes
    are multiplied by `trust`, and the `drifting` nodes have a ramp of their own in each record.
    """

    records: tuple[Record, ...]
    floor: Mapping[str, float]
    trust: float = 1.0
    drifting: frozenset[str] = frozenset()
    decay: float = stability.LEAST_DECAY
    """The least decay of a bounded pole over the longest record, in powers of e."""

    @property
    def samples(self) -> int:
        """N, less one for the offset of each record."""
        return sum(record.grid.samples - 1 for record in self.records)

    @property
    def radii(self) -> stability.Radii:
        """The bounds on poles and zeros."""
        return stability.Radii.of(max(record.grid.samples for record in self.records), self.decay)

    def at(self, part: Part, near: "EquationFit | None" = None) -> "EquationFit":
        """Evaluate at a part. A fit `near` it gives the weights for the initial states."""
        if near is not None and (near.part.leading, near.part.nodes) == (part.leading, part.nodes):
            return self.weighted(part, near.whitener)
        if len(part.nodes) == 1:
            return self.weighted(part, np.full((1, 1), self.floor[part.nodes[0]] ** -0.5))
        spread = [np.linalg.norm(self.records[0].targets[node]) for node in part.nodes]
        floor = np.sqrt([self.floor[node] for node in part.nodes])
        fit = self.weighted(part, np.diag(1 / np.hypot(spread, floor)))
        # Better initial states shrink the residual of an exact relation, which raises its weight
        # and improves the states again. So repeat while that residual falls tenfold.
        for _ in range(_MOST_REWEIGHTINGS):
            before, fit = fit.variances, self.at(part, fit)
            pairs = ((fit.variances[node], node) for node in part.dependent)
            if not any(self.floor[node] < left < 0.1 * before[node] for left, node in pairs):
                break
        return fit

    def admissible(self, part: Part) -> Part:
        return stability.admissible(part, self.radii)

    def joined(self, fits: Sequence["EquationFit"]) -> "EquationFit":
        if len(fits) == 1:
            return fits[0]
        whole = Part.joined(fit.part for fit in fits)
        places = {node: i for i, node in enumerate(n for fit in fits for n in fit.part.nodes)}
        order = [places[node] for node in whole.nodes]
        whitener = linalg.block_diag(*(fit.whitener for fit in fits))[np.ix_(order, order)]
        return self.weighted(whole, whitener)

    def apart(self, fit: "EquationFit", least_gain: float) -> list[Part]:
        return fit.part.split(fit.correlated(least_gain))

    def weighted(self, part: Part, whitener: Array) -> "EquationFit":
        """Evaluate at a part, with the initial states that are optimal under `whitener`."""
        return EquationFit(self, Residuals.of(part, self.records, whitener, self.drifting))


@attrs.frozen(eq=False, slots=False)
class EquationFit(Fit):
    """A part with its residuals."""

    likelihood: EquationError
    residuals: Residuals

    @property
    def part(self) -> Part:
        return self.residuals.part

    @property
    def radii(self) -> stability.Radii:
        return self.likelihood.radii

    @property
    def grid(self) -> Grid:
        return self.likelihood.records[self.longest].grid

    @property
    def in_valley(self) -> bool:
        return bool(self.part.dependent)

    @property
    def allowance(self) -> float:
        """1 for each fitted initial state and each off-diagonal covariance."""
        rank = len(self.part.leading)
        return self.residuals.state_count + rank * (rank - 1) / 2

    @property
    def noise_covariance(self) -> Array:
        """Λ, corrected for the degrees of freedom that were fitted."""
        rows = [self.part.row[node] for node in self.part.sources]
        return self.inflation * self.modelled_covariance[np.ix_(rows, rows)]

    @cached_property
    def modelled_covariance(self) -> Array:
        """The residual covariance plus the floor: full among leading nodes, diagonal elsewhere."""
        rank, covariance = len(self.part.leading), self.residuals.covariance
        floor = [self.likelihood.floor[node] for node in self.part.nodes]
        modelled = np.diag(np.diagonal(covariance) + floor)
        modelled[:rank, :rank] = covariance[:rank, :rank] + np.diag(floor[:rank])
        return modelled

    @cached_property
    def _factor(self) -> Array:
        return np.tril(cholesky(self.modelled_covariance)[0])

    @cached_property
    def whitener(self) -> Array:
        """The matrix that gives the residuals unit covariance, or `trust` on dependent nodes."""
        return solve_lower(self._factor, np.diag(np.sqrt(self._shares)))

    @property
    def _shares(self) -> Array:
        counts = len(self.part.leading), len(self.part.dependent)
        return np.repeat([1.0, self.likelihood.trust], counts)

    @property
    def variances(self) -> dict[str, float]:
        """The variance of each node's residual."""
        variances = np.diagonal(self.residuals.covariance).tolist()
        return dict(zip(self.part.nodes, variances, strict=True))

    @cached_property
    def _pole_correction(self) -> tuple[float, Array]:
        return stability.pole_correction(self.part)

    @cached_property
    def noise_correction(self) -> float:
        # With noise of full rank, a zero outside the unit circle makes the deviance infinite
        # anyway.
        return super().noise_correction if self.part.dependent else 0.0

    @cached_property
    def deviance(self) -> float:
        """The deviance, which is infinite where noise of full rank has no stable inverse."""
        if not np.isfinite(self.residuals.covariance).all():
            return np.inf
        if stability.is_barred(self.part, self.likelihood.radii):
            return np.inf
        spread = self._shares @ np.log(np.diagonal(self._factor))
        return float(
            2 * self.residuals.samples * (spread + self._pole_correction[0] + self.noise_correction)
        )

    @property
    def inflation(self) -> float:
        """The noise variance over the residual variance: ``N / (N - fitted values per row)``."""
        fitted = (len(self.part.coefficients) + self.residuals.state_count) / len(self.part.nodes)
        return self.residuals.samples / max(self.residuals.samples - fitted, 1.0)

    @property
    def longest(self) -> int:
        """The index of the longest record."""
        return int(np.argmax([record.grid.samples for record in self.likelihood.records]))

    @cached_property
    def _sensitivity(self) -> tuple[ComplexArray, Array]:
        return self.residuals.sensitivity(self.longest, self.whitener)

    def along(self, key: TermKey) -> tuple[ComplexArray, Array]:
        """The gradient is that of the longest record, and the information that of all."""
        gradient, weight = (one[self.part.row[key[2]]] for one in self._sensitivity)
        signal = self.residuals.input_of(self.longest, *key[:2])
        share = self.residuals.samples / self.grid.samples
        return signal.conj() * gradient, share * np.abs(signal) ** 2 * weight

    def at(self, part: Part) -> "EquationFit":
        return self.likelihood.at(part, self)

    def quadratic_at(self, other: "EquationFit") -> Quadratic:
        return other.extended((), self.whitener)

    def inputs_of(self, name: str) -> Iterable[Array]:
        return (record.grid.restore(record.signals[name]) for record in self.likelihood.records)

    def correlated(self, least_gain: float) -> Iterator[tuple[str, str]]:
        """The pairs of leading nodes whose correlation ρ has a gain ``N ρ²`` above `least_gain`."""
        covariance = self.residuals.covariance
        variances = np.diagonal(covariance) + [self.likelihood.floor[n] for n in self.part.nodes]
        for first, second in combinations(range(len(self.part.leading)), 2):
            share = covariance[first, second] ** 2 / (variances[first] * variances[second])
            if self.residuals.samples * share > least_gain:
                yield self.part.leading[first], self.part.leading[second]

    def extended(self, extra: Sequence[Direction], whitener: Array | None = None) -> Quadratic:
        model = self.residuals.quadratic(self.whitener if whitener is None else whitener, extra)
        model.gradient[: len(self.part.coefficients)] -= (
            self.residuals.samples * self._pole_correction[1]
        )
        if self.noise_correction:
            slope = self.residuals.log_determinant_gradient(extra)
            model.gradient[:] -= self.residuals.samples * slope
        return model

    def covariance(self, exact: bool = True) -> Array:
        """The covariance of θ: the inverse information J⁻¹, or the sandwich ``J⁻¹ cov(g) J⁻¹``.

        The sandwich (White, Econometrica, 1982) is for dependent nodes whose relations are `exact`.
        Their residual is rounding error or zero, so it is neither white nor as large as the floor,
        and the covariance of the gradient g is taken from its smoothed spectrum. The residual of
        any other relation is partly a bias that the sandwich would miss, so there the floor counts
        as noise.
        """
        part, residuals = self.part, self.residuals
        if not part.coefficients.size:
            return np.zeros((0, 0))
        inverse, undetermined = determined_inverse(self.quadratic.gram)
        if exact and part.dependent:
            gains = []
            for spectra in residuals.spectra:
                power = np.abs(self.whitener @ spectra) ** 2 / 2
                gains.append(np.sqrt(np.abs(ndimage.uniform_filter1d(power, _BINS_TO_SMOOTH))))
                gains[-1][: len(part.leading)] = 1.0
            inverse = residuals.spread_of(inverse, self.whitener, gains)
        if exact and part.dependent and part.leading:
            # Very uneven weights hide whether a direction is weakly determined or not at all.
            undetermined = determined_inverse(residuals.quadratic(self._even()).gram)[1]
        inverse *= self.inflation
        inverse[undetermined] = inverse[:, undetermined] = np.nan
        return inverse

    def _even(self) -> Array:
        """A whitener that takes each dependent node to be as noisy as the noise that enters it."""
        residuals, whitener = self.residuals, self.whitener.copy()

        def variance(source: str) -> float:
            spectra = (residuals.input_of(i, "H", source) for i in range(len(residuals.records)))
            return sum(float(np.vdot(one, one).real) for one in spectra) / residuals.samples

        for node in self.part.dependent:
            entering = [
                term for term in self.part.terms if term.matrix == "H" and term.target == node
            ]
            if level := sum(variance(term.source) * term.num @ term.num for term in entering):
                whitener[self.part.row[node], self.part.row[node]] = level**-0.5
        return whitener
