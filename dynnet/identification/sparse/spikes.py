"""Outliers in a large network: each suspect node is tested against its neighbours only."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.outliers import Outlier, interpolated
from dynnet.data.segments import Segment
from dynnet.identification.sparse.tasks import NetworkSignals
from dynnet.identification.sparse.workers import Workers
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array

# A node is tested if its residual peaks above this many robust standard deviations. Empirical.
_SPIKE_DEVIATIONS = 6.0
# The most children, and the most signals in all, in the test of one node. Empirical.
_MOST_CHILDREN = 3
_MOST_SIGNALS = 24


@attrs.frozen(eq=False)
class _SuspectSignals:
    """A suspect node, which comes first, and the neighbouring signals that it is tested against."""

    nodes: tuple[str, ...]
    excitations: tuple[str, ...]
    segments: list[Segment]


def local_outliers(
    model: Model, segments: Sequence[Segment], signals: NetworkSignals, workers: Workers
) -> tuple[list[Segment], tuple[Outlier, ...]]:
    """As `without_outliers`, for the nodes whose residual has a spike."""
    children: dict[str, list[str]] = {}
    for source, target in model.G:
        children.setdefault(source, []).append(target)
    suspects = [node for node in model.nodes if _has_spike(signals, node)]
    tasks = (_surroundings(model, segments, node, children) for node in suspects)
    found = [one for own in workers.map("outliers", _judged, tasks) for one in own]
    return [_mended(data, found) for data in segments], tuple(found)


def _has_spike(signals: NetworkSignals, node: str) -> bool:
    pairs = zip(signals.records, signals.residuals[node], strict=True)
    sizes = np.abs(np.concatenate([record.grid.restore(one) for record, one in pairs]))
    usual = np.partition(sizes, rank := int(0.8 * len(sizes)))[rank] / 1.28
    return bool(sizes.max() > _SPIKE_DEVIATIONS * max(usual, 0.1 * signals.noise[node] ** 0.5))


def _surroundings(
    model: Model, segments: Sequence[Segment], node: str, children: Mapping[str, list[str]]
) -> _SuspectSignals:
    rows = [node, *children.get(node, [])[:_MOST_CHILDREN]]
    entering = (name for row in rows for edges in (model.G, model.R) for name in edges.into(row))
    names = list(dict.fromkeys([*rows, *entering]))[:_MOST_SIGNALS]
    nodes = tuple(name for name in names if name not in model.excitations)
    own = [_with_signals(data, {name: data[name] for name in names}) for data in segments]
    return _SuspectSignals(nodes, tuple(name for name in names if name not in nodes), own)


def _judged(task: _SuspectSignals) -> list[Outlier]:
    found = interpolated(task.nodes, task.excitations, task.segments)[1]
    return [one for one in found if one.node == task.nodes[0]]


def _mended(data: Segment, outliers: Sequence[Outlier]) -> Segment:
    changed = {}
    for one in outliers:
        if one.experiment == data.experiment and 0 <= one.row - data.begin < data.samples:
            if one.node not in changed:
                changed[one.node] = data[one.node].copy()
            changed[one.node][one.row - data.begin] = one.replacement
    return _with_signals(data, {**data, **changed}) if changed else data


def _with_signals(data: Segment, signals: Mapping[str, Array]) -> Segment:
    return Segment.of(
        Dataset.clocked(signals, data.dt, data.dt_is_exact), data.experiment, data.begin
    )
