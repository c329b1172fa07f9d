"""`identify` and `refine` with noisy sensors."""

import warnings

import numpy as np
import pytest

import dynnet as dn
from dynnet import errors
from examples.benchmark_graph import sparse_var
from tests import plants
from tests.plain_sensors import bound_on_modules, with_noisy_sensors


def recorded(plant, samples=3000, seed=0):
    return plant.simulate(samples, burn_in=200, seed=seed)


def worst(fit, plant):
    return np.abs(plants.standardised_errors(fit, plant)).max()


@pytest.fixture(scope="module")
def chain():
    """No excitation, so that a noisy sensor at `a` biases the module that it feeds."""
    return dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0, 0.5], [1, -0.6])},
        H={("e", "a"): dn.lag_tf([1], [1, -0.9]), ("f", "b"): 1},
        noise_covariance=[1, 0.2],
        sensor_noise={"a": 0.8},
    )


@pytest.mark.slow
def test_the_paper_s_network_survives_its_sensors(six_node, tmp_path):
    plant = with_noisy_sensors(six_node, 0.05, excitation_variance=5)
    data = plant.simulate(4000, excitation_variance=5, burn_in=200, seed=0)
    fit = six_node.structure(keep_noise=False).identify(data)
    assert (fit.noise_rank, len(fit.H)) == (4, len(plant.H))
    for node, variance in plant.sensor_noise.items():
        assert abs(fit.sensor_noise[node] - variance) < 3 * fit.sensor_stderr[node]
    assert fit.compare(plant).error("G") < 3 * bound_on_modules(plant, 4000, 5)
    assert fit.validate(data).ok
    fit.save(tmp_path / "fit.json")
    again = dn.load(tmp_path / "fit.json")
    assert (again, str(again.report)) == (fit, str(fit.report))


@pytest.mark.parametrize("declared", [{"a": 0.8}, {"a": dn.Unknown()}, None], ids=str)
def test_a_noisy_input_does_not_shrink_its_module(chain, declared):
    data = recorded(chain)
    fit = chain.structure().with_sensor_noise(declared).identify(data)
    assert worst(fit, chain) < 3
    assert dict(fit.sensor_noise) == pytest.approx({"a": 0.8}, rel=0.15)
    with pytest.warns(dn.DynnetWarning):
        exact = chain.structure().with_sensor_noise({}).identify(data)
    assert worst(exact, chain) > 6


@pytest.mark.parametrize("seed", [3, 4])
def test_a_sensor_is_found_although_edges_of_h_imitate_it_well(seed):
    plant = dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0.4], [1, -0.6]), ("b", "c"): dn.lag_tf([0, 0.3], [1, -0.7])},
        {("r", "a"): 1, ("s", "b"): 1},
        {("e", "a"): 0.2, ("f", "b"): dn.lag_tf([0.2], [1, -0.8]), ("g", "c"): 0.1},
        sensor_noise={"b": 0.1},
    )
    with warnings.catch_warnings(action="ignore", category=errors.InformativityWarning):
        fit = plants.graph_of(plant, orders=False).identify(plant.simulate(2000, seed=seed))
    assert fit.sensor_noise["b"] == pytest.approx(0.1, rel=0.15)


def test_refine_keeps_the_sensors(chain):
    fit = chain.identify(recorded(chain)).refine(recorded(chain, seed=1))
    assert worst(fit, chain) < 3
    assert fit.sensor_noise["a"] == pytest.approx(0.8, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_exact_sensors_stay_exact(seed):
    plant = dn.catalog.random_network(4, seed=seed)
    fit = plant.structure(keep_noise=False).identify(recorded(plant, 1500))
    assert not fit.sensor_noise
    assert not fit.report.likelihood.observed


@pytest.mark.parametrize("option", [{}, {"rank": 2}, {"leading": ["w1", "w2"]}], ids=str)
def test_the_rank_counts_only_the_plant_s_noise(option):
    plant = with_noisy_sensors(dn.catalog.random_network(3, 2, seed=4), 0.1)
    fit = plants.graph_of(plant).identify(recorded(plant), **option)
    assert fit.noise_rank == 2
    assert worst(fit, plant) < 3.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynnet.errors.InformativityWarning")
def test_intervals_hold_with_one_excitation_and_poor_sensors():
    ratios = []
    for seed in range(24):
        plant = with_noisy_sensors(dn.catalog.random_network(4, excited=["w1"], seed=seed), 0.3)
        fit = plant.identify(recorded(plant, 2000, seed))
        ratios += list(plants.standardised_errors(fit, plant))
    assert 0.9 < np.mean(np.abs(ratios) < 1.96) < 0.98


@pytest.mark.filterwarnings("ignore:The data may not be informative")
def test_a_node_that_feeds_nothing_cannot_show_its_sensor(chain):
    plant = chain.with_sensor_noise({"a": 0.8, "b": 0.3})
    graph, data = plants.graph_of(plant), recorded(plant)
    fit = graph.with_sensor_noise({"a": dn.Unknown()}).identify(data)
    assert not fit.report.likelihood.lumped
    assert "cannot tell sensor noise from the plant's own at b" in " ".join(
        str(chain.structure().with_sensor_noise(None).identify(data)).split()
    )
    with pytest.warns(errors.InformativityWarning, match="sensor noise at 'b'"):
        graph.with_sensor_noise(dict.fromkeys("ab", dn.Unknown())).identify(data)


def test_a_controller_passes_its_sensor_s_noise_into_the_loop():
    def loop(reads_sensor):
        controller = dn.Known(dn.lag_tf([-0.9]), reads_sensor=reads_sensor)
        return dn.DynamicNetwork(
            {("u", "y"): dn.lag_tf([0, 0.4], [1, -0.8]), ("y", "u"): controller},
            {("r", "u"): 0.3},
            {("e", "y"): dn.lag_tf([1], [1, -0.9])},
            noise_covariance=[0.05],
            sensor_noise={"y": 0.3},
        )

    plant = loop(True)
    data = recorded(plant)
    fit = plant.structure().identify(data)
    assert worst(fit, plant) < 3
    assert fit.sensor_noise["y"] == pytest.approx(0.3, rel=0.15)
    assert loop(False).structure().identify(data).sensor_noise["y"] < 0.01


@pytest.mark.filterwarnings("ignore::dynnet.errors.RankWarning")
@pytest.mark.slow
def test_the_sparse_route_finds_noisy_sensors_and_no_false_noise_edges():
    exact = dn.catalog.random_network(32, 26, seed=0)
    plant = with_noisy_sensors(exact, np.random.default_rng(0).uniform(0.1, 0.3, 32))
    fit = exact.structure(keep_noise=False).identify(recorded(plant, 4000))
    false = [e for e in fit.compare(plant) if e.matrix == "H" and e.status == "spurious"]
    assert fit.report.route.name == "sparse"
    assert len(false) <= 0.1 * len(plant.H)
    assert len(fit.sensor_noise) > 16
    assert np.mean(np.abs(plants.standardised_errors(fit, plant)) < 1.96) > 0.85


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
@pytest.mark.slow
def test_a_suspected_sensor_may_vanish_while_the_sources_are_settled():
    case = sparse_var(103, samples=500)
    keys = [("w1", "w2"), ("w4", "w2"), ("w1", "w4"), ("w2", "w6")]
    fit = case.blank.with_edges(dict.fromkeys(keys, dn.Unknown())).identify(case.data)
    assert fit.noise_rank == 8
