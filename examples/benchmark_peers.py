"""`identify` beside three Box-Jenkins packages, on the same data and nodes of the six-node network.

python -m examples.benchmark_peers [--quick] [--true-noise-orders] [--sets N] [--noise KIND]

The first run installs each package into its own environment under `.peers/`. `--quick` installs
nothing. Times are CPU seconds with one BLAS thread, and leave out imports.

The peers get noise models of order 1, which serve each of them best. `--true-noise-orders` gives
them the orders of each node's noise spectrum instead.

The paper's noise has rank 4, which `identify` exploits and the peers do not model. So there are two
cases of full rank as well: `--noise shared` and `--noise independent`. By default all three run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import textwrap
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dynnet as dn

ENVIRONMENTS = Path(__file__).parents[1] / ".peers"
WORKER = Path(__file__).with_name("peer_worker.py")
SAMPLES, DATA_SETS = 3873, 5
# For all the fits of one peer, in seconds.
TIME_LIMIT = 180
NOISES = {
    "reduced": "shared noise of rank 4",
    "shared": "shared noise of full rank",
    "independent": "independent noise of full rank",
}


@dataclass(frozen=True)
class Peer:
    """A package, and how it is run."""

    name: str
    requirements: tuple[str, ...]
    given: str
    single_input: bool


@dataclass(frozen=True)
class Trial:
    """The fit of some nodes on one data set."""

    seconds: float
    error: float
    failures: tuple[str, ...] = ()


class PeerUnavailableError(Exception):
    """A peer could not be installed or started."""


PEERS = (
    Peer(
        "pysid",
        ("pysid==0.1.1", "numpy<2", "scipy<1.15", "ipython"),
        "pysid.bj on every node. It needs NumPy 1, an older SciPy, and IPython, none of which it "
        "declares.",
        single_input=False,
    ),
    Peer(
        "pysib",
        ("pysib==0.2.5",),
        "pysib.bj on the nodes with one module, as it takes a single input.",
        single_input=True,
    ),
    Peer(
        "sippy_unipi",
        ("sippy_unipi==1.0.1",),
        "system_identification with 'BJ' on the nodes with one module, as it gives all inputs one "
        "denominator and so cannot be told the true orders of the others.",
        single_input=True,
    ),
)


def interpreter(peer: Peer, install: bool) -> Path:
    """The Python of the peer's environment, which is made if it is absent."""
    folder = ENVIRONMENTS / peer.name
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    installed, wanted = folder / "installed.txt", "\n".join(peer.requirements)
    if installed.exists() and installed.read_text() == wanted:
        return python
    if not install:
        raise PeerUnavailableError("it is not installed")
    for command in (
        [sys.executable, "-m", "venv", "--clear", folder],
        [python, "-m", "pip", "install", "--quiet", *peer.requirements],
    ):
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise PeerUnavailableError(f"it failed to install: {last_line(done)}")
    installed.write_text(wanted)
    return python


def last_line(done: subprocess.CompletedProcess) -> str:
    errors = [line for line in done.stderr.splitlines() if line and "[notice]" not in line]
    return errors[-1] if errors else f"exit status {done.returncode}"


def plant_with(noise: str) -> dn.DynamicNetwork:
    """The six-node network, with one of `NOISES`."""
    plant = dn.catalog.six_node()
    if noise == "reduced":
        return plant
    if noise == "shared":
        H = {**plant.H, ("e5", "w5"): 1, ("e6", "w6"): 1}
    else:
        # Each node keeps its edge without delay, so the peers' noise model of order 1 is exact.
        direct = {node: edge for (_, node), edge in plant.H.items() if edge.num[0]}
        H = {(f"e{node[1:]}", node): direct[node] for node in plant.nodes}
    variances = [0.1, 0.2, 0.3, 0.4, 0.3, 0.2]
    return dn.DynamicNetwork(plant.G, plant.R, H, noise_covariance=variances, nodes=plant.nodes)


def into(edges: dict, node: str) -> dict:
    return {source: edge for (source, target), edge in edges.items() if target == node}


def orders_of(edge) -> tuple[int, int, int]:
    """As `Unknown` counts them: numerator and denominator coefficients, and the delay."""
    delay = int(np.flatnonzero(edge.num)[0])
    return len(edge.num) - delay, len(edge.den) - 1, delay


def spectral_orders(plant: dn.DynamicNetwork, node: str) -> tuple[int, int]:
    """The degrees of the spectral factor C / D of a node's noise, whose sources are independent."""
    orders = [orders_of(edge) for edge in into(plant.H, node).values()]
    poles = sum(den for _, den, _ in orders)
    return max(num - 1 + poles - den for num, den, _ in orders), poles


def job_for(plant: dn.DynamicNetwork, data: dn.Dataset, node: str, true_noise: bool) -> dict:
    modules = into(plant.G, node)
    # Every excitation enters its node with a gain of 1.
    target = data[node] - sum(data[excitation] for excitation in into(plant.R, node))
    return {
        "target": target.tolist(),
        "inputs": [data[source].tolist() for source in modules],
        "orders": [orders_of(edge) for edge in modules.values()],
        "noise": spectral_orders(plant, node) if true_noise else (1, 1),
    }


def run_worker(peer: Peer, python: Path, jobs: Sequence[dict]) -> tuple[list[dict], str]:
    """The answers that came, and why the rest did not."""
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        asked, answered = Path(folder, "jobs"), Path(folder, "answers")
        asked.write_text("\n".join(map(json.dumps, jobs)))
        answered.touch()
        try:
            done = subprocess.run(
                [python, "-I", WORKER, peer.name, asked, answered],
                env={**os.environ, **threads},
                timeout=TIME_LIMIT,
                capture_output=True,
                text=True,
                check=False,
            )
            reason = f"it stopped: {last_line(done)}"
        except subprocess.TimeoutExpired:
            reason = f"it ran out of its {TIME_LIMIT} s"
        return [json.loads(line) for line in answered.read_text().splitlines()], reason


def squared_error(modules: Sequence, edges: Sequence) -> float:
    """The summed squared coefficient error, as `compare` has it."""
    return sum(
        float(np.sum(np.polynomial.polynomial.polysub(found, true) ** 2))
        for (num, den), edge in zip(modules, edges, strict=True)
        for found, true in ((num, edge.num), (den, edge.den))
    )


def fit_with(
    peer: Peer,
    python: Path,
    plant: dn.DynamicNetwork,
    records: Sequence[dn.Dataset],
    nodes: Sequence[str],
    true_noise: bool,
) -> list[dict[str, Trial]]:
    """For each data set, the peer's fit of each node."""
    cases = [(index, node) for index in range(len(records)) for node in nodes]
    jobs = [job_for(plant, records[index], node, true_noise) for index, node in cases]
    answers, reason = run_worker(peer, python, jobs)
    if not answers:
        raise PeerUnavailableError(reason)
    answers += [{"seconds": 0.0, "failure": reason}] * (len(jobs) - len(answers))
    fits = [{} for _ in records]
    for (index, node), answer in zip(cases, answers, strict=True):
        error = np.nan
        if "modules" in answer:
            error = squared_error(answer["modules"], into(plant.G, node).values())
        failure = answer.get("failure", "its coefficients are not finite").rstrip(".")
        failures = () if np.isfinite(error) else (f"{node} ({failure})",)
        fits[index][node] = Trial(answer["seconds"], error, failures)
    return fits


def together(trials: Sequence[Trial]) -> Trial:
    return Trial(
        sum(trial.seconds for trial in trials),
        sum(trial.error for trial in trials),
        tuple(failure for trial in trials for failure in trial.failures),
    )


def own_trial(graph, plant: dn.DynamicNetwork, data: dn.Dataset, nodes: Sequence[str]) -> Trial:
    start = time.process_time()
    try:
        fit = graph.identify(data, rows=None if len(nodes) == len(plant.nodes) else nodes)
    except dn.DynnetError as error:
        return Trial(time.process_time() - start, np.nan, (str(error),))
    seconds = time.process_time() - start
    keys = [key for key in plant.G if key[1] in nodes]
    modules = [(fit.G[key].num, fit.G[key].den) for key in keys]
    return Trial(seconds, squared_error(modules, [plant.G[key] for key in keys]))


def summary(trials: Sequence[Trial], own: Sequence[Trial]) -> dict:
    """Over the data sets on which no node failed. The ratios are to `own` on those same sets."""
    pairs = [pair for pair in zip(trials, own, strict=True) if not pair[0].failures]
    row = {"failed": f"{len(trials) - len(pairs)} of {len(trials)}"}
    if not pairs:
        return row
    seconds, own_seconds = np.median([[one.seconds for one in pair] for pair in pairs], axis=0)
    errors, own_errors = np.transpose([[one.error for one in pair] for pair in pairs])
    return row | {
        "median s": seconds,
        "mean error": errors.mean(),
        "median error": np.median(errors),
        "time ratio": seconds / own_seconds,
        "error ratio": errors.mean() / own_errors.mean(),
    }


def compare_with_peers(
    plant: dn.DynamicNetwork, sets: int, quick: bool, true_noise: bool
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A table indexed by nodes and method, and for each peer what it was given and what failed."""
    # From rest, as the peers' predictors assume.
    records = [
        plant.simulate(600 if quick else SAMPLES, excitation_variance=5, seed=seed)
        for seed in range(sets)
    ]
    single = tuple(node for node in plant.nodes if len(into(plant.G, node)) == 1)
    fits, notes = {}, {}
    for peer in PEERS:
        nodes = single if peer.single_input else plant.nodes
        try:
            python = interpreter(peer, install=not quick)
            found = fits[peer.name] = fit_with(peer, python, plant, records, nodes, true_noise)
        except PeerUnavailableError as error:
            notes[peer.name] = f"Not compared, as {error}."
            continue
        counts = Counter(what for fit in found for one in fit.values() for what in one.failures)
        failures = [f"Failed on {what} in {n} of {len(found)} sets." for what, n in counts.items()]
        notes[peer.name] = " ".join([peer.given, *failures])

    rows = {}
    for label, nodes in [("all six", plant.nodes), (" ".join(single), single)]:
        trials = {}
        for name, keep_noise in [("identify", True), ("identify, H not given", False)]:
            graph = plant.structure(keep_noise)
            with warnings.catch_warnings(), threadpool_limits(1):
                warnings.simplefilter("ignore", dn.DynnetWarning)
                trials[name] = [own_trial(graph, plant, data, nodes) for data in records]
        for name, found in fits.items():
            if set(nodes) <= set(found[0]):
                trials[name] = [together([fit[node] for node in nodes]) for fit in found]
        rows |= {(label, name): summary(one, trials["identify"]) for name, one in trials.items()}
    return pd.DataFrame.from_dict(rows, orient="index"), notes


def main(noises: Sequence[str], sets: int, quick: bool, true_noise: bool) -> None:
    model = "the orders of its true noise spectrum" if true_noise else "a noise model of order 1"
    setting = (
        "Ratios are to identify, which has the true orders of G and H, on the data sets where the "
        "method did not fail. Each peer fits w_j - r_j by Box-Jenkins, node by node, with the true "
        f"orders and delays of the node's modules, {model}, and its own defaults."
    )
    print(textwrap.fill(setting, 100))
    for noise in noises:
        table, notes = compare_with_peers(plant_with(noise), sets, quick, true_noise)
        samples = 600 if quick else SAMPLES
        print(f"\nSix nodes, {NOISES[noise]}, N = {samples}: CPU time, and the error in G")
        print(table.to_string(float_format="{:.3g}".format, na_rep=""))
        for name, note in notes.items():
            print(textwrap.fill(f"{name}: {note}", 100, subsequent_indent="  "))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--true-noise-orders", action="store_true")
    parser.add_argument("--sets", type=int, default=DATA_SETS, help="data sets for each case")
    parser.add_argument("--noise", choices=NOISES, action="append", help="may be repeated")
    options = parser.parse_args()
    if options.sets < 1:
        parser.error("--sets must be at least 1")
    main(
        options.noise or list(NOISES),
        1 if options.quick else options.sets,
        options.quick,
        options.true_noise_orders,
    )
