"""The residuals, derivatives and optimum of the likelihood, against plain versions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynnet as dn
from dynnet.identification.likelihood.equation_error import EquationError
from dynnet.identification.likelihood.records import records_of
from dynnet.identification.parametrisations.conversion import freed, to_part
from dynnet.model.edits import without_values
from tests import plain_likelihood, plants

seeds = st.integers(0, 10_000)


def fit_at_values(net, experiments, floor=1e-2):
    model = net._model
    part = freed(to_part(model, without_values(model), net.noise_model().leading))
    return EquationError(records_of(model, experiments), dict.fromkeys(net.nodes, floor)).at(part)


@settings(max_examples=15)
@given(seeds, st.integers(0, 4), st.integers(200, 300))
def test_the_residuals_of_a_running_plant_are_its_noise(seed, rank, samples):
    net = dn.catalog.random_network(4, rank, seed=seed)
    data = net.simulate(samples, burn_in=50, seed=seed, include_noise=True)
    shifted = dn.Dataset({name: values + 40 for name, values in data.items()})
    fit = fit_at_values(net, [shifted], floor=1e-6)
    residuals = fit.likelihood.records[0].grid.restore(fit.residuals.spectra[0])[:, 80:]
    noise = np.zeros_like(residuals)
    noise[:rank] = np.reshape(
        [data[name][80:] for name in net.noise_sources], (rank, -1) if rank else (0, samples - 80)
    )
    np.testing.assert_allclose(np.diff(residuals), np.diff(noise), atol=1e-4)


def assert_gradient_is_right(fit):
    start, generator = fit.part.coefficients, np.random.default_rng(0)
    for _ in range(3):
        fit = fit.likelihood.at(fit.part, fit)
    for step in 1e-6 * generator.standard_normal((3, len(start))):
        up, down = (
            fit.likelihood.at(fit.part.with_coefficients(start + sign * step), fit).deviance
            for sign in (1, -1)
        )
        assert (down - up) / 4 == pytest.approx(fit.quadratic.gradient @ step, rel=0.01, abs=1e-6)


@settings(max_examples=10)
@given(seeds, st.integers(1, 4))
def test_the_gradient_is_that_of_the_deviance(seed, rank):
    net = dn.catalog.random_network(4, rank, correlated=True, seed=seed)
    data = [net.simulate(samples, burn_in=50, seed=seed + samples) for samples in (300, 201)]
    fit = fit_at_values(net, data)
    moved = fit.part.coefficients + 0.01 * np.sin(np.arange(len(fit.part.coefficients)))
    assert_gradient_is_right(fit.likelihood.at(fit.part.with_coefficients(moved)))


def test_the_gradient_allows_for_an_unstable_pole():
    net = plants.unstable()
    assert_gradient_is_right(fit_at_values(net, [net.simulate(500, seed=0)]))


def test_the_gradient_allows_for_a_zero_of_the_noise_outside_the_circle():
    H = {("e", "a"): dn.lag_tf([1, 1.6]), ("e", "b"): dn.lag_tf([0.5, 0.1], [1, -0.4])}
    net = dn.DynamicNetwork({("a", "b"): dn.lag_tf([0, 0.5])}, {("r", "a"): 1}, H)
    fit = fit_at_values(net.with_leading(["a"]), [net.simulate(500, seed=0)])
    assert fit.noise_correction == pytest.approx(np.log(1.6))
    assert_gradient_is_right(fit)


@pytest.mark.parametrize("rank", [3, 4])
def test_refine_finds_the_optimum_of_the_plain_version(rank):
    net = dn.catalog.random_network(4, rank, correlated=True, seed=5)
    data = net.simulate(6000, excitation_variance=5, seed=1)
    plain, fit = plain_likelihood.maximise(net, data, skip=40), net.refine(data)
    for key, edge in fit.G.items():
        for own, stderr, other in zip(
            (edge.num, edge.den), (edge.num_stderr, edge.den_stderr), plain[key], strict=True
        ):
            assert np.all(np.abs(own - other) <= 0.5 * stderr + 1e-5), key


def test_refine_makes_algorithm_1_exact_where_the_relation_holds(six_node, six_node_data):
    start = six_node.identify_multistep(six_node_data)
    fit = start.refine(six_node_data)
    assert fit.structure() == start.structure()
    for edge in fit.compare(six_node):
        if edge.matrix == "G" and edge.target != "w1":
            assert edge.coefficient_error < 1e-12
    assert fit.report.likelihood.converged


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
@settings(max_examples=10)
@given(seeds, st.integers(1, 3))
def test_refine_never_ends_worse_than_a_poor_start(seed, rank):
    net, other = (dn.catalog.random_network(3, rank, seed=seed + shift) for shift in (0, 1))
    data = net.simulate(400, burn_in=50, seed=seed)
    fit = other.refine(data, replace_outliers=False)
    assert fit.report.likelihood.deviance <= fit.report.likelihood.start_deviance + 1e-6
    before, after = (plain_likelihood.criterion(one, data, skip=60) for one in (other, fit))
    assert after < before


def test_parts_that_share_no_noise_are_solved_apart():
    net = plants.slow()
    fit = net.refine(net.simulate(3000, seed=0))
    assert [part.nodes for part in fit.report.likelihood.parts] == [("a",), ("b",), ("c",)]
    linked = net.with_noise(net.H, 0.002 * np.array([[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]]))
    fit = net.refine(linked.simulate(3000, seed=0))
    assert [part.nodes for part in fit.report.likelihood.parts] == [("a", "b"), ("c",)]
    np.testing.assert_allclose(fit.noise_covariance, linked.noise_covariance, atol=2e-4)


def test_refine_finds_the_noise_for_modules_that_have_values():
    net = plants.unstable()
    guess = net.with_edges({("u", "y"): dn.lag_tf([0, 0.8], [1, -1.2])}).with_noise(None)
    fit = guess.refine(net.simulate(3000, seed=0))
    assert fit.noise_rank == 1
    assert fit.compare(net).error("G") < 5e-4


def test_refine_needs_values_and_samples(tank):
    data = tank.simulate(500, seed=0)
    with pytest.raises(dn.DynnetError, match=r"refine needs a value.*G\['pump', 'tank'\]"):
        tank.structure().refine(data)
    with pytest.raises(dn.DynnetError, match=r"Too few samples.*'tank'"):
        tank.refine(data.to_frame()[:12])
