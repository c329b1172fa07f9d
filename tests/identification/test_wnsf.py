import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.signal import lfilter

from dynnet.identification.multistep.step3_3_safeguard import safeguarded
from dynnet.identification.multistep.step3_3_wnsf import ImpulseResponse, fit_wnsf
from tests import transcription
from tests.oracles import seeds

EDGES = [([0, 0.38, 0.24], [1, -1.35, 0.54]), ([0.7, 0.9], [1, -0.4])]


def noisy_problem(seed, size):
    generator = np.random.default_rng(seed)
    weight = np.linalg.qr(generator.normal(size=(100, 40)))[1]
    error = size * np.linalg.solve(weight, generator.normal(size=40))
    terms = []
    for (num, den), part in zip(EDGES, np.split(error, 2), strict=True):
        delay = int(num[0] == 0)
        response = lfilter(num, den, np.eye(21)[0]) + np.append(0, part)
        terms.append(ImpulseResponse(response, 1, delay, len(num) - delay, len(den) - 1))
    return terms, weight


def test_exact_responses_give_exact_coefficients():
    fit = fit_wnsf(*noisy_problem(0, 0.0), 100)
    for found, true in zip(fit.polynomials, EDGES, strict=True):
        assert_allclose(np.concatenate(found), np.concatenate(true), atol=1e-8)


@given(seeds)
def test_wnsf_equals_the_papers_matrix_formulas(seed):
    terms, weight = noisy_problem(seed, 0.2)
    eta = np.concatenate([term.response[1:] for term in terms])
    expected = transcription.wnsf(eta, weight.T @ weight, [(0, 2, 2), (0.7, 1, 1)], 20)
    for found, plain in zip(fit_wnsf(terms, weight, 100).polynomials, expected, strict=True):
        assert_allclose(np.concatenate(found), np.concatenate(plain), atol=1e-7)


@given(seeds)
def test_the_safeguard_takes_an_unfinished_fit_to_the_minimum(seed):
    unfinished = fit_wnsf(*noisy_problem(seed, 0.5), 0)
    fit = safeguarded(unfinished, 0.25, 100)
    best = optimize.least_squares(fit.equations.residual, unfinished.theta)
    assert (unfinished.converged, fit.converged, fit.safeguarded) == (False, True, True)
    assert fit.misfit < 2 * best.cost + 1e-3


def test_the_safeguard_leaves_a_good_fit_alone():
    fit = fit_wnsf(*noisy_problem(0, 0.05), 100)
    assert safeguarded(fit, 0.05**2, 100) is fit
