"""Step 2.2, `auto`: BIC in which each noise edge is penalised only for the lags that it needs.

This criterion is our own, and is not in the paper.
"""

import attrs
import numpy as np

from dynnet.identification.multistep.innovation_error import response_covariance
from dynnet.identification.multistep.step2_2_criteria import Candidates, Choice
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import Regression, cholesky, solve_lower

# In a node without noise the residual is nothing but the error of the earlier steps, which is
# not white. Gains below this share of the node's variance are put down to it.
_LEAST_GAIN_SHARE = 1e-6
# Bounds the steps of the greedy search. Empirical.
_MOST_CHANGES_PER_SOURCE = 20


@attrs.frozen(eq=False)
class ShortResponses:
    """The chosen edges of a node, and their impulse responses from lag 0, a row to a source."""

    choice: Choice
    responses: Array


def by_short_responses(
    candidates: Candidates, direct: Array, covariance: Array | None, nodes: int
) -> ShortResponses:
    """Choose a response length, possibly none, for each source.

    The score is ``N log(RSS / N)`` plus penalties.

    An edge's penalty is log N for each lag and, unless a `direct` term makes it exist anyway, a
    further 2 log of the number of nodes, which keeps false edges rare as the network grows. An
    edge that the error of the reconstructed innovation could have made is then taken out;
    `covariance` is that innovation's, and `None` if it is exact.
    """
    search = _Search(candidates, candidates.noise_gram(), np.where(direct, 0.0, 2 * np.log(nodes)))
    rejected: dict[int, float] = {}
    while True:
        lengths, scores = search.descend(list(rejected))
        regression = search.fit(lengths)
        dynamics = np.zeros(candidates.sources * candidates.length)
        dynamics[search.columns(lengths)] = regression.coefficients()[:, 0]
        responses = np.column_stack([direct, dynamics.reshape(candidates.sources, -1)])
        retested = {
            source: search.retest(source, lengths, regression, responses, covariance)
            for source in np.flatnonzero(lengths * (direct == 0)).tolist()
            if covariance is not None
        }
        weakest = min(retested, key=retested.__getitem__, default=None)
        if weakest is None or retested[weakest] > 0:
            break
        rejected[weakest] = retested[weakest]

    margins = dict(enumerate((scores[:, 0] - scores[:, 1:].min(axis=1)).tolist()))
    choice = Choice(
        frozenset(np.flatnonzero(lengths).tolist()),
        float(scores[0, lengths[0]]),
        tuple((margins | retested | rejected).values()),
    )
    return ShortResponses(choice, responses)


@attrs.frozen(eq=False)
class _Search:
    candidates: Candidates
    gram: Array
    edge_costs: Array
    _scored: dict[tuple[int, ...], Array] = attrs.field(factory=dict)

    @property
    def rows(self) -> int:
        return max(self.candidates.rows - sum(self.candidates.measured), 2)

    def columns(self, lengths: Indices) -> Indices:
        return np.flatnonzero(np.arange(self.candidates.length) < lengths[:, None])

    def fit(self, lengths: Indices) -> Regression:
        index = np.append(self.columns(lengths), -1)
        return Regression.of(self.gram[np.ix_(index, index)])

    def descend(self, barred: list[int]) -> tuple[Indices, Array]:
        """Make the best single change each time, so that weak edges cannot imitate a strong one."""
        lengths = np.zeros(self.candidates.sources, dtype=int)
        scores = self.scores(lengths)
        for _ in range(_MOST_CHANGES_PER_SOURCE * len(lengths)):
            allowed = scores.copy()
            allowed[barred, 1:] = np.inf
            source, length = np.unravel_index(np.argmin(allowed), allowed.shape)
            if allowed[source, length] > scores[0, lengths[0]] - 1e-6:
                break
            lengths[source] = length
            scores = self.scores(lengths)
        return lengths, scores

    def scores(self, lengths: Indices) -> Array:
        """The score of every length of every source, while the others stay as they are."""
        scores = np.empty((len(lengths), self.candidates.length + 1))
        for source in range(len(lengths)):
            others = lengths.copy()
            others[source] = 0
            key = (source, *others.tolist())
            if key not in self._scored:
                self._scored[key] = self._scores_of(source, others)
            scores[source] = self._scored[key]
        return scores

    def _scores_of(self, source: int, others: Indices) -> Array:
        longest, rows, fixed = self.candidates.length, self.rows, self.columns(others)
        index = np.concatenate([fixed, np.arange(source * longest, (source + 1) * longest), [-1]])
        sums = Regression.of(self.gram.take(index, 0).take(index, 1)).residual_sums()[len(fixed) :]
        count = np.arange(len(fixed), len(index))
        scores: Array = rows * np.log(sums / rows + _LEAST_GAIN_SHARE) + count * np.log(rows)
        scores += self.edge_costs @ (others > 0)
        scores[1:] += self.edge_costs[source]
        scores[2 * count > rows] = np.inf
        return scores

    def retest(
        self, source: int, lengths: Indices, fit: Regression, responses: Array, covariance: Array
    ) -> float:
        """The margin of an edge once the error of the reconstructed innovation is allowed for."""
        length, start = int(lengths[source]), int(lengths[:source].sum())
        others = responses.copy()
        others[source] = 0.0
        inverse = fit.inverse_factor[:, start : start + length]
        # The modules can pass the error from lag to lag, so the strongest lag sets its level.
        strongest = np.sum(others * (covariance @ others), axis=0).max()
        variance = max(fit.residual_sums()[-1] / self.rows, strongest) + _LEAST_GAIN_SHARE
        error = response_covariance(inverse.T @ inverse, [length], variance, others, covariance)
        whitened = solve_lower(cholesky(error)[0], responses[source, 1 : length + 1])
        return float(np.cumsum(whitened**2 - np.log(self.rows)).max() - self.edge_costs[source])
