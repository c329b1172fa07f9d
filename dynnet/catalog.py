"""Example networks: the paper's, and random ones."""

from collections.abc import Iterable, Sequence

import control
import numpy as np

from dynnet import limits
from dynnet.errors import OptionError, checked_count, unknown_name
from dynnet.model.declaration import checked_names
from dynnet.model.edges import EdgeKey
from dynnet.model.transfer import lag_tf
from dynnet.network import DynamicNetwork
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.seeds import Seed, make_generator

_UNIT_CIRCLE = np.exp(1j * np.linspace(0, np.pi, 129))


def six_node(excited: Iterable[str] | None = None) -> DynamicNetwork:
    """The example of Fonken, Ramaswamy and Van den Hof (2022): six nodes, noise of rank 4.

    Their study excites it with white noise of variance 5.

    Parameters
    ----------
    excited
        The nodes ``wk`` that get an excitation ``rk``. By default all six.

    Examples
    --------
    >>> six_node(["w5", "w6"]).check_informativity().ok
    True
    """
    G = {
        ("w4", "w1"): lag_tf([0, 0.38, 0.24], [1, -1.35, 0.54]),
        ("w5", "w2"): lag_tf([0, 0.20], [1, -1.30, 0.60]),
        ("w1", "w3"): lag_tf([0, 0.39], [1, -0.80, 0.20]),
        ("w5", "w3"): lag_tf([0, 0.16], [1, -1.23, 0.51]),
        ("w2", "w4"): lag_tf([0, -0.30], [1, -0.60, 0.20]),
        ("w1", "w5"): lag_tf([0, -0.60], [1, 0.45, 0.12]),
        ("w6", "w5"): lag_tf([0, -0.22], [1, -1.22, 0.46]),
        ("w3", "w6"): lag_tf([0, -0.11], [1, -1.49, 0.62]),
    }
    H = {
        ("e1", "w1"): lag_tf([1, 0.52], [1, 0.41]),
        ("e2", "w2"): lag_tf([1, 0.44], [1, 0.35]),
        ("e2", "w3"): lag_tf([0, -0.56], [1, -0.40]),
        ("e2", "w4"): lag_tf([0, 0.26], [1, -0.62]),
        ("e2", "w5"): lag_tf([0, 0.49], [1, -0.49]),
        ("e2", "w6"): lag_tf([1, 0.24], [1, 0.53]),
        ("e3", "w3"): lag_tf([1, -0.20], [1, 0.43]),
        ("e3", "w5"): lag_tf([1, 0.66], [1, 0.51]),
        ("e4", "w1"): lag_tf([0, 0.41], [1, -0.56]),
        ("e4", "w4"): lag_tf([1, 0.52], [1, 0.45]),
        ("e4", "w6"): lag_tf([0, -0.56], [1, -0.56, 0.21]),
    }
    nodes = _numbered("w", 6)
    return DynamicNetwork(
        G, _excitations(nodes, excited), H, noise_covariance=[0.1, 0.2, 0.3, 0.4], nodes=nodes
    )


def random_network(
    nodes: int = 8,
    noise_rank: int | None = None,
    *,
    excited: Iterable[str] | None = None,
    max_parents: int = 2,
    gamma_entries: int = 2,
    correlated: bool = False,
    seed: Seed = None,
) -> DynamicNetwork:
    """A random network that meets Assumption 1, with nodes ``w1``, ... and noise ``e1``, ...

    Modules have order 1 or 2 and poles within 0.8. The gains into each node sum to less than 1,
    so it is stable at any size. The first `noise_rank` nodes lead, and H_a is diagonally
    dominant, so it is minimum phase. About half the nodes get one more, delayed, noise edge.

    Parameters
    ----------
    nodes
        How many nodes.
    noise_rank
        p, from 0 (no noise) to `nodes`, the default.
    excited
        The nodes ``wk`` that get an excitation ``rk``. By default all.
    max_parents
        Each node has between 1 and this many modules into it.
    gamma_entries
        Each row of Γ has between 1 and this many entries, of either sign.
    correlated
        Whether Λ has entries off its diagonal.
    seed
        For a repeatable draw. `excited` does not change the rest of the network.

    Examples
    --------
    >>> random_network(10, noise_rank=7, seed=0).gamma.shape
    (3, 7)
    """
    count = checked_count(nodes, "nodes", 1)
    limits.require_within(count, limits.NODES, "The number of nodes", "Ask for fewer.")
    limits.require_memory(40 * count**2, f"A random network of {count:,} nodes", "Ask for fewer.")
    rank = count if noise_rank is None else checked_count(noise_rank, "noise_rank", 0)
    if rank > count:
        raise OptionError(f"noise_rank={rank} exceeds the {count} nodes. Lower it.")
    most_parents = checked_count(max_parents, "max_parents", 1)
    most_entries = checked_count(gamma_entries, "gamma_entries", 1)
    generator = make_generator(seed, "network")
    names, sources = _numbered("w", count), _numbered("e", rank)

    G: dict[EdgeKey, control.TransferFunction] = {}
    for index, node in enumerate(names):
        parents = _some(generator, names[:index] + names[index + 1 :], most_parents)
        for parent in parents:
            G[parent, node] = _module(generator, generator.uniform(0.6, 0.95) / len(parents))

    H: dict[EdgeKey, control.TransferFunction] = {}
    for index, node in enumerate(names):
        leads = index < rank
        direct = [sources[index]] if leads else _some(generator, sources, most_entries)
        least_gain = 1.0
        for source in direct:
            pole = generator.uniform(-0.5, 0.5)
            zero = pole - np.copysign(generator.uniform(0.3, 0.6), pole)
            gain = 1.0 if leads else _signed(generator, 0.4, 1.2)
            H[source, node] = lag_tf([gain, -gain * zero], [1, -pole])
            least_gain = min((1 - zero) / (1 - pole), (1 + zero) / (1 + pole))
        if generator.random() < 0.5:
            for source in _some(generator, [one for one in sources if one not in direct], 1):
                pole = _signed(generator, 0.15, 0.35)
                peak = generator.uniform(0.8, 0.95) * (least_gain if leads else 0.8)
                H[source, node] = lag_tf(
                    [0, _signed(generator, 1, 1) * peak * (1 - abs(pole))], [1, -pole]
                )
    place = {source: index for index, source in enumerate(sources)}
    H = dict(sorted(H.items(), key=lambda item: place[item[0][0]]))
    covariance = _covariance(generator, rank, correlated)
    return DynamicNetwork(
        G, _excitations(names, excited), H, noise_covariance=covariance, nodes=names
    )


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{number}" for number in range(1, count + 1)]


def _excitations(nodes: Sequence[str], excited: Iterable[str] | None) -> dict[EdgeKey, float]:
    chosen = set(nodes if excited is None else checked_names(excited, "excited"))
    for name in sorted(chosen.difference(nodes)):
        raise unknown_name(name, nodes, "node")
    return {(f"r{node[1:]}", node): 1.0 for node in nodes if node in chosen}


def _some(generator: np.random.Generator, names: Sequence[str], most: int) -> list[str]:
    """Between one and `most` of `names`, if there are any."""
    size = min(len(names), int(generator.integers(1, most + 1)))
    return [names[index] for index in sorted(generator.choice(len(names), size, replace=False))]


def _signed(generator: np.random.Generator, low: float, high: float) -> float:
    return float(generator.choice([-1, 1]) * generator.uniform(low, high))


def _module(generator: np.random.Generator, peak: float) -> control.TransferFunction:
    """A strictly proper module with this peak gain, and no zero near a pole."""
    radius = generator.uniform(0.3, 0.8)
    if generator.random() < 0.5:
        den = np.array([1, -radius * generator.choice([-1, 1, 1, 1])])
    else:
        den = np.array([1, -2 * radius * np.cos(generator.uniform(0.3, 1.5)), radius**2])
    num = np.array([0, _signed(generator, 1, 1)])
    if den[1] < 0 and generator.random() < 0.3:
        num = np.convolve(num, [1, generator.uniform(0.3, 0.8)])
    return lag_tf(num * peak / np.abs(rational.evaluate(num, den, _UNIT_CIRCLE)).max(), den)


def _covariance(generator: np.random.Generator, rank: int, correlated: bool) -> Array:
    deviations = np.sqrt(generator.uniform(0.1, 0.4, rank))
    common = generator.uniform(-0.8, 0.8, rank) * correlated
    correlation = np.outer(common, common) + np.diag(1 - common**2)
    return np.asarray(correlation * np.outer(deviations, deviations))
