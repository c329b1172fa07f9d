from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynnet as dn
from dynnet import signals

NAMES = ["a", "b", "c"]
MAKERS = [
    signals.white_noise,
    partial(signals.filtered_noise, shape=dn.lag_tf([5], [1, -0.5])),
    partial(signals.prbs, hold=2),
    signals.multisine,
]


@pytest.mark.parametrize("make", MAKERS)
def test_signals_are_seeded_use_their_limits_and_are_uncorrelated_at_every_lag(make):
    limits = {"a": 2, "b": (20, 60), "c": (-0.3, 0.1)}
    data = make(NAMES, 10_000, limits, dt=0.5, seed=0)
    assert (
        data
        == make(NAMES, 10_000, limits, dt=0.5, seed=0)
        != make(NAMES, 10_000, limits, dt=0.5, seed=1)
    )
    assert (list(data), data.samples, data.dt) == (NAMES, 10_000, 0.5)
    for values, (low, high) in zip(data.values(), [(-2, 2), (20, 60), (-0.3, 0.1)], strict=True):
        assert low <= values.min() < values.max() <= high
        assert np.ptp(values) > 0.95 * (high - low)
    a, b, c = ((values - values.mean()) / values.std() for values in data.values())
    for first, second in [(a, b), (a, c), (b, c)]:
        assert np.abs(np.correlate(first, second, "full")).max() / 10_000 < 0.07


def test_filtered_noise_has_the_filters_colour():
    values = signals.filtered_noise(["a"], 100_000, 3, shape=dn.lag_tf([1], [1, -0.9]), seed=0)["a"]
    assert values.std() == pytest.approx(1, rel=0.03)
    assert np.corrcoef(values[1:], values[:-1])[0, 1] == pytest.approx(0.9, abs=0.01)


def test_one_period_of_a_prbs_has_the_correlation_of_a_maximum_length_sequence():
    held = signals.prbs(["a"], 3 * 127, hold=3, seed=0)["a"].reshape(127, 3)
    assert (held == held[:, :1]).all()
    assert [held[:, 0] @ np.roll(held[:, 0], lag) for lag in range(127)] == [127] + [-1] * 126


def test_multisines_share_the_band_and_have_low_peaks():
    data = signals.multisine(NAMES, 2000, band=(0.1, 0.4), period=1000, dt=0.5, seed=0)
    spectra = np.abs(np.fft.rfft([values[:1000] for values in data.values()]))
    frequencies = np.fft.rfftfreq(1000, 0.5).round(9)
    assert_allclose((spectra > 1e-9).sum(axis=0), (frequencies >= 0.1) & (frequencies <= 0.4))
    for values, spectrum in zip(data.values(), spectra, strict=True):
        assert_allclose(spectrum[spectrum > 1e-9], spectrum.max())
        assert_allclose(values[:1000], values[1000:])
        assert 1 / values.std() < 2


@pytest.mark.parametrize("make", MAKERS)
def test_signals_run_on_a_network(tank, make):
    r = make(tank.excitations, 3000, 3, seed=0)
    error = (
        tank.identify_multistep(tank.simulate(r=r, seed=0))
        .compare(tank)["pump", "tank"]
        .relative_h2_error
    )
    assert error < 4 * tank.predict_accuracy(3000, r)["pump", "tank"].relative_h2_error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: signals.prbs("ab", 10), "list of names"),
        (lambda: signals.prbs([], 10), "empty"),
        (lambda: signals.prbs(["a"], 10, hold=10), "hold"),
        (lambda: signals.prbs(["a"], 10, (3, 1)), "amplitude of 'a'"),
        (lambda: signals.prbs(["a", "b"], 10, {"a": 1}), "no limits for 'b'"),
        (lambda: signals.multisine(["a"], 100, band=(0, 2)), "half the sampling rate"),
        (lambda: signals.multisine(NAMES, 100, band=(0.1, 0.11)), "2 frequencies for 3"),
        (lambda: signals.filtered_noise(["a"], 10, shape=dn.lag_tf([1], [1, -2])), "unstable"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(dn.DynnetError, match=message):
        call()
