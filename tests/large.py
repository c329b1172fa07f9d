"""Large random networks, and what an estimate of one is measured by."""

import numpy as np
from scipy import optimize, signal


def shuffled(net, seed):
    """The graph and orders of G alone, with the nodes in a random order."""
    order = np.random.default_rng(seed).permutation(net.nodes).tolist()
    return net.structure(keep_noise=False).with_node_order(order)


def noise_edge_rates(fit, net):
    """The shares of true noise edges that were found, and of those found that are false.

    Each source of the estimate stands for the true one that dominates its leading node's direct
    terms, so a mixed source counts against the estimate.
    """
    spread = dict(zip(net.noise_sources, np.sqrt(np.diag(net.noise_covariance)), strict=True))
    strongest = {}
    for (source, node), edge in net.H.items():
        strongest[node] = max(
            strongest.get(node, (0, "")), (abs(edge.num[0]) * spread[source], source)
        )
    names = dict(zip(fit.noise_sources, fit.report.likelihood.leading, strict=True))
    found = {(strongest.get(names[source], (0, ""))[1], node) for source, node in fit.H}
    right = len(found & set(net.H))
    return right / len(net.H), 1 - right / len(fit.H)


def module_errors(fit, net):
    """The summed squared coefficient error of each module."""

    def distance(first, second):
        length = max(len(first), len(second))
        return np.sum(
            (np.pad(first, (0, length - len(first))) - np.pad(second, (0, length - len(second))))
            ** 2
        )

    return {
        key: distance(fit.G[key].num, edge.num) + distance(fit.G[key].den, edge.den)
        for key, edge in net.G.items()
    }


def error_with_true_noise(net, data, skip=100):
    """The error in G of a row-wise least-squares fit that is handed the true past noise.

    It knows every order and starts at the truth. `data` includes the noise, and R is 1.
    """
    rows = {node: [] for node in net.nodes}
    for (source, node), edge in [*net.G.items(), *net.H.items()]:
        rows[node].append((source, edge))
    targets = {node: data[node].copy() for node in net.nodes}
    for source, node in net.R:
        targets[node] -= data[source]
    return sum(_row_error(net, data, targets[node], rows[node], skip) for node in net.nodes)


def _row_error(net, data, target, entering, skip):
    pieces, in_g = [], []
    for source, edge in entering:
        # What is left of an edge of H without its direct term acts on the past alone.
        length = max(len(edge.num), len(edge.den))
        num = edge.num
        if num[0]:
            num = np.pad(num, (0, length - len(num))) - num[0] * np.pad(
                edge.den, (0, length - len(edge.den))
            )
        if num.any():
            delay = np.flatnonzero(num)[0]
            pieces.append((data[source], delay, num[delay:], edge.den[1:]))
            in_g += [source in net.nodes] * (len(num) - delay + len(edge.den) - 1)
    if not any(in_g):
        return 0.0
    truth = np.concatenate([np.concatenate(piece[2:]) for piece in pieces])

    def outputs(values):
        for x, delay, num, den in pieces:
            b, a, values = (
                values[: len(num)],
                values[len(num) :][: len(den)],
                values[len(num) + len(den) :],
            )
            a = np.append(1.0, a)
            yield x, delay, b, a, signal.lfilter(np.append(np.zeros(delay), b), a, x)

    def residual(values):
        return (target - sum(one[-1] for one in outputs(values)))[skip:]

    def jacobian(values):
        columns = []
        for x, delay, b, a, y in outputs(values):
            entering, leaving = signal.lfilter([1], a, [x, y])
            columns += [
                -entering[skip - lag : len(x) - lag] for lag in range(delay, delay + len(b))
            ]
            columns += [leaving[skip - lag : len(x) - lag] for lag in range(1, len(a))]
        return np.transpose(columns)

    with np.errstate(all="ignore"):
        estimate = optimize.least_squares(residual, truth, jacobian, method="lm", ftol=1e-7).x
    return float(np.sum((estimate - truth)[in_g] ** 2))
