"""How the edges of H enter Step 3: their scale, their direct terms, and which are known."""

from collections.abc import Mapping

import attrs
import numpy as np

from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.responses import Input, noise_row
from dynnet.identification.multistep.step1_arx import Arx
from dynnet.identification.multistep.step3_1_gamma import fit_direct_terms
from dynnet.model.edges import EdgeKey, Unknown, Valued
from dynnet.model.monic import MonicForm
from dynnet.numerics.arrays import Array


@attrs.frozen(eq=False)
class NoiseTerms:
    """The noise edges in the units of a `MultistepProblem`."""

    inputs: Mapping[str, list[Input]]
    """The edges to estimate, by node, each with its direct term: 1, an entry of Γ, or 0."""
    direct_stderr: Mapping[EdgeKey, float]
    known: Mapping[tuple[int, str], tuple[Array, Array]]
    unmixing: Array
    """From the leading nodes' innovation to the sources. It is I unless edges are known."""
    scale: Mapping[str, float]
    """The user's units in one unit of each source."""

    @classmethod
    def of(cls, problem: MultistepProblem, form: MonicForm, arx: Arx) -> "NoiseTerms":
        """Build the terms from H's structure and Step 1's residuals, which obey ε_b = Γ ε_a."""
        model, H = form.model, form.model.noise_edges
        sources = model.noise_sources
        scale = {}
        for source, node in zip(sources, form.leading, strict=True):
            own = H.get((source, node))
            gain = own.num[0] if isinstance(own, Valued) and own.num[0] else 1.0
            scale[source] = problem.scale[node] / float(gain)
        known = {
            (model.position[source], node): (e.num * scale[source] / problem.scale[node], e.den)
            for (source, node), e in H.valued().items()
        }
        direct = np.zeros((len(model.nodes), len(sources)))
        leading = [model.position[node] for node in form.leading]
        for column, key in enumerate(zip(sources, form.leading, strict=True)):
            direct[leading[column], column] = key in H and H[key].delay == 0
        for (column, node), (num, _) in known.items():
            direct[model.position[node], column] = num[0]
        unmixing = np.linalg.inv(direct[leading])

        stderr = np.zeros_like(direct)
        covariance, rows = arx.covariance, arx.moments.rows - arx.parameters
        to_sources = unmixing @ np.eye(len(model.nodes))[leading]
        for node in form.dependent:
            row = model.position[node]
            delays = {
                model.position[source]: edge.delay
                for source, edge in H.into(node).items()
                if isinstance(edge, Unknown)
            }
            both = np.vstack([to_sources, np.eye(len(model.nodes))[row] - direct[row] @ to_sources])
            fitted = fit_direct_terms(
                both @ covariance @ both.T,
                rows,
                [column for column, delay in delays.items() if delay == 0],
                [column for column, delay in delays.items() if delay is None],
            )
            direct[row] += fitted.values
            stderr[row] = fitted.stderr

        inputs: dict[str, list[Input]] = {node: [] for node in model.nodes}
        errors = {}
        for (source, node), edge in H.items():
            if isinstance(edge, Unknown):
                entry = model.position[node], model.position[source]
                orders = attrs.evolve(edge, delay=0) if direct[entry] else edge
                row = noise_row(problem, entry[1])
                inputs[node].append(Input("H", source, row, orders, float(direct[entry])))
                errors[source, node] = float(stderr[entry])
        return cls(inputs, errors, known, unmixing, scale)
