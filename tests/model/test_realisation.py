import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import dynnet as dn
from tests.oracles import closed_loop_at, random_networks

Z = 1.1 * np.exp(0.4j)


@given(random_networks())
def test_state_space_is_the_closed_network(net):
    net = net.with_edges(R={("r1", "w2"): dn.lag_tf([1, 0.3], [1, -0.5])})
    system = net.to_statespace()
    assert_allclose(system(Z), closed_loop_at(net, Z), atol=1e-10)
    assert system.input_labels == [*net.excitations, *net.noise_sources]
    assert system.output_labels == list(net.nodes)


def test_algebraic_loops_are_solved_unless_ill_posed():
    net = dn.DynamicNetwork({("a", "b"): dn.lag_tf([0.5, 0.1]), ("b", "a"): -3}, {("r", "a"): 1})
    assert_allclose(net.to_statespace()(Z), closed_loop_at(net, Z))
    with pytest.raises(dn.DynnetError, match=r"not well-posed.*'a', 'b'"):
        net.with_edges({("b", "a"): 2}).to_statespace()


def test_both_halves_of_a_pi_controller_share_its_integrator(tank):
    control = dn.lag_tf([0.5, -0.4], [1, -1])
    filtered = control * dn.lag_tf([0.2], [1, -0.8])
    net = tank.with_edges({("tank", "pump"): dn.Known(-control)}, {("setpoint", "pump"): filtered})
    system = net.to_statespace()
    assert_allclose(system(Z), closed_loop_at(net, Z))
    assert np.abs(system.poles()).max() < 0.99
    assert system.dt == 0.5


def test_dots_in_names_become_underscores_without_a_clash():
    net = dn.DynamicNetwork(
        {("TI101.PV", "TI101_PV"): dn.lag_tf([0, 1])}, {("FC1.SP", "TI101.PV"): 1}
    )
    system = net.to_statespace()
    assert (system.input_labels, system.output_labels) == (["FC1_SP"], ["TI101_PV_", "TI101_PV"])


@pytest.mark.parametrize("names", [{"e1": "z"}, {"e1": "e2", "e2": "e1"}, {"e2": "a", "w1": "v"}])
@pytest.mark.parametrize("copy", [True, False])
def test_a_relabelled_graph_keeps_each_variance_with_its_source(names, copy):
    net = dn.catalog.six_node().with_leading(["w1", "w6", "w3", "w4"])
    swaps = set(names) == set(names.values())
    graph = nx.relabel_nodes(net.to_networkx(), names, copy=copy or swaps)
    back, expected = dn.DynamicNetwork.from_networkx(graph), net.renamed(names)
    assert back.with_node_order(expected.nodes) == expected


def test_a_new_noise_vertex_takes_no_other_ones_variance():
    graph = dn.catalog.six_node().to_networkx()
    graph.remove_node("e1")
    graph.add_node("new", kind="noise")
    graph.add_edge("new", "w1", tf=1)
    with pytest.raises(dn.errors.NetworkError, match="nothing for 'new'"):
        dn.DynamicNetwork.from_networkx(graph)
