import numpy as np
import pandas as pd
import pytest

import dynnet as dn
from tests import transcription
from tests.conditions import CONDITIONS, identify_under

NETWORKS = {
    "all excited": lambda seed: dn.catalog.six_node(),
    "w5 and w6": lambda seed: dn.catalog.six_node(["w5", "w6"]),
    "random": lambda seed: dn.catalog.random_network(6, 1 + seed % 6, seed=seed),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_the_error_in_g_is_no_worse_than_the_transcriptions(name):
    errors = []
    for seed in range(12):
        net = NETWORKS[name](seed)
        data = net.simulate(3873, excitation_variance=5, seed=seed)
        fits = (net.identify_multistep(data, order) for order in (30, None))
        plain = transcription.error(transcription.identify(net, data, 30), net.G)
        errors.append([plain, *(fit.compare(net).error("G") for fit in fits)])
    plain, given, chosen = np.mean(errors, axis=0)
    assert max(given, chosen) <= 1.25 * plain


def test_with_the_true_noise_and_no_safeguard_it_is_the_transcription(six_node):
    data = six_node.simulate(13_916, excitation_variance=5, seed=0, include_noise=True)
    fit = six_node.identify_multistep(data, 20, noise=data, safeguard=False)
    plain = transcription.identify(six_node, data, 20, true_noise=True)
    assert fit.report.parametric.true_noise
    assert transcription.error(plain, fit.G) < 0.02 * transcription.error(plain, six_node.G)


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_ordinary_data_change_neither_the_rank_nor_much_the_error(name):
    errors = dict.fromkeys(CONDITIONS, 0.0)
    for seed in range(6):
        net = NETWORKS[name](seed)
        for condition in CONDITIONS:
            error, rank = identify_under(condition, net, 3873, seed)
            assert rank == net.noise_rank
            errors[condition] += error
    assert max(errors.values()) <= 2 * errors["clean"]
    assert errors["units"] == pytest.approx(errors["clean"], rel=1e-3)
    assert errors["offsets"] == pytest.approx(errors["clean"], rel=1e-3)


def test_standard_errors_cover_the_truth(six_node):
    scores = []
    for seed in range(15):
        fit = six_node.identify_multistep(six_node.simulate(3000, burn_in=100, seed=seed))
        for key, true in six_node.G.items():
            edge = fit.G[key]
            assert edge.num_stderr[0] == edge.den_stderr[0] == 0
            scores += [*((edge.num - true.num)[1:] / edge.num_stderr[1:])]
            scores += [*((edge.den - true.den)[1:] / edge.den_stderr[1:])]
    assert 0.9 < np.mean(np.abs(scores) < 1.96) < 0.995


@pytest.mark.parametrize("arx_order", [None, 8, 15, 30])
@pytest.mark.parametrize("matrix", ["G", "R"])
def test_gas_furnace(measured, matrix, arx_order):
    key = "InputGasRate", "CO2"
    net = dn.DynamicNetwork(**{"G": {}, matrix: {key: dn.Unknown(3, 1, 3)}})
    fit = net.identify_multistep(
        pd.read_csv(measured / "gas_furnace" / "gas-furnace.csv"), arx_order
    )
    edge = getattr(fit, matrix)[key]
    assert edge.tf.dcgain() == pytest.approx(-3.17, rel=0.07)
    assert 0.45 < -edge.den[1] < 0.7


def test_a_rig_that_is_too_slow_for_algorithm_1_warns(measured):
    edge = dn.Unknown(1, 2, 1)
    net = dn.DynamicNetwork(
        {("T1", "T2"): edge, ("T2", "T1"): edge}, {("Q1", "T1"): edge, ("Q2", "T2"): edge}
    )
    with pytest.warns(dn.DynnetWarning):
        fit = net.identify_multistep(pd.read_csv(measured / "tclab" / "open_loop.csv"), 40)
    assert fit.noise_rank == 2


def test_a_local_minimum_of_wnsf_is_left():
    plant = dn.catalog.six_node(["w5", "w6"])
    data = plant.simulate(300, excitation_variance=5, seed=55)
    plain, guarded = (plant.identify_multistep(data, 10, safeguard=one) for one in (False, True))
    before, after = (fit.compare(plant)["w1", "w3"].relative_h2_error for fit in (plain, guarded))
    assert after < 1 < before
