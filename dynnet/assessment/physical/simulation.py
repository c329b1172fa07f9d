"""An experiment on a physical network, sampled exactly."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from dynnet import limits
from dynnet.data.dataset import Dataset, Signals
from dynnet.errors import DataError, OptionError, checked_count, unknown_name
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.equations import StateEquations
from dynnet.model.physical.signal_graph import signal_graph
from dynnet.model.sample_time import checked_sample_time, measured_sample_time
from dynnet.numerics.arrays import Array
from dynnet.numerics.recursion import states
from dynnet.numerics.sampling import Sampled, with_steps
from dynnet.numerics.seeds import Seed, make_generator
from dynnet.simulation import checked_length, drawn, excitation_variances, given_signals

Initial: TypeAlias = float | Mapping[str, float] | Literal["steady", "mean"]


def simulate(
    model: PhysicalModel,
    samples: int | None,
    r: Signals | None,
    dt: float | None,
    seed: Seed,
    excitation_variance: float | Mapping[str, float],
    burn_in: int,
    initial: Initial,
    nodes: Sequence[str],
) -> Dataset:
    """See `PhysicalNetwork.simulate`. The result holds these `nodes` and the excitations."""
    values, graph = model.settings("simulate"), signal_graph(model)
    given = given_signals(r, graph, model.excitations, "excitation")
    stated = "dt=", checked_sample_time(dt, "the simulation", OptionError)
    dt = measured_sample_time(stated, [("r", given.dt, given.dt_is_exact)]) or model.dt
    if dt is None:
        raise DataError("simulate needs the sample time. Pass dt=, or signals in r that have a dt.")
    samples, burn_in = checked_length(samples, given), checked_count(burn_in, "burn_in", 0)
    size = 8 * 10 * (samples + burn_in) * len(graph.position)
    limits.require_memory(size, f"Simulating {samples + burn_in:,} samples", "Simulate fewer.")

    generator, variances = (
        make_generator(seed, "simulate"),
        excitation_variances(graph, excitation_variance),
    )
    excitations = drawn(generator, model.excitations, np.diag(variances), given, samples, burn_in)
    for row, name in enumerate(model.excitations):
        # Hold a given signal at its first value in the burn-in: its level may be far from zero.
        if name in given:
            excitations[row, :burn_in] = given[name][0]
    inputs = with_steps(np.vstack([excitations, np.ones(samples + burn_in)]).T)
    equations = StateEquations(model, nodes)
    continuous = equations.continuous(values)
    system = equations.sampled(continuous, dt, equations.sensor_variances(values))
    if isinstance(initial, str) and initial in ("steady", "mean"):
        n = system.order
        pushes = continuous.matrix[:n, n:] @ inputs[
            : 1 if initial == "steady" else None, : len(excitations) + 1
        ].mean(axis=0)
        start = -np.linalg.lstsq(continuous.matrix[:n, :n], pushes, rcond=1e-14)[0]
    else:
        start = _start(equations, initial)
    noise = drawn_noise(system, len(inputs), generator)
    signals = [*respond(system, inputs, start, noise)[burn_in:].T, *excitations[:, burn_in:]]
    return Dataset(dict(zip([*nodes, *model.excitations], signals, strict=True)), dt)


def respond(system: Sampled, inputs: Array, start: Array, noise: Array | float = 0.0) -> Array:
    """The outputs from the state `start`, one sample to a row."""
    n = system.order
    forced = inputs @ system.matrix[:, n:].T + noise
    moved = states(system.matrix[:n, :n], forced[:, None, :n], start)[:-1, 0]
    return np.asarray(moved @ system.matrix[n:, :n].T + forced[:, n:])


def _start(equations: StateEquations, initial: Initial) -> Array:
    nodes = equations.model.nodes
    given = initial if isinstance(initial, Mapping) else dict.fromkeys(nodes, initial)
    for name, value in given.items():
        if name not in nodes:
            raise unknown_name(name, nodes, "node")
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise OptionError(
                f'initial is a number, numbers by node, "steady" or "mean", not {value!r}.'
            )
    return np.array(
        [0.0 if k else given.get(name, 0.0) for name, k in equations.states], dtype=float
    )


def drawn_noise(system: Sampled, samples: int, generator: np.random.Generator) -> Array:
    """White noise of the system's covariance, which may have any rank and mix any units."""
    scale = np.sqrt(np.maximum(np.diagonal(system.covariance), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(system.covariance / np.outer(safe, safe))
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    return np.asarray(generator.standard_normal((samples, len(scale))) @ root * scale)
