"""Test a network's residuals, and locate the faults that they show.

The residuals are equation errors if the records are complete, and otherwise the Kalman filter's
innovations. The rules that attribute a failed test to a fault are our own heuristics.
"""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from dynnet.assessment.findings import Finding, sensor_noise
from dynnet.assessment.innovations import without_wrong_readings
from dynnet.assessment.observer import SHORT, Observed, Observer
from dynnet.assessment.prediction import Predictor
from dynnet.assessment.records import Records
from dynnet.assessment.residual_tests import Origin, ResidualAnalysis, ResidualTest
from dynnet.assessment.sensor_variances import SensorFit
from dynnet.data.dataset import Dataset
from dynnet.data.outliers import Outlier, without_outliers
from dynnet.data.segments import Segment
from dynnet.model.description import Model
from dynnet.model.sensors import with_sensors
from dynnet.numerics.arrays import Array
from dynnet.numerics.bridging import bridged
from dynnet.numerics.state_space import System

# A fault is sought at no more than this many failing nodes, the worst ones.
_MOST_EXAMINED = 100
# Several experiments of a smaller mean length go through the Kalman filter: fitting an initial
# state and a trend to each would make a correct model fail.
_BRIEF = 50
# Trying other sensor variances takes a Kalman filter, which is cubic in the number of nodes.
_MOST_SENSORS = 500
# Least distance, in standard errors, of a reported sensor variance from the declared one.
# An empirical choice.
_SENSOR_DEVIATIONS = 4.0


@attrs.frozen(eq=False)
class Diagnosis:
    """The residual tests, and the faults found from them.

    `followers` are the nodes that fail only through another node's fault. `unexamined` are the
    mildest failures, at which no fault was sought.
    """

    analysis: ResidualAnalysis
    tests: tuple[ResidualTest, ...]
    findings: tuple[Finding, ...]
    followers: tuple[str, ...]
    unexamined: tuple[str, ...]

    @classmethod
    def of(cls, analysis: ResidualAnalysis) -> "Diagnosis":
        """Run the tests, and seek the fault where they fail."""
        tests = tuple(analysis.tests())
        failing = dict.fromkeys(test.node for test in tests if not test.ok)
        worst = dict.fromkeys(t.node for t in sorted(tests, key=lambda t: -t.share) if not t.ok)
        unexamined = tuple(worst)[_MOST_EXAMINED:]
        findings, followers = analysis.findings(node for node in failing if node not in unexamined)
        return cls(analysis, tests, findings, followers, () if analysis.constant else unexamined)

    def with_nonlinearities(self, curves: Sequence[Finding]) -> "Diagnosis":
        """Put the nonlinearities first, and drop the findings that they would cause."""
        if not curves or self.analysis.constant:
            return self
        nodes, signals = {one.node for one in curves}, {one.source or one.node for one in curves}
        echoes = [
            one
            for one in self.findings
            if one.kind in ("wrong edge", "noise", "sensor noise")
            and (one.node in nodes or one.source in signals)
        ]
        findings = *curves[:_MOST_EXAMINED], *(one for one in self.findings if one not in echoes)
        others = dict.fromkeys([*self.followers, *(one.node for one in echoes)])
        followers = tuple(node for node in others if node not in nodes)
        return attrs.evolve(self, findings=findings, followers=followers)

    @property
    def failing(self) -> list[str]:
        """The nodes that fail a test."""
        return list(dict.fromkeys(test.node for test in self.tests if not test.ok))


def diagnose(
    model: Model, records: Records, origin: Origin
) -> tuple[list[Array], tuple[Outlier, ...], Diagnosis]:
    """The one-step predictions, the outliers that the tests leave out, and what the tests show."""
    experiments, predicted, result = records.experiments, None, None
    if records.complete:
        predictor = Predictor.of(model, experiments)
        predicted = [predictor.predictions(one, predictor.residuals(one)) for one in experiments]
        if len(experiments) == 1 or np.mean([one.samples for one in experiments]) >= _BRIEF:
            segments = [Segment.of(one, index, 0) for index, one in enumerate(experiments)]
            cleaned, outliers = without_outliers(model, segments)
            result = Diagnosis.of(_by_equation(predictor, cleaned, origin))
            whitening = predictor.whitening
    if result is None:
        observer = Observer.of(model, experiments)
        filtered, outliers, result = _by_filter(observer, experiments, origin)
        predicted, whitening = predicted or filtered, observer.whitening
    assert predicted is not None
    return predicted, outliers, _blaming_sensors(result, whitening, experiments) or result


def _by_filter(
    observer: Observer, experiments: Sequence[Dataset], origin: Origin
) -> tuple[list[Array], tuple[Outlier, ...], Diagnosis]:
    model = observer.model
    filtered, observed = zip(*map(observer.observe, experiments), strict=True)
    sound, outliers = without_wrong_readings(observer, experiments, observed)
    analysis = ResidualAnalysis.of_filter(model, experiments, sound, origin)
    result = Diagnosis.of(analysis)
    if result.findings and not (analysis.blurred or analysis.constant):
        result = _located(result, model, experiments, sound, origin)
    return list(filtered), outliers, result


def _blaming_sensors(
    result: Diagnosis, whitening: Callable[[], System], experiments: Sequence[Dataset]
) -> Diagnosis | None:
    """The diagnosis with re-estimated sensor variances, if half the faulty nodes then pass.

    Sensor noise shows at every node that its node feeds, and there it imitates a wrong edge.
    """
    analysis, model = result.analysis, result.analysis.model
    faulty = {one.node for one in result.findings}
    # Sensor noise cannot explain a residual that is correlated with an excitation.
    suspects = faulty - {
        test.node for test in result.tests if not test.ok and test.signal in model.excitations
    }
    inapplicable = model.H is None or analysis.constant or len(model.nodes) > _MOST_SENSORS
    if inapplicable or not suspects or 2 * len(suspects) < len(faulty):
        return None
    rows = [model.position[node] for node in model.measured]
    residuals = np.hstack([record.signals[rows] for record in analysis.records])
    fit = SensorFit.of(model, whitening(), residuals)
    if fit is None or 2 * len(suspects.intersection(fit.explained)) < len(faulty):
        return None
    declared = np.array([model.sensor_variances.get(node, 0.0) for node in model.measured])
    changed = np.flatnonzero(np.abs(fit.variances - declared) > _SENSOR_DEVIATIONS * fit.errors)
    if not changed.size:
        return None
    # The filter trusts an exact sensor fully, so each variance is at least its standard error.
    variances = dict(
        zip(model.measured, np.maximum(fit.variances, fit.errors).tolist(), strict=True)
    )
    observer = Observer.of(with_sensors(model, variances, model.hidden), experiments)
    trial = _by_filter(observer, experiments, analysis.origin)[2]
    # Any other fault adds to its node's residual too, which would pass for sensor noise.
    others = {one.node for one in trial.findings if one.source is not None}
    blamed = [row for row in changed if model.measured[row] not in others]
    if not blamed or 2 * len(faulty.intersection(trial.failing)) > len(faulty):
        return None
    faults = [
        sensor_noise(model, model.measured[row], fit.variances[row], min(fit.shares[row], 1.0))
        for row in sorted(blamed, key=lambda row: -fit.shares[row])
    ]
    named = {one.node for one in (*faults, *trial.findings)}
    followers = tuple(node for node in result.failing if node not in named)
    findings = sorted((*trial.findings, *faults), key=lambda one: one.kind == "noise")
    return attrs.evolve(result, findings=tuple(findings), followers=followers, unexamined=())


def _by_equation(
    predictor: Predictor, experiments: Sequence[Dataset], origin: Origin
) -> ResidualAnalysis:
    steady = [predictor.residuals(one, ramps=True) for one in experiments]
    return ResidualAnalysis.of(predictor.model, experiments, steady, origin)


def _located(
    result: Diagnosis,
    model: Model,
    experiments: Sequence[Dataset],
    observed: Sequence[Observed],
    origin: Origin,
) -> Diagnosis:
    """With exact sensors, seek the faults in each node's own equation, with the gaps filled in.

    Where the noise has reduced rank the Kalman filter draws on the exact relations between the
    nodes, and so spreads one node's fault over all that share its noise.
    """
    filled = [
        Dataset(
            dict(zip(model.nodes, seen.updated, strict=True))
            | {name: bridged(data[name])[0] for name in model.excitations}
        )
        for data, seen in zip(experiments, observed, strict=True)
        if data.samples >= SHORT
    ]
    if not filled or len(model.noise_sources) >= len(model.nodes):
        return result
    own = Diagnosis.of(_by_equation(Predictor.of(model, filled), filled, origin))
    failing = [node for node in result.failing if node not in result.unexamined]
    if not (findings := tuple(one for one in own.findings if one.node in failing)):
        return result
    named = {one.node for one in findings}
    followers = tuple(node for node in failing if node not in named)
    return attrs.evolve(result, findings=findings, followers=followers)
