"""The graph of a large network, one node's equation at a time.

The other nodes' innovations stand in for their noise sources, as in Hannan and Rissanen
(Biometrika, 1982), so shared noise competes with modules.

Only the screening grows with the square of the nodes.
"""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import attrs
import numpy as np
from scipy import fft

from dynnet import limits
from dynnet.identification.sparse.workers import Workers
from dynnet.identification.topology.bands import SpectrumBands
from dynnet.identification.topology.evidence import FoundGraph, Rival, Weight, weighed
from dynnet.identification.topology.kernels import Kernel
from dynnet.identification.topology.screening import screened
from dynnet.identification.topology.search import declared, searched
from dynnet.identification.topology.signals import ScaledSignals, dispersion_of
from dynnet.identification.topology.space import ANY_DELAY, Space
from dynnet.identification.topology.terms import GraphEdge, Graphs, Group, Option, Pair
from dynnet.identification.topology.whittle import FINE, ROUGH, Resolution, WhittleProblem
from dynnet.model.edges import Unknown
from dynnet.numerics.arrays import Array, ComplexArray

# Three passes, since the first has no innovations to use, and the second only those of graphs
# without shared noise.
_PASSES = ROUGH, ROUGH, FINE
# How many new signals the screening passes to a node's search in each pass. Empirical.
_SHORTLIST = 5


class Regressor(NamedTuple):
    """A signal, a node's innovation, or a node less its innovation, which shows a direct term."""

    name: str
    form: Literal["signal", "innovation", "prediction"] = "signal"


@attrs.frozen(eq=False)
class _Row:
    """A node's terms and coefficients, keyed by regressor or, for its own noise, by `Pair`."""

    values: Mapping[tuple[Regressor | Pair, Kernel], Array]
    innovation: ComplexArray
    weights: Mapping[Regressor, Weight] = attrs.field(factory=dict)
    instead: Mapping[Regressor, Regressor] = attrs.field(factory=dict)

    @property
    def regressors(self) -> list[Regressor]:
        return [one for one, _ in self.values if isinstance(one, Regressor)]


@attrs.frozen(eq=False)
class _Task:
    """One node's search. `transforms` has the node less its known edges, then each of `options`."""

    bands: SpectrumBands
    transforms: ComplexArray
    options: Mapping[Regressor, Option]
    sizes: Mapping[Group | None, int]
    start: _Row | None
    resolution: Resolution


def search_rows(space: Space, signals: ScaledSignals, workers: Workers) -> FoundGraph:
    """Passes over the nodes, each on the signals that the screening shortlists for it."""
    nodes, bands = space.model.nodes, signals.bands(space, 1.0, ROUGH)
    size = 8 * bands.length * 8 * len(signals.place) + 64 * len(signals.place) ** 2
    limits.require_memory(size, f"The graph of {len(nodes):,} nodes", "Split the network.")
    transforms = dict(
        zip(map(Regressor, signals.place), bands.transforms(signals.records), strict=True)
    )
    equations = np.array([_equation(space, signals, bands, transforms, node) for node in nodes])
    rows: list[_Row | None] = [None] * len(nodes)
    errors, dispersion = equations, 1.0
    for resolution in _PASSES:
        bands = signals.bands(space, dispersion, resolution)
        columns = {regressor: index for index, regressor in enumerate(transforms)}
        tests = screened(bands, errors, np.array(list(transforms.values())))
        tasks = []
        for node, equation, row, own in zip(nodes, equations, rows, tests.total, strict=True):
            options, sizes = _options(space, node, transforms)
            options = _shortlisted(options, {r: own[columns[r]] for r in options}, row)
            stack = np.array([equation, *map(transforms.get, options)])
            tasks.append(_Task(bands, stack, options, sizes, row, resolution))
        fitted = workers.map("modules", _fitted, tasks)
        rows = list(fitted)
        errors = np.array([row.innovation for row in fitted])
        if resolution == ROUGH:
            in_time = fft.irfft(np.pad(errors, ((0, 0), (1, 0))), norm="ortho")
            dispersion = dispersion_of(in_time)
        transforms |= dict(_derived(space, transforms, errors))
    return _found(space, signals, fitted, tests.best_lag[:, : len(signals.place)], dispersion)


def _equation(
    space: Space,
    signals: ScaledSignals,
    bands: SpectrumBands,
    transforms: Mapping[Regressor, ComplexArray],
    node: str,
) -> ComplexArray:
    """The transform of a node less the outputs of its known edges."""
    own = transforms[Regressor(node)]
    frequencies = 2 * np.pi * np.arange(1, len(own) + 1) / bands.length
    known = space.model.G.known_into(node) | space.model.R.known_into(node)
    brought = (
        signals.response(s, node, e, frequencies) * transforms[Regressor(s)]
        for s, e in known.items()
    )
    return np.asarray(own - sum(brought))


def _derived(
    space: Space, transforms: Mapping[Regressor, ComplexArray], errors: ComplexArray
) -> Iterator[tuple[Regressor, ComplexArray]]:
    """Each node's innovation as a regressor and, if the node is excited, its prediction.

    Only an excitation can distinguish a direct term from correlated noise.
    """
    for node, error in zip(space.model.nodes, errors, strict=True):
        yield Regressor(node, "innovation"), error / np.sqrt(np.mean(np.abs(error) ** 2))
        if space.model.R.into(node):
            yield Regressor(node, "prediction"), transforms[Regressor(node)] - error


def _options(
    space: Space, node: str, transforms: Mapping[Regressor, ComplexArray]
) -> tuple[dict[Regressor, Option], dict[Group | None, int]]:
    """Every regressor that a node may take, and how many there are of each group."""
    model, options = space.model, {}
    for name, option in space.options(node).items():
        is_open = name in space.sources and option.delays == ANY_DELAY
        options[Regressor(name)] = Option(option.group, ANY_DELAY[1:]) if is_open else option
        if is_open and Regressor(name, "prediction") in transforms:
            options[Regressor(name, "prediction")] = Option("module")
    shared, own = Option("noise", ANY_DELAY[1:]), set(model.noise_edges.into(node))
    for name in model.nodes if Regressor(node, "innovation") in transforms else ():
        if name != node and (model.H is None or own.intersection(model.noise_edges.into(name))):
            options[Regressor(name, "innovation")] = shared
    count = len(model.nodes)
    return options, {"module": 2 * count, "noise": count, "input": len(space.inputs), "colour": 1}


def _shortlisted(
    options: Mapping[Regressor, Option], tests: Mapping[Regressor, float], row: _Row | None
) -> dict[Regressor, Option]:
    """The options, in all forms, of the signals that are declared, in the row, or screen best."""
    names = {one.name for one in row.regressors} if row else set()
    names |= {one.name for one, option in options.items() if option.group is None}
    ranked = dict.fromkeys(
        r.name for r in sorted(options, key=lambda r: -tests[r]) if r.name not in names
    )
    names |= set(list(ranked)[:_SHORTLIST])
    return {one: option for one, option in options.items() if one.name in names}


def _fitted(task: _Task) -> _Row:
    bands, transforms = task.bands, task.transforms
    pairs = {one: Pair("edge", place, 0) for place, one in enumerate(task.options, 1)}
    labels: dict[Pair, Regressor] = {pair: one for one, pair in pairs.items()}
    options = {
        Pair("level", 0, 0): Option(None),
        Pair("colour", 0, 0): Option("colour", range(1, 2)),
    }
    options |= {pairs[one]: option for one, option in task.options.items()}
    spectra = bands.spectra(transforms, transforms)
    known = np.zeros_like(spectra[:, :1])
    problem = WhittleProblem(
        Graphs(1, options, task.sizes), bands, spectra, known, known[:, :, :1], task.resolution
    )
    start = declared(problem)
    if task.start:
        start = {
            GraphEdge(one if isinstance(one, Pair) else pairs[one], kernel): theta
            for (one, kernel), theta in task.start.values.items()
        }
    fit = searched(problem, start)
    left, colour = transforms[0], np.zeros_like(transforms[0])
    for (pair, kernel), theta in fit.values.items():
        if pair.kind == "edge":
            left = left - bands.response(kernel, theta) * transforms[pair.source]
        elif pair.kind == "colour":
            colour = bands.response(kernel, theta)
    values = {(labels.get(t.pair, t.pair), t.kernel): theta for t, theta in fit.values.items()}
    weights = (
        {labels[pair]: one for pair, one in weighed(fit).items()} if task.resolution == FINE else {}
    )
    added = {one: w.move.added.pair for one, w in weights.items() if w.move and w.move.added}
    instead = {one: labels[pair] for one, pair in added.items() if pair in labels}
    return _Row(values, left * np.exp(-colour), weights, instead)


def _found(
    space: Space, signals: ScaledSignals, rows: list[_Row], tests: Array, dispersion: float
) -> FoundGraph:
    """Collect the rows' evidence. A pair screened out gets its best lag's test, and no margin."""
    deviance, margin = np.full((2, *tests.shape), np.nan)
    edges, rivals = {}, {}
    for index, (node, row) in enumerate(zip(space.model.nodes, rows, strict=True)):
        columns = [signals.place[name] for name in space.sources[node]]
        deviance[index, columns] = tests[index, columns]
        held = row.regressors
        # Of the forms of one signal, the one with the most evidence comes last and is reported.
        for one in sorted(row.weights, key=lambda r: (r in held, row.weights[r].margin)):
            if one.form == "innovation" or (
                one.form != "signal" and one.name not in space.sources[node]
            ):
                continue
            place = index, signals.place[one.name]
            deviance[place], margin[place] = row.weights[one][:2]
            if one in held and one.name in space.sources[node]:
                other = row.instead.get(one)
                key, is_noise = other and (other.name, node), other and other.form == "innovation"
                edges[one.name, node] = Unknown()
                rivals[one.name, node] = Rival(noise=key) if is_noise else Rival(edge=key)
    return FoundGraph(edges, rivals, deviance, margin, dispersion)
