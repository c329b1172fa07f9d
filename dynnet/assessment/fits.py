"""How closely modelled nodes follow the logged ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dynnet.assessment.held_out import Split
from dynnet.assessment.records import centred, row_means, varies
from dynnet.data.dataset import Dataset
from dynnet.model.by_name import ByName
from dynnet.numerics.arrays import Array


def scores(
    nodes: Sequence[str],
    dts: Sequence[float | None],
    splits: Sequence[Split],
    measured: Sequence[Array],
    simulated: Sequence[Array],
    predicted: Sequence[Array],
    held_out: Sequence[Array],
    arx: Sequence[Array],
) -> dict[str, Any]:
    """The fits and the signals of a `Validation`, from the nodes in each experiment."""

    def by_node(values: Array) -> ByName[float]:
        return ByName("node", zip(nodes, values.tolist(), strict=True))

    def named(outputs: Sequence[Array]) -> tuple[Dataset, ...]:
        pairs = zip(outputs, dts, strict=True)
        return tuple(Dataset(dict(zip(nodes, one, strict=True)), dt) for one, dt in pairs)

    later = [one.later for one in splits]
    padded = [
        np.pad(output, ((0, 0), (split.warm_up, 0)), constant_values=np.nan)
        for output, split in zip(held_out, splits, strict=True)
    ]
    return {
        "simulation_fit": by_node(fits(measured, simulated)),
        "prediction_fit": by_node(fits(measured, predicted)),
        "prediction_rms": by_node(rms(np.hstack(measured) - np.hstack(predicted))),
        "held_out_fit": by_node(held_out_fits(later, held_out)),
        "arx_fit": by_node(held_out_fits(later, arx)),
        "measured": named(measured),
        "simulated": named(simulated),
        "predicted": named(predicted),
        "held_out": named(padded),
    }


def fits(measured: Sequence[Array], modelled: Sequence[Array]) -> Array:
    """``100 (1 - |w - ŵ| / |w - mean w|)`` for each node, with a mean for each experiment.

    It is NaN for a constant or hidden node.
    """
    sizes = rms(np.hstack([centred(one) for one in measured]))
    moves = np.any([[varies(row) for row in one] for one in measured], axis=0)
    errors = rms(np.hstack(measured) - np.hstack(modelled))
    return np.asarray(100 * (1 - errors / np.where(moves, sizes, np.nan)))


def held_out_fits(later: Sequence[Array], modelled: Sequence[Array]) -> Array:
    """As `fits`, over the samples that have a simulation."""
    pairs = [(w, run) for w, run in zip(later, modelled, strict=True) if w.size]
    if not pairs:
        return np.full(len(later[0]), np.nan)
    judged = [np.where(np.isnan(run), np.nan, w) for w, run in pairs]
    return fits(judged, [run for _, run in pairs])


def rms(values: Array) -> Array:
    """The root mean square of each row, ignoring NaN."""
    return np.sqrt(row_means(values**2))
