"""Random buildings and towers, simulated with SciPy alone, and their Cramér-Rao bounds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

import dynnet as dn

Array = NDArray[np.float64]
Key = tuple[str, Any]


@dataclass(frozen=True)
class Plant:
    """`values` are keyed by quantity and node or link. Each input has the gain 1."""

    values: Mapping[Key, float]
    inputs: tuple[tuple[str, str], ...]
    signals: Mapping[str, Array]
    dt: float
    measures: str = "position"

    def of(self, *quantities: str) -> dict[Any, float]:
        return {key: value for (kind, key), value in self.values.items() if kind in quantities}

    @property
    def nodes(self) -> list[str]:
        return list(self.of("capacity", "mass"))

    def network(self, guesses: bool = False, **options: Any) -> dn.PhysicalNetwork:
        """The declaration, with the true values as guesses or with none."""
        given = {
            kind: {key: dn.Parameter(v if guesses else None) for key, v in self.of(kind).items()}
            for kind, _ in self.values
        }
        options |= {"inputs": dict.fromkeys(self.inputs, 1)}
        if "mass" in given:
            return dn.PhysicalNetwork.mechanical(**given, measures=self.measures, **options)
        return dn.PhysicalNetwork.thermal(**given, **options)

    def scaled(self, key: Key, factor: float) -> "Plant":
        return replace(self, values={**self.values, key: factor * self.values[key]})

    def outputs(self, flows: Array | None = None, start: Array | None = None) -> Array:
        """The nodes, one to a column, with `flows` as further inputs to them."""
        nodes, count = self.nodes, len(self.nodes)
        names = nodes + list(self.signals)
        inertia = np.array(list(self.of("capacity", "mass").values()))[:, None]

        def pull(*quantities: str) -> Array:
            matrix = np.zeros((len(names) + 1,) * 2)
            for ends, value in self.of(*quantities).items():
                places = [names.index(end) if end in names else -1 for end in ends]
                matrix[np.ix_(places, places)] += value * np.array([[-1, 1], [1, -1]])
            return matrix[:count, :-1] / inertia

        A, B = np.hsplit(pull("conductance", "stiffness"), [count])
        for name, node in self.inputs:
            B[nodes.index(node), names.index(name) - count] += 1 / inertia[nodes.index(node), 0]
        B, u = np.hstack([B, np.eye(count) / inertia]), np.transpose(list(self.signals.values()))
        u = np.hstack([u, np.zeros((len(u), count)) if flows is None else flows])
        C, D = np.eye(count), 0 * B
        if self.of("mass"):
            A = np.block([[0 * A, C], [A, pull("damping")[:, :count]]])
            C, D = {
                "position": (np.eye(count, 2 * count), D),
                "velocity": (np.eye(count, 2 * count, count), D),
                "acceleration": (A[count:], B),
            }[self.measures]
            B = np.vstack([0 * B, B])
        start = np.linalg.solve(-A, B @ u.mean(axis=0)) if start is None else start
        run = signal.lsim((A, B, C, D), u, self.dt * np.arange(len(u)), start, interp=False)
        return run[1].reshape(len(u), count)

    def data(self, seed: int, disturbance: float = 0.0, share: float = 0.03) -> dn.Dataset:
        """With sensor noise at a `share` of each node's standard deviation."""
        random = np.random.default_rng([seed, 1])
        shape = len(next(iter(self.signals.values()))), len(self.nodes)
        nodes = self.outputs(disturbance * random.standard_normal(shape))
        nodes = nodes + share * nodes.std(axis=0) * random.standard_normal(shape)
        return dn.Dataset({**dict(zip(self.nodes, nodes.T, strict=True)), **self.signals}, self.dt)

    def bound(self, share: float = 0.03) -> Array:
        """The least variance of each value, with no disturbance and an unknown initial state."""
        start = np.zeros(len(self.nodes) * (1 + bool(self.of("mass"))))
        base, usual = self.outputs(start=start), self.outputs()
        columns = [(self.scaled(key, 1 + 1e-6).outputs() - usual) / 1e-6 for key in self.values]
        columns += [self.outputs(start=one) - base for one in np.eye(len(start))]
        flat = (np.array(columns) / (share * usual.std(axis=0))).reshape(len(columns), -1)
        sizes = np.linalg.norm(flat, axis=1)
        inverse = np.linalg.inv(flat @ flat.T / np.outer(sizes, sizes))
        return (np.diagonal(inverse) / sizes**2)[: len(self.values)] * np.square(
            [*self.values.values()]
        )


def building(seed: int, rooms: int = 5, heaters: int = 2, samples: int = 4000) -> Plant:
    """A tree of rooms with a few loops, most of them with an outer wall. Values vary sevenfold."""
    random, names = np.random.default_rng(seed), [f"room{k}" for k in range(rooms)]
    pairs = [(int(random.integers(max(k - 5, 0), k)), k) for k in range(1, rooms)]
    pairs += [tuple(sorted(random.choice(rooms, 2, replace=False))) for _ in range(rooms // 3)]
    usual: dict[Key, float] = {("capacity", name): 1e6 for name in names}
    usual |= {("conductance", (names[a], names[b])): 80.0 for a, b in pairs}
    outer = [name for name in names if name == names[0] or random.random() < 0.7]
    usual |= {("conductance", (name, "outside")): 25.0 for name in outer}
    inputs = tuple((f"heater{k}", names[k]) for k in random.choice(rooms, heaters, replace=False))
    signals = {
        name: 1000.0
        * np.repeat(random.integers(0, 2, samples), random.choice([3, 10, 30]))[:samples]
        for name, _ in inputs
    }
    weather = signal.lfilter([0.2], [1, -0.995], random.standard_normal(samples))
    signals["outside"] = 8 + 4 * np.sin(2 * np.pi * np.arange(samples) / 144) + weather
    values = {key: value * np.exp(random.uniform(-1, 1)) for key, value in usual.items()}
    return Plant(values, inputs, signals, 600.0)


def tower(seed: int, storeys: int = 4, samples: int = 4000, measures: str = "position") -> Plant:
    """Damped by about 2 %, with a white force on one floor. Values vary threefold."""
    random, names = np.random.default_rng(seed), [f"floor{k}" for k in range(storeys)]
    links = list(zip([dn.GROUND, *names], names, strict=False))
    usual: dict[Key, float] = {("mass", name): 1e3 for name in names}
    usual |= {("damping", link): 1.2e3 for link in links}
    usual |= {("stiffness", link): 1e6 for link in links}
    values = {key: value * np.exp(random.uniform(-0.5, 0.5)) for key, value in usual.items()}
    force = {"force": 100 * random.standard_normal(samples)}
    inputs = (("force", names[random.integers(storeys)]),)
    return Plant(values, inputs, force, float(random.choice([0.005, 0.01, 0.025])), measures)


def estimates(fit: dn.PhysicalNetwork, plant: Plant) -> tuple[Array, Array]:
    """The error and the standard error of each value."""
    found = [getattr(fit, kind)[key] for kind, key in plant.values]
    errors = np.array([one.value for one in found]) - [*plant.values.values()]
    return errors, np.array([one.stderr for one in found])
