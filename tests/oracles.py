"""Plain, slow computations to test against, and networks to try them on."""

import numpy as np
from hypothesis import strategies as st

import dynnet as dn

seeds = st.integers(0, 2**32 - 1)


@st.composite
def random_networks(draw, most_nodes=7, least_rank=0):
    nodes = draw(st.integers(2, most_nodes))
    return dn.catalog.random_network(
        nodes,
        draw(st.integers(least_rank, nodes)),
        gamma_entries=draw(st.integers(1, 3)),
        correlated=draw(st.booleans()),
        seed=draw(seeds),
    )


def matrix_at(edges, rows, columns, z):
    """G, R or H at one point, by python-control."""
    matrix = np.zeros((len(rows), len(columns)), dtype=complex)
    for (source, target), edge in edges.items():
        matrix[rows.index(target), columns.index(source)] = edge.tf(z)
    return matrix


def closed_loop_at(net, z):
    """(I - G)⁻¹ [R, H]."""
    external = matrix_at(
        {**net.R, **(net.H or {})}, net.nodes, net.excitations + net.noise_sources, z
    )
    return np.linalg.solve(
        np.eye(len(net.nodes)) - matrix_at(net.G, net.nodes, net.nodes, z), external
    )


def noise_spectrum_at(net, nodes, z):
    H = matrix_at(net.H, nodes, net.noise_sources, z)
    return H @ net.noise_covariance @ H.conj().T


def simulate_by_sample(net, inputs):
    """The difference equations, one sample at a time. G must be strictly proper."""
    samples = len(next(iter(inputs.values())))
    signals = {**inputs, **{node: np.zeros(samples) for node in net.nodes}}
    edges = {**net.G, **net.R, **(net.H or {})}
    outputs = {key: np.zeros(samples) for key in edges}
    for t in range(samples):
        for (source, target), edge in edges.items():
            y, u = outputs[source, target], signals[source]
            y[t] = sum(b * u[t - k] for k, b in enumerate(edge.num) if k <= t) - sum(
                a * y[t - k] for k, a in enumerate(edge.den) if 0 < k <= t
            )
            signals[target][t] += y[t]
    return signals
