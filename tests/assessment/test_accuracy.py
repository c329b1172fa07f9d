import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import dynnet as dn
from tests.conditions import in_units
from tests.oracles import random_networks, seeds


def fir(taps, noise=0.5):
    return dn.DynamicNetwork(
        {("u", "y"): dn.lag_tf([0, *taps])},
        {("r", "u"): 1},
        {("e", "y"): 1},
        noise_covariance=[noise],
    )


@pytest.mark.parametrize(("excited", "published"), [(None, 0.054), (["w5", "w6"], 0.47)])
def test_the_bound_of_the_papers_example(excited, published):
    result = dn.catalog.six_node(excited).predict_accuracy(1000, 5)
    assert 1000 * result.error("G") == pytest.approx(published, rel=0.05)
    assert [edge.key for edge in result if edge.matrix == "G" and edge.coefficient_error] == [
        ("w4", "w1")
    ]


@pytest.mark.parametrize(("zero", "pole"), [(0.52, 0.41), (0.3, -0.995), (2.0, -0.3)])
def test_the_closed_form_of_an_arma_process(zero, pole):
    net = dn.DynamicNetwork(
        {}, H={("e", "y"): dn.lag_tf([1, zero], [1, pole])}, noise_covariance=[7]
    )
    edge = net.predict_accuracy(100)["e", "y"]
    # A zero outside the circle is its mirror image in another parametrisation.
    c, slope = (zero, 1) if zero < 1 else (1 / zero, zero**2)
    common = (1 - c * pole) ** 2 / (c - pole) ** 2 / 100
    assert_allclose(edge.num_stderr**2, [0, common * (1 - c**2) * slope**2], rtol=1e-4)
    assert_allclose(edge.den_stderr**2, [0, common * (1 - pole**2)], rtol=1e-4)


def test_the_closed_form_of_least_squares_for_each_kind_of_spectrum():
    net, shape = fir([1, 2]), dn.lag_tf([1], [1, -0.6])
    assert_allclose(net.predict_accuracy(100, 4).covariance, 0.5 / 400 * np.eye(2), atol=1e-12)
    assert net.predict_accuracy(100, 4)["u", "y"].relative_h2_error == pytest.approx(
        np.sqrt(1 / 400 / 5)
    )
    expected = 0.5 / 100 * np.linalg.inv(np.array([[1, 0.6], [0.6, 1]]) / 0.64)
    assert_allclose(net.predict_accuracy(100, {"r": shape}).covariance, expected, rtol=1e-6)
    signal = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=100_000)) + 50
    assert_allclose(
        net.predict_accuracy(100, dn.Dataset({"r": signal})).covariance, expected, rtol=0.03
    )


def innovations(net, edges, data):
    """ε_a and ε_b - Γ ε_a in the time domain, by truncated series for the inverse of H_a."""
    rank = net.noise_rank

    def into(node, signals):
        return sum(
            (lfilter(*edges[s, t], signals[s]) for s, t in edges if t == node and s in signals), 0
        )

    measured = {name: data[name] for name in net.nodes + net.excitations}
    v = np.array([data[node] - into(node, measured) for node in net.nodes])
    e = {name: data[name] for name in net.noise_sources}
    for _ in range(40):
        for name, node, values in zip(net.noise_sources, net.nodes, v, strict=False):
            e[name] = e[name] + lfilter(*edges[name, node][::-1], values - into(node, e))
    rest = [values - into(node, e) for node, values in zip(net.nodes[rank:], v[rank:], strict=True)]
    return np.linalg.solve(np.linalg.cholesky(net.noise_covariance), list(e.values())), np.array(
        rest
    )


@pytest.mark.parametrize(
    ("nodes", "rank", "seed"), [(2, 2, 0), (3, 3, 1), (3, 2, 2), (4, 3, 3), (4, 3, 4)]
)
def test_the_bound_equals_one_from_simulated_gradients(nodes, rank, seed):
    net = dn.catalog.random_network(nodes, rank, correlated=True, gamma_entries=1, seed=seed)
    result = net.predict_accuracy(20_000)
    data = net.simulate(20_000, seed=0, include_noise=True)

    def moved(one, step):
        edges = {k: [e.num.copy(), e.den.copy()] for k, e in {**net.G, **net.R, **net.H}.items()}
        edges[one.key][one.polynomial == "den"][one.lag] += step
        return innovations(net, edges, data)

    pairs = [(moved(one, 1e-5), moved(one, -1e-5)) for one in result.coefficients]
    inside, outside = (
        np.array([(up[part] - down[part]).ravel() / 2e-5 for up, down in pairs]) for part in (0, 1)
    )
    # The exact relation, as a penalty that is stiff beside the noise.
    expected = np.linalg.inv(inside @ inside.T + 1e9 * outside @ outside.T)
    assert_allclose(np.diag(result.covariance), np.diag(expected), rtol=0.1, atol=1e-7)


@pytest.mark.slow
def test_the_prediction_for_algorithm_1_matches_monte_carlo(six_node):
    errors = [
        six_node.identify_multistep(six_node.simulate(4000, excitation_variance=5, seed=seed))
        .compare(six_node)
        .error("G")
        for seed in range(60)
    ]
    assert np.mean(errors) == pytest.approx(
        six_node.predict_accuracy(4000, 5, estimator="multistep").error("G"), rel=0.25
    )


@settings(max_examples=25)
@given(random_networks(most_nodes=5), seeds)
def test_relative_errors_do_not_depend_on_units_or_order_and_the_bound_is_below_algorithm_1(
    net, seed
):
    generator = np.random.default_rng(seed)
    unit = dict(zip(net.nodes, 10 ** generator.uniform(-6, 5, len(net.nodes)), strict=True))
    other = in_units(net, unit).with_node_order(generator.permutation(net.nodes))
    first, second = net.predict_accuracy(1), other.predict_accuracy(1)
    rowwise = net.predict_accuracy(1, estimator="multistep")
    for key in net.G:
        assert second[key].relative_h2_error == pytest.approx(
            first[key].relative_h2_error, rel=0.01, abs=1e-3
        )
        assert first[key].coefficient_error <= rowwise[key].coefficient_error * 1.001


def test_what_the_experiment_cannot_determine_is_infinite():
    sine = {"r": np.sin(2 * np.pi * np.arange(1000) / 20)}
    assert fir([1, 2]).predict_accuracy(1000, sine).error() < 1
    with pytest.warns(dn.errors.AccuracyWarning, match=r"cannot determine G\['u', 'y'\]"):
        result = fir([1, 2, 3]).predict_accuracy(1000, sine)
    assert result.error() == np.inf
    with pytest.raises(dn.DynnetError, match="No number of samples"):
        result.samples_needed(0.1)


def test_samples_needed_are_just_enough(tank):
    result = tank.predict_accuracy(100)
    for wanted, attribute in [
        ({"relative_h2_error": 0.01}, "relative_h2_error"),
        ({"stderr": 0.01}, "largest_stderr"),
    ]:
        needed = result.samples_needed(**wanted)
        enough, short = (
            getattr(tank.predict_accuracy(n)["pump", "tank"], attribute)
            for n in (needed, needed - 1)
        )
        assert enough <= 0.01 < short
    assert result.samples_needed(stderr=0.01, edges=[("inflow", "tank")]) > needed


def test_the_ranking_agrees_with_separate_predictions():
    net = dn.catalog.six_node(["w5", "w6"])
    ranking = net.rank_excitations(1000, 5)
    errors = {
        node: net.with_excitations(node).predict_accuracy(1000, 5)["w4", "w1"].relative_h2_error
        for node in net.nodes
    }
    assert ranking.nodes[0] == min(errors, key=errors.get) == "w4"
    present = net.predict_accuracy(1000, 5)["w4", "w1"].relative_h2_error
    assert ranking.candidates[0].gain == pytest.approx((present / errors["w4"]) ** 2)


def test_a_candidate_that_makes_a_module_identifiable_comes_first():
    ranking = fir([1]).without_edges(("r", "u")).rank_excitations(100, candidates={"y": 9, "u": 1})
    assert [(one.node, one.gain) for one in ranking.candidates] == [("u", np.inf), ("y", None)]


def test_bad_input(tank):
    for net, message in [
        (tank.structure(), "value on every edge"),
        (tank.with_noise(None), "H=None"),
    ]:
        with pytest.raises(dn.DynnetError, match=message):
            net.predict_accuracy(100)
    for excitation, message in [
        (-1, "variance of 'setpoint'"),
        ({"setpiont": 1}, "Did you mean"),
        (dn.lag_tf([1], [1, -1]), "unstable filter"),
    ]:
        with pytest.raises(dn.DynnetError, match=message):
            tank.predict_accuracy(100, excitation)
    with pytest.raises(dn.DynnetError, match="unstable"):
        tank.with_edges({("tank", "pump"): dn.lag_tf([0, 5])}).predict_accuracy(100)


def test_a_list_of_variances_is_no_signal_and_one_signal_for_all_warns(six_node):
    with pytest.raises(dn.DynnetError, match="variances by name"):
        six_node.predict_accuracy(1000, [1, 2, 3, 4, 5, 6])
    with pytest.warns(dn.errors.AccuracyWarning, match="'r1' with 'r2'"):
        six_node.predict_accuracy(1000, np.random.default_rng(0).normal(size=1000))


def test_candidates_are_as_strong_as_the_excitations_given(tank):
    by_name, for_all = (tank.rank_excitations(1e3, given) for given in ({"setpoint": 1e-4}, 1e-4))
    assert by_name.candidates[0].gain == pytest.approx(for_all.candidates[0].gain)
