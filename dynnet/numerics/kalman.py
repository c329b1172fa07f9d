"""The Kalman filter of a record with empty cells, as a correction to the steady-state filter.

A missing reading or input leaves an error ``U δ`` in the state of the innovation form, with δ
standard normal. Each such cell adds a column to U, which is dropped once later readings have made
it negligible. So the work grows with the number of empty cells, and between them the gain is
constant.
"""

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import cholesky, invert_lower
from dynnet.numerics.riccati import InnovationForm, Matrix

# A column of U is dropped when it would add less than this to the sum of squares of all later
# whitened innovations.
_LEAST_COLUMN_EFFECT = 1e-5
_VALUES_AT_A_TIME = 1 << 19


@attrs.frozen(eq=False)
class Log:
    """The readings and then the inputs, one sample to a row, and the standard error of each cell.

    That is 0 for a cell that was logged, and infinite for a missing reading.
    """

    values: Array
    errors: Array


@attrs.frozen(eq=False)
class Stretch:
    """The filter over some rows. Arrays are indexed by row, signal and case."""

    predicted: Array
    """The outputs, estimated from earlier readings."""
    updated: Array
    """The outputs, estimated from earlier and present readings."""
    innovations: Array
    """The readings less their predictions; meaningless where a reading is missing."""
    white: Array
    """Independent terms of unit variance, whose squares sum to the deviance."""
    added_spread: Array
    """A factor of the innovation covariance in excess of its steady-state value."""
    states: Array
    """The states, estimated from earlier readings."""
    next_state: Array
    next_spread: Array
    """The state after the last row, and its U."""


@attrs.frozen(eq=False, slots=False)
class KalmanFilter:
    """The filter of one system, for any number of records."""

    form: InnovationForm

    def run(self, log: Log, states: Array, shifts: Array) -> Iterator[Stretch]:
        """Filter several cases at once, each from a column of `states`.

        The signals of a case are its column of `shifts`, plus the log for the first case.
        """
        samples, cases = len(log.values), states.shape[1]
        gaps = np.append(np.flatnonzero(log.errors.any(axis=1)), samples)
        most = max(_VALUES_AT_A_TIME // (cases * (len(states) + len(shifts))), 1)
        spread: Array = np.zeros((len(states), 0))
        row = 0
        while row < samples:
            clear = 0 if spread.size else min(int(gaps[gaps.searchsorted(row)]) - row, most)
            signals = np.repeat(shifts[None], clear or 1, axis=0)
            signals[:, :, 0] += log.values[row : row + len(signals)]
            if clear:
                stretch = self._steady(signals, states)
            else:
                stretch = self._step(signals[0], log.errors[row], states, spread)
            row, states, spread = row + len(signals), stretch.next_state, stretch.next_spread
            yield stretch

    @cached_property
    def _seen(self) -> Matrix:
        return self.form.C[self.form.measured]

    @cached_property
    def _visibility(self) -> Array:
        return self.form.visibility()

    @cached_property
    def _input_columns(self) -> tuple[Array, Array]:
        return sparse.csr_array(self.form.B).toarray(), sparse.csr_array(self.form.D).toarray()

    def _steady(self, signals: Array, state: Array) -> Stretch:
        form, count = self.form, len(self.form.measured)
        A, K, seen = form.A, form.K, self._seen
        direct, pushes = (_each(part, signals[:, count:]) for part in (form.D, form.B))
        readings = signals[:, :count] - direct[:, form.measured]
        states = np.empty((len(signals), *state.shape))
        loop = A - K @ seen if isinstance(A, np.ndarray) else None
        for before, push in zip(states, pushes + _each(K, readings), strict=True):
            before[:] = state
            state = (A @ state - K @ (seen @ state) if loop is None else loop.dot(state)) + push
        predicted = _each(form.C, states) + direct
        innovations = signals[:, :count] - predicted[:, form.measured]
        updated, white = predicted + _each(form.J, innovations), _each(form.whitening, innovations)
        added_spread, spread = np.zeros((count, 0)), np.zeros((len(state), 0))
        return Stretch(predicted, updated, innovations, white, added_spread, states, state, spread)

    def _step(self, signals: Array, errors: Array, state: Array, spread: Array) -> Stretch:
        """Estimate δ and the errors of this row's empty cells by least squares, and move on."""
        form, count = self.form, len(self.form.measured)
        unread: Indices = errors[:count].nonzero()[0]
        guessed: Indices = errors[count:].nonzero()[0]
        pushed, passed = (
            part[:, guessed] * errors[count:][guessed] for part in self._input_columns
        )
        predicted = form.C @ state + form.D @ signals[count:]
        innovations = signals[:count] - predicted[form.measured]
        innovations[unread] = 0.0

        # The effect of each unknown on outputs and innovations. A missing reading has no prior.
        outputs = np.concatenate([form.C @ spread, passed], axis=1)
        priors = outputs.shape[1]
        effects = np.zeros((count, priors + len(unread)))
        effects[:, :priors] = outputs[form.measured]
        effects[unread, priors + np.arange(len(unread))] = 1.0
        white = form.whitening @ effects
        information = white.T @ white
        information.ravel()[: priors * (len(information) + 1) : len(information) + 1] += 1.0
        root = invert_lower(cholesky(information)[0]).T
        unknowns = root @ (root.T @ (white.T @ (form.whitening @ innovations)))
        left = innovations - effects @ unknowns

        moved = np.concatenate([form.A @ spread, pushed], axis=1)
        following = form.A @ state + form.B @ signals[count:] + form.K @ left
        spread = -(form.K @ effects)
        spread[:, :priors] += moved
        return Stretch(
            predicted[None],
            (predicted + outputs @ unknowns[:priors] + form.J @ left)[None],
            innovations[None],
            np.concatenate([form.whitening @ left, unknowns[:priors]])[None],
            effects[:, :priors],
            state[None],
            following + moved @ unknowns[:priors],
            self._pruned(spread @ root),
        )

    def _pruned(self, spread: Array) -> Array:
        spread = spread[:, self._visibility @ spread**2 > _LEAST_COLUMN_EFFECT]
        # With many more columns than states, a square factor gives the same covariance.
        wide = spread.shape[1] > 2 * len(spread)
        return np.transpose(np.linalg.qr(spread.T, "r")) if wide else spread


def _each(matrix: Matrix, rows: Array) -> Array:
    """``matrix @ row`` for each row, in one product."""
    count, width, cases = rows.shape
    product = matrix @ rows.transpose(1, 0, 2).reshape(width, count * cases)
    return np.asarray(product).reshape(matrix.shape[0], count, cases).transpose(1, 0, 2)
