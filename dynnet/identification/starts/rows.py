"""Starts for one row that need no impulse responses: for slow dynamics and unstable modules.

One start is our own heuristic: a first-order lag with a delay on each edge. The others fit the ARX
model ``A w = Σ B_k u_k + e`` by least squares (Ljung, System Identification: Theory for the User,
1999), and reduce each ``B_k / A`` to low orders.
"""

from collections.abc import Container, Iterator, Sequence

import attrs
import numpy as np

from dynnet.identification.likelihood.equation_error import EquationFit
from dynnet.identification.likelihood.records import Record
from dynnet.identification.parametrisations.conversion import at_declared_orders
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.identification.search.loop import Search
from dynnet.identification.thresholds import START_POLES
from dynnet.model.edges import Unknown
from dynnet.numerics import fourier, rational
from dynnet.numerics.approximation import Bands
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.rational import outside

# For each ARX start: its order, the order of the edges taken from it, and the pole of the low-pass
# filter that its data pass through. An empirical grid.
_ARX_STARTS = ((1, 1, 0.0), (2, 2, 0.0), (8, 1, 0.0), (8, 2, 0.0), (1, 1, 0.98), (2, 2, 0.95))
# The longest delay that the first-order start tries, in samples. An empirical choice.
_LONGEST_DELAY = 120
# The passes of the first-order start over a row's edges. An empirical choice.
_SWEEPS = 3
# Every start gets `_SCREENING` steps of descent, and the best `_FINALISTS` with distinct deviances
# get the full search. Both are empirical choices.
_SCREENING = 12
_FINALISTS = 2


def best_row(
    search: Search[EquationFit],
    record: Record,
    node: str,
    terms: Sequence[Term],
    in_loop: Container[str],
    noise: Term | None,
) -> EquationFit:
    """The best fit of a node on its own, with noise of its own.

    `terms` are its edges of G and R as they stand, and `noise` is its edge of H if it leads.
    Modules from the nodes `in_loop` may be unstable. The starts come from one `record`.
    """
    fits = []
    for start in _starts(record, node, terms):
        for variant in variants(start, in_loop):
            row = [*map(at_declared_orders, variant), _noise(record, node, variant)]
            fits.append(search.fitted(Part.of([node], [], row), iterations=_SCREENING))
    fits.sort(key=search.penalties.score)
    finalists = fits[:1]
    for fit in fits:
        if len(finalists) < _FINALISTS and fit.deviance > finalists[-1].deviance + 1:
            finalists.append(fit)
    results: list[EquationFit] = []
    for fit in finalists:
        noises = [noise, *(result.part.by_key["H", node, node] for result in results)]
        trials = [
            search.fitted(fit.part.with_terms({one.key: _open(one)}), fit)
            for one in noises
            if one is not None and one.declared is not None
        ]
        results += search.improved(
            [min([search.fitted(fit.part, fit), *trials], key=search.penalties.score)]
        )
    best = min(results, key=search.penalties.score)
    held = [t for t in best.part.terms if t.bounded and outside(t.den, 0.995).size]
    if any(term.matrix == "G" and term.source in in_loop for term in held):
        freed = {term.key: attrs.evolve(term, bounded=False) for term in held if term.matrix != "H"}
        trial = search.improved([search.fitted(best.part.with_terms(freed))])[0]
        best = min(best, trial, key=search.penalties.score)
    return best


def _open(term: Term) -> Term:
    return attrs.evolve(term, declared=Unknown())


def variants(start: list[Term], in_loop: Container[str]) -> Iterator[list[Term]]:
    """The start with bounded poles and, if a loop could stabilise it, with its unstable ones."""
    yield [attrs.evolve(term, bounded=True) for term in start]
    unstable = [term for term in start if outside(term.den).size]
    if any(term.matrix == "G" and term.source in in_loop for term in unstable):
        yield [attrs.evolve(term, bounded=term not in unstable) for term in start]


def _starts(record: Record, node: str, terms: Sequence[Term]) -> Iterator[list[Term]]:
    yield list(terms)
    if not terms:
        return
    simple = _first_order(record, node, terms)
    yield simple
    earliest = [_delayed(term, term.earliest) for term in terms]
    choices = {tuple(term.delay for term in one): one for one in (simple, earliest)}
    for delayed in choices.values():
        for order, reduced, pole in _ARX_STARTS:
            if 8 * order * (len(terms) + 2) < record.grid.samples:
                yield _from_arx(record, node, delayed, order, reduced, pole)


def _delayed(term: Term, delay: int) -> Term:
    """The term with this delay, unless one was declared."""
    if term.declared is None or term.declared.delay is not None:
        return term
    return attrs.evolve(term, num=np.append(np.zeros(delay), term.num[term.delay :]), delay=delay)


def _autoregression(grid: fourier.Grid, spectrum: ComplexArray, order: int) -> Array:
    """The monic polynomial that whitens a signal best."""
    values = grid.restore(spectrum)
    lagged = np.array([values[order - lag : len(values) - lag] for lag in range(order + 1)])
    gram = lagged @ lagged.T
    return rational.mirrored(np.append(1.0, -solve_gram(gram[1:, 1:], gram[1:, 0])))


def _output(record: Record, term: Term) -> ComplexArray:
    grid = record.grid
    return record.signals[term.source] * grid.polynomial(term.num) * grid.reciprocal(term.den)


def _noise(record: Record, node: str, terms: Sequence[Term]) -> Term:
    """A second-order autoregressive edge of H for the residual of the terms."""
    left = record.targets[node] - sum(_output(record, term) for term in terms)
    den = _autoregression(record.grid, left, 2)
    return Term("H", node, node, np.array([1.0, 0.0]), den, 0, earliest=0)


def _first_order(record: Record, node: str, terms: Sequence[Term]) -> list[Term]:
    """A first-order term for each edge, fitted in turn to the residual of the others."""
    grid = record.grid
    found = [attrs.evolve(term, num=0 * term.num, den=np.ones(1)) for term in terms]
    for _ in range(_SWEEPS):
        for index, term in enumerate(found):
            left = record.targets[node] - sum(_output(record, one) for one in found)
            whitening = _autoregression(grid, left, 6)
            target = grid.restore((left + _output(record, term)) * grid.polynomial(whitening))
            # The transform treats a record as periodic, and whitening turns the step between its
            # ends into a spike.
            target[: len(whitening)] = 0.0
            spectrum = grid.transform(target)
            fixed = term.declared is not None and term.declared.delay is not None
            last = term.delay if fixed else min(_LONGEST_DELAY, grid.samples // 5)
            lags = np.arange(term.delay if fixed else term.earliest, last + 1)
            best = -np.inf
            for pole in (
                START_POLES if term.declared and term.declared.den != 0 else START_POLES[:1]
            ):
                den = np.array([1.0, -pole] if pole else [1.0])
                signal = record.signals[term.source] * grid.polynomial(whitening)
                signal = signal / grid.polynomial(den)
                energy = np.vdot(signal, signal).real
                gains = (
                    grid.restore(signal.conj() * spectrum)[lags]
                    * np.sqrt(grid.samples / 2)
                    / energy
                )
                lag = int(np.abs(gains).argmax())
                if gains[lag] ** 2 * energy > best:
                    best, num = gains[lag] ** 2 * energy, np.append(np.zeros(lags[lag]), gains[lag])
                    found[index] = attrs.evolve(term, num=num, den=den, delay=int(lags[lag]))
    return found


def _from_arx(
    record: Record, node: str, terms: Sequence[Term], order: int, reduced: int, pole: float
) -> list[Term]:
    """Each edge's share of an ARX model, reduced to its declared orders or to `reduced`."""
    grid = record.grid
    low_pass = grid.polynomial(np.array([1.0, -pole])) ** -order
    counts = [max(order, (term.declared and term.declared.num) or 1) for term in terms]
    target = record.targets[node]
    blocks = [
        grid.delays(term.delay, term.delay + count) * record.signals[term.source]
        for term, count in zip(terms, counts, strict=True)
    ]
    states = grid.delays(0, max(term.delay for term in terms) + max(counts)) * grid.shares
    columns = np.vstack([grid.delays(1, order + 1) * -target, *blocks, states, target]) * low_pass
    gram = fourier.products(columns, columns)
    values = solve_gram(gram[:-1, :-1], gram[:-1, -1])
    den, values = np.append(1.0, values[:order]), values[order:]
    emphasis = np.abs(grid.polynomial(den) * low_pass) ** 2
    result = []
    for term, count in zip(terms, counts, strict=True):
        num, values = values[:count], values[count:]
        declared = term.declared or Unknown()
        zeros = declared.num or reduced
        poles = reduced if declared.den is None else min(order, declared.den)
        bands = Bands.of(grid.angles, max(count, order, zeros, poles) + 1)
        weights = np.add.reduceat(emphasis * np.abs(record.signals[term.source]) ** 2, bands.starts)
        top, bottom = bands.approximate(bands.response(num, den), weights, zeros, poles, None)
        result.append(attrs.evolve(term, num=np.append(np.zeros(term.delay), top), den=bottom))
    return result


def noise_like(term: Term, found: Term) -> Term:
    """An edge of H with its direct term kept, and the dynamics of the noise `found` in its row."""
    if term.declared is None:
        return term
    if term.delay:
        return attrs.evolve(term, num=0 * term.num)
    num = found.num * term.num[0]
    if term.declared.den == 0:
        length = term.declared.num or len(num) + len(found.den)
        return attrs.evolve(term, num=rational.impulse_response(num, found.den, length))
    return at_declared_orders(attrs.evolve(term, num=num, den=found.den))


def with_own_noise(
    records: Sequence[Record], fits: Sequence[EquationFit], nodes: Container[str]
) -> list[Term]:
    """For each dependent node in `nodes`, an edge of H from an AR(2) fit to its residual."""
    terms = []
    for fit in fits:
        for node in (node for node in fit.part.dependent if node in nodes):
            left = fit.residuals.spectra[fit.longest][fit.part.row[node]]
            den = _autoregression(records[fit.longest].grid, left, 2)
            terms.append(Term("H", node, node, np.ones(1), den, 0, earliest=0))
    return terms
