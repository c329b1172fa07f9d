"""The simulation study of Fonken, Ramaswamy and Van den Hof (2022), and `identify` beside it.

python -m examples.paper_study [--quick] [FOLDER]

It prints the tables, and writes the pictures and every run's numbers to FOLDER. Runs are seeded,
and spread over all cores.
"""

import sys
import warnings
from itertools import product
from pathlib import Path

import joblib
import pandas as pd
from tqdm import tqdm

import dynnet as dn
from examples import paper_study_pictures as pictures

RUNS = 100
# The paper's n for each N.
ORDERS = {300: 10, 1078: 20, 3873: 30, 13916: 40, 50000: 40}
EXCITED = {"all": None, "w5, w6": ["w5", "w6"]}
VARIANCE = 5
SELECTIONS = "aic", "bic", "cv", "glasso", "auto"
ESTIMATORS = "Algorithm 1", "true noise", "identify"

PAPER_SINGULAR_VALUES = {
    300: [0.37, 0.26, 0.21, 0.06, 2.13e-8, 1.96e-9],
    50000: [0.59, 0.40, 0.39, 0.10, 4.04e-13, 1.24e-13],
}
PAPER_GAINS = {
    "all": [1.6e-3, 5.1e-5, -1.2e-6, -1.9e-7, 3.7e-8],
    "w5, w6": [0.43, 0.26, 0.15, 0.07, 0.01],
}


def noise_structure(plant: dn.DynamicNetwork, data: dn.Dataset, order: int) -> dict:
    """Steps 1 and 2."""
    step_1 = plant.estimate_noise_rank(data, order).report.rank
    row = {f"s{index}": value for index, value in enumerate(step_1.singular_values, 1)}
    for selection in SELECTIONS:
        comparison = plant.estimate_noise_topology(data, selection, order).compare(plant)
        # The paper counts only the edges in which a criterion has found dynamics.
        score = comparison.topology if selection == "auto" else comparison.dynamic_topology
        row[selection] = score.dis
    return row | {"right rank": step_1.rank == plant.noise_rank}


def estimates(plant: dn.DynamicNetwork, data: dn.Dataset, order: int) -> dict:
    """Step 3 and `identify`, all with the true topology and orders."""
    graph = plant.structure()
    noise = {source: data[source] for source in plant.noise_sources}
    fits = {
        "Algorithm 1": graph.identify_multistep(data, order),
        "true noise": graph.identify_multistep(data, order, noise=noise),
        "identify": graph.identify(data),
        "no safeguard": graph.identify_multistep(data, order, safeguard=False),
        "one iteration": graph.identify_multistep(data, order, max_iterations=1, safeguard=False),
    }
    row = {}
    for name, fit in fits.items():
        comparison = fit.compare(plant)
        row |= {f"{name} {matrix}": comparison.error(matrix) for matrix in "GH"}
    plain = fits["no safeguard"].report.parametric
    return row | {
        "iterations": pd.Series([node.iterations for node in plain.nodes]).median(),
        "most iterations": plain.iterations,
        "converged": plain.converged,
        **{f"{name} warned": bool(fits[name].report.warnings) for name in ESTIMATORS},
    }


def one_run(excited: str, samples: int, seed: int) -> dict:
    plant = dn.catalog.six_node(EXCITED[excited])
    data = plant.simulate(samples, excitation_variance=VARIANCE, seed=seed, include_noise=True)
    # Warnings are counted from the reports. An error stops the study.
    with warnings.catch_warnings(action="ignore", category=dn.DynnetWarning):
        row = estimates(plant, data, ORDERS[samples])
        if excited == "all":
            row |= noise_structure(plant, data, ORDERS[samples])
    return {"excited": excited, "N": samples, "seed": seed, **row}


def all_runs(sizes: list[int], runs: int, n_jobs: int) -> pd.DataFrame:
    cases = list(product(EXCITED, sizes, range(runs)))
    parallel = joblib.Parallel(n_jobs, return_as="generator")
    rows = parallel(joblib.delayed(one_run)(*case) for case in cases)
    return pd.DataFrame(tqdm(rows, total=len(cases), disable=None))


def singular_values(runs: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for samples, own in runs[runs["excited"] == "all"].groupby("N"):
        rows[samples, "dynnet"] = [*own.loc[:, "s1":"s6"].mean(), own["right rank"].mean()]
        if samples in PAPER_SINGULAR_VALUES:
            rows[samples, "paper"] = [*PAPER_SINGULAR_VALUES[samples], None]
    columns = [*range(1, 7), "right rank"]
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows), columns, float)


def mean_errors(runs: pd.DataFrame, matrix: str) -> pd.DataFrame:
    """With the Cramér-Rao bound."""
    columns = {f"{name} {matrix}": name for name in ESTIMATORS}
    table = runs.groupby(["excited", "N"])[list(columns)].mean().rename(columns=columns)
    bounds = {
        name: dn.catalog.six_node(nodes).predict_accuracy(1, VARIANCE).error(matrix)
        for name, nodes in EXCITED.items()
    }
    return table.assign(bound=[bounds[excited] / samples for excited, samples in table.index])


def iterations(runs: pd.DataFrame) -> pd.DataFrame:
    """Without safeguards, as in the paper. A gain is the first iteration's MSE less the last's."""
    gains = {m: runs[f"one iteration {m}"] - runs[f"no safeguard {m}"] for m in "GH"}
    groups = runs.assign(**gains).groupby(["excited", "N"])
    table = groups[["iterations", "most iterations"]].median()
    table[["converged", "gain in G", "gain in H"]] = groups[["converged", "G", "H"]].mean()
    paper = [PAPER_GAINS[excited][list(ORDERS).index(samples)] for excited, samples in table.index]
    return table.assign(**{"paper's gain": paper})


def worst_runs(runs: pd.DataFrame) -> pd.DataFrame:
    groups = runs.groupby(["excited", "N"])
    columns = {}
    for name in ESTIMATORS:
        for matrix in "GH":
            errors = groups[f"{name} {matrix}"]
            columns[name, matrix] = errors.max() / errors.median()
        columns[name, "warned"] = groups[f"{name} warned"].sum()
    return pd.DataFrame(columns)


def main(quick: bool, folder: Path | None) -> None:
    runs = all_runs([300, 1078], 1, 1) if quick else all_runs(list(ORDERS), RUNS, -1)
    distances = runs[runs["excited"] == "all"].groupby("N")[list(SELECTIONS)].mean()
    errors = {matrix: mean_errors(runs, matrix) for matrix in "GH"}
    tables = {
        "Mean singular values of the innovation's covariance": singular_values(runs),
        "Mean ROC distance dis": distances,
        "MSE in G": errors["G"],
        "MSE in H": errors["H"],
        "Iterations of the median and the slowest node, and the MSE they gain": iterations(runs),
        "The worst run's error over the median, and the runs with a warning": worst_runs(runs),
    }
    for title, table in tables.items():
        print(f"{title}\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}\n")
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        runs.to_csv(folder / "study_runs.csv", index=False)
        pictures.distances(distances).savefig(folder / "study_topology.png")
        pictures.errors(errors).savefig(folder / "study_errors.png")


if __name__ == "__main__":
    main("--quick" in sys.argv, next((Path(one) for one in sys.argv[1:] if one != "--quick"), None))
