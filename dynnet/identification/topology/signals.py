"""The signals of the search, scaled to unit variance, and the dispersion of their noise."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset, stacked
from dynnet.errors import DataError
from dynnet.identification.topology.bands import SpectrumBands
from dynnet.identification.topology.space import Space
from dynnet.identification.topology.whittle import Resolution
from dynnet.model.edges import Valued
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.rational import evaluate

# The fewest samples in all, and the fewest in a record that is used. Empirical.
FEWEST_SAMPLES, _SHORTEST_RECORD = 60, 10
# Added to the squared innovations, as a share of a node's variance, so that bursts of mere rounding
# or truncation error do not raise the dispersion.
_INNOVATION_FLOOR = 1e-3
# The most nodes whose pairs enter the dispersion. Empirical.
_MOST_COMPARED = 40


@attrs.frozen(eq=False)
class ScaledSignals:
    """The `records` as (signal, time), over their standard deviations `scales`."""

    place: dict[str, int]
    scales: Array
    records: Sequence[Array]

    @classmethod
    def of(cls, space: Space, experiments: Sequence[Dataset]) -> "ScaledSignals":
        """Centre and scale the experiments. Raises if there are too few samples."""
        names = space.signals
        records = [stacked(one, names) for one in experiments if one.samples >= _SHORTEST_RECORD]
        if (samples := sum(one.shape[1] for one in records)) < FEWEST_SAMPLES:
            raise DataError(
                f"Finding the graph takes at least {FEWEST_SAMPLES} samples, in stretches of "
                f"{_SHORTEST_RECORD} or more, and there are {samples}. Record for longer."
            )
        records = [one - one.mean(axis=1, keepdims=True) for one in records]
        scales = np.hstack(records).std(axis=1) + 1e-300
        place = {name: index for index, name in enumerate(names)}
        return cls(place, scales, [one / scales[:, None] for one in records])

    def bands(self, space: Space, dispersion: float, resolution: Resolution) -> SpectrumBands:
        """The resolution's number of bands, or more if the declared dead times need them."""
        lengths = [one.shape[1] for one in self.records]
        return SpectrumBands.of(lengths, max(resolution.bands, 2 * space.longest_delay), dispersion)

    def response(self, source: str, target: str, edge: Valued, frequencies: Array) -> ComplexArray:
        """The frequency response of a known edge between the scaled signals."""
        ratio = self.scales[self.place[source]] / self.scales[self.place[target]]
        return np.asarray(ratio * evaluate(edge.num, edge.den, np.exp(1j * frequencies)))


def dispersion_of(innovations: Array) -> float:
    """By what factor tests between nodes vary more than under Gaussian noise: 1, or more.

    Disturbances that come in bursts to all nodes at once, as floods do, make a record worth fewer
    samples. The factor is the median over the pairs of ``E[a² b²] / (E[a²] E[b²] + 2 E[a b]²)``,
    which is the kurtosis correction of Browne (Br. J. Math. Stat. Psychol., 1984).
    """
    some = innovations[:: len(innovations) // _MOST_COMPARED + 1]
    if len(some) < 2:
        return 1.0
    squares, samples = some**2 + _INNOVATION_FLOOR, some.shape[1]
    gaussian = np.outer(squares.mean(1), squares.mean(1)) + 2 * (some @ some.T / samples) ** 2
    ratios = squares @ squares.T / samples / gaussian
    return max(float(np.median(ratios[np.triu_indices(len(some), 1)])), 1.0)
