"""What an estimation ends with, whichever route and likelihood it took."""

from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np
from scipy import linalg

from dynnet.identification import noise_structure
from dynnet.identification.estimation import FINAL, Estimation
from dynnet.identification.likelihood.base import Fit
from dynnet.identification.likelihood.observed_output import ObservedFit
from dynnet.identification.observed import ObservedEstimation
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import SENSOR, Part
from dynnet.identification.results.part_estimate import PartEstimate
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array

# Added to each source's variance, as a share of its node's noise. A declared source may end with
# zero variance, and Λ must be positive definite.
_LEAST_SOURCE = 1e-9


@attrs.frozen(eq=False)
class NetworkEstimate:
    """The estimates of all parts (`parts`), and the unfitted parts not asked for (`idle`).

    Attributes
    ----------
    sources
        The noise source of each leading node, in the order of `noise_covariance`.
    shortfalls
        Above 1 at each node that the model explains clearly worse than an unstructured one.
    slowest
        A bounded pole beyond this modulus was held there.
    exhausted
        Whether the search was cut short.
    sensors
        The variance of each sensor whose noise was estimated, and its standard error.
    observed
        Whether the likelihood was that of the logged signals.
    averaged
        Whether G and R approximate a mean of output-error fits. Their orders are then high, and
        their coefficients mean little one by one.
    at_rest
        Whether the record was a step from rest, which cannot show a nonlinearity.
    """

    model: Model
    parts: Sequence[PartEstimate]
    idle: Sequence[Part]
    sources: Mapping[str, str]
    noise_covariance: Array
    start_deviance: float
    shortfalls: Mapping[str, float]
    slowest: float
    drifting: frozenset[str]
    restarted: tuple[str, ...] = ()
    exhausted: bool = False
    sensors: Mapping[str, tuple[float, float]] = attrs.field(factory=dict)
    observed: bool = False
    averaged: bool = False
    at_rest: bool = False

    @classmethod
    def of_parts(
        cls,
        estimation: Estimation,
        part_estimates: Sequence[PartEstimate],
        idle: Sequence[Part],
        sources: Mapping[str, str],
        noise_covariance: Array,
        start_deviance: float,
    ) -> "NetworkEstimate":
        """From part estimates on the equation error."""
        return cls(
            estimation.model,
            part_estimates,
            idle,
            sources,
            noise_covariance,
            start_deviance,
            {n: estimation.shortfall(one, n) for one in part_estimates for n in one.part.nodes},
            estimation.likelihood(FINAL).radii.held,
            estimation.drifting,
        )

    @classmethod
    def of_fits(
        cls, estimation: Estimation, start: Part, fits: Sequence[Fit], idle: Sequence[Part] = ()
    ) -> "NetworkEstimate":
        """From parts that share no noise, and the start that led to them."""
        every = [*fits, *map(estimation.likelihood(FINAL).at, idle)]
        found = [node for fit in every for node in fit.part.sources]
        sources = source_names(estimation.model, start.leading, found)
        covariance = _noise_covariance(every, list(sources))
        part_estimates = [PartEstimate.of(fit) for fit in fits]
        deviance = _start_deviance(estimation, start, fits)
        return cls.of_parts(estimation, part_estimates, idle, sources, covariance, deviance)

    @classmethod
    def of_observed(
        cls, estimation: ObservedEstimation, start: Part, fit: ObservedFit
    ) -> "NetworkEstimate":
        """From a fit of the logged signals, and its start."""
        sources = source_names(estimation.model, estimation.leading, fit.part.sources)
        least = [_LEAST_SOURCE * estimation.noise[node] for node in sources]
        part_estimate, likelihood = PartEstimate.of(fit), fit.likelihood
        errors = np.sqrt(np.abs(np.diagonal(part_estimate.covariance)))
        return cls(
            estimation.model,
            [part_estimate],
            (),
            sources,
            _noise_covariance([fit], list(sources)) + np.diag(least),
            likelihood.at(likelihood.admissible(start)).deviance,
            estimation.shortfalls(fit),
            fit.radii.held,
            estimation.drifting,
            exhausted=estimation.budget.spent,
            sensors={
                term.target: (term.num[0] + likelihood.floor[term.target], errors[span.start])
                for term, span in zip(fit.part.terms, fit.part.spans, strict=True)
                if term.matrix == SENSOR and term.size
            },
            observed=True,
        )


def source_names(declared: Model, first: Sequence[str], found: Iterable[str]) -> dict[str, str]:
    """The noise source of each leading node: as declared for the `first`, or else numbered."""
    if declared.H is not None:
        return dict(zip(first, declared.noise_sources, strict=True))
    leading = sorted(found, key=declared.position.__getitem__)
    return dict(zip(leading, noise_structure.source_names(declared, len(leading)), strict=True))


def _noise_covariance(fits: Sequence[Fit], leading: list[str]) -> Array:
    """Λ, corrected for the fitted degrees of freedom, and zero between parts."""
    blocks: list[Array] = [np.zeros((0, 0))]
    nodes: list[str] = []
    for fit in fits:
        blocks.append(fit.noise_covariance)
        nodes += fit.part.sources
    order = [nodes.index(node) for node in leading]
    return np.asarray(linalg.block_diag(*blocks)[np.ix_(order, order)])


def _start_deviance(estimation: Estimation, start: Part, fits: Sequence[Fit]) -> float:
    """The deviance of the start, split into the same parts as `fits` so that the two compare."""
    nodes = [node for fit in fits for node in fit.part.nodes]
    links = Part.links(fit.part for fit in fits)
    likelihood = estimation.likelihood(FINAL)
    with np.errstate(all="ignore"):
        parts = start.restricted(nodes).split(links)
        return sum(likelihood.at(stability.admissible(p, likelihood.radii)).deviance for p in parts)
