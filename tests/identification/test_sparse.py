import warnings

import joblib
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dynnet as dn
from dynnet import errors
from dynnet.identification.sparse.workers import Workers
from tests import conditions, large


def recorded(net, samples=3000, seed=0):
    return net.simulate(samples, burn_in=300, seed=seed, include_noise=True)


def error(fit, net):
    return sum(large.module_errors(fit, net).values())


@pytest.fixture(scope="module")
def net():
    return dn.catalog.random_network(36, 29, seed=3)


@pytest.fixture(scope="module")
def data(net):
    return recorded(net)


@pytest.fixture(scope="module")
def graph(net):
    return large.shuffled(net, 0)


@pytest.fixture(scope="module")
def fit(graph, data):
    return graph.identify(data)


@pytest.mark.slow
def test_two_hundred_nodes_with_fewer_samples_than_the_first_step_needs():
    net = dn.catalog.random_network(200, 160, seed=11)
    data, graph = recorded(net), large.shuffled(net, 1)
    with pytest.raises(errors.DataError, match=r"Too few samples.*identify"):
        graph.identify_multistep(data)
    fit = graph.identify(data)
    found, false = large.noise_edge_rates(fit, net)
    assert fit.noise_rank == 160
    assert found >= 0.98
    assert false <= 0.02
    assert error(fit, net) <= 1.25 * large.error_with_true_noise(net, data)
    assert fit.nodes == graph.nodes
    assert fit.compare(net).error("G") == pytest.approx(error(fit, net))

    scores = np.concatenate(
        [(fit.G[k].den - edge.den)[1:] / fit.G[k].den_stderr[1:] for k, edge in net.G.items()]
    )
    assert 0.92 < np.mean(np.abs(scores) < 1.96) < 0.995


@pytest.mark.slow
@settings(max_examples=8)
@example(57, 6, False)
@example(327, 12, True)
@given(st.integers(0, 10_000), st.integers(0, 16), st.booleans())
def test_any_rank_is_found(seed, rank, correlated):
    net = dn.catalog.random_network(16, rank, correlated=correlated, seed=seed)
    data = recorded(net, 4000, seed)
    fit = large.shuffled(net, seed).identify(data, route="sparse")
    assert fit.noise_rank == rank
    assert (
        max(edge.relative_h2_error for edge in fit.compare(net).edges if edge.matrix == "G") < 0.2
    )
    assert fit.validate(recorded(net, 2000, seed + 1)).prediction_fit == pytest.approx(
        dict(net.validate(recorded(net, 2000, seed + 1)).prediction_fit), abs=1
    )


def test_the_two_routes_agree_on_the_paper_s_example(six_node, six_node_data):
    graph = six_node.structure(keep_noise=False)
    dense, sparse = (graph.identify(six_node_data, route=one) for one in ("dense", "sparse"))
    assert sparse.compare(six_node).topology.dis == 0
    assert sparse.compare(dense).error("G") < 1e-4


def test_the_report_says_which_route_and_why(fit, six_node, six_node_data):
    assert "sparse route was taken, because 36 nodes are more" in str(fit.report)
    assert six_node.identify(six_node_data).report.route.name == "dense"
    net = dn.catalog.random_network(20, seed=0)
    with warnings.catch_warnings(action="ignore"):
        assert "600 samples are too few" in net.identify(recorded(net, 600)).report.route.reason


def test_no_decision_depends_on_units_or_offsets(net, graph, data, fit):
    generator = np.random.default_rng(0)
    unit = dict(zip(net.nodes, 10 ** generator.uniform(-5, 5, len(net.nodes)), strict=True))
    scaled = {name: (values + 50) * unit.get(name, 1) for name, values in data.items()}
    declared = conditions.in_units(net, unit).structure(False).with_node_order(graph.nodes)
    other = declared.identify(scaled)
    assert set(other.H) == set(fit.H)
    back = conditions.in_units(other, {node: 1 / size for node, size in unit.items()})
    assert error(back, fit) < 0.01 * error(fit, net)


def test_gaps_a_spike_and_several_experiments(net, graph, data, fit):
    frame = data.to_frame()
    frame.loc[frame.index[700:705], "w3"] = np.nan
    frame.loc[frame.index[2000], "w7"] += 60
    with pytest.warns(errors.DataWarning, match="'w7' at row 500"):
        other = graph.identify([frame[:1500], frame[1500:]])
    assert other.noise_rank == 29
    assert error(other, net) < 1.5 * error(fit, net)


def test_coloured_noise_brings_no_false_edges():
    net = dn.catalog.random_network(40, 30, seed=1)
    slow = {
        key: dn.lag_tf(edge.num, np.convolve(edge.den, [1, -0.85])) for key, edge in net.H.items()
    }
    net = dn.DynamicNetwork(net.G, net.R, slow, noise_covariance=net.noise_covariance)
    fit = large.shuffled(net, 0).identify(recorded(net, 5000))
    assert fit.noise_rank == 30
    assert large.noise_edge_rates(fit, net) == (1, 0)


@pytest.mark.parametrize("seed", [25, 26, 27])
def test_orders_that_suit_a_row_but_not_its_relation_do_not_bend_a_module(seed):
    # With these seeds, a row alone prefers a zero of H to the true pole.
    uniform = np.random.default_rng(seed).uniform

    def lag(gain, pole):
        return dn.lag_tf([0, gain * (1 - pole)], [1, -pole])

    G, H = {}, {}
    for a, b in ("ab", "bc", "cd"):
        G[a, b] = lag(uniform(0.3, 0.5), uniform(0.4, 0.7))
        G[b, a] = lag(uniform(0.25, 0.4), uniform(0.4, 0.7))
    for a, b in ("ab", "cd"):
        H[f"e_{a}", a] = dn.lag_tf([1, 0.3], [1, -uniform(0.3, 0.6)])
        H[f"e_{a}", b] = dn.lag_tf([uniform(0.4, 0.8)], [1, -uniform(0.2, 0.6)])
    net = dn.DynamicNetwork(G, {("rb", "b"): 1, ("rd", "d"): 1}, H, noise_covariance=[0.2, 0.2])
    fit = net.structure(keep_noise=False).identify(recorded(net, 8000, seed), route="sparse")
    for key, edge in net.G.items():
        assert abs(fit.G[key].num[1] - edge.num[1]) < 4 * fit.G[key].num_stderr[1]


def test_a_declared_noise_model_is_kept_and_refined(net, data):
    fit = net.identify(data)
    assert set(fit.H) == set(net.H)
    assert error(fit, net) <= 1.25 * large.error_with_true_noise(net, data)
    assert error(net.refine(data), fit) < 0.05 * error(fit, net)


def test_a_declared_noise_model_that_lacks_an_edge_gets_a_warning(net, data):
    key = next(key for key, edge in net.H.items() if edge.delay)
    H = {other: edge for other, edge in net.structure().H.items() if other != key}
    with pytest.warns(errors.FitWarning) as caught:
        dn.DynamicNetwork(net.G, net.R, H, nodes=net.nodes).identify(data)
    assert any(f"follow another node's noise: {key[1]!r}" in str(one.message) for one in caught)


@pytest.mark.slow
def test_a_disturbance_on_every_node_gets_a_warning_until_it_is_measured():
    net = dn.catalog.random_network(48, 48, seed=0)
    poles = np.random.default_rng(0).uniform(0.3, 0.8, 48)
    H = {(f"e_{n}", n): dn.lag_tf([1], [1, -p]) for n, p in zip(net.nodes, poles, strict=True)}
    ambient = {("ambient", node): dn.lag_tf([0.8], [1, -0.8]) for node in net.nodes}
    plant = dn.DynamicNetwork(net.G, net.R, H | ambient, noise_covariance=[1] * 49)
    data, graph = recorded(plant, 4000), net.structure(keep_noise=False)
    with pytest.warns(errors.FitWarning, match="disturbance that many nodes share"):
        biased = graph.identify(data)
    measured = graph.with_edges(R=dict.fromkeys(ambient, dn.Unknown())).identify(data)
    assert error(measured, net) < 0.5 * error(biased, net)


def test_a_wrong_rank_gets_a_warning(graph, data):
    with pytest.warns(errors.RankWarning, match="given as 31, but the data show 29"):
        graph.identify(data, rank=31)


def test_some_rows_alone(graph, data, fit):
    some = graph.identify(data, rows=["w2", "w35"])
    assert {target for _, target in some.G.valued()} == {"w2", "w35"}
    for key, edge in some.G.valued().items():
        assert np.all(np.abs(edge.den - fit.G[key].den) <= 2 * edge.den_stderr)


def assert_same(first, second):
    assert first == second
    assert first.report.likelihood.coefficients == second.report.likelihood.coefficients


@pytest.mark.slow
def test_any_number_of_workers_gives_the_same_bits(graph, data, fit):
    assert_same(graph.identify(data, n_jobs=2), fit)
    with joblib.parallel_config("threading", n_jobs=3):
        assert_same(graph.identify(data), fit)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits(graph, data, fit):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config("dask"):
        assert_same(graph.identify(data, n_jobs=-1), fit)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2
    assert min(done.values()) > 0


def test_a_worker_gets_only_the_signals_of_its_rows(net, graph, data, monkeypatch):
    sent, original = [], Workers.map

    def spy(self, stage, function, tasks):
        sent.extend(tasks := list(tasks))
        return original(self, stage, function, tasks)

    monkeypatch.setattr(Workers, "map", spy)
    graph.identify(data)
    assert len(sent) > 3 * len(net.nodes)
    for task in (getattr(one, "task", one) for one in sent):
        (record,) = task.records
        parents = {source for source, target in net.G if target in task.part.nodes}
        assert set(record.signals) == parents
        assert set(record.targets) == set(task.part.nodes)
        assert set(record.innovations) == task.part.imported


@pytest.mark.parametrize("option", [{"n_jobs": 0}, {"n_jobs": 1.5}, {"route": "fast"}])
def test_a_bad_option_is_refused(graph, data, option):
    with pytest.raises(errors.OptionError, match=next(iter(option))):
        graph.identify(data, **option)
