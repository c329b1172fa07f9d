"""Sensors: which nodes have one, and how noisy it is. What is logged is ``y = w + s``."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TypeAlias

import attrs
import numpy as np

from dynnet.errors import ArgumentTypeError, NetworkError
from dynnet.model.declaration import checked_nodes
from dynnet.model.description import Model
from dynnet.model.edges import Unknown, edge_label

SensorNoise: TypeAlias = Mapping[str, float | Unknown]


def with_sensors(
    model: Model,
    sensor_noise: SensorNoise | None,
    hidden: Iterable[str],
    stderr: Mapping[str, float] | None = None,
) -> Model:
    """The model with these noisy sensors and hidden nodes. `stderr` marks estimated variances."""
    unseen = set(checked_nodes(model, hidden, "hidden"))
    if len(unseen) == len(model.nodes):
        raise NetworkError("Every node is hidden, so nothing is measured. Leave one out of hidden.")
    _check_readers(model, unseen)
    noise = None if sensor_noise is None else _variances(model, sensor_noise, unseen)
    errors = stderr or {}
    return attrs.evolve(
        model,
        sensor_noise=noise,
        hidden=tuple(node for node in model.nodes if node in unseen),
        sensor_stderr=tuple(
            (node, float(errors[node])) for node, _ in noise or () if node in errors
        ),
    )


def with_sensors_of(model: Model, other: Model, names: Mapping[str, str] | None = None) -> Model:
    """The model with the sensors that `other` has at its nodes, which `names` may rename."""
    new = {node: (names or {}).get(node, node) for node in other.nodes}
    nodes = set(model.nodes)
    noise = {new[node]: one for node, one in other.sensor_noise or () if new[node] in nodes}
    return with_sensors(
        model,
        None if other.sensor_noise is None else noise,
        [new[node] for node in other.hidden if new[node] in nodes],
        {new[node]: error for node, error in other.sensor_stderr},
    )


def with_hidden(model: Model, nodes: Iterable[str]) -> Model:
    """The model with exactly these nodes hidden, and without their sensor noise."""
    hidden = checked_nodes(model, nodes, "hidden")
    noise = {node: one for node, one in model.sensor_noise or () if node not in hidden}
    given = None if model.sensor_noise is None else noise
    return with_sensors(model, given, hidden, dict(model.sensor_stderr))


def without_sensor_values(model: Model, keep_declared: bool = False) -> Model:
    """The model with its sensor variances `Unknown`: all, or only those that were estimated."""
    if model.sensor_noise is None:
        return model
    estimated = dict(model.sensor_stderr)
    noise = {
        node: one if keep_declared and node not in estimated else Unknown()
        for node, one in model.sensor_noise
    }
    return with_sensors(model, noise, model.hidden)


def _variances(
    model: Model, given: SensorNoise, hidden: set[str]
) -> tuple[tuple[str, float | Unknown], ...]:
    if not hasattr(given, "keys"):
        raise ArgumentTypeError(
            "sensor_noise is a mapping from a node to a variance or Unknown(), such as "
            f"{{{model.nodes[0]!r}: 0.01}}."
        )
    values = dict(given)
    for node in checked_nodes(model, values, "sensor_noise"):
        value = values[node]
        if node in hidden:
            raise NetworkError(
                f"{node!r} is hidden, so it has no sensor to be noisy. Take it out of hidden or "
                "out of sensor_noise."
            )
        if value != Unknown() and not _is_variance(value):
            raise NetworkError(
                f"The sensor noise of {node!r} is {value!r}. It is white: give its variance, a "
                "number from 0 on, or Unknown()."
            )
    noisy = (node for node in model.nodes if node in values and values[node] != 0)
    return tuple(
        (node, one if isinstance(one := values[node], Unknown) else float(one)) for node in noisy
    )


def _is_variance(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf


def _check_readers(model: Model, hidden: set[str]) -> None:
    for edges in model.matrices:
        for key, edge in edges.valued().items():
            if edge.reads_sensor and (edges is not model.G or key[0] in hidden):
                raise NetworkError(
                    f"{edge_label(edges.matrix, key)} has reads_sensor=True, but {key[0]!r} has no "
                    "sensor. Leave that out, or start the edge at a measured node."
                )
