"""Steps 3.2 and 3.3 for one node, with the result back in the user's units."""

from collections.abc import Mapping

import attrs
import numpy as np

from dynnet.display.progress import advance
from dynnet.identification.multistep.step3_1_nonparametric import NodeResponses
from dynnet.identification.multistep.step3_2_orders import terms_of
from dynnet.identification.multistep.step3_3_safeguard import safeguarded
from dynnet.identification.multistep.step3_3_wnsf import fit_wnsf
from dynnet.identification.settings import Settings
from dynnet.identification.thresholds import MOST_POLE_STDERR
from dynnet.model.edges import EdgeKey, Parametrised
from dynnet.numerics.rational import impulse_response

# An edge is undetermined if its effect is below this many standard deviations, which chance can
# reach when the orders are free.
_LEAST_EFFECT = 5.0


@attrs.frozen(eq=False)
class NodeEstimate:
    """The edges into one node, by source. Variances are shares of the node's."""

    edges: dict[str, Parametrised]
    length: int
    iterations: int
    converged: bool
    safeguarded: bool
    variance: float
    """The variance of the parametric model's residual."""
    noise_dynamics: float
    """The variance that the past of the noise explains."""
    undetermined: tuple[str, ...] = ()
    """The measured sources whose edge cannot be told from zero, or has undetermined poles."""


def estimate_node(
    node: str,
    responses: NodeResponses,
    scale: Mapping[str, float],
    direct_stderr: Mapping[EdgeKey, float],
    settings: Settings,
) -> NodeEstimate:
    """Reduce a node's impulse responses to rational edges."""
    advance()
    if not responses.inputs:
        return NodeEstimate({}, responses.length, 0, True, False, responses.variance, 0.0)
    weight = responses.regression.factor.T
    fit = fit_wnsf(terms_of(responses), weight, settings.max_iterations)
    if settings.safeguard:
        fit = safeguarded(fit, responses.variance, settings.max_iterations)
    errors = fit.standard_errors(responses.covariance, weight)

    edges, undetermined = {}, []
    for one, span, (num, den), (num_stderr, den_stderr) in zip(
        responses.inputs, responses.spans, fit.polynomials, errors, strict=True
    ):
        response = impulse_response(num, den, one.first_lag + span.stop - span.start)
        effect = np.linalg.norm(weight[:, span] @ response[one.first_lag :])
        faint = effect < _LEAST_EFFECT * np.sqrt(responses.variance)
        if one.matrix != "H" and (faint or den_stderr.max() > MOST_POLE_STDERR):
            undetermined.append(one.source)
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
        tuple(undetermined),
    )
