"""How well and how fast `identify_topology` finds the graph of G, beside Granger tests and PCMCI.

    python -m examples.benchmark_graph [--quick] [--only PART] [FOLDER...]

The parts are accuracy, peers and scale. A folder that holds danube.csv adds that record to the
peers' part. The first run installs the peers under `.peers/`; `--quick` installs nothing. Times are
CPU seconds with one BLAS thread.
"""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dynnet as dn
from dynnet.identification.preparation import Options
from dynnet.identification.sparse.workers import Workers
from dynnet.identification.topology.identify import find_graph
from dynnet.identification.topology.space import Space
from examples.benchmark_peers import Peer, PeerUnavailableError, interpreter

PEERS = Peer("graph_peers", ("tigramite==5.2.10.1", "statsmodels==0.15.0", "joblib"), "", False)
WORKER = Path(__file__).with_name("graph_peer_worker.py")
# Each peer is scored at the level that serves it best on the family, which a user could not know.
LEVELS = 10.0 ** -np.array([1.3, 2, 3, 4, 6, 9, 14, 20, 40])
EXCITED = {"all": 1, "half": 2, "none": None}
# The design was tried on lower seeds.
FIRST_SEED = 100


class Case(NamedTuple):
    """What is declared, the record, and the true modules."""

    blank: dn.DynamicNetwork
    data: pd.DataFrame
    modules: set[tuple[str, str]]

    @classmethod
    def of(cls, plant: dn.DynamicNetwork, seed: int, samples: int = 2000, sensors: float = 0):
        """Only R is declared. `sensors` is their noise, as a share of each node's deviation."""
        data = plant.simulate(samples, seed=seed, burn_in=200).to_frame()
        nodes, generator = list(plant.nodes), np.random.default_rng(seed)
        data[nodes] += (
            sensors * data[nodes].std().to_numpy() * generator.normal(size=(samples, len(nodes)))
        )
        return cls(dn.DynamicNetwork({}, plant.R, nodes=nodes), data, set(plant.G))

    def f1(self, found: Iterable[tuple[str, str]]) -> float:
        found = set(found)
        return 2 * len(found & self.modules) / (len(found) + len(self.modules))


def shared_noise(seed: int, excited: str, rank: int, nodes: int = 8, **record) -> Case:
    step = EXCITED[excited]
    names = [f"w{index + 1}" for index in range(0, nodes, step)] if step else []
    return Case.of(dn.catalog.random_network(nodes, rank, excited=names, seed=seed), seed, **record)


def no_modules(seed: int) -> Case:
    """In turn with full and reduced rank, independent and correlated sources, and three designs."""
    step = list(EXCITED.values())[seed % 3]
    names = [f"w{index + 1}" for index in range(0, 8, step)] if step else []
    plant = dn.catalog.random_network(
        8, 8 - seed % 2 * 2, excited=names, correlated=seed % 4 > 1, seed=seed
    )
    return Case.of(plant.without_edges(*plant.G), seed)


def sparse_var(seed: int, nodes: int = 8, samples: int = 2000) -> Case:
    """Each node has its own first lag, one lag of each parent, and white noise of its own."""
    generator, graph = np.random.default_rng(seed), dn.catalog.random_network(nodes, seed=seed)
    den = {node: [1, -generator.uniform(0.1, 0.5)] for node in graph.nodes}
    G = {}
    for source, target in graph.G:
        gain = generator.choice([-1, 1]) * generator.uniform(0.1, 0.3)
        G[source, target] = dn.lag_tf([0] * generator.integers(1, 4) + [gain], den[target])
    H = {(f"e{node}", node): dn.lag_tf([1], den[node]) for node in graph.nodes}
    return Case.of(dn.DynamicNetwork(G, H=H, nodes=graph.nodes), seed, samples)


def danube(path: Path) -> Case:
    record = json.loads(WORKER.with_name("measured_records.json").read_text())["records"]["danube"]
    reaches = {tuple(edge) for edge in record["G"] + record["R"]}
    gauges = sorted({gauge for reach in reaches for gauge in reach})
    return Case(dn.DynamicNetwork({}, nodes=gauges), pd.read_csv(path)[gauges], reaches)


def identified(case: Case) -> tuple[dn.IdentifiedNetwork, float]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=dn.DynnetWarning):
        return case.blank.identify_topology(case.data), time.process_time() - start


def graph_alone(case: Case) -> tuple[float, float]:
    """The F1 score and the seconds of the search, without the estimate that follows it."""
    start = time.process_time()
    with threadpool_limits(1):
        space = Space.checked(case.blank._model, (), None, ())
        found = find_graph(space, case.data, Options(True, "auto", Workers(None)))
    return case.f1(found.edges), time.process_time() - start


def whole_call(case: Case) -> tuple[float, float]:
    fit, seconds = identified(case)
    return case.f1(fit.G), seconds


def claims(case: Case) -> tuple[bool, bool]:
    """Whether any module is reported, and whether any is reported as decided."""
    graph = identified(case)[0].report.graph
    return bool(graph.found), len(graph.found) > len(graph.undecided)


def on_each(task: Callable[[Case], tuple], family: Callable[[int], Case], runs: int) -> np.ndarray:
    cases = map(family, range(FIRST_SEED, FIRST_SEED + runs))
    return np.array(joblib.Parallel(-1 if runs > 1 else 1)(map(joblib.delayed(task), cases)))


def accuracy(runs: int) -> None:
    print("excited  rank  F1     F1, sensors at 10 %  seconds of the search")
    for excited in EXCITED:
        for rank in (8, 6):
            family = partial(shared_noise, excited=excited, rank=rank)
            exact, noisy = (
                on_each(graph_alone, partial(family, sensors=s), runs) for s in (0, 0.1)
            )
            scores = f"{exact[:, 0].mean():.3f}  {noisy[:, 0].mean():.3f}"
            print(f"{excited:8} {rank:4}  {scores:28} {np.median(exact[:, 1]):.1f}", flush=True)
    reported, decided = on_each(claims, no_modules, 24).sum(axis=0)
    print(f"Of 24 networks without modules, {reported} got one, and {decided} a decided one.")


def by_peer(python: Path, method: str, case: Case) -> list[float]:
    """The seconds, and the F1 score at each of the levels."""
    nodes, R = case.blank.nodes, case.blank.R
    with tempfile.TemporaryDirectory() as folder:
        job, signals = Path(folder, "job.npz"), case.data[[*nodes, *(name for name, _ in R)]]
        np.savez(job, signals=signals.to_numpy(float), entered=[nodes.index(n) for _, n in R])
        done = subprocess.run([python, "-I", WORKER, method, job], capture_output=True, check=True)
    answer = json.loads(done.stdout)
    graphs = (np.argwhere(np.array(answer["p_values"]) < level) for level in LEVELS)
    return [answer["seconds"], *(case.f1((nodes[s], nodes[t]) for s, t in one) for one in graphs)]


def peers(families: dict[str, tuple[Callable[[int], Case], int]], install: bool) -> None:
    methods = ["Granger", "PCMCI", "PCMCI+"]
    try:
        python = interpreter(PEERS, install)
    except PeerUnavailableError as error:
        methods = []
        print(f"tigramite is left out, as {error}.")
    print("Mean F1, and the median of the seconds.")
    for name, (family, runs) in families.items():
        own = on_each(whole_call, family, runs)
        times = f"{np.median(own[:, 1]):.1f}, at most {own[:, 1].max():.1f}"
        line = f"{name:24} dynnet {own[:, 0].mean():.2f} ({times})"
        for method in methods:
            other = on_each(partial(by_peer, python, method), family, runs)
            line += (
                f"  {method} {other[:, 1:].mean(axis=0).max():.2f} ({np.median(other[:, 0]):.1f})"
            )
        print(line, flush=True)


def scale(sizes: Sequence[int]) -> None:
    seconds = []
    for nodes in sizes:
        score, spent = whole_call(
            shared_noise(FIRST_SEED, "all", round(0.8 * nodes), nodes, samples=5000)
        )
        seconds.append(spent)
        ratio = spent / seconds[0]
        print(f"{nodes} nodes: F1 {score:.3f} in {spent:.0f} s, {ratio:.1f} times the first.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", choices=["accuracy", "peers", "scale"])
    parser.add_argument("folders", nargs="*", type=Path)
    arguments = parser.parse_args()
    if arguments.quick:
        peers({"sparse VAR": (partial(sparse_var, nodes=3), 1)}, install=False)
        return
    if arguments.only in (None, "accuracy"):
        accuracy(16)
    if arguments.only in (None, "peers"):
        families = {
            f"{excited} excited, rank {rank}": (
                partial(shared_noise, excited=excited, rank=rank),
                4,
            )
            for excited in EXCITED
            for rank in (8, 6)
        }
        families |= {
            f"sparse VAR, N = {n}": (partial(sparse_var, samples=n), 8) for n in (2000, 500)
        }
        for path in (folder / "danube.csv" for folder in arguments.folders):
            if path.exists():
                families["danube"] = (lambda _, path=path: danube(path)), 1
        peers(families, install=True)
    if arguments.only in (None, "scale"):
        scale([100, 300])


if __name__ == "__main__":
    main()
