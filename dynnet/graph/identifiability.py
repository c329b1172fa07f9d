"""Generic identifiability of each module, from the graph alone."""

from collections.abc import Iterable, Iterator
from typing import Literal

import attrs
import numpy as np
from matplotlib.axes import Axes

from dynnet.display.plots.diagram import Ring, Stroke
from dynnet.display.plots.graph import plot_graph
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import counted, listed, looked_up
from dynnet.graph.drawing import diagram_of, edges_on
from dynnet.graph.paths import Path, describe_cut, describe_paths
from dynnet.graph.signal_graph import SignalGraph
from dynnet.model.declaration import checked_nodes
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, arrow
from dynnet.model.edits import replace
from dynnet.numerics import modular
from dynnet.numerics.arrays import Indices

Notion = Literal["global", "local"]

# Random rows of the sensitivity matrix beyond one for each edge, as a margin for its rank.
_SPARE_ROWS = 4


@attrs.frozen
class ModuleVerdict:
    """Whether one module is generically identifiable, and why.

    Attributes
    ----------
    notion
        ``"global"``: no other value of the module fits the data. ``"local"``: no nearby one does.
    confounded_with
        If it is not identifiable, the edges whose values can make up for a change in it.
    paths, cut, excite
        With all nodes measured: a largest set of disjoint paths to the inputs of the module's
        target, a smallest set of names that blocks them, and where an excitation would add one.
    """

    key: EdgeKey
    ok: bool
    notion: Notion
    confounded_with: tuple[EdgeKey, ...] = ()
    paths: tuple[Path, ...] = ()
    cut: tuple[str, ...] = ()
    excite: tuple[str, ...] = ()

    def explanation(self) -> str:
        """The evidence for the verdict, in words."""
        if self.ok and self.notion == "global":
            return describe_paths(path for path in self.paths if path[-1] == self.key[0])
        if self.ok:
            return "no other edges can imitate its effect on the measured nodes"
        if self.confounded_with:
            why = f"cannot be told from {listed(map(arrow, self.confounded_with), 4)}"
        elif self.notion == "local":
            return "no excitation reaches a measured node through it"
        else:
            return f"no usable signal reaches {self.key[0]}; excite it"
        return why if self.notion == "local" else f"{why}: {describe_cut(self.cut, self.excite, 1)}"


@attrs.frozen(repr=False)
class Identifiability(Report):
    """The result of `DynamicNetwork.check_identifiability`. Index it by ``(source, target)``.

    Attributes
    ----------
    modules
        A verdict for each module that is not `Known`.
    notion
        ``"global"`` if all nodes are measured, else ``"local"``.
    uses_noise
        Whether noise counted as excitation. If not, it may still help a module that fails.
    """

    modules: tuple[ModuleVerdict, ...]
    measured: tuple[str, ...]
    notion: Notion
    uses_noise: bool
    _model: Model = attrs.field(eq=False)

    @property
    def ok(self) -> bool:
        """Whether every module is identifiable."""
        return not self.unidentifiable

    @property
    def unidentifiable(self) -> tuple[EdgeKey, ...]:
        """The modules that are not identifiable."""
        return tuple(module.key for module in self.modules if not module.ok)

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, key: EdgeKey) -> ModuleVerdict:
        return looked_up(key, {module.key: module for module in self.modules}, "unknown module")

    def plot(self, module: EdgeKey | None = None, ax: Axes | None = None) -> Axes:
        """The graph with the modules that are not identifiable, or with one `module`'s witness."""
        shown = self.notion == "local" and set(self.measured) != set(self._model.measured)
        rings = [Ring("measured", "target", self.measured if shown else ())]
        if module is None:
            good = len(self.modules) - len(self.unidentifiable)
            title = f"Identifiable: {good} of {counted(len(self.modules), 'module')}"
            strokes = [Stroke("not identifiable", "fault", self.unidentifiable)]
            excite = dict.fromkeys(node for one in self.modules for node in one.excite)
        else:
            verdict = self[module]
            title = f"{arrow(module)} is {'' if verdict.ok else 'not '}identifiable"
            strokes = [
                Stroke("disjoint paths", "path", edges_on(verdict.paths)),
                Stroke("confounded with it", "fault", verdict.confounded_with),
                Stroke("the module", "subject", [module]),
            ]
            rings.append(Ring("cut", "cut", () if verdict.ok else verdict.cut))
            excite = dict.fromkeys(verdict.excite)
        rings.append(Ring("excite for one more path", "advice", excite))
        return plot_graph(diagram_of(self._model), ax, title, strokes, rings)

    def blocks(self) -> Iterator[str | Table]:
        good = len(self.modules) - len(self.unidentifiable)
        text = f"Generically identifiable: {good} of {counted(len(self.modules), 'module')}"
        if self.notion == "global":
            text += ", globally, with all nodes measured."
            text += "" if self.uses_noise else " The noise is unknown, and is assumed not to help."
        else:
            text += (
                f", locally, from {listed(self.measured) or 'no node'}. Local means that no nearby "
                "network fits as well; a distant one still might. This test makes no use of noise."
            )
        yield text
        yield from self._caveats()
        yield _table(sorted(self.modules, key=lambda module: module.ok))

    def table(self) -> Table:
        return _table(self.modules)

    def _caveats(self) -> Iterator[str]:
        model, graph = self._model, SignalGraph.of(self._model)
        if keys := [key for key, edge in model.R.items() if not isinstance(edge, Known)]:
            yield f"Only modules are judged, and not these edges of R: {listed(map(arrow, keys))}."
        if self.notion == "local" or not self.uses_noise:
            return
        if direct := [key for key in self.unidentifiable if graph.confounding(key[1])]:
            yield (
                f"For {listed(map(arrow, direct))}, noise that arrives within the sample does not "
                "count: a direct term cannot be told from correlated noise."
            )
        if model.sensor_noise:
            alone = check_identifiability(
                replace(model, H=None, noise_covariance=None), model.nodes
            )
            if resting := [key for key in alone.unidentifiable if key not in self.unidentifiable]:
                yield (
                    f"The verdict on {listed(map(arrow, resting))} rests on the plant's noise, "
                    "which must be told from the sensors'. That depends on the orders; "
                    "predict_accuracy shows it."
                )


def _table(modules: Iterable[ModuleVerdict]) -> Table:
    return Table(
        ("source", "target", "identifiable", "notion", "witness"),
        [(*m.key, "yes" if m.ok else "no", m.notion, m.explanation()) for m in modules],
    )


def check_identifiability(model: Model, measured: Iterable[str] | None = None) -> Identifiability:
    """See `DynamicNetwork.check_identifiability`."""
    nodes = model.measured if measured is None else checked_nodes(model, measured, "measured")
    if len(nodes) == len(model.nodes):
        verdicts = {verdict.key: verdict for verdict in _by_paths(SignalGraph.of(model))}
        in_order = tuple(verdicts[key] for key in model.G if key in verdicts)
        return Identifiability(in_order, model.nodes, "global", model.H is not None, model)
    return Identifiability(tuple(_by_rank(model, nodes)), nodes, "local", False, model)


def undetermined_edges(model: Model) -> tuple[tuple[EdgeKey, ...], tuple[EdgeKey, ...]]:
    """The edges of G and R that the sensors do not identify, by the test of `_by_rank`.

    Also returns a smallest subset of them which, if known, would make the rest identifiable.
    """
    keys = [k for edges in (model.G, model.R) for k, e in edges.items() if not isinstance(e, Known)]
    if not keys:
        return (), ()
    reduced, pivots = modular.row_reduce(_sensitivities(model, model.measured, keys))
    alone = {
        pivot for pivot, row in zip(pivots, reduced, strict=True) if np.count_nonzero(row) == 1
    }
    return (
        tuple(key for column, key in enumerate(keys) if column not in alone),
        tuple(key for column, key in enumerate(keys) if column not in pivots),
    )


def _by_paths(graph: SignalGraph) -> Iterator[ModuleVerdict]:
    """The path condition of Shi, Cheng and Van den Hof (arXiv:2008.01495)."""
    for node in graph.model.nodes:
        inputs = graph.module_inputs(node)
        failing, found = graph.inseparable(node, inputs)
        reached = {one for one in failing if graph.paths_for(node, [one]).paths}
        excite = graph.in_order(found.starved)
        for source in inputs:
            others = [one for one in failing if one != source and {one, source} <= reached]
            yield ModuleVerdict(
                (source, node),
                source not in failing,
                "global",
                tuple((one, node) for one in others),
                found.paths,
                found.cut,
                excite if source in failing else (),
            )


def _by_rank(model: Model, measured: tuple[str, ...]) -> Iterator[ModuleVerdict]:
    """The rank test of Legat and Hendrickx (arXiv:2110.00126).

    An edge is identifiable if every null vector of the sensitivity matrix is zero there. In the
    reduced form, that is a pivot with nothing else in its row.
    """
    keys = [
        key for edges in (model.G, model.R) for key, e in edges.items() if not isinstance(e, Known)
    ]
    reduced, pivots = modular.row_reduce(_sensitivities(model, measured, keys))
    row_of = {column: row for row, column in enumerate(pivots)}
    for column, key in enumerate(keys):
        if key not in model.G:
            continue
        partners = np.flatnonzero(reduced[row_of[column]]) if column in row_of else [column]
        free = next((one for one in partners if one not in row_of), None)
        # The support of one null vector that is not zero at this edge.
        support = (
            [] if free is None else [free, *(pivots[r] for r in np.flatnonzero(reduced[:, free]))]
        )
        others = tuple(keys[one] for one in sorted(support) if one != column)
        yield ModuleVerdict(key, free is None, "local", others)


def _sensitivities(model: Model, measured: tuple[str, ...], keys: list[EdgeKey]) -> Indices:
    """How each edge moves the response of the measured nodes to the excitations, at random values.

    A row for each pair of excitation and measured node would be far too many in a large network.
    Each row here is a random mix of excitations seen through a random mix of measured nodes; a few
    more of those than there are edges span the same space.
    """
    generator = np.random.default_rng(0)
    position, count, rows = model.position, len(model.nodes), len(keys) + _SPARE_ROWS

    def draw(*shape: int) -> Indices:
        return generator.integers(1, modular.PRIME, shape)

    excitations = draw(len(model.excitations), rows)
    drives, sensors = np.zeros((2, count, rows), dtype=np.int64)
    for (name, node), gain in zip(model.R, draw(len(model.R)), strict=True):
        drives[position[node]] += gain * excitations[position[name]] % modular.PRIME
    sensors[[position[node] for node in measured]] = draw(len(measured), rows)
    while True:
        loop = np.eye(count, dtype=np.int64)
        for (source, target), gain in zip(model.G, draw(len(model.G)), strict=True):
            loop[position[target], position[source]] = gain
        signals, seen = modular.solve(loop, drives), modular.solve(loop.T, sensors)
        if signals is not None and seen is not None:
            break
    columns = [
        (signals if key in model.G else excitations)[position[key[0]]] * seen[position[key[1]]]
        for key in keys
    ]
    return np.array(columns, dtype=np.int64).reshape(len(keys), rows).T
