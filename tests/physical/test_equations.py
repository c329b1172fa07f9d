"""Sampling, the likelihood and its derivatives, against plain versions."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import dynnet as dn
from dynnet.assessment.physical.records import PhysicalRecords
from dynnet.identification.likelihood.state_space import StateSpaceFit
from dynnet.identification.optimiser import Box
from dynnet.identification.parametrisations.components import ScaledParameters
from dynnet.identification.physical.covariance import uncertainty_at
from dynnet.numerics.recursion import states
from dynnet.numerics.state_derivatives import information
from examples.physical_plants import building
from tests import plain_physical as plain


def at_guesses(net, data):
    model = net._model
    values = model.settings("")
    scaled = ScaledParameters(model, model.parameters_of(values))
    return StateSpaceFit(PhysicalRecords.of(model, [data]), scaled, scaled.parameters(values))


def with_holes(data, names, share):
    random = np.random.default_rng(0)
    holes = {
        n: np.where(random.random(data.samples) < share, np.nan, data[n])
        for n in names
        if n in data
    }
    return dn.Dataset({**data, **holes}, data.dt)


def without_noise(net):
    return net.with_components(
        disturbed=dict.fromkeys(net.disturbed),
        sensor_noise=dict.fromkeys(net.sensor_noise),
        offsets=dict.fromkeys(net.offsets),
    )


@given(plain.networks(most=4))
def test_simulation_and_state_space_are_those_of_scipy(net):
    data = without_noise(net).simulate(50, seed=0, include_hidden=True)
    A, B, C, D = plain.continuous(net)
    u, m = np.transpose([data[name] for name in net.excitations]), len(net.excitations)
    expected = signal.lsim((A, B[:, :m], C, D[:, :m]), u, data.time, interp=net.hold == "linear")[1]
    found = np.transpose([data[node] for node in net.nodes])
    assert found == pytest.approx(expected.reshape(found.shape), abs=1e-8)
    system = net.to_statespace()
    assert control.isctime(system, strict=True)
    assert system(0.7j, squeeze=False) == pytest.approx(
        C @ np.linalg.solve(0.7j * np.eye(len(A)) - A, B[:, :m]) + D[:, :m]
    )


def test_a_node_that_is_a_million_times_faster_than_the_samples():
    net = dn.PhysicalNetwork.thermal({"a": 1e-6}, {("a", "b"): 1}, disturbed={"a": 8e-6})
    data = net.simulate(r={"b": np.arange(4000.0)}, dt=1, seed=0)
    errors = data["a"][1:] - data["b"][:-1]
    assert errors.var() == pytest.approx(8e-6 / (2 * 1e-6), rel=0.1)


@pytest.mark.parametrize(
    ("logged", "power"), [("position", 0), ("velocity", 1), ("acceleration", 2)]
)
def test_a_moving_base_gives_the_transmissibility(logged, power):
    link = ("base", "m")
    net = dn.PhysicalNetwork.mechanical(
        {"m": 2}, {link: 3}, {link: 50}, measures={"base": logged}, hold="linear"
    )
    s = 4j
    expected = (3 * s + 50) / (2 * s**2 + 3 * s + 50) / s**power
    assert net.to_statespace()(s) == pytest.approx(expected)
    time = 0.002 * np.arange(8000)
    late = net.simulate(r={"base": np.cos(4 * time)}, dt=0.002)["m"][-3000:]
    basis = np.transpose([np.cos(4 * time), -np.sin(4 * time), time, time**0])[-3000:]
    assert complex(*np.linalg.lstsq(basis, late, rcond=None)[0][:2]) == pytest.approx(
        expected, rel=2e-3
    )


@settings(max_examples=25)
@given(plain.networks(), st.sampled_from([0, 0.3]))
def test_the_likelihood_is_that_of_one_gaussian_vector(net, share):
    data = with_holes(net.simulate(25, seed=1), net.nodes, share)
    fit, y = at_guesses(net, data), plain.readings(net, data)
    mean, covariance, free = plain.moments(net, data)
    (filtered,), free, logged = fit.filtered, free * fit.records.state_units, ~np.isnan(y)
    covariance += free @ filtered.steady.covariance @ free.T
    error, free = (y - mean - free @ filtered.record.start)[logged], free[logged]
    covariance = covariance[np.ix_(logged, logged)]
    weighted = np.linalg.solve(covariance, free)
    shift = np.linalg.solve(free.T @ weighted + np.eye(len(free.T)), weighted.T @ error)
    expected = shift @ shift - 2 * stats.multivariate_normal.logpdf(
        error - free @ shift, cov=covariance
    )
    assert fit.deviance == pytest.approx(expected, abs=1e-4)


def test_the_gain_is_kept_between_distant_gaps_without_a_change_in_the_likelihood(monkeypatch):
    net = building(0, rooms=3).network(guesses=True, dt=600)
    net = net.with_components(
        disturbed=dict.fromkeys(net.nodes, 1e7), sensor_noise=dict.fromkeys(net.nodes, 0.01)
    )
    data = with_holes(net.simulate(1500, seed=0), net.nodes, 0.001)
    quick = at_guesses(net, data).deviance
    monkeypatch.setattr("dynnet.numerics.state_filter._WATCHED", 10_000)
    assert quick == pytest.approx(at_guesses(net, data).deviance, abs=1e-5)


@settings(max_examples=15)
@given(plain.networks(), st.sampled_from([0, 0.2]))
def test_the_gradient_is_that_of_the_deviance(net, share):
    data = net.simulate(40, seed=2)
    fit = at_guesses(net, with_holes(data, list(data), share))
    steps = 1e-5 * np.eye(len(fit.parameters))
    ends = np.array(
        [[fit.moved(fit.parameters + sign * one).deviance for one in steps] for sign in (1, -1)]
    )
    assert fit.gradient == pytest.approx((ends[1] - ends[0]) / 4e-5, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("gaps", ["none", "scattered", "slow sensor"])
def test_standard_errors_are_those_of_the_whole_covariance_matrix(gaps):
    net = dn.PhysicalNetwork.thermal(
        {"a": 3, "b": 6},
        {("a", "b"): 1, ("b", dn.GROUND): 0.7},
        {("u", "a"): 1},
        disturbed={"a": 0.02, "b": 0.02},
        sensor_noise={"a": 0.003, "b": 0.003},
        dt=1,
    ).freed()
    data = with_holes(net.simulate(300, seed=0), net.nodes, 0.3 * (gaps == "scattered"))
    if gaps == "slow sensor":
        data = dn.Dataset({**data, "b": np.where(np.arange(300) % 6, np.nan, data["b"])}, 1)
    expected = list(plain.standard_errors(net, data).values())
    found = np.sqrt(np.diagonal(uncertainty_at(at_guesses(net, data)).covariance))
    assert found[:4] == pytest.approx(expected[:4], rel=0.1)


def test_the_sketch_is_near_the_information():
    plant = building(0, rooms=8)
    noise = {
        "disturbed": dict.fromkeys(plant.nodes, 6e6),
        "sensor_noise": dict.fromkeys(plant.nodes, 0.01),
    }
    net = plant.network(guesses=True, **noise).freed()
    (slopes,) = at_guesses(
        net, net.simulate(r=plant.signals, dt=600, initial="steady", seed=0)
    )._slopes
    ratios = np.linalg.eigvals(
        np.linalg.solve(information(*slopes), information(*slopes, sketch=True))
    )
    assert 0.5 < ratios.real.min() <= ratios.real.max() < 2


@given(st.integers(1, 70), st.sampled_from([(1, 2), (40, 6), (30, 30)]), st.booleans())
def test_each_way_to_run_a_recursion_is_the_loop(samples, shape, varying):
    random, n = np.random.default_rng(samples), shape[1]
    steps = random.normal(size=(samples, n, n) if varying else (n, n)) / (2 * n**0.5)
    drive, expected = random.normal(size=(samples, *shape)), [random.normal(size=shape)]
    for t in range(samples):
        expected.append(expected[-1] @ (steps[t] if varying else steps).T + drive[t])
    assert np.allclose(states(steps, drive, expected[0]), expected)


@given(st.integers(0, 1000))
def test_a_step_within_a_box_meets_the_conditions_for_an_optimum(seed):
    random = np.random.default_rng(seed)
    root, gradient = random.normal(size=(9, 8)), 3 * random.normal(size=8)
    box = Box(-random.random(8), random.random(8))
    step = box.step(root.T @ root, gradient, np.zeros(8))
    pull = gradient - root.T @ root @ step
    assert np.clip(step + pull, box.low, box.high) == pytest.approx(step, abs=1e-8)
