"""Step 2.2, `auto`: BIC in which each noise edge is charged only for the lags that it needs."""

import attrs
import numpy as np

from dynnet.identification.selection import Candidates, Choice
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import Regression

# In a node without a direct noise term the residual is nothing but the error of the earlier
# steps, which is not white. Gains below this share of the node's variance are put down to it.
_NEGLIGIBLE = 1e-6
_MOST_SWEEPS = 20


@attrs.frozen(eq=False)
class ShortResponses:
    """The chosen edges of a node, and their impulse responses from lag 1, a row to a source."""

    choice: Choice
    responses: Array


def by_short_responses(candidates: Candidates, direct: Array, nodes: int) -> ShortResponses:
    """Choose a response length, possibly none, for each source by coordinate descent.

    An edge costs log N for each lag and, unless it has a `direct` term and so exists anyway, a
    further 2 log of the number of nodes, which keeps false edges rare as the network grows.
    """
    search = _Search(candidates, candidates.noise_gram(), np.where(direct, 0.0, 2 * np.log(nodes)))
    lengths = np.zeros(candidates.sources, dtype=int)
    scores = search.scores(lengths)
    # The best single change each time, so that a strong edge is not imitated by weaker ones.
    for _ in range(_MOST_SWEEPS * candidates.sources):
        source, length = np.unravel_index(np.argmin(scores), scores.shape)
        if scores[source, length] > scores[0, lengths[0]] - 1e-6:
            break
        lengths[source] = length
        scores = search.scores(lengths)

    index = search.columns(lengths)
    responses = np.zeros(candidates.sources * candidates.length)
    both = np.append(index, -1)
    responses[index] = Regression.of(search.gram[np.ix_(both, both)]).coefficients()[:, 0]
    margins = scores[:, 0] - scores[:, 1:].min(axis=1)
    choice = Choice(
        frozenset(np.flatnonzero(lengths).tolist()),
        float(scores[0, lengths[0]]),
        tuple(margins.tolist()),
    )
    return ShortResponses(choice, responses.reshape(candidates.sources, candidates.length))


@attrs.frozen(eq=False)
class _Search:
    candidates: Candidates
    gram: Array
    edge_costs: Array

    def columns(self, lengths: Indices) -> Indices:
        return np.flatnonzero(np.arange(self.candidates.length) < lengths[:, None])

    def scores(self, lengths: Indices) -> Array:
        """The score of every length of every source, while the others stay as they are."""
        longest = self.candidates.length
        rows = self.candidates.rows - sum(self.candidates.measured)
        own = np.arange(longest + 1)
        scores = np.empty((len(lengths), longest + 1))
        for source in range(len(lengths)):
            others = np.where(np.arange(len(lengths)) == source, 0, lengths)
            fixed = self.columns(others)
            index = np.concatenate([fixed, source * longest + own[:-1], [-1]])
            sums = Regression.of(self.gram[index][:, index]).residual_sums()[len(fixed) :]
            count = len(fixed) + own
            fit = rows * np.log(sums / rows + _NEGLIGIBLE)
            edges = self.edge_costs[others > 0].sum() + self.edge_costs[source] * (own > 0)
            scores[source] = np.where(2 * count <= rows, fit + count * np.log(rows) + edges, np.inf)
        return scores
