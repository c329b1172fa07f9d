from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import dynnet as dn
from tests.graph.cases import graph as structure_of
from tests.graph.cases import untidy_network
from tests.oracles import closed_loop_at, seeds


def spectrum(net, nodes, z):
    response = closed_loop_at(net, z)[[*map(net.nodes.index, nodes)]]
    driven, noise = np.split(response, [len(net.excitations)], axis=1)
    return driven @ driven.conj().T + noise @ net.noise_covariance @ noise.conj().T


def some_nodes(net, seed):
    generator = np.random.default_rng(seed)
    return list(
        generator.choice(net.nodes, generator.integers(1, len(net.nodes) + 1), replace=False)
    )


@pytest.mark.filterwarnings("ignore:The checks on this immersed network")
@settings(max_examples=200)
@given(seeds)
def test_immersion_keeps_the_spectrum_and_knows_which_modules_change(seed):
    net = untidy_network(seed)
    keep = some_nodes(net, seed)
    small = net.immerse(keep)
    assert small.nodes == tuple(node for node in net.nodes if node in keep)
    for z in np.exp([0.05j, 0.9j, 2.7j]):
        assert_allclose(spectrum(small, keep, z), spectrum(net, keep, z), rtol=1e-7, atol=1e-8)

    report = small.report
    assert sorted([*report.unchanged, *report.changed, *report.new]) == sorted(small.G)
    for key in set(small.G) & set(net.G):
        same = abs(small.G[key].tf(1.1j) - net.G[key].tf(1.1j)) < 1e-12
        assert same == (key in report.unchanged) == net.check_parallel_paths(key, keep).ok
        assert not same or small.G[key] == net.G[key]
    outline = net.structure().immerse(keep)
    assert {key: edge.delay for key, edge in outline.G.items()} == {
        key: edge.delay for key, edge in small.G.items()
    }


def test_the_kept_nodes_have_the_same_signals(six_node, six_node_data):
    small = six_node.immerse(["w1", "w3"])
    data = small.simulate(r=six_node_data.to_frame(), e=six_node_data.to_frame())
    for node in small.nodes:
        assert_allclose(data[node], six_node_data[node], atol=1e-7)
    assert six_node.immerse(six_node.nodes) == six_node


def test_an_unchanged_module_can_be_identified_from_the_kept_nodes_alone(six_node):
    small = six_node.immerse(six_node.nodes_to_measure(("w1", "w3")).nodes)
    blank = dn.DynamicNetwork(
        {key: small.G[key] if key in small.report.unchanged else dn.Unknown() for key in small.G},
        {key: e if isinstance(e, dn.Known) else dn.Unknown() for key, e in small.R.items()},
    )
    fit = blank.identify_multistep(six_node.simulate(10_000, excitation_variance=5, seed=0))
    assert_allclose(fit.G["w1", "w3"].den, six_node.G["w1", "w3"].den, atol=0.02)


def test_known_edges_stay_known_and_cancelling_paths_vanish():
    lag = dn.lag_tf([0, 0.3], [1, -0.7])
    G = {("a", "x"): dn.Known(lag), ("x", "b"): dn.Known(2), ("a", "y"): lag, ("y", "b"): -2}
    net = dn.DynamicNetwork(G, {("r", "a"): 1})
    assert net.immerse(["a", "y", "b"]).G["a", "b"] == dn.Known(2 * lag)
    assert not net.immerse(["a", "b"]).G
    assert net.immerse(["a", "b"]).H is None


def test_an_order_too_high_for_polynomials_warns():
    chain = {(f"w{k}", f"w{k + 1}"): dn.lag_tf([0, 0.02], [1, -0.98]) for k in range(14)}
    with pytest.warns(dn.errors.AccuracyWarning, match="w0 -> w14"):
        assert dn.DynamicNetwork(chain).immerse(["w0", "w14"]).report.warnings


@settings(max_examples=200)
@given(seeds)
def test_the_nodes_to_measure_are_the_fewest_by_brute_force(seed):
    net = untidy_network(seed)
    graph = nx.DiGraph(list(net.G))
    source, target = module = list(net.G)[seed % len(net.G)]

    def isolated(measured):
        rest = graph.subgraph(set(graph) - set(measured) | {source, target}).copy()
        rest.remove_edge(*module)
        return not any(nx.has_path(rest, one, target) for one in [source, *rest.successors(target)])

    others = [node for node in net.nodes if node not in module]
    fewest = min(
        size for size in range(len(others) + 1) if any(map(isolated, combinations(others, size)))
    )
    result = net.nodes_to_measure(module)
    assert len(result.nodes) == len(result.paths) + 2 == fewest + 2
    assert isolated(result.nodes)

    measured = some_nodes(net, seed)
    check = net.check_parallel_paths(module, measured)
    assert check.ok == (isolated(measured) and set(module) <= set(measured))
    assert net.check_parallel_paths(module, [*measured, *check.also_measure]).ok
    for path in check.open_paths:
        assert nx.is_path(graph, path)
        assert (path[0] in module, path[-1]) == (True, target)
        assert not set(path[1:-1]) & set(measured)


def test_bad_arguments(six_node):
    with pytest.raises(dn.DynnetError, match="empty"):
        six_node.immerse([])
    with pytest.raises(dn.DynnetError, match="no edge"):
        six_node.nodes_to_measure(("w1", "w2"))


def test_a_removed_bottleneck_that_the_checks_cannot_see_warns():
    net = structure_of("p>x q>x x>a x>b a>c b>c", "p q")
    with pytest.warns(dn.errors.AccuracyWarning, match="modules into 'c'.*Keep 'x'"):
        net.immerse(["a", "b", "c"])
    assert not net.immerse(["a", "b", "c", "x"]).check_identifiability().ok
