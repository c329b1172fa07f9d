"""How `identify` grows with the nodes and with the samples, and how accurate it stays.

python -m examples.benchmark_scale [--quick] [PICTURE]

Each case runs in a process of its own. Memory is that process's peak up to the end of `identify`,
with Python, the libraries and the data in it. It needs the `resource` module of Linux or macOS.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from io import BytesIO
from multiprocessing import get_context
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.ticker import NullFormatter

import dynnet as dn
from tests import large

SAMPLES = 5000


def timed(job: Callable[[], object]) -> tuple[object, float]:
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def random_case(nodes: int, seed: int) -> tuple[dn.DynamicNetwork, dn.Dataset]:
    plant = dn.catalog.random_network(nodes, round(0.8 * nodes), seed=seed)
    return plant, plant.simulate(SAMPLES, burn_in=300, seed=seed, include_noise=True)


def by_nodes(nodes: int, seed: int) -> dict:
    plant, data = random_case(nodes, seed)
    fit, seconds = timed(partial(large.shuffled(plant, seed).identify, data))
    memory = peak_megabytes()
    found, false = large.noise_edge_rates(fit, plant)
    error = sum(large.module_errors(fit, plant).values())
    return {
        "nodes": nodes,
        "seed": seed,
        "seconds": seconds,
        "MB": memory,
        "rank": fit.noise_rank,
        "true rank": plant.noise_rank,
        "found %": 100 * found,
        "false %": 100 * false,
        "error ratio": error / large.error_with_true_noise(plant, data),
    }


def by_samples(samples: int) -> dict:
    plant = dn.catalog.six_node()
    data = plant.simulate(samples, excitation_variance=5, burn_in=300, seed=0)
    fit, seconds = timed(partial(plant.structure(keep_noise=False).identify, data))
    error = samples * fit.compare(plant).error("G")
    return {"samples": samples, "seconds": seconds, "MB": peak_megabytes(), "N x error": error}


def other_calls(nodes: int, workers: int) -> dict[str, float]:
    plant, data = random_case(nodes, 0)
    identify = partial(large.shuffled(plant, 0).identify, data, n_jobs=workers)
    fit, seconds = timed(identify)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.json")
        calls = {
            "simulate": lambda: plant.simulate(SAMPLES),
            "check_assumptions": plant.check_assumptions,
            "check_informativity": plant.check_informativity,
            "check_identifiability": plant.check_identifiability,
            "compare": lambda: str(fit.compare(plant)),
            "validate": lambda: str(fit.validate(data)),
            "summary": lambda: str(fit.summary()),
            "save": lambda: fit.save(path),
            "load": lambda: dn.load(path),
            "plot": lambda: fit.plot().figure.savefig(BytesIO()),
        }
        times = {name: timed(call)[1] for name, call in calls.items()}
    return {f"identify, n_jobs={workers}": seconds, **times}


def alone(job: Callable, *arguments: int) -> dict:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def draw(nodes: pd.DataFrame, samples: pd.DataFrame, path: str) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    titles = f"Random networks, {SAMPLES:,} samples", "The six-node network"
    for ax, table, size, title in zip(
        axes, (nodes, samples), ("nodes", "samples"), titles, strict=True
    ):
        mean = table.groupby(size)["seconds"].mean()
        line = mean.iloc[-1] * mean.index / mean.index[-1]
        ax.loglog(mean.index, line, "--", color="grey", label="in proportion")
        ax.loglog(table[size], table["seconds"], "o", label="identify")
        ax.set_xticks(mean.index, [f"{value:,}" for value in mean.index])
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set(title=title, xlabel=size)
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("seconds")
    axes[0].legend()
    figure.savefig(path, dpi=110)


def main(quick: bool, picture: str | None) -> None:
    run = (lambda job, *arguments: job(*arguments)) if quick else alone
    sizes, lengths = ((32,), (2000,)) if quick else ((100, 300, 1000), (10**4, 10**5, 10**6))
    cases = [(size, seed) for size in sizes for seed in range(1 if quick else 3)]
    cases += [] if quick else [(2000, 0)]
    nodes = pd.DataFrame([run(by_nodes, *case) for case in cases])
    print(f"Random networks, N = {SAMPLES}. The error in G is over a row-wise fit's on true noise.")
    print(nodes.round(2).to_string(index=False))
    mean = nodes.groupby("nodes")["seconds"].mean()
    growth = mean[sizes[-1]] / mean[sizes[0]]
    print(f"{sizes[-1]} nodes take {growth:.1f} times as long as {sizes[0]}.\n")

    samples = pd.DataFrame([run(by_samples, length) for length in lengths])
    print("Six-node network, H not given")
    print(samples.round(3).to_string(index=False))
    last = samples.tail(2)
    growth = last["seconds"].iloc[-1] / last["seconds"].iloc[0]
    print(f"{lengths[-1]} samples take {growth:.1f} times as long as {last['samples'].iloc[0]}.\n")

    print(f"Seconds at {sizes[-1]} nodes")
    print(pd.Series(other_calls(sizes[-1], 1 if quick else 2)).round(2).to_string())
    if picture:
        draw(nodes, samples, picture)


if __name__ == "__main__":
    main("--quick" in sys.argv, next((one for one in sys.argv[1:] if one != "--quick"), None))
