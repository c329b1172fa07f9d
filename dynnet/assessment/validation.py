"""A network against data: how well it simulates and predicts, and where it is at fault."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Literal

import attrs
import numpy as np

from dynnet import limits
from dynnet.assessment import validation_plots as shown
from dynnet.assessment.diagnosis import diagnose
from dynnet.assessment.findings import Finding
from dynnet.assessment.fits import scores
from dynnet.assessment.free_run import simulations
from dynnet.assessment.held_out import arx_runs, network_runs, split_records
from dynnet.assessment.held_out_text import Basis, remarks
from dynnet.assessment.nonlinearity import nonlinearities
from dynnet.assessment.operating_point import operating_points
from dynnet.assessment.records import Records, readings
from dynnet.assessment.residual_tests import Origin, ResidualTest
from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data
from dynnet.data.outliers import Outlier, emptied
from dynnet.display.plots.axes import AxesArray, AxesLike
from dynnet.display.plots.correlations import plot_correlations
from dynnet.display.plots.signals import MOST_SIGNALS, plot_fits
from dynnet.display.plots.style import shortened
from dynnet.display.report import Report
from dynnet.display.table import MOST_ROWS, Table
from dynnet.errors import (
    OptionError,
    UnstableNetworkError,
    checked_choice,
    checked_count,
    counted,
    listed,
    looked_up,
)
from dynnet.model.by_name import ByName
from dynnet.model.description import Model

# With fewer samples, the verdict adds that the tests have little power. An empirical choice.
_FEW_SAMPLES = 100
_MOST_SENTENCES = 10
# How many arrays the size of the nodes and excitations are held at once.
_COPIES = 13


@attrs.frozen(eq=False, repr=False)
class Validation(Report):
    """The result of `DynamicNetwork.validate`. A fit is ``100 (1 - |w - ŵ| / |w - mean w|)``.

    There w is what was logged, so an empty cell does not count, and a hidden node's fit is NaN.

    Attributes
    ----------
    simulation_fit
        For each node, with ŵ from the excitations alone. NaN if the network is unstable. Its
        initial state and offsets are fitted to the same data, which hides errors in slow poles.
    held_out_fit
        The simulation fit after the warm-up, with the state and offsets from earlier samples.
    arx_fit, arx_order
        The held-out fit of an ARX model that ignores the graph and is fitted to those earlier
        samples, and its order. NaN and `None` if there is no such model; the report says why.
    warm_up
        How many samples at the start of each experiment those two fits leave out.
    prediction_fit, prediction_rms
        For each node, with ŵ from the past of all signals; and the size of that error.
    tests
        The tests of whiteness and cross-correlation, at each node with a non-negligible residual.
        In a large network, only with the signals that enter it and those that a screen picks.
    findings
        The likeliest fault at each node that fails one, the worst first; at most 100. Before
        them come the signals that pass through a static nonlinearity.
    measured, simulated, predicted
        The nodes in each experiment. Only `measured` has NaN where nothing was logged.
    held_out
        The simulation behind `held_out_fit`, with NaN in the warm-up.
    operating_points
        In each experiment, the mean of each excitation and the level at which each node would
        then settle, within the range of its readings.
    outliers
        The samples that the tests leave out. The fits count them.
    """

    simulation_fit: Mapping[str, float]
    prediction_fit: Mapping[str, float]
    prediction_rms: Mapping[str, float]
    tests: tuple[ResidualTest, ...]
    findings: tuple[Finding, ...]
    measured: tuple[Dataset, ...]
    simulated: tuple[Dataset, ...]
    predicted: tuple[Dataset, ...]
    operating_points: tuple[Mapping[str, float], ...]
    outliers: tuple[Outlier, ...]
    instability: str | None
    _followers: tuple[str, ...]
    _unexamined: tuple[str, ...] = ()
    _excitations: tuple[str, ...] = ()
    _hidden: tuple[str, ...] = ()
    held_out_fit: Mapping[str, float] = attrs.field(factory=dict)
    arx_fit: Mapping[str, float] = attrs.field(factory=dict)
    held_out: tuple[Dataset, ...] = ()
    _basis: Basis | None = None

    @property
    def warm_up(self) -> tuple[int, ...]:
        """How many samples at the start of each experiment the held-out fits leave out."""
        return self._basis.warm_up if self._basis else ()

    @property
    def arx_order(self) -> int | None:
        """The order of the ARX model, if there is one."""
        return self._basis.arx_order if self._basis else None

    @property
    def ok(self) -> bool:
        """Whether the network is stable and passes every test."""
        return not self.findings and self.instability is None

    @property
    def verdict(self) -> str:
        """The result in words."""
        return " ".join(self._sentences())

    def plot(
        self,
        kind: Literal["simulation", "held-out", "one-step", "residuals"] = "simulation",
        nodes: Iterable[str] | None = None,
        ax: AxesLike | None = None,
        *,
        samples: int | None = None,
    ) -> AxesArray:
        """The model against the data, with a panel for each node.

        Parameters
        ----------
        kind
            ``"simulation"``, ``"held-out"`` and ``"one-step"`` draw that signal over the measured
            one, with the experiments end to end and, if held out, less their warm-up.
            ``"residuals"`` draws the correlations behind the tests.
        nodes
            By default all, or the 32 worst.
        ax
            One Axes for each node.
        samples
            How many samples are in view. By default as many as can be told apart.
        """
        checked_choice(kind, "kind", ("simulation", "held-out", "one-step", "residuals"))
        fits, outputs, label = {
            "simulation": (self.simulation_fit, self.simulated, "simulated"),
            "held-out": (self.held_out_fit, self.held_out, "simulated from earlier samples"),
        }.get(kind, (self.prediction_fit, self.predicted, "predicted one step ahead"))
        chosen, notes = self._plotted(nodes, fits)
        if kind == "residuals":
            chosen = [node for node in chosen if node not in self._hidden or nodes is not None]
            return self._plot_residuals(chosen, notes, ax)
        if kind != "one-step" and self.instability is not None:
            notes.append("The network is unstable, so there is no simulation.")
        skipped = self.warm_up if kind == "held-out" else (0,) * len(outputs)
        measured = [shown.joined(self.measured, node, skipped) for node in chosen]
        dt, length = self.measured[0].dt, len(measured[0])
        in_view = (
            shown.legible_length(measured)
            if samples is None
            else checked_count(samples, "samples", 2)
        )
        if in_view < length:
            total = sum(data.samples for data in self.measured) - sum(skipped)
            notes.append(f"The first {in_view} samples; the fits are of all {total}.")
        return plot_fits(
            (skipped[0] + np.arange(length)) * (dt or 1.0),
            [
                shortened(node)
                + f": fit {fits[node]:.1f}%" * (not np.isnan(fits[node]))
                + ": hidden" * (node in self._hidden)
                for node in chosen
            ],
            measured,
            [shown.joined(outputs, node, skipped) for node in chosen],
            label,
            "time" if dt else "sample",
            in_view,
            " ".join(notes),
            ax,
        )

    def blocks(self) -> Iterator[str | Table]:
        yield from self._sentences()
        if self._excitations and self._basis:
            yield from remarks(self.simulation_fit, self.held_out_fit, self.arx_fit)
        table = self._printed_table()
        if len(table.rows) > MOST_ROWS:
            yield (
                f"The median fit is {_median(self.simulation_fit):.1f}% in simulation, "
                f"{_median(self.held_out_fit):.1f}% held out and "
                f"{_median(self.prediction_fit):.1f}% one step ahead. The worst nodes come first."
            ).replace("nan%", "undefined")
            rows = {row[0]: row for row in table.rows}
            table = Table(table.header, map(rows.__getitem__, self._worst(self.prediction_fit)))
        yield table
        if self.outliers:
            places = listed((f"{one.node!r} at row {one.row}" for one in self.outliers), 3)
            yield f"The tests leave out {counted(len(self.outliers), 'outlier')}: {places}."
        if self._hidden:
            yield f"Hidden, with nothing to compare with: {listed(self._hidden)}."
        samples = sum(data.samples for data in self.measured)
        logged = [node for node in self.prediction_fit if node not in self._hidden]
        empty = sum(int(np.isnan(data[node]).sum()) for data in self.measured for node in logged)
        gaps = f", less {counted(empty, 'missing reading')}" * bool(empty)
        yield (
            f"On {samples} samples{gaps}. The simulation uses the excitations alone, so noise "
            "lowers its fit. The one-step prediction also uses the past of every "
            f"{'measured ' * bool(self._hidden)}node."
        )
        if self._basis and (self.instability is None or self.arx_order is not None):
            yield self._basis.text

    def table(self) -> Table:
        rows = []
        for node, own in self._tests_by_node().items():
            fit = self.simulation_fit[node]
            failed = sorted((t for t in own[1:] if not t.ok), key=lambda test: -test.share)
            white = None if not own else "yes" if own[0].ok else "no"
            correlated = listed((test.signal for test in failed), 3) or None
            one_step = self.prediction_fit[node], self.prediction_rms[node]
            held_out = self.held_out_fit.get(node, np.nan), self.arx_fit.get(node, np.nan)
            rows.append((node, fit, *one_step, white, correlated, *held_out))
        fits = "simulation fit %", "one-step fit %", "one-step RMS"
        return Table(("node", *fits, "white", "correlated with", "held-out %", "ARX %"), rows)

    def _printed_table(self) -> Table:
        """The table with the simulation fits side by side. `table` keeps its column order."""
        table = self.table()
        moved = itemgetter(0, 1, 6, *(7,) * (self.arx_order is not None), 2, 3, 4, 5)
        # Beside the one-step fit the short name is clear, and the table then fits the page.
        header = [name.replace("one-step RMS", "RMS error") for name in moved(table.header)]
        return Table(tuple(header), map(moved, table.rows))

    def _tests_by_node(self) -> dict[str, list[ResidualTest]]:
        tests: dict[str, list[ResidualTest]] = {node: [] for node in self.prediction_fit}
        for test in self.tests:
            tests[test.node].append(test)
        return tests

    def _worst(self, fits: Mapping[str, float]) -> list[str]:
        """All nodes: those with a finding, then the others that fail, then the rest by fit."""
        faulty = [*(one.node for one in self.findings), *self._followers, *self._unexamined]
        by_fit = sorted(fits, key=lambda node: np.inf if np.isnan(fits[node]) else fits[node])
        return list(dict.fromkeys([*faulty, *by_fit]))

    def _plotted(
        self, nodes: Iterable[str] | None, fits: Mapping[str, float]
    ) -> tuple[list[str], list[str]]:
        """The nodes to draw, and a note if some are left out."""
        if nodes is not None:
            chosen = [nodes] if isinstance(nodes, str) else list(nodes)
            if not chosen:
                raise OptionError("nodes is empty. List at least one node, or leave it out.")
            for node in chosen:
                looked_up(node, fits, "node")
            return chosen, []
        if len(fits) <= MOST_SIGNALS:
            return list(fits), []
        return self._worst(fits)[:MOST_SIGNALS], [f"The {MOST_SIGNALS} worst of {len(fits)} nodes."]

    def _plot_residuals(self, nodes: list[str], notes: list[str], ax: AxesLike | None) -> AxesArray:
        tests = self._tests_by_node()
        counts = (sum(int(np.isfinite(d[node]).sum()) for d in self.measured) for node in nodes)
        samples = min(filter(None, counts), default=1)
        return plot_correlations(
            [shown.correlations_at(node, tests[node], self._excitations) for node in nodes],
            shown.chance_limit(samples),
            f"{shown.CONFIDENCE:.0%} of chance correlations",
            " ".join(notes),
            ax,
        )

    def _sentences(self) -> Iterator[str]:
        if self.instability is not None:
            yield self.instability
        if not self.findings:
            yield "The residuals pass every test: they are white, and no signal predicts them."
            if (samples := sum(data.samples for data in self.measured)) < _FEW_SAMPLES:
                yield f"With {samples} samples the tests can show only gross faults."
            return
        failing = {one.node for one in self.findings}.union(self._followers, self._unexamined)
        yield f"The model fails at {counted(len(failing), 'node')}."
        yield from (finding.text for finding in self.findings[:_MOST_SENTENCES])
        if rest := self.findings[_MOST_SENTENCES:]:
            kinds = Counter(finding.kind for finding in rest).most_common()
            counts = ", ".join(f"{count} {kind!r}" for kind, count in kinds)
            yield f"Its .findings hold {len(rest)} more: {counts}."
        if self._followers:
            yield f"The failure at {listed(map(repr, self._followers))} may follow from that."
        if self._unexamined:
            yield (
                f"No cause was sought at the {counted(len(self._unexamined), 'node')} with the "
                "mildest failures. Mend the others, and validate again."
            )


def validate(
    model: Model,
    data: Data,
    origin: Origin,
    before: Data | None = None,
    warm_up: int | None = None,
) -> Validation:
    """See `DynamicNetwork.validate`."""
    records = Records.of(model, data, "validate")
    experiments, dt = records.experiments, records.dt
    values = sum(one.samples for one in experiments) * len(model.nodes + model.excitations)
    limits.require_memory(8 * _COPIES * values, "This validation", "Use a part of the data.")
    splits = split_records(model, experiments, before, warm_up)
    measured = [readings(model, one) for one in experiments]
    predicted, outliers, diagnosis = diagnose(model, records, origin)
    try:
        runs, instability = simulations(model, experiments), None
    except UnstableNetworkError as error:
        instability, points = str(error), [dict[str, float]() for _ in experiments]
        outputs = [np.full_like(one, np.nan) for one in measured]
        held_out = [np.full_like(one.later, np.nan) for one in splits]
    else:
        outputs, held_out = [output for output, _ in runs], network_runs(model, splits)
        points = operating_points(model, experiments, [levels for _, levels in runs])
    curves = nonlinearities(model, emptied(experiments, outliers), None if instability else outputs)
    diagnosis = diagnosis.with_nonlinearities(curves)
    arx, baseline = arx_runs(model, splits)
    return Validation(
        **scores(
            model.nodes, [dt] * len(splits), splits, measured, outputs, predicted, held_out, arx
        ),
        tests=diagnosis.tests,
        findings=diagnosis.findings,
        operating_points=tuple(ByName("signal", point.items()) for point in points),
        outliers=outliers,
        instability=instability,
        followers=diagnosis.followers,
        unexamined=diagnosis.unexamined,
        excitations=model.excitations,
        hidden=model.hidden,
        basis=Basis.of(splits, baseline),
    )


def _median(fits: Mapping[str, float]) -> float:
    return float(np.median([fit for fit in fits.values() if not np.isnan(fit)] or np.nan))
