"""Graphs for the planning tests."""

import numpy as np

import dynnet as dn


def graph(edges, excited=None):
    """A noise-free structure from text such as ``"1>2 2>3"``, with all or some nodes excited."""
    net = dn.DynamicNetwork({key: dn.Unknown() for key in keys(edges)}, H={})
    return net.with_excitations(*(net.nodes if excited is None else excited.split()))


def keys(edges):
    return [tuple(edge.split(">")) for edge in edges.split()]


# From Hendrickx, Gevers and Bazanella (A, B, C) and Cheng, Shi and Van den Hof (D), as
# transcribed by Legat.
A = "1>2 1>3 3>2"
B = "2>1 3>1 1>2 3>2 2>3"
C = "1>2 1>3 2>4 3>4 2>5 3>5"
D = "2>1 3>2 2>3 1>5 6>5 9>5 2>6 7>6 9>6 3>7 4>7 10>7 11>7 4>8 7>8 11>8 7>9 10>9 6>10"


def untidy_network(seed, most_nodes=8):
    """A random network with values: some known modules, and few excitations, some shared."""
    generator = np.random.default_rng(seed)
    count = int(generator.integers(2, most_nodes + 1))
    rank = int(generator.integers(0, count + 1))
    net = dn.catalog.random_network(count, rank, excited=[], max_parents=3, seed=seed)
    known = {key: dn.Known(edge) for key, edge in net.G.items() if generator.random() < 0.15}
    R = {
        (f"u{number}", str(node)): generator.uniform(0.5, 2)
        for number in range(generator.integers(0, 3))
        for node in generator.choice(net.nodes, generator.integers(1, 3), replace=False)
    }
    return net.with_edges(known, R)
