"""Step 3.2 for one node: a low-order transfer function for each response of its ARX model.

This start is our own heuristic. It minimises ``Σ weight |num / den - response|²`` over frequency
bands plus the penalty of the orders, with weights that make the sum an estimated loss in deviance.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from dynnet.identification.parametrisations.conversion import at_declared_orders
from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.sparse.neighbourhood import Neighbourhood
from dynnet.identification.sparse.tasks import Task
from dynnet.identification.thresholds import START_MARGIN
from dynnet.numerics.approximation import Bands
from dynnet.numerics.arrays import Array, ComplexArray

# The first coefficient this many standard errors from zero ends the dead time. Empirical.
_ONSET_DEVIATIONS = 3.5
# Bounds the open orders that a start tries. The search may raise them later. Empirical.
_MOST_COEFFICIENTS = 6


def first_terms(task: Task, model: Neighbourhood) -> list[Term]:
    """The row's edges with values, less the optional ones that `model` shows no sign of."""
    (node,) = task.part.nodes
    record = max(task.records, key=lambda one: one.grid.samples)
    share = task.penalties.samples / record.grid.samples
    orders = [size for term in task.part.terms for size in (len(term.num), len(term.den))]
    lags = max(_MOST_COEFFICIENTS + 1, len(model.den), *map(len, model.nums), *orders)
    bands = Bands.of(record.grid.angles, lags)
    own = task.part.by_key.get(("H", node, node))

    # With these weights a squared error of the response is a rise in the deviance.
    emphasis = np.full(len(bands.starts), share / task.noise[node])
    if own is not None:
        whitening = np.abs(bands.response(model.den, np.ones(1))) ** 2
        emphasis = share * whitening / (model.variance + model.floor)

    terms = []
    for term, num, scores in zip(model.terms, model.nums, model.scores, strict=True):
        weights = emphasis * np.add.reduceat(np.abs(record.input_of(term)) ** 2, bands.starts)
        response = _Response(bands, bands.response(num, model.den), weights)
        clear = np.flatnonzero(np.abs(scores) > _ONSET_DEVIATIONS)
        first = int(clear[0]) if clear.size else int(np.abs(scores).argmax())
        if found := response.as_term(term, max(first, term.delay), task.penalties):
            terms.append(found)
    if own is not None:
        counts = np.diff(bands.starts, append=len(record.grid.angles))
        weights = 2 * counts * share * whitening
        response = _Response(bands, bands.response(np.ones(1), model.den), weights)
        terms.append(response.as_term(own, 0, task.penalties) or own)
    return terms


@attrs.frozen(eq=False)
class _Response:
    """One edge's response in some bands, and the weight of an error in each."""

    bands: Bands
    values: ComplexArray
    weights: Array

    def as_term(self, term: Term, delay: int, penalties: Penalties) -> Term | None:
        """The term at the orders that score best. `delay` serves if none was declared."""
        if term.declared is None:
            return term
        delay = delay if term.declared.delay is None else term.delay
        shifted = self.values / self.bands.delays[delay]
        best, lowest, misses = term, np.inf, 0
        for sizes in _orders_by_size(term):
            before = lowest
            for zeros, poles in sizes:
                direct = float(term.num[0]) if term.own else None
                num, den = self.bands.approximate(shifted, self.weights, zeros, poles, direct)
                trial = attrs.evolve(
                    term, num=np.append(np.zeros(delay), num), den=den, delay=delay
                )
                loss = self.weights @ np.abs(self.bands.response(num, den) - shifted) ** 2
                if (score := loss + penalties.of_size(trial)) < lowest:
                    best, lowest = trial, score
            # At the right orders the loss is the ARX model's own error, about 1 for each lag.
            misses += not lowest < before
            explained = lowest - penalties.of_size(best) < penalties.coefficient
            if explained or misses > (lowest > 10 * len(self.bands.delays)):
                break
        absent = self.weights @ np.abs(self.values) ** 2
        if term.optional and absent - lowest < (START_MARGIN - 1) * penalties.of_size(best):
            return None
        return at_declared_orders(best)


def _orders_by_size(term: Term) -> Iterator[list[tuple[int, int]]]:
    """The (num, den) to try, in groups with equally many coefficients."""
    assert term.declared is not None
    num, den = term.declared.num, term.declared.den
    if num is not None or den is not None:
        for extra in range(_MOST_COEFFICIENTS if num is None or den is None else 1):
            yield [(num or 1 + extra, extra if den is None else den)]
        return
    for size in range(1, _MOST_COEFFICIENTS + 1):
        yield [(size - poles, poles) for poles in range(size) if abs(size - 2 * poles) <= 2]
