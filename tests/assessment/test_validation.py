import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynnet as dn
from tests import plants


def running(net, samples=2000, seed=0, **options):
    """Data from a plant in motion, about an operating point that the model is not told."""
    point = {name: 10.0 * index for index, name in enumerate(net.nodes + net.excitations)}
    return net.with_operating_point(point).simulate(samples, burn_in=300, seed=seed, **options)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.integers(1, 4))
def test_the_true_network_predicts_all_but_the_innovation_and_passes(seed, rank):
    net = dn.catalog.random_network(4, rank, seed=seed)
    data = running(net, seed=seed, include_noise=True)
    predicted = net.predict(data)
    for node in net.nodes:
        innovation = sum(
            edge.num[0] * data[source] for (source, to), edge in net.H.items() if to == node
        )
        np.testing.assert_allclose(
            np.diff(data[node] - predicted[node])[100:], np.diff(innovation)[100:], atol=1e-4
        )
    assert net.validate(data).ok


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_without_noise_the_simulation_is_exact_from_any_state(seed):
    net = dn.catalog.random_network(4, 0, seed=seed)
    data = running(net, 300, seed)
    np.testing.assert_allclose(net.predict(data, "simulation")["w1"], data["w1"], atol=1e-4)
    result = net.validate(data)
    assert min(result.simulation_fit.values()) > 99.99
    assert result.ok


def test_the_two_fits_follow_their_closed_forms():
    net = dn.DynamicNetwork(
        {}, {("r", "y"): 2}, {("e", "y"): dn.lag_tf([1], [1, -0.8])}, noise_covariance=[0.36]
    )
    result = net.validate(running(net, 100_000))
    assert result.simulation_fit["y"] == pytest.approx(100 * (1 - np.sqrt(1 / 5)), abs=0.7)
    assert result.prediction_fit["y"] == pytest.approx(100 * (1 - np.sqrt(0.36 / 5)), abs=0.4)


def test_a_prediction_never_looks_ahead_even_with_an_unstable_module():
    net = plants.unstable()
    data = running(net, 20_000).to_frame()
    before = net.predict(data)["y"]
    # A stable predictor pays for the pole outside the circle with its modulus.
    assert np.std(data["y"] - before) == pytest.approx(1.1 * np.sqrt(0.1), rel=0.02)
    data.loc[10_000, "y"] += 5
    change = np.abs(net.predict(data)["y"] - before)
    assert change[200:10_001].max() < 1e-3 < 1 < change[10_001]


@pytest.mark.parametrize(
    ("H", "variance"),
    [
        ({("e", "y"): dn.lag_tf([1, 2])}, 4.0),
        ({("e", "y"): dn.lag_tf([0, 3, 1])}, 9.0),
        ({("e", "y"): dn.lag_tf([1, 1]), ("f", "y"): 1}, (3 + np.sqrt(5)) / 2),
    ],
)
def test_any_noise_model_gets_its_kalman_predictor(H, variance):
    net = dn.DynamicNetwork({}, {("r", "y"): 1}, H)
    result = net.validate(running(net, 30_000))
    assert result.prediction_rms["y"] ** 2 == pytest.approx(variance, rel=0.03)
    assert result.ok


def test_an_integrating_controller_about_an_operating_point():
    net = plants.under_pi_control()
    result = net.validate([running(net, seed=seed) for seed in range(2)])
    assert result.ok
    assert result.prediction_rms["y"] == pytest.approx(0.1, rel=0.05)
    assert len(result.operating_points) == len(net.predict([running(net)] * 2)) == 2


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
@pytest.mark.parametrize(("rank", "seed"), [(4, 0), (4, 1), (4, 2), (3, 3)])
def test_a_module_that_is_missing_from_the_graph_is_named(rank, seed):
    net = dn.catalog.random_network(4, rank, seed=seed)
    missing = list(net.G)[seed]
    fit = plants.graph_of(net.without_edges(missing)).identify(running(net, excitation_variance=5))
    result = fit.validate(running(net, seed=1, excitation_variance=5))
    first = result.findings[0]
    assert not result.ok
    assert (first.kind, first.source, first.node) == ("missing module", *missing)
    assert " -> ".join(missing) in result.verdict


@pytest.mark.parametrize(
    ("change", "kind", "source", "node"),
    [
        (
            lambda n: n.with_edges({("w4", "w1"): dn.lag_tf([0, 0.7], [1, -0.8])}),
            "wrong edge",
            "w4",
            "w1",
        ),
        (lambda n: n.with_edges(R={("r1", "w1"): 1.3}), "wrong edge", "r1", "w1"),
        (lambda n: n.with_edges(H={("e1", "w1"): dn.lag_tf([1, -0.6])}), "noise", None, "w1"),
        (lambda n: n.without_edges(("e4", "w1")), "missing noise", "w4", "w1"),
    ],
)
def test_other_faults_are_told_apart(six_node, six_node_data, change, kind, source, node):
    first = change(six_node).validate(six_node_data).findings[0]
    assert (first.kind, first.source, first.node) == (kind, source, node)


def test_an_unstable_network_still_predicts(tank):
    result = tank.with_edges({("pump", "tank"): dn.lag_tf([0, 4], [1, -0.7])}).validate(
        running(tank)
    )
    assert "unstable" in result.verdict
    assert np.isnan(result.simulation_fit["tank"])
    assert np.isfinite(result.prediction_fit["tank"])
    assert list(result.to_frame()["node"]) == ["pump", "tank"]


def test_bad_input_is_named(tank):
    data = running(tank)
    with pytest.raises(dn.DynnetError, match="validate needs a value"):
        tank.structure().validate(data)
    with pytest.raises(dn.DynnetError, match="Too few samples"):
        tank.validate(data.to_frame()[:3])
    with pytest.raises(dn.DynnetError, match="Did you mean 'simulation'"):
        tank.predict(data, "simulate")
    with pytest.raises(KeyError, match="Did you mean 'tank'"):
        tank.validate(data).simulation_fit["tnak"]
    with pytest.raises(dn.DynnetError, match="Nyquist"):
        tank.frequency_response(("pump", "tank"), [7.0])


def test_a_right_estimate_passes_on_much_longer_fresh_data(tank):
    fresh = running(tank, 6000, seed=99)
    passed = [tank.refine(running(tank, 300, seed)).validate(fresh).ok for seed in range(30)]
    assert sum(passed) >= 28


def test_a_dead_sensor_and_a_module_without_delay_are_named():
    net = dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0, 0.4], [1, -0.8])},
        {("r", "a"): dn.lag_tf([0, 0.5], [1, -0.7])},
        {("e", "a"): 0.1, ("f", "b"): 0.1},
    )
    data = running(net).to_frame()
    assert net.validate(data.assign(b=1.0)).findings[0].kind == "constant"
    first = net.validate(data.assign(b=data["b"] + 0.5 * data["a"])).findings[0]
    assert (first.kind, first.source, first.node) == ("direct term", "a", "b")


def test_noise_at_a_node_without_any_asks_for_an_edge():
    H = {("e", "a"): 1, ("f", "b"): dn.lag_tf([1], [1, -0.8])}
    plant = dn.DynamicNetwork({}, {("u", "a"): 1, ("v", "b"): 1}, H)
    check = plant.with_noise({("e", "a"): 1}).validate(plant.simulate(1000, seed=0))
    assert "No edge of H enters it" in check.verdict
