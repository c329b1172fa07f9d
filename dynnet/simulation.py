"""Simulation of a network with given or drawn excitations and noise."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from dynnet import limits
from dynnet.data.dataset import Dataset, Signals, select
from dynnet.data.signal_input import matched, signal_names
from dynnet.errors import DataError, OptionError, checked_count, unknown_name
from dynnet.model.description import Model
from dynnet.model.edits import unused_name
from dynnet.model.realisation import realise, require_stable
from dynnet.model.sample_time import measured_sample_time
from dynnet.numerics.arrays import Array
from dynnet.numerics.seeds import Seed, make_generator
from dynnet.numerics.state_space import respond


def simulate(
    model: Model,
    samples: int | None,
    r: Signals | None,
    e: Signals | None,
    seed: Seed,
    excitation_variance: float | Mapping[str, float],
    burn_in: int,
    wanted: Sequence[str],
) -> Dataset:
    """See `DynamicNetwork.simulate`. The result holds the `wanted` signals."""
    model.require_sensor_values("simulate")
    realisation = require_stable(model, "simulate")
    given_r = given_signals(r, model, model.excitations, "excitation")
    given_e = given_signals(e, model, model.noise_sources, "noise source")
    given = {"r": given_r, "e": given_e}
    times = ((name, data.dt, data.dt_is_exact) for name, data in given.items())
    dt = measured_sample_time(("the network", model.dt), times)
    samples = checked_length(samples, {**given_r, **given_e})
    burn_in = checked_count(burn_in, "burn_in", 0)
    size = 8 * 5 * (samples + burn_in) * len(model.position)
    limits.require_memory(size, f"Simulating {samples + burn_in:,} samples", "Simulate fewer.")

    # Everything is drawn, so that giving one signal leaves the draws of the others as they were.
    generator = make_generator(seed, "simulate")
    covariance = np.zeros((0, 0)) if model.noise_covariance is None else model.noise_covariance
    variances = np.diag(excitation_variances(model, excitation_variance))
    noise = drawn(generator, model.noise_sources, covariance, given_e, samples, burn_in)
    levels = dict(model.operating_point)
    deviations = Dataset({name: given_r[name] - levels.get(name, 0.0) for name in given_r})
    excitations = drawn(generator, model.excitations, variances, deviations, samples, burn_in)
    inputs = np.vstack([excitations, noise])
    outputs = respond(realisation.system, inputs)
    _add_sensor_noise(model, outputs, generator)
    signals = dict(zip(model.position, [*outputs, *inputs], strict=True))
    result = {name: signals[name][burn_in:] + levels.get(name, 0.0) for name in wanted}
    return Dataset({**result, **given_r}, dt)


def _add_sensor_noise(model: Model, nodes: Array, generator: np.random.Generator) -> None:
    """Add each sensor's noise to its node, and what the modules that read it make of it."""
    noise = {
        node: variance**0.5 * generator.standard_normal(nodes.shape[1])
        for node, variance in model.sensor_variances.items()
    }
    if readers := {key: edge for key, edge in model.sensor_readers.items() if key[0] in noise}:
        names = {node: unused_name(f"{node}_", model.position) + "\0" for node, _ in readers}
        edges = {(names[source], target): edge for (source, target), edge in readers.items()}
        system = realise(model.G.valued() | edges, model.nodes, list(names.values())).system
        nodes += respond(system, np.array([noise[node] for node in names]))
    for node, values in noise.items():
        nodes[model.position[node]] += values


def given_signals(
    signals: Signals | None, model: Model, names: tuple[str, ...], kind: str
) -> Dataset:
    """The signals of one `kind`. A whole data set may be passed: its other signals are skipped."""
    if signals is None:
        return Dataset({})
    present = signal_names(signals)
    columns = matched(
        names, [name for name in present if name in names or name not in model.position]
    )
    complete = bool(names) and len(columns) == len(names)
    for name in present:
        spare = complete and (name in model.position or not isinstance(signals, dict))
        if name not in columns.values() and not spare:
            raise unknown_name(name, names, kind)
    return select(signals, [name for name in names if name in columns])


def checked_length(samples: int | None, given: Mapping[str, Array]) -> int:
    """The length on which `samples` and the given signals agree."""
    if samples is None and not given:
        raise OptionError("simulate needs a length. Pass samples, or signals in r or e.")
    origin = "samples is" if samples is not None else f"{next(iter(given))!r} has"
    length = len(next(iter(given.values()))) if samples is None else samples
    length = checked_count(length, "samples", 1)
    for name, values in given.items():
        if len(values) != length:
            raise DataError(
                f"Unequal lengths: signal {name!r} has {len(values)} samples, but {origin} "
                f"{length}. Give them the same length."
            )
    return length


def excitation_variances(model: Model, variance: float | Mapping[str, float]) -> Array:
    """That of each excitation, from one number or from some by name."""
    given = (
        variance if isinstance(variance, Mapping) else dict.fromkeys(model.excitations, variance)
    )
    for name, value in given.items():
        if name not in model.excitations:
            raise unknown_name(name, model.excitations, "excitation")
        if not isinstance(value, Real) or not 0 < value < np.inf:
            raise OptionError(
                f"excitation_variance of {name!r} is {value!r}. Give a positive number; "
                "to silence it, pass zeros in r."
            )
    return np.array([given.get(name, 1.0) for name in model.excitations], dtype=float)


def drawn(
    generator: np.random.Generator,
    names: tuple[str, ...],
    covariance: Array,
    given: Dataset,
    samples: int,
    burn_in: int,
) -> Array:
    """White signals with this covariance, conditional on those that are given."""
    signals = generator.standard_normal((len(names), burn_in + samples))
    if np.count_nonzero(covariance) > len(names):
        signals = np.linalg.cholesky(covariance) @ signals
    else:
        signals *= np.sqrt(np.diagonal(covariance))[:, None]
    if given:
        rows = [names.index(name) for name in given]
        values = np.array(list(given.values()))
        gain = np.linalg.solve(covariance[np.ix_(rows, rows)], covariance[rows]).T
        signals[:, burn_in:] += gain @ (values - signals[rows, burn_in:])
        signals[rows, burn_in:] = values
    return np.asarray(signals)
