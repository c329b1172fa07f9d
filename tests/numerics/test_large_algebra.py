import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from dynnet.numerics import decay, modular, predictability
from dynnet.numerics.least_squares import invert_lower
from tests.oracles import seeds


def plain_row_reduce(matrix):
    rows, pivots = matrix.astype(object) % modular.PRIME, []
    for column in range(rows.shape[1]):
        top = len(pivots)
        if below := np.flatnonzero(rows[top:, column]).tolist():
            rows[[top, top + below[0]]] = rows[[top + below[0], top]]
            pivot = rows[top] * pow(rows[top, column], -1, modular.PRIME) % modular.PRIME
            rows = (rows - np.outer(rows[:, column], pivot)) % modular.PRIME
            rows[top] = pivot
            pivots.append(column)
    return rows[: len(pivots)].tolist(), pivots


@settings(max_examples=6)
@given(seeds, st.sampled_from([0.015, 0.1, 1.0]), st.sampled_from([(70, 140), (150, 75)]))
def test_row_reduction_by_panels_equals_that_on_python_integers(seed, density, shape):
    generator = np.random.default_rng(seed)
    matrix = generator.integers(modular.PRIME, size=shape) * (generator.random(shape) < density)
    matrix[5], matrix[:, 9] = matrix[66], matrix[:, 3]
    reduced, pivots = modular.row_reduce(matrix)
    assert (reduced.tolist(), pivots) == plain_row_reduce(matrix)


def test_a_large_triangle_is_inverted():
    factor = np.tril(np.random.default_rng(0).normal(size=(150, 150))) + 20 * np.eye(150)
    assert_allclose(invert_lower(factor) @ factor, np.eye(150), atol=1e-12)


@settings(max_examples=10)
@given(seeds, st.sampled_from([0.8, 0.999, 1.001, 1.2]))
def test_watching_a_state_decay_agrees_with_the_eigenvalues(seed, radius):
    matrix = sparse.csr_array(sparse.random(260, 260, 0.012, random_state=seed % 2**32))
    matrix = matrix * (radius / np.abs(np.linalg.eigvals(matrix.toarray())).max())
    assert decay.beyond(matrix, 1.0).any() == (radius > 1)


@given(seeds, st.integers(1, 25), st.integers(60, 400))
def test_lagged_correlations_in_windows_equal_plain_ones(seed, lags, samples):
    white = predictability.whitened(np.random.default_rng(seed).normal(size=(5, samples)))
    present = np.array([True, False, True])
    squares = [(white[:2, lag:] @ white[2:, : samples - lag].T) ** 2 for lag in range(lags + 1)]
    expected = sum(squares[1:]) + squares[0] * present
    found = predictability.explained(white[:2], white[2:], lags, present)
    assert_allclose(found, expected, rtol=1e-3, atol=1e-6)
