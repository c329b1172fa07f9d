import networkx as nx
import numpy as np
from hypothesis import given, settings

from dynnet.graph.paths import disjoint_paths
from tests.oracles import seeds


def flow_by_networkx(graph, sources, targets):
    closed = nx.DiGraph(graph)
    closed.add_nodes_from(["start", "end"])
    closed.add_edges_from([("start", one) for one in sources] + [(one, "end") for one in targets])
    return nx.node_connectivity(closed, "start", "end")


@settings(max_examples=300)
@given(seeds)
def test_paths_cut_and_starved_vertices_verify(seed):
    generator = np.random.default_rng(seed)
    size = int(generator.integers(2, 14))
    graph = nx.gnp_random_graph(size, generator.uniform(0.05, 0.35), seed, directed=True)
    graph = nx.relabel_nodes(graph, str)
    sources, targets = ([one for one in graph if generator.random() < 0.4] for _ in range(2))
    parents = {one: list(graph.predecessors(one)) for one in graph}
    found = disjoint_paths(parents, sources.__contains__, targets)

    assert len(found.paths) == len(found.cut) == flow_by_networkx(graph, sources, targets)
    used = [one for path in found.paths for one in path]
    assert len(used) == len(set(used))
    for path in found.paths:
        assert path[0] in sources
        assert path[-1] in targets
        assert nx.is_path(graph, path)
    rest = graph.subgraph(set(graph) - set(found.cut))
    assert not any(
        nx.has_path(rest, s, t) for s in sources for t in targets if s in rest and t in rest
    )
    for one in graph:
        more = flow_by_networkx(graph, [*sources, one], targets) > len(found.paths)
        assert more == (one in found.starved)
