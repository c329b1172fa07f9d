"""Algorithm 1 on every kind of declaration."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import dynnet as dn
from tests.oracles import random_networks, seeds

PI = dn.lag_tf([0.5, -0.4], [1, -1])
COLOUR = dn.lag_tf([1, 0.5], [1, -0.3])


def worst_h2_error(fit, net, matrices="GRH"):
    edges = [edge for edge in fit.compare(net) if edge.matrix in matrices]
    assert all(edge.status == "both" for edge in edges)
    return max(edge.relative_h2_error or 0 for edge in edges)


@settings(max_examples=20)
@given(random_networks(most_nodes=6), seeds)
def test_every_edge_of_a_random_network_is_recovered(net, seed):
    fit = net.identify_multistep(
        net.simulate(20_000, excitation_variance=5, burn_in=100, seed=seed)
    )
    assert max(edge.h2_error for edge in fit.compare(net)) < 0.1
    assert fit.structure() == net.structure()
    assert_allclose(fit.gamma, net.gamma, atol=1e-3)
    assert_allclose(fit.noise_covariance, net.noise_covariance, atol=0.02)


def test_without_noise_the_modules_are_exact(six_node):
    net = six_node.with_noise({})
    fit = net.structure(keep_noise=False).identify_multistep(net.simulate(2000, seed=0))
    assert (fit.noise_rank, dict(fit.H)) == (0, {})
    assert fit.compare(net).error("G") < 1e-12


@pytest.mark.parametrize("keep_noise", [True, False])
@pytest.mark.parametrize(
    "edges",
    [
        pytest.param({}, id="controller"),
        pytest.param({"G": {("tank", "pump"): dn.Known(-0.5)}}, id="direct term"),
        pytest.param(
            {"G": {("tank", "pump"): dn.Known(-PI)}, "R": {("setpoint", "pump"): PI}}, id="PI"
        ),
        pytest.param(
            {"R": {("setpoint", "pump"): dn.lag_tf([0.5], [1, -0.995]), ("r", "pump"): 2}},
            id="slow R",
        ),
        pytest.param(
            {"R": {("setpoint", "tank"): dn.lag_tf([0, 1]), ("r", "pump"): 1}}, id="one on two"
        ),
        pytest.param(
            {"G": {("pump", "tank"): dn.lag_tf([0] * 25 + [0.2], [1, -0.6])}}, id="dead time"
        ),
        pytest.param(
            {"H": {("inflow", "tank"): dn.lag_tf([0, 0, 2, 1], [1, -0.3])}}, id="delayed H"
        ),
        pytest.param(
            {
                "H": {
                    ("inflow", "tank"): dn.Known(2 * COLOUR),
                    ("inflow", "pump"): dn.lag_tf([1, -0.7]),
                }
            },
            id="known H",
        ),
        pytest.param(
            {"H": {("inflow", "pump"): dn.lag_tf([1, 0.9]), ("e", "pump"): 0.3}}, id="not monic"
        ),
    ],
)
def test_a_running_plant_around_an_operating_point(tank, edges, keep_noise):
    net = tank.with_edges(**edges)
    data = net.simulate(20_000, burn_in=500, seed=0)
    data = {name: values + 20 * index for index, (name, values) in enumerate(data.items(), 1)}
    fit = net.structure(keep_noise).identify_multistep(data)
    assert worst_h2_error(fit, net, "GR") < 0.04
    assert worst_h2_error(fit, net, "H") < 0.15
    assert fit.G["tank", "pump"] == net.G["tank", "pump"]
    assert (fit.nodes, fit.dt) == (net.nodes, 0.5)


def test_known_noise_edges_stay_as_they_are(tank):
    H = {("e", "tank"): 2 * COLOUR, ("e", "pump"): 0.4, ("f", "tank"): 0.5, ("f", "pump"): 1}
    net = tank.with_noise({key: dn.Known(tf) for key, tf in H.items()}, [0.3, 0.7])
    fit = net.identify_multistep(net.simulate(20_000, seed=0))
    assert fit.H == net.H
    assert_allclose(fit.noise_covariance, net.noise_covariance, atol=0.02)


def test_open_orders_and_delays_are_found():
    net = dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0, 0, 0, 0.5, 0.3], [1, -1.2, 0.5])},
        {("r", "a"): dn.lag_tf([1], [1, -0.4])},
        {("e", "a"): 1, ("f", "b"): COLOUR},
        noise_covariance=[0.1, 0.1],
    )
    blank = dn.DynamicNetwork(
        *({key: dn.Unknown() for key in edges} for edges in (net.G, net.R, net.H))
    )
    fit = blank.identify_multistep(net.simulate(5000, seed=0))
    for found, true in [(fit.G, net.G), (fit.R, net.R), (fit.H, net.H)]:
        assert [edge.orders for edge in found.values()] == [edge.orders for edge in true.values()]


def test_noise_orders_are_the_papers_m_c_and_m_d(six_node, six_node_data):
    fit = six_node.structure(keep_noise=False).identify_multistep(
        six_node_data, noise_orders=(1, 1)
    )
    assert fit.H["e1", "w1"].orders == fit.H["e3", "w5"].orders == dn.Unknown(2, 1, 0)
    assert fit.H["e4", "w1"].orders == dn.Unknown(1, 1, 1)
    assert fit.H["e1", "w1"].num[0] == 1


def test_values_are_never_used(six_node, six_node_data):
    wrong = six_node.with_edges(
        *(
            {key: -3 * edge.tf for key, edge in edges.items()}
            for edges in (six_node.G, {}, six_node.H)
        )
    )
    assert wrong.identify_multistep(six_node_data) == six_node.structure().identify_multistep(
        six_node_data
    )


def test_experiments_have_their_own_operating_points(six_node):
    parts = [
        {
            name: x + 30 * seed
            for name, x in six_node.simulate(
                length, excitation_variance=5, burn_in=50, seed=seed
            ).items()
        }
        for seed, length in enumerate([1500, 700, 8, 1800])
    ]
    fit = six_node.structure(keep_noise=False).identify_multistep(parts)
    assert fit.compare(six_node).dis == 0
    assert fit.compare(six_node).error("G") < 3e-3
    assert fit.report.samples == (1500, 700, 8, 1800)


def test_any_container_will_do_and_none_is_changed(tank):
    data = tank.simulate(500, seed=0)
    arrays = {name: values.copy() for name, values in data.items()}
    frame = pd.DataFrame(arrays).assign(comment="ok", when=pd.Timestamp("2020-01-01"))
    before = frame.copy()
    fit = tank.identify_multistep(data)
    assert fit == tank.identify_multistep(arrays) == tank.identify_multistep([frame])
    pd.testing.assert_frame_equal(frame, before)
    for name, values in arrays.items():
        assert_array_equal(values, data[name])


def test_the_sample_time_comes_from_the_data_if_need_be(six_node, six_node_data):
    fit = six_node.identify_multistep(dn.Dataset(six_node_data, dt=0.1))
    assert fit.dt == fit.G["w4", "w1"].tf.dt == 0.1


def test_an_estimate_is_a_network_and_an_edit_drops_its_report(tank):
    fit = tank.identify_multistep(tank.simulate(2000, seed=0))
    copy = pickle.loads(pickle.dumps(fit))
    assert (copy, hash(copy), str(copy.report)) == (fit, hash(fit), str(fit.report))
    assert_array_equal(copy.G["pump", "tank"].num_stderr, fit.G["pump", "tank"].num_stderr)
    assert type(fit.with_excitations("tank")) is dn.DynamicNetwork
    assert (
        np.corrcoef(fit.simulate(500, seed=1)["tank"], tank.simulate(500, seed=1)["tank"])[0, 1]
        > 0.99
    )
