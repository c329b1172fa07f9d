"""`identify_topology`: the graph from one of the two routes, and then `identify` on it."""

from collections.abc import Iterator

import attrs
import numpy as np

from dynnet.data.experiments import Data
from dynnet.display.progress import progress
from dynnet.errors import DataWarning, DynnetWarning, InformativityWarning, counted, listed
from dynnet.identification.checks import Checked
from dynnet.identification.identify import identify
from dynnet.identification.inputs.feedback import find_loops
from dynnet.identification.preparation import Options, cleaned
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.settings import Settings
from dynnet.identification.topology.alternatives import alternatives
from dynnet.identification.topology.dense import search_whole
from dynnet.identification.topology.evidence import FoundGraph
from dynnet.identification.topology.report import GraphReport
from dynnet.identification.topology.signals import ScaledSignals
from dynnet.identification.topology.space import Space
from dynnet.identification.topology.sparse import search_rows
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model
from dynnet.model.edges import Known, Unknown, arrow
from dynnet.model.edits import replace
from dynnet.numerics.threads import single_threaded_blas


def identify_topology(
    space: Space, data: Data, settings: Settings, options: Options
) -> ReportedEstimate:
    """See `DynamicNetwork.identify_topology`."""
    with single_threaded_blas(), progress("Finding the graph"):
        found = find_graph(space, data, options)
        model = space.with_edges(found.edges)
        report = _report(space, model, found)
        options = attrs.evolve(options, dispersion=found.dispersion)
        reported = identify(model, data, settings, Wanted(frozenset(model.nodes)), options)
    warnings = (*_diagnostics(space, model, report, found.is_filled), *reported.warnings)
    reported = reported.reporting(graph=report, warnings=tuple(map(str, warnings)))
    return attrs.evolve(reported, warnings=warnings)


def find_graph(space: Space, data: Data, options: Options) -> FoundGraph:
    """The edges to add, and the evidence."""
    # The checks read the excitations that a network has, so each input gets an edge for them.
    new = (name for name in space.inputs if name not in space.model.excitations)
    with_inputs = space.with_edges({(name, space.model.nodes[0]): Unknown() for name in new})
    checked, route = cleaned(with_inputs, data, options)
    is_dense = route.name == "dense"

    def search(space: Space) -> FoundGraph:
        signals = ScaledSignals.of(space, checked.experiments)
        if is_dense:
            return search_whole(space, signals)
        return search_rows(space, signals, options.workers)

    found = search(space)
    # An input under feedback depends on the nodes' past, so its controller must be modelled.
    if controlled := _under_feedback(space.with_edges(found.edges), checked, not is_dense):
        closed = space.with_controllers(controlled)
        found, columns = search(closed), list(map(closed.signals.index, space.signals))
        rows = slice(len(space.model.nodes))
        found = attrs.evolve(
            found,
            edges={key: edge for key, edge in found.edges.items() if key[1] not in controlled},
            deviance=found.deviance[rows, columns],
            margin=found.margin[rows, columns],
        )
    return attrs.evolve(found, is_filled=checked.has_slow_sensor)


def _under_feedback(model: Model, data: Checked, locally: bool) -> list[str]:
    """The inputs with unknown edges that are clearly under feedback.

    Each is tested alone, since its own set point may be among the other inputs.
    """
    known = {key: edge for key, edge in model.R.items() if isinstance(edge, Known)}
    names = []
    for name in dict.fromkeys(source for source, node in model.R if (source, node) not in known):
        alone = replace(model, R={key: edge for key, edge in model.R.items() if key[0] == name})
        names += [name] * any(one.certain for one in find_loops(alone, data.experiments, locally))
    return names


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


def _diagnostics(
    space: Space, model: Model, report: GraphReport, is_filled: bool
) -> Iterator[DynnetWarning]:
    if open_ones := report.undecided:
        excite = {node for one in open_ones for node in one.excite}
        nodes = [repr(node) for node in model.nodes if node in excite]
        remedies = [f"exciting {listed(nodes)}"] * bool(nodes)
        remedies += dict.fromkeys(one.remedy for one in open_ones if not one.excite)
        yield InformativityWarning(
            f"The data leave {counted(len(open_ones), 'edge')} undecided, as other graphs fit as "
            f"well: {listed((arrow(one.key) for one in open_ones), 4)}. It would take "
            f"{' and '.join(remedies[:3])} to settle it. report.graph has the alternatives."
            + " If the data hold excitations, list them in inputs."
            * (not space.signals[len(model.nodes) :])
        )
    if idle := [repr(name) for name in space.inputs if name not in model.excitations]:
        yield InformativityWarning(
            f"No clear effect of {listed(idle)} was found, so the network does without. It may be "
            "slight beside the rest of a node, or look like another input's. If you know where it "
            "acts, declare that edge."
        )
    if is_filled:
        yield DataWarning(
            "A signal has so many empty cells that the graph is doubtful: the search takes the "
            "filled ones for readings, and may go around that signal. Decimate the data to the "
            "rate of the slowest sensor."
        )
