import numpy as np
import pytest
from hypothesis import given, settings

import dynnet as dn
from tests.graph.cases import A, B, C, D, graph, keys, untidy_network
from tests.oracles import closed_loop_at, matrix_at, seeds

Z = 0.9 + 0.6j


@pytest.mark.parametrize(
    ("edges", "excited", "measured", "failing"),
    [
        (A, None, "2 3", ""),
        (B, None, "1 2", ""),
        (B, None, "3", "2>1 3>1 3>2 2>3"),
        (C, None, "4 5", ""),
        (C, None, "3 5", "2>4 3>4"),
        (D, "2 3 4 11", None, "1>5 6>5 9>5 2>6 7>6 9>6"),
    ],
)
def test_published_cases(edges, excited, measured, failing):
    result = graph(edges, excited).check_identifiability(measured and measured.split())
    assert set(result.unidentifiable) == set(keys(failing))
    assert result.ok == (not failing)
    assert {module.notion for module in result.modules} == {"local" if measured else "global"}
    assert result.notion in str(result)


def dependent_columns(matrix):
    """The columns at which some null vector is not zero."""
    matrix = np.vstack([matrix, np.zeros(matrix.shape[1])])
    lengths = np.linalg.norm(matrix, axis=0)
    matrix = matrix / np.where(lengths > 1e-13, lengths, np.inf)
    rank = np.linalg.matrix_rank(matrix, tol=1e-9)
    others = (np.delete(matrix, column, axis=1) for column in range(matrix.shape[1]))
    return [(np.linalg.matrix_rank(rest, tol=1e-9) if rest.size else 0) == rank for rest in others]


@settings(max_examples=200)
@given(seeds)
def test_global_verdicts_equal_those_of_the_transfer_matrix(seed):
    net = untidy_network(seed)
    result, response = net.check_identifiability(), closed_loop_at(net, Z)
    usable = net.excitations + net.noise_sources
    for node in net.nodes:
        modules = [module for module in result.modules if module.key[1] == node]
        rows = [net.nodes.index(module.key[0]) for module in modules]
        columns = [index for index, name in enumerate(usable) if (name, node) not in net.H]
        if modules:
            expected = dependent_columns(response[np.ix_(rows, columns)].T)
            assert [not module.ok for module in modules] == expected
    assert {m.key for m in result.modules} == {
        k for k, e in net.G.items() if not isinstance(e, dn.Known)
    }


@settings(max_examples=200)
@given(seeds)
def test_local_verdicts_equal_those_of_the_explicit_sensitivity_matrix(seed):
    generator = np.random.default_rng(seed)
    net = untidy_network(seed, most_nodes=6)
    net = net.with_excitations(*(node for node in net.nodes if generator.random() < 0.5))
    measured = list(
        generator.choice(net.nodes, generator.integers(1, len(net.nodes)), replace=False)
    )
    result = net.check_identifiability(measured)
    T = np.linalg.inv(np.eye(len(net.nodes)) - matrix_at(net.G, net.nodes, net.nodes, Z))
    driven, seen = (
        T @ matrix_at(net.R, net.nodes, net.excitations, Z),
        T[[*map(net.nodes.index, measured)]],
    )
    column = {
        m.key: np.outer(
            seen[:, net.nodes.index(m.key[1])], driven[net.nodes.index(m.key[0])]
        ).ravel()
        for m in result.modules
    }
    if column:
        assert [not m.ok for m in result.modules] == dependent_columns(
            np.array([*column.values()]).T
        )
    for module in result.modules:
        witness = np.array([column[key] for key in (module.key, *module.confounded_with)]).T
        assert module.ok or dependent_columns(witness)[0]


def test_noise_excites_only_where_it_is_declared():
    net = dn.catalog.six_node([])
    assert net.check_identifiability().ok
    assert net.check_identifiability(net.nodes).notion == "global"
    blind = net.structure(keep_noise=False).check_identifiability()
    assert set(blind.unidentifiable) == set(net.G)
    assert "assumed not to help" in " ".join(str(blind).split())


def test_a_known_module_frees_the_one_it_was_confounded_with():
    net = graph(A, "1")
    assert net.check_identifiability()["1", "2"].confounded_with == (("3", "2"),)
    assert net.check_identifiability()["1", "2"].excite == ("3",)
    assert net.with_edges({("3", "2"): dn.Known(dn.lag_tf([0, 1]))}).check_identifiability().ok


def test_an_unknown_excitation_edge_hides_a_module_behind_an_unmeasured_node():
    net = graph("1>2", "1")
    assert net.check_identifiability(["2"]).ok
    hidden = net.with_edges(R={("r_1", "1"): dn.Unknown()}).check_identifiability(["2"])
    assert hidden["1", "2"].confounded_with == (("r_1", "1"),)


def test_an_unknown_name(six_node):
    with pytest.raises(dn.DynnetError, match="Did you mean 'w1'"):
        six_node.check_identifiability(["W1"])


def test_unknown_edges_of_r_are_named_as_not_judged():
    text = str(dn.DynamicNetwork({}, {("u", "y"): dn.Unknown()}).check_identifiability())
    assert "not these edges of R: u -> y" in text
