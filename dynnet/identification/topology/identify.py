"""`identify_topology`: the graph from one of the two routes, and then `identify` on it."""

from collections.abc import Iterator

import attrs
import numpy as np

from dynnet.data.experiments import Data
from dynnet.display.progress import progress
from dynnet.errors import DynnetWarning, InformativityWarning, counted, listed
from dynnet.identification.identify import identify
from dynnet.identification.outcome import Outcome
from dynnet.identification.preparation import Options, cleaned
from dynnet.identification.settings import Settings
from dynnet.identification.topology.alternatives import alternatives
from dynnet.identification.topology.dense import search_whole
from dynnet.identification.topology.evidence import FoundGraph
from dynnet.identification.topology.report import GraphReport
from dynnet.identification.topology.signals import Signals
from dynnet.identification.topology.space import Space
from dynnet.identification.topology.sparse import search_rows
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model
from dynnet.model.edges import Known, Unknown, arrow
from dynnet.numerics.threads import single_threaded_blas


def identify_topology(space: Space, data: Data, settings: Settings, options: Options) -> Outcome:
    """See `DynamicNetwork.identify_topology`."""
    with single_threaded_blas(), progress("Finding the graph"):
        found = find_graph(space, data, options)
        model = space.with_edges(found.edges)
        report = _report(space, model, found)
        outcome = identify(model, data, settings, Wanted(frozenset(model.nodes)), options)
    warnings = (*_doubts(space, model, report), *outcome.warnings)
    outcome = outcome.reporting(graph=report, warnings=tuple(map(str, warnings)))
    return attrs.evolve(outcome, warnings=warnings)


def find_graph(space: Space, data: Data, options: Options) -> FoundGraph:
    """The edges to add, and the evidence."""
    # The checks read the excitations that a network has, so each input gets an edge for them.
    new = (name for name in space.inputs if name not in space.model.excitations)
    with_inputs = space.with_edges({(name, space.model.nodes[0]): Unknown() for name in new})
    checked, route = cleaned(with_inputs, data, options)
    signals = Signals.of(space, checked.experiments)
    if route.name == "dense":
        return search_whole(space, signals)
    return search_rows(space, signals, options.workers)


def _report(space: Space, model: Model, found: FoundGraph) -> GraphReport:
    count, place = len(model.nodes), {name: i for i, name in enumerate(space.signals)}
    margins = {key: found.margin[place[key[1]], place[key[0]]] for key in found.edges}
    edges = {**space.model.G, **space.model.R}
    columns = ~np.isnan(found.deviance).all(axis=0) | (np.arange(len(place)) < count)
    return GraphReport(
        model.nodes,
        tuple(name for name, index in place.items() if columns[index]),
        found.deviance[:, columns].round(2),
        found.margin[:, columns].round(2),
        tuple(found.edges),
        tuple(key for key, edge in edges.items() if not isinstance(edge, Known)),
        tuple(alternatives(model, found, margins)),
        found.dispersion,
    )


def _doubts(space: Space, model: Model, report: GraphReport) -> Iterator[DynnetWarning]:
    if open_ones := report.undecided:
        excite = {node for one in open_ones for node in one.excite}
        nodes = [repr(node) for node in model.nodes if node in excite]
        remedies = [f"excite {listed(nodes)}"] * bool(nodes)
        remedies += ["record for longer"] * any(not one.excite for one in open_ones)
        yield InformativityWarning(
            f"The data leave {counted(len(open_ones), 'edge')} undecided, as other graphs fit as "
            f"well: {listed((arrow(one.key) for one in open_ones), 4)}. To settle it, "
            f"{' and '.join(remedies)}. report.graph has the alternatives."
        )
    if idle := [repr(name) for name in space.inputs if name not in model.excitations]:
        yield InformativityWarning(
            f"The data show no effect of {listed(idle)} on any node, so the network does without. "
            "If there is one, move the input more, or record for longer."
        )
