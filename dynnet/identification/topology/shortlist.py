"""A screen for candidate terms: the best kernel for each pair, with all other terms held fixed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from dynnet.identification.thresholds import SCREENING_CHI2
from dynnet.identification.topology import kernels
from dynnet.identification.topology.bands import SpectrumBands
from dynnet.identification.topology.fit import GraphFit
from dynnet.identification.topology.kernels import Kernel
from dynnet.identification.topology.terms import CONSTANT, GraphEdge, Pair
from dynnet.numerics.arrays import Array, ComplexArray, Indices

# The most candidates to add to a row, and the most to replace each of its terms. Empirical.
_ADDITIONS, _REPLACEMENTS = 4, 3


def best_kernels(
    bands: SpectrumBands,
    scores: ComplexArray,
    weights: Array,
    delays: Sequence[range],
    shapes: Sequence[str],
) -> tuple[Array, Callable[[int, int], Kernel]]:
    """The estimated gain in score as (pair, case), and a function that gives its best kernel.

    `scores` are (pair, case, band) and `weights` (pair, band). With the gradient g and information
    F of a basis, the gain is ``gᵀ (I + F)⁻¹ g - log det(I + F)``, less the kernel's penalty.
    """
    tried, penalties = _likely_delays(bands, scores, weights, delays)
    shifted = (scores[:, :, None] * bands.delays[tried]).view(float)
    shifted = shifted.reshape(-1, shifted.shape[-1])
    variances, gains = np.array(kernels.SCALES) ** 2, []
    for shape in shapes:
        basis = bands.shapes[shape].conj().T.copy()
        information = weights @ bands.products(shape, shape)[0][::2]
        information, directions = np.linalg.eigh(information.reshape(-1, len(basis), len(basis)))
        spread = 1 + np.maximum(information, 0)[:, :, None] * variances
        gradients = (shifted @ basis.view(float).T).reshape(
            len(scores), -1, len(basis)
        ) @ directions
        gain = gradients**2 @ (variances / spread) - np.log(spread).sum(axis=1)[:, None]
        gains.append(gain.reshape(*tried.shape, -1) - kernels.shape_penalty(shape))
    table = np.stack(gains, axis=3) - penalties[..., None, None]

    def kernel(pair: int, case: int) -> Kernel:
        delay, shape, scale = np.unravel_index(table[pair, case].argmax(), table.shape[2:])
        return Kernel(shapes[shape], int(tried[pair, case, delay]), kernels.SCALES[scale])

    return table.max(axis=(2, 3, 4)), kernel


def _likely_delays(
    bands: SpectrumBands, scores: ComplexArray, weights: Array, delays: Sequence[range]
) -> tuple[Indices, Array]:
    """The delays to try, with their penalties.

    They are the two shortest, and the three that end at the peak of the whitened score test.
    """
    first, last = np.array([(one[0], one[-1]) for one in delays]).T[:, :, None, None]
    lags = np.arange(last.max() + 1)
    penalties = np.array([kernels.delay_penalty(lag) for lag in range(len(lags))])
    whitened = scores * np.sqrt(bands.weights / (weights + 1e-300))[:, None]
    tests = (whitened @ bands.delays[lags].T).real ** 2 / bands.samples - penalties
    peaks = np.where((lags >= first) & (lags <= last), tests, -np.inf).argmax(axis=2)[..., None]
    tried = np.concatenate([0 * peaks + first + [0, 1], peaks - np.arange(3)], axis=2)
    tried = np.clip(tried, first, last)
    return tried, penalties[tried] * (first < last)


def shortlist(fit: GraphFit, rows: Iterable[int], every_edge: bool = False) -> list[GraphEdge]:
    """The terms that add most to some rows, and those that best replace each of their terms."""
    found: list[GraphEdge] = []
    for row in sorted(rows):
        pairs = [pair for pair in fit.problem.graphs.options if pair.target == row]
        found += [GraphEdge(pair, CONSTANT["sensor"]) for pair in pairs if pair.kind == "sensor"]
        own = [t for t in fit.terms if row in t.rows and t.pair.kind not in ("level", "sensor")]
        found += _responses(fit, [p for p in pairs if p.kind not in CONSTANT], own, every_edge)
        found += _correlations(fit, [pair for pair in pairs if pair.kind == "correlation"], own)
    return [term for term in dict.fromkeys(found) if term not in fit.values]


def _responses(
    fit: GraphFit, pairs: Sequence[Pair], replaced: Sequence[GraphEdge], every_edge: bool
) -> Iterator[GraphEdge]:
    problem, in_graph = fit.problem, {term.pair for term in fit.terms}
    delays = [problem.graphs.options[pair].delays for pair in pairs]
    scores, weights = _scores(fit, pairs, replaced), fit.derivatives.weights(pairs)
    gains, kernel = best_kernels(problem.bands, scores, weights, delays, kernels.BROAD)
    absent = [index for index, pair in enumerate(pairs) if pair not in in_graph]
    for case in range(1 + len(replaced)):
        ranked = sorted((i for i in absent if gains[i, case] > 0), key=lambda i: -gains[i, case])
        best = ranked[: _REPLACEMENTS if case else _ADDITIONS]
        if every_edge and not case:
            best += [index for index in absent if pairs[index].kind == "edge"]
        yield from (GraphEdge(pairs[index], kernel(index, case)) for index in best)
    # Only a term that is there already tries every shape, in its own place.
    own = [(pairs.index(t.pair), case) for case, t in enumerate(replaced, 1) if t.pair in pairs]
    if own:
        rows, cases = map(list, zip(*own, strict=True))
        chosen = scores[rows, cases][:, None], weights[rows], [delays[row] for row in rows]
        kernel = best_kernels(problem.bands, *chosen, problem.resolution.shapes)[1]
        yield from (GraphEdge(pairs[row], kernel(index, 0)) for index, row in enumerate(rows))


def _correlations(
    fit: GraphFit, pairs: Sequence[Pair], replaced: Sequence[GraphEdge]
) -> list[GraphEdge]:
    if not pairs:
        return []
    gradients = _scores(fit, pairs, replaced).real.sum(axis=2)
    tests = (gradients**2).max(axis=1) / fit.derivatives.weights(pairs).sum(axis=1)
    return [
        GraphEdge(pair, CONSTANT["correlation"]) for pair in compress(pairs, tests > SCREENING_CHI2)
    ]


def _scores(fit: GraphFit, pairs: Sequence[Pair], replaced: Sequence[GraphEdge]) -> ComplexArray:
    """As (pair, case, band): at the fit, and then without each of the `replaced` terms."""
    scores = [fit.derivatives.scores(pairs)]
    for term in replaced:
        first, second = fit.derivatives.couplings(term.pair, pairs)
        response = fit.whittle.responses[term]
        scores.append(scores[0] + first * response.conj() + second * response)
    return np.stack(scores, axis=1)
