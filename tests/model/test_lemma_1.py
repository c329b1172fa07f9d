import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import dynnet as dn
from tests.conditions import in_units
from tests.oracles import matrix_at, noise_spectrum_at, random_networks, seeds

Z = np.exp(0.7j)


def mixed(net, generator):
    """The same noise through sources that are mixed by a random matrix, so that H is not monic."""
    rank = net.noise_rank
    mixing = np.linalg.qr(generator.normal(size=(rank, rank)))[0] * generator.uniform(0.5, 2, rank)
    H = {}
    for column, new in enumerate(net.noise_sources):
        for (source, node), edge in net.H.items():
            term = edge.tf * mixing[net.noise_sources.index(source), column]
            H[new, node] = H[new, node] + term if (new, node) in H else term
    inverse = np.linalg.inv(mixing)
    return net.with_noise(H, inverse @ net.noise_covariance @ inverse.T)


def test_the_papers_example(six_node):
    model = six_node.noise_model()
    assert (model.leading, model.dependent) == (("w1", "w2", "w3", "w4"), ("w5", "w6"))
    assert model.gamma.tolist() == six_node.gamma.tolist() == [[0, 0, 1, 0], [0, 1, 0, 0]]
    assert_allclose(
        np.linalg.svd(model.covariance_breve)[1], [0.6, 0.4, 0.4, 0.1, 0, 0], atol=1e-12
    )
    assert six_node.reordered() == six_node
    for third in ("w3", "w5"):
        for second in ("w2", "w6"):
            assert six_node.noise_model(["w1", second, third, "w4"]).minimum_phase


@given(random_networks(least_rank=1), seeds)
def test_any_h_comes_to_monic_form_with_the_same_spectrum(net, seed):
    generator = np.random.default_rng(seed)
    scrambled = mixed(net, generator).with_node_order(generator.permutation(net.nodes))
    ordered, rank = scrambled.reordered(), net.noise_rank
    assert scrambled.noise_rank == rank
    assert_allclose(
        noise_spectrum_at(ordered, net.nodes, Z), noise_spectrum_at(net, net.nodes, Z), atol=1e-8
    )
    direct = matrix_at(ordered.H, ordered.nodes, ordered.noise_sources, 1e12)
    assert_allclose(direct, np.vstack([np.eye(rank), ordered.gamma]), atol=1e-9)

    model = scrambled.noise_model()
    breve = np.atleast_2d(model.H_breve(Z))
    spectrum = noise_spectrum_at(net, model.leading + model.dependent, Z)
    assert_allclose(breve @ model.covariance_breve @ breve.conj().T, spectrum, atol=1e-8)
    assert_allclose(model.H_breve(1e12), np.eye(len(net.nodes)), atol=1e-9)
    H_a = np.atleast_2d(model.H_a(Z))
    assert_allclose(H_a @ model.covariance @ H_a.conj().T, spectrum[:rank, :rank], atol=1e-8)
    assert (model.H_b is None) == (rank == len(net.nodes))


@given(random_networks(least_rank=1), seeds)
def test_mixing_is_undone_exactly(net, seed):
    back = mixed(net, np.random.default_rng(seed)).reordered(net.nodes[: net.noise_rank])
    assert {key: edge.orders for key, edge in back.H.items()} == dict(net.structure().H)
    assert back.compare(net).error("H") < 1e-14


@given(random_networks(least_rank=1), seeds)
def test_leading_nodes_do_not_depend_on_units(net, seed):
    sizes = 10 ** np.random.default_rng(seed).uniform(-6, 5, len(net.nodes))
    scaled = in_units(net, dict(zip(net.nodes, sizes, strict=True)))
    assert scaled.noise_model().leading == net.noise_model().leading
    assert scaled.noise_rank == net.noise_rank


def test_a_node_that_is_not_minimum_phase_does_not_lead():
    net = dn.DynamicNetwork({}, H={("e", "a"): dn.lag_tf([1, 2]), ("e", "b"): dn.lag_tf([2, 1])})
    assert net.noise_model().leading == ("b",)
    assert (net.gamma.tolist(), net.noise_model().covariance.tolist()) == ([[0.5]], [[4]])
    with pytest.warns(dn.DynnetWarning, match="not minimum phase"):
        assert net.reordered(["a"]).nodes == ("a", "b")


def test_a_delayed_source_is_advanced():
    net = dn.DynamicNetwork({}, H={("e", "a"): dn.lag_tf([0, 0, 2, 1])}).reordered()
    assert (net.H["e", "a"].num.tolist(), net.noise_covariance.tolist()) == ([1, 0.5], [[4]])


def test_no_noise(six_node):
    model = six_node.with_noise({}).noise_model()
    assert (model.leading, model.H_a) == ((), None)
    assert_allclose(model.H_breve(Z), np.eye(6))
    assert_allclose(model.covariance_breve, np.zeros((6, 6)))


def test_a_structure_has_leading_nodes_but_no_values(six_node):
    model = six_node.structure().noise_model()
    assert (model.leading, model.gamma) == (six_node.nodes[:4], None)
    with pytest.raises(dn.DynnetError, match="no values"):
        _ = model.H_a


def test_what_has_no_monic_form_says_so(six_node):
    with pytest.raises(dn.DynnetError, match="cannot be the leading nodes"):
        six_node.noise_model(["w1", "w2", "w6", "w4"])
    with pytest.raises(dn.DynnetError, match="4 noise sources"):
        six_node.noise_model(["w1"])
    with pytest.raises(dn.DynnetError, match="H=None"):
        six_node.structure(keep_noise=False).noise_model()
    spare = dn.DynamicNetwork({}, H={("e", "a"): 1, ("f", "a"): dn.lag_tf([1, 0.5])})
    assert spare.noise_rank == 1
    with pytest.raises(dn.DynnetError, match="Merge sources"):
        spare.noise_model()


@given(random_networks(least_rank=1))
def test_a_structure_remembers_the_nodes_on_which_h_was_monic(net):
    backwards = net.with_node_order(net.nodes[::-1]).structure()
    assert backwards.noise_model().leading == net.nodes[: net.noise_rank]
    assert backwards.renamed({"w1": "x"}).noise_model().leading[0] == "x"
