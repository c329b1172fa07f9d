"""The gradient and the information of the likelihood of a filtered record.

The gradient comes from the disturbance smoother (Koopman and Shephard, Biometrika, 1992), at a cost
that does not depend on the number of parameters. The information comes from the derivatives of the
innovations (Gupta and Mehra, IEEE TAC, 1974).
"""

import attrs
import numpy as np

from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.least_squares import eliminate
from dynnet.numerics.recursion import costates, during, products, states, times, transposed
from dynnet.numerics.sampling import Sampled
from dynnet.numerics.state_filter import Filtered

_VALUES_AT_A_TIME = 1 << 19
# The sum for dP ends once the entries of the power of F are below this.
_FORGOTTEN = 1e-5
# The approximate information uses about this many bands. Up to about the second number, each band
# is a single frequency.
_BANDS, _FINEST = 200, 30


def covariance_slopes(filtered: Filtered, slopes: Sampled) -> Array:
    """The derivative of the steady P by each parameter. `slopes` holds those of the system.

    It solves ``dP = F dP Fᵀ + dF P Fᵀ + F P dFᵀ + J dΣ Jᵀ``, with ``J = [I, -K]`` and K held.
    """
    n, steady = slopes.order, filtered.steady
    J, leap = np.hstack([np.eye(n), -steady.gain]), steady.transition
    half = J @ slopes.matrix[..., :n] @ (steady.covariance @ leap.T)
    result = half + transposed(half) + J @ (slopes.covariance * filtered.record.thinning(n)) @ J.T
    # Stop at about 64 record lengths: a slower filter never nears its steady state in the record.
    for _ in range(len(filtered.white).bit_length() + 6):
        if np.abs(leap).max() < _FORGOTTEN:
            break
        result, leap = result + leap @ result @ leap.T, leap @ leap
    return np.asarray(result)


def gradient(filtered: Filtered, slopes: Sampled, steady_slopes: Array) -> Array:
    """The gradient of the log-likelihood with respect to the parameters."""
    found, expected = _smoothed_products(filtered), _expected_products(filtered)
    by_matrix, by_covariance = found[0] - expected[0], found[1] - expected[1]
    by_start = np.outer(filtered.shift, filtered.shift) - filtered.start_information
    pairs = (
        (slopes.matrix, by_matrix),
        (slopes.covariance, by_covariance / 2),
        (steady_slopes, by_start / 2),
    )
    return np.asarray(sum(one.reshape(len(one), by.size) @ by.ravel() for one, by in pairs))


def information(
    filtered: Filtered, slopes: Sampled, steady_slopes: Array, sketch: bool = False
) -> Array:
    """The information matrix, ``Σ dεᵀ S⁻¹ dε + tr(S⁻¹ dS S⁻¹ dS) / 2``, with δ eliminated.

    ε are the innovations, S is their covariance, and δ is the fitted initial state. With empty
    cells, dP is that of the steady filter with `Readings.thinning`. A `sketch` is an approximation
    that suffices for the optimiser's steps, and is far faster on a long record.
    """
    n, gains, record = slopes.order, filtered.gains, filtered.record
    M, P, W = filtered.system.matrix[:, :n], filtered.steady.covariance, gains.whitening
    C, samples = M[n:], len(record.logged)
    weighted = times(transposed(W), filtered.white)
    updated = filtered.states + times(gains.covariance @ C.T, weighted)
    dC = slopes.matrix[:, n:, :n]
    cross = slopes.covariance[..., n:] + M @ (steady_slopes @ C.T + P @ transposed(dC))
    drives = _Drives(
        np.concatenate([slopes.matrix, cross], axis=-1),
        np.hstack([updated[:, 0], record.inputs, weighted[:, 0]]),
        slopes.matrix[:, n:],
        np.hstack([filtered.states[:, 0], record.inputs]),
    )
    gram = (_by_band if sketch else _by_sample)(filtered, drives)

    # Two readings coincide at the product of their shares, but one with itself at its share.
    weight = W.T @ W if record.complete else products(W, W) / samples
    weight = weight * np.outer(record.shares, record.shares) ** -0.25
    spread = weight @ (cross[:, n:] + dC @ (P @ C.T))
    traces = (
        spread.reshape(len(gram), weight.size)
        @ transposed(spread).reshape(len(gram), weight.size).T
    )
    return np.asarray(gram + samples / 2 * traces)


@attrs.frozen(eq=False)
class _Drives:
    """The inputs of the sensitivity equations of the filter, for each parameter.

    ``dx(t+1) = F dx + [I, -K] effects signals`` and ``-dε = C dx + direct present``.
    """

    effects: Array
    signals: Array
    direct: Array
    present: Array


def _by_sample(filtered: Filtered, drives: _Drives) -> Array:
    """``Σ dεᵀ S⁻¹ dε``, summed sample by sample, with δ eliminated."""
    n, gains, constant = filtered.system.order, filtered.gains, filtered.record.complete
    C, W, effects = filtered.system.matrix[n:, :n], gains.whitening, drives.effects
    if constant:
        effects = effects[:, :n] - gains.gain @ effects[:, n:]
    used, direct = effects.any(axis=(0, 1)), np.flatnonzero(drives.direct.any(axis=(1, 2)))
    effects, signals, count = (
        np.ascontiguousarray(effects[..., used]),
        drives.signals[:, used],
        len(effects),
    )
    # The elements of δ follow the parameters, with no drive and a unit state each.
    gram, state = np.zeros((count + n, count + n)), np.eye(count + n, n, -count)
    for begin in range(0, len(signals), length := max(_VALUES_AT_A_TIME // (count * n), 16)):
        span = slice(begin, begin + length)
        drive = _each(effects, signals[span])
        if not constant:
            drive = drive[..., :n] - times(gains.gain[span], drive[..., n:])
        drive = np.concatenate([drive, np.zeros((len(drive), n, n))], axis=1)
        moved = states(during(gains.transition, span), drive, state)
        change, state = times(during(W, span) @ C, moved[:-1]), moved[-1]
        if direct.size:
            at_once = _each(drives.direct[direct], drives.present[span])
            change[:, direct] += times(during(W, span), at_once)
        flat = change.transpose(1, 0, 2).reshape(count + n, -1)
        gram += flat @ flat.T
    gram[count:, count:] += np.eye(n)
    return eliminate(gram[::-1, ::-1], n)[::-1, ::-1]


def _by_band(filtered: Filtered, drives: _Drives) -> Array:
    """Approximate ``Σ dεᵀ S⁻¹ dε`` for the steady filter, from one frequency in each band.

    The Fourier coefficients of a band are added with random signs, which keeps their mean power.
    """
    n, steady, samples = filtered.system.order, filtered.steady, len(drives.signals)
    bins = np.arange(samples // 2 + 1)
    edges = np.unique(np.geomspace(_FINEST, len(bins) + _FINEST, _BANDS + 1).astype(int) - _FINEST)[
        :-1
    ]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(bins)) * np.sqrt(
        (1 + (bins > 0)) / samples
    )
    centres = np.add.reduceat(bins, edges) / np.diff(edges, append=len(bins))
    # The lowest band lies a little above zero, to avoid the pole of an integrator.
    circle = np.exp(2j * np.pi * np.maximum(centres, 0.1) / samples)[:, None, None]
    seen = steady.whitening @ filtered.system.matrix[n:, :n]
    responses = seen @ np.linalg.inv(circle * np.eye(n) - steady.transition)

    def banded(matrices: Array, signals: Array) -> ComplexArray:
        sums = np.add.reduceat(np.fft.rfft(signals, axis=0) * signs[:, None], edges)
        return np.asarray(
            _each(matrices, sums.real.copy()) + 1j * _each(matrices, sums.imag.copy())
        )

    effects = drives.effects[:, :n] - steady.gain @ drives.effects[:, n:]
    change = banded(effects, drives.signals) @ responses.swapaxes(1, 2)
    if (direct := np.flatnonzero(drives.direct.any(axis=(1, 2)))).size:
        change[:, direct] += banded(steady.whitening @ drives.direct[direct], drives.present)
    flat = change.transpose(1, 0, 2).reshape(len(effects), -1).view(float)
    return np.asarray(flat @ flat.T)


def _each(matrices: Array, signals: Array) -> Array:
    """``matrix @ signal`` by time and matrix."""
    count, height, width = matrices.shape
    return (signals @ matrices.reshape(count * height, width).T).reshape(-1, count, height)


def _smoothed_products(filtered: Filtered) -> tuple[Array, Array]:
    """``Σ λ zᵀ`` and ``Σ λ λᵀ``, where z is the smoothed ``[x; u]`` and Σ λ the smoothed noise.

    With ``r(t-1) = Cᵀ S⁻¹ ε(t) + Fᵀ r(t)``, λ is ``[r; S⁻¹ ε - Kᵀ r]``.
    """
    n, gains, record = filtered.system.order, filtered.gains, filtered.record
    M, weighted = filtered.system.matrix, times(transposed(gains.whitening), filtered.white)
    r = costates(gains.transition, times(M[n:, :n].T, weighted))
    multipliers = np.concatenate([r[1:], weighted - times(transposed(gains.gain), r[1:])], axis=-1)
    inputs = record.inputs[:, None]
    if record.input_variances is not None:
        inputs = inputs + times(M[:, n:].T, multipliers) * record.input_variances[:, None]
    smoothed = np.concatenate([filtered.states + times(gains.covariance, r[:-1]), inputs], axis=-1)
    return products(multipliers, smoothed), products(multipliers, multipliers)


def _expected_products(filtered: Filtered) -> tuple[Array, Array]:
    """The expected values of `_smoothed_products`: ``Σ Λ M cov z`` and ``Σ Λ``.

    There ``Λ = Jᵀ N J + diag(0, S⁻¹)``, with ``J = [I, -K]`` and N the covariance of r.
    """
    n, gains, record = filtered.system.order, filtered.gains, filtered.record
    M, W, samples = filtered.system.matrix, gains.whitening, len(filtered.white)
    by_matrix, N = np.zeros(M.shape), filtered.later_information
    if record.complete:
        J = np.hstack([np.eye(n), -gains.gain])
        total = J.T @ N @ J
        total[n:, n:] += samples * W.T @ W
        by_matrix[:, :n] = total @ M[:, :n] @ gains.covariance
        return by_matrix, total
    total, length = np.zeros((len(M), len(M))), max(_VALUES_AT_A_TIME // len(M) ** 2, 16)
    for begin in range(0, samples, length):
        span = slice(begin, begin + length)
        J = np.concatenate([np.broadcast_to(np.eye(n), N[span].shape), -gains.gain[span]], axis=-1)
        each = transposed(J) @ N[span] @ J
        each[:, n:, n:] += transposed(W[span]) @ W[span]
        through = times(M.T, each)
        total += each.sum(axis=0)
        by_matrix[:, :n] += products(transposed(through[..., :n]), gains.covariance[span])
        if record.input_variances is not None:
            by_matrix[:, n:] += np.sum(through[..., n:] * record.input_variances[span, None], 0)
    return by_matrix, total
