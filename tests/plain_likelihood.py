"""Maximum likelihood written out plainly: in the time domain, with numerical derivatives.

It is told the true structure and starts at the truth. It leaves out the first residuals, where the
package estimates the initial state. Nothing here uses the package's numerics.
"""

import functools

import numpy as np
from scipy import linalg, signal

import dynnet as dn

FLOOR = 1e-8


@functools.lru_cache(maxsize=4)
def node_order(net):
    form = net.noise_model()
    return form.leading + form.dependent


def free_edges(net):
    """Each estimated edge as [num, den, first free lag], for an H that is monic."""
    leading = dict(zip(net.noise_sources, node_order(net), strict=False))
    return {
        key: [edge.num.copy(), edge.den.copy(), edge.delay + (leading.get(key[0]) == key[1])]
        for edges in (net.G, net.R, net.H)
        for key, edge in edges.items()
        if not isinstance(edge, dn.Known)
    }


def residuals(net, data, edges=None, skip=150):
    """ε_a and then ε_b - Γ ε_a, less their means. H_a is inverted through its impulse response."""
    every = {k: (e.num, e.den) for matrix in (net.G, net.R, net.H) for k, e in matrix.items()}
    every |= {key: edge[:2] for key, edge in (edges or {}).items()}
    nodes = node_order(net)
    v = np.array([data[node] for node in nodes])
    samples = v.shape[1]
    length = 1 << (samples + 400).bit_length()
    H = np.tile(np.eye(len(nodes), dtype=complex), (length // 2 + 1, 1, 1))
    for (source, target), (num, den) in every.items():
        if source in net.noise_sources:
            response = np.fft.rfft(num, length) / np.fft.rfft(den, length)
            H[:, nodes.index(target), net.noise_sources.index(source)] = response
        else:
            v[nodes.index(target)] -= signal.lfilter(num, den, data[source])
    spectra = np.linalg.solve(H, np.fft.rfft(v, length).T[:, :, None])[:, :, 0]
    result = np.fft.irfft(spectra.T, length)[:, skip:samples]
    return result - result.mean(axis=1, keepdims=True)


def criterion(net, data, edges=None, skip=150, floor=FLOOR):
    """log det(cov(ε) + δI)."""
    errors = residuals(net, data, edges, skip)
    return np.linalg.slogdet(np.cov(errors).reshape(len(errors), -1) + floor * np.eye(len(errors)))[
        1
    ]


def maximise(net, data, skip=150, iterations=4):
    """The edges as (num, den) after Gauss-Newton steps from the network's values."""
    edges = free_edges(net)
    places = [
        (edge[which], lag)
        for edge in edges.values()
        for which, first in ((0, edge[2]), (1, 1))
        for lag in range(first, len(edge[which]))
    ]

    def moved(step):
        for (values, lag), change in zip(places, step, strict=True):
            values[lag] += change

    for floor in [1e-3] * iterations + [1e-5, 1e-7, FLOOR]:
        errors = residuals(net, data, edges, skip)
        covariance = errors @ errors.T / errors.shape[1] + floor * np.eye(len(errors))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        columns = []
        for unit in 1e-7 * np.eye(len(places)):
            moved(unit)
            columns.append((whitener @ (residuals(net, data, edges, skip) - errors)).ravel() / 1e-7)
            moved(-unit)
        step = -linalg.lstsq(np.transpose(columns), (whitener @ errors).ravel())[0]
        before = criterion(net, data, edges, skip, floor)
        for _ in range(12):
            moved(step)
            if criterion(net, data, edges, skip, floor) < before:
                break
            moved(-step)
            step /= 2
    return {key: edge[:2] for key, edge in edges.items()}


def error(edges, truth):
    """The summed squared error of the coefficients of the edges in `truth`."""
    return sum(
        np.sum((edges[key][0] - edge.num) ** 2) + np.sum((edges[key][1] - edge.den) ** 2)
        for key, edge in truth.items()
        if key in edges
    )
