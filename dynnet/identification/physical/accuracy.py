"""The Cramér-Rao bound on a physical network's components, for a planned experiment."""

from collections.abc import Iterator, Mapping

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import signal

from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.assessment.physical.simulation import Initial, simulate
from dynnet.assessment.physical.summary import PhysicalSummary
from dynnet.assessment.physical.uncertainty import Ambiguity, Uncertainty, ambiguities
from dynnet.assessment.spectra import Excitation, Spectrum, read_spectra
from dynnet.data.dataset import Dataset
from dynnet.display.plots.bars import MOST_BARS, plot_bars
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import NetworkError, OptionError, checked_count, counted, listed
from dynnet.identification.likelihood.state_space import StateSpaceFit
from dynnet.identification.parametrisations.components import ScaledParameters
from dynnet.identification.physical.covariance import uncertainty_at, with_estimates
from dynnet.model.by_name import ByName
from dynnet.model.physical import edits
from dynnet.model.physical.components import NOISE, Component
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.signal_graph import signal_graph
from dynnet.numerics.arrays import Array

# The information is averaged over simulated experiments, until they have this many samples in all
# or there are this many. Empirical.
_SAMPLES, _MOST_DRAWS = 8000, 16


@attrs.frozen(eq=False, repr=False)
class PhysicalAccuracy(Report):
    """The result of `PhysicalNetwork.predict_accuracy`.

    Attributes
    ----------
    ambiguities
        The groups of components that this experiment does not determine.
    """

    samples: int
    ambiguities: tuple[Ambiguity, ...]
    _model: PhysicalModel
    _uncertainty: Uncertainty

    @property
    def stderr(self) -> Mapping[str, float]:
        """The least standard error of each component, by its label; infinite if it has none."""
        return ByName(
            "component", ((c.label, c.stderr if c.determined else np.inf) for c in self._free)
        )

    @property
    def relative(self) -> Mapping[str, float]:
        """The least standard error of each component, over its absolute value."""
        sizes = [abs(one.setting or 0.0) for one in self._free]
        pairs = zip(self.stderr.items(), sizes, strict=True)
        return ByName(
            "component",
            ((label, error / size if size else np.inf) for (label, error), size in pairs),
        )

    @property
    def _free(self) -> list[Component]:
        return [c for c in self._model.components if not c.fixed and c.quantity not in NOISE]

    def plot(self, ax: Axes | None = None) -> Axes:
        """The relative standard errors as bars, the worst first."""
        relative = self.relative
        labels = sorted(relative, key=lambda label: -relative[label])[:MOST_BARS]
        values = 100 * np.array([relative[label] for label in labels])
        texts = [_percent(value) for value in values]
        values[values >= 100] = np.inf
        title = f"Predicted accuracy from {self.samples} samples"
        return plot_bars(labels, values, texts, "standard error, %", title, ax)

    def blocks(self) -> Iterator[str | Table]:
        relative = self.relative
        worst = max(relative, key=relative.__getitem__)
        yield (
            f"From {counted(self.samples, 'sample')}, the standard errors can be as small as these."
            + f" The worst is {worst}, at {_percent(100 * relative[worst])}."
            * bool(np.isfinite(relative[worst]))
        )
        yield from (one.text for one in self.ambiguities)
        yield from PhysicalSummary(self._model, self._uncertainty, self.ambiguities).tables()

    def table(self) -> Table:
        stderr, relative = self.stderr, self.relative
        rows = ((c.label, c.setting, stderr[c.label], 100 * relative[c.label]) for c in self._free)
        return Table(("component", "value", "stderr", "stderr %"), rows)


def predict_accuracy(
    model: PhysicalModel,
    samples: int | None,
    excitation: Excitation,
    dt: float | None,
    initial: Initial,
) -> PhysicalAccuracy:
    """See `PhysicalNetwork.predict_accuracy`. The information is that of simulated experiments."""
    values = model.settings("predict_accuracy")
    if all(one.quantity in NOISE for one in model.estimated):
        model = edits.freed(model)
    lacking = [one.ends[0] for one in model.of("sensor_noise") if one.setting is None]
    if lacking or not any(one.setting for one in model.of(*NOISE)):
        raise NetworkError(
            "predict_accuracy needs the variance of the sensor at "
            f"{listed(map(repr, lacking or model.measured), 4)}. Give it in sensor_noise."
        )
    spectra = read_spectra(signal_graph(model), excitation)
    lengths = [len(one.values) for one in spectra if one.values is not None]
    if samples is None and not lengths:
        raise OptionError(
            "predict_accuracy needs a length. Pass samples, or signals as excitation."
        )
    samples = checked_count(min(lengths) if samples is None else samples, "samples", 2)
    dt = (
        dt
        if dt is not None
        else Dataset(excitation).dt
        if isinstance(excitation, Dataset | pd.DataFrame)
        else None
    )
    if dt is None and model.dt is None:
        raise OptionError(
            "predict_accuracy needs the sample time. Pass dt=, or a Dataset that has one."
        )
    generator, experiments = np.random.default_rng(0), []
    for _ in range(min(-(-_SAMPLES // samples), _MOST_DRAWS)):
        planned = {
            name: _drawn(one, samples, generator)
            for name, one in zip(model.excitations, spectra, strict=True)
        }
        experiments.append(
            simulate(model, samples, planned, dt, generator, 1.0, 0, initial, model.measured)
        )
    parameters = model.parameters_of(values)
    scaled = ScaledParameters(model, np.where(parameters != 0, np.abs(parameters), 1.0))
    fit = StateSpaceFit(PhysicalRecords.of(model, experiments), scaled, scaled.parameters(values))
    found = uncertainty_at(fit)
    uncertainty = Uncertainty(found.spread * len(experiments), found.singular)
    groups = tuple(ambiguities(model, parameters, uncertainty.singular))
    return PhysicalAccuracy(
        samples, groups, with_estimates(model, values, uncertainty), uncertainty
    )


def _percent(value: float) -> str:
    return (
        f"{value:.2g}%"
        if value < 99
        else "100% or more"
        if np.isfinite(value)
        else "not determined"
    )


def _drawn(spectrum: Spectrum, samples: int, generator: np.random.Generator) -> Array:
    """A realisation of an excitation. A given signal is repeated or cut to the length."""
    if spectrum.values is not None:
        return np.resize(spectrum.values, samples)
    white = spectrum.variance**0.5 * generator.standard_normal(samples)
    if spectrum.shape is None:
        return np.asarray(white)
    return np.asarray(signal.lfilter(spectrum.shape.num, spectrum.shape.den, white))
