"""Whatever is passed as `data`, as checked experiments that hold a network's signals."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dynnet.data.dataset import Dataset, Signals, select
from dynnet.errors import DataError, DynnetError
from dynnet.model.description import Model
from dynnet.model.edges import is_static
from dynnet.model.sample_time import measured_sample_time
from dynnet.numerics.arrays import Array

Data: TypeAlias = Signals | Sequence[Signals]

# Signals are copies if their correlation is this near to 1 or -1.
_COPY = 1e-13
_PROPORTIONAL = (
    " If the excitation is under proportional feedback from the node, the data hold only the "
    "controller: move the set point or add a test signal."
)


def split_experiments(data: Data) -> list[Signals]:
    """`data` as a list with one entry for each experiment."""
    parts = list(data) if isinstance(data, list | tuple) else [data]
    if not parts:
        raise DataError("The list of experiments is empty. Pass at least one data set.")
    return parts


def select_experiments(data: Data, names: Sequence[str], gaps: bool = True) -> list[Dataset]:
    """The named signals of each experiment."""
    parts = split_experiments(data)
    experiments = []
    for index, part in enumerate(parts):
        try:
            experiments.append(select(part, names, gaps))
        except DynnetError as error:
            if len(parts) == 1:
                raise
            raise type(error)(f"In the experiment at index {index}: {error}") from None
    return experiments


def shared_sample_time(model: Model, experiments: Sequence[Dataset]) -> float | None:
    """The sample time on which the network and the experiments agree."""
    times = []
    for index, data in enumerate(experiments):
        owner = "the data" if len(experiments) == 1 else f"the experiment at index {index}"
        stamps = "" if data.dt_is_exact else " (by its time stamps, from row 0 on)"
        times.append((owner + stamps, data.dt, data.dt_is_exact))
    return measured_sample_time(("the network", model.dt), times)


def check_variation(model: Model, experiments: Sequence[Dataset]) -> None:
    """Raise if a signal is constant, or a copy of another that the network does not explain."""
    names = model.measured + model.excitations
    probe = np.random.default_rng(0).random(sum(data.samples for data in experiments)) - 0.5
    probe /= np.linalg.norm(probe)
    lengths, shadows = np.zeros((2, len(names)))
    for row, name in enumerate(names):
        centred = _centred(experiments, name)
        lengths[row] = np.sqrt(centred @ centred)
        size = max(np.abs(data[name]).max(initial=0.0) for data in experiments)
        if lengths[row] <= 1e-14 * size * np.sqrt(len(centred)):
            remedy = "Check its sensor" if name in model.nodes else "Vary it in the experiment"
            raise DataError(
                f"Signal {name!r} is constant, so it says nothing about any edge. {remedy}, or "
                "take it out of the network."
            )
        shadows[row] = abs(centred @ probe) / lengths[row]
    # At unit length and up to sign, copies are within √(2 _COPY) of each other, and so are their
    # projections on any direction. That leaves few pairs to correlate.
    for row, column in _close_pairs(shadows, 2 * np.sqrt(_COPY)):
        first, second = names[row], names[column]
        product = _centred(experiments, first) @ _centred(experiments, second)
        if not abs(product) / (lengths[row] * lengths[column]) > 1 - _COPY:
            continue
        identical = all(np.array_equal(data[first], data[second]) for data in experiments)
        if not _may_coincide(model, first, second, identical):
            how = "identical" if identical else "the same but for scale and offset"
            raise DataError(
                f"Signals {first!r} and {second!r} are {how}: one is a duplicate of the other. "
                "Check which columns were logged, or declare them as one signal."
                + _PROPORTIONAL
                * (not identical and (second, first) in model.R)
            )


def _centred(experiments: Sequence[Dataset], name: str) -> Array:
    parts = [data[name] - data[name].mean() for data in experiments if data.samples]
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])


def _close_pairs(values: Array, distance: float) -> list[tuple[int, int]]:
    """The positions, in order, of every two values within `distance` of each other."""
    order = np.argsort(values).tolist()
    ends = np.searchsorted(values[order], values[order] + distance, side="right").tolist()
    return sorted(
        (min(one, other), max(one, other))
        for place, one in enumerate(order)
        for other in order[place + 1 : ends[place]]
    )


def _may_coincide(model: Model, first: str, second: str, identical: bool) -> bool:
    """Whether static gains could make the two signals, without a fault, copies of one source."""
    if _origins(model, first) & _origins(model, second):
        return True
    only_noise = all(
        name in model.nodes and not model.G.into(name) and not model.R.into(name)
        for name in (first, second)
    )
    return only_noise and not identical


def _origins(model: Model, name: str) -> set[str]:
    """`name`, and the signals that it follows through nothing but static gains."""
    chain = {name}
    while len(edges := {**model.G.into(name), **model.R.into(name)}) == 1:
        ((name, edge),) = edges.items()
        if name in chain or not is_static(edge):
            break
        chain.add(name)
    return chain
