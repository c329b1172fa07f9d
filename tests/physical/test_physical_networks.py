"""Declaring a physical network, what it tells before any data, and its ways in and out."""

import pickle
from pathlib import Path

import attrs
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import dynnet as dn
from dynnet.errors import AccuracyWarning, DeclarationWarning
from examples.physical_plants import building, tower
from tests import plain_physical as plain

P = dn.Parameter
HOUSE = {
    "capacity": {"air": 1e6, "wall": 1e7},
    "conductance": {("air", "wall"): 500, ("wall", "outside"): 60},
    "inputs": {("heater", "air"): 1},
    "hidden": ["wall"],
    "sensor_noise": {"air": 0.01},
}


def house(**changes):
    return dn.PhysicalNetwork.thermal(**HOUSE | changes)


@pytest.fixture(scope="module")
def data():
    return house().simulate(
        600, dt=900, excitation_variance={"heater": 1e6, "outside": 100}, seed=0
    )


@pytest.fixture(scope="module")
def fit(data):
    return house().freed().structure().identify(data)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": {"air": -1, "wall": 1}}, r"capacity\['air'\] is -1.*positive number"),
        ({"capacity": {"air": 0, "wall": 1}}, r"capacity\['air'\] is 0.*positive number"),
        ({"capacity": {"air": None, "wall": 1}}, r"capacity\['air'\] is None.*Parameter\(\)"),
        ({"capacity": {"air": 1}}, "'wall' in hidden is no node.*add it to capacity"),
        ({"conductance": {("air", "wall"): P(low=-1)}}, r"\['air', 'wall'\].*cannot be negative"),
        ({"conductance": {("air", "wall"): np.nan}}, r"\['air', 'wall'\] is nan"),
        ({"conductance": {("ari", "out"): 1}}, "Neither end.*Did you mean 'air'"),
        ({"conductance": {("air", "air"): 1}}, "to itself.*GROUND"),
        ({"conductance": {("air", "wall"): 1, ("wall", "air"): 2}}, "declared twice"),
        ({"conductance": {"air": 1}}, "no pair of names"),
        ({"inputs": {("heater", "attic"): 1}}, "'attic' in inputs.*add it to capacity"),
        ({"inputs": {("air", "heater"): 1}}, r"\(signal, node\)"),
        ({"capacity": {"air": P(1, name="c"), "wall": P(2, name="c")}}, "guesses differ"),
        ({"offsets": ["wall"]}, "'wall' is hidden"),
        ({"hidden": ["air", "wall"]}, "Every node is hidden"),
        ({"hidden": "wall"}, "list of names"),
        ({"hold": "zoh"}, "'constant', 'linear'"),
    ],
)
def test_a_wrong_declaration_names_the_thing_and_the_remedy(changes, message):
    with pytest.raises(dn.DynnetError, match=message):
        house(**changes)


def test_wrong_data_name_the_thing_and_the_remedy(data):
    blank = house().freed().structure()
    with pytest.warns(DeclarationWarning, match="Did you mean the node 'wall'"):
        typo = house(conductance={("air", "wal"): 1, ("wall", "outside"): 1})
    for job, message in [
        (lambda: blank.identify(dict(data)), r"no dt.*dn\.Dataset\(data, dt=\.\.\.\)"),
        (lambda: typo.identify(data), r"'wal' in conductance\['air', 'wal'\].*Did you mean 'wall'"),
        (lambda: blank.with_hidden().identify(data), "'wall' is not in the data.*hidden"),
        (lambda: blank.identify(data[:8]), "Too few samples"),
        (lambda: blank.simulate(10, dt=1), r"needs a value for capacity\['air'\]"),
        (lambda: house().simulate(10), "Pass dt="),
        (lambda: house(sensor_noise=None).predict_accuracy(99, dt=1), "sensor at 'air'"),
        (lambda: P(-1), "guess"),
    ]:
        with pytest.raises(dn.DynnetError, match=message):
            job()


def test_networks_are_immutable_values(fit):
    assert house() == house() != house(hold="linear")
    assert len({house(), house(), fit, pickle.loads(pickle.dumps(fit))}) == 2
    assert fit.structure() == house(dt=900).freed().structure()
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        fit.report = None
    with pytest.raises(TypeError):
        fit.capacity["air"] = 1


def test_derived_values_have_their_closed_forms(fit):
    spring = ("m", dn.GROUND)
    (mode,) = dn.PhysicalNetwork.mechanical({"m": 2}, {spring: 4}, {spring: 200}).modes
    assert (mode.frequency.value, mode.damping_ratio.value) == pytest.approx((10 / 2 / np.pi, 0.1))
    assert house().heat_loss_coefficient().value == pytest.approx(1 / (1 / 500 + 1 / 60))
    assert house().heat_loss_coefficient(["air", "wall"]).value == pytest.approx(60)

    def derived(air, wall, inner, outer):
        rates = np.roots([air * wall, air * (inner + outer) + wall * inner, inner * outer])
        return *np.sort(-1 / rates)[::-1], inner * outer / (inner + outer)

    values = [one.value for one in fit.components.values()][:4]
    draws = np.random.default_rng(0).multivariate_normal(
        values, fit.report.covariance[:4, :4], 2000, method="cholesky"
    )
    found = [*fit.time_constants, fit.heat_loss_coefficient()]
    assert [one.value for one in found] == pytest.approx(derived(*values))
    assert [one.stderr for one in found] == pytest.approx(
        np.std([derived(*one) for one in draws], axis=0), rel=0.1
    )


def test_the_standard_errors_of_a_mode_are_those_of_one_oscillator():
    spring = ("m", dn.GROUND)
    true = dn.PhysicalNetwork.mechanical(
        {"m": 2}, {spring: 4}, {spring: 200}, {("f", "m"): 1}, sensor_noise={"m": 1e-7}
    )
    blank = true.freed().with_components(mass={"m": 2})
    fit = blank.identify(true.simulate(500, dt=0.1, seed=0))
    (mode,), k, d = fit.modes, fit.stiffness[spring], fit.damping[spring]
    assert mode.frequency.stderr / mode.frequency.value == pytest.approx(k.stderr / k.value / 2)
    assert mode.damping_ratio.stderr / 0.1 == pytest.approx(d.stderr / d.value, rel=0.1)


@settings(max_examples=30)
@given(plain.networks(most=4))
def test_identifiability_is_that_of_the_markov_parameters(net):
    net = net.with_components(
        disturbed=dict.fromkeys(net.disturbed), offsets=dict.fromkeys(net.offsets)
    )
    rows, m = (
        [k for k, node in enumerate(net.nodes) if node not in net.hidden],
        len(net.excitations),
    )

    def markov(network):
        A, B, C, D = plain.continuous(network)
        terms = [D, *(C @ np.linalg.matrix_power(A / 3, k) @ B for k in range(2 * len(A) + 2))]
        return np.array(terms)[:, rows, :m].ravel()

    free = [c for c in net.components.values() if not c.fixed and c.quantity != "sensor_noise"]
    columns = []
    for one in free:
        key = one.ends if one.ends[1:] else one.ends[0]
        up, down = (
            markov(net.with_components(**{one.quantity: {key: one.value * f}}))
            for f in (1 + 1e-5, 1 - 1e-5)
        )
        columns.append((up - down) / 2e-5)
    _, values, vectors = np.linalg.svd(np.transpose(columns))
    lost = np.linalg.norm(vectors[np.sum(values > 1e-8 * values[0]) :], axis=0) > 1e-4
    assert set(net.check_identifiability().unidentifiable) == {
        c.label for c, out in zip(free, lost, strict=True) if out
    }


def test_the_scale_is_named_and_each_remedy_works():
    loose = house(inputs={("heater", "air"): P()}).freed()
    (ambiguity,) = loose.check_identifiability().ambiguities
    assert ambiguity.is_scale
    assert len(ambiguity.components) == 5
    assert loose.with_components(capacity={"air": 1}).check_identifiability().ok
    assert loose.with_components(inputs={("fan", "air"): 1}).check_identifiability().ok
    guessed = loose.with_components(inputs={("heater", "air"): P(1)})
    with pytest.warns(AccuracyWarning, match="overall scale"):
        assert np.isinf(list(guessed.predict_accuracy(500, 1e4, dt=900).stderr.values())).all()


@pytest.mark.parametrize(
    "plant", [building(0, samples=2000), tower(0, samples=2000, measures="acceleration")]
)
def test_the_predicted_accuracy_is_the_bound_from_scipy_s_simulations(plant):
    sensors = dict(zip(plant.nodes, (0.03 * plant.outputs().std(axis=0)) ** 2, strict=True))
    network = plant.network(guesses=True, sensor_noise=sensors, disturbed=[])
    result = network.predict_accuracy(excitation=plant.signals, dt=plant.dt)
    assert list(result.stderr.values()) == pytest.approx(np.sqrt(plant.bound()), rel=0.05)


@given(plain.networks())
def test_networkx_and_files_give_the_network_back(tmp_path_factory, net):
    path = tmp_path_factory.getbasetemp() / "physical.json"
    net.save(path)
    assert dn.load(path) == net
    back = dn.PhysicalNetwork.from_networkx(net.to_networkx())
    assert back == net
    assert (len(back.components), back.hidden, back.measures, back.hold) == (
        len(net.components),
        net.hidden,
        net.measures,
        net.hold,
    )


def test_a_plain_graph_declares_a_network():
    graph = nx.path_graph(["outside", "wall", "air"])
    nx.set_node_attributes(graph, {"wall": P(), "air": 2.0}, "capacity")
    network = dn.PhysicalNetwork.from_networkx(graph)
    assert network.boundaries == ("outside",)
    assert network.check_identifiability().ok


def test_an_estimate_is_saved_whole_and_an_earlier_file_opens(fit, data, tmp_path):
    fit.save(tmp_path / "fit.json")
    back = dn.load(tmp_path / "fit.json")
    assert (back, str(back), str(back.report)) == (fit, str(fit), str(fit.report))
    assert back.predict(data) == fit.predict(data)
    kept = dn.load(Path(__file__).parents[1] / "saved" / "format_3_physical.json")
    assert kept.heat_loss_coefficient().value == pytest.approx(53.6, abs=1)
    assert kept.report.focus.name == "prediction"


def test_names_stay_text_in_reports_and_plots():
    name = "<b>$a_{$</b>"
    true = dn.PhysicalNetwork.thermal(
        {name: 2}, {(name, dn.GROUND): 1}, {("u", name): 1}, sensor_noise={name: 1e-3}, dt=1
    )
    data = true.simulate(200, seed=0)
    fit = true.freed().identify(data)
    for report in (
        fit,
        fit.compare(true),
        fit.check_identifiability(),
        fit.predict_accuracy(200),
        fit.validate(data),
    ):
        assert "&lt;b&gt;" in report._repr_html_()
        assert name not in report._repr_html_()
        assert len(report.to_frame())
        figure = np.ravel(report.plot())[0].figure
        figure.canvas.draw()
        plt.close(figure)


def test_offsets_that_cancel_are_not_identifiable(data):
    assert house(offsets=["air"]).freed().check_identifiability().ok
    both = house(offsets=["air", "outside"]).freed()
    assert both.check_identifiability().unidentifiable == ("offsets['air']", "offsets['outside']")
    with pytest.warns(dn.DynnetWarning, match=r"offsets\['air'\] - offsets\['outside'\]"):
        assert np.isnan(both.identify(data).offsets["air"].value)


def test_hidden_nodes_that_are_declared_alike_are_named():
    links = {("air", "loft"): P(), ("outside", "loft"): P()}
    twins = (
        house()
        .freed()
        .with_components(capacity={"loft": P()}, conductance=links, disturbed={"loft": P()})
    )
    twins = twins.with_hidden("wall", "loft")
    assert "'wall' and 'loft' are in like places" in str(twins.check_identifiability())
    bounded = twins.with_components(capacity={"loft": P(high=1e6)})
    assert "like places" not in str(bounded.check_identifiability())
