"""The integer programme of an allocation.

Proposition 3 asks for a path to each of the L nodes. No such path can pass a second node, so it
asks for a matching: every node is either the leading node of a noise source that enters it
directly, or has an excitation of its own that enters no leading node.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import TypeAlias

import attrs
import numpy as np
from scipy import optimize, sparse

from dynnet.graph.signal_graph import SignalGraph
from dynnet.model import direct_terms as terms
from dynnet.numerics.arrays import Array

# A variable is ("excite", node), ("new", node), ("lead", source, node) or ("serve", r, node).
_Variable: TypeAlias = tuple[Hashable, ...]
# The sum of these variables lies between two bounds.
_Row: TypeAlias = tuple[Iterable[_Variable], float, float]


@attrs.frozen
class Cover:
    """At least `count` of `nodes` must be excited."""

    nodes: frozenset[str]
    count: int


@attrs.frozen
class Relaxed:
    """A solution under the constraints known so far."""

    excited: frozenset[str]
    leading: tuple[str, ...] | None
    for_proposition_3: frozenset[str]
    optimal: bool
    lower_bound: float


@attrs.frozen(eq=False)
class Programme:
    """The variables and fixed constraints. The first variables are the nodes to excite."""

    _costs: Mapping[str, float]
    _index: Mapping[_Variable, int]
    _fixed: list[optimize.LinearConstraint]
    _changes: Array
    """1 for each variable that departs from the declared leading nodes."""
    _sources: tuple[str, ...] | None

    @classmethod
    def of(
        cls,
        graph: SignalGraph,
        costs: Mapping[str, float],
        proposition_3: bool,
        leading: Sequence[str] | None,
    ) -> "Programme":
        """`leading` are the declared leading nodes, or `None` if the noise is unknown."""
        index: dict[_Variable, int] = {("excite", node): i for i, node in enumerate(costs)}
        matrix: list[optimize.LinearConstraint] = []
        if proposition_3:
            rows = _matching_rows(graph, costs)
            for variables, _, _ in rows:
                for variable in variables:
                    index.setdefault(variable, len(index))
            matrix.append(_constraint(rows, index))
            matrix += _needs_excitation(costs, index)
        declared = {
            ("lead", *pair) for pair in zip(graph.model.noise_sources, leading or (), strict=False)
        }
        nodes = set(leading or ())
        # A new leading node counts 1. Reordering the declared ones counts less, to break ties.
        changes = [
            (variable[2] not in nodes) + (variable not in declared) / (len(nodes) + 1)
            if variable[0] == "lead"
            else 0.0
            for variable in index
        ]
        sources = None if leading is None else graph.model.noise_sources
        return cls(costs, index, matrix, np.array(changes), sources)

    def solve(
        self, covers: Sequence[Cover], time_limit: float, excited: Set[str] | None = None
    ) -> Relaxed | None:
        """The cheapest solution, with the fewest new leading nodes among equals.

        With `excited` given, only the leading nodes are chosen. `None` if none was found.
        """
        count, size = len(self._costs), len(self._index)
        if not size:
            return None if self._fixed else Relaxed(frozenset(), None, frozenset(), True, 0.0)
        lower, upper = np.zeros(size), np.ones(size)
        objective = np.zeros(size)
        if excited is None:
            objective[:count] = list(self._costs.values())
        else:
            lower[:count] = upper[:count] = [node in excited for node in self._costs]
        # The solver's tolerances are absolute, so the costs are brought to a size that suits it.
        positive = objective[objective > 0]
        unit = max(positive.min(), 1e-9 * positive.max()) if positive.size else 1.0
        rows = [([("excite", node) for node in c.nodes], c.count, math.inf) for c in covers]
        constraints = self._fixed + ([_constraint(rows, self._index)] if rows else [])

        def minimise(objective: Array) -> optimize.OptimizeResult:
            return optimize.milp(
                objective,
                constraints=constraints,
                integrality=np.ones(size),
                bounds=optimize.Bounds(lower, upper),
                options={"time_limit": time_limit, "mip_rel_gap": 0.0},
            )

        first = minimise(objective / unit if excited is None else self._changes)
        if first.x is None:
            return None
        values = first.x
        if excited is None and first.success and self._changes @ values > 1e-6:
            constraints.append(optimize.LinearConstraint(objective / unit, ub=first.fun + 1e-6))
            second = minimise(self._changes)
            values = values if second.x is None else second.x
        bound = first.fun if first.success else first.mip_dual_bound
        return self._read(values, first.success, max(float(bound), 0.0) * unit)

    def _read(self, values: Array, optimal: bool, bound: float) -> Relaxed:
        chosen = [variable for variable, column in self._index.items() if values[column] > 0.5]
        excited, new = (
            frozenset(str(v[1]) for v in chosen if v[0] == kind) for kind in ("excite", "new")
        )
        node_of = {variable[1]: str(variable[2]) for variable in chosen if variable[0] == "lead"}
        leading = None if self._sources is None else tuple(node_of[one] for one in self._sources)
        return Relaxed(excited, leading, new, optimal, bound)


def _matching_rows(graph: SignalGraph, costs: Mapping[str, float]) -> list[_Row]:
    model = graph.model
    of_node: dict[str, list[_Variable]] = {n: [("new", n)] * (n in costs) for n in model.nodes}
    leads: dict[str, list[_Variable]] = {name: [] for name in model.nodes + model.noise_sources}
    for source, node in terms.possible_direct_terms(model):
        for variables in (of_node[node], leads[node], leads[source]):
            variables.append(("lead", source, node))
    rows: list[_Row] = [(leads[source], 1, 1) for source in model.noise_sources]
    usable = graph.possible_dependent_excitations()
    for name in filter(usable.__contains__, model.excitations):
        nodes = graph.in_order(graph.entered[name])
        serves: list[_Variable] = [("serve", name, node) for node in nodes]
        for node, variable in zip(nodes, serves, strict=True):
            of_node[node].append(variable)
            rows.append((serves + leads[node], 0, 1))
    return rows + [(variables, 1, 1) for variables in of_node.values()]


def _needs_excitation(
    costs: Mapping[str, float], index: Mapping[_Variable, int]
) -> list[optimize.LinearConstraint]:
    """A node can rely on a new excitation only if it gets one."""
    if not costs:
        return []
    excite, new = (
        _constraint([([(kind, n)], 0, 1) for n in costs], index).A for kind in ("excite", "new")
    )
    return [optimize.LinearConstraint(excite - new, lb=0)]


def _constraint(rows: Sequence[_Row], index: Mapping[_Variable, int]) -> optimize.LinearConstraint:
    columns = [sorted(index[variable] for variable in variables) for variables, _, _ in rows]
    starts = np.cumsum([0, *map(len, columns)], dtype=np.int32)
    flat = np.array([column for row in columns for column in row], dtype=np.int32)
    matrix = sparse.csr_array((np.ones(len(flat)), flat, starts), shape=(len(rows), len(index)))
    return optimize.LinearConstraint(matrix, [row[1] for row in rows], [row[2] for row in rows])
