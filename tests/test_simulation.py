import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import dynnet as dn
from tests.oracles import random_networks, seeds, simulate_by_sample


def assert_obeys_the_equations(net, data):
    inputs = {name: data[name] for name in net.excitations + net.noise_sources}
    expected = simulate_by_sample(net, inputs)
    for node in net.nodes:
        assert_allclose(data[node], expected[node], atol=1e-10)


@given(random_networks(most_nodes=5), st.integers(1, 100), seeds)
def test_simulation_obeys_the_difference_equations(net, samples, seed):
    net = net.with_edges(R={("r1", "w2"): dn.lag_tf([1, 0.3], [1, -0.5])})
    assert_obeys_the_equations(net, net.simulate(samples, seed=seed, include_noise=True))


def test_a_large_network_too():
    net = dn.catalog.random_network(120, 90, seed=0)
    assert_obeys_the_equations(net, net.simulate(12, seed=0, include_noise=True))


def test_a_static_network():
    data = dn.DynamicNetwork({("a", "b"): 3}, {("r", "a"): 2}).simulate(r={"r": [1, -1]})
    assert data["b"].tolist() == [6, -6]


def test_seeds_repeat_and_given_signals_leave_the_other_draws_alone(six_node):
    first = six_node.simulate(50, seed=1, include_noise=True)
    assert first == six_node.simulate(50, seed=1, include_noise=True)
    assert first != six_node.simulate(50, seed=2, include_noise=True)
    second = six_node.simulate(r={"r2": np.ones(50)}, seed=1, include_noise=True)
    assert_array_equal(second["r2"], np.ones(50))
    assert_array_equal(second["r3"], first["r3"])
    assert_array_equal(second["e1"], first["e1"])
    assert list(six_node.simulate(5)) == [*six_node.nodes, *six_node.excitations]


def test_drawn_signals_have_the_declared_covariance_even_beside_given_ones():
    covariance = [[2, 1], [1, 1]]
    net = dn.DynamicNetwork(
        {}, {("r", "c"): 1}, {("e", "a"): 1, ("f", "b"): 1}, noise_covariance=covariance
    )
    given_noise = {"e": np.random.default_rng(5).normal(0, np.sqrt(2), 100_000)}
    for e in (None, given_noise):
        data = net.simulate(100_000, e=e, excitation_variance={"r": 5}, seed=0)
        assert_allclose(np.cov(data["a"], data["b"]), covariance, atol=0.03)
        assert data["c"].var() == pytest.approx(5, rel=0.02)


def test_burn_in_starts_a_running_plant(tank):
    long, short = tank.simulate(150, seed=0), tank.simulate(50, burn_in=100, seed=0)
    assert_array_equal(short["tank"], long["tank"][100:])
    assert short.dt == 0.5


def test_an_unstable_module_in_a_stable_loop_simulates_and_alone_does_not():
    alone = dn.DynamicNetwork({("u", "y"): dn.lag_tf([0, 1], [1, -1.1])}, {("r", "u"): 1})
    assert alone.with_edges({("y", "u"): dn.Known(-0.6)}).simulate(5000, seed=0)["y"].std() < 2
    with pytest.raises(dn.DynnetError, match=r"unstable.*1\.1.*'u' -> 'y'"):
        alone.simulate(10)


def test_an_unstable_loop_is_named(tank):
    with pytest.raises(dn.DynnetError, match=r"unstable.*'pump' -> 'tank', 'tank' -> 'pump'"):
        tank.with_edges({("tank", "pump"): dn.lag_tf([0, 5])}).simulate(10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a length"),
        ({"samples": 0}, "at least 1"),
        ({"samples": 2.5}, "whole number"),
        ({"r": {"setpiont": [1, 2]}}, "Did you mean 'setpoint'"),
        ({"r": {"inflow": [1, 2]}}, "no excitation 'inflow'"),
        ({"r": np.ones(5)}, "by name"),
        ({"samples": 3, "r": {"setpoint": [1, 2]}}, "'setpoint' has 2 samples"),
        ({"r": {"setpoint": [1, 2]}, "e": {"inflow": [1]}}, "'inflow' has 1 samples"),
        ({"r": {"setpoint": [1, np.nan]}}, "'setpoint'.*row 1"),
        ({"r": dn.Dataset({"setpoint": [1, 2]}, dt=1)}, "Mixed sample times"),
        ({"samples": 3, "seed": -1}, "seed"),
        ({"samples": 3, "excitation_variance": -1}, "positive"),
    ],
)
def test_bad_arguments(tank, arguments, message):
    with pytest.raises(dn.DynnetError, match=message):
        tank.simulate(**arguments)


def test_a_structure_cannot_be_simulated(tank):
    with pytest.raises(dn.DynnetError, match=r"G\['pump', 'tank'\]"):
        tank.structure().simulate(10)


def test_the_noise_is_no_copy_of_an_excitation_drawn_with_the_same_seed(tank):
    r = np.random.default_rng(0).normal(size=1000)
    data = tank.simulate(r={"setpoint": r}, seed=0, include_noise=True)
    assert abs(np.corrcoef(r, data["inflow"])[0, 1]) < 0.15


@pytest.mark.parametrize("poles", [[0.99] * 2, [0.99] * 3, [0.95] * 6, [0.98] * 5, [0.8] * 10])
def test_many_slow_poles_in_one_edge_lose_no_accuracy(poles):
    den = np.poly(poles)
    data = dn.DynamicNetwork({}, {("r", "y"): dn.lag_tf([1], den)}).simulate(5000, seed=0)
    expected = lfilter([1], den, data["r"])
    assert_allclose(data["y"], expected, atol=1e-7 * np.abs(expected).max())
