"""Validate a physical network against data, with the same report as a dynamic network."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from dynnet.assessment.findings import Finding, dead_sensor
from dynnet.assessment.fits import scores
from dynnet.assessment.held_out import Split, arx_runs, split_records
from dynnet.assessment.held_out_text import Basis
from dynnet.assessment.observer import Observed
from dynnet.assessment.physical.prediction import continuation, predictions, simulations
from dynnet.assessment.physical.readings import wrong_readings
from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.assessment.records import readings
from dynnet.assessment.residual_tests import Origin, ResidualAnalysis, ResidualTest
from dynnet.assessment.validation import Validation
from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data
from dynnet.data.outliers import emptied
from dynnet.model.description import Model
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.signal_graph import signal_graph
from dynnet.numerics.arrays import Array


def validate(
    records: PhysicalRecords,
    origin: Origin,
    before: Data | None,
    warm_up: int | None,
    blank: Sequence[str],
) -> Validation:
    """See `PhysicalNetwork.validate`. The nodes in `blank` are given as NaN."""
    model, experiments = records.model, records.experiments
    graph = signal_graph(model)
    splits = split_records(graph, experiments, before, warm_up)
    measured, predicted = [readings(graph, one) for one in experiments], predictions(records)
    outliers = wrong_readings(records, records.own_filtered)
    sound = PhysicalRecords.of(model, emptied(experiments, outliers)) if outliers else records
    observed = _observed(sound, graph, predictions(sound) if outliers else predicted)
    if model.hold == "constant" and 2 not in model.derivative.values():
        # Nothing acts at once, so a present input could only show a controller's feedback.
        inputs = tuple(name for name in model.excitations if name not in model.boundaries)
        origin = attrs.evolve(origin, feedback=inputs)
    analysis = ResidualAnalysis.of_filter(graph, sound.experiments, observed, origin)
    tests = tuple(analysis.tests())
    findings = tuple(map(dead_sensor, analysis.constant)) or tuple(_findings(model, graph, tests))
    held_out = [_held_out(model, *pair) for pair in zip(splits, experiments, strict=True)]
    (arx, baseline), simulated = arx_runs(graph, splits), simulations(records)
    for outputs in (*simulated, *predicted, *held_out):
        outputs[np.isin(model.nodes, blank)] = np.nan
    dts = [one.dt for one in experiments]
    return Validation(
        **scores(model.nodes, dts, splits, measured, simulated, predicted, held_out, arx),
        tests=tests,
        findings=findings,
        operating_points=(),
        outliers=outliers,
        instability=None,
        followers=(),
        excitations=model.excitations,
        hidden=model.hidden,
        basis=attrs.evolve(Basis.of(splits, baseline), offsets=False),
    )


def _observed(records: PhysicalRecords, graph: Model, predicted: Sequence[Array]) -> list[Observed]:
    measured = (readings(graph, one) for one in records.experiments)
    return [
        Observed(guess, np.where(np.isnan(logged), guess, logged), (logged - guess) * evened)
        for logged, guess, evened in zip(measured, predicted, _evening(records), strict=True)
    ]


def _evening(records: PhysicalRecords) -> Iterator[Array]:
    """Factors that scale each node's innovations to constant variance, as gaps raise it."""
    model = records.model
    for one in records.own_filtered:
        n, factors = one.system.order, np.ones((len(model.nodes), len(one.white)))
        C, noise = one.system.matrix[n:, :n], np.diagonal(one.system.covariance)[n:]
        variances = np.atleast_2d(np.sum(C @ one.gains.covariance * C, axis=-1) + noise)
        if one.record.input_variances is not None:
            variances += one.record.input_variances @ one.system.matrix[n:, n:].T ** 2
        factors[~np.isin(model.nodes, model.hidden)] = np.sqrt(
            np.median(variances, axis=0) / variances
        ).T
        yield factors


def _held_out(model: PhysicalModel, split: Split, data: Dataset) -> Array:
    known = split.earlier.shape[1]
    if known < 2 or not split.later.size or np.isnan(split.earlier).all():
        return np.full(split.later.shape, np.nan)
    signals = [*np.hstack([split.earlier, split.later]), *split.inputs]
    whole = Dataset(dict(zip(model.nodes + model.excitations, signals, strict=True)), data.dt)
    return continuation(model, whole, known)


def _findings(model: PhysicalModel, graph: Model, tests: Sequence[ResidualTest]) -> list[Finding]:
    """For each node that fails, what explains most of its residual. The worst come first."""
    worst: dict[str, ResidualTest] = {}
    for test in sorted(tests, key=lambda test: -test.share):
        if not test.ok:
            worst.setdefault(test.node, test)
    return [_finding(model, graph, test) for test in worst.values()]


def _finding(model: PhysicalModel, graph: Model, test: ResidualTest) -> Finding:
    node, name = test.node, test.signal
    if name is None or name == node:
        text = (
            f"The residual at {node!r} is not white: its past explains {test.share:.0%} of it. A "
            "hidden node may be missing beside it, or a node that noise enters from disturbed."
        )
        return Finding(node, "noise", None, test.share, text)
    text = f"{name!r} explains {test.share:.0%} of the residual at {node!r}. "
    if (name, node) in graph.G or (name, node) in graph.R:
        text += "A component between them may be wrong or have changed, or a hidden node be missing"
        text += f', or hold="{model.hold}" be wrong.' if name in model.excitations else "."
        return Finding(node, "wrong edge", name, test.share, text)
    if name in model.nodes:
        text += "A link between them may be missing, or a component nearby be wrong."
        return Finding(node, "missing module", name, test.share, text)
    text += "It may enter there too, or a component on its way be wrong."
    return Finding(node, "missing excitation", name, test.share, text)
