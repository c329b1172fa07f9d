"""A physical network's readings as one Gaussian vector, written out plainly."""

import numpy as np
from hypothesis import strategies as st
from scipy import linalg

import dynnet as dn


@st.composite
def networks(draw, most=3):
    """A chain with a guess for everything, and any kind of sensors, noise and hold."""
    random = np.random.default_rng(draw(st.integers(0, 10_000)))
    nodes = [f"n{k}" for k in range(draw(st.integers(1, most)))]
    hidden = nodes[1 : draw(st.integers(1, 2))]
    measured = [node for node in nodes if node not in hidden]

    def guesses(keys, size):
        return {key: dn.Parameter(size * np.exp(random.uniform(-1, 1))) for key in keys}

    links = list(zip([draw(st.sampled_from(["edge", dn.GROUND])), *nodes], nodes, strict=False))
    options = {
        "inputs": {("u", nodes[-1]): 1},
        "hidden": hidden,
        "disturbed": guesses(nodes[draw(st.integers(0, 1)) :], 0.05),
        "sensor_noise": guesses(measured, 0.01),
        "offsets": guesses(measured[: draw(st.integers(0, 1))], 2),
        "hold": draw(st.sampled_from(["constant", "linear"])),
        "dt": draw(st.sampled_from([0.3, 1.0])),
    }
    if draw(st.booleans()):
        return dn.PhysicalNetwork.thermal(guesses(nodes, 2), guesses(links, 1), **options)
    kinds = st.sampled_from(["position", "velocity", "acceleration"])
    measures = {node: draw(kinds) for node in nodes}
    dampers = guesses([link for link in links if "edge" not in link], 0.3)
    return dn.PhysicalNetwork.mechanical(
        guesses(nodes, 2), dampers, guesses(links, 1), measures=measures, **options
    )


def continuous(net):
    """A, B, C and D of all nodes, with a flow into each node as further inputs."""
    nodes, names = list(net.nodes), [*net.nodes, *net.excitations, dn.GROUND]
    inertia = np.array([one.value for one in (net.capacity or net.mass).values()])[:, None]
    n = len(nodes)

    def pull(links):
        matrix = np.zeros((len(names),) * 2)
        for ends, one in links.items():
            places = [names.index(end) for end in ends]
            matrix[np.ix_(places, places)] += one.value * np.array([[-1, 1], [1, -1]])
        return matrix[:n, :-1] / inertia

    A, B = np.hsplit(pull(net.conductance or net.stiffness), [n])
    for (name, node), gain in net.inputs.items():
        B[nodes.index(node), net.excitations.index(name)] += (
            gain.value / inertia[nodes.index(node), 0]
        )
    B = np.hstack([B, np.eye(n) / inertia])
    if not net.mass:
        return A, B, np.eye(n), 0 * B
    A, B = np.block([[0 * A, np.eye(n)], [A, pull(net.damping)[:, :n]]]), np.vstack([0 * B, B])
    rows = np.block([[np.eye(2 * n), 0 * B], [A[n:], B[n:]]])
    order = ["position", "velocity", "acceleration"]
    chosen = rows[[k + n * order.index(net.measures[node]) for k, node in enumerate(nodes)]]
    return A, B, chosen[:, : 2 * n], chosen[:, 2 * n :]


def moments(net, data):
    """The readings' mean from rest, their covariance from a known state, and the free responses."""
    A, B, C, D = continuous(net)
    dt, samples, m, n = data.dt, data.samples, len(net.excitations), len(A)
    measured = [node for node in net.nodes if node not in net.hidden]
    rows = [net.nodes.index(node) for node in measured]
    C, D = C[rows], D[rows]
    block = np.zeros((n + 2 * m,) * 2)
    block[:n, : n + m], block[n : n + m, n + m :] = np.hstack([A, B[:, :m]]) * dt, np.eye(m)
    E, held, ramp = np.hsplit(linalg.expm(block)[:n], [n, n + m])
    # The state's noise together with the integral of the disturbance, by Van Loan's method.
    q = np.diag([net.disturbed[k].value if k in net.disturbed else 0 for k in net.nodes])
    wide, entry = linalg.block_diag(A, 0 * q), np.vstack([B[:, m:], np.eye(len(q))])
    size = len(wide)
    loan = linalg.expm(np.block([[-wide, entry @ q @ entry.T], [0 * wide, wide.T]]) * dt)
    noise = loan[size:, size:].T @ loan[:size, size:]

    u = np.transpose([data[name] for name in net.excitations])
    state, free, forced = np.zeros(n), np.eye(n), np.zeros((n, samples, size))
    means, responses, noises = [], [], []
    for t in range(samples):
        means.append(C @ state + D[:, :m] @ u[t])
        responses.append(C @ free)
        noises.append(np.tensordot(C, forced, 1))
        noises[-1][:, t, n:] += D[:, m:] / dt
        slope = (u[min(t + 1, samples - 1)] - u[t]) * (net.hold == "linear")
        state, free = E @ state + held @ u[t] + ramp @ slope, E @ free
        forced = np.tensordot(E, forced, 1)
        forced[:, t, :n] += np.eye(n)
    effect = np.concatenate(noises)
    covariance = (effect @ noise).reshape(len(effect), -1) @ effect.reshape(len(effect), -1).T
    covariance += np.diag([net.sensor_noise[node].value for node in measured] * samples)
    offsets = [net.offsets[node].value if node in net.offsets else 0 for node in measured]
    return (np.array(means) + offsets).ravel(), covariance, np.vstack(responses)


def readings(net, data):
    return np.transpose([data[node] for node in net.nodes if node not in net.hidden]).ravel()


def standard_errors(net, data):
    """From the Fisher information of the logged cells, with the initial state as a parameter."""
    logged = ~np.isnan(readings(net, data))
    mean, covariance, free = moments(net, data)
    weight = np.linalg.inv(covariance[np.ix_(logged, logged)])
    free_ones = [one for one in net.components.values() if not one.fixed]
    means, spreads = [], []
    for one in free_ones:
        key = one.ends if one.ends[1:] else one.ends[0]
        other = moments(net.with_components(**{one.quantity: {key: one.value * (1 + 1e-6)}}), data)
        means.append((other[0] - mean)[logged] / 1e-6)
        spreads.append(weight @ (other[1] - covariance)[np.ix_(logged, logged)] / 1e-6)
    columns, count = np.vstack([means, free[logged].T]), len(means)
    information = columns @ weight @ columns.T
    information[:count, :count] += np.einsum("aij,bji->ab", spreads, spreads, optimize=True) / 2
    errors = np.sqrt(np.diagonal(np.linalg.inv(information)))
    return {one.label: error * one.value for one, error in zip(free_ones, errors, strict=False)}
