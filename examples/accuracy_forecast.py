"""How often the 95 % intervals of forecasts, continuous values and empirical responses hold.

Run it as ``python -m examples.accuracy_forecast``. Each run has a plant of its own, except
for the building.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dynnet as dn

STEPS = 10
HOUSE = dn.PhysicalNetwork.thermal(
    {"air": 2.0, "wall": 10.0},
    {("air", "wall"): 1.0, ("wall", "outside"): 0.5},
    {("heater", "air"): 1},
    hidden=["wall"],
    disturbed={"air": 0.02, "wall": 0.1},
    sensor_noise={"air": 0.01},
    dt=0.5,
)


def random(seed: int) -> dn.DynamicNetwork:
    return dn.catalog.random_network(3, seed=seed)


def partly_seen(seed: int) -> dn.DynamicNetwork:
    return random(seed).with_hidden("w1").with_sensor_noise({"w2": 0.3})


def loop(seed: int) -> tuple[dn.DynamicNetwork, list[float]]:
    """A lag with a fractional dead time under feedback, and its gain, lag and dead time."""
    values = np.random.default_rng(seed).uniform([1, 5, 1.2], [2, 15, 1.8]).tolist()
    module = dn.sampled_tf(([values[0]], [values[1], 1]), 1, values[2])
    G = {("u", "y"): module, ("y", "u"): dn.Known(dn.lag_tf([0, -0.5]))}
    return dn.DynamicNetwork(G, {("r", "u"): 1}, {("e", "y"): dn.lag_tf([0.05], [1, -0.7])}), values


FORECASTS: dict[str, tuple[Callable[[int], Any], Callable[[Any, Any], Any]]] = {
    "true network": (random, lambda plant, _: plant),
    "true, a hidden node and a noisy sensor": (partly_seen, lambda plant, _: plant),
    "identified": (random, lambda plant, data: plant.structure().identify(data)),
    "true building": (lambda _: HOUSE, lambda plant, _: plant),
    "identified building": (lambda _: HOUSE, lambda plant, data: plant.freed().identify(data)),
}


def run(seed: int, samples: int) -> dict[tuple[str, str], float]:
    """The share of each kind of interval that holds."""
    shares = {}
    with warnings.catch_warnings(action="ignore"):
        for name, (make, fit) in FORECASTS.items():
            plant = make(seed)
            data = plant.simulate(samples + STEPS, seed=seed, burn_in=200, include_hidden=True)
            past, future = data[:samples], data[samples:]
            forecast = fit(plant, past).forecast(past, r=future)
            held = [
                (forecast.low[n] < future[n]) & (future[n] < forecast.high[n]) for n in plant.nodes
            ]
            shares[name, "1 step"], shares[name, f"{STEPS} steps"] = np.mean(held, 0)[[0, -1]]
        plant, true = loop(seed)
        data = plant.simulate(1000, seed=seed, burn_in=200)
        edge = plant.structure().identify(data).G["u", "y"].continuous()
        found = edge.gain, edge.time_constants[0], edge.dead_time
        errors = edge.gain_stderr, edge.time_constants_stderr[0], edge.dead_time_stderr
        for name, z in zip(
            ("gain", "time constant", "dead time"), np.subtract(found, true) / errors, strict=True
        ):
            shares["continuous", name] = abs(z) < 1.96
        seen = plant.empirical_response(("u", "y"), data)
        exact = plant.frequency_response(("u", "y"), seen.frequencies).response
        shares["empirical response", "all frequencies"] = np.mean(
            abs(seen.response - exact) < seen.radius
        )
    return shares


def main(quick: bool) -> None:
    seeds = range(1 if quick else 400)
    results = Parallel(n_jobs=1 if quick else -1)(delayed(run)(seed, 200) for seed in seeds)
    print((100 * pd.DataFrame(results).astype(float).mean()).round(1).to_string())


if __name__ == "__main__":
    main("--quick" in sys.argv)
