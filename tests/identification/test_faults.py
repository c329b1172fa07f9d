"""Bad input gets an error, and a doubtful result a warning."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import dynnet as dn
from dynnet import errors


@pytest.fixture(scope="module")
def data(tank):
    return dict(tank.simulate(400, seed=0))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda d: {"tanks" if k == "tank" else k: v for k, v in d.items()},
            "'tank'. Did you mean 'tanks'",
        ),
        (lambda d: d | {"pump": np.full(400, 0.1)}, "'pump' is constant"),
        (lambda d: d | {"setpoint": np.zeros(400)}, "'setpoint' is constant.*Vary"),
        (lambda d: d | {"tank": d["pump"]}, "'pump' and 'tank' are identical"),
        (lambda d: d | {"tank": 1.8 * d["pump"] + 32}, "'pump' and 'tank'.*duplicate"),
        (lambda d: pd.DataFrame(d)[["pump", "tank", "setpoint", "tank"]], "'tank' is duplicated"),
        (lambda d: d | {"tank": ["high", *d["tank"][1:]]}, "'tank' is not numeric: row 0"),
        (lambda d: d | {"tank": d["tank"][1:]}, "'tank' has 399 samples"),
        (lambda d: d | {"tank": np.where(np.arange(400) == 7, np.inf, d["tank"])}, "'tank'.*row 7"),
        (lambda d: dn.Dataset(d, dt=1), "Mixed sample times"),
        (lambda d: [d, {"pump": d["pump"]}], "experiment at index 1.*'tank'"),
        (lambda d: [], "empty"),
        (lambda d: {name: [] for name in d}, "Too few samples"),
        (lambda d: np.array(list(d.values())), "by name"),
    ],
)
def test_bad_data(tank, data, spoil, message):
    with pytest.raises(dn.DynnetError, match=message):
        tank.identify_multistep(spoil(data))


def test_a_node_that_is_its_excitation_is_no_duplicate(tank):
    net = tank.without_edges(("tank", "pump"))
    assert net.identify_multistep(net.simulate(2000, seed=0)).compare(net).error("G") < 1e-3


@pytest.mark.parametrize("selection", ["auto", "cv"])
@pytest.mark.parametrize("arx_order", [None, 10])
def test_the_number_of_samples_asked_for_is_enough(six_node, arx_order, selection):
    def identify(samples):
        blind = six_node.structure(keep_noise=False)
        return blind.identify_multistep(six_node.simulate(samples, seed=0), arx_order, selection)

    with pytest.raises(dn.DynnetError, match="Too few samples") as caught:
        identify(20)
    needed = int(re.search(r"at least (\d+)", str(caught.value))[1])
    with pytest.raises(dn.DynnetError, match="Too few samples"):
        identify(needed - 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dn.DynnetWarning)
        assert identify(needed).report.samples == (needed,)


@pytest.mark.parametrize("edge", [0.5, dn.lag_tf([1, 0.5]), dn.Unknown(2, 1, 0)])
def test_a_direct_term_cannot_be_identified(tank, data, edge):
    with pytest.raises(dn.DynnetError, match=r"G\['pump', 'tank'\] has a direct term.*Known"):
        tank.with_edges({("pump", "tank"): edge}).identify_multistep(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "BIC"}, "Did you mean 'bic'"),
        ({"arx_order": 0}, "arx_order"),
        ({"arx_order": 1}, r"too low for G\['pump', 'tank'\]"),
        ({"noise_orders": 2}, "pair"),
        ({"noise_orders": (1, -1)}, "m_d"),
        ({"rank": 2}, "2 by rank, 1 by H"),
        ({"leading": ["tnak"]}, "Did you mean 'tank'"),
        ({"leading": ["pump"]}, "'pump' cannot be the leading"),
        ({"noise": {"inflow": np.ones(3)}}, "Unequal lengths"),
        ({"noise": {"inflow": np.random.default_rng(9).normal(size=400)}}, "not the noise"),
    ],
)
def test_bad_options(tank, data, options, message):
    with pytest.raises(dn.DynnetError, match=message):
        tank.identify_multistep(data, **options)


def assert_warns(kind, message, net, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = net.identify_multistep(data, **options)
    assert any(w.category is kind and re.search(message, str(w.message)) for w in caught)
    assert fit.report.warnings == tuple(str(w.message) for w in caught)
    assert "Warning:" in str(fit)
    return fit


def test_without_excitation_it_warns_and_still_converges():
    net = dn.catalog.six_node([])
    fit = assert_warns(
        errors.InformativityWarning, "Proposition 3", net, net.simulate(13_916, seed=0)
    )
    assert not fit.report.informativity.arx.ok
    assert fit.compare(net).error("G") < 0.1


def test_proposition_4_warns(tank):
    net = tank.without_edges(("setpoint", "pump"))
    assert_warns(
        errors.InformativityWarning, "Proposition 4, tank", net, net.simulate(2000, seed=0)
    )


def test_no_convergence_warns(six_node, six_node_data):
    fit = assert_warns(
        errors.ConvergenceWarning,
        "'w1'",
        six_node,
        six_node_data,
        max_iterations=1,
        safeguard=False,
    )
    assert not fit.report.parametric.converged


def test_an_unstable_estimate_warns():
    net = dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0, *1.1 ** np.arange(10)])}, {("r", "a"): 1}, {("e", "b"): 1}
    )
    declared = net.with_edges({("a", "b"): dn.Unknown(1, 1, 1)})
    assert_warns(
        errors.StabilityWarning,
        r"G\['a', 'b'\].*modulus 1\.(09|10)",
        declared,
        net.simulate(2000, seed=0),
        arx_order=10,
    )


def test_a_response_longer_than_the_regression_warns_and_the_default_covers_it():
    net = dn.DynamicNetwork(
        {("a", "b"): dn.lag_tf([0, 0.2], [1, -0.98])}, {("r", "a"): 1}, {("e", "b"): 0.1}
    )
    data = net.simulate(5000, seed=0)
    assert_warns(errors.FitWarning, r"G\['a', 'b'\] lasts longer", net, data, arx_order=20)
    assert net.identify_multistep(data).compare(net).error("G") < 1e-6


def test_a_missing_module_and_a_wrong_known_gain_are_pointed_at(six_node, six_node_data):
    for wrong in (six_node.without_edges(("w1", "w3")), six_node.with_edges(R={("r3", "w3"): 2})):
        assert_warns(errors.FitWarning, "explains 'w3' clearly worse", wrong, six_node_data)


def test_proposition_3_does_not_warn_if_other_leading_nodes_meet_it():
    net = dn.catalog.six_node(["w3", "w6"])
    fit = net.identify_multistep(net.simulate(4000, excitation_variance=5, seed=0))
    assert fit.report.informativity.leading == ("w1", "w2", "w5", "w4")


def test_an_unstable_module_in_a_stable_loop_is_not_passed_off_as_stable(tank):
    net = tank.with_edges({("pump", "tank"): dn.lag_tf([0, 0.5], [1, -1.05])})
    data = net.simulate(10_000, seed=0)
    assert_warns(errors.FitWarning, "'tank'.*unstable module", net.structure(False), data)


def test_an_open_delay_is_searched_far_and_beyond_that_warns():
    def data(delay):
        G = {("u", "y"): dn.lag_tf([0] * delay + [0.2], [1, -0.8])}
        return dn.DynamicNetwork(G, {("r", "u"): 1}, {("e", "y"): 0.1}).simulate(4000, seed=0)

    net = dn.DynamicNetwork({("u", "y"): dn.Unknown()}, {("r", "u"): 1})
    assert net.identify_multistep(data(70)).G["u", "y"].orders == dn.Unknown(1, 1, 70)
    assert_warns(errors.InformativityWarning, r"hardly determine G\['u', 'y'\]", net, data(200))


def test_one_sine_cannot_determine_four_coefficients():
    G = {("u", "y"): dn.lag_tf([0, 0.3, 0.2], [1, -1.2, 0.5])}
    net = dn.DynamicNetwork(G, {("r", "u"): 1}, {("e", "y"): 0.1})
    data = net.simulate(r={"r": np.sin(0.3 * np.arange(4000))}, seed=0)
    assert_warns(errors.InformativityWarning, "hardly determine", net, data)


def test_noise_declared_on_the_wrong_node_warns(tank, data):
    wrong = tank.with_noise({("e", "pump"): dn.Unknown()})
    assert_warns(errors.RankWarning, "noise on 'pump', which the data do not show", wrong, data)


def test_a_marker_for_a_bad_value_is_named_but_a_start_up_is_not(tank, data):
    spoilt = data | {"tank": np.where(np.arange(400) == 100, -9999, data["tank"])}
    assert_warns(errors.DataWarning, "'tank'.*-9999 at row 100", tank, spoilt)
    start_up = tank.simulate(r={"setpoint": np.random.default_rng(0).normal(500, 1, 2000)}, seed=0)
    assert not tank.identify_multistep(start_up).report.warnings


@pytest.mark.parametrize(
    "index", [None, pd.date_range("2020-01-01", periods=400, freq="500ms", tz="UTC")]
)
def test_dropped_rows_are_noticed(tank, data, index):
    frame = pd.DataFrame(data, index=index)
    assert not tank.identify_multistep(frame).report.warnings
    (gap,) = tank.identify_multistep(frame.drop(frame.index[50])).report.gaps
    assert (gap.begin, gap.end) == (50, 51)


def test_records_that_were_joined_end_to_end_are_noticed(tank, data):
    joined = pd.concat([pd.DataFrame(data)] * 2)
    assert_warns(errors.DataWarning, "jumps back at row 400", tank, joined)
