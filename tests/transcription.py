"""Algorithm 1 written out plainly, with explicit regressors and `lstsq`: the slow reference.

It shares no code with dynnet. Like the paper it takes data from rest and pads them with zeros,
and it needs the leading nodes first and every edge of R to be 1.
"""

from itertools import combinations

import numpy as np
from scipy.linalg import block_diag, toeplitz


def lagged(signals, first, last):
    """Lags `first` to `last` of each signal in turn, as columns."""
    return np.column_stack(
        [
            np.concatenate([np.zeros(lag), values[: len(values) - lag]])
            for values in signals
            for lag in range(first, last + 1)
        ]
    )


def regress(regressors, targets):
    coefficients = np.linalg.lstsq(regressors, targets, rcond=None)[0]
    return coefficients, targets - regressors @ coefficients


def arx_residuals(w, r, targets, n):
    regressors = lagged(w, 1, n)
    if r:
        regressors = np.hstack([regressors, lagged(r, 0, n - 1)])
    return regress(regressors, np.column_stack(targets))[1].T


def singular_values(net, data, n):
    """Step 1."""
    w = [data[node] for node in net.nodes]
    residuals = arx_residuals(w, [data[name] for name in net.excitations], w, n)
    return np.linalg.svd(residuals @ residuals.T / len(w[0]), compute_uv=False)


def innovation(net, data, n, rank):
    """Step 2.1."""
    leading = net.nodes[:rank]
    r_a = [data[name] for name, node in net.R if node in leading]
    w = [data[node] for node in net.nodes]
    return list(arx_residuals(w, r_a, w[:rank], n))


def target(net, data, node):
    return data[node] - sum(data[name] for name, into in net.R if into == node)


def parents(net, node):
    return [source for source, into in net.G if into == node]


def select(net, data, n, noise, criterion):
    """Step 2.2: for each node, the indices of the sources with the best criterion."""
    chosen = {}
    for node in net.nodes:
        y, inputs = target(net, data, node), [data[name] for name in parents(net, node)]
        samples, scores = len(y), {}
        for size in range(len(noise) + 1):
            for subset in combinations(range(len(noise)), size):
                regressors = lagged(inputs + [noise[s] for s in subset], 1, n)
                count = regressors.shape[1]
                if criterion == "cv":
                    split = 2 * samples // 3
                    fitted = regress(regressors[:split], y[:split])[0]
                    scores[subset] = np.mean((y[split:] - regressors[split:] @ fitted) ** 2)
                    continue
                loss = np.log(np.mean(regress(regressors, y)[1] ** 2))
                if criterion == "aic":
                    scores[subset] = loss / 2 + count / samples
                else:
                    scores[subset] = samples * loss + count * np.log(samples)
        chosen[node] = set(min(scores, key=scores.get))
    return chosen


def lower_toeplitz(column, n, width):
    column = np.concatenate([column, np.zeros(n)])[:n]
    return toeplitz(column, np.zeros(n))[:, :width]


def wnsf(eta, information, edges, n):
    """Steps 3.2 and 3.3. Each edge is (direct term, last numerator lag, denominator order)."""
    blocks = []
    for index, (direct, m_num, m_den) in enumerate(edges):
        response = np.concatenate([[direct], eta[index * n : (index + 1) * n]])
        blocks.append(np.hstack([-lower_toeplitz(response, n, m_den), np.eye(n, m_num)]))
    Q = block_diag(*blocks)

    def polynomials(theta):
        result, start = [], 0
        for direct, m_num, m_den in edges:
            den, num = np.split(theta[start : start + m_den + m_num], [m_den])
            result.append((np.concatenate([[direct], num]), np.concatenate([[1], den])))
            start += m_den + m_num
        return result

    def solve(W):
        return np.linalg.lstsq(Q.T @ W @ Q, Q.T @ W @ eta, rcond=None)[0]

    theta = solve(information)
    for _ in range(100):
        T = block_diag(*(lower_toeplitz(den, n, n) for _, den in polynomials(theta)))
        inverse = np.linalg.inv(T)
        theta, before = solve(inverse.T @ information @ inverse), theta
        if np.linalg.norm(theta - before) < 1e-4 * np.linalg.norm(before):
            break
    return polynomials(theta)


def identify(net, data, n, true_noise=False):
    """The (num, den) of every edge of G and H, with the orders and topology of `net`."""
    rank = len(net.noise_sources)
    singular_values(net, data, n)
    if true_noise:
        noise = [data[name] for name in net.noise_sources]
    else:
        noise = innovation(net, data, n, rank)

    def fit(node):
        sources = [source for source, into in net.H if into == node]
        inputs = [data[name] for name in parents(net, node)]
        inputs += [noise[net.noise_sources.index(name)] for name in sources]
        regressors = lagged(inputs, 1, n)
        return sources, regressors, *regress(regressors, target(net, data, node))

    if not true_noise:
        noise = [fit(node)[3] for node in net.nodes[:rank]]
    fits = {node: fit(node) for node in net.nodes}
    residuals = np.array([fits[node][3] for node in net.nodes])
    direct = regress(residuals[:rank].T, residuals.T)[0].T

    estimates = {}
    for row, node in enumerate(net.nodes):
        sources, regressors, eta, _ = fits[node]
        keys = [(source, node) for source in parents(net, node) + sources]
        edges = []
        for key in keys:
            edge = net.G[key] if key in net.G else net.H[key]
            value = direct[row, net.noise_sources.index(key[0])] if edge.num[0] else 0.0
            edges.append((value, len(edge.num) - 1, len(edge.den) - 1))
        estimates |= zip(keys, wnsf(eta, regressors.T @ regressors, edges, n), strict=True)
    return estimates


def error(estimates, edges):
    """The summed squared coefficient error against the true `edges`."""
    return sum(
        np.sum((estimates[key][0] - edge.num) ** 2) + np.sum((estimates[key][1] - edge.den) ** 2)
        for key, edge in edges.items()
    )
