import pickle

import pytest

import dynnet as dn

NAME = "<b>$x$ & y"


@pytest.fixture(scope="module")
def reports(tank):
    net = tank.renamed({"tank": NAME})
    fit = net.structure(keep_noise=False).identify_multistep(net.simulate(500, seed=0))
    informativity = net.check_informativity()
    return [
        net.summary(),
        net.noise_model(),
        net.check_assumptions(),
        informativity,
        informativity.arx,
        fit.summary(),
        fit.compare(net),
        fit.report,
        *fit.report.steps,
        net.check_identifiability(),
        net.check_identifiability([NAME]),
        net.without_edges(*net.R)
        .allocate_excitation(require="proposition4", costs={"pump": 2})
        .report,
        net.immerse(net.nodes).report,
        net.check_parallel_paths(("pump", NAME), ["pump"]),
        net.refine(net.simulate(500, seed=0)).report,
        net.validate(net.simulate(500, seed=0)),
        net.predict_accuracy(100),
        net.rank_excitations(100),
    ]


def test_names_stay_text(reports):
    for report in reports:
        assert NAME in " ".join(str(report).split())
        assert "<b>" not in report._repr_html_()
        assert "&lt;b&gt;$x$ &amp; y" in report._repr_html_()


def test_every_report_fits_the_page_pickles_and_becomes_a_frame(reports):
    for report in reports:
        assert max(map(len, str(report).splitlines())) <= 100
        assert str(pickle.loads(pickle.dumps(report))) == str(report)
        assert not report.to_frame().empty


def test_a_long_table_is_cut_and_its_frame_is_not():
    net = dn.catalog.random_network(50, seed=0)
    assert len(str(net).splitlines()) < 80
    assert "more rows" in str(net)
    assert len(net.summary().to_frame()) == len(net.G) + len(net.R) + len(net.H)


def test_modules_print_with_their_standard_errors_and_names_stay_text_in_csv(tank, tmp_path):
    net = tank.renamed({"tank": "=A1"})
    fit = net.refine(net.simulate(2000, seed=0))
    edge = fit.G["pump", "=A1"]
    assert f"({edge.num[1]:.4f} ± {edge.num_stderr[1]:.4f}) q^-1" in str(fit)
    assert f"{edge.num[1]:.4g}+/-{edge.num_stderr[1]:.2g}" in fit.to_frame().iloc[0, -1]
    fit.summary().to_csv(tmp_path / "fit.csv")
    assert "G,pump,'=A1,identified" in (tmp_path / "fit.csv").read_text()
    assert fit.to_frame()["target"][0] == "=A1"
