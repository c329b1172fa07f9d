"""The modules into a few rows, fitted on the spectrum of those rows and their neighbours."""

from collections.abc import Collection, Mapping

import attrs
import numpy as np

from dynnet.identification.likelihood.banded import Banded, BandedFit
from dynnet.identification.optimiser import descend
from dynnet.identification.parametrisations.polynomials import Part
from dynnet.identification.results.part_estimate import PartEstimate
from dynnet.identification.search.loop import Budget, Search
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.sparse.blocks import STEPS_PER_ROW
from dynnet.identification.sparse.screening import CLEARLY_MISSING, LAGS
from dynnet.identification.thresholds import SPARSE_STOP
from dynnet.numerics.arrays import ComplexArray


@attrs.frozen(eq=False)
class Refit:
    """A task: fit all terms of the `core` rows, together with their parents' noise.

    Attributes
    ----------
    earlier
        The rows whose deviance is counted before the core's.
    choose_orders
        Whether the orders of the modules are searched again.
    """

    core: tuple[str, ...]
    likelihood: Banded
    part: Part
    penalties: Penalties
    earlier: Collection[str]
    choose_orders: bool


@attrs.frozen(eq=False)
class Refitted:
    """The core's terms at their optimum, v in its rows, and v whitened.

    Attributes
    ----------
    missed
        What `BandedFit.missed_noise` gives for each dependent row.
    lacking
        For each row, the neighbouring sources that have no edge to it but clearly predict it.
    """

    estimate: PartEstimate
    start_deviance: float
    errors: Mapping[str, ComplexArray]
    whitened: Mapping[str, ComplexArray]
    missed: Mapping[str, tuple[float, float]]
    lacking: Mapping[str, list[str]]


def refitted(job: Refit) -> Refitted:
    """Maximise the local likelihood, and keep the estimates of the core's terms only."""
    with np.errstate(all="ignore"):
        start = job.likelihood.at(job.likelihood.admissible(job.part))
    fit = descend(start, *SPARSE_STOP)
    if job.choose_orders:
        fit = descend(_with_other_orders(fit, job), *SPARSE_STOP)
    leading = [node for node in job.core if node in fit.sources]
    dependent = [node for node in job.core if node not in leading]
    part = Part.of(leading, dependent, (t for t in fit.part.terms if t.target in job.core))
    spans = dict(zip(fit.part.terms, fit.part.spans, strict=True))
    places = [i for term in part.terms for i in range(spans[term].start, spans[term].stop)]
    whole, deviance = PartEstimate.of(fit), fit.deviance_given(job.core, job.earlier)
    part_estimate = attrs.evolve(
        whole,
        part=part,
        deviance=deviance,
        variances={node: fit.variances[node] for node in job.core},
        covariance=whole.covariance[np.ix_(places, places)],
    )
    return Refitted(
        part_estimate,
        deviance + start.deviance - fit.deviance,
        {node: fit.errors[fit.part.row[node]] for node in job.core},
        {node: fit.whitened(node) for node in job.core},
        {node: fit.missed_noise(node) for node in dependent},
        {node: _lacking(fit, node, job.penalties) for node in job.core},
    )


def _lacking(fit: BandedFit, node: str, penalties: Penalties) -> list[str]:
    """The sources without an edge into `node` whose score tests, summed over lags, are large."""
    gains = sum(fit.first_look(np.eye(lag + 1)[lag], np.ones(1)) for lag in range(1, LAGS + 1))
    least = LAGS + CLEARLY_MISSING * penalties.new_edge
    present = {term.key for term in (*fit.part.terms, *fit.likelihood.held)}
    return [
        source
        for source in fit.sources
        if ("H", source, node) not in present
        if np.asarray(gains)[fit.part.row[node], fit.columns[False, source]] > least
    ]


def _with_other_orders(fit: BandedFit, job: Refit) -> BandedFit:
    """The fit with the modules that score best. The noise keeps its structure."""
    search = Search(job.likelihood, job.penalties, False, Budget(STEPS_PER_ROW * len(fit.part.row)))
    modules = (term for term in search.improved([fit])[0].part.terms if term.is_module)
    return fit.at(fit.part.with_terms({term.key: term for term in modules}))
