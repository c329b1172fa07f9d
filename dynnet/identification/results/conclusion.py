"""The network, report and warnings that come out of `identify` and `refine`, on either route."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from dynnet.assessment import nonlinearity
from dynnet.assessment.operating_point import operating_point
from dynnet.data.dataset import Dataset
from dynnet.errors import DynnetWarning, NetworkError
from dynnet.graph.identifiability import undetermined_edges
from dynnet.identification import direct
from dynnet.identification.checks import Checked
from dynnet.identification.diagnostics import about_informativity, informativity_of
from dynnet.identification.likelihood.report import Coefficient, LikelihoodReport, PartFit
from dynnet.identification.parametrisations.conversion import at_declared_orders, to_model
from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.preparation import Prepared
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.results import diagnostics
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.identification.results.uncertainty import BlockCovariance
from dynnet.identification.settings import Settings
from dynnet.identification.wanted import Wanted
from dynnet.model.by_name import ByName
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Unknown
from dynnet.model.edits import with_operating_point
from dynnet.model.sensors import with_sensors

_UNDETERMINED = (
    "the data do not determine its coefficients: a pole and a zero cancel, or its input holds "
    "nothing that the node's other inputs do not"
)


def conclude(
    estimate: NetworkEstimate,
    prepared: Prepared,
    settings: Settings,
    wanted: Wanted,
    early: Iterable[DynnetWarning],
) -> ReportedEstimate:
    """The estimate with its uncertainty and operating point, its report, and the warnings."""
    declared, part_estimates, sources = estimate.model, estimate.parts, estimate.sources
    lost = undetermined_edges(declared)[0] if declared.hidden else ()
    estimated = [one.part.edges_only() for one in part_estimates]
    terms = [term for part in estimated for term in part.terms if wanted.includes(*term.key)]
    terms = [term for term in terms if term.matrix == "H" or term.key[1:] not in lost]
    terms.sort(key=lambda term: "GRH".index(term.matrix))
    uncertainty = BlockCovariance.of(part_estimates)
    model = to_model(
        declared,
        [*estimated, *estimate.idle],
        sources,
        estimate.noise_covariance,
        uncertainty,
        {term.key for term in terms},
    )
    model = _with_sensor_noise(model, estimate.sensors)
    points = [_operating_point(model, data) for data in prepared.data.longest]
    model = with_operating_point(model, points[0])

    def key_of(term: Term) -> EdgeKey:
        return sources[term.source] if term.matrix == "H" else term.source, term.target

    variances = {node: value for one in part_estimates for node, value in one.variances.items()}
    likelihood = LikelihoodReport(
        tuple(sources),
        tuple(PartFit(one.part.nodes, one.iterations, one.converged) for one in part_estimates),
        sum(one.deviance for one in part_estimates),
        estimate.start_deviance,
        tuple(one for term in terms for one in _coefficients(term, key_of(term), uncertainty)),
        uncertainty.in_order_of(terms),
        {key_of(t): _UNDETERMINED for t in terms if np.isnan(uncertainty.covariance(t)).any()},
        ByName("node", ((node, variances[node]) for node in model.nodes if node in variances)),
        tuple(ByName("signal", point.items()) for point in points),
        estimate.restarted,
        tuple(node for node in model.nodes if node in estimate.drifting),
        (),
        prepared.data.outliers,
        tuple(key_of(term) for term in terms if at_declared_orders(term).size > term.size),
        estimate.observed,
        direct.verdicts(declared, {t.key[1:]: t.delay for t in terms if t.matrix == "G"}),
        _lumped(estimate),
        lost,
    )
    # The paper's conditions are for networks with a sensor on every node.
    informativity = None if model.hidden else informativity_of(model, tuple(sources))
    exact = not model.sensor_variances
    warnings = [
        *early,
        *(() if estimate.at_rest else nonlinearity.warnings(model, _as_logged(prepared.data))),
        *diagnostics.about_search(estimate.exhausted),
        *(() if informativity is None else about_informativity(informativity, wanted.nodes, exact)),
        *diagnostics.about_confounding(
            estimate, likelihood, model, wanted, sum(d.samples for d in prepared.data.experiments)
        ),
        *diagnostics.about_estimate(estimate, terms, model, uncertainty),
    ]
    reported = ReportedEstimate.of(model, prepared.data, settings, warnings)
    return reported.reporting(
        informativity=informativity,
        likelihood=likelihood,
        route=prepared.route,
        feedback=tuple(loop.excitation for loop in prepared.feedback),
    )


def _as_logged(data: Checked) -> list[Dataset]:
    """The segments with their filled cells empty again, since a linear model filled them."""
    return [
        Dataset(
            {**one, **{name: np.where(mask, np.nan, one[name]) for name, mask in empty.items()}}
        )
        if empty
        else one
        for one, empty in zip(data.experiments, data.empty_cells, strict=True)
    ]


def _lumped(estimate: NetworkEstimate) -> tuple[str, ...]:
    """The terminal nodes at which process noise and sensor noise cannot be separated."""
    declared = estimate.model
    noise = None if declared.sensor_noise is None else dict(declared.sensor_noise)
    return tuple(
        node
        for node in declared.terminal
        if node in estimate.sources or (declared.H is None and node in estimate.sensors)
        if noise is None or isinstance(noise.get(node), Unknown)
    )


def _with_sensor_noise(model: Model, found: Mapping[str, tuple[float, float]]) -> Model:
    """The model with the estimated sensor variances beside the fixed ones."""
    if not found:
        return model
    variances = model.sensor_variances | {node: one[0] for node, one in found.items()}
    stderr = {node: one[1] for node, one in found.items()}
    return with_sensors(model, variances, model.hidden, stderr)


def _operating_point(model: Model, data: Dataset) -> Mapping[str, float]:
    """The equilibrium for the mean excitations or, if the network cannot be run, the means."""
    try:
        return operating_point(model, data)
    except NetworkError:
        return {name: float(values.mean()) for name, values in data.items()}


def _coefficients(term: Term, key: EdgeKey, uncertainty: BlockCovariance) -> Iterator[Coefficient]:
    errors = uncertainty.standard_errors(term)
    polynomials = ("num", term.num, term.first_free), ("den", term.den, 1)
    for (name, values, first), stderr in zip(polynomials, errors, strict=True):
        for lag in range(first, len(values) if term.size else 0):
            yield Coefficient(term.matrix, *key, name, lag, float(values[lag]), float(stderr[lag]))
