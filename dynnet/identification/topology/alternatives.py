"""The undecided edges: which other graph fits as well, and which experiment would decide."""

from collections.abc import Iterator, Mapping

from dynnet.errors import listed
from dynnet.graph.signal_graph import SignalGraph
from dynnet.identification.topology.evidence import FoundGraph, Rival
from dynnet.identification.topology.report import DECISIVE, Alternative
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, arrow


def alternatives(
    model: Model, found: FoundGraph, margins: Mapping[EdgeKey, float]
) -> Iterator[Alternative]:
    """An `Alternative` for each `found` edge that is undecided. `model` includes those edges.

    A module that fails the path condition (Shi, Cheng and Van den Hof, arXiv:2008.01495) can be
    exchanged for more edges of H, however long the record. Unless H is declared, it was kept only
    because that graph is the sparser.
    """
    graph = SignalGraph.of(model)
    for (source, node), edge in found.edges.items():
        margin = margins[source, node]
        excite = _settling(graph, source, node) if (source, node) in model.G else ()
        if excite and margin >= DECISIVE:
            instead = _shared((source, node))
            if edge.delay == 0:
                instead = f"{arrow((node, source))} within the sample, or {instead}"
            yield Alternative(source, node, "paths", instead, excite, f"exciting {listed(excite)}")
        elif margin < DECISIVE:
            rival = found.rivals[source, node]
            ends = [source, rival.edge[0]] if rival.edge and rival.edge[0] != source else [source]
            inputs = [name for name in ends if name not in model.nodes]
            idle = [name for name in ends if name not in inputs and not model.R.into(name)]
            excite = graph.in_order([*excite, *idle])
            remedy = f"varying {' and '.join(inputs)} apart" if inputs[1:] else "a longer record"
            remedy = f"exciting {listed(excite)}" if excite else remedy
            yield Alternative(
                source, node, "margin", _described(rival, (source, node)), excite, remedy
            )


def _settling(graph: SignalGraph, source: str, node: str) -> tuple[str, ...]:
    """A minimal set of nodes to excite so that a module meets the path condition."""

    def fails(excited: list[str]) -> bool:
        return bool(graph.inseparable(node, [source], frozenset(excited))[0])

    if not fails([]):
        return ()
    needed = [source, *(one for one in graph.module_inputs(node) if one != source)]
    for one in needed[::-1]:
        if not fails(fewer := [other for other in needed if other != one]):
            needed = fewer
    return graph.in_order(needed)


def _described(rival: Rival, key: EdgeKey) -> str:
    if rival.noise:
        return _shared(rival.noise)
    return arrow(rival.edge) if rival.edge and rival.edge != key else "no edge"


def _shared(key: EdgeKey) -> str:
    return f"noise shared by {key[0]} and {key[1]}"
