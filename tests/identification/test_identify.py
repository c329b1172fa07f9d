"""`identify` on simulated plants, whose truth is known."""

import pickle

import control
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import dynnet as dn
from dynnet import errors
from tests import plants
from tests.conditions import in_units


def within_stderr(fit, plant, limit=4.0):
    return np.abs(plants.standardised_errors(fit, plant)).max(initial=0.0) < limit


@pytest.mark.parametrize("excited", [None, ["w5", "w6"]])
@pytest.mark.parametrize("orders", [True, False])
def test_the_six_node_network_comes_back_exact_and_as_good_as_from_the_truth(excited, orders):
    plant = dn.catalog.six_node(excited)
    data = plant.simulate(3873, excitation_variance=5, burn_in=200, seed=3)
    result = plants.graph_of(plant, orders, seed=3).identify(data).compare(plant)
    assert result.dis == 0
    assert max(e.coefficient_error for e in result if e.matrix == "G" and e.target != "w1") < 1e-12
    assert result.error("G") < 1.5 * plant.refine(data).compare(plant).error("G")


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 10_000), st.integers(0, 5))
def test_random_networks_in_any_order_get_their_noise_and_modules(seed, rank):
    plant = dn.catalog.random_network(5, rank, seed=seed)
    data = plant.simulate(3000, excitation_variance=5, burn_in=100, seed=seed)
    fit = plants.graph_of(plant, seed=seed).identify(data)
    assert fit.noise_rank == rank
    assert len(fit.H) <= len(plant.H) + 1
    assert fit.compare(plant).error("G") < 1e-8 + 2 * plant.refine(data).compare(plant).error("G")


def test_the_leading_nodes_give_the_sparsest_h_and_else_follow_the_declared_order():
    H = {
        ("e1", "a"): dn.lag_tf([1, 0.5]),
        ("e2", "b"): dn.lag_tf([1], [1, -0.5]),
        ("e1", "both"): dn.lag_tf([0.8], [1, 0.4]),
        ("e2", "both"): dn.lag_tf([-0.7, -0.3]),
        ("e2", "twin"): dn.lag_tf([2, 0.4]),
    }
    plant = dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0, 0.5])}, H=H, nodes=["a", "b", "both", "twin"]
    )
    plant = plant.with_excitations(*plant.nodes)
    data = plant.simulate(3000, seed=0)
    for nodes, leading in [("both a b twin", ("a", "b")), ("both twin b a", ("twin", "a"))]:
        fit = plants.graph_of(plant).with_node_order(nodes.split()).identify(data)
        assert (fit.noise_model().leading, len(fit.H)) == (leading, 5)
        assert fit.nodes == tuple(nodes.split())


@pytest.mark.parametrize("orders", [True, False])
@pytest.mark.parametrize("plant", [plants.unstable, plants.slow, plants.under_pi_control])
def test_plants_on_which_algorithm_1_fails(plant, orders):
    plant = plant()
    fit = plants.graph_of(plant, orders).identify(plant.simulate(3000, burn_in=1000, seed=1))
    assert fit.structure(keep_noise=False) == plant.structure(keep_noise=False)
    assert within_stderr(fit, plant)
    assert fit.validate(plant.simulate(3000, burn_in=1000, seed=2)).ok


def test_an_unstable_module_is_not_biased_by_strong_noise():
    plant = plants.loop(dn.lag_tf([0, 1], [1, -1.3]), -0.9, variance=1.0)
    fit = plants.graph_of(plant).identify(plant.simulate(20_000, seed=0))
    np.testing.assert_allclose(fit.G["u", "y"].den, [1, -1.3], atol=0.03)


def test_delays_and_unknown_excitation_edges_are_found():
    plant = dn.DynamicNetwork(
        {("u", "y"): dn.lag_tf([0] * 17 + [0.3], [1, -0.8])},
        {("r", "u"): dn.lag_tf([2, 1], [1, -0.5])},
        {("e", "y"): dn.lag_tf([1], [1, -0.7]), ("f", "u"): 1},
        noise_covariance=[0.05, 0.1],
    )
    graph = dn.DynamicNetwork({("u", "y"): dn.Unknown()}, {("r", "u"): dn.Unknown()})
    fit = graph.identify(plant.simulate(2000, burn_in=100, seed=0))
    assert fit.G["u", "y"].orders == dn.Unknown(1, 1, 17)
    assert fit.R["r", "u"].orders == dn.Unknown(2, 1, 0)
    assert [edge.orders for edge in fit.H.values()] == [dn.Unknown(1, 0, 0), dn.Unknown(1, 1, 0)]


def test_orders_that_are_too_high_do_no_harm_beyond_variance(tank):
    generous = tank.with_edges({("pump", "tank"): dn.Unknown(3, 3, 1)})
    fits = [generous.identify(tank.simulate(3000, seed=seed)) for seed in range(8)]
    assert all(len(fit.G["pump", "tank"].den) == 4 for fit in fits)
    squares = [fit.compare(tank)["pump", "tank"].h2_error ** 2 for fit in fits]
    right = [tank.refine(tank.simulate(3000, seed=seed)).compare(tank) for seed in range(8)]
    # Three times as many coefficients have three times the variance.
    assert np.mean(squares) < 3 * np.mean([one["pump", "tank"].h2_error ** 2 for one in right])
    assert any("higher than the data need" in " ".join(str(fit).split()) for fit in fits)


def test_a_declared_h_keeps_its_names_orders_and_known_edges(tank):
    data = tank.simulate(3000, seed=0)
    assert tank.identify(data).structure() == tank.structure()
    known = tank.with_noise({("inflow", "tank"): dn.Known(dn.lag_tf([2, 1], [1, -0.3]))})
    fit = known.identify(data)
    assert fit.H == known.H
    assert fit.noise_covariance[0, 0] == pytest.approx(0.025, rel=0.1)


def test_values_are_never_used(tank):
    data = tank.simulate(1000, seed=0)
    assert tank.identify(data) == tank.structure().identify(data)


def test_without_any_excitation():
    plant = dn.catalog.six_node([])
    with pytest.warns(errors.InformativityWarning):
        fit = plants.graph_of(plant).identify(plant.simulate(5000, burn_in=200, seed=0))
    assert fit.compare(plant).error("G") < 5e-3


def test_units_change_nothing():
    plant = dn.catalog.random_network(3, 2, seed=4)
    data = plant.simulate(1500, excitation_variance=5, burn_in=100, seed=0)
    unit = {"w1": 1e-6, "w2": 3.0, "w3": 1e5}
    scaled = {name: values * unit.get(name, 1) for name, values in data.items()}
    first = plants.graph_of(plant).identify(data)
    second = plants.graph_of(in_units(plant, unit)).identify(scaled)
    assert in_units(second, {k: 1 / v for k, v in unit.items()}).compare(first).error("G") < 1e-8


def test_experiments_have_their_own_operating_points_and_states(tank):
    points = [{"tank": 5.0, "pump": -3.0, "setpoint": 1.0}, {"tank": -80.0}, {"pump": 9.0}]
    data = [
        tank.with_operating_point(point).simulate(400 + 31 * seed, burn_in=50, seed=seed)
        for seed, point in enumerate(points)
    ]
    fit = plants.graph_of(tank).identify(data)
    assert within_stderr(fit, tank)
    for found, point in zip(fit.report.likelihood.operating_points, points, strict=True):
        assert dict(found) == pytest.approx(dict.fromkeys(found, 0.0) | point, abs=0.3)
    assert fit.operating_point == fit.report.likelihood.operating_points[0]


def test_an_estimate_simulates_in_the_users_units_and_works_in_python_control(tank):
    plant = tank.with_operating_point({"tank": 50, "pump": 20, "setpoint": 7})
    fit = plants.graph_of(tank).identify(plant.simulate(4000, burn_in=50, seed=0))
    step = {"setpoint": np.r_[np.full(20, 7.0), np.full(60, 9.0)]}
    own, true = (net.with_noise({}).simulate(r=step) for net in (fit, plant))
    np.testing.assert_allclose(own["tank"], true["tank"], atol=0.1)
    assert fit.simulate(3000, seed=1)["tank"].mean() == pytest.approx(50, abs=0.2)
    module = fit.G["pump", "tank"].tf
    assert (module.dt, control.dcgain(module)) == (0.5, pytest.approx(4 / 3, rel=0.05))
    assert dn.DynamicNetwork.from_networkx(fit.to_networkx()) == fit
    assert pickle.loads(pickle.dumps(fit)).report.covariance.shape == fit.report.covariance.shape
    assert not any(fit.structure().operating_point.values())


def test_only_chosen_rows_or_modules(six_node, six_node_data):
    graph = plants.graph_of(six_node)
    fit = graph.identify(six_node_data, modules=[("w4", "w1")], rows=["w3"])
    valued = {key for key, edge in fit.G.items() if not isinstance(edge, dn.Unknown)}
    assert valued == {("w4", "w1"), ("w1", "w3"), ("w5", "w3")}
    assert {key[1] for key, edge in fit.H.items() if not isinstance(edge, dn.Unknown)} == {"w3"}
    assert fit.compare(six_node)["w4", "w1"].coefficient_error < 1e-4
    assert {one.target for one in fit.report.likelihood.coefficients} == {"w1", "w3"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modules": [("tank", "pump")]}, "is known"),
        ({"modules": [("pump", "tnak")]}, "no edge"),
        ({"modules": ("pump", "tank")}, "pairs"),
        ({"rows": ["tnak"]}, "Did you mean 'tank'"),
        ({"rows": []}, "choose nothing"),
    ],
)
def test_a_wrong_choice_of_edges_is_an_error(tank, options, message):
    with pytest.raises(dn.DynnetError, match=message):
        tank.identify(tank.simulate(300, seed=0), **options)


def test_standard_errors_are_those_of_the_bound():
    plant = dn.catalog.random_network(3, 3, seed=2)
    fit = plant.identify(plant.simulate(20_000, seed=0))
    coefficients = fit.report.likelihood.coefficients
    variances = np.diagonal(fit.report.covariance)
    np.testing.assert_allclose(variances, [one.stderr**2 for one in coefficients])
    modules = sum(one.stderr**2 for one in coefficients if one.matrix == "G")
    assert modules == pytest.approx(plant.predict_accuracy(20_000).error("G"), rel=0.15)


@pytest.mark.slow
def test_intervals_and_bands_hold_the_truth_as_often_as_they_claim(tank):
    ratios, inside = [], []
    true = tank.frequency_response(("pump", "tank"), [0.1, 1, 5])
    for seed in range(120):
        fit = tank.refine(tank.simulate(600, burn_in=30, seed=seed))
        ratios += [
            *plants.standardised_errors(fit, tank),
            *plants.standardised_errors(fit, tank, "H"),
        ]
        own = fit.frequency_response(("pump", "tank"), [0.1, 1, 5])
        for value, (low, high) in (
            (true.magnitude, own.magnitude_band),
            (true.phase, own.phase_band),
        ):
            inside += list((low < value) & (value < high))
    assert 0.92 < np.mean(np.abs(ratios) < 1.96) < 0.98
    assert 0.92 < np.mean(inside) < 0.98
    np.testing.assert_allclose(
        true.response, tank.G["pump", "tank"].tf(np.exp(0.5j * true.frequencies))
    )
    assert "not identified" in true.reason


def test_a_missing_standard_error_has_its_reason():
    G = {("a", "y"): dn.lag_tf([0, 1]), ("b", "y"): dn.lag_tf([0, 0, 1])}
    plant = dn.DynamicNetwork(G, {("r", "a"): dn.lag_tf([0, 1]), ("r", "b"): 1}, {("e", "y"): 1})
    with pytest.warns(errors.InformativityWarning):
        fit = plant.identify(plant.simulate(1000, seed=0))
    assert np.isnan(fit.G["a", "y"].num_stderr[1])
    assert "do not determine" in fit.report.likelihood.without_stderr["a", "y"]
    assert fit.frequency_response(("a", "y")).magnitude_band is None


def test_a_record_long_enough_to_be_cut_up(tank):
    fit = plants.graph_of(tank).identify(tank.simulate(70_001, burn_in=50, seed=0))
    assert within_stderr(fit, tank)
    own = sum(one.stderr**2 for one in fit.report.likelihood.coefficients if one.matrix == "G")
    assert own == pytest.approx(tank.predict_accuracy(70_001).error("G"), rel=0.1)


@pytest.mark.parametrize("seed", [5, 79])
def test_a_pole_and_a_zero_are_not_left_exchanged_across_an_exact_relation(six_node, seed):
    fit = six_node.identify(six_node.simulate(300, excitation_variance=5, seed=seed))
    for key in ("e3", "w3"), ("e3", "w5"):
        assert fit.compare(six_node)[key].coefficient_error < 1e-8


def test_a_weak_pair_of_the_noise_does_not_end_on_the_unit_circle(six_node):
    fit = six_node.identify(six_node.simulate(300, excitation_variance=5, seed=4))
    assert abs(fit.H["e1", "w1"].num[1]) < 0.85
    assert "orders of H['e1', 'w1'] are higher than the data need" in " ".join(str(fit).split())


def test_the_initial_state_does_not_spoil_an_exact_relation(six_node):
    fit = six_node.identify(six_node.simulate(1078, excitation_variance=5, seed=61))
    assert max(fit.report.likelihood.residual_variances[node] for node in ("w5", "w6")) < 1e-10
