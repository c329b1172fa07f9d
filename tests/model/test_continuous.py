import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import dynnet as dn
from dynnet import errors
from dynnet.model.continuous import with_error

s = control.tf("s")
PLANTS = [
    2 / (10 * s + 1),
    3 / ((10 * s + 1) * (2 * s + 1)),
    1 / (5 * s + 1) ** 3,
    4 / (s**2 + 0.2 * s + 1),
    0.2 / (s * (3 * s + 1)),
    1 / s**2,
    (1 - 3 * s) / ((10 * s + 1) * (2 * s + 1)),
    (1 + 4 * s) / ((10 * s + 1) * (2 * s + 1)),
    1 / (5 * s - 1),
    1 / ((500 * s + 1) * (100 * s + 1) * (20 * s + 1)),
]


@given(st.sampled_from(PLANTS), st.integers(0, 60), st.sampled_from([0.1, 0.5, 2]))
def test_a_plant_with_any_dead_time_is_sampled_exactly_and_comes_back(plant, twentieths, dt):
    edge = dn.Known(dn.sampled_tf(plant, dt, twentieths * dt / 20))
    fine = signal.step((plant.num[0][0], plant.den[0][0]), T=np.arange(400) * dt / 20)[1]
    steps = np.append(np.zeros(twentieths), fine)[:400:20]
    np.testing.assert_allclose(
        signal.lfilter(edge.num, edge.den, np.ones(20)), steps, atol=1e-7 * np.abs(steps).max()
    )
    back, points = edge.continuous(), 1j * np.geomspace(0.001, 3, 7)
    assert back.dead_time == pytest.approx(twentieths * dt / 20, abs=1e-5)
    np.testing.assert_allclose(back.tf(points), plant(points), rtol=1e-3)
    assert back.tf.isctime(strict=True)


def test_the_values_of_a_first_order_edge_have_their_closed_form():
    result = dn.Known(dn.lag_tf([0, 0, 0.3, 0.1], [1, -0.8], dt=5)).continuous()
    constant = -5 / np.log(0.8)
    assert (result.gain, *result.time_constants) == pytest.approx((2, constant))
    assert result.dead_time == pytest.approx(10 + constant * np.log(1 - 0.3 / 2))
    assert np.isnan(result.gain_stderr)


def test_resonances_integrators_repeated_poles_and_direct_terms():
    def back(plant, dead_time=0):
        return dn.Known(dn.sampled_tf(plant, 0.5, dead_time)).continuous()

    (one,) = back(PLANTS[3]).resonances
    assert (one.frequency, one.damping_ratio) == pytest.approx((1 / (2 * np.pi), 0.1))
    tank = back(-PLANTS[4])
    assert (tank.gain, tank.integrators) == (-np.inf, 1)
    assert (tank.integrating_gain, *tank.time_constants) == pytest.approx((-0.2, 3))
    assert back(PLANTS[2]).time_constants == pytest.approx((5, 5, 5), rel=1e-3)
    assert back(PLANTS[6]).lead_times == pytest.approx((-3,))
    assert "lead time      -3 (inverse response)" in repr(back(PLANTS[6]))
    assert not back(1 / (5 * s + 1) ** 6).resonances
    assert dn.Known(dn.lag_tf([0, 1, -1], [1, -1])).continuous().gain == 1
    lead = back(([20, 1], [5, 1]), 1.5)
    assert (lead.dead_time, *lead.tf.num[0][0]) == pytest.approx((1.5, 4, 0.2))


def test_it_says_where_there_is_no_continuous_equivalent():
    with pytest.raises(errors.NetworkError, match=r"no continuous.*pole at -0\.5.*gain is 0\.6667"):
        dn.Known(dn.lag_tf([0, 1], [1, 0.5])).continuous()
    with pytest.raises(errors.NetworkError, match="numerator has 4 coefficients"):
        dn.Known(dn.lag_tf([0, 0.2, 0.2, 0.2, 0.2])).continuous()
    with pytest.warns(errors.AccuracyWarning, match=r"no exact.*pole at -0\.1"):
        near = dn.Known(dn.lag_tf([0, 0.11], np.convolve([1, -0.9], [1, 0.1]))).continuous()
    assert (near.gain, *near.time_constants) == pytest.approx((1, -1 / np.log(0.9)))
    assert 0 < near.misfit < 0.01
    with pytest.raises(errors.NetworkError, match="no value"):
        dn.Unknown().continuous()


def test_standard_errors_are_the_spread_of_the_values_and_stay_with_the_edge(tmp_path):
    module = dn.sampled_tf(PLANTS[1], 1, 2.4)
    net = dn.DynamicNetwork({("u", "y"): module}, {("r", "u"): 1}, {("e", "y"): 0.003})
    fit = net.refine(net.simulate(2000, seed=0))
    edge = fit.G["u", "y"]
    result = edge.continuous()

    def values(one):
        return [one.gain, *one.time_constants, one.dead_time]

    stderr = np.array([result.gain_stderr, *result.time_constants_stderr, result.dead_time_stderr])
    assert np.all(np.abs(np.subtract(values(result), [3, 10, 2, 2.4])) < 4 * stderr)
    draws = np.random.default_rng(0).multivariate_normal(
        [*edge.num, *edge.den], edge.covariance / 4, 60, method="eigh"
    )
    others = (
        edge.of(np.r_[0, 0, 0, one[3:6]], np.r_[1, one[7:]], 1.0).with_covariance(
            edge.covariance[3:, 3:]
        )
        for one in draws
    )
    spread = 2 * np.std([values(one.continuous()) for one in others], axis=0)
    np.testing.assert_allclose(spread, stderr, rtol=0.25)
    fit.renamed({"y": "z"}).save(tmp_path / "edited.json")
    assert dn.load(tmp_path / "edited.json").G["u", "z"].continuous().gain_stderr == stderr[0]


def test_a_network_prints_gain_time_constant_and_dead_time_first():
    cancelled = (99 * s + 1) / ((100 * s + 1) * (4 * s + 1))
    edges = {
        ("a", "b"): dn.sampled_tf(PLANTS[1], 0.5, 1.2),
        ("a", "c"): dn.sampled_tf(cancelled, 0.5),
        ("a", "d"): dn.sampled_tf(PLANTS[4], 0.5),
        ("a", "e"): dn.lag_tf([0, 0, 1], [1, 0.6]),
        ("a", "f"): dn.sampled_tf(PLANTS[8], 0.5),
    }
    lines = str(dn.DynamicNetwork(edges)).splitlines()
    assert [" ".join(line.split()[4:]) for line in lines[4:9]] == [
        "3 10 (1 of 2) 1.2",
        "1 4 0",
        "0.2, integrating 3 0",
        "0.625 - 0.5",
        "-1 unstable 0",
    ]
    assert max(map(len, lines)) <= 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((s + 1, 1), "improper"),
        ((dn.lag_tf([0, 1], dt=1), 1), "continuous system"),
        ((PLANTS[0], 0), "sample time"),
        ((PLANTS[0], 1, -1), "dead_time"),
        ((PLANTS[0], 1, 1e15), "Check its unit"),
        ((1 / (s + 1) ** 4, 1e-4), "too many poles close together"),
        (("2/(s+1)", 1), r"\(num, den\)"),
    ],
)
def test_what_cannot_be_sampled_is_refused(arguments, message):
    with pytest.raises(dn.DynnetError, match=message):
        dn.sampled_tf(*arguments)


@given(st.integers(0, 10_000), st.integers(0, 4), st.integers(1, 3), st.booleans())
def test_a_state_space_edge_has_its_orders_in_any_basis(seed, delay, poles, spare):
    generator = np.random.default_rng(seed)
    edge = dn.Known(dn.lag_tf([0] * delay + [0.4, 0.1], np.poly([0.9, 0.6, 0.3][:poles])))
    system = control.ss(edge.tf)
    if spare:
        system = system + control.ss([[0.5]], [[0]], [[1]], [[0]], True)
    basis = generator.normal(size=system.A.shape) * 10 ** generator.uniform(-2, 2, system.nstates)
    moved = dn.Known(control.similarity_transform(system, basis.T))
    assert moved.orders == edge.orders
    np.testing.assert_allclose(moved.num, edge.num, atol=1e-6)


def test_a_state_space_edge_that_no_fraction_can_hold_is_refused():
    plant = control.ss(1 / (s + 1) ** 4)
    with pytest.raises(errors.NetworkError, match="too many poles close together"):
        dn.Known(control.c2d(plant, 1e-4))
    edge = dn.Known(control.c2d(plant, 1e-2))
    assert edge.num.sum() / edge.den.sum() == pytest.approx(1, rel=1e-5)


def test_a_print_says_how_far_its_times_can_be_trusted():
    lags = dn.DynamicNetwork({("a", "b"): dn.sampled_tf(1 / ((9 * s + 1) * (8 * s + 1)), 1)})
    assert "9 (1 of 2)" in str(lags)
    assert "smoothly" not in str(lags)
    plant = dn.DynamicNetwork(
        {("a", "b"): dn.sampled_tf(([1], [60, 1]), 10, 30)}, {("u", "a"): 1}, {("e", "b"): 0.1}
    )
    text = " ".join(str(plant.structure().identify(plant.simulate(500, seed=0))).split())
    assert "may be a sample or two off" in text
    assert "add 5 of dead time" in text


def test_a_huge_error_does_not_round_its_value_to_zero():
    assert with_error(214.7, 451234) == "210 ± 450000"
