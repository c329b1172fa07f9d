"""Excitation signals to run on a plant: mutually uncorrelated, and within amplitude limits.

Every function takes the same first arguments, and returns a `Dataset`.

names
    The signals to make, such as ``net.excitations``.
samples
    Their length.
amplitude
    The limits: ``a`` for ±a, or ``(low, high)``; for all signals, or by name.
dt
    The sample time. Frequencies are in cycles per unit of it, or per sample without it.
seed
    For a repeatable draw.

Examples
--------
>>> data = prbs(["Q1", "Q2"], 600, amplitude=(20, 60), hold=30, seed=0)
>>> sorted(set(data["Q1"].tolist()))
[20.0, 60.0]
"""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
from scipy import signal

from dynnet.data.dataset import Dataset
from dynnet.errors import DataError, OptionError, checked_count, unknown_name
from dynnet.limits import require_memory
from dynnet.model.declaration import checked_names
from dynnet.model.edges import Valued, stable_filter
from dynnet.model.sample_time import checked_sample_time, common_sample_time
from dynnet.model.transfer import SystemLike
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.seeds import Seed, make_generator

__all__ = ["filtered_noise", "multisine", "prbs", "white_noise"]

Limits: TypeAlias = float | tuple[float, float]
Amplitude: TypeAlias = Limits | Mapping[str, Limits]

# Gaussian noise is clipped at this many standard deviations, which affects 0.3 % of the samples.
_CLIPPED_AT = 3.0
# Rounds of clipping that lower a multisine's crest factor. An empirical choice.
_CREST_ROUNDS = 60
# The most samples spent on a filter's transient, which bounds the memory for a very slow pole.
_MOST_SETTLING = 1_000_000


def white_noise(
    names: Iterable[str],
    samples: int,
    amplitude: Amplitude = 1.0,
    *,
    dt: float | None = None,
    seed: Seed = None,
) -> Dataset:
    """Independent white noise, uniform between the limits: ±a has the variance a² / 3."""
    chosen, samples = _checked(names, samples)
    return _within(
        chosen,
        make_generator(seed, "white noise").uniform(-1, 1, (len(chosen), samples)),
        amplitude,
        dt,
    )


def filtered_noise(
    names: Iterable[str],
    samples: int,
    amplitude: Amplitude = 1.0,
    *,
    shape: SystemLike | Valued,
    dt: float | None = None,
    seed: Seed = None,
) -> Dataset:
    """Independent Gaussian noise through the stable filter `shape`, whose gain does not matter.

    The limits are at three standard deviations, and the 0.3 % of samples beyond are clipped.
    """
    chosen, samples = _checked(names, samples)
    edge = stable_filter(shape, "shape")
    dt = common_sample_time([("dt=", checked_sample_time(dt, "the signals")), ("shape", edge.dt)])
    settling = len(edge.num) + int(-10 / np.log(max(rational.pole_radius(edge.den), 0.5)))
    settling = min(settling, _MOST_SETTLING)
    white = make_generator(seed, "filtered noise").standard_normal(
        (len(chosen), settling + samples)
    )
    values = signal.lfilter(edge.num, edge.den, white)[:, settling:]
    return _within(
        chosen, values / (_CLIPPED_AT * rational.h2_norm(edge.num, edge.den)), amplitude, dt
    )


def prbs(
    names: Iterable[str],
    samples: int,
    amplitude: Amplitude = 1.0,
    *,
    hold: int = 1,
    dt: float | None = None,
    seed: Seed = None,
) -> Dataset:
    """Pseudo-random binary sequences that keep each value for `hold` samples.

    They are separate stretches of one maximum-length sequence, so none is a delayed copy of
    another. A binary signal has the most power that its limits allow.
    """
    chosen, samples = _checked(names, samples)
    hold = checked_count(hold, "hold", 1)
    steps = -(-samples // hold)
    if steps < 3:
        raise OptionError(f"hold={hold} leaves under 3 steps in {samples} samples. Lower it.")
    bits = (len(chosen) * steps).bit_length()
    start = int(make_generator(seed, "prbs").integers(1, 2**bits))
    state = [(start >> bit) & 1 for bit in range(bits)]
    sequence = signal.max_len_seq(bits, state, len(chosen) * steps)[0].reshape(len(chosen), steps)
    return _within(chosen, np.repeat(2.0 * sequence - 1, hold, axis=1)[:, :samples], amplitude, dt)


def multisine(
    names: Iterable[str],
    samples: int,
    amplitude: Amplitude = 1.0,
    *,
    band: tuple[float, float] | None = None,
    period: int | None = None,
    dt: float | None = None,
    seed: Seed = None,
) -> Dataset:
    """Sums of equal sines in `band` (all frequencies), which repeat every `period` (`samples`).

    The signals take turns at the frequencies, so over whole periods they are exactly uncorrelated
    at every lag. Their phases are tuned for much power within the limits.
    """
    chosen, samples = _checked(names, samples)
    period = samples if period is None else checked_count(period, "period", 1)
    if period > samples:
        raise OptionError(f"period={period} is longer than the {samples} samples. Shorten it.")
    step = checked_sample_time(dt, "the signals") or 1.0
    low, high = (0.0, 0.5 / step) if band is None else _pair(band, "band")
    if low < 0 or high > 0.5 / step * (1 + 1e-9):
        raise OptionError(
            f"band={band} must lie between 0 and half the sampling rate, {0.5 / step:g}."
        )
    lines = np.arange(1, (period + 1) // 2)
    lines = lines[(lines >= low * period * step - 1e-9) & (lines <= high * period * step + 1e-9)]
    if len(lines) < len(chosen):
        raise OptionError(
            f"The band holds {len(lines)} frequencies for {len(chosen)} signals. "
            "Widen it, or lengthen the period."
        )
    magnitudes = np.zeros((len(chosen), period // 2 + 1))
    magnitudes[np.arange(len(lines)) % len(chosen), lines] = 1.0
    phases = make_generator(seed, "multisine").uniform(0, 2 * np.pi, magnitudes.shape)
    one_period = _with_low_peaks(magnitudes, phases, period)
    return _within(chosen, one_period[:, np.arange(samples) % period], amplitude, dt)


def _with_low_peaks(magnitudes: Array, phases: Array, period: int) -> Array:
    """Lower the crest factor: clip the peaks, restore the magnitudes, repeat. The peak is 1."""
    best, lowest = np.zeros((len(magnitudes), period)), np.full(len(magnitudes), np.inf)
    for level in np.linspace(0.6, 0.95, _CREST_ROUNDS):
        values = np.fft.irfft(magnitudes * np.exp(1j * phases), period)
        peaks = np.abs(values).max(axis=1)
        best[peaks < lowest], lowest = values[peaks < lowest], np.minimum(peaks, lowest)
        limit = level * peaks[:, None]
        phases = np.angle(np.fft.rfft(np.clip(values, -limit, limit)))
    return np.asarray(best / lowest[:, None])


def _checked(names: Iterable[str], samples: int) -> tuple[tuple[str, ...], int]:
    chosen = checked_names(names, "names")
    if not chosen:
        raise DataError("names is empty. List the signals to make, or add excitations first.")
    samples = checked_count(samples, "samples", 1)
    require_memory(80 * samples * len(chosen), f"Making {samples:,} samples", "Ask for fewer.")
    return chosen, samples


def _within(
    names: tuple[str, ...], values: Array, amplitude: Amplitude, dt: float | None
) -> Dataset:
    """Map -1 and 1 to each signal's limits."""
    limits = amplitude if isinstance(amplitude, Mapping) else dict.fromkeys(names, amplitude)
    for name in set(limits).difference(names):
        raise unknown_name(name, names, "signal")
    signals = {}
    for name, row in zip(names, values, strict=True):
        if name not in limits:
            raise OptionError(f"amplitude gives no limits for {name!r}. Add them.")
        low, high = _pair(limits[name], f"The amplitude of {name!r}")
        signals[name] = np.clip((low * (1 - row) + high * (1 + row)) / 2, low, high)
    return Dataset(signals, dt)


def _pair(limits: Limits, label: str) -> tuple[float, float]:
    try:
        values = np.asarray(limits, dtype=float)
        low, high = (-values, values) if values.ndim == 0 else values
        if -np.inf < low < high < np.inf:
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise OptionError(
        f"{label} is {limits!r}. Give a positive number, or (low, high) with low < high."
    )
