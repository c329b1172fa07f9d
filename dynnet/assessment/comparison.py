"""Two networks, edge by edge."""

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Literal, overload

import attrs
import numpy as np
from matplotlib.axes import Axes

from dynnet.assessment.edge_errors import EdgeComparison, by_error, compare_edges
from dynnet.assessment.edge_pairs import Pair, Side, bode_curves, step_curves
from dynnet.assessment.frequency_response import CovarianceOf
from dynnet.assessment.noise_basis import SharedBasis, shared_basis
from dynnet.display.plots.axes import AxesArray, AxesLike
from dynnet.display.plots.diagram import Diagram, Shading, Stroke
from dynnet.display.plots.graph import plot_graph
from dynnet.display.plots.layout import CROWDED
from dynnet.display.plots.responses import plot_bode, plot_steps
from dynnet.display.plots.style import edge_title
from dynnet.display.report import Report
from dynnet.display.table import MOST_ROWS, Table, format_cell
from dynnet.errors import NetworkError, OptionError, checked_choice, listed, looked_up, unknown_name
from dynnet.model.by_name import ByName
from dynnet.model.description import Model
from dynnet.model.edges import Edge, EdgeKey, Known, Valued, edge_label, is_static
from dynnet.model.sample_time import common_sample_time
from dynnet.numerics.arrays import Array

_MOST_PANELS = 12
# The graph of a large network marks at most this many edges of each status.
_MOST_DRAWN = 10


@attrs.frozen
class TopologyScore:
    """The paper's true and false positive rates of a disturbance topology."""

    tpr: float
    fpr: float

    @classmethod
    def of(cls, found: Set[EdgeKey], true: Set[EdgeKey], entries: int) -> "TopologyScore":
        """Score the edges `found` against the `true` ones. `entries` is the size of H."""
        absent = entries - len(true)
        return cls(
            len(found & true) / len(true) if true else 1.0,
            len(found - true) / absent if absent else 0.0,
        )

    @property
    def dis(self) -> float:
        """The distance from the perfect point, ``sqrt(FPR² + (1 - TPR)²)``."""
        return float(np.hypot(self.fpr, 1 - self.tpr))

    def __str__(self) -> str:
        return f"TPR {self.tpr:.3g}, FPR {self.fpr:.3g}, dis {self.dis:.3g}"


@attrs.frozen
class SensorComparison:
    """One sensor's noise variance in both networks: 0 if it is exact, `None` if it has no value."""

    node: str
    variance: float | None
    stderr: float | None
    reference: float | None

    @property
    def ratio(self) -> float | None:
        """The variance over the reference's."""
        return self.variance / self.reference if self.variance and self.reference else None


@attrs.frozen(repr=False)
class Comparison(Report):
    """The result of `DynamicNetwork.compare`. Index it by ``(source, target)``.

    Attributes
    ----------
    edges
        Every edge of either network. Noise sources go by the reference's names.
    topology
        The score of the edges of H; `None` if the noise could not be compared.
    dynamic_topology
        The score of only those edges of H that have dynamics, as in the paper's study.
    note
        The noise basis that was used, or why there is none.
    sensors
        The variance of each sensor that is noisy in either network, by node.
    """

    edges: tuple[EdgeComparison, ...]
    topology: TopologyScore | None
    dynamic_topology: TopologyScore | None
    note: str
    _nodes: tuple[str, ...] = attrs.field(eq=False)
    _dt: float | None = attrs.field(eq=False)
    _pairs: Mapping[EdgeKey, Pair] = attrs.field(eq=False)
    sensors: Mapping[str, SensorComparison] = attrs.field(factory=dict, hash=False)
    _hidden: tuple[str, ...] = ()

    @property
    def unknown(self) -> tuple[EdgeKey, ...]:
        """The edges that have no errors, because one network has no value for them."""
        return tuple(edge.key for edge in self.edges if edge.coefficient_error is None)

    @property
    def missing(self) -> tuple[EdgeKey, ...]:
        """The edges that only the reference has."""
        return tuple(edge.key for edge in self.edges if edge.status == "missing")

    @property
    def spurious(self) -> tuple[EdgeKey, ...]:
        """The edges that the reference does not have."""
        return tuple(edge.key for edge in self.edges if edge.status == "spurious")

    @property
    def precision(self) -> float:
        """The share of this network's modules that the reference has too; 1 if it has none."""
        both, _, spurious = self._module_counts
        return both / (both + spurious) if spurious else 1.0

    @property
    def recall(self) -> float:
        """The share of the reference's modules that this network has too; 1 if it has none."""
        both, missing, _ = self._module_counts
        return both / (both + missing) if missing else 1.0

    @property
    def f1(self) -> float:
        """The harmonic mean of `precision` and `recall`; 1 if the graphs of G are the same."""
        both, missing, spurious = self._module_counts
        return 2 * both / (2 * both + missing + spurious) if missing or spurious else 1.0

    @property
    def _module_counts(self) -> tuple[int, int, int]:
        statuses = [edge.status for edge in self.edges if edge.matrix == "G"]
        return statuses.count("both"), statuses.count("missing"), statuses.count("spurious")

    @property
    def tpr(self) -> float | None:
        """The share of the reference's noise edges that were found."""
        return None if self.topology is None else self.topology.tpr

    @property
    def fpr(self) -> float | None:
        """The share of the reference's zero entries of H that were taken for edges."""
        return None if self.topology is None else self.topology.fpr

    @property
    def dis(self) -> float | None:
        """The paper's distance of the disturbance topology; 0 if it is exact."""
        return None if self.topology is None else self.topology.dis

    def error(self, matrix: Literal["G", "R", "H"] = "G") -> float | None:
        """The summed squared coefficient error of a matrix; `None` if it lacks values."""
        checked_choice(matrix, "matrix", tuple("GRH"))
        errors = [edge.coefficient_error for edge in self.edges if edge.matrix == matrix]
        if None in errors or (matrix == "H" and self.topology is None):
            return None
        return float(sum(filter(None, errors)))

    def __iter__(self) -> Iterator[EdgeComparison]:
        return iter(self.edges)

    def __getitem__(self, key: EdgeKey) -> EdgeComparison:
        return looked_up(key, {edge.key: edge for edge in self.edges}, "edge")

    @overload
    def plot(
        self,
        kind: Literal["graph"] = ...,
        edges: Iterable[EdgeKey] | None = ...,
        ax: Axes | None = ...,
    ) -> Axes: ...

    @overload
    def plot(
        self,
        kind: Literal["bode", "step"],
        edges: Iterable[EdgeKey] | None = ...,
        ax: AxesLike | None = ...,
    ) -> AxesArray: ...

    def plot(
        self,
        kind: Literal["graph", "bode", "step"] = "graph",
        edges: Iterable[EdgeKey] | None = None,
        ax: AxesLike | None = None,
    ) -> Axes | AxesArray:
        """This network against the reference.

        Parameters
        ----------
        kind
            ``"graph"`` colours the edges by relative H2 error and marks the missing and spurious
            ones. ``"bode"``, with 95 % confidence bands, and ``"step"`` draw edge by edge.
        edges
            The edges to colour or draw. By default the graph colours all, or the worst of a large
            network, and the others draw the 12 worst of G and R that are not known.
        ax
            One Axes for the graph, one for each edge for steps, and two rows for Bode plots.
        """
        checked_choice(kind, "kind", ("graph", "bode", "step"))
        if kind == "graph":
            return self._plot_graph(None if edges is None else self._chosen(edges), ax)
        chosen, note = self._worst() if edges is None else (self._chosen(edges), "")
        pairs = [self._pairs[edge.key] for edge in chosen]
        if not pairs or not all(pairs):
            raise NetworkError("An edge to draw needs a value. Identify the network first.")
        titles = [
            edge_title(e.matrix, e.key) + f" ({e.status})" * (e.status != "both") for e in chosen
        ]
        dt = self._dt or 1.0
        if kind == "step":
            steps = [list(step_curves(pair, dt)) for pair in pairs]
            return plot_steps(titles, steps, "time" if self._dt else "sample", note, ax)
        sides = sorted((side for pair in pairs for side in pair), key=lambda one: one.is_reference)
        covariances = [side.covariance for side in sides]
        if all(isinstance(one, str) for one in covariances):
            note += f" No confidence bands: {covariances[0]}."
        curves = [list(bode_curves(pair, dt)) for pair in pairs]
        return plot_bode(titles, curves, "unit of time" if self._dt else "sample", note.strip(), ax)

    def blocks(self) -> Iterator[str | Table]:
        totals = {"G": self.error("G"), "R": self.error("R") or None, "H": self.error("H")}
        stated = [
            f"{format_cell(value)} in {name}" for name, value in totals.items() if value is not None
        ]
        if stated:
            yield f"Summed squared coefficient error: {', '.join(stated)}."
        modules = [edge for edge in self.edges if edge.matrix == "G"]
        lacking = [edge_label("G", edge.key) for edge in modules if edge.coefficient_error is None]
        if 0 < len(lacking) < sum(not self._is_given(edge) for edge in modules):
            rest = sum(edge.coefficient_error or 0.0 for edge in modules)
            yield (
                f"Not compared, for lack of a value: {listed(lacking)}. Over the rest of G, the "
                f"summed squared coefficient error is {format_cell(rest)}."
            )
        if self.f1 < 1:
            yield (
                f"Graph of G: precision {self.precision:.3g}, recall {self.recall:.3g}, "
                f"F1 {self.f1:.3g}."
            )
        topology = f" Disturbance topology: {self.topology}." if self.topology else ""
        if self.dynamic_topology != self.topology:
            topology += f" Counting only edges with dynamics: {self.dynamic_topology}."
        yield self.note + topology
        for status in ("missing", "spurious"):
            labels = [edge_label(e.matrix, e.key) for e in self.edges if e.status == status]
            if labels:
                yield f"{status.capitalize()}: {listed(labels)}."
        # Known excitation edges that agree would only lengthen the table.
        shown = [e for e in self.edges if e.matrix != "R" or e.coefficient_error != 0]
        if len(shown) > MOST_ROWS:
            yield from self._spread()
            # However many edges are missing or spurious, the worst of the others stay in view.
            odd = by_error(edge for edge in shown if edge.status != "both")
            both = by_error(edge for edge in shown if edge.status == "both")
            shown = odd[: MOST_ROWS // 2] + both + odd[MOST_ROWS // 2 :]
        errors = ("coefficient error", "frequency error", "H2 error", "relative H2")
        header = ("", "source", "target", "status", *errors)
        yield Table(header, map(attrs.astuple, shown))
        if self.sensors:
            rows = [(*attrs.astuple(one), one.ratio) for one in self.sensors.values()]
            yield Table(("sensor", "noise variance", "stderr", "in the reference", "ratio"), rows)

    def table(self) -> Table:
        return Table(tuple(attrs.fields_dict(EdgeComparison)), map(attrs.astuple, self.edges))

    def _spread(self) -> Iterator[str]:
        """The median and largest relative H2 error of each matrix, for a truncated table."""
        parts = []
        for matrix in "GRH":
            edges = (e for e in self.edges if e.matrix == matrix and not self._is_given(e))
            errors = [e.relative_h2_error for e in edges if e.status == "both"]
            if known := [error for error in errors if error is not None]:
                parts.append(
                    f"in {matrix}, median {np.median(known):.3g} and most {max(known):.3g}"
                )
        if parts:
            yield f"Relative H2 error: {'; '.join(parts)}. The worst edges come first."

    def _chosen(self, keys: Iterable[EdgeKey]) -> list[EdgeComparison]:
        given = [keys] if isinstance(keys, str) or not isinstance(keys, Iterable) else list(keys)
        if not given or not all(isinstance(key, tuple | list) and len(key) == 2 for key in given):
            raise OptionError(f"edges is {keys!r}. Give a list of (source, target) pairs.")
        known = {edge.key: edge for edge in self.edges}
        return [looked_up((key[0], key[1]), known, "edge") for key in given]

    def _worst(self) -> tuple[list[EdgeComparison], str]:
        """The edges to draw by default, and a note if some are left out."""
        valued = [edge for edge in self.edges if self._pairs[edge.key]]
        modules = [edge for edge in valued if edge.matrix != "H" and not self._is_given(edge)]
        chosen = modules or valued
        if len(chosen) <= _MOST_PANELS:
            return chosen, ""
        chosen.sort(key=lambda edge: (edge.status == "both", -(edge.relative_h2_error or 0.0)))
        note = f"The {_MOST_PANELS} worst of {len(chosen)} edges; edges= chooses others."
        return chosen[:_MOST_PANELS], note

    def _is_given(self, edge: EdgeComparison) -> bool:
        """Whether the edge is known, and the same in both networks."""
        known = any(isinstance(side.edge, Known) for side in self._pairs[edge.key])
        return known and edge.coefficient_error == 0

    def _plot_graph(self, chosen: list[EdgeComparison] | None, ax: AxesLike | None) -> Axes:
        def delayed(edge: EdgeComparison) -> bool:
            return all(side.edge.delay for side in self._pairs[edge.key])

        excitations, noise = (
            tuple(dict.fromkeys(edge.source for edge in self.edges if edge.matrix == matrix))
            for matrix in "RH"
        )
        keys = [edge.key for edge in sorted(self.edges, key=delayed)]
        given = [edge.key for edge in self.edges if self._is_given(edge)]
        title = f"Against the reference: {len(self.missing)} missing, {len(self.spurious)} spurious"
        title += "; H is not compared" * (self.topology is None)
        marked = chosen or self.edges
        if len(self._nodes) <= CROWDED:
            missing, spurious = self.missing, self.spurious
        else:
            if chosen is None:
                ranked = by_error(edge for edge in self.edges if not self._is_given(edge))
                marked = [
                    edge
                    for status in ("both", "missing", "spurious")
                    for edge in [one for one in ranked if one.status == status][:_MOST_DRAWN]
                ]
                title += f"\nThe worst {len(marked)} edges; edges= chooses others"
            missing, spurious = (
                tuple(edge.key for edge in marked if edge.status == status)
                for status in ("missing", "spurious")
            )
        errors = {
            edge.key: edge.relative_h2_error
            for edge in marked
            if edge.status == "both"
            and edge.relative_h2_error is not None
            and not self._is_given(edge)
        }
        noisy = [
            node
            for node, one in self.sensors.items()
            if one.variance != 0 and node not in self._hidden
        ]
        return plot_graph(
            Diagram(
                self._nodes, excitations, noise, keys, given, self.spurious, self._hidden, noisy
            ),
            ax,
            title,
            [Stroke("missing", "missing", missing), Stroke("spurious", "spurious", spurious)],
            shading=Shading("relative H2 error", errors),
        )


def compare(
    model: Model,
    reference: Model,
    leading: tuple[str, ...] | None = None,
    reference_leading: tuple[str, ...] | None = None,
    covariance_of: CovarianceOf | None = None,
    reference_covariance_of: CovarianceOf | None = None,
) -> Comparison:
    """See `DynamicNetwork.compare`. The leading nodes are those of an estimate, if it is one."""
    for first, second in [(model, reference), (reference, model)]:
        for node in set(first.nodes).difference(second.nodes):
            remedy = "Compared networks need the same nodes; renamed() can match them."
            raise unknown_name(node, second.nodes, "node", remedy)
    dt = common_sample_time([("this network", model.dt), ("the other", reference.dt)])
    edges = [*compare_edges("G", model.G, reference.G), *compare_edges("R", model.R, reference.R)]
    basis = shared_basis(model, reference, leading, reference_leading)
    noise = (basis.edges, basis.reference_edges) if isinstance(basis, SharedBasis) else ({}, {})
    sides = (
        _sides(model, noise[0], covariance_of, False),
        _sides(reference, noise[1], reference_covariance_of, True),
    )
    if isinstance(basis, SharedBasis):
        edges += compare_edges("H", *noise)
    pairs = {edge.key: tuple(one[edge.key] for one in sides if edge.key in one) for edge in edges}
    rest = reference.nodes, dt, pairs, _sensors(model, reference), model.hidden
    if not isinstance(basis, SharedBasis):
        return Comparison(tuple(edges), None, None, basis, *rest)

    entries = len(model.nodes) * len({source for H in noise for source, _ in H})
    found, true = ({key for key, edge in H.items() if not is_static(edge)} for H in noise)
    return Comparison(
        tuple(edges),
        TopologyScore.of(set(basis.edges), set(basis.reference_edges), entries),
        TopologyScore.of(found, true, entries),
        basis.note,
        *rest,
    )


def _sensors(model: Model, reference: Model) -> ByName[SensorComparison]:
    def variances(one: Model) -> dict[str, float | None]:
        unknown = dict.fromkeys([*one.hidden, *dict(one.sensor_noise or ())])
        return unknown | one.sensor_variances

    own, true, errors = variances(model), variances(reference), dict(model.sensor_stderr)
    noisy = {node for one in (model, reference) for node, _ in one.sensor_noise or ()}
    return ByName(
        "noisy sensor",
        (
            (
                node,
                SensorComparison(node, own.get(node, 0.0), errors.get(node), true.get(node, 0.0)),
            )
            for node in reference.nodes
            if node in noisy
        ),
    )


def _sides(
    model: Model,
    noise: Mapping[EdgeKey, Edge],
    covariance_of: CovarianceOf | None,
    is_reference: bool,
) -> dict[EdgeKey, Side]:
    """The edges with a value. Those of `noise` keep their covariance only if they are unchanged."""
    sides = {}
    for key, edge in {**model.G, **model.R, **noise}.items():
        if not isinstance(edge, Valued):
            continue
        own_keys = [key]
        if key in noise:
            entering = model.noise_edges.into(key[1])
            own_keys = [(source, key[1]) for source, own in entering.items() if own == edge]
        covariance: Array | str
        if covariance_of is None or isinstance(edge, Known):
            covariance = "the edge was not identified from data"
        elif len(own_keys) != 1:
            covariance = "H is compared in another basis than it was given in"
        else:
            covariance = covariance_of(own_keys[0], edge)
        sides[key] = Side(edge, covariance, is_reference)
    return sides
