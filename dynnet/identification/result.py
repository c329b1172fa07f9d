"""What `identify` and `refine` share: the data going in, and the network and report coming out."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
from scipy import linalg

from dynnet.assessment.prediction import simulated
from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data, check_variation
from dynnet.data.outliers import Outlier, without_outliers
from dynnet.data.screening import suspicions
from dynnet.data.segments import Segment, Usable, place
from dynnet.errors import DataWarning, DynnetWarning, NetworkError, counted, listed
from dynnet.identification import noise_structure
from dynnet.identification.doubts import about_informativity
from dynnet.identification.likelihood import doubts, stability
from dynnet.identification.likelihood.conversion import at_declared_orders, to_model
from dynnet.identification.likelihood.descent import Fit
from dynnet.identification.likelihood.estimation import FINAL, Estimation
from dynnet.identification.likelihood.records import require_room
from dynnet.identification.likelihood.report import Coefficient, LikelihoodReport, PartFit
from dynnet.identification.likelihood.terms import Part, Term
from dynnet.identification.likelihood.uncertainty import Uncertainty
from dynnet.identification.multistep import Outcome, informativity_of, require_delays
from dynnet.identification.orders import require_orders_within_limits
from dynnet.identification.report import IdentificationReport
from dynnet.identification.settings import Settings
from dynnet.identification.wanted import Wanted
from dynnet.model.by_name import ByName
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey
from dynnet.model.edits import with_operating_point
from dynnet.numerics.arrays import Array


@attrs.frozen(eq=False)
class Prepared:
    """The segments of the data, with their outliers replaced."""

    experiments: list[Segment]
    usable: Usable
    outliers: tuple[Outlier, ...]
    warnings: tuple[DynnetWarning, ...]

    @classmethod
    def of(cls, model: Model, data: Data, replace_outliers: bool) -> "Prepared":
        """Raises if the network cannot be identified from such data."""
        require_delays(model)
        require_orders_within_limits(model)
        usable = Usable.of(model, data)
        segments, count = usable.segments, len(usable.experiments)
        require_room(model, segments)
        if min(one.samples for one in segments) > 1:
            check_variation(model, segments)
        outliers: tuple[Outlier, ...] = ()
        if replace_outliers:
            segments, outliers = without_outliers(model, segments)
        warnings = (
            *usable.warnings(),
            *_about_outliers(outliers, count),
            *suspicions(data, segments),
        )
        return cls(segments, usable, outliers, warnings)

    @property
    def longest(self) -> list[Segment]:
        """The longest segment of each experiment."""
        by_length = sorted(self.experiments, key=lambda one: (one.experiment, one.samples))
        return list({one.experiment: one for one in by_length}.values())


@attrs.frozen(eq=False)
class Findings:
    """The final fits, the start that led to them, and the parts that nobody asked for."""

    estimation: Estimation
    start: Part
    fits: list[Fit]
    idle: list[Part]
    restarted: tuple[str, ...]
    indirect: Sequence[Fit] = ()
    """The rows whose edges of G and R `fits` hold fixed, as they were estimated."""
    exhausted: bool = False
    """Whether the search was cut short."""

    @property
    def parts(self) -> list[Part]:
        """The estimate."""
        own = {t.key: t for row in self.indirect for t in row.part.terms if t.matrix != "H"}
        return [
            fit.part.with_terms({key: own[key] for key in fit.part.by_key if key in own})
            for fit in self.fits
        ]


def conclude(
    findings: Findings,
    prepared: Prepared,
    settings: Settings,
    wanted: Wanted,
    early: list[DynnetWarning],
) -> Outcome:
    """The estimate with its uncertainty and operating point, its report, and the warnings."""
    estimation, fits = findings.estimation, findings.fits
    declared = estimation.model
    idle = [estimation.criterion(FINAL).at(part) for part in findings.idle]
    estimated = findings.parts
    parts = estimated + findings.idle
    sources = _source_names(declared, findings.start, parts)
    terms = [term for part in estimated for term in part.terms if wanted.includes(*term.key)]
    terms.sort(key=lambda term: "GRH".index(term.matrix))
    uncertainty = Uncertainty.of([*findings.indirect, *fits])
    covariance = _noise_covariance(fits + idle, list(sources))
    model = to_model(declared, parts, sources, covariance, uncertainty, {t.key for t in terms})
    points = [_operating_point(model, data) for data in prepared.longest]
    model = with_operating_point(model, points[0])

    def key_of(term: Term) -> EdgeKey:
        return sources[term.source] if term.matrix == "H" else term.source, term.target

    places = [
        i for term in terms for i in range(len(uncertainty.covariance))[uncertainty.spans[term.key]]
    ]
    variances = {node: value for fit in fits for node, value in fit.variances.items()}
    likelihood = LikelihoodReport(
        tuple(sources),
        tuple(PartFit(fit.part.nodes, fit.iterations, fit.converged) for fit in fits),
        sum(fit.deviance for fit in fits),
        _start_deviance(findings),
        tuple(one for term in terms for one in _coefficients(term, key_of(term), uncertainty)),
        uncertainty.covariance[np.ix_(places, places)],
        {key_of(t): uncertainty.reasons[t.key] for t in terms if t.key in uncertainty.reasons},
        ByName("node", ((node, variances[node]) for node in model.nodes if node in variances)),
        tuple(ByName("signal", point.items()) for point in points),
        findings.restarted,
        tuple(node for node in model.nodes if node in estimation.drifting),
        tuple(node for row in findings.indirect for node in row.part.nodes),
        prepared.outliers,
        tuple(key_of(term) for term in terms if at_declared_orders(term).size > term.size),
    )
    informativity = informativity_of(model, tuple(sources))
    warnings = [
        *prepared.warnings,
        *early,
        *doubts.about_search(findings.exhausted),
        *about_informativity(informativity, wanted.nodes),
        *doubts.about_estimate(estimation, fits, terms, model, uncertainty),
    ]
    samples = tuple(data.samples for data in prepared.experiments)
    texts = tuple(map(str, warnings))
    report = IdentificationReport(
        settings,
        samples,
        None,
        None,
        None,
        informativity,
        texts,
        likelihood,
        prepared.usable.gaps,
        len(prepared.usable.experiments),
    )
    return Outcome(model, report, tuple(warnings))


def _source_names(declared: Model, start: Part, parts: Sequence[Part]) -> dict[str, str]:
    """The noise source of each leading node: as declared, or numbered in the order of the nodes."""
    if declared.H is not None:
        return dict(zip(start.leading, declared.noise_sources, strict=True))
    leading = sorted((n for part in parts for n in part.sources), key=declared.position.__getitem__)
    return dict(zip(leading, noise_structure.source_names(declared, len(leading)), strict=True))


def _noise_covariance(fits: Sequence[Fit], leading: list[str]) -> Array:
    """Λ, corrected for what was fitted, and zero between parts."""
    blocks = []
    nodes: list[str] = []
    for fit in fits:
        rows = [fit.part.row[node] for node in fit.part.sources]
        blocks.append(fit.inflation * fit.modelled_covariance[np.ix_(rows, rows)])
        nodes += fit.part.sources
    order = [nodes.index(node) for node in leading]
    return np.asarray(linalg.block_diag(*blocks)[np.ix_(order, order)])


def _start_deviance(findings: Findings) -> float:
    """On the same parts where the start fits in them, so that the two can be compared."""
    nodes = [node for fit in findings.fits for node in fit.part.nodes]
    links = Part.links(fit.part for fit in findings.fits)
    criterion = findings.estimation.criterion(FINAL)
    with np.errstate(all="ignore"):
        parts = findings.start.restricted(nodes).split(links)
        return sum(criterion.at(stability.admissible(p, criterion.radii)).deviance for p in parts)


def _operating_point(model: Model, data: Dataset) -> Mapping[str, float]:
    """The equilibrium for the mean excitations or, if the network cannot be run, the means."""
    try:
        return simulated(model, data)[1]
    except NetworkError:
        return {name: float(values.mean()) for name, values in data.items()}


def _coefficients(term: Term, key: EdgeKey, uncertainty: Uncertainty) -> Iterator[Coefficient]:
    errors = uncertainty.standard_errors(term)
    polynomials = ("num", term.num, term.first_free), ("den", term.den, 1)
    for (name, values, first), stderr in zip(polynomials, errors, strict=True):
        for lag in range(first, len(values) if term.size else 0):
            yield Coefficient(term.matrix, *key, name, lag, float(values[lag]), float(stderr[lag]))


def _about_outliers(outliers: Sequence[Outlier], experiments: int) -> Iterator[DataWarning]:
    if outliers:
        places = (
            f"{one.node!r} at row {one.row}"
            + place(one.experiment, experiments)
            + f" ({one.value:.4g})"
            for one in outliers
        )
        yield DataWarning(
            f"The other samples contradict {counted(len(outliers), 'outlier')}, which the estimate "
            f"does without: {listed(places, 3)}. If they are real, pass replace_outliers=False."
        )
