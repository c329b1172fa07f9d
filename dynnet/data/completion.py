"""Imputation of empty cells, for the methods that need complete records.

The cells are drawn from their distribution under a vector autoregression, given all logged values,
and the autoregression is then refitted to the completed signals. That is stochastic EM (Celeux and
Diebolt, 1985). Unlike an interpolation, a draw preserves the spectrum of the noise.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dynnet.data.dataset import Dataset, stacked
from dynnet.data.segments import Segment
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array, Mask
from dynnet.numerics.autoregression import Autoregression
from dynnet.numerics.filtering import apply_responses

# The highest order of the autoregression, and the most rounds of EM. Empirical choices.
_ORDER = 12
_MOST_ROUNDS = 15
# The rounds end once the log determinant of the residual covariance changes by less.
_TOLERANCE = 0.05
# For local imputation: the rounds, and the most signals in one autoregression. Empirical choices.
_LOCAL_ROUNDS = 3
_MOST_NEIGHBOURS = 10


def completed(model: Model, segments: Sequence[Segment], locally: bool) -> list[Segment]:
    """The segments with every empty cell filled, from all signals or `locally` from neighbours."""
    names = model.measured + model.excitations
    if not any(map(_has_empty_cells, segments)):
        return list(segments)
    empty = [np.isnan(stacked(data, names)) for data in segments]
    signals = [stacked(data, names) for data in interpolated(segments)]
    generator = np.random.default_rng(0)
    if locally:
        for rows in [*_neighbourhoods(model, names, empty)] * _LOCAL_ROUNDS:
            near = [one[rows] for one in signals]
            _redraw(near, [mask[rows[:1]] for mask in empty], generator)
            for one, drawn in zip(signals, near, strict=True):
                one[rows[0]] = drawn[0]
    else:
        before = np.inf
        for _ in range(_MOST_ROUNDS):
            if abs(before - (before := _redraw(signals, empty, generator))) < _TOLERANCE:
                break
    pairs = zip(segments, signals, strict=True)
    return [_with_values(data, dict(zip(names, one, strict=True))) for data, one in pairs]


def interpolated(segments: Sequence[Segment]) -> list[Segment]:
    """Fill empty cells linearly. A signal with no reading in a segment gets its overall mean."""

    def filled(name: str, values: Array) -> Array:
        logged = np.flatnonzero(~np.isnan(values))
        if logged.size:
            return np.asarray(np.interp(np.arange(len(values)), logged, values[logged]))
        every = np.concatenate([data[name] for data in segments])
        return np.full(len(values), np.nansum(every) / max(np.isfinite(every).sum(), 1))

    return [
        _with_values(data, {name: filled(name, values) for name, values in data.items()})
        if _has_empty_cells(data)
        else data
        for data in segments
    ]


def _with_values(data: Segment, signals: Mapping[str, Array]) -> Segment:
    whole = Dataset.clocked(dict(signals), data.dt, data.dt_is_exact)
    return Segment.of(whole, data.experiment, data.begin)


def _has_empty_cells(data: Segment) -> bool:
    return any(np.isnan(values).any() for values in data.values())


def _neighbourhoods(
    model: Model, names: Sequence[str], empty: Sequence[Mask]
) -> Iterator[list[int]]:
    """For each signal with an empty cell, its index and then those of signals in its equations."""
    row = {name: index for index, name in enumerate(names)}
    fed: dict[str, list[str]] = {}
    for source, target in (*model.G, *model.R):
        fed.setdefault(source, []).append(target)
    for index in np.flatnonzero(np.any([mask.any(axis=1) for mask in empty], axis=0)).tolist():
        nodes = [names[index], *fed.get(names[index], ())]
        near = (name for n in nodes for name in (n, *model.G.into(n), *model.R.into(n)))
        yield [row[name] for name in dict.fromkeys(near)][:_MOST_NEIGHBOURS]


def _redraw(signals: Sequence[Array], empty: Sequence[Mask], draws: np.random.Generator) -> float:
    """Redraw the empty cells in place. Returns the log determinant of the residual covariance."""
    model = Autoregression.of(signals, len(signals[0]), _ORDER)
    whitening, order = model.whitening, model.order
    count = len(whitening)
    for values, mask in zip(signals, empty, strict=True):
        times, rows = np.nonzero(mask.T)
        if not times.size or values.shape[1] <= order + 1:
            continue
        residuals = apply_responses(whitening, list(values - values[:, :1]))[:, order:]
        residuals -= residuals.mean(axis=1, keepdims=True)
        places = np.add.outer((times - order) * count, np.arange((order + 1) * count))
        inside = (places >= 0) & (places < residuals.size)
        effects = sparse.csr_array(
            (
                whitening.transpose(1, 2, 0).reshape(count, -1)[rows][inside],
                places[inside],
                np.append(0, inside.sum(axis=1).cumsum()),
            ),
            shape=(len(times), residuals.size),
        )
        # The first few samples are in hardly any equation, so they stay near where they are.
        prior = sparse.diags(np.where(times < order, 100.0, 1e-6) / model.variances[rows])
        gradient = effects @ (draws.standard_normal(residuals.size) - residuals.T.ravel())
        values[rows, times] += spsolve(sparse.csc_matrix(effects @ effects.T + prior), gradient)
    return float(np.linalg.slogdet(model.covariance)[1])
