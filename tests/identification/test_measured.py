"""`identify` on other people's measurements, and on simulations with a real plant's faults."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import dynnet as dn
from dynnet import errors
from tests import plants

FURNACE = "InputGasRate", "CO2"
# A least-squares fit of the structure in Box and Jenkins' textbook.
TEXTBOOK = np.array([-0.530, -0.380, -0.519, -0.549, -1.532, 0.633])
TEXTBOOK_STDERR = np.array([0.074, 0.102, 0.107, 0.038, 0.047, 0.049])


@pytest.mark.parametrize(
    "graph",
    [
        dn.DynamicNetwork({}, {FURNACE: dn.Unknown(3, 1, 3)}, {("e", "CO2"): dn.Unknown(1, 2, 0)}),
        dn.DynamicNetwork({FURNACE: dn.Unknown(3, 1, 3)}),
        dn.DynamicNetwork({}, {FURNACE: dn.Unknown()}),
    ],
)
def test_the_gas_furnace_matches_the_textbook(measured, graph):
    data = pd.read_csv(measured / "gas_furnace" / "gas-furnace.csv")
    fit = graph.identify(data)
    own = [one for one in fit.report.likelihood.coefficients if one.target == "CO2"]
    assert np.all(np.abs([one.value for one in own] - TEXTBOOK) < TEXTBOOK_STDERR / 2)
    np.testing.assert_allclose([one.stderr for one in own], TEXTBOOK_STDERR, rtol=0.2)
    assert fit.validate(data).ok


@pytest.mark.slow
def test_the_tclab_board_simulates_better_than_its_authors_model(measured):
    data = pd.read_csv(measured / "tclab" / "open_loop.csv")
    graph = dn.DynamicNetwork(
        dict.fromkeys([("T1", "T2"), ("T2", "T1")], dn.Unknown()),
        dict.fromkeys([("Q1", "T1"), ("Q2", "T2")], dn.Unknown()),
    )
    with pytest.warns(errors.DataWarning, match="'T1' at row 1789"):
        fit = graph.identify(data)
    fits = fit.validate(data).simulation_fit
    assert (fits["T1"] > 78, fits["T2"] > 75) == (True, True)
    for edge in [*fit.G.values(), *fit.R.values()]:
        assert np.all(np.abs(edge.tf.poles()) < 1)
        assert edge.tf.dcgain() > 0
    from_rest = fit.with_noise({}).simulate(r=data).to_frame()
    assert ((from_rest - data)[["T1", "T2"]].std() < 0.3 * data[["T1", "T2"]].std()).all()


@pytest.fixture(scope="module")
def plant():
    return dn.catalog.random_network(3, 2, seed=4)


@pytest.fixture
def record(plant):
    return plant.simulate(2500, excitation_variance=5, burn_in=100, seed=0).to_frame()


def error_of(plant, data):
    return plants.graph_of(plant).identify(data).compare(plant).error("G")


def test_outliers_are_named_and_do_no_harm(plant, record):
    clean = error_of(plant, record)
    record.loc[0, "w1"] = 300
    record.loc[[400, 1500], "w2"] += [25, -60]
    record.loc[402, "w3"] = 40
    record.loc[900:905, "w1"] = -9999
    kept = record.copy()
    with pytest.warns(errors.DataWarning, match="10 outliers"):
        fit = plants.graph_of(plant).identify(record)
    rows = [one.row for one in fit.report.likelihood.outliers]
    assert sorted(rows) == [0, 400, 402, *range(900, 906), 1500]
    assert fit.compare(plant).error("G") < 2 * clean + 1e-6
    assert fit.validate(record).ok
    pd.testing.assert_frame_equal(record, kept)


def test_real_shocks_and_steps_are_not_outliers(tank):
    noise = np.random.default_rng(0).normal(0, 0.3, 2000)
    noise[[300, 1200]] = 15, -20
    setpoint = np.repeat(np.random.default_rng(2).choice([-1.0, 1.0], 100), 20)
    assert not tank.identify(
        tank.simulate(r={"setpoint": setpoint}, e={"inflow": noise})
    ).report.likelihood.outliers
    valve = np.repeat(np.random.default_rng(1).normal(size=30), np.arange(40, 100, 2))[:2000]
    level = signal.lfilter([0, 0.1], [1, -0.9], valve) + 0.1 * np.roll(noise, 1).clip(-1, 1)
    fit = dn.DynamicNetwork({("valve", "level"): dn.Unknown()}).identify(
        {"valve": valve, "level": level}
    )
    assert not fit.report.likelihood.outliers
    assert fit.G["valve", "level"].tf.dcgain() == pytest.approx(1, abs=0.02)


def test_a_drifting_sensor_does_no_harm(plant, record):
    clean = error_of(plant, record)
    record["w2"] += np.linspace(0, 15, len(record))
    fit = plants.graph_of(plant).identify(record)
    assert "w2" in fit.report.likelihood.drifting
    assert fit.compare(plant).error("G") < 2 * clean + 1e-10


@pytest.mark.filterwarnings("ignore::dynnet.errors.RankWarning")
@pytest.mark.parametrize("step", [0.01, 0.5])
def test_quantised_sensors(plant, record, step):
    nodes = list(plant.nodes)
    record[nodes] = (record[nodes] / step).round() * step
    fit = plants.graph_of(plant).identify(record)
    assert np.abs(plants.standardised_errors(fit, plant)).max() < 4


def test_a_node_that_a_smooth_unmodelled_signal_drives():
    plant = dn.catalog.random_network(3, 3, seed=1)
    smooth = signal.lfilter(*signal.butter(3, 0.02), np.random.default_rng(0).normal(0, 20, 3000))
    data = plant.with_edges(R={("weather", "w1"): 1}).simulate(r={"weather": smooth}, seed=0)
    fit = plants.graph_of(plant).identify(data)
    assert np.abs(plants.standardised_errors(fit, plant)).max() < 4


def test_noise_in_a_sensor_does_not_bend_the_module_that_it_feeds():
    generator = np.random.default_rng(0)
    heater = np.repeat(generator.choice([-1.0, 1.0], 30), 100)
    first = signal.lfilter([0, 0.05], [1, -0.95], heater)
    second = signal.lfilter([0, 0.03], [1, -0.96], first)
    draughts = signal.lfilter([0.05], [1, -0.97], generator.normal(size=(2, 3000)))
    data = {"heater": heater, "first": first + draughts[0], "second": second + draughts[1]}
    graph = dn.DynamicNetwork(
        {("first", "second"): dn.Unknown()}, {("heater", "first"): dn.Unknown()}
    )
    assert graph.identify(data).G["first", "second"].tf.dcgain() == pytest.approx(0.75, rel=0.15)


def test_a_lasting_shift_of_a_sensor_makes_no_outliers(plant, record):
    record.loc[1000:, "w1"] += 30
    assert not plant.validate(record).outliers


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
def test_a_model_from_a_short_record_predicts_fresh_data():
    plant = dn.DynamicNetwork({}, {("r", "y"): dn.lag_tf([0, 0.5], [1, -0.7])}, {("e", "y"): 0.1})
    graph, fresh = dn.DynamicNetwork({}, {("r", "y"): dn.Unknown()}), plant.simulate(1000, seed=99)
    for seed in range(12):
        assert (
            graph.identify(plant.simulate(100, seed=seed)).validate(fresh).prediction_rms["y"]
            < 0.13
        )


def test_one_sinusoid_cannot_settle_an_edge():
    wave = np.sin(0.2 * np.arange(1500))
    output = signal.lfilter([0, 0.5, 0.3], [1, -1.2, 0.5], wave)
    data = {"r": wave[200:], "y": output[200:] + np.random.default_rng(0).normal(0, 0.1, 1300)}
    with pytest.warns(dn.DynnetWarning) as caught:
        dn.DynamicNetwork({}, {("r", "y"): dn.Unknown()}).identify(data)
    assert any("too few frequencies" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
@pytest.mark.slow
def test_a_short_step_test_gives_a_stable_model_that_predicts(measured):
    data = dn.read_data(measured / "tclab_short" / "Hybrid_MIMO_MATLAB_data.csv")
    graph = dn.DynamicNetwork(
        dict.fromkeys([("TC1", "TC2"), ("TC2", "TC1")], dn.Unknown()),
        dict.fromkeys([("Q1", "TC1"), ("Q2", "TC2")], dn.Unknown()),
    )
    result = graph.identify(data).validate(data)
    for node in graph.nodes:
        assert result.simulation_fit[node] > 90
        assert result.prediction_rms[node] < np.std(np.diff(data[node]))
