"""The warnings about a maximum-likelihood estimate."""

from collections.abc import Iterator, Sequence

import numpy as np

from dynnet import errors
from dynnet.errors import DynnetWarning, listed
from dynnet.identification.direct import excited_nodes
from dynnet.identification.likelihood.report import LikelihoodReport
from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.identification.results.uncertainty import BlockCovariance
from dynnet.identification.thresholds import MOST_POLE_STDERR
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model
from dynnet.model.edges import Valued, edge_label
from dynnet.model.realisation import instability, realise
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.rational import log_derivatives, outside

# A numerator within this many standard deviations of zero may be due to chance: for an edge without
# poles, and for one with free poles.
_LEAST_EFFECT = 3.0, 4.0


def about_search(exhausted: bool) -> Iterator[DynnetWarning]:
    """Warn if the search ran out of budget."""
    if exhausted:
        yield errors.ConvergenceWarning(
            "The search over orders and noise edges was cut short, as no small model fits these "
            "data. See validate(data); a module or a measured disturbance may be missing."
        )


def about_confounding(
    estimate: NetworkEstimate, report: LikelihoodReport, model: Model, wanted: Wanted, samples: int
) -> Iterator[DynnetWarning]:
    """Warn of what these sensors and excitations cannot tell apart, however long the record."""
    matrices = {key: "G" if key in model.G else "R" for key in report.unidentifiable}
    if lost := [
        edge_label(one, key) for key, one in matrices.items() if wanted.includes(one, *key)
    ]:
        yield errors.InformativityWarning(
            f"With {listed(map(repr, model.hidden))} hidden, {listed(lost, len(lost))} cannot be "
            "identified, and stayed Unknown. Measure or excite more nodes: check_identifiability() "
            "says what is confounded."
        )
    if split := [
        repr(node)
        for node in report.lumped
        if node in estimate.sensors and _is_split_open(estimate, node)
    ]:
        yield errors.InformativityWarning(
            f"The data cannot tell the sensor noise at {listed(split)} from the plant's, because "
            "such a node feeds nothing. The modules hold, but the split is arbitrary. Give the "
            "sensor's variance, or leave it out of sensor_noise."
        )
    excited = excited_nodes(model)
    untried = [
        key
        for key, verdict in report.direct.items()
        if verdict == "not tried" and key[0] not in excited
    ]
    if shared := [
        key
        for key in untried
        if _noise_correlation(model, *key) ** 2 * samples > 2 * np.log(samples)
    ]:
        yield errors.InformativityWarning(
            f"The noise at the two ends of {listed(edge_label('G', key) for key in shared)} is "
            "correlated. A direct term would look the same, and no excitation tells them apart. "
            "None was taken: declare delay=0 if the module acts within the sample, or else delay=1."
        )


def _is_split_open(estimate: NetworkEstimate, node: str) -> bool:
    """Whether a terminal node's sensor was to be estimated, and its own noise can absorb it."""
    if estimate.model.sensor_noise is None:
        return False
    own = estimate.model.noise_edges.get((estimate.sources.get(node, ""), node))
    variance, stderr = estimate.sensors[node]
    return own is None or None in (own.orders.num, own.orders.den) or not stderr < variance


def _noise_correlation(model: Model, first: str, second: str) -> float:
    """The correlation between the innovations in two nodes' equations."""
    direct = np.zeros((2, len(model.noise_sources)))
    for row, node in zip(direct, (first, second), strict=True):
        for source, edge in model.noise_edges.into(node).items():
            row[model.position[source]] = edge.num[0] if isinstance(edge, Valued) else 0.0
    sources = model.noise_covariance
    covariance = np.eye(2) if sources is None else direct @ sources @ direct.T
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1] + 1e-300))


def about_estimate(
    estimate: NetworkEstimate, terms: Sequence[Term], model: Model, uncertainty: BlockCovariance
) -> Iterator[DynnetWarning]:
    """The warnings on convergence, excitation, fit and stability for the reported `terms`."""
    fits = estimate.parts
    narrow_keys = {key for one in fits for key in one.narrow}
    rows = {term.target for term in terms}
    measured = [term for term in terms if term.is_module]
    if stuck := [repr(n) for fit in fits if not fit.converged for n in fit.part.nodes if n in rows]:
        yield errors.ConvergenceWarning(
            f"Maximum likelihood did not converge for the edges into {listed(stuck)}. Call refine "
            "on the result to go on, or lower orders that the data do not support."
        )
    narrow = [term for term in measured if term.key in narrow_keys]
    if narrow:
        yield errors.InformativityWarning(
            f"The input of {listed(map(_label, narrow))} holds too few frequencies to settle the "
            "orders and coefficients. The response is right at those alone, whatever the standard "
            "errors say. Excite more frequencies."
        )
    if vague := [
        _label(t)
        for t in measured
        if t.key not in narrow_keys and _is_vague(t, uncertainty, estimate.averaged)
    ]:
        yield errors.InformativityWarning(
            f"The data hardly determine {listed(vague)}: see the standard errors. The excitation "
            "may be too weak or hold too few frequencies, or the edge may be absent."
        )
    shortfalls = estimate.shortfalls
    if poor := [
        repr(n)
        for n, shortfall in shortfalls.items()
        if shortfall > 1 and (n in rows or estimate.observed)
    ]:
        yield errors.FitWarning(
            f"The model explains {listed(poor)} clearly worse than an unstructured one does. An "
            "edge may be missing or wrong, or an order too low: validate(data) says which."
        )
    held = [t for t in measured if t.bounded and outside(t.den, estimate.slowest).size]
    if held:
        yield errors.StabilityWarning(
            f"A pole of {listed(map(_label, held))} was held inside the unit circle, so its "
            "static gain and standard errors mean little. The edge may be an integrator, or "
            "slower than the record is long."
        )
    edges = model.G.valued() | model.R.valued()
    complete = len(edges) == len(model.G) + len(model.R)
    if complete and (loop := instability(realise(edges, model.nodes, model.excitations))):
        yield errors.StabilityWarning(
            f"The identified network is unstable: {loop}. It predicts, but it cannot be simulated. "
            "Record longer, or check the graph and the known edges."
        )
    if nodes := [repr(node) for fit in fits if not fit.minimum_phase for node in fit.part.leading]:
        yield errors.StabilityWarning(
            f"H_a is not minimum phase on the leading nodes {listed(nodes)}. The estimate holds, "
            "but the noise can be recovered from the past only with the dependent nodes' help."
        )


def _label(term: Term) -> str:
    return edge_label(term.matrix, (term.source, term.target))


def _is_vague(term: Term, uncertainty: BlockCovariance, averaged: bool) -> bool:
    """Whether an edge cannot be told from zero, or its poles are undetermined.

    The first is a Wald test of the numerator b, ``bᵀ P⁻¹ b``, where P is its covariance given the
    denominator (Wald, Transactions of the AMS, 1943).
    """
    covariance, count = uncertainty.covariance(term), term.orders[0]
    if averaged:
        return _is_response_vague(term, covariance)
    if np.isnan(covariance).any():
        return True
    top, cross, bottom = (
        covariance[:count, :count],
        covariance[count:, :count],
        covariance[count:, count:],
    )
    given_poles = top - cross.T @ solve_gram(bottom, cross)
    effect = np.abs(term.num[term.delay :] @ np.linalg.pinv(given_poles) @ term.num[term.delay :])
    exact = np.abs(np.diagonal(top)).max() < 1e-8 * np.max(term.num**2)
    return bool(
        np.any(np.diagonal(bottom) > MOST_POLE_STDERR**2)
        or (effect < _LEAST_EFFECT[len(bottom) > 0] ** 2 and not exact)
    )


def _is_response_vague(term: Term, covariance: Array) -> bool:
    """Whether an edge's response cannot be told from zero at any frequency."""
    top, bottom = log_derivatives(term.num, term.den, np.geomspace(1e-4, np.pi, 100))
    slopes = np.vstack([top[term.delay :], bottom[1:]]).T
    variances = np.sum(slopes @ covariance * slopes.conj(), axis=1).real
    return not variances.min() < _LEAST_EFFECT[0] ** -2
