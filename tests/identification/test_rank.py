import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynnet as dn
from tests import transcription
from tests.oracles import random_networks, seeds


def test_singular_values_are_the_papers(six_node):
    data = six_node.simulate(50_000, excitation_variance=5, seed=0)
    values = six_node.estimate_noise_rank(data, arx_order=40).report.rank.singular_values
    assert_allclose(values[:4], [0.59, 0.40, 0.39, 0.10], atol=0.015)
    assert values[4] < 1e-9


def test_singular_values_are_the_transcriptions(six_node, six_node_data):
    step = six_node.estimate_noise_rank(six_node_data, arx_order=30).report.rank
    expected = transcription.singular_values(six_node, six_node_data, 30)
    assert_allclose(step.singular_values, expected, rtol=0.01, atol=1e-8)


@given(random_networks(most_nodes=9), seeds, st.booleans())
def test_rank_gamma_and_covariance_of_random_networks(net, seed, rounded):
    data = net.simulate(1078, burn_in=100, seed=seed)
    if rounded:
        data = {name: values.round(2) for name, values in data.items()}
    found = net.estimate_noise_rank(data)
    assert found.noise_rank == net.noise_rank
    assert (found.H, found.nodes) == (None, net.nodes)
    truth = net.noise_model(found.noise_model().leading)
    assert_allclose(found.gamma, truth.gamma, atol=0.02)
    assert_allclose(np.diag(found.noise_covariance), np.diag(truth.covariance), rtol=0.25)


@pytest.mark.parametrize("variances", [[1e-7] * 4, [1, 1e-2, 1e-4, 1e-6], [100] * 4])
def test_weak_noise_is_still_noise(six_node, variances):
    net = six_node.with_noise(six_node.H, variances)
    assert net.estimate_noise_rank(net.simulate(3000, seed=0)).noise_rank == 4


def test_strongly_correlated_noise_has_full_rank(tank):
    net = tank.with_noise({("e", "tank"): 1, ("f", "pump"): 1}, [[1, 0.995], [0.995, 1]])
    assert net.estimate_noise_rank(net.simulate(2000, seed=0)).noise_rank == 2


def test_a_little_sensor_noise_makes_the_rank_unclear_until_it_is_given(six_node, six_node_data):
    generator = np.random.default_rng(0)
    data = {name: x + generator.normal(0, 0.005, len(x)) for name, x in six_node_data.items()}
    with pytest.warns(dn.errors.RankWarning, match="unclear.*rank=") as caught:
        found = six_node.estimate_noise_rank(data)
    assert not found.report.rank.clear
    assert found.report.warnings == (str(caught[0].message),)
    assert caught[0].filename == __file__
    settled = six_node.estimate_noise_rank(data, rank=4)
    assert settled.estimate_noise_topology(data).compare(six_node).dis == 0


def test_a_declared_rank_that_the_data_contradict_warns(six_node, six_node_data):
    with pytest.warns(dn.errors.RankWarning, match="given as 2, but the data show 4"):
        six_node.estimate_noise_rank(six_node_data, rank=2)


def test_ties_go_to_the_declared_order_unless_overridden(six_node, six_node_data):
    def leading(net, **options):
        return net.estimate_noise_rank(six_node_data, **options).noise_model().leading

    assert leading(six_node) == ("w1", "w2", "w3", "w4")
    assert leading(six_node.with_node_order(six_node.nodes[::-1])) == ("w6", "w5", "w4", "w1")
    assert leading(six_node, leading=["w1", "w6", "w3", "w4"]) == ("w1", "w6", "w3", "w4")
    with pytest.raises(dn.DynnetError, match="cannot be the leading nodes"):
        leading(six_node, leading=["w1", "w6", "w2", "w4"])


@pytest.mark.parametrize("keep_noise", [True, False])
def test_a_node_that_is_not_minimum_phase_does_not_lead(keep_noise):
    net = dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0, 0.5], [1, -0.5])},
        {("r", "a"): 1, ("s", "b"): 1},
        {("e", "a"): dn.lag_tf([1, 2]), ("e", "b"): dn.lag_tf([2, 1])},
    )
    fit = net.structure(keep_noise).identify_multistep(net.simulate(3000, seed=0))
    assert fit.noise_model().leading == ("b",)
    assert fit.compare(net).error("H") < 0.01


def test_a_clearly_sparser_basis_wins_over_the_declared_order():
    # With w1 leading in place of w2 or w3, either source would reach every node.
    delayed = dn.lag_tf([0, 0.5], [1, -0.3])
    H = {
        ("e1", "w1"): dn.lag_tf([1, 0.4]),
        ("e2", "w1"): dn.lag_tf([0.8, -0.3]),
        ("e1", "w2"): dn.lag_tf([1, 0.6]),
        ("e2", "w3"): dn.lag_tf([1, -0.6]),
        ("e1", "w4"): delayed,
        ("e2", "w5"): delayed,
    }
    net = dn.catalog.random_network(5, seed=0).with_noise(H)
    assert set(net.estimate_noise_topology(net.simulate(4000, seed=0)).H) == set(H)


def test_rounding_that_a_known_controller_passes_on_is_no_noise(tank):
    control = dn.lag_tf([0.6, -0.45], [1, -1])
    net = tank.with_edges({("tank", "pump"): dn.Known(-control)}, {("setpoint", "pump"): control})
    for seed in range(4):
        frame = net.simulate(4000, burn_in=300, seed=seed).to_frame().add([40, 300, 300])
        assert net.estimate_noise_rank(frame.astype("float32")).noise_rank == 1


@pytest.mark.parametrize("arx_order", [None, 6, 7])
def test_weak_noise_is_found_where_the_last_lag_matters(arx_order):
    G = {("u", "y"): dn.lag_tf([0, 1, 0, 0, 0, 0, 1])}
    net = dn.DynamicNetwork(G, {("r", "u"): 1}, {("e", "y"): 1e-3})
    assert net.estimate_noise_rank(net.simulate(2000, seed=0), arx_order).noise_rank == 1
