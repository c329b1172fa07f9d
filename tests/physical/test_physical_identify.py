"""Components from data that SciPy simulated, and from measured plants."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dynnet as dn
from dynnet.errors import DataWarning, FitWarning, InformativityWarning
from dynnet.identification.starts.components import Starts
from dynnet.identification.starts.node_spectra import NodeSpectra
from examples import benchmark_physical
from examples.physical_plants import building, estimates, tower

P = dn.Parameter


def scores(fit, plant):
    return np.divide(*estimates(fit, plant))


def changed(data, **signals):
    return dn.Dataset({**data, **signals}, data.dt)


@pytest.fixture(scope="module")
def house():
    plant = building(1, rooms=3, samples=1000)
    data = plant.data(0, 50)
    return plant, data, plant.network().identify(data)


@pytest.mark.parametrize("kind", ["rooms", "position", "acceleration"])
def test_random_plants_reach_the_bound_without_guesses(kind):
    ratios, errors = [], []
    for seed in range(100, 104):
        plant = building(seed, samples=1200) if kind == "rooms" else tower(seed, 4, 1200, kind)
        found, stderr = estimates(plant.network().identify(plant.data(seed)), plant)
        bound = plant.bound()
        ratios += list(found**2 / bound)
        errors += list(stderr**2 / bound)
    assert np.mean(ratios) < 2
    assert 0.9 < np.median(errors) < 1.3


def test_the_first_start_is_not_drawn_to_zero_by_the_frequencies_that_hold_only_noise():
    plant = tower(0, 4, 1500, "acceleration")
    start = next(iter(Starts(NodeSpectra(plant.network()._model, [plant.data(0)]))))
    assert start[8:12] / start[:4] == pytest.approx(
        np.divide([*plant.of("stiffness").values()], [*plant.of("mass").values()]), rel=0.3
    )


def test_no_estimate_depends_on_the_units_the_levels_or_the_order(house):
    plant, data, fit = house
    signals = {n: 1e-9 * v if n.startswith("heater") else 1e-3 * (v + 273) for n, v in data.items()}
    backwards = replace(plant, values=dict(reversed(plant.values.items())))
    other = backwards.network().identify(dn.Dataset(signals, 600e-7))
    for node, one in fit.capacity.items():
        assert other.capacity[node].value / 1e-13 == pytest.approx(one.value, abs=one.stderr / 10)
        assert other.capacity[node].stderr / 1e-13 == pytest.approx(one.stderr, rel=0.05)


def test_exact_data_give_the_exact_components():
    plant = tower(3, 2, 300, "velocity")
    errors, _ = estimates(plant.network().identify(plant.data(0, share=0)), plant)
    assert np.abs(errors / list(plant.values.values())).max() < 1e-6


def test_a_hopeless_guess_does_no_harm(house):
    plant, data, fit = house
    guessed = plant.network().with_components(capacity=dict.fromkeys(plant.nodes, P(1e-3)))
    assert guessed.identify(data).log_likelihood == pytest.approx(fit.log_likelihood, abs=0.1)


@pytest.mark.parametrize("seed", [0, 2])
def test_hidden_floors_are_found_and_predicted(seed):
    plant = tower(seed, 4, 800, "acceleration")
    data = plant.data(seed)
    fit = plant.network(hidden=["floor0", "floor2"]).identify(data)
    assert np.abs(scores(fit, plant)).max() < 4
    for kind in ("one-step", "simulation"):
        error = fit.predict(data, kind)["floor2"] - plant.outputs()[:, 2]
        assert error.std() < 0.05 * data["floor2"].std()


def test_a_tower_that_is_declared_without_disturbances():
    plant = replace(tower(1, 4, 3000, "acceleration"), dt=0.035)
    for key in plant.of("damping"):
        plant = plant.scaled(("damping", key), 0.1)
    fit = plant.network(disturbed=[]).identify(plant.data(0))
    assert np.abs(scores(fit, plant)).max() < 4
    assert fit.report.starts == 1


def test_a_structure_under_ambient_forces_alone():
    plant = replace(tower(1, 3, 3000, "acceleration"), inputs=())
    data = plant.data(0, disturbance=10)
    network = plant.network().with_components(mass={"floor0": plant.of("mass")["floor0"]})
    errors, stderr = estimates(network.identify(data), plant)
    assert np.all(np.abs(errors) <= 4 * stderr)


def test_gaps_a_slow_sensor_and_experiments_at_two_rates(house):
    plant, data, _ = house
    random, rows = np.random.default_rng(0), np.arange(data.samples)
    holes = {name: np.where(random.random(len(rows)) < 0.1, np.nan, data[name]) for name in data}
    first = changed(data, **holes | {"room1": np.where(rows % 5, np.nan, data["room1"])})
    kept = first.to_frame()
    second = replace(plant, dt=2000.0).data(1, 50 * 0.3**0.5)[:300]
    both = plant.network().identify([first, second])
    assert np.abs(scores(both, plant)).max() < 3.5
    assert both.dt is None
    assert both.report.samples == (1000, 300)
    pd.testing.assert_frame_equal(kept, first.to_frame())


def test_shared_bounded_and_signed_parameters_and_offsets():
    true = dn.PhysicalNetwork.thermal(
        {"a": 2, "b": 2},
        {("a", "b"): 0.5, ("b", "out"): 0.2},
        {("u", "a"): 1, ("cooler", "b"): -0.4},
        offsets={"a": 1.5},
        sensor_noise={"a": 1e-3, "b": 1e-3},
        dt=1,
    )
    data = true.simulate(800, seed=0)
    blank = (
        true.freed()
        .structure()
        .with_components(
            capacity=dict.fromkeys("ab", P(name="cell")), inputs={("cooler", "b"): P(low=-np.inf)}
        )
    )
    fit = blank.identify(data)
    assert fit.capacity["a"].value == fit.capacity["b"].value
    assert not fit.compare(true).changed
    assert fit.offsets["a"].stderr < 0.01
    with pytest.warns(FitWarning) as caught:
        bounded = blank.with_components(conductance={("a", "b"): P(high=0.45)}).identify(data)
    assert "conductance['a', 'b'] ended at its bound, 0.45" in str(caught[0].message)
    assert bounded.conductance["b", "a"].value == pytest.approx(0.45)


def test_a_spike_and_a_frozen_sensor_are_left_out(house):
    plant, data, _ = house
    spiked, frozen = data["room0"].copy(), data["room2"].copy()
    spiked[300], frozen[600:750] = -999, frozen[600]
    with pytest.warns(DataWarning) as caught:
        fit = plant.network().identify(changed(data, room0=spiked, room2=frozen))
    assert ["frozen" in str(one.message) for one in caught] == [True, False]
    assert [(one.node, one.row) for one in fit.report.outliers] == [("room0", 300)]
    assert np.abs(scores(fit, plant)).max() < 3.5
    result = fit.validate(changed(data, room0=spiked))
    assert result.ok
    assert [(one.node, one.row) for one in result.outliers] == [("room0", 300)]


def test_the_criteria_choose_the_true_structure_and_a_false_link_is_named(house):
    plant, data, fit = house
    extra = plant.network().with_components(conductance={("room0", dn.GROUND): P()}).identify(data)
    assert extra.unsupported == ("conductance['room0', GROUND]",)
    assert not fit.unsupported
    fewer = plant.network().with_components(conductance={("room0", "outside"): None})
    with warnings.catch_warnings(action="ignore"):
        assert fit.bic < extra.bic < fewer.identify(data).bic
    assert fit.aic == pytest.approx(2 * (len(plant.values) + 9) - 2 * fit.log_likelihood)


def test_without_a_known_gain_only_ratios_are_given(house):
    plant, data, fit = house
    unmetered = plant.network().with_components(inputs=dict.fromkeys(plant.inputs, P()))
    with pytest.warns(InformativityWarning, match="overall scale"):
        loose = unmetered.identify(data)
    assert loose.to_frame().query("quantity != 'sensor_noise'")["value"].isna().all()
    assert np.isnan(loose.heat_loss_coefficient().value)
    assert "capacity['room1'] / capacity['room0']" in str(loose)
    slowest = fit.time_constants[0]
    assert loose.time_constants[0].value == pytest.approx(slowest.value, abs=2 * slowest.stderr)
    assert loose.validate(data).ok


def test_what_only_this_record_leaves_open_is_named(house):
    plant, _, _ = house
    twins = plant.network().with_components(inputs={("a", "room1"): P(), ("b", "room1"): P()})
    heat = 300 * np.random.default_rng(0).random(1000)
    warmed = replace(
        plant, inputs=(*plant.inputs, ("a", "room1")), signals={**plant.signals, "a": heat}
    )
    with pytest.warns(
        InformativityWarning, match=r"inputs\['a', 'room1'\] \+ inputs\['b', 'room1'\]"
    ):
        fit = twins.identify(changed(warmed.data(0, 50), b=heat))
    assert np.isnan(fit.inputs["a", "room1"].value)
    assert np.abs(scores(fit, plant)).max() < 3.5


def test_a_hidden_node_that_nothing_drives_is_not_made_up():
    true = dn.PhysicalNetwork.thermal(
        {"air": 1, "wall": 8},
        {("air", "wall"): 0.5, ("wall", dn.GROUND): 0.2, ("air", dn.GROUND): 0.1},
        {("u", "air"): 1},
        hidden=["wall"],
        sensor_noise={"air": 1e-3},
        dt=1,
    )
    data = true.simulate(1000, seed=0)
    with pytest.warns(InformativityWarning, match="put a sensor on 'wall'"):
        fit = true.freed().structure().identify(data)
    assert np.isnan(
        [fit.capacity["wall"].value, *(c.value for c in fit.conductance.values())]
    ).all()
    assert np.isnan(fit.predict(data)["wall"]).all()
    loss = fit.heat_loss_coefficient()
    assert loss.value == pytest.approx(0.1 + 1 / (2 + 5), abs=3 * loss.stderr)
    assert fit.capacity["air"].value == pytest.approx(1, abs=0.02)


def test_a_weakened_storey_is_named_alone():
    plant = tower(5, 4, 1500, "acceleration")
    link, network = ("floor1", "floor2"), plant.network()
    before = network.identify(plant.data(0))
    result = network.identify(plant.scaled(("stiffness", link), 0.9).data(1)).compare(before)
    assert result.changed == ("stiffness['floor1', 'floor2']",)
    assert result.changed_links == (link,)
    assert not network.identify(plant.data(2)).compare(before).changed


def test_the_output_error_s_intervals_allow_for_the_disturbances():
    plant = building(2, rooms=2, samples=600)
    fits = [
        plant.network().identify(plant.data(seed, 300), focus="simulation") for seed in range(4)
    ]
    assert 0.3 < np.mean([scores(fit, plant) ** 2 for fit in fits]) < 3


def test_validation_finds_an_input_that_is_missing_at_a_node(house):
    plant, _, fit = house
    assert fit.validate(plant.data(1, 50)).ok
    heater, own = plant.inputs[0]
    other = next(node for node in plant.nodes if node != own)
    finding = fit.validate(
        replace(plant, inputs=(*plant.inputs, (heater, other))).data(1, 50)
    ).findings[0]
    assert finding.node == other


def test_the_held_out_simulation_sees_no_later_reading(house):
    _, data, fit = house
    earlier, later = data.split()
    runs = [
        fit.validate(one, before=earlier).held_out[0]
        for one in (later, changed(later, room0=later["room0"] + 5))
    ]
    assert runs[0] == runs[1]
    assert runs[0]["room0"][0] == pytest.approx(
        fit.predict(data)["room0"][earlier.samples], abs=1e-3
    )


def field(measured, name, dt):
    return dn.Dataset(pd.read_csv(measured / "field" / f"{name}.csv"), dt)


def test_the_armadillo_house_has_its_published_values(measured):
    data, network = field(measured, "armadillo", 1800), benchmark_physical.armadillo_network()
    with pytest.warns(FitWarning, match="does not explain"):
        fit = network.identify(data)
    inner, outer = fit.conductance.values()
    found = [(1 / g.value, g.stderr / g.value**2) for g in (outer, inner)]
    found += [(c.value, c.stderr) for c in fit.capacity.values()]
    published = [(0.017593, 0.000927), (0.001984, 0.000075), (1.637e6, 0.067e6), (14.65e6, 0.66e6)]
    for (value, stderr), (expected, error) in zip(found, published, strict=True):
        assert value == pytest.approx(expected, abs=error / 2)
        assert stderr == pytest.approx(error, rel=0.2)
    with pytest.warns(FitWarning) as caught:
        network.with_hold("constant").identify(data)
    assert 'With hold="linear"' in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
def test_the_rod_is_simulated_beyond_the_fitted_samples(measured):
    earlier, later = field(measured, "rod", 1).split()
    fit = benchmark_physical.rod_network().identify(earlier)
    assert min(one.value for one in (*fit.capacity.values(), *fit.conductance.values())) > 0
    assert np.mean(list(fit.validate(later, before=earlier).held_out_fit.values())) > 83


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
def test_the_measured_tower_has_the_frequencies_of_its_peaks(measured):
    data = field(measured, "tower", 0.04).split()[0]
    fit = benchmark_physical.tower_network().identify(
        data, focus="prediction", replace_outliers=False
    )
    # The peaks of the whole record's spectrum, as `benchmark_physical` prints them.
    peaks = [0.537, 1.733, 2.954, 4.224, 5.322]
    assert [mode.frequency.value for mode in fit.modes] == pytest.approx(peaks, rel=0.03)


@pytest.mark.filterwarnings("ignore:The network does not explain")
def test_a_constant_source_that_the_components_absorb_gets_a_warning():
    plant = building(3, rooms=1, heaters=1, samples=1000)
    occupied = replace(
        plant,
        inputs=(*plant.inputs, ("people", "room0")),
        signals={**plant.signals, "people": np.full(1000, 150.0)},
    )
    data = occupied.data(0, 100)
    with pytest.warns(FitWarning, match="levels do not balance"):
        plant.network().identify(data, focus="prediction")
    assert np.abs(scores(plant.network(offsets=["room0"]).identify(data), plant)).max() < 3


def test_noise_that_is_declared_too_small_gets_a_warning(house):
    plant, _, _ = house
    network = plant.network(disturbed=[], sensor_noise=dict.fromkeys(plant.nodes, 1e-6))
    with pytest.warns(FitWarning, match="times the variance that the declared noise allows"):
        network.identify(plant.data(0))


def test_a_controller_on_the_noisy_reading_causes_no_bias_and_no_alarm():
    random, level, readings, heat = np.random.default_rng(0), 0.0, [], []
    for wanted in np.repeat(random.normal(size=60), 25):
        readings.append(level + 0.05 * random.normal())
        heat.append(3 * (wanted - readings[-1]))
        level = np.exp(-0.1) * level + (1 - np.exp(-0.1)) * heat[-1] / 0.5 + 0.02 * random.normal()
    data = dn.Dataset({"room": readings, "heat": heat}, 1)
    fit = dn.PhysicalNetwork.thermal(
        {"room": P()}, {("room", dn.GROUND): P()}, {("heat", "room"): 1}
    ).identify(data)
    assert fit.capacity["room"].value == pytest.approx(5, abs=3 * fit.capacity["room"].stderr)
    assert fit.validate(data).ok


@pytest.mark.parametrize("seed", [0, 13, 17])
def test_a_wall_and_the_furniture_do_not_take_each_other_s_roles(seed):
    true = dn.PhysicalNetwork.thermal(
        {"air": 2e6, "wall": 2e7, "furniture": 4e6},
        {("air", "wall"): 300, ("wall", "outside"): 80, ("air", "furniture"): 500},
        {("heater0", "air"): 3},
        hidden=["wall", "furniture"],
        disturbed={"air": 1e5},
        sensor_noise={"air": 4e-4},
    )
    signals = building(seed, 1, 1, 1000).signals
    blank = true.freed().structure().with_components(disturbed=dict.fromkeys(true.nodes, P()))
    fit = blank.identify(true.simulate(r=signals, dt=600, initial=18, seed=seed))
    assert max(abs(one.change) for one in fit.compare(true).components) < 0.05


def test_the_descent_follows_the_curved_valley_around_hidden_nodes(monkeypatch):
    monkeypatch.setattr("dynnet.identification.physical.search._MOST_STARTS", 2)
    plant = replace(tower(0), inputs=(("force", "floor3"),), dt=0.005)
    with warnings.catch_warnings(action="ignore"):
        fit = plant.network(hidden=["floor2", "floor3"]).identify(plant.data(0))
    assert fit.report.iterations < 25
