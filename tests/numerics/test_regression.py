import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dynnet.numerics.group_lasso import group_lasso
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.moments import LagMoments, TrendedSignals
from tests.oracles import seeds


@given(
    seeds,
    st.integers(0, 20),
    st.integers(0, 5),
    st.lists(st.integers(30, 900), min_size=1, max_size=3),
)
def test_moments_equal_those_of_explicit_detrended_regressors(seed, lags, skip, lengths):
    generator = np.random.default_rng(seed)
    records = [
        TrendedSignals(generator.normal(3, 1, (3, n)), np.array([np.ones(n), 0.9 ** np.arange(n)]))
        for n in lengths
    ]
    regressors = np.column_stack(
        [generator.integers(0, 3, 12), generator.integers(0, lags + 1, 12)]
    )
    start, expected = lags + skip, 0
    for record in records:
        matrix = np.array(
            [record.signals[s, start - k : record.samples - k] for s, k in regressors]
        ).T
        trends = record.trends[:, start:].T
        matrix -= trends @ np.linalg.lstsq(trends, matrix, rcond=None)[0]
        expected += matrix.T @ matrix
    moments = LagMoments.of(records, lags, start)
    assert_allclose(moments.gram(regressors), expected, atol=1e-8)
    assert moments.rows == sum(n - start - 2 for n in lengths)


def test_moments_of_a_record_that_is_taken_in_several_chunks():
    signals = np.random.default_rng(0).normal(size=(2, 200_000))
    moments = LagMoments.of([TrendedSignals(signals, np.ones((1, 200_000)))], 7)
    expected = np.cov(signals[0, 7:], signals[1, :-7]) * moments.rows
    assert_allclose(moments.gram(np.array([(0, 0), (1, 7)])), expected, atol=1e-7)


@given(seeds)
def test_nested_fits_equal_lstsq_with_collinear_and_badly_scaled_regressors(seed):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(60, 7))
    matrix[:, 3] = matrix[:, 0] - 2 * matrix[:, 1]
    scaled = matrix * [1e-6, 1, 1e5, 1, 1, 1, 1]
    regression = Regression.of(scaled.T @ scaled)
    for count in range(1, 7):
        fitted = matrix[:, :count] @ np.linalg.lstsq(matrix[:, :count], matrix[:, 6], rcond=None)[0]
        assert_allclose(scaled[:, :count] @ regression.coefficients(count)[:, 0], fitted, atol=1e-8)
        assert regression.residual_sums()[count] == pytest.approx(
            np.sum((matrix[:, 6] - fitted) ** 2)
        )
    assert regression.degrees_of_freedom[-1] == pytest.approx(5, abs=0.01)


@given(seeds)
def test_group_lasso_meets_its_optimality_conditions(seed):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(200, 9)) * generator.uniform(0.5, 3, 9)
    target = matrix[:, :3] @ [1, -1, 0.5] + generator.normal(size=200)
    gram, cross, penalties = matrix.T @ matrix, matrix.T @ target, np.array([5.0, 80.0, 1e4])
    solutions = group_lasso(gram, cross, [3, 2, 4], penalties)
    assert solutions[:, 0].any()
    assert not solutions[:, 2].any()
    for penalty, x in zip(penalties, solutions.T, strict=True):
        for part, pull in zip(np.split(x, [3, 5]), np.split(cross - gram @ x, [3, 5]), strict=True):
            if part.any():
                assert_allclose(pull, penalty * part / np.linalg.norm(part), atol=0.1)
            else:
                assert np.linalg.norm(pull) <= penalty + 0.1
