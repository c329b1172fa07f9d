import numpy as np
import pytest
from hypothesis import given

import dynnet as dn
from tests.oracles import matrix_at, random_networks


@given(random_networks(most_nodes=15))
def test_random_networks_are_stable_with_minimum_phase_noise(net):
    assert np.abs(net.to_statespace().poles()).max() < 1
    assert all(item.ok for item in net.check_assumptions().items[:7])
    rank = net.noise_rank
    assert net.noise_model().leading == net.nodes[:rank]
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 30))
    determinants = [
        np.linalg.det(matrix_at(net.H, net.nodes, net.noise_sources, z)[:rank]) for z in circle
    ]
    assert np.unwrap(np.angle(determinants))[-1] == pytest.approx(0, abs=1e-6)


def test_random_networks_are_seeded_and_have_a_general_gamma():
    net = dn.catalog.random_network(30, 12, seed=3)
    assert net == dn.catalog.random_network(30, 12, seed=3)
    assert net != dn.catalog.random_network(30, 12, seed=4)
    assert net.H == dn.catalog.random_network(30, 12, seed=3, excited=["w1"]).H
    assert set(np.count_nonzero(net.gamma, axis=1)) == {1, 2}
    assert net.gamma.min() < 0 < net.gamma.max()
    assert dn.catalog.random_network(1, seed=0).nodes == ("w1",)


def test_bad_arguments():
    with pytest.raises(dn.DynnetError, match="no node 'w7'"):
        dn.catalog.six_node(["w7"])
    with pytest.raises(dn.DynnetError, match="exceeds"):
        dn.catalog.random_network(3, 4)
