"""Diagnostics of Algorithm 1, as warnings."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dynnet import errors
from dynnet.errors import DynnetWarning, listed
from dynnet.identification.diagnostics import contradicted_rank, unclear_rank
from dynnet.identification.multistep.prediction_error import prediction_variances
from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.step1_arx import Arx
from dynnet.identification.multistep.step1_rank import NoiseDirections
from dynnet.identification.multistep.step2_1_innovation import Innovation
from dynnet.identification.multistep.step3_2_parametric import NodeEstimate
from dynnet.model.description import Model
from dynnet.model.edges import Parametrised, edge_label
from dynnet.model.realisation import instability, realise
from dynnet.numerics import rational

# A node is poorly explained if its residual variance exceeds this multiple of its innovation's,
# plus `_POOR_SHARE` of the node's. A given ARX order may truncate responses, so its factor is
# larger. The values are empirical.
_POOR_FACTOR = {"automatic": 1.03, "given": 2.0}
_POOR_SHARE = 5e-4
# The error of the reconstructed innovation is allowed this multiple of its expected variance.
# Empirical.
_RECONSTRUCTION_ROOM = 3.0
# A response is truncated if this share of its energy lies beyond the regression's lags. Empirical.
_CUT_SHORT = 0.1
# With fewer samples for each ARX coefficient, the innovation is reported as poor. Empirical.
_FEW_ROWS_PER_PARAMETER = 1.4


def about_rank(directions: NoiseDirections, fixed: int | None, arx: Arx) -> Iterator[DynnetWarning]:
    """An unclear rank, a given one that the data contradict, or too little data to tell."""
    plausible = directions.plausible_ranks
    # Do not warn if the choice is between one source and none: the extra source is harmless.
    least = max(plausible[0], min(directions.rank, 1))
    if fixed is None and least < plausible[-1]:
        yield unclear_rank(directions.rank, least, plausible[-1])
    elif fixed is not None and fixed not in plausible:
        yield contradicted_rank(fixed, directions.rank)
    if arx.moments.rows < _FEW_ROWS_PER_PARAMETER * arx.parameters:
        yield errors.FitWarning(
            f"The ARX model of order {arx.order} fits {arx.parameters:.0f} coefficients to "
            f"{arx.moments.rows} samples, so the innovation is poorly reconstructed. "
            "Lower arx_order, or leave it out."
        )


def about_leading(leading: Sequence[str], independent: bool) -> Iterator[DynnetWarning]:
    """Warn if the leading nodes of a declared H have dependent innovations in the data."""
    if not independent:
        yield errors.RankWarning(
            f"H puts independent noise on {listed(map(repr, leading))}, which the data do not "
            "show. Check which nodes its sources enter directly, or let the data decide with "
            "structure(keep_noise=False)."
        )


def about_fits(
    problem: MultistepProblem,
    arx: Arx,
    innovation: Innovation,
    estimate: Model,
    fits: Mapping[str, NodeEstimate],
    automatic: bool,
) -> Iterator[DynnetWarning]:
    """Nodes that did not converge, or that the model explains poorly."""
    if stuck := [repr(node) for node, fit in fits.items() if not fit.converged]:
        yield errors.ConvergenceWarning(
            f"WNSF did not converge for the edges into {listed(stuck)}. Their orders may be higher "
            "than the data support: lower them, use more data, or raise max_iterations."
        )
    chance = 6 * np.sqrt(2 * arx.parameters) / (arx.moments.rows - arx.parameters)
    factor = _POOR_FACTOR["automatic" if automatic else "given"] + chance
    room = _RECONSTRUCTION_ROOM * innovation.error_share
    limits = dict(zip(fits, factor * np.diagonal(arx.covariance) + _POOR_SHARE, strict=True))
    suspects = [node for node, fit in fits.items() if fit.variance > limits[node]]
    start = 2 * max(fit.length for fit in fits.values())
    exact = prediction_variances(problem, estimate, innovation.leading, start) if suspects else {}
    poor = [
        repr(node)
        for node in suspects
        if exact.get(node, fits[node].variance - room * fits[node].noise_dynamics) > limits[node]
    ]
    if poor:
        yield errors.FitWarning(
            f"The model explains {listed(poor)} clearly worse than an unstructured one does. Look "
            "for a missing edge of G or H, a known edge in other units than the data, too low an "
            "order, too long a delay, or an unstable module, which Algorithm 1 cannot identify."
        )

    def label(source: str, node: str) -> str:
        return edge_label("G" if source in problem.model.nodes else "R", (source, node))

    if vague := [label(source, node) for node, fit in fits.items() for source in fit.undetermined]:
        yield errors.InformativityWarning(
            f"The data hardly determine {listed(vague)}: see its standard errors. The excitation "
            "may be too weak or hold too few frequencies, the orders may be too high, or the edge "
            "may be absent, or have a dead time so long that it must be declared."
        )
    cut = [
        label(source, node)
        for node, fit in fits.items()
        for source, edge in fit.edges.items()
        if source in problem.row and _is_cut_short(edge, fit.length)
    ]
    if cut:
        yield errors.FitWarning(
            f"The response of {listed(cut)} lasts longer than the lags of the regression, which "
            "biases it. Raise arx_order, or decimate oversampled data."
        )


def about_stability(model: Model) -> Iterator[DynnetWarning]:
    """Estimated edges that are unstable or, if there are none, an unstable loop."""
    unstable = [
        f"{edge_label(edges.matrix, key)} (pole of modulus {rational.pole_radius(edge.den):.4g})"
        for edges in model.matrices
        for key, edge in edges.items()
        if isinstance(edge, Parametrised) and not rational.is_stable(edge.den)
    ]
    remedy = (
        "Algorithm 1 needs responses that die out within arx_order lags: raise it, decimate "
        "oversampled data, or lower the orders. Check the units of known edges too."
    )
    if unstable:
        yield errors.StabilityWarning(f"The estimate is unstable in {listed(unstable)}. {remedy}")
    elif loop := instability(realise(model.G.valued(), model.nodes, ())):
        yield errors.StabilityWarning(f"The identified network is unstable: {loop}. {remedy}")


def _is_cut_short(edge: Parametrised, length: int) -> bool:
    if not rational.is_stable(edge.den):
        return False
    covered = np.sum(rational.impulse_response(edge.num, edge.den, length + 1) ** 2)
    return bool(covered < (1 - _CUT_SHORT) * rational.h2_norm(edge.num, edge.den) ** 2)
