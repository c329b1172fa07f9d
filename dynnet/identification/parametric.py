"""Steps 3.2 and 3.3 for one node, with the result back in the user's units."""

from collections.abc import Mapping

import attrs
import numpy as np

from dynnet.identification.edge_orders import terms_of
from dynnet.identification.nonparametric import NodeResponses
from dynnet.identification.safeguard import safeguarded
from dynnet.identification.settings import Settings
from dynnet.identification.wnsf import fit_wnsf
from dynnet.model.edges import EdgeKey, Parametrised


@attrs.frozen(eq=False)
class NodeEstimate:
    """The edges into one node, by source. Variances are shares of the node's."""

    edges: dict[str, Parametrised]
    length: int
    iterations: int
    converged: bool
    safeguarded: bool
    variance: float
    """Of the residual of the parametric model."""
    noise_dynamics: float
    """The variance that the past of the noise explains."""


def estimate_node(
    node: str,
    responses: NodeResponses,
    scale: Mapping[str, float],
    direct_stderr: Mapping[EdgeKey, float],
    settings: Settings,
) -> NodeEstimate:
    """Reduce a node's impulse responses to rational edges."""
    if not responses.inputs:
        return NodeEstimate({}, responses.length, 0, True, False, responses.variance, 0.0)
    weight = responses.regression.factor.T
    fit = fit_wnsf(terms_of(responses), weight, settings.max_iterations)
    if settings.safeguard:
        fit = safeguarded(fit, responses.variance, settings.max_iterations)
    errors = fit.standard_errors(weight @ responses.covariance @ weight.T)

    edges = {}
    for one, (num, den), (num_stderr, den_stderr) in zip(
        responses.inputs, fit.polynomials, errors, strict=True
    ):
        num_stderr[0] += direct_stderr.get((one.source, node), 0.0)
        gain = scale[node] / scale[one.source]
        edges[one.source] = Parametrised.of(
            num * gain, den, None, num_stderr * abs(gain), den_stderr
        )

    noise = responses.regression.coefficients()[:, 0]
    for one, span in zip(responses.inputs, responses.spans, strict=True):
        noise[span] *= one.matrix == "H"
    unexplained = responses.regression.residual_sums()[-1] + fit.misfit
    return NodeEstimate(
        edges,
        responses.length,
        fit.iterations,
        fit.converged,
        fit.safeguarded,
        float(unexplained / responses.rows),
        float(np.sum((weight @ noise) ** 2) / responses.rows),
    )
