"""The typed record of maximum likelihood, in the user's units."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import attrs
import numpy as np

from dynnet import limits
from dynnet.assessment.forecast.dynamic import JointCovariance
from dynnet.data.outliers import Outlier
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import counted, listed
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Valued, edge_label
from dynnet.model.edits import with_valued_edges
from dynnet.model.realisation import valued_edges
from dynnet.numerics.arrays import Array, frozen
from dynnet.numerics.least_squares import covariance_factor

_DIRECT_TERMS = {
    "chosen": "A direct term was chosen for {}. The excitations tell it from correlated noise.",
    "declared": "A direct term was declared for {}.",
    "assumed": "A direct term was declared for {}. No excitation tells it from correlated noise, "
    "so the noise at its two ends is taken to be uncorrelated.",
    "not tried": "No direct term was tried for {}: no excitation would tell it from correlated "
    "noise.",
}


@attrs.frozen
class Coefficient:
    """One estimated coefficient: that of q to the power ``-lag`` in ``"num"`` or ``"den"``."""

    matrix: str
    source: str
    target: str
    polynomial: str
    lag: int
    value: float
    stderr: float


@attrs.frozen
class PartFit:
    """Nodes that share noise and were solved together, and how the last descent went."""

    nodes: tuple[str, ...]
    iterations: int
    converged: bool


@attrs.frozen(eq=False)
class CovarianceBlock:
    """The covariance matrix of the coefficients at some `places` of the report.

    An output-error estimate also has a `factor` F, with ``F Fᵀ = values``. Its edges may be of high
    order, and the variance of their slow response is then lost in the rounding of `values`.
    """

    places: tuple[int, ...]
    values: Array = attrs.field(converter=frozen)
    factor: Array | None = attrs.field(default=None, converter=attrs.converters.optional(frozen))


@attrs.frozen(eq=False, repr=False, slots=False)
class LikelihoodReport(Report):
    """Maximum likelihood.

    Attributes
    ----------
    leading
        The leading nodes of the estimate, in the order of its noise sources.
    deviance, start_deviance
        Minus twice the log-likelihood, but for a constant, at the estimate and at its start. With
        exact sensors it is ``N log det(cov ε + δ)``. Lower is better.
    coefficients, covariance_blocks
        What was estimated, and its covariance, which is zero between blocks.
    without_stderr
        For each edge whose standard errors are NaN, the reason.
    residual_variances
        Of ε_a at a leading node, and of ``ε_b - Γ ε_a`` at a dependent one.
    operating_points
        The level of each signal in each experiment.
    restarted
        The nodes whose estimate comes from a second start, which fitted better than the first.
    drifting
        The nodes at which a ramp was fitted and set aside.
    indirect
        Empty, except in a saved estimate whose modules into these nodes were fitted to the
        simulated part of their inputs.
    outliers
        The samples that were replaced.
    shortened
        The edges that needed less than their declared orders, and end in zeros.
    observed
        Whether the likelihood was that of the logged signals instead of the equation error.
    direct
        For modules with a direct term, whether it was ``"chosen"``, ``"declared"``, or
        ``"assumed"``: declared where correlated noise would look the same. ``"not tried"`` marks
        an open delay that was held at 1 or more for that reason.
    lumped
        The nodes whose sensor noise the data cannot tell from their own, as they feed nothing.
    unidentifiable
        The edges that stayed `Unknown` because of hidden nodes.
    """

    leading: tuple[str, ...]
    parts: tuple[PartFit, ...]
    deviance: float
    start_deviance: float
    coefficients: tuple[Coefficient, ...]
    covariance_blocks: tuple[CovarianceBlock, ...]
    without_stderr: Mapping[EdgeKey, str]
    residual_variances: Mapping[str, float]
    operating_points: tuple[Mapping[str, float], ...]
    restarted: tuple[str, ...]
    drifting: tuple[str, ...]
    indirect: tuple[str, ...]
    outliers: tuple[Outlier, ...]
    shortened: tuple[EdgeKey, ...]
    observed: bool = False
    direct: Mapping[EdgeKey, str] = attrs.field(factory=dict)
    lumped: tuple[str, ...] = ()
    unidentifiable: tuple[EdgeKey, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether every part reached the tolerance."""
        return all(part.converged for part in self.parts)

    @property
    def iterations(self) -> int:
        """The most steps that a part took in the last descent."""
        return max((part.iterations for part in self.parts), default=0)

    @property
    def covariance(self) -> Array:
        """The covariance matrix of `coefficients`."""
        count = len(self.coefficients)
        job = f"The covariance matrix of {count:,} coefficients"
        limits.require_memory(8 * count**2, job, "Use covariance_blocks.")
        whole = np.zeros((count, count))
        for block in self.covariance_blocks:
            whole[np.ix_(block.places, block.places)] = block.values
        whole.flags.writeable = False
        return whole

    def covariance_of(self, key: EdgeKey, edge: Valued) -> Array | str:
        """The covariance of ``[edge.num, edge.den]`` for one edge, or why there is none."""
        if key in self.without_stderr:
            return self.without_stderr[key]
        result = np.zeros((len(edge.num) + len(edge.den),) * 2)
        if key in self._rows:
            block, rows = self._rows[key]
            found = (self.coefficients[block.places[row]] for row in rows)
            own = [one.lag + len(edge.num) * (one.polynomial == "den") for one in found]
            result[np.ix_(own, own)] = block.values[np.ix_(rows, rows)]
        return result

    def with_covariances(self, model: Model) -> Model:
        """The estimate with the covariance of each edge on that edge."""
        edges = {}
        for key, edge in valued_edges(model).items():
            if key in self._rows and not isinstance(own := self.covariance_of(key, edge), str):
                edges[key] = edge.with_covariance(own[edge.delay :, edge.delay :])
        return with_valued_edges(model, edges)

    def joint_covariance(self, samples: int) -> JointCovariance:
        """The covariance of all coefficients, for an estimate from `samples` samples."""
        found = (self.coefficients[k] for block in self.covariance_blocks for k in block.places)
        places = [((one.source, one.target), one.polynomial, one.lag) for one in found]
        factors = [
            covariance_factor(np.nan_to_num(block.values)) if block.factor is None else block.factor
            for block in self.covariance_blocks
        ]
        return JointCovariance(places, factors, tuple(self.without_stderr), samples)

    @cached_property
    def _rows(self) -> Mapping[EdgeKey, tuple[CovarianceBlock, list[int]]]:
        """The block of each edge, and its rows there."""
        rows: dict[EdgeKey, tuple[CovarianceBlock, list[int]]] = {}
        for block in self.covariance_blocks:
            for row, place in enumerate(block.places):
                one = self.coefficients[place]
                rows.setdefault((one.source, one.target), (block, []))[1].append(row)
        return rows

    def blocks(self) -> Iterator[str | Table]:
        method = "Maximum likelihood" + " of the logged signals" * self.observed
        yield (
            f"{method}: {counted(len(self.coefficients), 'coefficient')} in "
            f"{counted(len(self.parts), 'part')}, with a deviance of "
            f"{self.deviance:.1f} (at the start, {self.start_deviance:.1f}). Noise rank "
            f"{len(self.leading)}; leading nodes: {listed(self.leading) or 'none'}."
        )
        yield from self.notes()
        yield self.table()

    def notes(self) -> Iterator[str]:
        """What was done beyond the plain fit, and why a standard error is missing."""
        labels = {
            (c.source, c.target): edge_label(c.matrix, (c.source, c.target))
            for c in self.coefficients
        }
        for verdict, note in _DIRECT_TERMS.items():
            if keys := [key for key, one in self.direct.items() if one == verdict]:
                yield note.format(listed(edge_label("G", key) for key in keys))
        if self.lumped:
            yield (
                f"The data cannot tell sensor noise from the plant's own at {listed(self.lumped)}, "
                "as such a node feeds nothing. H, or the sensor's variance, may hold both."
            )
        if self.drifting:
            yield f"A steady drift was set aside at {listed(self.drifting)}."
        if self.indirect:
            yield (
                f"The modules into {listed(self.indirect)} pass on the excitations otherwise than "
                "the noise, as happens with noisy sensors. They were fitted to the part of their "
                "inputs that the excitations explain."
            )
        if self.shortened:
            # Only an edge of H can be left without a coefficient.
            short = (labels.get(key, edge_label("H", key)) for key in self.shortened)
            yield (
                f"The declared orders of {listed(short)} are "
                "higher than the data need. A pole and a zero cancelled, and were left out."
            )
        for key, reason in self.without_stderr.items():
            yield f"{labels[key]} lacks standard errors: {reason}."

    def table(self) -> Table:
        return Table(tuple(attrs.fields_dict(Coefficient)), map(attrs.astuple, self.coefficients))
