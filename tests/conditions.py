"""The ways in which ordinary data differ from the paper's."""

import numpy as np

import dynnet as dn

CONDITIONS = ("clean", "running", "offsets", "rounded", "units", "reordered")


def in_units(net, unit):
    """The network whose signals are those of `net` times their `unit` (1 if not listed)."""

    def scaled(edges):
        return {
            (source, target): type(edge)(
                dn.lag_tf(edge.num * unit.get(target, 1) / unit.get(source, 1), edge.den)
            )
            for (source, target), edge in edges.items()
        }

    spread = np.array([unit.get(source, 1) for source in net.noise_sources])
    return dn.DynamicNetwork(
        scaled(net.G),
        scaled(net.R),
        scaled(net.H),
        noise_covariance=net.noise_covariance * np.outer(spread, spread),
        nodes=net.nodes,
    )


def identify_under(condition, plant, samples, seed):
    """The error in G, in the plant's own units, and the rank found without being told H."""
    generator = np.random.default_rng(seed)
    # All conditions share the drawn signals, so that their errors can be compared run by run.
    drawn = plant.simulate(300 + samples, excitation_variance=5, seed=seed, include_noise=True)
    data = {name: values[300:] for name, values in drawn.items()}
    if condition != "running":
        data = dict(plant.simulate(r=data, e=data))
    unit, declared = {}, plant
    if condition == "offsets":
        data = {name: values + generator.uniform(-100, 100) for name, values in data.items()}
    elif condition == "rounded":
        data = {name: values.round(2) for name, values in data.items()}
    elif condition == "units":
        sizes = generator.permutation(np.logspace(-6, 5, len(plant.nodes)))
        unit = dict(zip(plant.nodes, sizes, strict=True))
        data = {name: values * unit.get(name, 1) for name, values in data.items()}
        declared = in_units(plant, unit)
    elif condition == "reordered":
        declared = plant.with_node_order(generator.permutation(plant.nodes))
    fit = declared.structure(keep_noise=False).identify_multistep(data)
    back = in_units(fit, {name: 1 / size for name, size in unit.items()})
    return back.compare(plant).error("G"), fit.noise_rank
