"""The accuracy that a planned experiment can give, without simulating it."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, get_args

import attrs
import numpy as np
from matplotlib.axes import Axes

from dynnet import limits
from dynnet.assessment.information import Bound, Estimator, bound
from dynnet.assessment.sensitivity import FreeCoefficient, Sensitivity, free_coefficients
from dynnet.assessment.spectra import Excitation, Spectrum, correlated, read_spectra
from dynnet.display.plots.bars import MOST_BARS, plot_bars
from dynnet.display.plots.style import edge_title
from dynnet.display.report import Report
from dynnet.display.table import Table, format_cell
from dynnet.errors import (
    NetworkError,
    OptionError,
    checked_choice,
    checked_count,
    checked_positive,
    listed,
    looked_up,
)
from dynnet.graph.identifiability import check_identifiability
from dynnet.model.by_name import ByName
from dynnet.model.description import Model
from dynnet.model.direct_terms import require_noise_topology
from dynnet.model.edges import EdgeKey, Valued, edge_label
from dynnet.model.monic import in_declared_basis, monic_form
from dynnet.model.realisation import require_stable, valued_edges
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, frozen
from dynnet.numerics.threads import single_threaded_blas

# Limit on the free coefficients: the information matrix is dense and is formed at each frequency.
MOST_COEFFICIENTS = 2000
# Limit on the signals: each of some hundred frequencies needs dense algebra on all of them.
_MOST_SIGNALS = 1200


@attrs.frozen(eq=False)
class EdgeAccuracy:
    """The bound for one edge. It is 0 where the data fix the edge exactly, and infinite where
    they cannot determine it.

    Attributes
    ----------
    num_stderr, den_stderr
        The least standard errors, aligned with the edge's `num` and `den`.
    relative_h2_error
        The root mean square of the H2 error over the edge's H2 norm. For an unstable edge both
        are taken over the unit circle.
    """

    matrix: str
    key: EdgeKey
    num_stderr: Array = attrs.field(converter=frozen)
    den_stderr: Array = attrs.field(converter=frozen)
    relative_h2_error: float

    @property
    def coefficient_error(self) -> float:
        """The expected summed squared error of the coefficients."""
        return float(np.sum(self.num_stderr**2) + np.sum(self.den_stderr**2))

    @property
    def largest_stderr(self) -> float:
        """The largest standard error of a coefficient."""
        return float(max(self.num_stderr.max(), self.den_stderr.max()))


@attrs.frozen(eq=False, repr=False)
class Accuracy(Report):
    """The result of `DynamicNetwork.predict_accuracy`. Index it by ``(source, target)``.

    Attributes
    ----------
    edges
        The bound for each edge to identify, with H in monic form.
    coefficients, covariance
        The free coefficients, and the bound on their covariance.
    warnings
        The text of every warning that was given.
    sensor_stderr
        The least standard error of each noisy sensor's variance.
    """

    samples: int
    estimator: Estimator
    edges: tuple[EdgeAccuracy, ...]
    coefficients: tuple[FreeCoefficient, ...]
    covariance: Array = attrs.field(converter=frozen)
    warnings: tuple[str, ...]
    sensor_stderr: Mapping[str, float] = attrs.field(factory=dict)

    def error(self, matrix: Literal["G", "R", "H"] = "G") -> float:
        """The bound on the summed squared coefficient error of a matrix."""
        checked_choice(matrix, "matrix", tuple("GRH"))
        return math.fsum(edge.coefficient_error for edge in self.edges if edge.matrix == matrix)

    def samples_needed(
        self,
        relative_h2_error: float | None = None,
        *,
        stderr: float | None = None,
        edges: Iterable[EdgeKey] | None = None,
    ) -> int:
        """The fewest samples at which the bound meets a wanted accuracy.

        Parameters
        ----------
        relative_h2_error
            The most that each edge may have: 0.05 for 5 %.
        stderr
            The most that each coefficient's standard error may be.
        edges
            The edges that count. By default those of G and R.
        """
        wanted = {"relative_h2_error": relative_h2_error, "stderr": stderr}
        limits = {name: checked_positive(v, name) for name, v in wanted.items() if v is not None}
        if not limits:
            raise OptionError("Say which accuracy is wanted: give relative_h2_error or stderr.")
        chosen = self.chosen(edges)
        if hopeless := [edge_label(e.matrix, e.key) for e in chosen if e.largest_stderr == np.inf]:
            raise NetworkError(
                f"No number of samples determines {listed(hopeless)}. Excite more nodes "
                "(allocate_excitation) or more frequencies, or lower the orders."
            )
        ratios = [
            edge.relative_h2_error / limits.get("relative_h2_error", np.inf) for edge in chosen
        ]
        ratios += [edge.largest_stderr / limits.get("stderr", np.inf) for edge in chosen]
        return max(1, math.ceil(self.samples * max(ratios, default=0.0) ** 2))

    def chosen(self, keys: Iterable[EdgeKey] | None) -> list[EdgeAccuracy]:
        """The accuracy of each edge in `keys`; by default, of the edges of G and R."""
        if keys is None:
            return [edge for edge in self.edges if edge.matrix != "H"]
        return [self[key] for key in keys]

    def __iter__(self) -> Iterator[EdgeAccuracy]:
        return iter(self.edges)

    def __getitem__(self, key: EdgeKey) -> EdgeAccuracy:
        return looked_up(key, {edge.key: edge for edge in self.edges}, "estimated edge")

    def plot(self, edges: Iterable[EdgeKey] | None = None, ax: Axes | None = None) -> Axes:
        """The relative H2 error of `edges`, the worst first; by default, of those of G and R."""
        chosen = sorted(self.chosen(edges) or self.edges, key=lambda edge: -edge.relative_h2_error)
        shown = chosen[:MOST_BARS]
        errors = 100 * np.array([edge.relative_h2_error for edge in shown])
        title = f"Predicted error with {self.samples} samples"
        if len(shown) < len(chosen):
            title += f": the {len(shown)} worst of {len(chosen)} edges"
        return plot_bars(
            [edge_title(edge.matrix, edge.key) for edge in shown],
            errors,
            ["undetermined" if error == np.inf else f"{error:.3g}" for error in errors],
            "relative H2 error (%)",
            title,
            ax=ax,
        )

    def blocks(self) -> Iterator[str | Table]:
        matrices = dict.fromkeys(edge.matrix for edge in self.edges)
        totals = (
            f"{format_cell(self.error(name))} in {name}"
            for name in ("G", "R", "H")
            if name in matrices
        )
        what = (
            "The Cramér-Rao bound"
            if self.estimator == "best"
            else "The predicted error of Algorithm 1"
        )
        yield (
            f"{what} for {self.samples} samples. "
            f"Summed squared coefficient error: {listed(totals) or 'none'}."
        )
        for warning in self.warnings:
            yield f"Warning: {warning}"
        yield self.table()
        if self.sensor_stderr:
            errors = (f"{node} {format_cell(one)}" for node, one in self.sensor_stderr.items())
            yield f"Standard errors of the sensor variances: {listed(errors, 20)}."
        if any(edge.largest_stderr == 0 for edge in self.edges if edge.matrix != "H"):
            yield (
                "An error of 0 means that the data obey an exact relation, free of noise, which "
                "fixes the edge. Rounding and sensor noise then set the real accuracy."
            )

    def table(self) -> Table:
        return Table(
            (
                "matrix",
                "source",
                "target",
                "coefficient error",
                "largest stderr",
                "relative H2 error",
            ),
            [
                (e.matrix, *e.key, e.coefficient_error, e.largest_stderr, e.relative_h2_error)
                for e in self.edges
            ],
        )


def predict_accuracy(
    model: Model, samples: int, excitation: Excitation, estimator: Estimator
) -> Accuracy:
    """See `DynamicNetwork.predict_accuracy`."""
    return accuracy_of(model, samples, read_spectra(model, excitation), estimator)


def accuracy_of(
    model: Model, samples: int, spectra: Sequence[Spectrum], estimator: Estimator
) -> Accuracy:
    """The bound, with a spectrum for each excitation."""
    samples = checked_count(samples, "samples", 1)
    checked_choice(estimator, "estimator", get_args(Estimator))
    require_noise_topology(model)
    model.require_sensor_values("Predicting the accuracy")
    if estimator == "multistep" and (inexact := [*model.hidden, *model.sensor_variances]):
        raise OptionError(
            f"Algorithm 1 needs an exact sensor on every node, and there is none on "
            f"{listed(map(repr, inexact))}. Use estimator='best', and plan to run identify."
        )
    remedy = "Declare the part of interest as a network of its own, or cut it out with immerse()."
    what = "The number of nodes, excitations and noise sources for predict_accuracy"
    limits.require_within(len(model.position), _MOST_SIGNALS, what, remedy)
    require_stable(model, "Predicting the accuracy")
    form = monic_form(in_declared_basis(model))
    # Algorithm 1 takes Γ from the exact relation.
    coefficients = free_coefficients(
        form.model, form.leading if estimator == "best" else model.nodes
    )
    direct = [one.key for one in coefficients if one.matrix == "G" and not one.lag]
    logged = estimator == "best" and bool(model.hidden or model.sensor_noise or direct)
    sensitivity = Sensitivity.of(form.model, coefficients, logged)
    if (count := len(sensitivity.sources)) > MOST_COEFFICIENTS:
        raise NetworkError(
            f"The network has {count} free coefficients, and the bound can be computed "
            f"for {MOST_COEFFICIENTS}. Declare the edges that are of no interest Known."
        )
    size = 8 * 3 * len(coefficients) * len(model.noise_sources) ** 2 * (not logged)
    limits.require_memory(size, "Predicting the accuracy", remedy)
    with single_threaded_blas():
        result = bound(sensitivity, spectra, estimator)

    by_edge: dict[EdgeKey, list[int]] = {}
    for index, coefficient in enumerate(coefficients):
        by_edge.setdefault(coefficient.key, []).append(index)
    values = valued_edges(form.model)
    edges = tuple(
        _edge(values[key], coefficients, rows, result, samples) for key, rows in by_edge.items()
    )
    covariance = result.covariance / samples
    lost = np.flatnonzero(result.unidentifiable)
    covariance[lost] = covariance[:, lost] = np.nan
    covariance[lost, lost] = np.inf
    own, sensors = slice(len(coefficients)), model.sensor_variances
    errors = np.sqrt(np.abs(covariance.diagonal()[count - len(sensors) :]))
    pairs = list(correlated(model.excitations, spectra))
    return Accuracy(
        samples,
        estimator,
        edges,
        tuple(coefficients),
        covariance[own, own],
        (*_diagnostics(model, edges, result, pairs), *_confounded(model, direct)),
        ByName("noisy sensor", zip(sensors, errors.tolist(), strict=True)),
    )


def _edge(
    edge: Valued,
    coefficients: Sequence[FreeCoefficient],
    rows: list[int],
    result: Bound,
    samples: int,
) -> EdgeAccuracy:
    stderr = {"num": np.zeros(len(edge.num)), "den": np.zeros(len(edge.den))}
    for row in rows:
        variance = np.inf if result.unidentifiable[row] else result.covariance[row, row] / samples
        stderr[coefficients[row].polynomial][coefficients[row].lag] = np.sqrt(abs(variance))
    block = np.ix_(rows, rows)
    error = np.sqrt(abs(np.sum(result.covariance[block] * result.response_gram[block])) / samples)
    relative = (
        np.inf
        if result.unidentifiable[rows].any()
        else error / rational.circle_norm(edge.num, edge.den)
    )
    first = coefficients[rows[0]]
    return EdgeAccuracy(first.matrix, first.key, stderr["num"], stderr["den"], float(relative))


def _diagnostics(
    model: Model, edges: Sequence[EdgeAccuracy], result: Bound, pairs: list[str]
) -> Iterator[str]:
    if pairs:
        yield (
            f"The prediction takes the excitations to be uncorrelated, but {listed(pairs, 3)} is "
            "strongly correlated, so it is optimistic. Give each a signal of its own."
        )
    if lost := [
        edge_label(edge.matrix, edge.key) for edge in edges if edge.largest_stderr == np.inf
    ]:
        yield (
            (
                f"This experiment cannot determine {listed(lost)}. Excite more nodes or more "
                "frequencies, or look for a pole and a zero that cancel."
            )
            + (" A sensor's noise may also be inseparable from the noise that enters its node.")
            * bool(model.sensor_noise)
            + (" check_identifiability() shows what the hidden nodes conceal.") * bool(model.hidden)
        )
    if not result.settled:
        yield (
            "The bound is only rough: a pole or zero on or very near the unit circle keeps its "
            "integrals from settling. Move it inside, or use a longer sample time."
        )


def _confounded(model: Model, direct: Sequence[EdgeKey]) -> Iterator[str]:
    failing = check_identifiability(model).unidentifiable if direct else ()
    if labels := [edge_label("G", key) for key in direct if key in failing]:
        yield (
            f"The bound for the direct term of {listed(labels)} holds only if it is known which "
            "noise sources are uncorrelated. Excite the module's source to be free of that."
        )
