"""Which modules of open delay get a direct term on the sparse route.

A node's innovation may be correlated with its input's, which a regression takes for a direct term.
So the input's innovation is a regressor too, and the direct term is judged on the rest of the input
alone. That is two-stage least squares, written as a control function.
"""

from collections.abc import Iterable, Iterator, Mapping

import attrs
import networkx as nx
import numpy as np

from dynnet import errors
from dynnet.errors import DataError, DynnetWarning, NetworkError, listed
from dynnet.identification import direct
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.identification.sparse import innovation
from dynnet.identification.sparse.neighbourhood import Neighbourhood, regress
from dynnet.identification.sparse.screening import CLEARLY_MISSING
from dynnet.identification.sparse.tasks import NetworkSignals, Task, energy
from dynnet.identification.sparse.workers import Workers
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, edge_label


def require_no_algebraic_loop(model: Model) -> None:
    """Raise at modules to be estimated that are declared on a loop without delay."""
    if looped := direct.on_algebraic_loops(model):
        raise NetworkError(
            f"The loop through {_labels(looped)} has no delay, which the sparse route cannot "
            "identify. Give one of its modules a delay, or pass route='dense'."
        )


@attrs.frozen
class _Evidence:
    """A direct term's `value` by two-stage least squares, and two Wald statistics.

    Each is ``(coefficient / standard error)²``: `gain` for the direct term, and `confounded` for
    the input's innovation, which is the test of exogeneity of Hausman (Econometrica, 1978).
    """

    value: float = 0.0
    gain: float = 0.0
    confounded: float = 0.0


@attrs.frozen(eq=False)
class DirectTerms:
    """The rows and their first regressions, with the direct terms that the data show.

    Attributes
    ----------
    looped
        The direct terms that were left out, as they would close a loop without delay.
    unclear
        The modules that were taken as delayed, though a direct term would fit as well.
    """

    rows: Mapping[str, Part]
    first: Mapping[str, Neighbourhood]
    looped: tuple[EdgeKey, ...]
    unclear: tuple[EdgeKey, ...]

    @classmethod
    def of(
        cls, model: Model, signals: NetworkSignals, rows: Mapping[str, Part], workers: Workers
    ) -> "DirectTerms":
        """Select the direct terms, and store in `signals` those that a regression would bias.

        An excitation may act through a chain of direct terms, so they are found in rounds.
        """
        rows, looped = dict(rows), []
        first = innovation.alone(signals, rows, workers)
        graph = nx.DiGraph([key for key, edge in model.G.items() if edge.delay == 0])
        graph.add_edges_from(t.key[1:] for row in rows.values() for t in row.terms if _is_direct(t))
        graph.add_nodes_from(model.nodes)
        possible = direct.may_be_direct(model).union(direct.declared_direct(model))
        untried = [key for key in model.G if key in possible]
        penalties, changed = signals.penalties, set(rows)
        penalty, found = penalties.new_edge, dict[EdgeKey, _Evidence]()
        # Against the direction of other direct terms, the rest of the input is no instrument.
        while keys := [k for k in untried if changed & {*k} and not nx.has_path(graph, *k[::-1])]:
            tasks = (signals.task(_with_control(rows[target], source)) for source, target in keys)
            found.update(zip(keys, workers.map("direct terms", _evidence, tasks), strict=True))
            changed = set()
            for source, target in sorted(keys, key=lambda key: -found[key].gain):
                one, declared = found[source, target], graph.has_edge(source, target)
                if not declared and not one.gain > penalty:
                    continue
                untried.remove((source, target))
                if nx.has_path(graph, target, source):
                    looped.append((source, target))
                    continue
                graph.add_edge(source, target)
                rows[target] = _without_delay(rows[target], source)
                if one.confounded > penalties.coefficient:
                    signals.direct["G", source, target] = one.value
                changed.add(target)
            first |= innovation.alone(signals, {n: rows[n] for n in rows if n in changed}, workers)
        unclear = (
            key
            for key in direct.open_delays(model)
            if found.get(key, _Evidence()).confounded < penalties.coefficient
            if signals.samples * _squared_correlation(first, *key) > CLEARLY_MISSING * penalty
            if key not in graph.edges and not nx.has_path(graph, *key[::-1])
        )
        return cls(rows, first, tuple(looped), tuple(unclear))

    def warnings(self) -> Iterator[DynnetWarning]:
        """Warnings about the direct terms that were left out."""
        if self.looped:
            yield errors.FitWarning(
                f"The data show a direct term in {_labels(self.looped)}. It would close a loop "
                "without delay, so it was left out, and the modules of that loop are biased. "
                "Sample faster, or declare it with Unknown(delay=0) and pass route='dense'."
            )
        if self.unclear:
            yield errors.InformativityWarning(
                f"The noise at both ends of {_labels(self.unclear)} is correlated, and no "
                "excitation tells that from a direct term. It was taken as noise. Declare the "
                f"delay, as in Unknown(delay=0), or excite {self.unclear[0][0]!r}."
            )


def _squared_correlation(first: Mapping[str, Neighbourhood], source: str, target: str) -> float:
    """The squared correlation of two innovations, or zero if either is only rounding error."""
    one, other = first[source], first[target]
    if any(row.variance <= innovation.ABOVE_ROUNDING * row.floor for row in (one, other)):
        return 0.0
    product = np.vdot(np.hstack(one.residual), np.hstack(other.residual)).real
    return float(product**2 / (energy(one.residual) * energy(other.residual)))


def _is_direct(term: Term) -> bool:
    return term.matrix == "G" and not term.delay


def _without_delay(row: Part, source: str) -> Part:
    term = row.by_key["G", source, row.nodes[0]]
    return row.with_terms({term.key: attrs.evolve(term, delay=0, earliest=0)})


def _with_control(row: Part, source: str) -> Part:
    """The row with a direct term from a node, and that node's innovation as its only noise."""
    bare = row.with_terms({term.key: None for term in row.terms if term.matrix == "H"})
    return innovation.with_sources(_without_delay(bare, source), (), [source])


def _evidence(task: Task) -> _Evidence:
    """Estimate and test the direct term from the node whose innovation the row imports."""
    (source,) = task.part.imported
    try:
        model = regress(task, prune=False)
    except DataError:
        # A record that has no room for one more input cannot show a direct term.
        return _Evidence()
    module, control = map([t.key[:2] for t in model.terms].index, [("G", source), ("H", source)])
    gains = (float(model.scores[place][0] ** 2) for place in (module, control))
    return _Evidence(float(model.nums[module][0]), *gains)


def _labels(keys: Iterable[EdgeKey]) -> str:
    return listed(edge_label("G", key) for key in keys)
