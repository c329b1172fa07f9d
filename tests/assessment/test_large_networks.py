import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynnet as dn
from dynnet.numerics import initial_state


@pytest.fixture(scope="module")
def net():
    return dn.catalog.random_network(160, 128, seed=0)


@pytest.fixture(scope="module")
def data(net):
    return net.simulate(2500, burn_in=100, seed=0)


def test_the_true_network_passes_validation(net, data):
    assert net.validate(data).ok


def test_validation_finds_a_missing_module_and_a_missing_noise_edge(net, data):
    module = list(net.G)[40]
    noise = next(key for key, edge in net.H.items() if edge.delay and key[1] != module[1])
    report = net.without_edges(module, noise).validate(data)
    assert {(one.kind, one.source, one.node) for one in report.findings} == {
        ("missing module", *module),
        ("missing noise", noise[0].replace("e", "w"), noise[1]),
    }


@pytest.mark.parametrize("kind", ["simulation", "one-step"])
@pytest.mark.parametrize("pole", [0.5, 0.99999])
def test_conjugate_gradients_find_the_start_that_dense_algebra_finds(kind, pole, monkeypatch):
    net = dn.catalog.random_network(12, 9, seed=1)
    G = {**net.G, ("w1", "end"): dn.lag_tf([0, 0.01], [1, -pole])}
    H = {**net.H, ("own", "end"): 1}
    net = dn.DynamicNetwork(G, net.R, H, noise_covariance=np.full(10, 0.2))
    data = {name: values + 5 for name, values in net.simulate(600, burn_in=99, seed=0).items()}
    dense = net.predict(data, kind).to_frame()
    monkeypatch.setattr(initial_state, "_MOST_DENSE_STATES", 0)
    assert_allclose(net.predict(data, kind).to_frame(), dense, atol=0.02)


def test_a_long_comparison_shows_the_worst_edges_first(net):
    keys = list(net.G)
    changed = {**net.G, keys[-1]: dn.lag_tf(2 * net.G[keys[-1]].num, net.G[keys[-1]].den)}
    del changed[keys[100]]
    other = dn.DynamicNetwork(
        changed, net.R, net.H, noise_covariance=net.noise_covariance, nodes=net.nodes
    )
    comparison = other.compare(net)
    rows = [line.split()[1:4] for line in str(comparison).splitlines() if line.startswith("G ")]
    assert rows[:2] == [[*keys[100], "missing"], [*keys[-1], "both"]]
    assert len(comparison.to_frame()) == len(net.G) + len(net.R) + len(net.H)
    names = {text.get_text() for text in comparison.plot().texts}
    plt.close("all")
    assert {*keys[100], *keys[-1]} <= names
    assert len(names) < 40
