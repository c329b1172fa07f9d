"""Step 2.2: the disturbance topology, node by node."""

from functools import cached_property

import attrs
import numpy as np

from dynnet.display.progress import advance
from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.responses import (
    Input,
    ResponseMoments,
    choose_lengths,
    first_row,
    gram_with_target,
    measured_inputs,
    measured_rows,
    noise_row,
    regressors_of,
    response_records,
    target_row,
)
from dynnet.identification.multistep.step2_1_innovation import Innovation
from dynnet.identification.multistep.step2_2_auto import ShortResponses, by_short_responses
from dynnet.identification.multistep.step2_2_criteria import (
    Candidates,
    Choice,
    by_cross_validation,
    by_information_criterion,
)
from dynnet.identification.multistep.step2_2_group_lasso import by_group_lasso
from dynnet.identification.settings import Selection
from dynnet.model.edges import Unknown
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import Regression, solve_gram
from dynnet.numerics.moments import LagMoments

# The most lags of each noise source while the length of the modules' responses is chosen.
# Empirical.
_NOISE_LAGS = 8
# The share of the data that cross-validation fits on, as in the paper.
_TRAINING_SHARE = 2 / 3


@attrs.frozen(eq=False, slots=False)
class TopologySearch:
    """The regressions of every node on its measured inputs and on all noise sources."""

    problem: MultistepProblem
    innovation: Innovation
    direct: Array
    """[I; Γ], with a row for every node."""
    least: int
    automatic: bool
    arx_moments: LagMoments
    _short: dict[int, ShortResponses] = attrs.field(factory=dict)

    def choose(self, criterion: Selection) -> list[Choice]:
        """The sources whose dynamics enter each node: the paper's sets V_j."""
        nodes = self.problem.model.nodes
        if not self.innovation.leading:
            return [Choice(frozenset(), np.nan, ())] * len(nodes)
        if criterion == "auto":
            return [self.short_responses(row).choice for row in range(len(nodes))]
        if criterion in ("aic", "bic"):
            every = (self._candidates(self._moments, node) for node in nodes)
            return [by_information_criterion(one, criterion) for one in every]
        parts = self._training_and_validation()
        choices = []
        for node in nodes:
            training, validation = (self._candidates(moments, node) for moments in parts)
            if criterion == "cv":
                choices.append(by_cross_validation(training, validation))
            else:
                whole = self._candidates(self._moments, node)
                choices.append(by_group_lasso(whole, training, validation))
        return choices

    def short_responses(self, row: int) -> ShortResponses:
        """The result of `auto` for the node in this row."""
        if row not in self._short:
            nodes = self.problem.model.nodes
            spread = self.innovation.covariance if self.innovation.error_share else None
            candidates = self._candidates(self._moments, nodes[row])
            self._short[row] = by_short_responses(candidates, self.direct[row], spread, len(nodes))
        return self._short[row]

    def first_lags(self, lags: int) -> tuple[Array, Array]:
        """The first `lags` of every source's response at every node, and each node's error.

        The responses start at lag 0. The error is the variance that a coefficient would have if its
        source were white with unit variance.
        """
        nodes, lags = self.problem.model.nodes, min(lags, self.length)
        responses, errors = np.zeros((*self.direct.shape, lags + 1)), np.zeros(len(nodes))
        responses[:, :, 0] = self.direct
        covariance = self.innovation.covariance
        for row, node in enumerate(nodes):
            candidates = self._candidates(self._moments, node)
            index = np.append(
                np.flatnonzero(np.arange(candidates.sources * self.length) % self.length < lags), -1
            )
            fit = Regression.of(candidates.noise_gram()[np.ix_(index, index)])
            responses[row, :, 1:] = fit.coefficients().reshape(-1, lags)
            spread = np.sum(fit.inverse_factor**2, axis=0).reshape(-1, lags).mean(axis=1)
            inflation = np.median(spread / np.diagonal(solve_gram(covariance, np.eye(len(spread)))))
            errors[row] = fit.residual_sums()[-1] / candidates.rows * inflation
        return responses, errors

    @cached_property
    def length(self) -> int:
        """n, the number of lags of each response."""
        if not self.automatic:
            return self.least
        nodes, sources = self.problem.model.nodes, len(self.innovation.leading)
        affordable = self.problem.rows_from(self.innovation.start) // (4 * max(sources, 1))
        lags = max(1, min(_NOISE_LAGS, affordable))
        inputs = {
            node: measured_inputs(self.problem, node) + self._noise_inputs(Unknown(lags, 0, 1))
            for node in nodes
        }
        least = max(self.least, self.innovation.start, lags)
        lengths = choose_lengths(self.problem, self.moments, self.innovation, inputs, least)
        return max(lengths.values())

    @cached_property
    def moments(self) -> ResponseMoments:
        """The moments of the measured signals and the innovation, which Step 3.1 reuses."""
        records = response_records(self.problem, self.innovation.signals)
        rows = np.eye(len(self.problem.rounding))[measured_rows(self.problem)]
        return ResponseMoments(records, self.innovation, self.arx_moments.mixed(rows))

    @property
    def _moments(self) -> LagMoments:
        return self.moments(self.length)

    def _training_and_validation(self) -> tuple[LagMoments, LagMoments]:
        """The first two thirds of each record's rows, and the rest."""
        start = first_row(self.innovation, self.length)
        training, validation = [], []
        for record in self.moments.records:
            split = start + round(_TRAINING_SHARE * max(record.samples - start, 0))
            training.append(record.between(0, split))
            validation.append(record.between(split - self.length, record.samples))
        return LagMoments.of(training, self.length, start), LagMoments.of(validation, self.length)

    def _noise_inputs(self, orders: Unknown) -> list[Input]:
        return [
            Input("H", node, noise_row(self.problem, source), orders)
            for source, node in enumerate(self.innovation.leading)
        ]

    def _candidates(self, moments: LagMoments, node: str) -> Candidates:
        advance()
        noise = self._noise_inputs(Unknown())
        measured = measured_inputs(self.problem, node)
        regressors = regressors_of(measured + noise, self.length)
        return Candidates(
            gram_with_target(moments, regressors, target_row(self.problem, node)),
            max(moments.rows, 1),
            tuple(len(one.lags(self.length)) for one in measured),
            len(noise),
            self.length,
        )
