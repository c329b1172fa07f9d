"""Excitations under feedback, and inputs that move together."""

import numpy as np
import pytest
from scipy.signal import lfilter

import dynnet as dn
from dynnet.errors import DataError, InformativityWarning
from dynnet.identification.preparation import Options, Prepared
from dynnet.identification.sparse.workers import Workers

U = dn.Unknown
EDGE = dn.DynamicNetwork({}, {("u", "y"): U()})
CHAIN = dn.DynamicNetwork({("y", "z"): U()}, {("u", "y"): U()})
# These loops also make the unstructured model, which may use the present input, look better.
unstructured_is_better = pytest.mark.filterwarnings("ignore::dynnet.errors.FitWarning")


def gain(edge):
    return edge.num.sum() / edge.den.sum()


def prepared(net, data, route="auto"):
    return Prepared.of(net._model, data, Options(True, route, Workers.checked(None)))


def loop(setpoint=0.0, dither=0.0, reads="y", integral=0.1, samples=3000):
    """A plant of gain 2 under PI control, and a node downstream."""
    draws = np.random.default_rng(0)
    v, s = lfilter([0.1], [1, -0.8], draws.normal(size=(2, samples)))
    r = setpoint * np.repeat(draws.normal(size=samples // 100), 100)
    d = dither * draws.normal(size=samples)
    data = {name: np.zeros(samples) for name in "uyz"}
    u, y, z = data.values()
    x = w = total = 0.0
    for k in range(1, samples):
        x, w = 0.9 * x + 0.2 * u[k - 1], 0.5 * w + 0.5 * y[k - 1]
        y[k], z[k] = x + v[k], w + s[k]
        error = r[k] - data[reads][k]
        total += integral * error
        u[k] = 0.8 * error + total + d[k]
    return data


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_a_loop_at_a_constant_set_point_is_named_with_its_remedy(route):
    said = CHAIN.identify(loop(), route=route).report.warnings
    assert any("'u' is under feedback from 'y'" in one and "set point" in one for one in said)


def test_the_node_that_the_controller_reads_is_named():
    (found,) = prepared(CHAIN, loop(reads="z")).feedback
    assert (found.excitation, found.nodes, found.informative) == ("u", ("z",), False)


@unstructured_is_better
@pytest.mark.filterwarnings("ignore:The excitation 'u' seems to be under feedback")
@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_a_loop_with_a_test_signal_gives_the_plant(route):
    data = loop(dither=0.2)
    edge = CHAIN.identify(data, route=route).R["u", "y"]
    assert prepared(CHAIN, data, route).feedback
    assert edge.delay == 1
    assert gain(edge) == pytest.approx(2, rel=0.15)


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
def test_refine_names_the_loop():
    start = dn.DynamicNetwork({}, {("u", "y"): U(1, 1, 1)}).identify(loop(setpoint=1))
    assert any("under feedback" in one for one in start.refine(loop()).report.warnings)


def test_an_exact_proportional_controller_is_named_in_the_error():
    with pytest.raises(DataError, match="proportional feedback"):
        EDGE.identify(loop(integral=0))


def test_a_thermostat_gives_the_plant():
    v = lfilter([0.03], [1, -0.95], np.random.default_rng(0).normal(size=3000))
    u, y, x, on = np.zeros(3000), np.zeros(3000), 20.0, 0
    for k in range(3000):
        x = 15 + 0.98 * (x - 15) + 0.2 * on
        y[k] = x + v[k]
        u[k] = on = 1 if y[k] < 19.5 else 0 if y[k] > 20.5 else on
    assert gain(EDGE.identify({"u": u, "y": y}).R["u", "y"]) == pytest.approx(10, rel=0.1)


def test_a_direct_term_under_slow_noise_is_no_controller():
    first, second = np.random.default_rng(0).normal(size=(2, 2000))
    u = lfilter([1], [1, -0.5], first)
    data = {"u": u, "y": lfilter([0.7], [1, -0.3], u) + lfilter([0.07], [1, -0.99], second)}
    assert not prepared(EDGE, data).feedback
    assert EDGE.identify(data).R["u", "y"].num[0] == pytest.approx(0.7, abs=0.02)


def pair(apart):
    draws = np.random.default_rng(0)
    a = np.repeat(draws.choice([-1.0, 1.0], 300), 5)
    b = 2 * a + apart * draws.normal(size=1500)
    y = lfilter([0, 0.2], [1, -0.9], a) + lfilter([0, -0.5], [1, -0.5], b)
    return {"a": a, "b": b, "y": y + 0.05 * draws.normal(size=1500)}


PAIR = dn.DynamicNetwork({}, {("a", "y"): U(), ("b", "y"): U()})


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_inputs_that_move_together_are_named_with_what_is_determined(route):
    said = " ".join(PAIR.identify(pair(1e-3), route=route).report.warnings)
    assert "'a' and 'b' of 'y' move together" in said
    assert "determine the gain of R['a', 'y'] + 2 R['b', 'y']" in said


def test_nodes_that_move_together_count_only_in_the_rows_asked_for():
    data = pair(1e-3)
    data["r"] = np.random.default_rng(1).normal(size=1500)
    data["z"] = lfilter([0, 1], [1, -0.5], data["r"]) + np.random.default_rng(2).normal(size=1500)
    net = dn.DynamicNetwork({("a", "y"): U(), ("b", "y"): U()}, {("r", "z"): U()})
    (doubt,) = prepared(net, data).data.diagnostics
    assert isinstance(doubt, InformativityWarning)
    assert "G['a', 'y'] + 2 G['b', 'y']" in str(doubt)
    options = Options(True, "auto", Workers.checked(None))
    assert not Prepared.of(net._model, data, options, rows=["z"]).data.diagnostics


def test_inputs_that_differ_enough_give_both_gains_and_no_warning():
    assert gain(PAIR.identify(pair(0.3)).R["a", "y"]) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("kind", ["binary", "steps", "smooth"])
def test_clean_networks_raise_no_doubt(kind):
    for seed in range(10):
        net = dn.catalog.random_network(5, seed=seed)
        white = np.random.default_rng(seed).normal(size=(5, 1000))
        r = {
            "binary": np.sign(white[:, :200]).repeat(5, axis=1),
            "steps": white[:, :25].repeat(40, axis=1),
            "smooth": lfilter([0.3], [1, -0.95], white),
        }[kind]
        data = net.simulate(r=dict(zip(net.excitations, r, strict=True)), seed=seed)
        found = prepared(dn.DynamicNetwork(*(dict.fromkeys(e, U()) for e in (net.G, net.R))), data)
        assert not found.feedback
        assert not found.data.diagnostics


def test_a_river_keeps_its_direct_term_on_a_well(measured):
    """The well's past predicts the river, and without the direct term the model is useless."""
    net = dn.DynamicNetwork({}, {(name, "head"): U() for name in ("prec", "evap", "riv")})
    assert not prepared(net, dn.read_data(measured / "field" / "well.csv")).feedback


@pytest.mark.filterwarnings("ignore::dynnet.errors.InformativityWarning")
def test_validate_does_not_take_feedback_for_a_direct_term(tmp_path):
    data = loop(dither=0.3)
    EDGE.identify(data).save(tmp_path / "fit.json")
    fit = dn.load(tmp_path / "fit.json")
    assert fit.report.feedback == ("u",)
    assert fit.validate(data).ok
    assert "if a controller moves 'u'" in fit.with_edges().validate(data).verdict
