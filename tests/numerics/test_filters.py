import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from dynnet.numerics import rational
from dynnet.numerics.filtering import apply_responses, bounded_filter, free_responses
from dynnet.numerics.rounding import rounding_variance
from tests.oracles import seeds


@given(seeds, st.integers(0, 50), st.sampled_from([1, 17, 1000, 100_000]))
def test_matrix_filter_equals_lfilter(seed, lags, samples):
    generator = np.random.default_rng(seed)
    responses, signals = (
        generator.normal(size=(2, 3, lags + 1)),
        generator.normal(size=(3, samples)),
    )
    expected = [sum(map(lfilter, row, [1] * 3, signals)) for row in responses]
    assert_allclose(apply_responses(responses, signals), expected, atol=1e-10)


@pytest.mark.parametrize(
    "poles", [[0.99], [1.0], [1.0, 0.5], [1.2], [1.3, 0.4], [1 + 0.5j, 1 - 0.5j]]
)
def test_a_running_filter_differs_from_the_bounded_one_by_free_responses(poles):
    den = np.poly(poles).real
    output = np.random.default_rng(0).normal(4, 1, 600)
    values = lfilter(den, 1, output)[100:]
    difference = output[100:] - bounded_filter(np.ones(1), den, values - values.mean())
    basis = np.array([np.ones(500), *free_responses(den, 500)]).T
    assert_allclose(
        basis @ np.linalg.lstsq(basis, difference, rcond=None)[0], difference, atol=1e-8
    )


@pytest.mark.parametrize("pole", [0.0, -0.5, 0.999, 1 - 1e-6])
def test_h2_norm_of_a_first_order_lag(pole):
    norm = rational.h2_norm(np.array([0, 0, 2.0]), np.array([1, -pole]))
    assert norm == pytest.approx(2 / np.sqrt(1 - pole**2))


def test_a_sum_is_in_lowest_terms():
    first, second = np.array([1, -0.5]), np.array([1, 0.3, 0.4])
    both = np.polyadd(np.append(first, 0), second), np.convolve(first, second)
    num, den = rational.weighted_sum([(1.0, *both), (-1.0, np.ones(1), second)])
    assert_allclose(num, [1])
    assert_allclose(den, first)


def test_rounding_is_found_in_any_unit_and_only_where_it_is():
    values = np.random.default_rng(0).normal(0, 3, 2000)
    assert rounding_variance(1e-6 * (values.round(2) + 50)) == pytest.approx(
        1e-16 / 12, rel=1e-6, abs=0
    )
    assert rounding_variance(values) == 0
    assert rounding_variance(np.sign(values)) == 0
