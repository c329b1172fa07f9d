"""The accuracy and speed of `PhysicalNetwork.identify`, with no guesses.

    python -m examples.benchmark_physical [--quick] [FOLDER]

FOLDER may hold armadillo.csv (from locie/pySIP), rod.csv (KeenanMcConkey/ENPH257-lab-heattransport)
and tower.csv (eunchurn/system-identification-unison-tower-matlab). The first needs statsmodels.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, signal

import dynnet as dn
from examples.physical_plants import Plant, building, estimates, tower

# Seeds below this were used while the starts were designed.
FIRST_SEED = 1000


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def study(
    name: str, make: Callable[[int], Plant], runs: int, disturbance: float = 0.0, hidden: int = 0
) -> None:
    """The best optimum is that of a second fit, which also starts at the truth."""
    ratios, covered, best, seconds = [], [], [], []
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        plant = make(seed)
        data = plant.data(seed, disturbance)
        unseen = np.random.default_rng(seed).choice(plant.nodes, hidden, replace=False).tolist()
        fit, took = timed(partial(plant.network(hidden=unseen).identify, data))
        told = plant.network(guesses=True, hidden=unseen).identify(data)
        errors, stderr = estimates(fit, plant)
        ratios.append(np.nan if disturbance or hidden else np.mean(errors**2 / plant.bound()))
        covered += (np.abs(errors) < 1.96 * stderr)[np.isfinite(stderr)].tolist()
        best.append(fit.log_likelihood > told.log_likelihood - 0.5)
        seconds.append(took)
    print(
        f"{name:42} error / bound {np.mean(ratios):4.2f}, intervals hold {np.mean(covered):.1%}, "
        f"best optimum {sum(best)} of {runs}, {np.median(seconds):.1f} s, "
        f"at most {max(seconds):.1f} s",
        flush=True,
    )


def faults(runs: int) -> None:
    alone = 0
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        plant = tower(seed, measures=("position", "acceleration")[seed % 2])
        link = list(plant.of("stiffness"))[seed // 2 % 4]
        force = {"force": 100 * np.random.default_rng([seed, 2]).standard_normal(4000)}
        weakened = replace(plant.scaled(("stiffness", link), 0.9), signals=force)
        before = plant.network().identify(plant.data(seed))
        after = plant.network().identify(weakened.data(seed + runs))
        alone += after.compare(before).changed == (after.stiffness[link].label,)
    print(f"A storey 10 % weaker is named alone in {alone} of {runs} runs")


def large(rooms: int) -> None:
    for heaters, disturbance in ((2, 0.0), (rooms // 5, 100.0)):
        plant = building(FIRST_SEED, rooms, heaters, 5000)
        fit, took = timed(partial(plant.network().identify, plant.data(0, disturbance)))
        errors, stderr = estimates(fit, plant)
        held = np.mean(np.abs(errors) < 1.96 * stderr)
        print(
            f"{rooms} rooms, {heaters} heaters: {took:.0f} s, intervals hold {held:.0%}", flush=True
        )


def armadillo_network() -> dn.PhysicalNetwork:
    return dn.PhysicalNetwork.thermal(
        dict.fromkeys(["T_int", "wall"], dn.Parameter()),
        dict.fromkeys([("T_int", "wall"), ("wall", "T_ext")], dn.Parameter()),
        {("P_hea", "T_int"): 1},
        hidden=["wall"],
        disturbed=["wall"],
        hold="linear",
    )


def in_statsmodels(data: dn.Dataset, start: list[float]) -> Any:
    """The same model in `MLEModel`, with the logarithms of its values as parameters."""
    inputs, dt = np.array([data["T_ext"], data["P_hea"]]), data.dt
    steps = np.diff(inputs, append=inputs[:, -1:])

    class House(import_module("statsmodels.tsa.statespace.mlemodel").MLEModel):
        def update(self, params: Any, **options: Any) -> None:
            air, wall, inner, outer, disturbance, sensor = np.exp(super().update(params, **options))
            A = np.array([[-inner / air, inner / air], [inner / wall, -(inner + outer) / wall]])
            block = np.zeros((6, 6), A.dtype)
            block[:2, :4] = np.hstack([A, [[0, 1 / air], [outer / wall, 0]]]) * dt
            block[2:4, 4:] = np.eye(2)
            held = linalg.expm(block)[:2]
            noise = linalg.expm(np.block([[-A, np.diag([0, disturbance**2])], [0 * A, A.T]]) * dt)
            self["transition"], self["state_cov"] = held[:, :2], held[:, :2] @ noise[:2, 2:]
            self["state_intercept"] = held[:, 2:4] @ inputs + held[:, 4:] @ steps
            self["obs_cov"] = np.array([[sensor**2]])

    model = House(data["T_int"], k_states=2)
    model["design"], model["selection"] = np.eye(1, 2), np.eye(2)
    model.ssm.initialize_known(np.full(2, data["T_int"][0]), np.eye(2))
    return model.fit(np.log(start), disp=False)


def armadillo(folder: Path) -> None:
    data = dn.Dataset(pd.read_csv(folder / "armadillo.csv"), 1800)
    starts = {
        "one digit": [2e6, 1e7, 500, 60, 2e-3, 0.03],
        "within a factor 2": [1e6, 1e7, 1e3, 100, 1e-3, 0.02],
    }
    jobs = [
        partial(armadillo_network().identify, data),
        *(partial(in_statsmodels, data, one) for one in starts.values()),
    ]
    own, *others = np.median([[timed(job)[1] for job in jobs] for _ in range(15)], axis=0)
    fit = jobs[0]()
    print(f"armadillo: {dict(fit.capacity)}, {dict(fit.conductance)}")
    for name, seconds in zip(starts, others, strict=True):
        print(f"  {own / seconds:.2f} times the time of statsmodels from a start right to {name}")


def rod_network() -> dn.PhysicalNetwork:
    """The air's temperature was not logged, so it goes into the offsets."""
    nodes = [f"temp{k}" for k in range(2, 7)]
    links = [*pairwise(["temp1", *nodes]), *((node, dn.GROUND) for node in nodes)]
    capacity = dict.fromkeys(nodes, dn.Parameter()) | {"temp2": 1}
    return dn.PhysicalNetwork.thermal(capacity, dict.fromkeys(links, dn.Parameter()), offsets=nodes)


def tower_network() -> dn.PhysicalNetwork:
    """The shaker's acceleration is logged, and not its force."""
    floors = [f"f{k}" for k in range(1, 6)]
    storeys = dict.fromkeys(pairwise([dn.GROUND, *floors]), dn.Parameter())
    mass = dict.fromkeys(floors, dn.Parameter()) | {"f1": 1}
    inputs = dict.fromkeys([("hmd", "f4"), ("hmd", "f5")], dn.Parameter(low=-np.inf))
    return dn.PhysicalNetwork.mechanical(
        mass, storeys, storeys, inputs, measures="acceleration", hold="linear"
    )


def held_out(name: str, network: dn.PhysicalNetwork, data: dn.Dataset) -> dn.PhysicalNetwork:
    earlier, later = data.split()
    for focus in ("prediction", "auto"):
        fit, took = timed(partial(network.identify, earlier, focus=focus))
        result = fit.validate(later, before=earlier)
        own, arx = (np.mean(list(one.values())) for one in (result.held_out_fit, result.arx_fit))
        print(
            f"{name}, {focus} ({fit.report.focus.name}): "
            f"held out {own:.1f} %, ARX {arx:.1f} %, {took:.0f} s"
        )
    return fit


def measured_tower(folder: Path) -> None:
    data = dn.Dataset(pd.read_csv(folder / "tower.csv"), 0.04)
    fit = held_out("tower", tower_network(), data)
    frequencies, powers = signal.welch(
        np.array([data[node] for node in fit.nodes]), 25, nperseg=1024
    )
    peaks = frequencies[signal.find_peaks(np.log(powers).mean(axis=0), prominence=0.5)[0]]
    print("  natural frequencies", [round(mode.frequency.value, 3) for mode in fit.modes])
    print("  peaks of the floors' mean log spectrum", peaks.round(3).tolist())


def main(quick: bool, folder: Path | None) -> None:
    runs = 1 if quick else 40
    accelerations = partial(tower, measures="acceleration")
    study("5 rooms", building, runs)
    study("4 storeys, accelerations", accelerations, runs)
    if not quick:
        study("4 storeys, positions", tower, runs)
        study("5 rooms, disturbed", building, runs, 200.0)
        study("4 storeys, accelerations, disturbed", accelerations, runs, 10.0)
        study("5 rooms, disturbed, one hidden", building, runs // 2, 50.0, 1)
        study("4 storeys, accelerations, disturbed, two hidden", accelerations, runs // 2, 5.0, 2)
        faults(runs)
        large(50)
    if folder is not None:
        armadillo(folder)
        held_out("rod", rod_network(), dn.Dataset(pd.read_csv(folder / "rod.csv"), 1))
        measured_tower(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    paths = [Path(word) for word in sys.argv[1:] if word != "--quick"]
    main("--quick" in sys.argv, paths[0] if paths else None)
