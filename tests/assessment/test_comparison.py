import control
import numpy as np
import pytest
from hypothesis import given

import dynnet as dn
from tests.oracles import random_networks


def test_errors_of_one_edge_against_closed_forms():
    estimate, truth = (
        dn.DynamicNetwork({("a", "b"): dn.lag_tf([0, gain], [1, -pole])})
        for gain, pole in [(1.2, 0.6), (1.0, 0.5)]
    )
    edge = estimate.compare(truth)["a", "b"]
    energy = 1.2**2 / (1 - 0.36) - 2 * 1.2 / (1 - 0.3) + 1 / (1 - 0.25)
    assert edge.coefficient_error == pytest.approx(0.2**2 + 0.1**2)
    assert edge.frequency_error == pytest.approx(1.2 / 0.4 - 1 / 0.5)
    assert edge.h2_error == pytest.approx(np.sqrt(energy))
    assert edge.relative_h2_error == pytest.approx(np.sqrt(energy * 0.75))


@given(random_networks(most_nodes=4))
def test_h2_errors_agree_with_python_control(net):
    changed = {
        key: dn.lag_tf(1.1 * e.num, e.den * 0.9 ** np.arange(len(e.den)))
        for key, e in net.G.items()
    }
    result = net.with_edges(changed).compare(net)
    for key, tf in changed.items():
        response = control.impulse_response(tf - net.G[key].tf, np.arange(300)).outputs
        assert result[key].h2_error == pytest.approx(np.linalg.norm(response))


def test_missing_and_spurious_edges_and_the_papers_rates(six_node):
    lag = dn.lag_tf([0, 0.1])
    estimate = six_node.without_edges(("w1", "w3"), ("e2", "w4"), ("e4", "w1")).with_edges(
        G={("w1", "w2"): lag}, H={("e1", "w2"): lag}
    )
    result = estimate.compare(six_node)
    assert set(result.missing) == {("w1", "w3"), ("e2", "w4"), ("e4", "w1")}
    assert set(result.spurious) == {("w1", "w2"), ("e1", "w2")}
    assert (result.tpr, result.fpr) == (9 / 11, 1 / 13)
    assert result.dis == pytest.approx(np.hypot(2 / 11, 1 / 13))
    assert result.error("G") == pytest.approx(0.39**2 + 0.8**2 + 0.2**2 + 0.1**2)
    assert len(result.to_frame()) == 9 + 6 + 12


@pytest.mark.filterwarnings("ignore:H_a is not minimum phase")
@given(random_networks(least_rank=1))
def test_the_same_noise_in_another_basis_compares_equal(net):
    leading = list(net.nodes[: net.noise_rank])
    if net.gamma.size:
        leading[np.flatnonzero(net.gamma[0])[0]] = net.nodes[net.noise_rank]
    other = net.reordered(leading[::-1]).renamed({name: f"x{name}" for name in net.noise_sources})
    for result in (other.compare(net), net.compare(other)):
        assert result.dis == 0
        assert result.error("H") < 1e-12


def test_a_wrong_rank_and_unknown_noise(six_node):
    assert six_node.without_edges(("e1", "w1")).compare(six_node).missing == (("e1", "w1"),)
    blind = six_node.structure(keep_noise=False).compare(six_node)
    assert (blind.dis, blind.error("G"), blind.error("H"), blind.missing) == (None, None, None, ())
    assert six_node.structure().compare(six_node).dis == 0


def test_an_unstable_edge_has_an_infinite_h2_error(tank):
    result = tank.with_edges({("pump", "tank"): dn.lag_tf([0, 1], [1, -1])}).compare(tank)
    assert result["pump", "tank"].h2_error == np.inf


def test_networks_must_match(tank):
    with pytest.raises(dn.DynnetError, match="Did you mean 'tank'"):
        tank.renamed({"tank": "Tank"}).compare(tank)
    with pytest.raises(TypeError, match="DynamicNetwork"):
        tank.compare(None)
