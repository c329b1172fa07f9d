"""The spectra of planned excitations."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dynnet.data.dataset import Dataset
from dynnet.data.signal_input import signal_names
from dynnet.errors import DataError, OptionError, unknown_name
from dynnet.model.description import Model
from dynnet.model.edges import Valued, stable_filter
from dynnet.model.sample_time import common_sample_time
from dynnet.model.transfer import SystemLike
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array

SpectrumLike: TypeAlias = SystemLike | Valued | ArrayLike
Excitation: TypeAlias = SpectrumLike | Mapping[str, SpectrumLike] | pd.DataFrame

# A shorter list is refused as a signal, since it may have been meant as a list of variances.
_LEAST_SAMPLES = 16
# Warn above this correlation of two planned signals: the bound assumes none. Empirical choice.
_MOST_CORRELATION = 0.6


def frequency_grid(points: int) -> Array:
    """The midpoints of equal parts of (0, π). They avoid 0, where an integrator has its pole."""
    return (np.arange(points) + 0.5) * np.pi / points


@attrs.frozen(eq=False)
class Spectrum:
    """White noise of some `variance` through a filter, or the samples of a signal."""

    variance: float = 1.0
    shape: Valued | None = None
    values: Array | None = None

    @classmethod
    def of(cls, given: object, name: str, dt: float | None) -> "Spectrum":
        """From what the user gave for the excitation `name`."""
        if isinstance(given, Real):
            if not 0 <= float(given) < np.inf:
                raise OptionError(
                    f"The variance of {name!r} is {given!r}. Give a number from 0 up."
                )
            return cls(float(given))
        if isinstance(given, list | tuple | np.ndarray | pd.Series):
            return cls(values=_signal(given, name))
        shape = stable_filter(given, f"The spectrum of {name!r}")
        common_sample_time([("the network", dt), (f"the spectrum of {name!r}", shape.dt)])
        return cls(shape=shape)

    def density(self, points: int) -> Array:
        """The power at each point of `frequency_grid`. Its mean is the variance."""
        if self.shape is not None:
            circle = np.exp(1j * frequency_grid(points))
            return np.asarray(
                np.abs(rational.evaluate(self.shape.num, self.shape.den, circle)) ** 2
            )
        if self.values is None:
            return np.full(points, self.variance)
        # The mean is left out: it only moves the operating point.
        samples = len(self.values)
        power = np.abs(np.fft.fft(self.values)[1:] / samples) ** 2
        power[power < 1e-24 * np.mean(self.values**2)] = 0.0
        place = np.minimum(2 * np.abs(np.fft.fftfreq(samples)[1:]) * points, points - 1)
        return np.asarray(points * np.bincount(place.astype(int), power, points), dtype=float)


def read_spectra(model: Model, excitation: Excitation) -> list[Spectrum]:
    """A spectrum for each of the model's excitations."""
    if isinstance(excitation, Dataset | pd.DataFrame):
        dt = excitation.dt if isinstance(excitation, Dataset) else None
        common_sample_time([("the network", model.dt), ("the excitation", dt)])
        for name in set(model.excitations).difference(signal_names(excitation)):
            raise unknown_name(name, signal_names(excitation), "signal")
        return [Spectrum.of(excitation[name], name, model.dt) for name in model.excitations]
    if not isinstance(excitation, Mapping):
        return [Spectrum.of(excitation, name, model.dt) for name in model.excitations]
    for name in set(excitation).difference(model.excitations):
        raise unknown_name(name, model.excitations, "excitation")
    return [Spectrum.of(excitation.get(name, 1.0), name, model.dt) for name in model.excitations]


def correlated(names: Sequence[str], spectra: Sequence[Spectrum]) -> Iterator[str]:
    """The pairs of given signals that are far from uncorrelated, in words."""
    signals = [
        (name, one.values)
        for name, one in zip(names, spectra, strict=True)
        if one.values is not None and np.ptp(one.values)
    ]
    for (first, a), (second, b) in combinations(signals, 2):
        if len(a) == len(b) and abs(np.corrcoef(a, b)[0, 1]) > _MOST_CORRELATION:
            yield f"{first!r} with {second!r}"


def _signal(given: ArrayLike, name: str) -> Array:
    values = Dataset({name: given})[name]
    if len(values) < _LEAST_SAMPLES:
        raise DataError(
            f"The {len(values)} values for {name!r} are too few for a signal. Give variances by "
            f"name, as in {{{name!r}: 2}}."
        )
    if not np.isfinite(values).all():
        raise DataError(f"The signal {name!r} holds NaN or inf. Fill them, or give its variance.")
    return values
