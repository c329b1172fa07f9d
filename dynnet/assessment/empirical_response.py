"""The frequency response of one edge from the data alone, with its coherence."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import networkx as nx
import numpy as np
from scipy import signal, stats

from dynnet.data import causality
from dynnet.data.dataset import Dataset, stacked
from dynnet.data.experiments import Data, select_experiments, shared_sample_time
from dynnet.data.lagged import Lagged, complete_rows
from dynnet.display.plots.axes import AxesArray, AxesLike
from dynnet.display.plots.responses import Points, plot_empirical
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import (
    DataError,
    DataWarning,
    DynnetWarning,
    InformativityWarning,
    NetworkError,
    OptionError,
    checked_chance,
    listed,
    warn_user,
)
from dynnet.graph.paths import disjoint_paths
from dynnet.graph.signal_graph import SignalGraph
from dynnet.model.declaration import checked_edge, checked_names
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Valued, arrow
from dynnet.model.sample_time import measured_sample_time
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray, frozen
from dynnet.numerics.bridging import bridged
from dynnet.numerics.local_polynomial import Spectra, local_estimates

_SHOWN = 15
# Interpolating a larger share of a signal visibly biases the high frequencies, so it is warned of.
_MOST_MISSING = 0.02
# The test for feedback needs this many samples per lag and instrument. An empirical choice.
_LEAST_TESTED = 8


@attrs.frozen(eq=False, repr=False)
class EmpiricalResponse(Report):
    """The result of `empirical_response`.

    Attributes
    ----------
    frequencies
        In radians per unit of time.
    magnitude, phase
        As a plain ratio, and in radians. NaN where the data hold nothing of that frequency.
    radius
        The radius of the circle about each complex `response` that contains the true response
        with probability `confidence`.
    coherence
        The partial coherence of the target with the source, or its instrument, given the other
        signals. Where it is near 0 the response is unreliable.
    instruments
        The excitations that stand in for the inputs, if any.
    """

    label: str
    frequencies: Array = attrs.field(converter=frozen)
    magnitude: Array = attrs.field(converter=frozen)
    phase: Array = attrs.field(converter=frozen)
    radius: Array = attrs.field(converter=frozen)
    coherence: Array = attrs.field(converter=frozen)
    confidence: float
    instruments: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def response(self) -> ComplexArray:
        """The complex values."""
        return np.asarray(self.magnitude * np.exp(1j * self.phase))

    def points(self) -> Points:
        """The response as the points of a Bode plot."""
        values = self.magnitude, self.phase, self.radius, self.coherence
        return Points(self.frequencies, *values, self.confidence)

    def plot(self, ax: AxesLike | None = None) -> AxesArray:
        """The Bode plot and the coherence, on three axes."""
        return plot_empirical(self.label, self.points(), None, "", ax)

    def blocks(self) -> Iterator[str | Table]:
        through = f", through {listed(map(repr, self.instruments))}" * bool(self.instruments)
        yield (
            f"The response of {self.label} in the data{through}. Frequency and phase are in "
            f"radians. The true response lies within the radius with {100 * self.confidence:.4g}% "
            "confidence."
        )
        table = self.table()
        rows = [table.rows[k] for k in np.flatnonzero(self.radius < self.magnitude)]
        yield Table(table.header, rows[:: max(-(-len(rows) // _SHOWN), 1)])
        yield from (f"Warning: {warning}" for warning in self.warnings)

    def table(self) -> Table:
        columns = self.frequencies, self.magnitude, self.phase, self.radius, self.coherence
        header = "frequency", "magnitude", "phase", "radius", "coherence"
        return Table(header, np.transpose(columns).tolist())


def empirical_response(
    data: Data,
    source: str,
    target: str,
    *,
    other_inputs: Iterable[str] = (),
    instruments: Iterable[str] = (),
    confidence: float = 0.95,
) -> EmpiricalResponse:
    """The frequency response from one signal to another, and its coherence, with no model.

    It is the local polynomial method (Pintelon, Schoukens, Vandersteen and Barbé, Mechanical
    Systems and Signal Processing, 2010), which needs no window and no plant at rest. A network's
    `empirical_response` takes the other inputs and the instruments from its graph.

    Parameters
    ----------
    other_inputs
        What else acts on `target`.
    instruments
        In closed loop, signals from outside the loop such as a set point: one for each input, in
        the same order. An input that is under no feedback can stand for itself.

    Examples
    --------
    >>> import dynnet as dn
    >>> data = dn.DynamicNetwork({}, {("u", "y"): 2}, {("e", "y"): 0.01}).simulate(500, seed=0)
    >>> float(dn.empirical_response(data, "u", "y").magnitude.mean().round(2))
    2.0
    """
    target, *inputs = checked_names(
        [target, source, *checked_names(other_inputs, "other_inputs")], "The target with its inputs"
    )
    tools = checked_names(instruments, "instruments")
    if target in tools or 0 < len(tools) < len(inputs):
        raise OptionError(
            f"Give an instrument for each of {listed(map(repr, inputs))}, and none that is the "
            "target. An input that is under no feedback can stand for itself."
        )
    experiments = select_experiments(data, list(dict.fromkeys([target, *inputs, *tools])))
    times = (("an experiment", one.dt, one.dt_is_exact) for one in experiments)
    dt = measured_sample_time(("", None), times)
    result, warnings = _estimated(
        experiments, dt, target, inputs, tools or inputs, {}, confidence, []
    )
    warn_user(warnings)
    return result


def edge_in_data(
    model: Model, key: EdgeKey, data: Data, confidence: float
) -> tuple[EmpiricalResponse, list[DynnetWarning]]:
    """See `DynamicNetwork.empirical_response`."""
    source, target = key = checked_edge(model, key)[1]
    if source in model.noise_sources:
        raise NetworkError(f"The noise {source!r} is not in the data. Choose an edge of G or R.")
    entering = model.G.into(target) | model.R.into(target)
    if unseen := [node for node in (target, *entering) if node in model.hidden]:
        raise NetworkError(
            f"The response of {arrow(key)} in the data needs a sensor on "
            f"{listed(map(repr, unseen))}. Use immerse to fold hidden nodes into the edges between "
            "the others."
        )
    known = {
        name: edge
        for name, edge in (model.G.known_into(target) | model.R.known_into(target)).items()
        if name != source and rational.is_stable(edge.den)
    }
    inputs = [source, *(name for name in entering if name != source and name not in known)]
    tools, warnings = _instruments(model, target, inputs)
    experiments = select_experiments(data, list(dict.fromkeys([target, *entering, *tools])))
    dt = shared_sample_time(model, experiments)
    return _estimated(experiments, dt, target, inputs, tools, known, confidence, warnings)


def _instruments(
    model: Model, target: str, inputs: Sequence[str]
) -> tuple[list[str], list[DynnetWarning]]:
    """An instrument for each input: an excitation with a disjoint path to it, or else itself."""
    graph, excitations = SignalGraph.of(model), set(model.excitations)
    downstream = nx.descendants(nx.DiGraph([*model.G, (target, target)]), target)
    # An excitation is its own instrument. Inputs in a loop get the other excitations first.
    claims = sorted(inputs, key=lambda name: (name not in excitations, name not in downstream))
    paths = disjoint_paths(graph.parents, excitations.__contains__, claims).paths
    found = {path[-1]: path[0] for path in paths}
    message = (
        "{} is in a loop with {!r}, and no excitation of its own reaches it. The response is then "
        "biased towards the inverse of the feedback. Add a set point or a test signal."
    )
    warnings: list[DynnetWarning] = [
        InformativityWarning(message.format(repr(name), target))
        for name in inputs
        if name in downstream and name not in found
    ]
    return [found.get(name, name) for name in inputs], warnings


def _estimated(
    experiments: Sequence[Dataset],
    dt: float | None,
    target: str,
    inputs: Sequence[str],
    tools: Sequence[str],
    known: Mapping[str, Valued],
    confidence: float,
    warnings: list[DynnetWarning],
) -> tuple[EmpiricalResponse, list[DynnetWarning]]:
    confidence, names = checked_chance(confidence, "confidence"), [target, *inputs, *tools]
    warnings = [*warnings, *_gaps(experiments)]
    records, whole = [], []
    for data in experiments:
        whole.append(filled := Dataset({n: bridged(data[n])[0] for n in data}).detrend(0))
        records.append(stacked(filled, names))
        for name, edge in known.items():
            records[-1][0] -= signal.lfilter(edge.num, edge.den, filled[name])
    sizes = np.hstack(records).std(axis=1)
    for name in names:
        if all(np.nanmin(one[name]) == np.nanmax(one[name]) for one in experiments):
            raise DataError(f"Signal {name!r} is constant, so it shows no response. Vary it.")
    sizes[sizes == 0] = 1.0
    spectra = Spectra.of([one / sizes[:, None] for one in records], len(inputs))
    if len(spectra.angles) < spectra.narrowest:
        raise DataError(
            f"Too few samples: a response from these signals needs {2 * spectra.narrowest}. Record "
            "more, or leave out short experiments."
        )
    angles, _, response, variance, freedom, coherence = map(
        np.array, zip(*map(attrs.astuple, local_estimates(spectra)), strict=True)
    )
    if not any(isinstance(one, InformativityWarning) for one in warnings):
        warnings += _feedback(whole, target, tools)
    radius = np.sqrt(variance * stats.f.ppf(confidence, 2, 2 * freedom))
    if not np.any(radius < np.abs(response) / 2):
        message = (
            f"At no frequency do the data show the response of {arrow((inputs[0], target))} to "
            f"within half its size. Vary {tools[0]!r} more and apart from the other inputs, and "
            "record for some time before a step."
        )
        warnings.append(InformativityWarning(message))
    scale = sizes[0] / sizes[1]
    result = EmpiricalResponse(
        arrow((inputs[0], target)),
        angles / (dt or 1.0),
        np.abs(response) * scale,
        _unwrapped(angles, response, radius < np.abs(response)),
        radius * scale,
        coherence,
        confidence,
        tuple(name for name in tools if name not in inputs),
        tuple(map(str, warnings)),
    )
    return result, warnings


def _unwrapped(angles: Array, response: ComplexArray, clear: Array) -> Array:
    """Unwrap each phase towards the line through the last few that are `clear` of the noise.

    The line follows the linear phase of a dead time.
    """
    phases, last, slope = np.angle(response), list[int](), 0.0
    for k in range(len(angles)):
        if last:
            expected = phases[last[-1]] + slope * (angles[k] - angles[last[-1]])
            phases[k] += 2 * np.pi * np.round((expected - phases[k]) / (2 * np.pi))
        if clear[k]:
            last = [*last[-5:], k]
            slope = (phases[k] - phases[last[0]]) / (angles[k] - angles[last[0]]) if last[5:] else 0
    return phases


def _feedback(
    experiments: Sequence[Dataset], target: str, tools: Sequence[str]
) -> Iterator[InformativityWarning]:
    """Warn of an instrument that seems to be under feedback from the target."""
    if complete_rows(experiments, causality.LAGS) < _LEAST_TESTED * causality.LAGS * len(tools):
        return
    for name in tools:
        lagged = Lagged.of(experiments, [name, target], causality.LAGS)
        others = [other for other in tools if other != name]
        share = causality.explained_share(experiments, lagged, name, target, others)
        if share > causality.LEAST_FEEDBACK_SHARE:
            yield InformativityWarning(
                f"{name!r} seems to be under feedback from {target!r}, which biases the response "
                "towards the inverse of the controller. Give a set point or test signal as its "
                "instrument, or make it a node with that excitation."
            )


def _gaps(experiments: Sequence[Dataset]) -> Iterator[DataWarning]:
    for name in experiments[0]:
        missing = [np.isnan(one[name]) for one in experiments]
        if any(one.all() for one in missing):
            raise DataError(f"Signal {name!r} has no value in an experiment. Leave that one out.")
        if (share := np.concatenate(missing).mean()) > _MOST_MISSING:
            yield DataWarning(
                f"{share:.0%} of {name!r} is missing and was interpolated, which biases the high "
                "frequencies. Pass the stretches without gaps as a list of experiments."
            )
