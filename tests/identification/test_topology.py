import numpy as np
import pytest

import dynnet as dn
from dynnet.identification.multistep import step2_2_criteria as selection
from tests import transcription

pytestmark = pytest.mark.filterwarnings("ignore::dynnet.errors.InformativityWarning")


def selected(found):
    return {
        row.node: {found.noise_sources.index(source) for source in row.dynamic}
        for row in found.report.topology.nodes
    }


@pytest.mark.parametrize("excited", [None, ["w5", "w6"]])
def test_auto_finds_the_papers_topology(excited):
    net = dn.catalog.six_node(excited)
    runs = (net.simulate(3873, excitation_variance=5, seed=seed) for seed in range(20))
    assert np.mean([set(net.estimate_noise_topology(data).H) == set(net.H) for data in runs]) >= 0.9


def test_auto_finds_the_topology_of_random_networks():
    exact = []
    for seed in range(20):
        net = dn.catalog.random_network(8, 1 + seed % 8, correlated=seed % 2 == 0, seed=seed)
        exact.append(
            net.estimate_noise_topology(net.simulate(4000, seed=seed)).compare(net).dis == 0
        )
    assert np.mean(exact) >= 0.9


def test_strongly_coloured_and_purely_delayed_noise_make_no_false_edges():
    net = dn.catalog.random_network(4, seed=1).with_noise(
        {
            ("e1", "w1"): dn.lag_tf([1], [1, -0.9]),
            ("e1", "w4"): dn.lag_tf([0, 1], [1, -0.5]),
            ("e2", "w2"): dn.lag_tf([1], [1, -1.5, 0.6]),
            ("e3", "w3"): dn.lag_tf([1], [1, -0.85]),
        }
    )
    runs = (net.simulate(3000, burn_in=100, seed=seed) for seed in range(20))
    assert np.mean([set(net.estimate_noise_topology(data).H) == set(net.H) for data in runs]) >= 0.8


@pytest.mark.parametrize("criterion", ["aic", "bic", "cv"])
def test_the_papers_criteria_choose_as_the_transcription_does(six_node, criterion):
    # The two use slightly different rows, so a close call can fall either way.
    disagreements = 0
    for seed in range(2):
        data = six_node.simulate(3000, excitation_variance=5, seed=seed)
        noise = transcription.innovation(six_node, data, 15, 4)
        expected = transcription.select(six_node, data, 15, noise, criterion)
        found = selected(six_node.estimate_noise_topology(data, criterion, arx_order=15))
        disagreements += sum(len(found[node] ^ expected[node]) for node in found)
    assert disagreements <= 3


def test_bic_misses_weak_dynamics_as_in_the_paper_but_keeps_the_direct_terms(
    six_node, six_node_data
):
    found = six_node.estimate_noise_topology(six_node_data, "bic", arx_order=30)
    result = found.compare(six_node)
    assert result.dynamic_topology.fpr == 0
    assert result.dynamic_topology.dis == pytest.approx(0.45, abs=0.1)
    assert found.H["e4", "w4"] == dn.Unknown(1, 0, 0)


def test_the_group_lasso_is_tuned_on_the_papers_grid_in_any_unit(six_node):
    distances = []
    for seed in range(6):
        data = six_node.simulate(13_916, excitation_variance=5, seed=seed)
        found = six_node.estimate_noise_topology(data, "glasso", arx_order=30)
        distances.append(found.compare(six_node).dis)
    assert np.mean(distances) < 0.2
    assert {row.penalty for row in found.report.topology.nodes} <= set(range(0, 2001, 25))
    scaled = {name: 1e4 * values for name, values in data.items()}
    assert six_node.estimate_noise_topology(scaled, "glasso", arx_order=30).H == found.H


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_stepwise_search_for_many_sources_agrees_with_the_exhaustive_one(
    monkeypatch, criterion
):
    net = dn.catalog.random_network(9, 8, seed=0)
    data = net.simulate(3000, seed=0)
    stepwise = net.estimate_noise_topology(data, criterion, arx_order=8)
    assert not stepwise.report.topology.exhaustive
    monkeypatch.setattr(selection, "MOST_SOURCES_FOR_EXHAUSTIVE", 8)
    assert net.estimate_noise_topology(data, criterion, arx_order=8).H == stepwise.H


def test_steps_chain_to_the_same_result_as_one_call(six_node, six_node_data):
    blind = six_node.structure(keep_noise=False)
    found = blind.estimate_noise_rank(six_node_data, 20).estimate_noise_topology(six_node_data)
    assert found.report.parametric is None
    assert found.identify_multistep(six_node_data) == blind.identify_multistep(six_node_data, 20)


def test_found_sources_avoid_the_users_names(tank):
    net = tank.renamed({"pump": "e1"})
    assert net.estimate_noise_topology(net.simulate(500, seed=0)).noise_sources == ("e1_",)
