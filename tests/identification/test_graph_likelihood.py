"""Whittle's likelihood of a graph and its quadratic model, against plain formulas and refits."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import dynnet as dn
from dynnet.identification.topology import kernels
from dynnet.identification.topology.dense import problem_of
from dynnet.identification.topology.fit import GraphFit, maximised
from dynnet.identification.topology.kernels import Kernel
from dynnet.identification.topology.moves import moves
from dynnet.identification.topology.order import by_lag
from dynnet.identification.topology.search import declared, searched, tried
from dynnet.identification.topology.shortlist import shortlist
from dynnet.identification.topology.signals import ScaledSignals, dispersion_of
from dynnet.identification.topology.space import Space
from dynnet.identification.topology.terms import CONSTANT, GraphEdge, Graphs, Option, Pair
from dynnet.identification.topology.whittle import FINE, ROUGH


def problem_for(blank, data, inputs=(), resolution=ROUGH):
    space = Space.checked(blank._model, inputs, None, ())
    return problem_of(space, ScaledSignals.of(space, [dn.Dataset(data)]), 1.0, resolution)


def random_fit(seed):
    """Three nodes, a controller on a sensor and an input, with a term of every kind."""
    generator = np.random.default_rng(seed)
    controller = dn.Known(dn.lag_tf([0, -0.3], [1, -0.5]), reads_sensor=True)
    blank = dn.DynamicNetwork({("c", "a"): controller}, {("r", "a"): 1}, nodes=["a", "b", "c"])
    data = {name: generator.normal(size=200) for name in "abcru"}
    problem, values = problem_for(blank, data, ["u"]), {}
    for pair, option in problem.graphs.options.items():
        shape = generator.choice(kernels.BROAD)
        delay = int(generator.choice(option.delays[:3]))
        term = GraphEdge(pair, CONSTANT.get(pair.kind) or Kernel(str(shape), delay, 0.1))
        values[term] = generator.uniform(0.02, 0.1, term.size)
    return GraphFit(problem, values)


def plain_model(problem, values):
    """The nodes' response to the inputs, and the spectrum of the rest, band by band."""
    count, bands = problem.graphs.nodes, problem.bands
    for band, angle in enumerate(bands.frequencies):
        edges, H = problem.known[band].copy(), np.eye(count, dtype=complex)
        sources, sensors = np.eye(count), np.zeros((count, count))
        for ((kind, j, i), kernel), theta in values.items():
            taps = kernel.scale * kernels.impulse_responses(kernel.shape) @ theta
            value = taps @ np.exp(-1j * angle * (kernel.delay + np.arange(len(taps))))
            if kind == "edge":
                edges[i, j] = value
            elif kind == "shared":
                H[i, j] = value
            elif kind == "correlation":
                sources[i, j] = sources[j, i] = value.real
            elif kind == "sensor":
                sensors[i, i] = value.real
            else:
                H[i, i] *= np.exp(value)
        loop = np.linalg.inv(np.eye(count) - edges[:, :count])
        noise, read = loop @ H, np.eye(count) + loop @ problem.readers[band]
        rest = noise @ sources @ noise.conj().T + read @ sensors @ read.conj().T
        yield loop @ edges[:, count:], rest + np.diag(problem.added[band])


def nudged(fit, direction):
    ends = np.cumsum([term.size for term in fit.terms])
    return dict(zip(fit.terms, np.split(fit.theta + direction, ends[:-1]), strict=True))


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_deviance_is_that_of_the_logged_nodes(seed):
    fit, expected = random_fit(seed), 0.0
    problem = fit.problem
    for band, (response, rest) in enumerate(plain_model(problem, fit.values)):
        error = np.hstack([np.eye(3), -response])
        misfit = np.trace(np.linalg.solve(rest, error @ problem.loaded[band] @ error.conj().T))
        expected += problem.bands.weights[band] * (np.linalg.slogdet(rest)[1] + misfit.real)
    assert fit.whittle.deviance == pytest.approx(expected)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_gradient_and_the_information_match_differences(seed):
    fit, step = random_fit(seed), 1e-6
    problem, direction = fit.problem, np.random.default_rng(seed).normal(size=len(fit.theta))
    ahead, behind = (nudged(fit, sign * step * direction) for sign in (1, -1))
    slope = GraphFit(problem, ahead).whittle.deviance - GraphFit(problem, behind).whittle.deviance
    gradient = fit.derivatives.gradient(fit.terms)
    assert -2 * gradient @ direction == pytest.approx(slope / (2 * step), rel=1e-5)

    expected = 0.0
    models = zip(*(plain_model(problem, one) for one in (ahead, behind)), strict=True)
    for band, ((response, rest), (other_response, other_rest)) in enumerate(models):
        mean = (response - other_response) / (2 * step)
        spread = np.linalg.solve(rest, rest - other_rest) / (2 * step)
        driven = np.linalg.solve(rest, mean @ problem.spectra[band, 3:, 3:] @ mean.conj().T)
        expected += problem.bands.weights[band] * np.trace(spread @ spread / 2 + driven).real
    for others in (fit.terms, list(fit.terms)):
        information = fit.derivatives.information(fit.terms, others)
        assert direction @ information @ direction == pytest.approx(expected, rel=1e-4)


def test_small_moves_change_the_score_as_expected():
    plant = dn.catalog.random_network(4, excited=[], seed=1)
    blank = dn.DynamicNetwork({}, plant.R, nodes=plant.nodes)
    problem = problem_for(blank, plant.simulate(2000, seed=0), resolution=FINE)
    fit = searched(problem, declared(problem))
    small = [move for move in moves(fit, shortlist(fit, range(4))) if move.change < 25]
    assert {(bool(move.added), bool(move.dropped)) for move in small} >= {
        (True, True),
        (True, False),
    }
    misses = [tried(fit, [move], np.inf).score - fit.score - move.change for move in small[::3]]
    assert np.median(np.abs(misses)) < 0.5


def test_the_deviance_of_an_edge_is_near_that_of_a_refit_without_it():
    plant = dn.catalog.random_network(3, seed=2)
    blank, data = dn.DynamicNetwork({}, plant.R, nodes=plant.nodes), plant.simulate(1500, seed=0)
    graph = blank.identify_topology(data).report.graph
    problem = problem_for(blank, data, resolution=FINE)
    fit = searched(problem, declared(problem))
    assert set(graph.found) == set(plant.G)
    for term in (term for term in fit.terms if term.pair.kind == "edge"):
        less = maximised(GraphFit(problem, {t: v for t, v in fit.values.items() if t != term}))
        key = plant.nodes[term.pair.source], plant.nodes[term.pair.target]
        assert 1 / 1.5 < graph[key].deviance / (less.objective - fit.objective) < 1.5


def test_the_prior_gives_each_number_of_correlations_the_same_chance():
    pairs = [Pair("correlation", index, 9) for index in range(6)]
    graphs = Graphs(10, dict.fromkeys(pairs, Option("correlation")), {"correlation": 6})
    chances = Counter()
    for bits in np.ndindex(*[2] * 6):
        terms = [GraphEdge(pair, Kernel()) for pair, bit in zip(pairs, bits, strict=True) if bit]
        chances[len(terms)] += np.exp(-graphs.penalty(terms) / 2)
    assert list(chances.values()) == pytest.approx([1] * 7)


def test_only_bursts_that_nodes_share_lower_the_weight_of_a_sample():
    generator = np.random.default_rng(0)
    white = generator.normal(size=(5, 40000))
    size = np.where(generator.random(40000) < 0.2, 3.0, 1.0)
    assert dispersion_of(white + white[0]) == pytest.approx(1, abs=0.03)
    assert dispersion_of(generator.laplace(size=white.shape)) == pytest.approx(1, abs=0.03)
    expected = np.mean(size**4) / np.mean(size**2) ** 2
    assert dispersion_of(white * size) == pytest.approx(expected, rel=0.05)


def test_nodes_are_ordered_by_lags_shorter_than_a_sample():
    generator = np.random.default_rng(0)
    flow, data = signal.lfilter([1], [1, -0.8], generator.normal(size=3000)), {}
    for name in "dbeac":
        data[name] = flow = signal.lfilter([0.8, 0.2], [1], flow) + 0.2 * generator.normal(
            size=3000
        )
    order = by_lag(problem_for(dn.DynamicNetwork({}, nodes=list("abcde")), data))
    assert "".join("abcde"[node] for node in order) == "dbeac"
