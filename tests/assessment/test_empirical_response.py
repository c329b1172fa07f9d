import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import dynnet as dn
from dynnet import errors

KEY = "u", "y"
LOOP = dn.DynamicNetwork(
    {KEY: dn.sampled_tf(([2], [5, 1]), 0.5, 0.7), ("y", "u"): dn.Known(dn.lag_tf([0, -0.8]))},
    {("r", "u"): 1},
    {("e", "y"): dn.lag_tf([0.4], [1, -0.8])},
)


def misses(net, key, result):
    return np.abs(result.response - net.frequency_response(key, result.frequencies).response)


@pytest.mark.filterwarnings("ignore:.u. seems to be under feedback")
def test_in_closed_loop_the_excitation_takes_the_bias_away():
    data = LOOP.simulate(8000, seed=0, burn_in=100)
    result, naive = (
        LOOP.structure().empirical_response(KEY, data),
        dn.empirical_response(data, *KEY),
    )
    assert result.instruments == ("r",)
    assert np.mean(misses(LOOP, KEY, result) < result.radius) > 0.88
    assert np.mean(misses(LOOP, KEY, naive) < naive.radius) < 0.6
    middle = (result.frequencies > 0.5) & (result.frequencies < 3)
    assert np.median((result.radius / result.magnitude)[middle]) < 0.4
    given = dn.empirical_response(data, *KEY, instruments=["r"])
    np.testing.assert_allclose(given.response, result.response)


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_every_input_of_the_target_is_allowed_for(seed):
    net = dn.catalog.random_network(4, seed=seed)
    key = max(net.G, key=lambda key: sum(other[1] == key[1] for other in net.G))
    parts = [net.simulate(1500, seed=k, excitation_variance=25, burn_in=50) for k in (0, 1)]
    result = net.structure(keep_noise=False).empirical_response(key, parts)
    assert np.mean(misses(net, key, result) < result.radius) > 0.8
    assert np.median(misses(net, key, result)) < 0.1


def test_the_coherence_is_welchs_and_a_transient_does_not_leak():
    net = dn.DynamicNetwork({}, {KEY: dn.lag_tf([0, 0.5], [1, -0.7])}, {("e", "y"): 0.5})
    data = net.simulate(20_000, seed=0)
    result = dn.empirical_response(data, *KEY)
    cycles, plain = signal.coherence(data["u"], data["y"], nperseg=64)
    high = result.frequencies > 0.2
    expected = np.interp(result.frequencies, 2 * np.pi * cycles, plain)
    assert np.abs(result.coherence - expected)[high].mean() < 0.04
    clean = net.with_noise({}).simulate(1000, seed=0)
    running = {"u": 50 + clean["u"], "y": 20 + clean["y"] + 100 * 0.7 ** np.arange(1000)}
    result = dn.empirical_response(running, *KEY)
    assert np.median(misses(net, KEY, result) / result.magnitude) < 0.01


def test_a_resonance_is_resolved_and_a_dead_time_unwrapped():
    net = dn.DynamicNetwork(
        {}, {KEY: dn.sampled_tf(([1], [1, 0.1, 1]), 0.5, 10)}, {("e", "y"): 0.01}
    )
    result = dn.empirical_response(net.simulate(10_000, seed=0), *KEY)
    true = net.frequency_response(KEY, result.frequencies)
    np.testing.assert_allclose(result.magnitude[:-4], true.magnitude[:-4], rtol=0.1)
    np.testing.assert_allclose(result.phase[:-4], true.phase[:-4], atol=0.2)


@pytest.mark.filterwarnings("ignore:.[uv]. seems to be under feedback")
def test_what_the_data_cannot_show_is_said():
    data = LOOP.simulate(1000, seed=0)
    unexcited = LOOP.without_edges(("r", "u")).with_edges(H={("d", "u"): 0.3})
    with pytest.warns(errors.InformativityWarning, match="'u' is in a loop with 'y'"):
        unexcited.empirical_response(KEY, unexcited.simulate(1000, seed=0))
    with pytest.warns(errors.InformativityWarning, match="At no frequency"):
        dn.empirical_response({**data, "v": data["u"]}, *KEY, other_inputs=["v"])
    with pytest.warns(errors.DataWarning, match="10% of 'y' is missing"):
        dn.empirical_response({**data, "y": np.where(data.time % 5, data["y"], np.nan)}, *KEY)
    for job, message in [
        (lambda: LOOP.with_hidden("u").empirical_response(KEY, data), "sensor on 'u'"),
        (lambda: LOOP.empirical_response(("e", "y"), data), "G or R"),
        (lambda: LOOP.empirical_response(KEY, data[:20]), "Too few samples"),
        (lambda: LOOP.empirical_response(KEY, {**data, "r": 0 * data["r"]}), "'r' is constant"),
        (lambda: dn.empirical_response(data, "u", "y", instruments=["y"]), "instrument"),
    ]:
        with pytest.raises(dn.DynnetError, match=message):
            job()


def test_it_is_drawn_beneath_the_edge():
    response = LOOP.frequency_response(KEY, data=LOOP.simulate(2000, seed=0))
    upper, _, coherence = response.plot()
    upper.figure.canvas.draw()
    assert upper.lines[0].get_zorder() > upper.lines[1].get_zorder()
    np.testing.assert_array_equal(coherence.lines[0].get_ydata(), response.empirical.coherence)
    plt.close(upper.figure)


LAG = dn.DynamicNetwork({}, {KEY: dn.lag_tf([0, 0, 0.2], [1, -0.9])}, {("e", "y"): 0.001})


@pytest.mark.filterwarnings("ignore:At no frequency")
@pytest.mark.parametrize(
    "u", [np.arange(2000) > 5, np.arange(2000) > 200, np.tile(signal.max_len_seq(7)[0], 16)[:2000]]
)
def test_the_radius_allows_for_the_bias_on_clean_steps_and_periodic_inputs(u):
    result = dn.empirical_response(LAG.with_noise({}).simulate(r={"u": u}), *KEY)
    assert np.mean(misses(LAG, KEY, result) > result.radius) < 0.15


def test_every_line_of_a_multisine_is_found():
    lines = 2 * np.pi * np.array([1, 3, 7, 15, 31]) / 200
    data = LAG.simulate(r={"u": np.sin(np.outer(np.arange(2000), lines)).sum(axis=1)}, seed=0)
    result = dn.empirical_response(data, *KEY)
    clear = result.radius < 0.05 * result.magnitude
    assert set(lines.round(9)) <= set(result.frequencies[clear].round(9))


def test_an_input_under_undeclared_feedback_is_named():
    with pytest.warns(errors.InformativityWarning, match="'u' seems to be under feedback"):
        dn.empirical_response(LOOP.simulate(2000, seed=0), *KEY)
