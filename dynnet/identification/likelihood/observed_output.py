"""The likelihood of what is logged: for noisy sensors, hidden nodes, algebraic loops and gaps."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet.identification.likelihood.base import Direction, Fit, Likelihood
from dynnet.identification.likelihood.batches import Batch
from dynnet.identification.likelihood.misfit import misfit_by_band
from dynnet.identification.likelihood.whitened import Priors, Whitened
from dynnet.identification.optimiser import Quadratic
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import SENSOR, Part, TermKey
from dynnet.identification.parametrisations.response import Response, Wiring, source_covariance
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.fourier import Grid
from dynnet.numerics.least_squares import inverse_or_nan

# The prior variance of an initial state over its stationary variance: a factor 2 for the record's
# two ends, and the rest because the plant need not have been stationary before the record.
WIDTH = 16.0
# The input before a record may differ from that within it. So the prior of the states adds a white
# input with this share of the signal's variance.
_WHITE = 0.1
# Information added to each coefficient of a monic polynomial, which cannot be much above 1 in size.
# It keeps steps short in the many directions in which sources and sensors can replace each other.
_LEAST_INFORMATION = 4.0


@attrs.frozen(eq=False, slots=False)
class ObservedOutput(Likelihood["ObservedFit"]):
    """The Gaussian likelihood of ``y = C (I - G)⁻¹ (R r + H e) + s``, of a whole network.

    It is evaluated on the Fourier transform of each record, as by Whittle (Journal of the Royal
    Statistical Society B, 1953); `whitened` has the equation. The operating point, the initial
    state and the empty cells are integrated out.

    Attributes
    ----------
    noise
        The size of the noise at each node, as a variance.
    floor
        δ for each measured node: a variance that is always added to its sensor's, which keeps the
        weight of an exact relation finite.
    hidden
        The variance of each hidden node, roughly.
    """

    wiring: Wiring
    batches: tuple[Batch, ...]
    noise: Mapping[str, float]
    floor: Mapping[str, float]
    hidden: Mapping[str, float] = attrs.field(factory=dict)
    drifting: frozenset[str] = frozenset()
    width: float = WIDTH

    @cached_property
    def radii(self) -> stability.Radii:
        """The bounds on poles and zeros."""
        longest = max(batch.grid.samples for batch in self.batches)
        return stability.Radii.of(longest, stability.LEAST_DECAY)

    @cached_property
    def constant(self) -> float:
        """The constant that makes the deviance comparable with that of the equation error."""
        outputs, total = len(self.wiring.measured), 0.0
        for batch in self.batches:
            inputs = np.flatnonzero(batch.channels >= outputs)
            values = outputs * (batch.grid.samples - 1) - len(batch.channels) + len(inputs)
            prior = np.linalg.slogdet(batch.precision[np.ix_(inputs, inputs)])[1]
            total -= batch.records * (values + prior)
        return total

    def at(self, part: Part, near: "ObservedFit | None" = None) -> "ObservedFit":
        floor = [self.floor[node] for node in self.wiring.measured]
        grids = tuple(
            Whitened(Response(self.wiring, part, batches[0].grid, floor), batches, priors)
            for batches, priors in self._by_grid
        )
        return ObservedFit(self, grids)

    def admissible(self, part: Part) -> Part:
        """The part within its bounds, with every node that has a source made a leading node."""
        others = (node for node in part.dependent if node not in part.sources)
        return stability.within_bounds(Part.of(part.sources, others, part.terms), self.radii)

    def joined(self, fits: Sequence["ObservedFit"]) -> "ObservedFit":
        (fit,) = fits
        return fit

    def apart(self, fit: "ObservedFit", least_gain: float) -> list[Part]:
        return [fit.part]

    @cached_property
    def _by_grid(self) -> list[tuple[list[Batch], Priors]]:
        """The batches of each length, the longest first."""
        groups: dict[int, list[Batch]] = {}
        for batch in sorted(self.batches, key=lambda one: -one.grid.samples):
            groups.setdefault(batch.grid.samples, []).append(batch)
        energies = [
            sum(np.sum(np.abs(batch.signals) ** 2, axis=1) for batch in batches)
            for batches in groups.values()
        ]
        samples = sum(batch.records * batch.grid.samples for batch in self.batches)
        variances = sum(np.sum(one, axis=1) for one in energies) / samples
        return [
            (batches, self._priors(batches, np.asarray(energy), np.asarray(variances)))
            for batches, energy in zip(groups.values(), energies, strict=True)
        ]

    def _priors(self, batches: Sequence[Batch], energy: Array, variances: Array) -> Priors:
        grid, names = batches[0].grid, [*self.wiring.measured, *self.wiring.excitations]
        white = np.full(len(grid.angles), self.width / len(grid.angles))
        samples = grid.samples * sum(batch.records for batch in batches)
        logged = self.width * energy / samples + _WHITE * np.outer(variances, white)
        outputs = len(self.wiring.measured)
        usual = np.mean(logged[:outputs] / variances[:outputs, None], axis=0)
        power = dict(zip(names, logged, strict=True))
        power |= {node: variance * usual for node, variance in self.hidden.items()}
        return Priors(
            power,
            {node: variance * white for node, variance in self.noise.items()},
            self.noise,
            {node: float(self.width * power[node].sum()) ** 0.5 for node in sorted(self.drifting)},
        )


@attrs.frozen(eq=False, slots=False)
class ObservedFit(Fit):
    """The observed-output likelihood of a whole network: one `Whitened` for each record length."""

    likelihood: ObservedOutput
    _grids: tuple[Whitened, ...]

    @property
    def part(self) -> Part:
        return self._grids[0].response.part

    @cached_property
    def deviance(self) -> float:
        with np.errstate(all="ignore"):
            try:
                total = sum(one.deviance for one in self._grids)
            except np.linalg.LinAlgError:
                return np.inf
        return total + self.likelihood.constant if np.isfinite(total) else np.inf

    @property
    def allowance(self) -> float:
        """Zero, as no value is fitted beside θ."""
        return 0.0

    @property
    def radii(self) -> stability.Radii:
        return self.likelihood.radii

    @property
    def grid(self) -> Grid:
        return self._grids[0].response.grid

    @property
    def noise_covariance(self) -> Array:
        return source_covariance(self.part)[0]

    @property
    def variances(self) -> Mapping[str, float]:
        sources = zip(self.part.sources, np.diagonal(self.noise_covariance).tolist(), strict=True)
        return dict.fromkeys(self.part.nodes, 0.0) | dict(sources)

    @property
    def in_valley(self) -> bool:
        sensors = sum(term.matrix == SENSOR for term in self.part.terms)
        return len(self.part.sources) + sensors < len(self.likelihood.wiring.measured)

    def extended(self, extra: Sequence[Direction], precise: bool = False) -> Quadratic:
        models = [one.quadratic(extra, precise) for one in self._grids]
        gram = np.sum([one.gram for one in models], axis=0)
        for term, span in () if precise else zip(self.part.terms, self.part.spans, strict=True):
            free_of_units = np.arange(
                span.start if term.own else span.stop - len(term.den) + 1, span.stop
            )
            gram[free_of_units, free_of_units] += _LEAST_INFORMATION
        return Quadratic(gram, np.sum([one.gradient for one in models], axis=0))

    def along(self, key: TermKey) -> tuple[ComplexArray, Array]:
        """The gradient is that of the longest records, and the information that of all."""
        longest = self._grids[0]
        samples = [one.records * one.response.grid.samples for one in self._grids]
        return longest.slope(key), sum(samples) / samples[0] * longest.curvature(key)

    def at(self, part: Part) -> "ObservedFit":
        return self.likelihood.at(part)

    def covariance(self, exact: bool = True) -> Array:
        """The inverse of the Fisher information."""
        if not self.parameters.size:
            return np.zeros((0, 0))
        return inverse_or_nan(self.extended((), precise=True).gram)

    @property
    def misfit(self) -> tuple[Array, Array]:
        """See `misfit_by_band`, over all records."""
        gains, freedom = np.sum([misfit_by_band(*one.residuals) for one in self._grids], axis=0)
        return gains, freedom

    def inputs_of(self, name: str) -> Iterable[Array]:
        names = [*self.likelihood.wiring.measured, *self.likelihood.wiring.excitations]
        for batch in self.likelihood.batches if name in names else ():
            yield from batch.grid.restore(batch.signals[names.index(name)])
