"""Propositions 3 and 4: is the experiment informative, judging by the graph alone?"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal

import attrs
import numpy as np
from scipy import optimize

from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import NetworkError, listed, unknown_name
from dynnet.graph.paths import Path, disjoint_paths
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.monic import monic_form

Verdict = Literal["holds", "fails", "cannot be told"]


@attrs.frozen(repr=False)
class PathCondition(Report):
    """One path condition, with its witness.

    Attributes
    ----------
    name
        The proposition, and the node that it is about.
    verdict
        ``"holds"``, ``"fails"`` or, if it depends on an unknown H, ``"cannot be told"``.
    targets
        The nodes in which the paths must end.
    paths
        A largest set of vertex-disjoint paths.
    cut
        A smallest set of names that blocks every path; as many as there are paths.
    excite
        The nodes at which one more excitation would give one more path.
    """

    name: str
    verdict: Verdict
    targets: tuple[str, ...]
    paths: tuple[Path, ...]
    cut: tuple[str, ...]
    excite: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether the condition is known to hold."""
        return self.verdict == "holds"

    @property
    def required(self) -> int:
        """How many paths are needed."""
        return len(self.targets)

    @property
    def found(self) -> int:
        """How many paths there are."""
        return len(self.paths)

    def explanation(self) -> str:
        """The witness in words."""
        if self.ok:
            return listed((" -> ".join(path) for path in self.paths), 6) or "no module to identify"
        blocked = f"every path passes one of {listed(self.cut)}" if self.cut else "no path arrives"
        if len(self.cut) == 1:
            blocked = f"every path passes {self.cut[0]}"
        missing = self.required - self.found
        if not self.excite:
            return blocked
        how = "one of " if missing == 1 else f"{missing} nodes among "
        return f"{blocked}; excite {how * (len(self.excite) > missing)}{listed(self.excite)}"

    def blocks(self) -> Iterator[str | Table]:
        yield self.table()

    def table(self) -> Table:
        return _table([self])


@attrs.frozen
class NodeConditions(Mapping[str, PathCondition]):
    """Proposition 4 by node name."""

    _conditions: dict[str, PathCondition] = attrs.field(hash=False)

    def __getitem__(self, node: str) -> PathCondition:
        if node not in self._conditions:
            raise unknown_name(node, self._conditions, "node")
        return self._conditions[node]

    def __iter__(self) -> Iterator[str]:
        return iter(self._conditions)

    def __len__(self) -> int:
        return len(self._conditions)


@attrs.frozen(repr=False)
class Informativity(Report):
    """The result of `DynamicNetwork.check_informativity`.

    Attributes
    ----------
    arx
        Proposition 3, for the high-order ARX model of Step 2.1.
    nodes
        Proposition 4, for the modules into each node.
    leading
        The leading nodes for which Proposition 3 was checked; `None` if H is unknown.
    """

    arx: PathCondition
    nodes: NodeConditions
    leading: tuple[str, ...] | None

    @property
    def ok(self) -> bool:
        """Whether every condition is known to hold."""
        return not self.unmet

    @property
    def unmet(self) -> tuple[PathCondition, ...]:
        """The conditions that fail, or cannot be told."""
        return tuple(one for one in (self.arx, *self.nodes.values()) if not one.ok)

    def __bool__(self) -> bool:
        return self.ok

    def blocks(self) -> Iterator[str | Table]:
        if self.leading is None and self.ok:
            yield "Informative whatever the noise: the excitations alone meet every condition."
        elif self.leading is None:
            yield (
                "Informativity cannot be told, because the noise topology is unknown (H=None). "
                "What holds below holds whatever the noise. For the rest, declare H, or excite "
                "the nodes named to be safe."
            )
        elif self.ok:
            yield "Informative: Propositions 3 and 4 hold."
        else:
            yield (
                "Not shown to be informative: see the conditions that fail. They are sufficient "
                "conditions, so identification may still work, with less accuracy."
            )
        if self.leading:
            yield f"Leading nodes: {listed(self.leading)}."
        yield _table(sorted([self.arx, *self.nodes.values()], key=lambda one: one.ok))

    def table(self) -> Table:
        return _table([self.arx, *self.nodes.values()])


def _table(conditions: Iterable[PathCondition]) -> Table:
    return Table(
        ("condition", "verdict", "required", "found", "paths, or what blocks them"),
        [(c.name, c.verdict, c.required, c.found, c.explanation()) for c in conditions],
    )


def check_informativity(model: Model, leading: Iterable[str] | None = None) -> Informativity:
    """See `DynamicNetwork.check_informativity`."""
    graph = _SignalGraph.of(model)
    if model.H is None and leading is None:
        chosen = None
        arx = graph.arx_condition(None)
    elif leading is not None:
        chosen = monic_form(model, leading).leading
        arx = graph.arx_condition(chosen)
    else:
        chosen, arx = _best_leading(model, graph)
    nodes = {node: graph.node_condition(node) for node in model.nodes}
    return Informativity(arx, NodeConditions(nodes), chosen)


@attrs.frozen
class _SignalGraph:
    """Nodes, excitations and noise sources as one graph."""

    model: Model
    parents: Mapping[str, Sequence[str]]
    entered: Mapping[str, set[str]]
    """The nodes that each excitation enters."""
    external: frozenset[str]

    @classmethod
    def of(cls, model: Model) -> "_SignalGraph":
        parents = {
            node: [
                name for edges in (model.R, model.noise_edges, model.G) for name in edges.into(node)
            ]
            for node in model.nodes
        }
        entered: dict[str, set[str]] = {name: set() for name in model.excitations}
        for name, node in model.R:
            entered[name].add(node)
        return cls(model, parents, entered, frozenset(model.excitations + model.noise_sources))

    def dependent_excitations(self, leading: Iterable[str] | None) -> set[str]:
        """r_b: the excitations that enter dependent nodes only.

        With unknown noise, those on a single node: each is in r_b, or its node has noise.
        """
        barred = None if leading is None else set(leading)
        return {
            name
            for name, nodes in self.entered.items()
            if (len(nodes) == 1 if barred is None else not nodes & barred)
        }

    def arx_condition(self, leading: Sequence[str] | None) -> PathCondition:
        """Proposition 3: a path to every node from the noise and r_b."""
        sources = self.dependent_excitations(leading) | set(self.model.noise_sources)
        excluded = set(self.external) - sources
        return self._condition("Proposition 3", excluded, self.model.nodes, leading or ())

    def node_condition(self, node: str) -> PathCondition:
        """Proposition 4: a path to each parent from signals with no unknown edge into `node`."""
        model = self.model
        excluded = set(model.unknown_inputs(node, [model.R, model.noise_edges]))
        targets = tuple(model.unknown_inputs(node, [model.G]))
        return self._condition(f"Proposition 4, {node}", excluded, targets, ())

    def _condition(
        self, name: str, excluded: set[str], targets: tuple[str, ...], useless: Sequence[str]
    ) -> PathCondition:
        found = disjoint_paths(
            self.parents, lambda one: one in self.external and one not in excluded, targets
        )
        unmet: Verdict = "cannot be told" if self.model.H is None else "fails"
        verdict: Verdict = "holds" if len(found.paths) == len(targets) else unmet
        helpful = (found.starved - self.external).difference(useless)
        excite = tuple(sorted(helpful, key=self.model.position.__getitem__))
        return PathCondition(name, verdict, targets, found.paths, found.cut, excite)


def _best_leading(model: Model, graph: _SignalGraph) -> tuple[tuple[str, ...], PathCondition]:
    """The default leading nodes, unless Proposition 3 fails for them and holds for others."""
    try:
        shifted = terms.without_source_delays(model)
        default = terms.default_leading(shifted)
    except NetworkError:
        # With no monic form, any node that the noise enters may have to lead.
        default = tuple(node for node in model.nodes if model.noise_edges.into(node))
        return default, graph.arx_condition(default)
    condition = graph.arx_condition(default)
    if not condition.ok and (other := _unexcited_leading(shifted, graph, default)):
        alternative = graph.arx_condition(other)
        if alternative.ok:
            return other, alternative
    return default, condition


def _unexcited_leading(
    model: Model, graph: _SignalGraph, default: Sequence[str]
) -> tuple[str, ...] | None:
    """Equivalent leading nodes that leave an excitation for every other node.

    A node stands in for a leading one if that one's source is its only direct term, so that
    the pattern of H stays as declared.
    """
    direct = terms.direct_terms(model) != 0
    excitations = sorted(graph.dependent_excitations(()), key=model.position.__getitem__)
    count = len(default)
    cost = np.full((len(model.nodes), count + len(excitations)), np.inf)
    # The bonus for placing a source outweighs all swaps, so that none is left without a node.
    bonus = len(model.nodes) + 1.0
    cost[:, :count][direct & (direct.sum(axis=1, keepdims=True) == 1)] = 1 - bonus
    for column, node in enumerate(default):
        cost[model.position[node], column] = -bonus
    for column, name in enumerate(excitations, count):
        cost[[model.position[node] for node in graph.entered[name]], column] = 0.0
    try:
        rows, columns = optimize.linear_sum_assignment(cost)
    except ValueError:
        return None
    node_of = {column: model.nodes[row] for row, column in zip(rows, columns, strict=True)}
    if not all(column in node_of for column in range(count)):
        return None
    leading = tuple(node_of[column] for column in range(count))
    return None if model.has_noise_values and terms.unstable_zeros(model, leading).size else leading
