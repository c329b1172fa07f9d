import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynnet as dn
from tests import plain_physical

HOUSE = dn.PhysicalNetwork.thermal(
    {"air": 2.0, "wall": 10.0},
    {("air", "wall"): 1.0, ("wall", "out"): 0.5},
    {("heater", "air"): 1},
    hidden=["wall"],
    disturbed={"air": 0.02, "wall": 0.1},
    sensor_noise={"air": 0.01},
    hold="linear",
    dt=0.5,
)


@settings(max_examples=20)
@given(plain_physical.networks(), st.booleans())
def test_a_forecast_is_the_conditional_distribution_of_the_later_readings(net, gaps):
    data = net.simulate(46, seed=0)
    measured = [node for node in net.nodes if node not in net.hidden]
    mean, covariance, free = plain_physical.moments(net, data)
    covariance += 1e3 * free @ free.T
    frame, later = data.to_frame()[:40], np.arange(len(mean)) >= 40 * len(measured)
    known = ~later
    if gaps:
        frame.loc[38:, measured[0]] = np.nan
        known[38 * len(measured) :: len(measured)] = False
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, later)]).T
    expected = mean[later] + gain @ (plain_physical.readings(net, data) - mean)[known]
    left = covariance[np.ix_(later, later)] - gain @ covariance[np.ix_(known, later)]
    forecast = net.forecast(dn.Dataset(frame, data.dt), r=data[40:])
    own, stderr = (plain_physical.readings(net, one) for one in (forecast.mean, forecast.stderr))
    np.testing.assert_allclose(stderr, np.sqrt(left.diagonal()), rtol=0.02)
    assert np.abs((own - expected) / stderr).max() < 0.05


def test_a_prediction_some_steps_ahead_is_the_forecast_from_there():
    data = HOUSE.simulate(300, seed=0)
    ahead, forecast = HOUSE.predict(data, horizon=7), HOUSE.forecast(data[:200], r=data[200:207])
    for node in HOUSE.nodes:
        assert ahead[node][206] == pytest.approx(forecast.mean[node][-1], abs=1e-4)
    assert HOUSE.predict(data, horizon=1) == HOUSE.predict(data)


def test_far_from_the_data_the_error_of_the_heat_loss_sets_the_width():
    data = HOUSE.simulate(1000, seed=0)
    fit = HOUSE.freed().identify(data)
    loss = fit.heat_loss_coefficient()
    far = fit.forecast(data, 1500, r={"heater": 1000, "out": 0})
    assert far.mean["air"][-1] == pytest.approx(1000 / loss.value, rel=1e-3)
    assert far.stderr["air"][-1] == pytest.approx(1000 * loss.stderr / loss.value**2, rel=0.03)


@pytest.mark.filterwarnings("ignore::dynnet.DynnetWarning")
def test_a_disturbance_estimated_as_zero_does_not_make_a_hidden_node_certain():
    fits = (
        (HOUSE.freed().identify(d), d) for d in (HOUSE.simulate(150, seed=k) for k in range(20))
    )
    fit, data = next(pair for pair in fits if pair[0].disturbed["wall"].value < 1e-6)
    own, true = (net.forecast(data, 10, r={"heater": 0, "out": 0}) for net in (fit, HOUSE))
    assert own.stderr["wall"][-1] > 0.5 * true.stderr["wall"][-1]
