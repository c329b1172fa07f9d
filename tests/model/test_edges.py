import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynnet as dn


def edge_of(value):
    return dn.DynamicNetwork({("a", "b"): value}).G["a", "b"]


@pytest.mark.parametrize(
    ("num", "den"),
    [([2], [1]), ([0, 0, 0.5], [1, -0.7]), ([1], [1, -0.5, 0.2]), ([0, 1e-11, 3e-12], [1, 0.3])],
)
def test_lag_coefficients_survive_the_trip_through_control(num, den):
    edge, z = edge_of(dn.lag_tf(num, den)), 1.3 + 0.4j
    assert (edge.num.tolist(), edge.den.tolist()) == (num, den)
    assert edge.tf(z) == pytest.approx(np.polyval(num[::-1], 1 / z) / np.polyval(den[::-1], 1 / z))


def test_powers_of_z_are_read_as_such():
    edge = edge_of(control.tf([1], [2, -1], True))
    assert (edge.num.tolist(), edge.den.tolist()) == ([0, 0.5], [1, -0.5])
    assert edge.orders == dn.Unknown(1, 1, 1)


@pytest.mark.parametrize("convert", [control.ss, lambda tf: control.tf(control.ss(tf))])
def test_a_delay_survives_state_space(convert):
    edge = edge_of(convert(dn.lag_tf([0, 0, 0.37], [1, -1.23, 0.51, -0.07])))
    assert edge.orders == dn.Unknown(1, 3, 2)
    assert_allclose(edge.num, [0, 0, 0.37])


def test_an_edge_shares_nothing_with_transfer_functions():
    given = dn.lag_tf([0, 1.0], [1, -0.5])
    edge = edge_of(given)
    given.num[0][0][:] = 9
    edge.tf.den[0][0][:] = 9
    with pytest.raises(ValueError, match="read-only"):
        edge.num[1] = 9
    assert edge == edge_of(dn.lag_tf([0, 1.0], [1, -0.5]))


def test_a_value_is_known_in_r_only():
    net = dn.DynamicNetwork({("a", "b"): dn.lag_tf([0, 1])}, {("r", "a"): 2}, {("e", "a"): 1})
    assert net.R["r", "a"] == dn.Known(2)
    assert net.structure().R == net.R
    assert net.structure().G["a", "b"] == dn.Unknown(1, 0, 1)
    assert net.structure().H["e", "a"] == dn.Unknown(1, 0, 0)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (control.tf([1], [1, 1]), "continuous-time.*sample_system"),
        (control.tf([1, 0, 0], [1, 0.5], True), "improper"),
        (dn.lag_tf([0, np.nan]), "not finite"),
        (np.inf, "not finite"),
        (0, "zero"),
        ("1/z", "is a str"),
        (([0, 1], [1]), "lag_tf"),
        (control.tf([[[1], [1]]], [[[1, 0], [1, 0]]], True), "several inputs"),
    ],
)
def test_a_bad_edge_is_named(value, message):
    with pytest.raises(dn.DynnetError, match=rf"G\['a', 'b'\].*{message}"):
        edge_of(value)


@pytest.mark.parametrize("orders", [(0,), (-1,), (1.5,), ([0, 1], [1]), (1, True)])
def test_unknown_takes_counts(orders):
    with pytest.raises(dn.DynnetError, match="Unknown"):
        dn.Unknown(*orders)


def test_an_unknown_edge_has_no_transfer_function():
    with pytest.raises(dn.DynnetError, match="Identify"):
        _ = dn.Unknown().tf
