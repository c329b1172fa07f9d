"""Monte Carlo figures for Algorithm 1: its error, the rank and topology, and ordinary data.

python -m examples.accuracy [--quick]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import dynnet as dn
from tests import transcription
from tests.conditions import CONDITIONS, identify_under

NETWORKS = {
    "six nodes, all excited": lambda seed: dn.catalog.six_node(),
    "six nodes, w5 and w6": lambda seed: dn.catalog.six_node(["w5", "w6"]),
    "random, 8 nodes": lambda seed: dn.catalog.random_network(
        8, 1 + seed % 8, correlated=seed % 3 == 0, seed=seed
    ),
}


def error_against_transcription(name: str, samples: int, order: int, runs: int) -> dict:
    errors = []
    for seed in range(runs):
        plant = NETWORKS[name](seed)
        data = plant.simulate(samples, excitation_variance=5, seed=seed)
        plain = transcription.error(transcription.identify(plant, data, order), plant.G)
        fits = (plant.identify_multistep(data, arx_order) for arx_order in (order, None))
        errors.append([plain, *(fit.compare(plant).error("G") for fit in fits)])
    plain, given, chosen = np.mean(errors, axis=0)
    return {
        "transcription": plain,
        "ratio, same n": given / plain,
        "ratio, n chosen": chosen / plain,
    }


def noise_found(name: str, samples: int, runs: int) -> dict:
    right = []
    for seed in range(runs):
        plant = NETWORKS[name](seed)
        data = plant.simulate(samples, excitation_variance=5, burn_in=200, seed=seed)
        found = plant.estimate_noise_topology(data)
        right.append([found.noise_rank == plant.noise_rank, found.compare(plant).dis == 0])
    return dict(zip(["right rank, %", "exact topology, %"], 100 * np.mean(right, 0), strict=True))


def ordinary_data(name: str, samples: int, runs: int) -> dict:
    errors = dict.fromkeys(CONDITIONS, 0.0)
    right = []
    for seed in range(runs):
        plant = NETWORKS[name](seed)
        for condition in CONDITIONS:
            error, rank = identify_under(condition, plant, samples, seed)
            errors[condition] += error
            right.append(rank == plant.noise_rank)
    ratios = {key: error / errors["clean"] for key, error in errors.items() if key != "clean"}
    return ratios | {"right rank, %": 100 * np.mean(right)}


def show(title: str, rows: dict) -> None:
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)


def main(quick: bool) -> None:
    warnings.simplefilter("ignore", dn.DynnetWarning)
    runs = 1 if quick else 100
    sizes = [(1078, 20)] if quick else [(300, 10), (1078, 20), (3873, 30)]
    cases = [(name, samples, order) for name in NETWORKS for samples, order in sizes]
    show(
        f"Mean error in G with H given, {runs} runs",
        {case: error_against_transcription(*case, runs) for case in cases},
    )
    show(
        f"H not given, plant already running, {2 * runs} runs",
        {case[:2]: noise_found(*case[:2], 2 * runs) for case in cases},
    )
    show(
        f"Mean error in G over that on clean data, H not given, N = {sizes[-1][0]}, {runs} runs",
        {name: ordinary_data(name, sizes[-1][0], runs) for name in NETWORKS},
    )


if __name__ == "__main__":
    main("--quick" in sys.argv)
