"""The examples and every Python block of the manual run."""

import json
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import dynnet as dn
from examples import black_boxes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run(module, *arguments):
    command = [sys.executable, "-m", f"examples.{module}", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout


def test_six_node():
    assert "TPR 1, FPR 0, dis 0." in " ".join(run("six_node").split())


def test_plan_experiment():
    printed = run("plan_experiment")
    assert printed.index("Not shown to be informative") < printed.index("Informative: Prop")


def test_gas_furnace(measured):
    assert "Static gain -3." in run("gas_furnace", measured / "gas_furnace" / "gas-furnace.csv")


@pytest.mark.slow
def test_tclab(measured):
    assert "Static gain from T1 to T2: 0." in run("tclab", measured / "tclab" / "open_loop.csv")


def test_the_measured_benchmark_scores_the_records_that_it_finds(tmp_path):
    plant = dn.DynamicNetwork(
        {}, {("pump", "level"): dn.lag_tf([0, 0.2], [1, -0.8])}, {("e", "level"): 0.01}
    )
    (plant.simulate(240, seed=0, burn_in=50).to_frame() + 5).to_csv(tmp_path / "tanks.csv")
    printed = run("benchmark_measured", ROOT / "docs", tmp_path)
    assert "Found 1 of 32 records" in printed
    fits = printed.splitlines()[1].split()[4:8]
    assert list(map(float, fits)) == pytest.approx([97] * 4, abs=1.5)


def test_the_graph_peers_report_an_edge_from_source_to_target(tmp_path):
    plant = dn.DynamicNetwork({("a", "b"): dn.lag_tf([0, 0.5])}, H={("e", "a"): 1, ("f", "b"): 1})
    signals = plant.simulate(500, seed=0).to_frame()[["a", "b"]].to_numpy()
    np.savez(tmp_path / "job.npz", signals=signals, entered=[])
    p_values = json.loads(run("graph_peer_worker", "Granger", tmp_path / "job.npz"))["p_values"]
    assert p_values[0][1] < 1e-9 < 1e-2 < p_values[1][0]


def test_the_held_out_fit_learns_nothing_from_the_samples_that_it_judges():
    u = np.random.default_rng(0).normal(size=(300, 1))
    y = 7 + signal.lfilter([0, 1], [1, -0.99], u, axis=0, zi=[[30]])[0]
    model = black_boxes.Model(*np.reshape([0.99, 1, 1, 0], (4, 1, 1)))
    assert black_boxes.held_out_fit(model, u, y, 200) == pytest.approx(100)
    y[200:] += y[200:].std() / 4
    assert black_boxes.held_out_fit(model, u, y, 200) == pytest.approx(75)
    assert black_boxes.held_out_fit(model._replace(A=np.array([[20.0]])), u, y, 200) == -np.inf


def test_from_csv(tmp_path):
    assert "The residuals pass every test" in run("from_csv", tmp_path)
    assert dn.load(tmp_path / "tanks.json").G["upper", "lower"].tf.dcgain() == pytest.approx(
        0.75, abs=0.02
    )
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.mark.slow
def test_the_paper_s_study(tmp_path):
    assert "paper's gain" in run("paper_study", "--quick", tmp_path)
    runs = pd.read_csv(tmp_path / "study_runs.csv")
    assert (runs["identify G"] < runs["Algorithm 1 G"]).all()
    assert runs["right rank"].dropna().all()
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = (tmp_path / "api.html").read_text(encoding="utf-8")
    methods = [name for name in vars(dn.DynamicNetwork) if not name.startswith("_")]
    for name in [*dn.__all__, *methods]:
        assert re.search(rf'id="dynnet[\w.]*\.{name}"', reference)


def test_every_example_is_run_here():
    own = Path(__file__).read_text(encoding="utf-8")
    scripts = (path for path in (ROOT / "examples").glob("*.py") if "__main__" in path.read_text())
    # The peers' worker needs their environments, which only the benchmark installs.
    assert {path.stem for path in scripts if f'"{path.stem}"' not in own} <= {"peer_worker"}


def test_the_notebook_runs_and_shows_tables_and_figures(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples" / "tanks.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=ROOT / "examples")
    shown = [
        kind
        for cell in notebook.cells
        for one in cell.get("outputs", ())
        for kind in one.get("data", ())
    ]
    assert (shown.count("text/html"), shown.count("image/png")) == (4, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "text"),
    [
        ("benchmark_multistep", "times as fast"),
        ("benchmark_scale", "times as long"),
        ("benchmark_sensors", "noisy sensors"),
        ("benchmark_peers", "Box-Jenkins"),
        ("benchmark_graph", "sparse VAR"),
        ("benchmark_physical", "best optimum 1 of 1"),
        ("benchmark_identify", "times Algorithm 1"),
        ("accuracy_identify", "told the truth"),
        ("benchmark_reading", "times the memory"),
        ("benchmark_planning", "proven"),
        ("accuracy_sensors", "error / bound"),
        ("accuracy_focus", "any warning"),
        ("accuracy_forecast", "identified building"),
        ("accuracy", "exact topology"),
    ],
)
def test_quick_studies(module, text):
    assert text in run(module, "--quick")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs_and_prints_what_it_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for code, shown in re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text, re.DOTALL):
        exec(code, namespace)
        printed = " ".join(capsys.readouterr().out.split())
        for part in shown.split("..."):
            assert " ".join(part.split()) in printed
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
