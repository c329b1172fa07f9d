"""The one-step prediction error of an estimate, ``H_a⁻¹ ((I - G) w - R r)``."""

from collections.abc import Sequence

import numpy as np

from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.model.description import Model
from dynnet.model.direct_terms import inverse_of_leading_rows, unstable_zeros
from dynnet.model.edges import Parametrised
from dynnet.numerics.filtering import bounded_filter
from dynnet.numerics.moments import TrendedSignals
from dynnet.numerics.state_space import respond


def prediction_variances(
    problem: MultistepProblem, estimate: Model, leading: Sequence[str], start: int
) -> dict[str, float]:
    """The prediction error's variance at each leading node, as a share of the node's.

    It is taken from sample `start` on. Unlike Step 3's residual, it does not depend on the
    reconstructed innovation. The result is empty if the estimate of H_a has no stable inverse.
    """
    if not leading or problem.rows_from(start) < 1 or unstable_zeros(estimate, leading).size:
        return {}
    inverse, direct = inverse_of_leading_rows(estimate, leading)
    scales = np.array([problem.scale[node] for node in leading])[:, None]
    squares = np.zeros(len(leading))
    for record in (one for one in problem.records if one.samples > start):
        noise = scales * record.signals[[problem.targets[problem.row[node]] for node in leading]]
        for row, node in enumerate(leading):
            for source, edge in {**estimate.G.into(node), **estimate.R.into(node)}.items():
                if isinstance(edge, Parametrised):
                    values = problem.scale[source] * record.signals[problem.row[source]]
                    noise[row] -= bounded_filter(edge.num, edge.den, values)
        errors = direct @ respond(inverse, noise) / scales
        squares += np.sum(TrendedSignals(errors, record.trends).detrended(start) ** 2, axis=1)
    return dict(zip(leading, (squares / problem.rows_from(start)).tolist(), strict=True))
