"""`identify_topology`, as a user calls it."""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynnet as dn
from dynnet import errors
from dynnet.identification.preparation import Options
from dynnet.identification.sparse.workers import Workers
from dynnet.identification.topology.identify import find_graph
from dynnet.identification.topology.space import Space

ROUTES = pytest.mark.parametrize("route", ["dense", "sparse"])


def lag(gain, pole, delay=1):
    return dn.lag_tf([0] * delay + [gain * (1 - pole)], [1, -pole])


def blank(plant):
    return dn.DynamicNetwork({}, plant.R, nodes=plant.nodes)


def plant_of(G, excited="abc", H=None):
    """Three nodes, by default each with white noise of its own."""
    H = H or {(f"e{node}", node): 0.5 for node in "abc"}
    return dn.DynamicNetwork(G, {(f"r{node}", node): 1 for node in excited}, H, nodes=list("abc"))


def found(net, data, route="dense"):
    """The edges of the search alone, which is quicker than with the estimate after it."""
    space = Space.checked(net._model, (), None, ())
    return find_graph(space, data, Options(True, route, Workers(None))).edges


def quietly(net, data, **arguments):
    with warnings.catch_warnings(action="ignore", category=errors.InformativityWarning):
        return net.identify_topology(data, **arguments)


CHAIN = plant_of({("a", "b"): lag(0.8, 0.5), ("b", "c"): lag(-0.7, 0.6)})


@pytest.fixture(scope="module")
def chain_data():
    return CHAIN.simulate(1000, seed=0)


@pytest.fixture(scope="module")
def chain_fit(chain_data):
    return blank(CHAIN).identify_topology(chain_data)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(3, 5), st.sampled_from(["dense", "sparse"]))
def test_an_excited_network_is_found_exactly(seed, rank, route):
    plant = dn.catalog.random_network(5, rank, seed=seed)
    assert set(found(blank(plant), plant.simulate(2000, seed=seed), route)) == set(plant.G)


def test_most_modules_are_found_without_any_excitation():
    plants = [dn.catalog.random_network(6, excited=[], seed=seed) for seed in range(3)]
    graphs = [(set(found(blank(p), p.simulate(2000, seed=0))), set(p.G)) for p in plants]
    assert np.mean([2 * len(a & b) / (len(a) + len(b)) for a, b in graphs]) > 0.9


def test_the_modules_and_the_noise_come_with_the_graph(chain_fit):
    result = chain_fit.compare(CHAIN)
    assert (result.f1, result.dis) == (1, 0)
    assert result.error("G") < 0.01
    assert not chain_fit.report.graph.undecided


@ROUTES
@pytest.mark.parametrize(
    "module",
    [
        lag(0.8, 0.5, delay=17),
        lag(3, 0.98),
        dn.lag_tf([0, 0.15], [1, -1.2, 0.9]),
        dn.lag_tf([0.7]),
    ],
    ids=["dead time", "slow", "ringing", "direct"],
)
def test_no_kind_of_module_needs_tuning(module, route):
    plant = plant_of({("a", "b"): lag(0.8, 0.5), ("b", "c"): module})
    assert set(found(blank(plant), plant.simulate(2000, seed=1), route)) == set(plant.G)


@ROUTES
def test_shared_noise_is_not_taken_for_a_module(route):
    H = {("e", "a"): lag(2, 0.6, 0), ("e", "b"): lag(2, 0.5, 2), ("e", "c"): 1, ("f", "b"): 0.2}
    plant = plant_of({}, H=H)
    assert not found(blank(plant), plant.simulate(2000, seed=0), route)


def test_a_noisy_sensor_does_not_make_a_module_around_it():
    H = {(f"e{node}", node): 0.05 for node in "abc"}
    plant = plant_of({("a", "b"): lag(1, 0.3), ("b", "c"): lag(1, 0.2)}, H=H)
    plant = plant.with_sensor_noise({"b": 0.5})
    assert set(found(blank(plant), plant.simulate(3000, seed=0))) == set(plant.G)


@pytest.mark.parametrize("seed", range(2))
def test_a_noisy_sensor_at_a_quiet_node_is_not_bypassed(seed):
    H = {("ea", "a"): 0.3, ("eb", "b"): 0.1, ("ec", "c"): 0.1}
    plant = plant_of({("a", "b"): lag(1, 0.7), ("b", "c"): lag(1, 0.7)}, "a", H)
    r = {"ra": np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], 200), 10)}
    data = plant.with_sensor_noise({"b": 0.25}).simulate(r=r, seed=seed)
    assert set(found(blank(plant), data)) == set(plant.G)


@pytest.mark.parametrize("valve_noise", [1e-3, 0.1])
def test_a_set_point_does_not_get_an_edge_beside_the_valve_that_it_moves(valve_noise):
    controller = dn.lag_tf([0.6, -0.45], [1, -1])
    plant = dn.DynamicNetwork(
        {("valve", "flow"): lag(1, 0.8, 2), ("flow", "valve"): dn.Known(-controller)},
        {("set", "valve"): controller},
        {("e", "flow"): dn.lag_tf([0.1], [1, -0.7]), ("f", "valve"): valve_noise},
    )
    r = {"set": np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 80), 25)}
    net = dn.DynamicNetwork({}, nodes=["flow"])
    fit = quietly(net, plant.simulate(r=r, seed=0), inputs=["set", "valve"])
    assert list(fit.R) == [("valve", "flow")]
    assert fit.R["valve", "flow"].tf.dcgain() == pytest.approx(1, abs=0.05)
    assert (
        fit.report.graph["valve", "flow"].deviance > 20 * fit.report.graph["set", "flow"].deviance
    )


def test_inputs_that_move_together_are_to_be_varied_apart():
    generator = np.random.default_rng(0)
    u = generator.normal(size=1000)
    v = u + 0.01 * generator.normal(size=1000)
    plant = dn.DynamicNetwork({}, {("u", "y"): lag(1, 0.5)}, {("e", "y"): 0.3})
    net = dn.DynamicNetwork({}, nodes=["y"])
    graph = quietly(
        net, {**plant.simulate(r={"u": u}, seed=0), "v": v}, inputs=["u", "v"]
    ).report.graph
    assert {one.verdict for one in graph} == {"undecided", "possible"}
    assert graph.undecided[0].remedy.endswith("apart")


@pytest.mark.filterwarnings("ignore::dynnet.errors.InformativityWarning")
def test_a_slow_sensor_makes_the_graph_doubtful():
    plant = dn.DynamicNetwork({}, {("u", "y"): lag(1, 0.8)}, {("e", "y"): 0.1})
    data = plant.simulate(400, seed=0).to_frame()
    data.iloc[::2, data.columns.get_loc("y")] = np.nan
    with pytest.warns(errors.DataWarning) as caught:
        dn.DynamicNetwork({}, nodes=["y"]).identify_topology(data, inputs=["u"])
    assert any("the graph is doubtful" in str(one.message) for one in caught)


def test_a_loop_without_delay_is_found_where_it_is_excited():
    plant = plant_of({("a", "b"): lag(0.8, 0.3, 0), ("b", "a"): -0.5})
    fit = blank(plant).identify_topology(plant.simulate(1500, seed=0))
    assert {key: edge.delay for key, edge in fit.G.items()} == dict.fromkeys(plant.G, 0)


def test_units_and_the_order_of_the_nodes_do_not_matter(chain_data):
    data = {
        name: 10.0**power * chain_data[name] + 3
        for name, power in zip("abc", (6, -5, 0), strict=True)
    }
    assert set(found(dn.DynamicNetwork({}, nodes=list("cba")), data)) == set(CHAIN.G)


def test_experiments_with_empty_cells_and_a_spike_are_taken_and_left_unchanged():
    frames = [CHAIN.simulate(300, seed=seed).to_frame() + seed for seed in range(3)]
    frames[0].iloc[40:45, 1], frames[1].iloc[100, 0] = np.nan, 1e4
    copies = [frame.copy() for frame in frames]
    assert set(found(blank(CHAIN), frames)) == set(CHAIN.G)
    assert all(map(pd.DataFrame.equals, frames, copies))


@ROUTES
def test_declared_edges_stay_even_if_the_data_lack_them(chain_data, route):
    G = {("c", "a"): dn.Unknown(1, 0, 1), ("a", "b"): dn.Known(CHAIN.G["a", "b"].tf)}
    fit = quietly(dn.DynamicNetwork(G, CHAIN.R), chain_data, route=route)
    graph = fit.report.graph
    assert set(fit.G) == {*G, ("b", "c")}
    assert (graph.found, graph.declared) == ((("b", "c"),), (("c", "a"),))
    assert (graph["c", "a"].verdict, graph["c", "a"].margin) == ("declared", None)
    assert graph["c", "a"].deviance < 15
    with pytest.raises(errors.UnknownNameError, match="a -> b was not searched"):
        graph["a", "b"]


@ROUTES
@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
def test_candidates_and_forbidden_narrow_the_search(chain_data, route):
    candidates = [("a", "b"), ("b", "c"), ("c", "b")]
    fit = blank(CHAIN).identify_topology(
        chain_data, candidates=candidates, forbidden=[("b", "c")], route=route
    )
    assert set(fit.G) == {("a", "b")}
    assert {(one.source, one.target) for one in fit.report.graph} == {("a", "b"), ("c", "b")}


@ROUTES
def test_inputs_are_found_where_they_enter(route):
    plant = CHAIN.with_edges(R={("u", "a"): 0.5, ("u", "c"): lag(1, 0.5, 4)})
    data = {**plant.simulate(1500, seed=0), "idle": np.random.default_rng(1).normal(size=1500)}
    with pytest.warns(errors.InformativityWarning, match="No clear effect of 'idle'"):
        fit = blank(CHAIN).identify_topology(data, inputs=["u", "idle"], route=route)
    assert (set(fit.G), set(fit.R)) == (set(plant.G), set(plant.R))
    assert fit.R["u", "c"].delay == 4


def test_a_module_from_a_node_that_nothing_excites_is_undecided_until_it_is_excited():
    G = {("a", "b"): lag(0.9, 0.5), ("b", "c"): lag(0.9, 0.6)}
    plant = plant_of(G, excited="b")
    with pytest.warns(errors.InformativityWarning, match="a -> b. It would take exciting 'a'"):
        graph = blank(plant).identify_topology(plant.simulate(1500, seed=0)).report.graph
    (one,) = graph.undecided
    assert (one.key, one.instead, one.excite) == (("a", "b"), "noise shared by a and b", ("a",))
    assert (graph["a", "b"].verdict, graph["b", "c"].verdict) == ("undecided", "kept")
    plant = plant_of(G, excited="ab")
    assert not blank(plant).identify_topology(plant.simulate(1500, seed=0)).report.graph.undecided


def test_the_excitation_that_is_named_meets_the_path_condition():
    plant = plant_of(
        {("a", "b"): lag(1, 0.5), ("a", "c"): lag(1, 0.2), ("b", "c"): lag(1, 0.6)}, "a"
    )
    graph = quietly(blank(plant), plant.simulate(2000, seed=0)).report.graph
    assert {one.key for one in graph.undecided} == {("a", "c"), ("b", "c")}
    for one in graph.undecided:
        excited = plant_of(dict(plant.G), {"a", *one.excite}).structure(keep_noise=False)
        assert one.key not in excited.check_identifiability().unidentifiable


def test_a_direction_within_the_sample_is_undecided_without_excitation():
    H = {("ea", "a"): lag(3, 0.8, 0), ("eb", "b"): 0.3, ("ec", "c"): 1}
    plant = plant_of({("a", "b"): 0.8}, "", H)
    fit = quietly(blank(plant), plant.simulate(1500, seed=0))
    assert fit.G["a", "b"].delay == 0
    (one,) = fit.report.graph.undecided
    assert "b -> a within the sample" in one.instead


def test_an_edge_that_the_record_barely_shows_is_undecided():
    plant = plant_of({("a", "b"): dn.lag_tf([0, 0.05])})
    records = (plant.simulate(1000, seed=seed) for seed in itertools.count())
    graphs = (quietly(blank(plant), data).report.graph for data in itertools.islice(records, 12))
    graph = next(one for one in graphs if one.undecided)
    (one,) = graph.undecided
    assert (one.key, one.reason, one.remedy) == (("a", "b"), "margin", "a longer record")
    assert 0 <= graph["a", "b"].margin < 6


def test_every_pair_has_its_evidence(chain_fit):
    frame = chain_fit.report.graph.to_frame()
    assert len(frame) == 6
    left_out = ["possible" if margin > -6 else "rejected" for margin in frame.margin[2:]]
    assert list(frame.verdict) == ["kept", "kept", *left_out]
    assert ("b", "a") in chain_fit.report.graph
    assert ("a", "a") not in chain_fit.report.graph
    assert frame.margin.is_monotonic_decreasing
    assert frame.margin[1] > 100 > 20 > frame.deviance[2:].max()
    assert frame.margin[2] < 0
    assert "Among 6 pairs, the data show 2 edges." in str(chain_fit)


def test_the_plot_marks_each_edge_in_its_target_s_row(chain_fit):
    ax = chain_fit.report.plot()
    assert ax.collections[0].get_offsets().tolist() == [[0, 1], [1, 2]]
    assert ax.images[0].get_array()[1, 0] == chain_fit.report.graph["a", "b"].deviance
    plt.close(ax.figure)


def test_the_evidence_is_saved(chain_fit, tmp_path):
    chain_fit.save(tmp_path / "fit.json")
    loaded = dn.load(tmp_path / "fit.json")
    assert loaded == chain_fit
    assert list(loaded.report.graph) == list(chain_fit.report.graph)
    assert str(loaded.report) == str(chain_fit.report)


@pytest.mark.slow
def test_a_large_network_is_screened_and_workers_change_nothing():
    plant = dn.catalog.random_network(32, 26, seed=0)
    data, space = plant.simulate(2000, seed=0), Space.checked(blank(plant)._model, (), None, ())
    one, two = (find_graph(space, data, Options(True, "auto", Workers(n))) for n in (1, 2))
    assert set(one.edges) == set(plant.G)
    assert np.isnan(one.deviance[:, :32]).sum() == 32
    assert np.isfinite(one.margin).sum() < 10 * 32
    np.testing.assert_allclose(one.margin, two.margin, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
def test_the_danube_s_reaches_are_found_whatever_the_order_of_the_gauges(measured):
    reaches = [
        (12, 11),
        (11, 10),
        (10, 9),
        (9, 8),
        (8, 7),
        (7, 6),
        (6, 5),
        (22, 21),
        (21, 20),
        (20, 7),
    ]
    true = {(f"s{a}", f"s{b}") for a, b in reaches}
    gauges = sorted({gauge for reach in true for gauge in reach})
    data = pd.read_csv(measured / "field/danube.csv")[gauges]
    fit = dn.DynamicNetwork({}, nodes=gauges).identify_topology(data)
    assert 2 * len(true.intersection(fit.G)) / (len(true) + len(fit.G)) > 0.6
    assert fit.report.graph.dispersion > 5
    # Floods alone would justify many more noise edges, and many minutes of search.
    assert len(fit.H) < 2 * len(gauges)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"inputs": "u"}, errors.ArgumentTypeError, "list of names"),
        ({"inputs": ["a"]}, errors.OptionError, "'a', which is a node"),
        ({"inputs": ["absent"]}, errors.DynnetError, "absent"),
        ({"candidates": ("a", "b")}, errors.ArgumentTypeError, "pairs, and 'a' is not one"),
        ({"candidates": [("a", "B")]}, errors.UnknownNameError, "Did you mean 'b'"),
        ({"forbidden": [("u", "a")]}, errors.UnknownNameError, "list it in inputs"),
        ({"forbidden": [("ra", "a")]}, errors.OptionError, "both declared and forbidden"),
        ({"n_jobs": 0}, errors.OptionError, "n_jobs"),
    ],
)
def test_bad_arguments_are_named(chain_data, arguments, error, text):
    with pytest.raises(error, match=text):
        blank(CHAIN).identify_topology(chain_data, **arguments)


def test_hidden_nodes_and_short_records_are_refused(chain_data):
    with pytest.raises(errors.NetworkError, match="hidden nodes: 'b'"):
        dn.DynamicNetwork({}, CHAIN.R, nodes=CHAIN.nodes, hidden=["b"]).identify_topology(
            chain_data
        )
    with pytest.raises(errors.DataError, match="at least 60 samples"):
        blank(CHAIN).identify_topology(chain_data[:50])


def test_compare_scores_the_graph_of_g():
    other = plant_of({("a", "b"): 0.1, ("c", "b"): 0.1, ("a", "c"): 0.1})
    result = other.compare(CHAIN)
    assert (result.precision, result.recall, result.f1) == pytest.approx((1 / 3, 1 / 2, 0.4))
    assert "precision 0.333, recall 0.5, F1 0.4" in str(result)
    empty = plant_of({})
    assert (empty.compare(CHAIN).precision, empty.compare(CHAIN).f1) == (1, 0)
    assert empty.compare(empty).f1 == 1
