"""A network's rows and signals, as deviations in units of each signal's standard deviation."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import networkx as nx
import numpy as np
from scipy import linalg, signal

from dynnet.data.dataset import Dataset
from dynnet.identification import direct
from dynnet.identification.focus.candidates import Family
from dynnet.identification.focus.timeline import Timeline
from dynnet.identification.parametrisations.polynomials import Term, TermKey
from dynnet.identification.parametrisations.response import Wiring
from dynnet.identification.parametrisations.shared_poles import SharedPoles, basis
from dynnet.model.description import Model
from dynnet.model.edges import Known
from dynnet.numerics.arrays import Array, spans_of


@attrs.frozen(eq=False)
class OutputErrorRow:
    """The edges into a node that are estimated, with their poles held within a `radius`."""

    node: str
    keys: tuple[TermKey, ...]
    poles: SharedPoles
    weights: Array
    radius: float

    @property
    def parameters(self) -> Array:
        """The weights, and then the denominators."""
        return np.append(self.weights, self.poles.parameters)

    @property
    def edges(self) -> dict[TermKey, tuple[Array, Array]]:
        """The numerator and denominator of each edge."""
        return dict(zip(self.keys, self.poles.edges(self.weights), strict=True))

    def moved(self, parameters: Array) -> "OutputErrorRow":
        """The row with other `parameters`."""
        weights, poles = np.split(parameters, [len(self.weights)])
        return attrs.evolve(self, weights=weights, poles=self.poles.moved(poles, self.radius))

    def columns(self, data: "ScaledNetwork", signals: Mapping[str, Array]) -> Array:
        """The regressor of each weight. Before the record, inputs hold their first logged value."""
        inputs, before = ([one[key[1]] for key in self.keys] for one in (signals, data.signals))
        return self.poles.columns(inputs, data.timeline.pulses, [one[0] for one in before])

    def jacobian(self, data: "ScaledNetwork", signals: Mapping[str, Array]) -> Array:
        """The derivative of ``weights @ columns`` by `parameters`."""
        columns, records = self.columns(data, signals), len(data.timeline.pulses)
        return np.vstack([columns, self.poles.slopes(columns, self.weights, records)])


@attrs.frozen(eq=False, slots=False)
class ScaledNetwork:
    """A declared network and its data. A node that no edge enters counts as an input."""

    model: Model
    timeline: Timeline
    signals: Mapping[str, Array]
    units: Mapping[str, float]

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Dataset]) -> "ScaledNetwork":
        """Remove each record's mean, and scale each signal to unit variance."""
        timeline = Timeline(tuple(one.samples for one in experiments))
        signals, units = {}, {}
        for name in (*model.nodes, *model.excitations):
            values = timeline.centred(np.concatenate([one[name] for one in experiments]))
            units[name] = float(values.std()) or 1.0
            signals[name] = values / units[name]
        # Within a declared dead time, a node follows what happened before the record.
        delay = max((e.delay or 0 for e in (*model.G.values(), *model.R.values())), default=0)
        skipped = min(delay, min(timeline.lengths) // 2) * (delay > 1)
        return cls(model, attrs.evolve(timeline, skipped=skipped), signals, units)

    @cached_property
    def nodes(self) -> Mapping[str, int]:
        """The index of each node that is simulated."""
        entered = {target for _, target in (*self.model.G, *self.model.R)}
        return {node: k for k, node in enumerate(n for n in self.model.nodes if n in entered)}

    @cached_property
    def unknown(self) -> Mapping[str, tuple[TermKey, ...]]:
        """The edges to be estimated, for each node that has any."""
        found = {
            node: tuple(
                (edges.matrix, source, node)
                for edges in (self.model.G, self.model.R)
                for source, edge in edges.into(node).items()
                if not isinstance(edge, Known)
            )
            for node in self.nodes
        }
        return {node: keys for node, keys in found.items() if keys}

    @cached_property
    def known(self) -> Mapping[TermKey, tuple[Array, Array]]:
        """The numerator and denominator of each known edge."""
        return {t.key: (t.num / self._ratio(t.key), t.den) for t in Wiring.of(self.model).known}

    @property
    def is_coupled(self) -> bool:
        """Whether a simulated node feeds another."""
        return any(source in self.nodes for source, _ in self.model.G)

    @property
    def input_names(self) -> list[str]:
        """The signals that drive the network."""
        return input_names(self.model)

    @cached_property
    def drivers(self) -> Mapping[str, list[str]]:
        """For each node, the inputs that reach it."""
        graph = nx.DiGraph([*self.model.G, *self.model.R])
        reached = {name: nx.descendants(graph, name) for name in self.input_names}
        return {n: [name for name in reached if n in reached[name]] for n in self.nodes}

    def family(self, node: str) -> Family:
        """The declared orders and the earliest delays of the unknown edges into a node."""
        model, keys = self.model, self.unknown[node]
        return Family(
            tuple((model.G if key[0] == "G" else model.R)[key[1:]].orders for key in keys),
            tuple(int(key[0] == "G" and key[1:] not in self._may_be_direct) for key in keys),
        )

    def inputs(self, node: str) -> Array:
        """The signals that enter a row's edges."""
        return np.array([self.signals[source] for _, source, _ in self.unknown[node]])

    def output(self, node: str) -> Array:
        """A node less what the known edges add to it."""
        known = ((key[1], edge) for key, edge in self.known.items() if key[2] == node)
        added = sum(signal.lfilter(*edge, self.signals[source]) for source, edge in known)
        return np.asarray(self.signals[node] - added)

    def row_of(self, node: str, terms: Mapping[TermKey, Term]) -> OutputErrorRow:
        """Some edges in the user's units as a row, from rest."""
        own = [terms[key] for key in self.unknown[node]]
        poles = SharedPoles(
            tuple(range(len(own))),
            tuple(term.den for term in own),
            tuple(term.orders[0] for term in own),
            tuple(term.delay for term in own),
        )
        weights = np.zeros(poles.spans(len(self.timeline.pulses))[-1].stop)
        for term, span in zip(own, poles.spans(0), strict=False):
            weights[span] = term.num[term.delay :] @ basis(term.orders[0]) / self._ratio(term.key)
        return OutputErrorRow(node, self.unknown[node], poles, weights, 1.0)

    def terms_of(self, rows: Sequence[OutputErrorRow]) -> tuple[list[Term], Array]:
        """The edges in the user's units, and the matrix from `parameters` to their coefficients."""
        terms, maps = [], []
        for row in rows:
            poles, picks = row.poles, np.eye(len(row.parameters))
            dens, own = picks[len(row.weights) :], []
            for k, declared in enumerate(self.family(row.node).declared):
                key, group = row.keys[k], poles.groups[k]
                (num, den), ratio = row.edges[key], self._ratio(key)
                terms.append(Term(*key, ratio * num, den, poles.delays[k], declared))
                own.append(ratio * basis(poles.sizes[k]).T @ picks[spans_of(poles.sizes)[k]])
                own.append(basis(len(den) - 1).T @ dens[poles.pole_spans[group]])
            maps.append(np.vstack(own))
        return terms, linalg.block_diag(*maps)

    @cached_property
    def _may_be_direct(self) -> frozenset[tuple[str, str]]:
        return direct.direct_off_loops(self.model)

    def _ratio(self, key: TermKey) -> float:
        return self.units[key[2]] / self.units[key[1]]


def input_names(model: Model) -> list[str]:
    """The signals that drive the network: edges leave them, and none enters."""
    keys = *model.G, *model.R
    inputs = {source for source, _ in keys} - {target for _, target in keys}
    return [name for name in (*model.nodes, *model.excitations) if name in inputs]
