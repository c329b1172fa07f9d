"""The choice between maximum likelihood and the output error, and the output error itself."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, signal

import dynnet as dn
from dynnet import errors
from dynnet.identification.focus import contradiction as contradictions
from dynnet.identification.focus import linearised
from dynnet.identification.focus.contradiction import contradiction
from dynnet.identification.focus.network_error import NetworkFit, NetworkOutputError
from dynnet.identification.focus.row_error import RowError, RowFit
from dynnet.identification.focus.rows import ScaledNetwork
from dynnet.identification.focus.timeline import Timeline
from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.parametrisations.shared_poles import SharedPoles
from tests import plants

EDGE = dn.DynamicNetwork({}, {("u", "y"): dn.Unknown()})
LOOP = dn.DynamicNetwork(
    {("a", "b"): dn.lag_tf([0, 0.3], [1, -0.6]), ("b", "a"): dn.lag_tf([0, -0.3], [1, -0.5])},
    {("r", "a"): 1, ("s", "b"): 1},
    {("e", "a"): dn.lag_tf([0.5], [1, -0.7]), ("f", "b"): dn.lag_tf([0.5], [1, -0.7])},
)
quietly = pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")


def gain(edge):
    return edge.num.sum() / edge.den.sum()


def scaled(net, data):
    return ScaledNetwork.of(net._model, [dn.Dataset(dict(data))])


def step_test(seed, before, samples=300):
    generator, u = np.random.default_rng(seed), np.r_[np.zeros(before), np.ones(samples - before)]
    first = signal.lfilter([0] * 7 + [0.05], [1, -0.96], u)
    second = signal.lfilter([0, 0.05], [1, -0.9], first)
    noise = 0.01 * generator.normal(size=(2, samples))
    return {"u": 3 + u, "y": 20 + first + noise[0], "z": second + noise[1]}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_the_network_error_is_that_of_a_simulation_and_has_its_derivative(seed):
    plant = dn.catalog.random_network(4, seed=seed)
    data = scaled(plants.graph_of(plant), plant.simulate(200, seed=seed))
    for values in data.signals.values():
        values[0] = 0.0
    terms = {("G", *k): Term("G", *k, e.num, e.den, e.delay) for k, e in plant.G.items()}
    rows = tuple(data.row_of(node, terms) for node in data.unknown)
    size = sum(len(row.parameters) for row in rows)
    fit = NetworkFit(NetworkOutputError(data, np.zeros(size), np.zeros((size, size))), rows)

    inputs = {name: data.signals[name] * data.units[name] for name in plant.excitations}
    simulated = plant.with_noise({}).simulate(r=inputs)
    for node, residual in zip(data.nodes, fit.residuals, strict=True):
        expected = data.signals[node] - simulated[node] / data.units[node]
        np.testing.assert_allclose(residual, expected - expected.mean(), atol=1e-5)
    slope = optimize.approx_fprime(fit.parameters, lambda x: fit.moved(x).deviance, 1e-5)
    np.testing.assert_allclose(-2 * fit.quadratic.gradient, slope, atol=0.01, rtol=0.01)


def test_a_row_s_held_out_error_is_near_that_of_refitting():
    generator, timeline = np.random.default_rng(0), Timeline((400,))
    u = generator.normal(size=400)
    y = signal.lfilter([0.5, 0.2], [1, -0.8], u) + signal.lfilter([0.3], [1, -0.9], u[::-1])
    start = SharedPoles((0,), (np.array([1, -0.5]),), (2,), (0,))
    fit = RowError(timeline, u[None], y, 0.0).fitted([start])

    def error(x):
        return y - signal.lfilter(x[:2], [1, x[2]], u, zi=x[3:4])[0] - x[4]

    expected = 0.0
    for fold in timeline.folds:
        seen = np.isin(timeline.blocks, fold.fitted)
        x = optimize.least_squares(lambda x, seen=seen: error(x)[seen], [0.5, 0.2, -0.8, 0, 0]).x
        expected += fold.weight * np.mean(error(x)[timeline.blocks == fold.judged] ** 2)
    assert fit.held_out_error == pytest.approx(expected, rel=0.02)
    assert fit.held_out_error > 1.05 * np.mean(fit.residual**2)


def test_the_prior_against_slow_poles_has_its_derivative():
    u, y = np.random.default_rng(0).normal(size=(2, 300))
    error = RowError(Timeline((300,)), u[None], y, 0.0, slowness=0.1)
    fit = RowFit(error, SharedPoles((0,), (np.poly([0.9, 0.5]),), (3,), (0,)))
    slope = optimize.approx_fprime(fit.parameters, lambda x: fit.moved(x).deviance, 1e-7)
    np.testing.assert_allclose(-2 * fit.quadratic.gradient, slope, rtol=1e-3)


def test_the_model_class_is_never_contradicted():
    for seed in range(60):
        plant = dn.catalog.random_network(4, 2 + seed % 3, seed=seed)
        data = plant.simulate(300 + 30 * seed, seed=seed)
        assert contradiction(scaled(plants.graph_of(plant), data)) is None


@pytest.mark.parametrize("fault", ["dynamics", "linearly", "noise"])
def test_each_contradiction_is_named(fault):
    u, e = np.random.default_rng(0).normal(size=(2, 2000))
    ramp = np.linspace(0.7, 1.3, 2000)
    drive = {"dynamics": ramp * u, "linearly": u + 0.1 * u**2, "noise": u}[fault]
    y = signal.lfilter([0, 1], [1, -0.7], drive + 0.3 * e * (ramp**2 if fault == "noise" else 1))
    assert fault in contradiction(scaled(EDGE, {"u": u, "y": y})).text


def test_auto_is_maximum_likelihood_on_the_model_class():
    graph, data = plants.graph_of(LOOP, orders=False), LOOP.simulate(1000, seed=0)
    auto, plain = graph.identify(data), graph.identify(data, focus="prediction")
    assert auto.report.focus.reason == "maximum likelihood explains the data"
    assert auto.report.likelihood.coefficients == plain.report.likelihood.coefficients


def test_noise_of_changing_size_keeps_maximum_likelihood():
    e = np.random.default_rng(0).normal(size=(2, 2000)) * np.linspace(0.3, 1.5, 2000)
    data = LOOP.simulate(2000, e={"e": e[0], "f": e[1]}, seed=0)
    graph = plants.graph_of(LOOP, orders=False)
    assert contradiction(scaled(graph, data)).of_noise
    assert graph.identify(data).report.focus.name == "prediction"


@pytest.mark.slow
def test_the_output_error_is_not_biased_by_a_loop_and_its_intervals_hold():
    graph, held = plants.graph_of(LOOP, orders=False), []
    for seed in range(8):
        fit = graph.identify(LOOP.simulate(1500, seed=seed), focus="simulation")
        for key in LOOP.G:
            true = LOOP.frequency_response(key, frequencies=[0.01, 1]).magnitude
            low, high = fit.frequency_response(key, [0.01, 1], confidence=0.95).magnitude_band
            held += list((low < true) & (true < high))
            assert (high - low < true).all()
    assert np.mean(held) > 0.8


@pytest.mark.parametrize("bias", [0.0, 0.2])
def test_the_covariance_is_the_mean_squared_error_of_an_estimate_off_the_minimum(bias):
    x, noise = np.random.default_rng(0).normal(size=(2, 4000))
    residual = noise - x * (x @ noise) / (x @ x) + bias * x
    series = linearised.Series(np.arange(1), x[None], residual, 1.0)
    found = linearised.covariance([series], np.zeros((1, 1)), 1.0)
    assert found[0, 0] == pytest.approx(1 / (x @ x) + bias**2, rel=0.15)


def test_declared_orders_and_known_edges_are_kept(tmp_path):
    graph = LOOP.structure(keep_noise=False).with_edges(
        G={("b", "a"): dn.Known(LOOP.G["b", "a"].tf)}
    )
    fit = graph.identify([LOOP.simulate(n, seed=n) for n in (900, 1200)], focus="simulation")
    assert fit.G["a", "b"].orders == dn.Unknown(1, 1, 1)
    assert fit.G["b", "a"] == graph.G["b", "a"]
    assert gain(fit.G["a", "b"]) == pytest.approx(0.75, rel=0.15)
    assert fit.validate(LOOP.simulate(1000, seed=1)).ok
    fit.save(tmp_path / "fit.json")
    assert dn.load(tmp_path / "fit.json").report.focus == fit.report.focus
    assert "The focus is on simulation" in str(fit)


@pytest.mark.parametrize("before", [5, 10, 20])
@pytest.mark.parametrize("seed", range(3))
def test_an_early_step_gives_the_gains_of_a_cascade(seed, before):
    graph = dn.DynamicNetwork({("y", "z"): dn.Unknown()}, {("u", "y"): dn.Unknown()})
    with warnings.catch_warnings(action="ignore", category=errors.InformativityWarning):
        fit = graph.identify(step_test(seed, before))
    assert "step test" in fit.report.focus.reason
    assert (gain(fit.R["u", "y"]), gain(fit.G["y", "z"])) == pytest.approx((1.25, 0.5), rel=0.03)


def test_two_early_steps_give_each_edge_its_gain_and_dead_time():
    u, v = (np.arange(300) >= [[20], [35]]).astype(float)
    y = signal.lfilter([0] * 45 + [0.2], [1, -0.9], u) - signal.lfilter([0, 0.05], [1, -0.95], v)
    y += 0.01 * np.random.default_rng(0).normal(size=300)
    graph = dn.DynamicNetwork({}, dict.fromkeys([("u", "y"), ("v", "y")], dn.Unknown()))
    fit = graph.identify({"u": u, "v": v, "y": y})
    assert list(map(gain, fit.R.values())) == pytest.approx([2, -1], rel=0.02)
    assert fit.R["u", "y"].orders == dn.Unknown(1, 1, 45)


def test_a_step_is_seen_through_noise_in_its_log_and_beside_declared_noise():
    data = step_test(0, 10)
    data["u"] = data["u"] + 0.04 * np.random.default_rng(1).normal(size=300)
    graph = dn.DynamicNetwork({}, dict(EDGE.R), {("e", "y"): dn.Unknown(1, 0, 0)})
    with warnings.catch_warnings(action="ignore", category=errors.StabilityWarning):
        assert gain(graph.identify(data).R["u", "y"]) == pytest.approx(1.25, rel=0.04)


def test_a_step_test_finds_an_integrator_and_refine_warns():
    u = (np.arange(300) >= 20).astype(float)
    y = signal.lfilter([0, 0.01], [1, -1], u) + 0.02 * np.random.default_rng(0).normal(size=300)
    with pytest.warns(errors.StabilityWarning, match="integrator"):
        fit = EDGE.identify({"u": u, "y": y})
    np.testing.assert_allclose(fit.R["u", "y"].den, [1, -1], atol=2e-4)
    with pytest.warns(dn.DynnetWarning) as caught:
        fit.refine({"u": u, "y": y})
    assert any("steps so early" in str(one.message) for one in caught)


@quietly
def test_a_long_dead_time_hides_what_came_before_the_record():
    generator = np.random.default_rng(0)
    u = np.repeat(generator.normal(size=60), 20)
    y = signal.lfilter([0] * 150 + [0.2], [1, -0.9], u) + 0.02 * generator.normal(size=1200)
    graph = dn.DynamicNetwork({}, {("u", "y"): dn.Unknown(1, 1, 150)})
    fit = graph.identify({"u": u[300:], "y": y[300:]}, focus="simulation")
    assert gain(fit.R["u", "y"]) == pytest.approx(2, rel=0.01)


def test_a_step_in_the_second_sample_needs_at_rest():
    data = step_test(0, 1)
    with pytest.warns(dn.DynnetWarning) as caught:
        EDGE.identify(data)
    assert any("at_rest=True" in str(one.message) for one in caught)
    assert gain(EDGE.identify(data, at_rest=True).R["u", "y"]) == pytest.approx(1.25, rel=0.03)


def test_a_plant_that_moves_before_the_step_is_not_taken_to_be_at_rest():
    data = step_test(0, 20)
    data["y"] = data["y"] + 0.96 ** np.arange(300)
    with pytest.warns(dn.DynnetWarning) as caught:
        fit = EDGE.identify(data)
    assert any("steps so early" in str(one.message) for one in caught)
    assert "step test" not in fit.report.focus.reason


@quietly
@pytest.mark.parametrize("seed", [1, 2, 5])
def test_a_tank_keeps_its_integrator(seed):
    generator = np.random.default_rng(seed)
    u = np.repeat(generator.choice([-1.0, 1.0], 200), 10)
    y = signal.lfilter([0, 0.1], [1, -1], u + 0.5 * generator.normal(size=2000))
    fit = EDGE.identify({"u": u + 5, "y": y + 0.05 * generator.normal(size=2000)})
    assert fit.report.focus.name == "prediction"
    np.testing.assert_allclose(fit.R["u", "y"].den, [1, -1], atol=1e-3)


@quietly
def test_a_flood_is_no_outlier():
    generator = np.random.default_rng(0)
    rain = generator.exponential(size=4000) * (generator.uniform(size=4000) < 0.02)
    wet = generator.lognormal(0, 1, 4000)
    flow = signal.lfilter(*signal.zpk2tf([], [0.7, 0.7, 0.7, 0.7], 0.01), rain * wet)
    flow += 1e-4 * generator.normal(size=4000)
    assert len(EDGE.identify({"u": rain, "y": flow}).report.likelihood.outliers) < 20


@pytest.mark.parametrize(
    ("graph", "arguments", "message"),
    [
        (LOOP, {"focus": "simulate"}, "simulation"),
        (LOOP, {"focus": "prediction", "at_rest": True}, "at_rest"),
        (LOOP, {"focus": "simulation", "route": "sparse"}, 'route="dense"'),
        (LOOP.with_hidden("b"), {"focus": "simulation"}, "sensor on every node"),
        (
            LOOP.with_edges(R={("s", "b"): dn.lag_tf([1], [1, -1])}),
            {"focus": "simulation"},
            "in balance",
        ),
        (dn.DynamicNetwork(LOOP.G), {"focus": "simulation"}, "no input reaches 'a', 'b'"),
    ],
)
def test_what_rules_out_the_output_error_is_named(graph, arguments, message):
    with pytest.raises(errors.OptionError, match=message):
        graph.identify(LOOP.simulate(300, seed=0), **arguments)


@quietly
@pytest.mark.parametrize(
    ("name", "inputs", "nodes", "least"),
    [
        ("well", "prec evap riv", "head", 82),
        ("dryer", "fuel fan feed", "dry_bulb wet_bulb moisture", 0),
    ],
)
@pytest.mark.slow
def test_measured_plants_are_simulated_beyond_the_fitted_samples(
    measured, name, inputs, nodes, least
):
    data = pd.read_csv(measured / "field" / f"{name}.csv")
    graph = dn.DynamicNetwork(
        {}, {(u, y): dn.Unknown() for u in inputs.split() for y in nodes.split()}
    )
    first, last = data[: 2 * len(data) // 3], data[2 * len(data) // 3 :]
    fit = graph.identify(first)
    assert fit.report.focus.name == "simulation"
    assert np.mean(list(fit.validate(last, before=first).held_out_fit.values())) > least
    assert all(np.abs(np.roots(e.den)).max() < 1 - 0.9 / len(first) for e in fit.R.values())


@pytest.mark.parametrize("delay", [8, 15])
def test_the_output_error_finds_a_module_s_dead_time(delay):
    draws = np.random.default_rng(0)
    u = np.repeat(draws.uniform(-10, 10, 32), 25)
    a = signal.lfilter([0, 0, 0.15], [1, -0.9], u)
    b = signal.lfilter([0] * delay + [0.03], [1, -0.95], a)
    noise = 0.1 * draws.normal(size=(2, 800))
    graph = dn.DynamicNetwork({("a", "b"): dn.Unknown()}, {("u", "a"): dn.Unknown()})
    num = (
        graph.identify({"u": u, "a": a + noise[0], "b": b + noise[1]}, focus="simulation")
        .G["a", "b"]
        .num
    )
    np.testing.assert_allclose(num, [0] * delay + [0.03], atol=0.004)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_a_late_step_leaves_no_doubt_that_there_is_noise(seed):
    u = -10.0 * (np.arange(300) >= 60)
    y = signal.lfilter([0] * 8 + [0.05], [1, -0.967], u)
    y += 0.15 * np.random.default_rng(seed).normal(size=300)
    assert EDGE.identify({"u": u, "y": y}).noise_rank == 1


@pytest.mark.slow
@quietly
def test_the_rod_conducts_backwards_too(measured):
    data = pd.read_csv(measured / "field" / "rod.csv")
    forward = [(f"temp{k}", f"temp{k + 1}") for k in range(2, 6)]
    backward = [(b, a) for a, b in forward]
    graph = dn.DynamicNetwork(
        dict.fromkeys(forward + backward, dn.Unknown()), {("temp1", "temp2"): dn.Unknown()}
    )
    fit = graph.identify(data[: 2 * len(data) // 3])
    assert min(gain(fit.G[key]) for key in backward) > 0.25


@quietly
@pytest.mark.parametrize("seed", range(2))
def test_a_disturbance_at_both_ends_does_not_win_the_choice_for_a_biased_module(seed):
    u, e, f, shared = np.random.default_rng(seed).normal(size=(4, 1500))
    disturbance = signal.lfilter([0.1], [1, -0.95], shared)
    a = signal.lfilter([0, 0.3], [1, -0.7], u * np.linspace(0.5, 1.5, 1500))
    a += disturbance + 0.05 * e
    b = signal.lfilter([0, 0.2], [1, -0.8], a) + disturbance + 0.05 * f
    graph = dn.DynamicNetwork({("a", "b"): dn.Unknown()}, {("u", "a"): dn.Unknown()})
    fit = graph.identify({"u": u, "a": a, "b": b})
    assert "not clearly better" in fit.report.focus.reason
    assert gain(fit.G["a", "b"]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@quietly
def test_the_output_error_s_intervals_hold_on_a_loop_in_strong_noise():
    H = dict.fromkeys(LOOP.H, dn.lag_tf([2], [1, -0.7]))
    plant, held = dn.DynamicNetwork(LOOP.G, LOOP.R, H), []
    graph, frequencies = plants.graph_of(plant), [0.003, 0.1, 1]
    for seed in range(16):
        fit = graph.identify(plant.simulate(1500, seed=seed, burn_in=100), focus="simulation")
        for key in plant.G:
            true = plant.frequency_response(key, frequencies).magnitude
            low, high = fit.frequency_response(key, frequencies, confidence=0.95).magnitude_band
            held += list((low < true) & (true < high))
    assert np.mean(held) > 0.92


def test_the_tests_of_a_long_record_do_not_depend_on_how_it_is_cut(monkeypatch):
    data = scaled(LOOP.structure(), LOOP.simulate(1000, seed=0))
    whole = [chance for chance, _ in contradictions._tests(data, "a")]
    monkeypatch.setattr(contradictions, "_ROWS_AT_A_TIME", 170)
    assert [chance for chance, _ in contradictions._tests(data, "a")] == pytest.approx(whole)
    assert len(whole) == 3
