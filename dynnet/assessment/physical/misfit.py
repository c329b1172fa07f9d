"""A quick test of whether a physical network's innovations are as its noise model says.

Each sensor's N normalised innovations are regressed on k regressors from their own past and the
excitations. For a correct model R² is ``Beta(k/2, (N - k)/2)``, as in the F test of a regression,
and the sum of squares is χ² with N degrees of freedom. The regressors and thresholds are our own.
"""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import signal, special

from dynnet.assessment.physical.records import FLOOR, PhysicalRecords
from dynnet.assessment.records import centred
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.state_filter import Filtered

# The regressors of a signal: this many lags, and exponential averages with these time constants.
_LAGS, _MEMORIES = 3, (3, 10, 30, 100)
# For each of the two tests, the probability that a correct model fails it at any sensor.
_FALSE_ALARMS = 1e-3
# The standard errors no longer hold if this share of an innovation is predictable, or if its
# variance is this many times the model's.
_PREDICTABLE, _TOO_LARGE = 0.03, 1.5


@attrs.frozen(eq=False)
class Misfit:
    """Two measures of misfit for each sensor. Each is 0 if insignificant or the fit is exact.

    Attributes
    ----------
    predictable
        The share of its innovations that their past and that of the excitations explain.
    variance_ratio
        Their variance over what the model says.
    """

    predictable: Array
    variance_ratio: Array

    @classmethod
    def of(cls, records: PhysicalRecords, filtered: Sequence[Filtered]) -> "Misfit":
        """Run the tests. Inputs' present values are left out: a controller may set them."""
        count, rows = len(records.model.excitations), []
        inputs = [centred(one.record.inputs[:, :count].T) for one in filtered]
        known = np.hstack([_past(one) for one in inputs])
        passive = np.isin(records.model.excitations, records.model.boundaries)
        known = np.vstack([known, np.hstack(inputs)[passive]])
        logged = np.vstack([one.record.logged for one in filtered]).T
        for row, read in enumerate(logged):
            errors = [one.white[:, :, row].T for one in filtered]
            signals = np.vstack([known, np.hstack([np.vstack([_past(e), e]) for e in errors])])[
                :, read
            ]
            size, samples = len(signals) - 1, signals.shape[1]
            sums = Regression.of(signals @ signals.T).residual_sums()
            share = 1 - sums[-1] / sums[0] if sums[0] > 0 and samples > 2 * size else 0.0
            chances = np.array(
                [
                    special.betainc(max(samples - size, 1) / 2, size / 2, 1 - share),
                    special.chdtrc(samples, sums[0]),
                ]
            )
            variance = sums[0] / max(samples, 1)
            exact = variance / filtered[0].steady.whitening[row, row] ** 2 < 1e3 * FLOOR
            found = (chances * len(logged) < _FALSE_ALARMS) & (not exact)
            rows.append(np.where(found, [share - size / max(samples, 1), variance], 0.0))
        return cls(*np.transpose(rows))

    @property
    def coloured(self) -> list[int]:
        """The sensors whose innovations are materially predictable, the worst first."""
        return [
            k for k in np.argsort(-self.predictable).tolist() if self.predictable[k] > _PREDICTABLE
        ]

    @property
    def noisier(self) -> list[int]:
        """The sensors whose innovations are materially too large, the worst first."""
        return [
            k
            for k in np.argsort(-self.variance_ratio).tolist()
            if self.variance_ratio[k] > _TOO_LARGE
        ]

    @property
    def ok(self) -> bool:
        """Whether no sensor's innovations are materially predictable or too large."""
        return not (self.coloured or self.noisier)


def _past(signals: Array) -> Array:
    """Regressors from the earlier samples of some signals, one to a row."""
    samples = signals.shape[1]
    padded = np.concatenate([np.zeros((len(signals), _LAGS)), signals], axis=1)
    lagged = [padded[:, _LAGS - lag :][:, :samples] for lag in range(1, _LAGS + 1)]
    poles = np.exp(-1 / np.array(_MEMORIES))
    means = [signal.lfilter([1], [1, -pole], lagged[-1]) for pole in poles] if len(signals) else []
    return np.vstack([*lagged, *means])
