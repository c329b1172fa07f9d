import pickle
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynnet as dn
from tests.graph.cases import A, D, graph, untidy_network
from tests.oracles import closed_loop_at, matrix_at, seeds

REQUIREMENTS = ("informativity", "proposition4", "identifiability")


def rank(matrix):
    return np.linalg.matrix_rank(matrix, tol=1e-10) if matrix.size else 0


class Oracle:
    """The requirements as ranks of transfer matrices, with no graph algorithm."""

    def __init__(self, net, require, modules):
        self.net, self.require, self.modules = net, require, modules
        everywhere = net.with_edges(R={(f"new {node}", node): 1 for node in net.nodes})
        self.inputs = everywhere.excitations + everywhere.noise_sources
        self.response = closed_loop_at(everywhere, 0.9 + 0.6j)
        direct = matrix_at(net.H, net.nodes, net.noise_sources, 1e15).real.round(10)
        self.leading_sets = [
            {net.nodes[row] for row in rows}
            for rows in combinations(range(len(net.nodes)), net.noise_rank)
            if rank(direct[list(rows)]) == net.noise_rank
        ]

    def rank(self, nodes, inputs):
        rows, columns = [*map(self.net.nodes.index, nodes)], [*map(self.inputs.index, inputs)]
        return rank(self.response[np.ix_(rows, columns)])

    def proposition_3(self, excited, leading):
        net = self.net
        r_b = [r for r in net.excitations if not any((r, node) in net.R for node in leading)]
        r_b += [f"new {node}" for node in excited if node not in leading]
        return self.rank(net.nodes, [*r_b, *net.noise_sources]) == len(net.nodes)

    def holds(self, excited, leading_sets=None):
        net = self.net
        for source, target in self.modules:
            parents = [
                i for (i, j), e in net.G.items() if j == target and not isinstance(e, dn.Known)
            ]
            inputs = [*net.excitations, *(f"new {node}" for node in excited)]
            inputs += [e for e in net.noise_sources if (e, target) not in net.H]
            rest = [one for one in parents if one != source]
            needed = (
                self.rank(rest, inputs) + 1 if self.require == "identifiability" else len(parents)
            )
            if self.rank(parents, inputs) < needed:
                return False
        sets = leading_sets or self.leading_sets
        return self.require != "informativity" or any(
            self.proposition_3(excited, one) for one in sets
        )


def problem(seed):
    generator = np.random.default_rng(seed)
    net = untidy_network(seed)
    unknown = [key for key, edge in net.G.items() if not isinstance(edge, dn.Known)]
    modules = [key for key in unknown if generator.random() < 0.4] if seed % 2 else None
    costs = {node: int(generator.integers(0, 5)) for node in net.nodes if seed % 3}
    forbidden = [node for node in net.nodes if generator.random() < 0.15]
    return net, {"forbidden": forbidden, "costs": costs, "modules": modules}, unknown


@pytest.mark.slow
@settings(max_examples=300)
@given(seeds, st.sampled_from(REQUIREMENTS))
def test_allocation_equals_exhaustive_search(seed, require):
    net, options, unknown = problem(seed)
    oracle = Oracle(net, require, unknown if options["modules"] is None else options["modules"])
    allowed = [node for node in net.nodes if node not in options["forbidden"]]
    if not oracle.holds(allowed):
        with pytest.raises(dn.DynnetError, match="No allocation will do") as caught:
            net.allocate_excitation(require=require, **options)
        named = [node for node in net.nodes if repr(node) in str(caught.value)]
        assert set(named) <= set(options["forbidden"])
        assert oracle.holds(allowed + named)
        return

    def cost(nodes):
        return sum(options["costs"].get(node, 1) for node in nodes)

    subsets = sorted(
        (s for size in range(len(allowed) + 1) for s in combinations(allowed, size)), key=cost
    )
    cheapest = cost(next(subset for subset in subsets if oracle.holds(subset)))
    result = net.allocate_excitation(require=require, **options)
    report = result.report
    assert (report.cost, report.lower_bound, report.optimal) == (cheapest, cheapest, True)
    assert set(report.nodes) <= set(allowed)
    assert oracle.holds(report.nodes, [set(result.noise_model().leading)])
    leading = [set(result.noise_model().leading)]
    assert not any(oracle.holds(set(report.nodes) - {node}, leading) for node in report.nodes)
    assert all(placement.needed_for for placement in report.placements)
    assert (result.G, result.H, result.nodes) == (net.G, net.H, net.nodes)
    assert dict(net.R).items() <= dict(result.R).items()
    if require == "informativity":
        assert result.check_informativity().arx.ok
        assert options["modules"] is not None or result.check_informativity().ok
        declared = [set(net.noise_model().leading)]
        as_cheap = any(
            oracle.holds(subset, declared) for subset in subsets if cost(subset) == cheapest
        )
        assert as_cheap == (report.leading is None)


@pytest.mark.parametrize("forget", [False, True])
def test_the_papers_example(forget):
    net = dn.catalog.six_node([]).structure() if forget else dn.catalog.six_node([])
    assert net.allocate_excitation() == net.with_excitations("w5", "w6")
    other = net.allocate_excitation(forbidden=["w5"])
    assert other.report.nodes == ("w3", "w6")
    assert other.check_informativity().ok
    assert other.structure().check_informativity().ok
    assert net.allocate_excitation(require="proposition4") == net
    tiny = dict.fromkeys(net.nodes, 1e-9) | {"w6": 1.001e-9}
    assert net.allocate_excitation(costs=tiny).report.nodes == ("w2", "w5")
    assert str(pickle.loads(pickle.dumps(other))) == str(other)


def test_a_published_graph_needs_four_excitations():
    nodes = set(graph(D, "").allocate_excitation(require="identifiability").report.nodes)
    assert len(nodes) == 4
    assert {"4", "11"} <= nodes
    assert len(nodes & {"2", "3"}) == len(nodes & {"6", "9", "10"}) == 1


def test_unknown_noise_gives_no_help_and_the_report_says_so():
    net = dn.catalog.six_node(["w1"]).structure(keep_noise=False)
    result = net.allocate_excitation()
    assert result.report.nodes == net.nodes[1:]
    assert result.check_informativity().ok
    assert "no help" in str(result)
    assert len(net.allocate_excitation(require="proposition4").report.nodes) == 1
    with pytest.raises(dn.DynnetError, match=r"Proposition 3.*'w2'"):
        net.allocate_excitation(forbidden=["w2"])


@pytest.mark.parametrize("require", REQUIREMENTS)
def test_out_of_time_the_set_is_sufficient_minimal_and_bounded(require):
    net = dn.catalog.random_network(40, 10, excited=[], max_parents=3, seed=0).structure()
    result = net.allocate_excitation(require=require, time_limit=1e-9)
    best = net.allocate_excitation(require=require).report
    assert best.optimal
    assert result.report.lower_bound <= best.cost <= result.report.cost
    assert result.report.optimal == (result.report.lower_bound == result.report.cost)

    def passes(one):
        checked = one.check_informativity()
        arx = require != "informativity" or checked.arx.ok or checked.alternative
        return arx and all(condition.ok for condition in checked.nodes.values())

    assert passes(result)
    assert not any(passes(result.without_edges(key)) for key in result.R)


def test_where_nothing_will_do_the_error_names_modules_and_nodes():
    with pytest.raises(dn.DynnetError, match=r"modules 1 -> 2, 3 -> 2 without.*nodes '3'"):
        graph(A, "").allocate_excitation(["3"], require="identifiability")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forbidden": "w5"}, "list of names"),
        ({"forbidden": ["W5"]}, "Did you mean 'w5'"),
        ({"costs": {"w1": -1}}, "cost of 'w1'"),
        ({"costs": {"w1": np.nan}}, "cost of 'w1'"),
        ({"costs": [1, 2]}, "map node names"),
        ({"require": "proposition 4"}, "Did you mean 'proposition4'"),
        ({"modules": [("w1", "w4")]}, r"Did you mean \('w4', 'w1'\)"),
        ({"modules": ("w4", "w1")}, "pair"),
        ({"time_limit": 0}, "positive"),
    ],
)
def test_bad_options(six_node, options, message):
    with pytest.raises(dn.DynnetError, match=message):
        six_node.allocate_excitation(**options)


@pytest.mark.parametrize("forbidden", [[], ["a"], ["b"]])
def test_the_leading_nodes_survive_a_delayed_source_and_a_new_node_order(forbidden):
    H = {
        ("e", "c"): dn.Unknown(1, 0, 1),
        ("f", "b"): dn.Unknown(1, 0, 0),
        ("f", "a"): dn.Unknown(1, 0, 0),
    }
    result = dn.DynamicNetwork({("a", "c"): dn.Unknown()}, H=H).allocate_excitation(forbidden)
    assert result.check_informativity().ok
    assert result.with_node_order(result.nodes[::-1]).check_informativity().ok
