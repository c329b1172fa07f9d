"""The true noise in place of the reconstructed innovation, as in the paper's study."""

from collections.abc import Sequence

import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data, select_experiments, split_experiments
from dynnet.data.signal_input import signal_names
from dynnet.errors import DataError, listed
from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.step2_1_innovation import Innovation
from dynnet.model.description import Model
from dynnet.numerics.moments import TrendedSignals

# A given noise signal is refused if the innovation explains less than this share of the variance
# that it should. Empirical.
_LEAST_AGREEMENT = 0.3


def read_noise(model: Model, noise: Data, lengths: Sequence[int]) -> list[Dataset]:
    """The declared sources or, with H unknown, every signal that is no node or excitation."""
    present = signal_names(split_experiments(noise)[0])
    others = tuple(name for name in present if name not in model.position)
    experiments = select_experiments(
        noise, others if model.H is None else model.noise_sources, gaps=False
    )
    found = [data.samples for data in experiments]
    if not experiments[0] or len(experiments[0]) > len(model.nodes):
        raise DataError(
            f"noise holds {len(experiments[0])} noise signals. Give one for each source, between "
            f"1 and {len(model.nodes)}; simulate(..., include_noise=True) returns them."
        )
    if found != list(lengths):
        raise DataError(
            f"Unequal lengths: the noise {listed(map(repr, experiments[0]))} has {listed(found)} "
            f"samples, but the data have {listed(lengths)}. Give the noise of the same experiments."
        )
    return experiments


def substitute(
    problem: MultistepProblem, innovation: Innovation, noise: Sequence[Dataset]
) -> Innovation:
    """The combination of the true sources that is the leading nodes' innovation.

    The ARX fit takes a part of the noise away, and that part is orthogonal to the residual. So
    regressing the noise on the residual, not the reverse, gives the combination without bias.
    """
    true = [
        TrendedSignals(np.array(list(data.values())), record.trends).detrended()
        for data, record in zip(noise, problem.records, strict=True)
    ]
    own = sum(signals @ signals.T for signals in innovation.signals)
    cross = sum(one @ other.T for one, other in zip(innovation.signals, true, strict=True))
    total = np.asarray(sum(signals @ signals.T for signals in true))
    mixing = np.linalg.solve(own, cross).T
    explained = np.diagonal(mixing @ cross)
    for name, part, whole in zip(noise[0], explained, np.diagonal(total), strict=True):
        if part <= _LEAST_AGREEMENT * (1 - innovation.error_share) * whole:
            raise DataError(
                f"The signal {name!r} in noise is not the noise of these data: it hardly "
                "correlates with their innovation. Check its name and timing, or leave noise out."
            )
    lengths = np.sqrt(np.diagonal(total))
    if np.linalg.eigvalsh(total / np.outer(lengths, lengths))[0] < 1e-10:
        raise DataError(
            f"The signals in noise ({listed(map(repr, noise[0]))}) duplicate each other. "
            "Give each source once."
        )
    unmixing = np.linalg.inv(mixing / lengths[:, None]) / lengths
    covariance = unmixing @ total @ unmixing.T / problem.rows_from(0)
    signals = tuple(unmixing @ one for one in true)
    return Innovation(innovation.leading, signals, 0, covariance, 0.0)
