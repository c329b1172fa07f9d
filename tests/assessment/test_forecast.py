import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import dynnet as dn
from dynnet import errors
from dynnet.assessment import observer
from tests import plain_kalman, plants

LAG = dn.DynamicNetwork(
    {},
    {("u", "y"): dn.lag_tf([0, 0.2], [1, -0.9])},
    {("e", "y"): dn.lag_tf([1], [1, -0.8])},
    noise_covariance=[0.01],
    dt=2,
)


def held(forecast, truth):
    """For each node and step, whether the interval holds."""
    return [(forecast.low[n] <= truth[n]) & (truth[n] <= forecast.high[n]) for n in forecast.mean]


def test_a_first_order_disturbance_has_the_textbook_forecast():
    data = LAG.simulate(20_010, seed=0)
    forecast = LAG.forecast(data[:-10], r=data[-10:])
    clean = LAG.with_noise({}).simulate(r=data)["y"]
    steps = np.arange(1, 11)
    mean = clean[-10:] + 0.8**steps * (data["y"] - clean)[-11]
    np.testing.assert_allclose(forecast.mean["y"], mean, atol=0.01)
    deviation = 0.1 * np.sqrt((1 - 0.64**steps) / (1 - 0.64))
    np.testing.assert_allclose(forecast.high["y"] - forecast.mean["y"], 1.96 * deviation, rtol=1e-3)
    assert (forecast.mean.dt, forecast.time[0]) == (2, 40_000)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(0, 2), st.booleans())
def test_it_is_the_kalman_filter_run_on_without_readings(seed, hidden, gaps):
    net = dn.catalog.random_network(4, seed=seed)
    net = net.with_hidden(*net.nodes[:hidden]).with_sensor_noise({net.nodes[-1]: 0.2})
    frame = net.simulate(2000, seed=seed, burn_in=100).to_frame()
    if gaps:
        frame.loc[1990:1993, net.nodes[2]] = np.nan
    frame.loc[1994:, list(net.nodes[hidden:])] = np.nan
    forecast, plain = net.forecast(frame), plain_kalman.one_step(net, frame[-200:])
    ahead = net.predict(frame, horizon=4)
    for node in net.nodes:
        error = (forecast.mean[node] - plain[node][-6:]) / forecast.stderr[node]
        assert np.abs(error).max() < 0.3
        assert ahead[node][1997] == pytest.approx(forecast.mean[node][3], abs=0.02)


@pytest.mark.parametrize("horizon", [1, 2, 3, 6, 7, 500])
def test_a_prediction_uses_the_readings_up_to_its_horizon(horizon):
    data = LAG.simulate(400, seed=1)
    noise = data["y"] - LAG.with_noise({}).simulate(r=data)["y"]
    ahead = LAG.predict(data, horizon=horizon)["y"]
    expected = data["y"] - noise + 0.8**horizon * np.roll(noise, horizon)
    np.testing.assert_allclose(ahead[60:], expected[60:], atol=0.08 * (1 - 0.8**horizon))
    assert np.std((ahead - expected)[60:]) < 1e-3


def test_intervals_hold_at_hidden_nodes_and_noisy_sensors_after_a_short_record():
    net, levels = plants.room(), {"room": 20, "valve": 50}
    data = net.simulate(100 * 60, seed=0, include_hidden=True)
    data = dn.Dataset({name: values + levels.get(name, 0) for name, values in data.items()})
    net = net.with_operating_point(levels)
    records = [data[k : k + 15] for k in range(100, data.samples - 25, 40)]
    futures = [data[k + 15 : k + 25] for k in range(100, data.samples - 25, 40)]
    with warnings.catch_warnings(action="ignore"):
        forecasts = net.forecast(records, r=futures)
    shares = np.mean([held(*pair) for pair in zip(forecasts, futures, strict=True)], axis=0)
    assert shares.min() > 0.88
    assert 0.93 < shares.mean() < 0.975
    plain = net.forecast(records[0], r=futures[0], include_sensor_noise=False)
    added = forecasts[0].stderr["room"] ** 2 - plain.stderr["room"] ** 2
    np.testing.assert_allclose(added, net.sensor_noise["room"])


def test_a_hidden_node_that_no_sensor_shows_has_its_whole_variance():
    net = LAG.with_edges({("y", "z"): 0.5}, H={("d", "z"): dn.lag_tf([0, 0, 0, 1], [1, -0.95])})
    data = net.with_hidden("z").simulate(3000, seed=0)
    stderr = net.with_hidden("z").forecast(data, 1, r={"u": 0}).stderr["z"][0]
    assert stderr == pytest.approx(np.sqrt(0.0025 + 1 / (1 - 0.95**2)), rel=1e-3)


def test_far_from_the_data_the_error_of_the_gain_sets_the_width():
    data = LAG.simulate(300, seed=0)
    free = LAG.with_edges(R={("u", "y"): dn.Unknown(1, 1, 1)}).identify(data)
    gain = free.R["u", "y"].continuous()
    far = free.forecast(data, 200, r={"u": 1000})
    assert far.stderr["y"][-1] == pytest.approx(1000 * gain.gain_stderr, rel=0.03)
    assert LAG.forecast(data, 200, r={"u": 1000}).stderr["y"][-1] < 0.25
    with pytest.warns(errors.AccuracyWarning, match="leave out the error.*u -> y"):
        free.with_edges().forecast(data, 5, r={"u": 0})


def test_a_large_network_takes_its_start_from_the_simulation(monkeypatch, tank):
    data = tank.simulate(1010, seed=0)
    fit = tank.refine(data)
    exact = fit.forecast(data[:1000], r=data[1000:])
    monkeypatch.setattr(observer, "_MOST_WORK", 0)
    quick = fit.forecast(data[:1000], r=data[1000:])
    np.testing.assert_allclose(quick.mean["tank"], exact.mean["tank"], atol=0.01)
    np.testing.assert_allclose(quick.stderr["tank"], exact.stderr["tank"], rtol=0.01)


@pytest.mark.parametrize("net", [plants.unstable(), plants.under_pi_control()])
def test_a_stabilised_plant_and_an_integrating_controller(net):
    data = net.simulate(1500, seed=0, burn_in=200)
    ahead, forecast = net.predict(data, horizon=5), net.forecast(data[:-5], r=data[-5:])
    for node in net.nodes:
        error = np.std((ahead[node] - data[node])[50:])
        assert error == pytest.approx(forecast.stderr[node][-1], rel=0.12)


def test_planned_rows_without_readings_are_filled():
    frame = LAG.simulate(400, seed=0).to_frame()
    frame.loc[380:, "y"] = np.nan
    forecast = LAG.forecast(frame)
    np.testing.assert_allclose(LAG.predict(frame)["y"][380:], forecast.mean["y"], atol=1e-3)
    assert np.isfinite(LAG.predict(frame, "simulation")["y"]).all()


def test_doubtful_forecasts_warn():
    data = LAG.simulate(1000, seed=0)
    with pytest.warns(errors.DataWarning, match="held at its last value: 'u'"):
        kept = LAG.forecast(data, 5)
    assert kept.mean == LAG.forecast(data, r={"u": np.full(5, data["u"][-1])}).mean
    with pytest.warns(errors.FitWarning, match=r"too narrow.*'y' at 10 steps"):
        LAG.with_noise({("e", "y"): dn.lag_tf([0.1], [1, -0.3])}).forecast(data, 10, r={"u": 0})
    with pytest.warns(errors.DataWarning, match="last reading of 'y'"):
        LAG.forecast({**data, "y": np.append(data["y"][:-1], 9)}, 5, r={"u": 0})
    with pytest.warns(errors.AccuracyWarning, match="no noise model"):
        white = LAG.with_noise(None).forecast(data, 5, r={"u": 0})
    assert white.stderr["y"] == pytest.approx(0.1 / 0.6, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a length"),
        ({"samples": 3, "r": {"u": [1, 2]}}, "r has 2 samples, but samples is 3"),
        ({"r": {"uu": [1, 2]}}, "Did you mean 'u'"),
        ({"r": {"u": [1, np.nan]}}, "'u' has no value at row 1"),
        ({"r": pd.DataFrame({"time": [0, 5, 10], "u": 1.0})}, "dt=2.*r has dt=5"),
        ({"r": [1.0, 2.0]}, "Signals go by name"),
        ({"samples": 10**12, "r": {"u": 1}}, "GB"),
        ({"r": {"u": [1]}, "confidence": 95}, "such as 0.95"),
    ],
)
def test_a_wrong_plan_is_named(arguments, message):
    with pytest.raises(dn.DynnetError, match=message):
        LAG.forecast(LAG.simulate(100, seed=0), **arguments)


def test_wrong_horizons_are_refused():
    for arguments in {"horizon": 0}, {"kind": 5}, {"kind": "simulation", "horizon": 2}:
        with pytest.raises(errors.OptionError, match="horizon"):
            LAG.predict(LAG.simulate(100, seed=0), **arguments)


def test_a_forecast_prints_and_plots():
    net = LAG.renamed({"y": "$<y>$"})
    forecast = net.forecast(net.simulate(100, seed=0), 20, r={"u": 1})
    assert forecast.to_frame()["high"].tolist() == forecast.high["$<y>$"].tolist()
    assert "&lt;y&gt;" in forecast._repr_html_()
    (panel,) = forecast.plot()
    panel.figure.canvas.draw()
    np.testing.assert_array_equal(panel.lines[-1].get_ydata(), forecast.mean["$<y>$"])
    plt.close(panel.figure)


def test_dates_go_on_and_a_plan_for_other_dates_warns():
    frame = LAG.simulate(200, seed=0).to_frame()
    frame.index = pd.date_range("2024-05-01", periods=200, freq="2s", tz="Europe/Berlin")
    forecast = LAG.forecast(frame[:190], r=frame[190:])
    assert forecast.dates.equals(frame.index[190:])
    assert LAG.forecast(frame.assign(y=frame["y"][:190])).dates.equals(forecast.dates)
    (panel,) = forecast.plot()
    panel.figure.canvas.draw()
    plt.close(panel.figure)
    with pytest.warns(errors.DataWarning, match="r begins at 2024-05-01 00:06:30"):
        LAG.forecast(frame[:190], r=frame[195:])


def forecast_of_the_rest(graph, earlier, later, **options):
    """The forecast's median standard error over its RMS error, at the worst node, and the fit."""
    with warnings.catch_warnings(action="ignore", category=dn.DynnetWarning):
        fit = graph.identify(earlier, **options)
    forecast = fit.forecast(earlier, r={name: later[name] for name in graph.excitations})
    misses = {n: np.sqrt(np.mean((forecast.mean[n] - later[n]) ** 2)) for n in graph.nodes}
    return max(np.median(forecast.stderr[n]) / miss for n, miss in misses.items()), fit


def test_slow_resonances_keep_their_variance_through_rounding_and_a_file(tmp_path):
    generator = np.random.default_rng(1)
    u = np.repeat(generator.normal(size=120), 10)
    den = np.poly(0.99 * np.exp(1j * np.array([0.02, -0.02, 0.04, -0.04, 0.07, -0.07]))).real
    clean = signal.lfilter([0, den.sum()], den, u)
    data = dn.Dataset({"u": u, "y": clean + 0.05 * clean.std() * generator.normal(size=1200)})
    graph = dn.DynamicNetwork({}, {("u", "y"): dn.Unknown()})
    ratio, fit = forecast_of_the_rest(graph, data[:1000], data[1000:], focus="simulation")
    assert 0.7 < ratio < 2.5
    fit.save(tmp_path / "fit.json")
    forecasts = (one.forecast(data, 5, r={"u": 1}) for one in (fit, dn.load(tmp_path / "fit.json")))
    np.testing.assert_array_equal(*(one.stderr["y"] for one in forecasts))


@pytest.mark.filterwarnings("ignore::dynnet.errors.FitWarning", "ignore::dynnet.errors.DataWarning")
def test_a_slow_pole_that_nearly_cancels_leaves_useful_intervals(measured):
    data = dn.read_data(measured / "field" / "dryer.csv")
    nodes = "dry_bulb", "wet_bulb", "moisture"
    R = {(u, y): dn.Unknown() for u in ("fuel", "fan", "feed") for y in nodes}
    assert 1 < forecast_of_the_rest(dn.DynamicNetwork({}, R), *data.split())[0] < 10


@pytest.mark.filterwarnings("ignore::dynnet.errors.FitWarning", "ignore::dynnet.errors.DataWarning")
def test_intervals_that_say_little_warn(measured):
    data = dn.read_data(measured / "field" / "armadillo.csv")
    R = {(u, "T_int"): dn.Unknown() for u in ("T_ext", "P_hea", "I_sol")}
    with pytest.warns(errors.AccuracyWarning, match=r"say little for 'T_int' from step \d+"):
        assert forecast_of_the_rest(dn.DynamicNetwork({}, R), *data.split())[0] > 10


@pytest.mark.parametrize("most_dense", [200, 0])
def test_a_far_horizon_is_exact_on_an_edge_with_many_slow_poles(most_dense, monkeypatch):
    monkeypatch.setattr("dynnet.numerics.riccati.FEW_STATES", most_dense)
    den = np.poly(0.99 * np.exp(1j * np.array([0.02, -0.02, 0.04, -0.04, 0.07, -0.07]))).real
    net = dn.DynamicNetwork({}, {("u", "y"): dn.lag_tf([0, den.sum()], den)}, {("e", "y"): 1e-3})
    data = net.simulate(2000, seed=0)
    clean = signal.lfilter([0, den.sum()], den, data["u"])
    np.testing.assert_allclose(net.predict(data, horizon=300)["y"], clean, atol=1e-3)
