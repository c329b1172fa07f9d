"""A network as a table of its edges."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from matplotlib.axes import Axes

from dynnet.display.formulas import format_fraction, format_polynomial
from dynnet.display.report import Report
from dynnet.display.table import MOST_ROWS, Table
from dynnet.errors import counted, listed
from dynnet.graph.drawing import draw_network
from dynnet.model.continuous import traits
from dynnet.model.description import Model
from dynnet.model.edges import Edge, Known, Unknown, arrow, is_static

_TRAITS = "matrix", "source", "target", "kind", "gain", "time constant", "dead time", "period"
_LONGEST_FRACTION = 70


@attrs.frozen(repr=False)
class Summary(Report):
    """The result of `DynamicNetwork.summary`: every edge, and an estimate's warnings."""

    _model: Model
    warnings: tuple[str, ...] = ()
    _preface: Report | None = None
    _notes: tuple[str, ...] = ()

    def blocks(self) -> Iterator[str | Table]:
        if self._preface is not None:
            yield from self._preface.blocks()
        yield f"A network of {headline(self._model)}."
        yield from self._edges()
        covariance = self._model.noise_covariance
        if covariance is not None and covariance.size:
            pairs = zip(self._model.noise_sources, np.diagonal(covariance), strict=True)
            variances = (f"{name} {value:.3g}" for name, value in pairs)
            yield f"Noise variances: {listed(variances, 20)}."
        if self._model.sensor_noise:
            yield f"Sensor noise variances: {listed(_sensors(self._model), 20)}."
        if self._model.hidden:
            yield f"Hidden, with no sensor: {listed(self._model.hidden, 20)}."
        if self._model.operating_point:
            levels = (f"{name} {value:.4g}" for name, value in self._model.operating_point)
            yield f"Operating point: {listed(levels, 12)}."
        yield from self._notes
        for warning in self.warnings:
            yield f"Warning: {warning}"

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph."""
        return draw_network(self._model, ax)

    def _edges(self) -> Iterator[str | Table]:
        """A table of the edges' gains and times, and then one of their transfer functions."""
        edges = [
            (own.matrix, *key, edge) for own in self._model.matrices for key, edge in own.items()
        ]
        if all(
            isinstance(e, Unknown) or (is_static(e) and e.num_stderr is None) for *_, e in edges
        ):
            yield self.table()
            return
        rows = [(*key, _describe(edge)[0], *_traits(edge)) for *key, edge in edges[:MOST_ROWS]]
        width = len(_TRAITS) - (not any(row[-1] for row in rows))
        rows += [("",) * len(_TRAITS)] * (len(edges) - len(rows))
        yield Table(_TRAITS[:width], (row[:width] for row in rows))
        yield " ".join(_about_times(self._model, rows))
        formulas = [
            row
            for *key, edge in edges[:MOST_ROWS]
            for row in _formulas(arrow((key[1], key[2])), edge)
        ]
        if len(edges) > MOST_ROWS or len(formulas) > MOST_ROWS:
            yield "to_frame() has the transfer functions."
        elif formulas:
            yield Table(("edge", "transfer function"), formulas)

    def table(self) -> Table:
        return Table(
            ("matrix", "source", "target", "kind", "transfer function"),
            [
                (edges.matrix, *key, *_describe(edge))
                for edges in self._model.matrices
                for key, edge in edges.items()
            ],
        )


def headline(model: Model) -> str:
    """The size of a network in a few words."""
    counts = {"node": model.nodes, "module": model.G, "excitation": model.excitations}
    parts = [counted(len(items), word) for word, items in counts.items()]
    if model.hidden:
        parts[0] += f" ({len(model.hidden)} hidden)"
    noise = counted(len(model.noise_sources), "noise source")
    parts.append("unknown noise" if model.H is None else noise)
    if model.sensor_noise:
        parts.append(counted(len(model.sensor_noise), "noisy sensor"))
    return ", ".join(parts) + ("" if model.dt is None else f", dt={model.dt:g}")


def _sensors(model: Model) -> Iterator[str]:
    errors = dict(model.sensor_stderr)
    for node, variance in model.sensor_noise or ():
        value = "unknown" if isinstance(variance, Unknown) else f"{variance:.3g}"
        error = errors.get(node, np.nan)
        yield f"{node} {value}" + f" ± {error:.2g}" * (not np.isnan(error))


def _about_times(model: Model, rows: Sequence[tuple[str | None, ...]]) -> Iterator[str]:
    """How to read the times in the table of edges."""
    unit = "samples" if model.dt is None else "the same unit as dt"
    yield f"Times are in {unit}. The time constant is the dominant one."
    estimated = [dict(zip(_TRAITS, row, strict=True)) for row in rows if "identified" in row[3:4]]
    if any(row["matrix"] != "H" and str(row["dead time"]).startswith("about") for row in estimated):
        yield (
            'A dead time with "about" may be a sample or two off, and the time constant as much '
            "the other way."
        )
    if model.dt is not None and any(row["matrix"] == "G" for row in estimated):
        yield f"From a node that moves smoothly between samples, add {model.dt / 2:g} of dead time."


def _traits(edge: Edge) -> tuple[str | None, ...]:
    if isinstance(edge, Unknown):
        return None, None, None, None
    return traits(edge.num, edge.den, edge.dt or 1.0, edge.covariance)


def _formulas(label: str, edge: Edge) -> list[tuple[str, str]]:
    """A row for an edge that is more than a gain, or two if it has standard errors or is long."""
    if isinstance(edge, Unknown):
        return [(label, repr(edge))]
    errors = edge.num_stderr
    if is_static(edge) and (edge.covariance is not None or errors is None or not errors.any()):
        return []
    short = format_fraction(edge.num, edge.den)
    if edge.num_stderr is None and len(short) <= _LONGEST_FRACTION:
        return [(label, short)]
    rows = [(label, format_polynomial(edge.num, edge.num_stderr))]
    return rows + [("  over", format_polynomial(edge.den, edge.den_stderr))] * (len(edge.den) > 1)


def _describe(edge: Edge) -> tuple[str, str]:
    if isinstance(edge, Unknown):
        return "unknown", repr(edge)
    estimated = "parametrised" if edge.num_stderr is None else "identified"
    known = "known, reads sensor" if edge.reads_sensor else "known"
    return known if isinstance(edge, Known) else estimated, format_fraction(
        edge.num, edge.den, edge.num_stderr, edge.den_stderr
    )
