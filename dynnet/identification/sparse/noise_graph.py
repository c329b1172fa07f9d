"""The terms of a network with noisy sensors as a graph, and the likelihoods of a few of its rows.

The symbols v, s, Φ and Σ are those of `likelihood/banded`.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice, product

import attrs
import networkx as nx
import numpy as np

from dynnet.identification.estimation import FINAL
from dynnet.identification.likelihood.banded import Banded, RowEquation
from dynnet.identification.likelihood.equation_error import EquationError
from dynnet.identification.parametrisations.polynomials import (
    CORRELATION,
    SENSOR,
    SOURCE,
    Part,
    Term,
    TermKey,
)
from dynnet.identification.sparse.innovation import MOST_SOURCES
from dynnet.identification.sparse.tasks import NetworkSignals
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.periodogram import Periodogram

# The variance floor δ, as a share of a row's noise, is this over √N. At that level, fitting the
# errors of averaging over bands gains nothing in deviance.
_FLOOR_TIMES_ROOT_N = 1.5
# A local fit takes `_NEIGHBOURS` other rows for each core row, and at least `_LEAST_NEIGHBOURS`
# where there are that many. Empirical.
_NEIGHBOURS, _LEAST_NEIGHBOURS = 2, 8
# The variance assumed for a sensor before it is estimated, as a share of its row's noise.
# Empirical.
USUAL_SENSOR = 0.2


@attrs.frozen(eq=False)
class NoiseGraph:
    """The terms as edges of a multigraph keyed by matrix, and each row's equation error v.

    A known module is among them, without `declared` orders, if it passes a sensor's noise to v.
    """

    model: Model
    signals: NetworkSignals
    drifting: frozenset[str]
    errors: dict[str, ComplexArray] = attrs.field(factory=dict)
    _graph: nx.MultiDiGraph = attrs.field(factory=nx.MultiDiGraph)

    @classmethod
    def of(
        cls, model: Model, signals: NetworkSignals, drifting: frozenset[str], terms: Iterable[Term]
    ) -> "NoiseGraph":
        """Build the graph from the estimated terms and the model's known modules."""
        graph = cls(model, signals, drifting)
        graph._graph.add_nodes_from(model.nodes)
        # A module that reads the sensor acts on y, so it passes no sensor noise s to v.
        known = [
            Term("G", source, node, np.array(edge.num), np.array(edge.den), edge.delay, None)
            for node in model.nodes
            for source, edge in model.G.known_into(node).items()
            if not edge.reads_sensor
        ]
        graph.update({term.key: term for term in (*terms, *known)})
        graph.errors.update({n: graph.equation(n).error(graph.modules(n)) for n in model.nodes})
        return graph

    def update(self, changes: Mapping[TermKey, Term | None]) -> None:
        """Add, replace or, for `None`, take out terms."""
        for (matrix, source, target), term in changes.items():
            if term is not None:
                self._graph.add_edge(source, target, matrix, term=term)
            elif self._graph.has_edge(source, target, matrix):
                self._graph.remove_edge(source, target, matrix)

    def get(self, matrix: str, node: str) -> Term | None:
        """A node's diagonal entry of H, of Λ (`SOURCE`) or of Σ (`SENSOR`)."""
        term: Term | None = self._graph.get_edge_data(node, node, matrix, {}).get("term")
        return term

    def own(self, node: str) -> list[Term]:
        """A node's diagonal entries of H, Λ and Σ."""
        return [term for matrix in ("H", SOURCE, SENSOR) if (term := self.get(matrix, node))]

    def has(self, key: TermKey) -> bool:
        """Whether there is such a term."""
        return bool(self._graph.has_edge(*key[1:], key[0]))

    def into(self, node: str) -> list[Term]:
        """The terms of a row."""
        return [term for *_, term in self._graph.in_edges(node, "term")]

    def around(self, node: str) -> list[Term]:
        """The terms of a node's row and of its columns."""
        leaving = self._graph.out_edges(node, "term")
        return self.into(node) + [term for _, target, term in leaving if target != node]

    def modules(self, node: str) -> list[Term]:
        """The edges of G and R into a node that are estimated."""
        return [term for term in self.into(node) if term.is_module and term.declared]

    def parents(self, nodes: Iterable[str]) -> list[str]:
        """The nodes whose sensor noise a module would bring into these rows."""
        entering = (term for node in nodes for term in self.into(node) if term.matrix == "G")
        return list(dict.fromkeys(term.source for term in entering))

    def row(self, node: str) -> Part:
        """A node's row with its estimated modules and its edges of H."""
        terms = (*self.modules(node), *(term for term in self.into(node) if term.matrix == "H"))
        return Part((node,), (), terms) if self.get(SOURCE, node) else Part((), (node,), terms)

    def equation(self, node: str) -> RowEquation:
        """A row's equation, which gives its error v for any values of its modules."""
        task = self.signals.task(Part((), (node,), tuple(self.modules(node))))
        own = self.get("H", node)
        likelihood = EquationError(task.records, task.noise, drifting=self.drifting & {node})
        return RowEquation(node, likelihood, own and attrs.evolve(own, declared=None))

    def neighbours(self, core: Sequence[str]) -> list[str]:
        """The other rows that are most coherent with the `core`, the strongest first."""
        coherence: dict[str, float] = defaultdict(float)
        entering = (term for node in core for term in self.into(node) if term.matrix in ("G", "H"))
        columns = [*(("G", node) for node in core), *(term.key[:2] for term in entering)]
        for matrix, source in dict.fromkeys(columns):
            shares = dict(self._shares(matrix, source))
            inside = sum(shares.get(node, 0.0) for node in core)
            for node, share in shares.items():
                coherence[node] += inside * share
        for node, share in self._correlated(core).items():
            coherence[node] += share
        others = sorted((node for node in coherence if node not in core), key=coherence.__getitem__)
        return others[::-1][: max(_NEIGHBOURS * len(core), _LEAST_NEIGHBOURS)]

    def partners(self, core: Sequence[str]) -> list[str]:
        """The other leading nodes whose sources are correlated with the core's, strongest first."""
        shares = self._correlated(core)
        return sorted(shares, key=shares.__getitem__, reverse=True)

    def _correlated(self, core: Sequence[str]) -> dict[str, float]:
        noise, shares = self.signals.noise, defaultdict[str, float](float)
        for term in (t for node in core for t in self.around(node) if t.matrix == CORRELATION):
            for node in (one for one in term.key[1:] if one not in core):
                shares[node] += term.num[0] ** 2 / (noise[term.source] * noise[term.target])
        return shares

    def rows_around(self, core: Sequence[str]) -> list[str]:
        """The `core`, its neighbours, and the rows that a correlated source of it enters."""
        correlated = (n for n in core if self._correlated([n]))
        fed = (t.target for n in correlated for t in self.around(n) if t.key[:2] == ("H", n))
        return list(dict.fromkeys([*core, *self.neighbours(core), *islice(fed, MOST_SOURCES)]))

    def linked(self) -> dict[str, set[str]]:
        """For each row, those with which Φ may correlate it."""
        linked: dict[str, set[str]] = {node: set() for node in self.model.nodes}
        for node in linked:
            fed = self._fed("H", node)
            others = (t.target for t in self.around(node) if t.key[:2] == (CORRELATION, node))
            pairs = [(rows, rows) for rows in (fed, self._fed("G", node))]
            for first, second in pairs + [(fed, self._fed("H", other)) for other in others]:
                for one, other in product(first, second):
                    linked[one].add(other)
                    linked[other].add(one)
        return linked

    def _fed(self, matrix: str, source: str) -> list[str]:
        return [node for node, _ in self._shares(matrix, source)]

    def _shares(self, matrix: str, source: str) -> Iterator[tuple[str, float]]:
        """Roughly, how much of each row's noise comes from a source (H) or a sensor (G)."""
        noise = self.signals.noise
        variance = noise[source] * (USUAL_SENSOR if matrix == "G" else 1.0)
        yield source, variance / noise[source]
        for term in self.around(source):
            if term.key[:2] == (matrix, source):
                yield term.target, variance * float(term.num @ term.num) / noise[term.target]

    def local(
        self, rows: Sequence[str], free: Collection[Term], refitted: Iterable[str] = ()
    ) -> tuple[Banded, Part]:
        """The likelihood of `rows`, and the `free` terms, with the `refitted` rows' modules."""
        edges = [term for node in rows for term in self.into(node) if term.matrix in ("G", "H")]
        names = dict.fromkeys([*rows, *(term.source for term in edges)])
        variances = [
            term
            for name in names
            for term in self.into(name)
            if not term.is_edge and term.source in names
        ]
        part, signals = Part.of(rows, (), free), self.signals
        polynomials = (one for term in edges for one in (term.num, term.den))
        likelihood = Banded(
            tuple(rows),
            tuple(term for term in edges + variances if term.key not in part.by_key),
            Periodogram([record.grid for record in signals.records], polynomials),
            np.array([self.errors[node] for node in rows]),
            self.floor * np.array([signals.noise[node] for node in rows]),
            EquationError(signals.records, {}).radii,
            {node: self.equation(node) for node in refitted},
        )
        return likelihood, part

    @property
    def floor(self) -> float:
        """δ as a share of a row's noise. It grows with the records, as each adds leakage."""
        return float(
            min(
                _FLOOR_TIMES_ROOT_N * np.sqrt(len(self.signals.records) / self.signals.samples), 0.3
            )
        )

    def variances(self, matrix: str) -> dict[str, float]:
        """The diagonal of Λ (`SOURCE`) or of Σ (`SENSOR`), where it has a term."""
        terms = (self.get(matrix, node) for node in self.model.nodes)
        return {term.source: float(term.num[0]) for term in terms if term}

    def noise_covariance(self) -> Array:
        """Λ. Its entries come from different fits, so it is shrunk if it is not positive."""
        variances = self.variances(SOURCE)
        place = {node: index for index, node in enumerate(variances)}
        scale = np.sqrt([max(v, FINAL * self.signals.noise[n]) for n, v in variances.items()])
        cross = np.zeros((len(place), len(place)))
        for term in (t for node in place for t in self.into(node) if t.matrix == CORRELATION):
            cross[place[term.source], place[term.target]] = term.num[0]
        cross = (cross + cross.T) / np.outer(scale, scale)
        linked = np.flatnonzero(cross.any(axis=0))
        lowest = np.linalg.eigvalsh(cross[np.ix_(linked, linked)]).min(initial=0.0)
        cross /= max(-1.001 * lowest, 1)
        return np.asarray((np.eye(len(place)) + cross) * np.outer(scale, scale))


def sensor(node: str, variance: float, optional: bool = True) -> Term:
    """An entry of Σ that is estimated."""
    return Term.scalar(SENSOR, node, node, variance, optional)
