"""Monte Carlo figures for `identify`: its error, the topology, intervals, and hard plants.

python -m examples.accuracy_identify [--quick] [error] [topology] [short] [intervals] [hard]
"""

import sys
import warnings

import numpy as np

import dynnet as dn
from examples.accuracy import show
from tests import plain_likelihood, plants

NETWORKS = {
    "six nodes, all excited": lambda seed: dn.catalog.six_node(),
    "six nodes, w5 and w6": lambda seed: dn.catalog.six_node(["w5", "w6"]),
    "random, 8 nodes": lambda seed: dn.catalog.random_network(8, 5 + seed % 4, seed=seed),
}
SIX_NODES = list(NETWORKS)[:2]


def experiment(name: str, samples: int, seed: int) -> tuple[dn.DynamicNetwork, dn.Dataset]:
    plant = NETWORKS[name](seed)
    return plant, plant.simulate(samples, excitation_variance=5, burn_in=200, seed=seed)


def error(name: str, samples: int, runs: int) -> dict:
    errors, exact, right = [], [], []
    for seed in range(runs):
        plant, data = experiment(name, samples, seed)
        best = plain_likelihood.error(plain_likelihood.maximise(plant, data), plant.G)
        given, chosen = (
            plants.graph_of(plant, orders, seed).identify(data).compare(plant)
            for orders in (True, False)
        )
        all_right = chosen.error("G") < 1e-9 + 10 * given.error("G")
        errors.append([best, given.error("G"), chosen.error("G")])
        right.append([given.dis == 0, all_right])
        exact += [e.coefficient_error for e in given if e.matrix == "G" and e.target != "w1"]
    best, given, chosen = np.transpose(errors)
    topology, orders = 100 * np.mean(right, axis=0)
    return {
        "told the truth": best.mean(),
        "ratio": given.mean() / best.mean(),
        "ratio, Unknown()": chosen.mean() / best.mean(),
        "median, Unknown()": np.median((chosen + 1e-12) / (best + 1e-12)),
        "as good, %": orders,
        "exact topology, %": topology,
        "worst into w2..w6": np.sqrt(max(exact)) if name in SIX_NODES else np.nan,
    }


def topology(name: str, runs: int) -> dict:
    right = []
    for seed in range(runs):
        plant, data = experiment(name, 1078, seed)
        right.append(plants.graph_of(plant, seed=seed).identify(data).compare(plant).dis == 0)
    return {"exact topology, %": 100 * np.mean(right)}


def short(name: str, runs: int) -> dict:
    errors, worse = [], 0
    for seed in range(runs):
        plant, data = experiment(name, 300, seed)
        graph = plants.graph_of(plant, seed=seed)
        fits = graph.identify_multistep(data), graph.identify(data)
        errors.append([fit.compare(plant).error("G") for fit in fits])
        first, second = (plain_likelihood.criterion(fit, data, skip=60) for fit in fits)
        worse += second > first
    multistep, identified = np.mean(errors, axis=0)
    return {"Algorithm 1": multistep, "identify": identified, "less likely": worse}


def intervals(name: str, samples: int, runs: int) -> dict:
    """Exact coefficients are left out: their error is the arithmetic's. Rounding leaves none."""
    ratios = {"G": [], "H": [], "G, rounded": []}
    for seed in range(runs):
        plant, data = experiment(name, samples, seed)
        fit = plant.identify(data)
        rounded = fit.refine(data.to_frame().round(2))
        ratios["G"] += list(plants.standardised_errors(fit, plant))
        ratios["H"] += list(plants.standardised_errors(fit, plant, "H"))
        ratios["G, rounded"] += list(plants.standardised_errors(rounded, plant))
    return {f"{which}, %": 100 * np.mean(np.abs(found) < 1.96) for which, found in ratios.items()}


def hard(plant: dn.DynamicNetwork, runs: int, samples: int = 3873) -> dict:
    errors, ratios = [], []
    for seed in range(runs):
        data = plant.simulate(samples, burn_in=1500, seed=seed)
        fits = [plants.graph_of(plant, orders).identify(data) for orders in (True, False)]
        errors.append([fit.compare(plant).error("G") for fit in fits])
        ratios += list(plants.standardised_errors(fits[0], plant))
    given, chosen = np.mean(errors, axis=0)
    return {
        "bound": plant.predict_accuracy(samples).error("G"),
        "identify": given,
        "identify, Unknown()": chosen,
        "in intervals, %": 100 * np.mean(np.abs(ratios) < 1.96),
    }


def main(quick: bool, chosen: set[str]) -> None:
    warnings.simplefilter("ignore", dn.DynnetWarning)
    names = SIX_NODES[:1] if quick else list(NETWORKS)
    few, many = (1, 1) if quick else (20, 50)
    sizes = {name: 600 if quick else 3873 if name in SIX_NODES else 4000 for name in names}
    six = [name for name in names if name in SIX_NODES]
    rigs = {"pole at 1.1": plants.unstable(), "poles at 0.99": plants.slow()}
    tables = {
        "error": (f"Error in G, {few} runs", lambda: {n: error(n, sizes[n], few) for n in names}),
        "topology": (f"N = 1078, {many} runs", lambda: {n: topology(n, many) for n in six}),
        "short": (f"Error in G, N = 300, {many} runs", lambda: {n: short(n, many) for n in six}),
        "intervals": (
            f"Coefficients within their 95 % intervals, H given, {many} runs",
            lambda: {name: intervals(name, sizes[name], many) for name in names},
        ),
        "hard": (f"Error in G, {many} runs", lambda: {n: hard(p, many) for n, p in rigs.items()}),
    }
    for key, (title, rows) in tables.items():
        if key in chosen or not chosen:
            show(title, rows())


if __name__ == "__main__":
    main("--quick" in sys.argv, set(sys.argv[1:]) - {"--quick"})
