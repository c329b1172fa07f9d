"""Steps 1 and 2.1: each node's innovation, by regression on its inputs and a few residuals."""

from collections.abc import Iterable, Mapping

import numpy as np

from dynnet.identification.estimation import NO_NOISE
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.identification.sparse.neighbourhood import Neighbourhood, regress
from dynnet.identification.sparse.screening import screen
from dynnet.identification.sparse.tasks import NetworkSignals, Residual, energy
from dynnet.identification.sparse.workers import Workers

# The most other nodes whose noise may enter one row. Empirical.
MOST_SOURCES = 12
# The most rounds of refitting the rows whose sources have changed. Empirical.
_MOST_ROUNDS = 8
# A residual is noise if its variance exceeds this multiple of the rounding error's. Empirical.
ABOVE_ROUNDING = 4.0
# A residual below this share of its node's noise variance is not used as a source. Empirical.
_SPENT = 0.03


def tolerance(samples: int) -> float:
    """The share of a residual that may change before the rows which use it are fitted again."""
    return 0.01 + 150 / samples


def with_sources(row: Part, sources: Iterable[str], direct: Iterable[str] = ()) -> Part:
    """A row with an optional edge of H from each source, without a delay from the `direct` ones."""
    (node,) = row.nodes
    delays = dict.fromkeys(sources, 1) | dict.fromkeys(direct, 0)
    earliest = len(row.leading)
    terms = (
        Term("H", name, node, np.zeros(lag + 1), np.ones(1), lag, earliest=earliest, optional=True)
        for name, lag in delays.items()
    )
    return row.with_terms({term.key: term for term in terms})


def alone(
    signals: NetworkSignals, rows: Mapping[str, Part], workers: Workers
) -> dict[str, Neighbourhood]:
    """Regress each row without other nodes' noise, and store its noise variance and residual."""
    bare = (
        row.with_terms({t.key: None for t in row.terms if t.matrix == "H"}) for row in rows.values()
    )
    found = dict(
        zip(rows, workers.map("neighbourhoods", regress, map(signals.task, bare)), strict=True)
    )
    for node, one in found.items():
        size = energy(record.signals[node] for record in signals.records) / signals.samples
        signals.noise[node] = max(one.variance, ABOVE_ROUNDING * one.floor, NO_NOISE**1.5 * size)
    signals.update(_in_source_units(rows, found), 0.0)
    return found


def with_found_sources(
    signals: NetworkSignals,
    rows: Mapping[str, Part],
    first: Mapping[str, Neighbourhood],
    workers: Workers,
) -> dict[str, Neighbourhood]:
    """Add sources to the regressions until no residual is correlated with another's past.

    Any node's residual may be a source, since the leading nodes are not yet known.
    """
    found = dict(first)
    tried: dict[str, set[str]] = {node: set() for node in rows}
    moved = set(rows)

    def usable(node: str) -> bool:
        one = found[node]
        return one.variance > max(_SPENT * signals.noise[node], ABOVE_ROUNDING * one.floor)

    unseen = set(rows)
    for _ in range(_MOST_ROUNDS):
        scales = {node: found[node].variance ** 0.5 for node in rows if usable(node)}
        targets = {
            node: scale
            for node, scale in scales.items()
            if node in unseen and len(found[node].sources) < MOST_SOURCES
        }
        new = screen(signals, targets, scales, tried)
        stale = [n for n in rows if n in new or not moved.isdisjoint(found[n].sources)]
        if not stale:
            break
        parts = []
        for node in stale:
            tried[node].update(new.get(node, ()))
            sources = [*filter(usable, found[node].sources), *new.get(node, ())]
            parts.append(with_sources(rows[node], sources[:MOST_SOURCES]))
        results = workers.map("noise sources", regress, map(signals.task, parts))
        found |= zip(stale, results, strict=True)
        moved = signals.update({n: found[n].residual for n in stale}, tolerance(signals.samples))
        unseen = moved.union(new)
    return found


def with_declared_sources(
    signals: NetworkSignals,
    rows: Mapping[str, Part],
    first: Mapping[str, Neighbourhood],
    workers: Workers,
) -> dict[str, Neighbourhood]:
    """The regressions of the leading nodes, repeated until their residuals settle."""
    found, moved = dict(first), set(rows)
    for _ in range(_MOST_ROUNDS):
        stale = [node for node, row in rows.items() if row.leading and row.imported & moved]
        tasks = (signals.task(rows[node]) for node in stale)
        results = dict(zip(stale, workers.map("noise sources", regress, tasks), strict=True))
        found |= results
        if not (
            moved := signals.update(_in_source_units(rows, results), tolerance(signals.samples))
        ):
            break
    return found


def _in_source_units(
    rows: Mapping[str, Part], found: Mapping[str, Neighbourhood]
) -> dict[str, Residual]:
    """The residuals in the units of their sources, which a known edge of H may have rescaled."""
    residuals = {}
    for node, one in found.items():
        own = rows[node].by_key.get(("H", node, node))
        gain = 1.0 if own is None else own.num[0]
        residuals[node] = one.residual if gain == 1 else tuple(part / gain for part in one.residual)
    return residuals
