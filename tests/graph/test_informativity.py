import numpy as np
import pytest
from hypothesis import given, settings

import dynnet as dn
from tests.oracles import closed_loop_at, seeds


def partly_excited(seed):
    generator = np.random.default_rng(seed)
    count = int(generator.integers(2, 8))
    excited = [f"w{k + 1}" for k in range(count) if generator.random() < 0.3]
    rank = int(generator.integers(0, count + 1))
    return dn.catalog.random_network(count, rank, excited=excited, max_parents=3, seed=seed)


def numerical_rank(net, targets, sources):
    inputs = net.excitations + net.noise_sources
    block = closed_loop_at(net, 0.9 + 0.6j)[
        np.ix_([net.nodes.index(one) for one in targets], [inputs.index(one) for one in sources])
    ]
    return np.linalg.matrix_rank(block, tol=1e-11) if block.size else 0


@settings(max_examples=150)
@given(seeds)
def test_path_counts_equal_the_rank_of_the_transfer_matrix(seed):
    net = partly_excited(seed)
    result = net.check_informativity()
    r_b = [name for name, node in net.R if node not in result.leading]
    assert result.arx.found == numerical_rank(net, net.nodes, [*r_b, *net.noise_sources])
    for node, condition in result.nodes.items():
        parents = [source for source, target in net.G if target == node]
        sources = [*net.excitations, *(e for e in net.noise_sources if (e, node) not in net.H)]
        assert (condition.found, condition.required) == (
            numerical_rank(net, parents, sources),
            len(parents),
        )
    assert net.structure().check_informativity().nodes == result.nodes


@given(seeds)
def test_the_suggested_excitations_are_those_that_help(seed):
    net = partly_excited(seed)
    before = net.check_informativity()
    for node in net.nodes:
        after = net.with_excitations(node).check_informativity(before.leading)
        pairs = [(before.arx, after.arx), *((before.nodes[n], after.nodes[n]) for n in net.nodes)]
        for old, new in pairs:
            assert new.found == old.found + (node in old.excite)


@given(seeds)
def test_what_holds_with_unknown_noise_holds_with_the_true_noise(seed):
    net = partly_excited(seed)
    blind, full = net.structure(keep_noise=False).check_informativity(), net.check_informativity()
    assert full.arx.ok >= blind.arx.ok
    for node in net.nodes:
        assert full.nodes[node].ok >= blind.nodes[node].ok
        assert blind.nodes[node].verdict != "fails"


def test_the_papers_example():
    result = dn.catalog.six_node([]).check_informativity()
    assert all(condition.ok for condition in result.nodes.values())
    assert not result.ok
    assert (result.arx.found, result.arx.required, result.arx.excite) == (4, 6, ("w5", "w6"))
    assert "excite w5, w6" in str(result)
    assert dn.catalog.six_node(["w5", "w6"]).check_informativity().ok
    assert not dn.catalog.six_node(["w1", "w5"]).check_informativity().ok


@pytest.mark.parametrize("forget", [False, True])
def test_other_leading_nodes_are_offered_where_they_would_do(forget):
    net = dn.catalog.six_node(["w3", "w6"])
    net = net.structure() if forget else net
    result = net.check_informativity()
    assert (result.ok, result.alternative) == (False, ("w1", "w2", "w5", "w4"))
    assert "with_leading(['w1', 'w2', 'w5', 'w4'])" in " ".join(str(result).split())
    assert net.check_informativity(result.alternative).ok
    for other in (net.with_leading(result.alternative), net.reordered(result.alternative)):
        assert other.check_informativity().ok
        assert other.structure().with_excitations("w1").check_informativity().ok
        assert dn.DynamicNetwork.from_networkx(other.to_networkx()) == other


def test_unknown_noise():
    assert dn.catalog.six_node().structure(keep_noise=False).check_informativity().ok
    result = dn.catalog.six_node(["w5"]).structure(keep_noise=False).check_informativity()
    assert result.nodes["w2"].ok
    assert (result.nodes["w3"].verdict, result.nodes["w3"].cut) == ("cannot be told", ("w5",))
    assert not result.ok
    assert "cannot be told" in str(result)


def test_known_modules_need_no_path_and_unknown_excitation_edges_give_none(tank):
    assert tank.check_informativity().nodes["pump"].required == 0
    assert tank.check_informativity().nodes["tank"].paths == (("setpoint", "pump"),)
    confounded = tank.with_edges(R={("setpoint", "tank"): dn.Unknown()})
    assert confounded.check_informativity().nodes["tank"].found == 0
