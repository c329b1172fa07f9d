"""The Kalman filter's innovations, laid out for the tests of the residuals."""

from collections.abc import Sequence

import attrs
import numpy as np

from dynnet.assessment.observer import SHORT, Observed, Observer
from dynnet.assessment.records import centred, row_means
from dynnet.data.dataset import Dataset, stacked, with_empty_cells
from dynnet.data.outliers import Outlier
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array, Mask
from dynnet.numerics.chosen_rows import RowMoments

# A reading this many standard deviations from its prediction may be an outlier. Empirical choice.
_OUTLIER_DEVIATIONS = 6.5
# This many samples from a suspect reading on show whether the plant moved too. Empirical choice.
_AFTERMATH = 12


@attrs.frozen(eq=False)
class Innovations:
    """The residuals, nodes and excitations of all experiments end to end, with zeros between.

    Nodes are the filter's estimates: updated ones in `past`, predicted ones in `present`. Empty
    cells are 0, and are never the target of a regression.
    """

    past: Array
    present: Array
    logged: Mask
    """Where each node has a residual."""
    lags: int
    start_share: float
    """Roughly the share of a residual that fitting short experiments' starts makes predictable."""

    @classmethod
    def of(
        cls,
        model: Model,
        experiments: Sequence[Dataset],
        observed: Sequence[Observed],
        limits: Array,
        lags: int,
    ) -> "Innovations":
        """Join the experiments, with the residuals clipped at their `limits`."""

        def joined(nodes: Sequence[Array]) -> Array:
            parts = [
                np.vstack([np.clip(one.residuals, -limits, limits), own, excitations])
                for one, own, excitations in zip(observed, nodes, inputs, strict=True)
            ]
            means = row_means(np.hstack(parts))[:, None]
            # Detrending a short experiment would correlate each residual with the later ones.
            parts = [one - means if one.shape[1] < SHORT else _level(one) for one in parts]
            gap = np.full((len(means), lags), np.nan)
            return np.hstack([piece for one in parts for piece in (gap, one)])

        inputs = [stacked(data, model.excitations) for data in experiments]
        past = joined([one.updated for one in observed])
        present = joined([one.predicted for one in observed])
        logged = ~np.isnan(past[: len(model.nodes)])
        lengths = np.array([data.samples for data in experiments])
        share = float(np.sum(lengths < SHORT) / np.sum(lengths) / 2)
        past, present = (np.nan_to_num(one, copy=False) for one in (past, present))
        return cls(past, present, logged, lags, share)

    def moments(self, node: int) -> RowMoments:
        """The lagged products over the samples at which this node has a residual."""
        return RowMoments(self.past, self.present, np.flatnonzero(self.logged[node]), self.lags)


def without_wrong_readings(
    observer: Observer, experiments: Sequence[Dataset], observed: Sequence[Observed]
) -> tuple[list[Observed], tuple[Outlier, ...]]:
    """The experiments filtered again without their outliers, and those outliers.

    A wrong reading and a real disturbance both leave a large innovation. Our own heuristic tells
    them apart: dropping a wrong reading improves the next predictions, and dropping the reading of
    a real disturbance worsens them.
    """
    nodes = observer.model.nodes
    sizes = robust_sizes(np.hstack([one.residuals for one in observed]))
    form = observer.filter.form
    sizes[form.measured, 0] = np.maximum(sizes[form.measured, 0], form.covariance.diagonal() ** 0.5)
    results, outliers = [], []
    for index, (data, seen) in enumerate(zip(experiments, observed, strict=True)):
        before = np.nan_to_num(seen.residuals / sizes) ** 2
        rows = np.flatnonzero(before.max(axis=0) > _OUTLIER_DEVIATIONS**2)
        firsts = rows[np.diff(rows, prepend=-_AFTERMATH) >= _AFTERMATH].tolist()
        cells = [(int(before[:, row].argmax()), row) for row in firsts]
        if cells:
            predicted, trial = observer.observe(
                with_empty_cells(data, ((nodes[n], row) for n, row in cells))
            )
            after = np.nan_to_num(trial.residuals / sizes) ** 2
            wrong = [cell for cell in cells if _is_wrong(before, after, *cell)]
            if wrong == cells:
                seen = trial
            elif wrong:
                emptied = with_empty_cells(data, ((nodes[n], row) for n, row in wrong))
                seen = observer.observe(emptied)[1]
            outliers += [
                Outlier(nodes[n], index, row, float(data[nodes[n]][row]), float(predicted[n, row]))
                for n, row in wrong
            ]
        results.append(seen)
    return results, tuple(outliers)


def robust_sizes(residuals: Array) -> Array:
    """The standard deviation of each row, as a column, from the 99 % quantile of its modulus."""
    rows = (np.abs(row[~np.isnan(row)]) for row in residuals)
    sizes = np.array([np.quantile(row, 0.99) / 2.58 if row.size else 0.0 for row in rows])
    return np.asarray(np.maximum(sizes, 1e-300)[:, None])


def _is_wrong(before: Array, after: Array, node: int, row: int) -> bool:
    """Whether dropping a reading lowers the next squared residuals' sum by 3/4 of its own."""
    window = slice(row, row + _AFTERMATH)
    return bool(before[:, window].sum() - after[:, window].sum() > 0.75 * before[node, row])


def _level(signals: Array) -> Array:
    """Each row less its least-squares line, ignoring NaN."""
    times = centred(np.where(np.isnan(signals), np.nan, np.arange(signals.shape[1])))
    values = centred(signals)
    slopes = np.nansum(times * values, axis=1) / np.maximum(np.nansum(times**2, axis=1), 1.0)
    return np.asarray(values - slopes[:, None] * times)
