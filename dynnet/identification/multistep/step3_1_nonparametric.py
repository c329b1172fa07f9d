"""Step 3.1: impulse responses under a fixed disturbance topology, with an updated innovation."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from dynnet.identification.multistep.innovation_error import response_covariance
from dynnet.identification.multistep.lags import dead_time
from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.responses import (
    Input,
    ResponseMoments,
    choose_lengths,
    first_row,
    gram_with_target,
    measured_inputs,
    noise_row,
    regressors_of,
    response_records,
    target_row,
)
from dynnet.identification.multistep.step2_1_innovation import residuals
from dynnet.identification.multistep.step3_1_noise_terms import NoiseTerms
from dynnet.identification.rounding import NUMERICAL_FLOOR
from dynnet.identification.settings import Settings
from dynnet.numerics.arrays import Array, padded, spans_of
from dynnet.numerics.filtering import bounded_filter
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.moments import BorrowedRecord, LagMoments

# A node keeps its first fit if updating the innovation raises its residual variance by more than
# this factor. Empirical.
_SPOILT = 1.05


@attrs.frozen(eq=False, slots=False)
class NodeResponses:
    """η̂_j, the impulse responses of the edges into one node, with their information."""

    inputs: tuple[Input, ...]
    length: int
    regression: Regression
    rows: int
    noise_covariance: Array | None
    """The covariance of the sources that enter the node; `None` if they are the true noise."""

    @cached_property
    def responses(self) -> list[Array]:
        """The impulse response of each input, from lag 0."""
        coefficients = self.regression.coefficients()[:, 0]
        responses = []
        for one, span in zip(self.inputs, self.spans, strict=True):
            response = np.concatenate([np.zeros(one.first_lag), coefficients[span]])
            response[0] += one.direct or 0.0
            responses.append(response)
        return responses

    @cached_property
    def covariance(self) -> Array:
        """The covariance of η̂_j."""
        inverse_gram = self.regression.inverse_factor.T @ self.regression.inverse_factor
        pairs = zip(self.inputs, self.responses, strict=True)
        noise = [padded(response, self.length + 1) for one, response in pairs if one.matrix == "H"]
        if self.noise_covariance is None or not noise:
            return self.variance * inverse_gram
        sizes = [span.stop - span.start for span in self.spans]
        return response_covariance(
            inverse_gram, sizes, self.variance, np.array(noise), self.noise_covariance
        )

    @property
    def variance(self) -> float:
        """The variance of the residual."""
        spare = max(self.rows - len(self.regression.factor), 1)
        return float(self.regression.residual_sums()[-1] / spare + NUMERICAL_FLOOR)

    @property
    def spans(self) -> tuple[slice, ...]:
        """Where each input's lags are among the coefficients."""
        return spans_of(len(one.lags(self.length)) for one in self.inputs)


def estimate_responses(
    problem: MultistepProblem,
    plain: ResponseMoments,
    noise: NoiseTerms,
    least: int,
    settings: Settings,
) -> dict[str, NodeResponses]:
    """Fit η, update the innovation with it, and fit η again.

    An innovation that is exact already (the true noise, or none) is not updated. Where the noise
    is strongly coloured, the update adds more error than it removes; under the safeguard, a node
    whose residual shows that keeps its first fit. `plain` holds the innovation as Step 2.1 left it.
    """
    nodes, innovation = problem.model.nodes, plain.innovation
    inputs = {node: measured_inputs(problem, node) + noise.inputs[node] for node in nodes}
    records = _records(problem, innovation.signals, noise)
    # Known noise edges change the targets, so Step 1's moments of them cannot be reused.
    own = ResponseMoments(records, innovation, None if noise.known else plain.measured)
    to_sources = linalg.block_diag(np.eye(noise_row(problem, 0)), noise.unmixing)

    def moments_for(length: int) -> LagMoments:
        # Without known noise edges, the records only mix the signals of Step 2.2.
        return own(length) if noise.known else plain(length).mixed(to_sources)

    if settings.arx_order is None:
        lengths = choose_lengths(problem, moments_for, innovation, inputs, least)
    else:
        lengths = {node: least + dead_time(problem.model, node) for node in nodes}
    longest = max(lengths.values())
    start = first_row(innovation, longest)
    covariance = noise.unmixing @ innovation.covariance @ noise.unmixing.T

    def fit(moments: LagMoments) -> dict[str, NodeResponses]:
        fits = {}
        for node in nodes:
            regressors = regressors_of(inputs[node], lengths[node])
            gram = gram_with_target(moments, regressors, target_row(problem, node))
            sources = [one.row - noise_row(problem, 0) for one in noise.inputs[node]]
            fits[node] = NodeResponses(
                tuple(inputs[node]),
                lengths[node],
                Regression.of(gram),
                moments.rows,
                covariance[np.ix_(sources, sources)] if innovation.error_share else None,
            )
        return fits

    first = fit(moments_for(longest))
    if innovation.error_share == 0:
        return first
    leading = {node: first[node] for node in innovation.leading}
    whitening = _whitening_filter(problem, leading, records, longest)
    updated = [residuals(whitening, record, start) for record in records]
    for new, old in zip(updated, innovation.signals, strict=True):
        new[:, :start] = old[:, :start]
    second = fit(own.of(_records(problem, updated, noise), longest))
    if not settings.safeguard:
        return second
    return {
        node: first[node]
        if second[node].variance > _SPOILT * first[node].variance
        else second[node]
        for node in nodes
    }


def _records(
    problem: MultistepProblem, innovations: Sequence[Array], noise: NoiseTerms
) -> list[BorrowedRecord]:
    """Records of the noise sources, with the dynamics of known noise edges off the targets."""
    unmixed = np.array_equal(noise.unmixing, np.eye(len(noise.unmixing)))
    sources = innovations if unmixed else [noise.unmixing @ signals for signals in innovations]
    records = []
    for record, signals in zip(response_records(problem, sources), sources, strict=True):
        rows = list(record.signals)
        for (source, node), (num, den) in noise.known.items():
            dynamic = bounded_filter(num, den, signals[source]) - num[0] * signals[source]
            rows[target_row(problem, node)] = rows[target_row(problem, node)] - dynamic
        records.append(BorrowedRecord(tuple(rows), record.trends))
    return records


def _whitening_filter(
    problem: MultistepProblem,
    fits: Mapping[str, NodeResponses],
    records: Sequence[BorrowedRecord],
    lags: int,
) -> Array:
    responses = np.zeros((len(fits), len(records[0].signals), lags + 1))
    for output, (node, fit) in enumerate(fits.items()):
        rows, delays = regressors_of(fit.inputs, fit.length).T
        responses[output, rows, delays] = -fit.regression.coefficients()[:, 0]
        responses[output, target_row(problem, node), 0] = 1.0
    return responses
