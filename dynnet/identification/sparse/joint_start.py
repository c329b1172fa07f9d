"""From the rows fitted alone to a start for the joint fit, and the signs that it is needed."""

from collections.abc import Collection

import networkx as nx
import numpy as np

from dynnet.identification.parametrisations.polynomials import CORRELATION, SENSOR, SOURCE, Term
from dynnet.identification.sparse import reports
from dynnet.identification.sparse.innovation import MOST_SOURCES
from dynnet.identification.sparse.noise_graph import NoiseGraph, sensor
from dynnet.identification.sparse.run import SparseEstimate, SparseRun
from dynnet.identification.sparse.visit import correlation, following
from dynnet.model.edges import Unknown
from dynnet.numerics.periodogram import Periodogram

# Two innovations start with a common source if their squared correlation exceeds this. Two children
# of a noisy sensor are less correlated.
_COMMON_SOURCE_SHARE = 0.02


def first_graph(run: SparseRun, estimate: SparseEstimate) -> NoiseGraph:
    """The start of the joint fit: the row-by-row estimate, its Λ, and the declared sensors."""
    leading, signals = estimate.leading, run.signals
    covariance = reports.noise_covariance(signals, estimate, leading)
    terms = [term for part in estimate.parts for term in part.terms]
    variances = np.diagonal(covariance)
    terms += [
        Term.scalar(SOURCE, n, n, one, False) for n, one in zip(leading, variances, strict=True)
    ]
    least = signals.penalties.correlation / signals.samples
    for first, second in np.argwhere(
        np.triu(covariance**2 > least * np.outer(variances, variances), 1)
    ):
        terms.append(correlation(leading[first], leading[second], covariance[first, second]))
    for node, declared in run.model.sensor_noise or ():
        if isinstance(declared, Unknown):
            terms.append(sensor(node, estimate.variances[node] / 10, optional=False))
        else:
            terms.append(Term(SENSOR, node, node, np.array([declared]), np.ones(1), 0, None))
    drifting = frozenset(node for node, row in estimate.rows.items() if row.drifts)
    return NoiseGraph.of(run.model, signals, drifting, terms)


def correlations(graph: NoiseGraph) -> nx.Graph:
    """A graph of the leading nodes' correlations, with `covariance` and ρ² as `share`."""
    variances, links = graph.variances(SOURCE), nx.Graph()
    links.add_nodes_from(variances)
    for term in (t for node in variances for t in graph.into(node) if t.matrix == CORRELATION):
        share = term.num[0] ** 2 / (variances[term.source] * variances[term.target])
        if share > _COMMON_SOURCE_SHARE:
            links.add_edge(term.source, term.target, covariance=term.num[0], share=share)
    return links


def lower_rank(graph: NoiseGraph, noisy: Collection[str]) -> dict[str, float]:
    """Keep uncorrelated nodes as leading, and make their `noisy` neighbours dependent.

    Returns the variance that its sources leave unexplained at each new dependent node. Sensor noise
    gives the innovation full rank, so a shared source shows only as a correlation. Our heuristic
    takes the nodes with the fewest correlations as leading, since they tend to have one source.
    """
    links, variances = correlations(graph), graph.variances(SOURCE)
    # Where Λ itself is dense, a correlation is no sign of a shared source.
    links.remove_nodes_from([node for node, count in links.degree if count > MOST_SOURCES])
    undecided, leading = links.copy(), set()
    undecided.remove_nodes_from(list(nx.isolates(links)))
    followers = list(undecided)
    while undecided:
        node = min(undecided, key=undecided.degree)
        leading.add(node)
        undecided.remove_nodes_from([node, *undecided[node]])
    left = {}
    for node in (one for one in followers if one not in leading and one in noisy):
        shared = {other: link for other, link in links[node].items() if other in leading}
        weights = {other: link["covariance"] / variances[other] for other, link in shared.items()}
        terms = (term for one in (node, *weights) for term in graph.around(one))
        graph.update(following(terms, node, weights))
        left[node] = variances[node] * max(1 - sum(one["share"] for one in shared.values()), 0.05)
    return left


def has_confounded_direct_term(graph: NoiseGraph) -> bool:
    """Whether noise reaches the input of an estimated direct term and its row at once."""
    instant = nx.DiGraph([key for key, edge in graph.model.G.items() if edge.delay == 0])
    modules = (term for node in graph.model.nodes for term in graph.modules(node))
    direct = [term.key[1:] for term in modules if term.matrix == "G" and not term.delay]
    instant.add_edges_from(direct)
    for source, node in direct:
        entering = (t for one in (source, *nx.ancestors(instant, source)) for t in graph.into(one))
        sources = {term.source for term in entering if term.matrix == "H" and not term.delay}
        links = (term.key[1:] for term in graph.around(node) if term.matrix == CORRELATION)
        if sources & {node}.union(*links):
            return True
    return False


def mirrored(graph: NoiseGraph, nodes: Collection[str]) -> dict[str, float]:
    """For each node j, the estimated gain in deviance from noise in its sensor.

    Such noise gives the equation errors of j and each child k the cross-spectrum
    ``Φ_kj = -G_kj Σ_j``. This is the one-sided score test of ``Σ_j = 0``,
    ``max(gradient, 0)² / information``, as if H did not link the rows. It is only a screen: an edge
    of H beside a module can give the same cross-spectrum.
    """
    modules = {node: [t for t in graph.around(node) if t.key[:2] == ("G", node)] for node in nodes}
    bands = Periodogram([record.grid for record in graph.signals.records], ())
    gains = {}
    for node, leaving in modules.items():
        rows = [node, *(term.target for term in leaving)]
        products = bands.of(np.array([graph.errors[row] for row in rows]))
        floor = graph.floor * np.array([graph.signals.noise[row] for row in rows])
        power = np.einsum("bii->bi", products).real + floor
        gradient, information = 0.0, 1e-300
        for index, term in enumerate(leaving, 1):
            response = bands.response(term.num, term.den)
            weights = bands.weights / (power[:, 0] * power[:, index])
            gradient -= weights @ (response.conj() * products[:, index, 0]).real
            information += weights @ np.abs(response) ** 2
        gains[node] = max(gradient, 0.0) ** 2 / information
    return gains
