"""A fast screen for Step 2: the sources whose past is correlated with a node's residual.

This is the only work that grows with the square of the nodes. It is a few matrix products in
single precision, over a bounded number of nodes at a time.
"""

from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np
from scipy import signal

from dynnet.identification.sparse.tasks import NetworkSignals
from dynnet.identification.thresholds import SCREENING_CHI2
from dynnet.numerics.arrays import Array

# The lags that are tested one by one. Empirical.
LAGS = 8
# An edge missing from the model is warned of if its estimated gain exceeds this many penalties of
# an edge. Empirical.
CLEARLY_MISSING = 3.0
# The lags beyond `LAGS` are tested together, through a first-order filter with this pole.
# Empirical.
_TAIL_POLE = 0.85
# Bounds the memory of the products, and does not affect the result.
_NODES_AT_A_TIME = 512
# The most sources that one round proposes for a node. Empirical.
_MOST_AT_A_TIME = 4
# A source with less than this share of the best score waits for the next round, since it may only
# be correlated with the best source.
_LEAST_SHARE_OF_BEST = 0.1


def in_time(
    signals: NetworkSignals, scales: Mapping[str, float], dtype: type = np.float32
) -> Array:
    """The residuals of some nodes over their scales, with zeros before each record."""
    length = sum(LAGS + 1 + record.grid.samples for record in signals.records)
    result: Array = np.zeros((len(scales), length), dtype=dtype)
    for row, (node, scale) in zip(result, scales.items(), strict=True):
        end = 0
        for record, spectrum in zip(signals.records, signals.residuals[node], strict=True):
            end += LAGS + 1 + record.grid.samples
            row[end - record.grid.samples : end] = record.grid.restore(spectrum / scale)
    return result


def screen(
    signals: NetworkSignals,
    targets: Mapping[str, float],
    sources: Mapping[str, float],
    excluded: Mapping[str, Container[str]],
    direct: Container[str] = (),
) -> dict[str, list[str]]:
    """For the targets that have any, the sources worth a trial, the most promising first.

    `targets` and `sources` give the standard deviation by which each residual is scaled. A source
    may enter the `direct` targets without a delay.

    With ρ the cross-correlation on those scales, the score is ``4 + Σ max(N ρ² - 4, 0)`` over the
    lags, and must exceed the penalty of an edge. This sum is our own heuristic.
    """
    if not targets or not sources:
        return {}
    names, rows = list(sources), list(targets)
    past = in_time(signals, sources)
    tail = signal.lfilter(
        *np.array([[(1 - _TAIL_POLE**2) ** 0.5, 0], [1, -_TAIL_POLE]], np.float32), past
    )
    penalty = signals.penalties.new_edge
    found = {}
    for begin in range(0, len(rows), _NODES_AT_A_TIME):
        nodes = rows[begin : begin + _NODES_AT_A_TIME]
        present = in_time(signals, {node: targets[node] for node in nodes})
        scores = np.full((len(nodes), len(names)), SCREENING_CHI2, dtype=np.float32)
        for products in _products(present, past, tail, [node in direct for node in nodes]):
            scores += np.maximum(products**2 / signals.samples - SCREENING_CHI2, 0)
        for node, row in zip(nodes, scores, strict=True):
            high = np.flatnonzero(row > penalty)
            new = [i for i in high if names[i] != node and names[i] not in excluded[node]]
            if best := sorted(new, key=lambda i: -row[i])[:_MOST_AT_A_TIME]:
                found[node] = [
                    names[i] for i in best if row[i] > _LEAST_SHARE_OF_BEST * row[best[0]]
                ]
    return found


def _products(present: Array, past: Array, tail: Array, direct: Sequence[bool]) -> Iterator[Array]:
    if any(direct):
        yield present @ past.T * np.array(direct)[:, None]
    for lag in range(1, LAGS + 1):
        yield present[:, lag:] @ past[:, :-lag].T
    yield present[:, LAGS + 1 :] @ tail[:, : -LAGS - 1].T
