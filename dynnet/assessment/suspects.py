"""Which signals are worth testing against each residual, where all pairs would be too many."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import stats

from dynnet.model.description import Model
from dynnet.numerics.arrays import Array
from dynnet.numerics.moments import TrendedSignals
from dynnet.numerics.predictability import explained, whitened

# Most signals, and most residuals, that the screen adds to a node's tests. An empirical choice.
_MOST_SUSPECTS = 6
# The expected number of signals per node that pass the screen by chance. An empirical choice.
_FALSE_SUSPECTS = 0.2


@attrs.frozen(eq=False)
class Suspects:
    """A screen of each residual against every signal, by their whitened cross-correlations.

    A signal passes if N times its score exceeds a quantile of χ² with a degree of freedom per lag.
    The records hold the residuals, then the nodes and then the excitations.
    """

    _model: Model
    _noisy: Sequence[str]
    _scores: Array
    """Each residual's scores for the nodes, the excitations and the residuals of `_noisy`."""
    _least: float

    @classmethod
    def of(
        cls, model: Model, records: Sequence[TrendedSignals], lags: int, noisy: Sequence[str]
    ) -> "Suspects":
        """Correlate every residual with every signal, and with the residuals of `noisy`."""
        count = len(model.nodes)
        white = whitened(np.hstack([record.signals for record in records]))
        rows = np.array([*range(count, len(white)), *(model.position[node] for node in noisy)])
        scores = explained(white[:count], white[rows], lags, rows >= 2 * count)
        least = stats.chi2.isf(_FALSE_SUSPECTS / len(rows), lags) / white.shape[1]
        return cls(model, noisy, scores, float(least))

    def signals(self, node: str) -> list[str]:
        """The node, the signals that enter it, and the others that best predict its residual."""
        model = self._model
        own = [node, *model.G.into(node), *model.R.into(node)]
        names = model.nodes + model.excitations
        scores = self._scores[model.position[node], : len(names)]
        # The best is always tested, so that a node which passes shows by how much.
        best = [int(scores.argmax()), *self._standing_out(scores, _MOST_SUSPECTS + len(own))]
        return list(dict.fromkeys([*own, *(names[index] for index in best)]))

    def residuals(self, node: str) -> list[str]:
        """The other nodes whose residuals best predict that of `node`."""
        scores = self._scores[self._model.position[node], -len(self._noisy) :]
        best = (self._noisy[index] for index in self._standing_out(scores, _MOST_SUSPECTS))
        return [other for other in best if other != node]

    def _standing_out(self, scores: Array, most: int) -> list[int]:
        high = np.flatnonzero(scores > self._least)
        return [int(index) for index in high[np.argsort(-scores[high])[:most]]]
