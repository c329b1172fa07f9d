"""A plain ARX model that ignores the graph, to show what the data allow without one."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import sparse

from dynnet.numerics.arrays import Array
from dynnet.numerics.autoregression import Autoregression
from dynnet.numerics.bridging import bridged
from dynnet.numerics.state_space import System, respond

# The candidate orders. An empirical choice.
_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
# The work grows with the cube of the signals and of the states. These keep it under a second.
_MOST_SIGNALS = 40
_MOST_STATES = 100
# To choose among models, each is fitted to this share of the samples and simulates the rest.
FITTED_SHARE = 0.7
# Least samples per coefficient and per record. With fewer, the baseline is too poor to be of use.
_ROWS_PER_COEFFICIENT = 4
_LEAST_SAMPLES = 12
# Gaps are interpolated, which distorts the dynamics once they are more than this share.
_MOST_GAPS = 0.1


@attrs.frozen(eq=False)
class Baseline:
    """The ARX order and each record's simulated later samples, or why no model was fitted."""

    order: int | None = None
    outputs: Sequence[Array] = ()
    obstacle: str | None = None


def arx_baseline(earlier: Sequence[Array], inputs: Sequence[Array]) -> Baseline:
    """Fit ``A(q) y = B(q) u + c`` to the `earlier` outputs y, and simulate the later ones.

    The fit is by least squares. The `inputs` u cover the earlier and the later samples. A and B are
    full matrices, B has a direct term, and each record has its own c. The order is the one that
    best simulates the end of the earlier samples when fitted to their beginning.
    """
    count, signals = len(earlier[0]), len(earlier[0]) + len(inputs[0])
    if count == signals:
        return Baseline(obstacle="there is no excitation to simulate from")
    if signals > _MOST_SIGNALS:
        return Baseline(obstacle=f"it takes at most {_MOST_SIGNALS} signals")
    lengths = np.array([y.shape[1] for y in earlier])
    splits = (FITTED_SHARE * lengths).astype(int)
    most = min(splits.sum() // (_ROWS_PER_COEFFICIENT * signals), splits.min() // 4)
    if most < 1 or lengths.min() < _LEAST_SAMPLES:
        return Baseline(obstacle="the earlier samples are too few")
    if max(np.isnan(y).mean(axis=1).max() for y in earlier) > _MOST_GAPS:
        return Baseline(obstacle="the earlier samples have too many gaps")

    outputs = [np.array([bridged(row)[0] for row in y]) for y in earlier]
    sizes = np.hstack([y - y.mean(axis=1, keepdims=True) for y in outputs]).std(axis=1)
    heads = [y[:, :split] for y, split in zip(outputs, splits, strict=True)]
    tails = np.hstack([y[:, split:] for y, split in zip(outputs, splits, strict=True)])
    known = [u[:, :length] for u, length in zip(inputs, lengths, strict=True)]
    errors = {}
    for order in _ORDERS:
        if order <= min(most, _MOST_STATES // count) and (runs := _runs(heads, known, order)):
            misses = np.linalg.norm(np.hstack(runs) - tails, axis=1)
            errors[order] = np.sum(misses[sizes > 0] / sizes[sizes > 0])
    for order in sorted(errors, key=errors.__getitem__):
        if runs := _runs(outputs, inputs, order):
            return Baseline(order, runs)
    return Baseline(obstacle="it is unstable at every order")


def _runs(outputs: Sequence[Array], inputs: Sequence[Array], order: int) -> list[Array]:
    """Fit one order, and simulate on from the end of each of the `outputs`. Empty if unstable."""
    pairs, count = list(zip(outputs, inputs, strict=True)), len(outputs[0])
    taps = Autoregression.of([np.vstack([y, u[:, : y.shape[1]]]) for y, u in pairs], count, order)
    A, B = taps.filter[:, :count], -taps.filter[:, count:]
    feedback = -A[:, :, 1:].transpose(0, 2, 1).reshape(count, -1)
    companion = np.eye(feedback.shape[1], k=-count)
    companion[:count] = feedback
    if np.abs(np.linalg.eigvals(companion)).max() >= 1:
        return []
    parts = companion, np.eye(len(companion), count), feedback, np.eye(count)
    inverse, runs = System(*map(sparse.csr_array, parts)), []
    for y, u in pairs:
        known, level = y.shape[1], y.mean(axis=1, keepdims=True)
        y, drive = y - level, _filtered(B, u - u[:, :known].mean(axis=1, keepdims=True))
        offset = (_filtered(A, y) - drive[:, :known])[:, order:].mean(axis=1, keepdims=True)
        # Prefix an input that, from rest, reproduces the last readings and so sets the state.
        drive = np.hstack([_filtered(A, y[:, -order:]), drive[:, known:] + offset])
        runs.append(respond(inverse, drive)[:, order:] + level)
    return runs


def _filtered(taps: Array, signals: Array) -> Array:
    """The response from rest of a matrix polynomial, given by output, signal and lag."""
    result = np.zeros((len(taps), signals.shape[1]))
    for lag in range(min(taps.shape[2], signals.shape[1])):
        result[:, lag:] += taps[:, :, lag] @ signals[:, : signals.shape[1] - lag]
    return result
