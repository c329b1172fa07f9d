import networkx as nx
import numpy as np
import pytest
from hypothesis import given

import dynnet as dn
from tests.oracles import random_networks


@given(random_networks())
def test_round_trip(net):
    for one in (net, net.structure(), net.structure(keep_noise=False)):
        assert dn.DynamicNetwork.from_networkx(one.to_networkx()) == one


def test_a_bare_graph_is_a_structure():
    net = dn.DynamicNetwork.from_networkx(nx.DiGraph([("a", "b"), ("b", "c")]))
    assert net == dn.DynamicNetwork({("a", "b"): dn.Unknown(), ("b", "c"): dn.Unknown()})


def test_edits_of_the_graph_come_back_and_leave_the_network_alone(tank, six_node):
    graph = tank.to_networkx()
    graph.edges["tank", "pump"]["tf"] = dn.lag_tf([0, -0.1])
    assert dn.DynamicNetwork.from_networkx(graph).G["tank", "pump"] == dn.Known(
        dn.lag_tf([0, -0.1], dt=0.5)
    )
    assert tank.G["tank", "pump"].num[1] == -0.5
    graph = six_node.to_networkx()
    graph.remove_node("e2")
    assert np.diag(dn.DynamicNetwork.from_networkx(graph).noise_covariance).tolist() == [
        0.1,
        0.3,
        0.4,
    ]


def test_bad_graphs(tank):
    with pytest.raises(TypeError, match="DiGraph"):
        dn.DynamicNetwork.from_networkx(nx.Graph([("a", "b")]))
    with pytest.raises(dn.DynnetError, match="ends in an external signal"):
        dn.DynamicNetwork.from_networkx(tank.to_networkx().reverse())
