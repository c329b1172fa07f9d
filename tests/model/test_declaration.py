import copy
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import dynnet as dn
from tests.oracles import random_networks

LAG = dn.lag_tf([0, 0.5])


@given(random_networks())
def test_networks_are_values(net):
    rebuilt = dn.DynamicNetwork(
        dict(reversed(dict(net.G).items())),
        dict(net.R),
        dict(net.H),
        noise_covariance=net.noise_covariance,
        nodes=net.nodes,
    )
    for twin in (rebuilt, pickle.loads(pickle.dumps(net)), copy.deepcopy(net)):
        assert twin == net
        assert hash(twin) == hash(net)
    assert net.structure() != net


def test_a_network_cannot_be_changed(tank):
    with pytest.raises(attrs.exceptions.FrozenError):
        tank.dt = 1
    with pytest.raises(TypeError):
        tank.G["pump", "tank"] = 1
    with pytest.raises(ValueError, match="read-only"):
        tank.noise_covariance[0, 0] = 1


def test_names_come_in_order_of_first_mention():
    net = dn.DynamicNetwork(
        {("b", "a"): LAG}, {("s", "c"): 1, ("r", "a"): 1}, {("f", "d"): 1, ("e", "a"): 1}
    )
    assert (net.nodes, net.excitations, net.noise_sources) == (
        tuple("bacd"),
        ("s", "r"),
        ("f", "e"),
    )
    assert dn.DynamicNetwork({("b", "a"): LAG}, nodes=["z", "a", "b"]).nodes == ("z", "a", "b")


def test_no_noise_is_not_unknown_noise():
    unknown, silent = (dn.DynamicNetwork({("a", "b"): LAG}, H=H) for H in (None, {}))
    assert (unknown.H, unknown.noise_rank, unknown.gamma) == (None, None, None)
    assert (dict(silent.H), silent.noise_rank, silent.gamma.shape) == ({}, 0, (2, 0))


def test_the_sample_time_reaches_every_edge():
    net = dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0, 1], dt=np.int64(2)), ("b", "a"): LAG}, {("r", "a"): 1}
    )
    assert net.dt == net.G["b", "a"].tf.dt == net.R["r", "a"].tf.dt == 2
    assert dn.DynamicNetwork({("a", "b"): LAG}).G["a", "b"].tf.dt is True


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"G": {("a", "a"): LAG}}, ValueError, r"G\['a', 'a'\] is a self-loop"),
        (
            {"G": {("a", "b"): dn.lag_tf([0, 1], dt=1e-9), ("b", "a"): dn.lag_tf([0, 1], dt=5e-9)}},
            ValueError,
            r"Mixed sample times: G\['a', 'b'\].*G\['b', 'a'\]",
        ),
        ({"G": {("a", "b"): dn.lag_tf([0, 1], dt=1)}, "dt": 2}, ValueError, "Mixed sample times"),
        ({"dt": 0}, ValueError, "positive"),
        (
            {"G": {("pump", "tnak"): LAG}, "nodes": ["pump", "tank"]},
            KeyError,
            "Did you mean 'tank'",
        ),
        ({"nodes": ["a", "b", "a"]}, ValueError, "'a' twice"),
        ({"nodes": "ab"}, TypeError, "list of names"),
        ({"G": {(1, 2): LAG}}, TypeError, "not a string"),
        ({"G": {"ab": LAG}}, TypeError, r"\(source, target\)"),
        ({"G": np.eye(2)}, TypeError, "mapping"),
        ({"G": {}}, ValueError, "no nodes"),
        ({"R": {("a", "b"): 1}}, ValueError, "'a' is used both as a node and as an excitation"),
        ({"noise_covariance": [1]}, ValueError, "without H"),
        ({"H": {("e", "a"): 1}, "noise_covariance": [1, 2]}, ValueError, "1 by 1 matrix.*'e'"),
        ({"H": {("e", "a"): 1}, "noise_covariance": [-1]}, ValueError, "'e' the variance -1"),
        (
            {"H": {("e", "a"): 1, ("f", "b"): 1}, "noise_covariance": [[1, 1], [1, 1]]},
            ValueError,
            "positive definite",
        ),
    ],
)
def test_a_bad_declaration_says_what_to_do(arguments, kind, message):
    with pytest.raises(dn.DynnetError, match=message) as caught:
        dn.DynamicNetwork(**{"G": {("a", "b"): LAG}} | arguments)
    assert isinstance(caught.value, kind)


def test_a_probable_typo_warns_but_a_series_does_not():
    with pytest.warns(dn.DynnetWarning, match="Did you mean 'tank'"):
        dn.DynamicNetwork({("pump", "tank"): LAG}, {("r", "tnak"): 1})
    series = dn.DynamicNetwork(
        {("tank 1", "valve A"): LAG}, {("r", "tank 12"): 1, ("r", "valve B"): 1}
    )
    assert len(series.nodes) == 4


def test_a_reversed_key_is_pointed_out(six_node):
    with pytest.raises(KeyError, match=r"Did you mean \('w4', 'w1'\)"):
        six_node.G["w1", "w4"]


def test_edits_return_new_networks(six_node):
    assert dn.catalog.six_node([]).with_excitations(*six_node.nodes) == six_node
    edge = six_node.G["w4", "w1"]
    cut = six_node.without_edges(("w4", "w1"))
    assert ("w4", "w1") not in cut.G
    assert cut.with_edges(G={("w4", "w1"): edge}) == six_node
    names = {"w1": "w2", "w2": "w1", "e1": "TI101.PV"}
    assert six_node.renamed(names).G["w4", "w2"] == edge
    assert six_node.renamed(names).renamed({new: old for old, new in names.items()}) == six_node


def test_variances_follow_their_sources_through_edits(six_node):
    fewer = six_node.without_edges(("e1", "w1"))
    assert np.diag(fewer.noise_covariance).tolist() == [0.2, 0.3, 0.4]
    more = fewer.with_edges(H={("new", "w1"): 1})
    assert dict(zip(more.noise_sources, np.diag(more.noise_covariance), strict=True)) == {
        "e2": 0.2,
        "e3": 0.3,
        "e4": 0.4,
        "new": 1.0,
    }


def test_bad_edits(six_node):
    with pytest.raises(dn.DynnetError, match="no edge"):
        six_node.without_edges(("w1", "w2"))
    with pytest.raises(dn.DynnetError, match="'w2' twice"):
        six_node.renamed({"w1": "w2"})
    with pytest.raises(dn.DynnetError, match="Did you mean 'w1'"):
        six_node.with_excitations("W1")


def test_a_labelled_covariance_goes_by_its_labels(tank):
    H = {("e", "tank"): 1, ("f", "pump"): 1}
    frame = pd.DataFrame([[2, 0.5], [0.5, 1]], index=["f", "e"], columns=["f", "e"])
    assert tank.with_noise(H, frame).noise_covariance.tolist() == [[1, 0.5], [0.5, 2]]
    for variances in ({"f": 2, "e": 1}, pd.Series({"f": 2, "e": 1})):
        assert tank.with_noise(H, variances) == tank.with_noise(H, [1, 2])
    with pytest.raises(dn.DynnetError, match="'e', 'f'"):
        tank.with_noise(H, {"f": 2, "g": 1})


def test_a_list_in_place_of_single_arguments_says_so(tank):
    for edit, items in [(tank.without_edges, list(tank.G)), (tank.with_excitations, ["tank"])]:
        with pytest.raises(dn.DynnetError, match="unpack a list"):
            edit(items)
