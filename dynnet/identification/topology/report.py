"""The evidence for each pair of signals, and the edges that the data leave undecided."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal, TypeAlias

import attrs
import numpy as np
from matplotlib.axes import Axes

from dynnet.display.plots.evidence import plot_evidence
from dynnet.display.report import Report
from dynnet.display.table import Cell, Table
from dynnet.errors import UnknownNameError, counted, unknown_name
from dynnet.model.edges import EdgeKey, arrow
from dynnet.numerics.arrays import Array, frozen

Verdict: TypeAlias = Literal["declared", "kept", "undecided", "possible", "rejected"]

# The least margin that decides an edge: odds of 20 to 1, where strong evidence begins (Kass and
# Raftery, JASA, 1995).
DECISIVE = 6.0
_REASONS = {
    "margin": "another graph is nearly as probable.",
    "paths": "whatever the margin, these excitations cannot rule out a graph with more edges.",
}
_NEAREST_SHOWN = 5
# The least dispersion that the report mentions. Gaussian noise shows smaller ones by chance.
_NOTABLE_DISPERSION = 1.5


@attrs.frozen
class Alternative:
    """Another graph that the data do not rule out, in the place of one edge.

    Attributes
    ----------
    reason
        ``"margin"`` if it scores nearly as well. ``"paths"`` if it has more edges, and no record
        with these excitations could rule it out.
    instead
        What it has in the place of the edge.
    excite
        The nodes whose excitation would settle it, if any.
    remedy
        What would settle it, in words.
    """

    source: str
    target: str
    reason: Literal["margin", "paths"]
    instead: str
    excite: tuple[str, ...]
    remedy: str

    @property
    def key(self) -> EdgeKey:
        """``(source, target)``."""
        return self.source, self.target


@attrs.frozen
class Evidence:
    """The evidence for an edge between one pair of signals.

    Attributes
    ----------
    verdict
        The network has the edges that are ``"declared"``, ``"kept"`` or ``"undecided"``. One that
        is ``"possible"`` was left out, but with a margin above -6.
    deviance
        About what the edge takes, or would take, off -2 log-likelihood.
    margin
        Twice the logarithm of the odds of the best graph with the edge against the best without.
        It is `None` for a declared edge, and for one that a large network's screening left out.
    """

    source: str
    target: str
    verdict: Verdict
    deviance: float
    margin: float | None


@attrs.frozen(eq=False, repr=False, slots=False)
class GraphReport(Report):
    """What `identify_topology` found. Index it by ``(source, target)`` for a pair's `Evidence`.

    Attributes
    ----------
    deviance, margin
        As in `Evidence`, with a row for each of `nodes` and a column for each of `sources`. Both
        are NaN where an edge is known, or was not searched.
    found
        The edges of G and R that the search added, the undecided ones too.
    declared
        Those that were there before, and are not known.
    undecided
        An `Alternative` for each edge that was found and that the data leave open.
    dispersion
        The factor by which bursts of noise lowered the weight of each sample.
    """

    nodes: tuple[str, ...]
    sources: tuple[str, ...]
    deviance: Array = attrs.field(converter=frozen)
    margin: Array = attrs.field(converter=frozen)
    found: tuple[EdgeKey, ...]
    declared: tuple[EdgeKey, ...]
    undecided: tuple[Alternative, ...]
    dispersion: float

    def __getitem__(self, key: EdgeKey) -> Evidence:
        if not isinstance(key, tuple) or len(key) != 2:
            raise UnknownNameError(f"{key!r} is no pair. The evidence is keyed (source, target).")
        for name, names, kind in ((key[0], self.sources, "source"), (key[1], self.nodes, "node")):
            if name not in names:
                raise unknown_name(name, names, kind)
        place = self.nodes.index(key[1]), self.sources.index(key[0])
        if math.isnan(self.deviance[place]):
            raise UnknownNameError(f"{arrow(key)} was not searched: it is known, or was ruled out.")
        return self._evidence(*place)

    def __contains__(self, key: EdgeKey) -> bool:
        """Whether a pair has evidence."""
        try:
            return bool(self[key])
        except UnknownNameError:
            return False

    def __iter__(self) -> Iterator[Evidence]:
        """The declared edges first, and then the other pairs from most to least probable."""
        rows, columns = np.nonzero(~np.isnan(self.deviance))
        margins = np.nan_to_num(self.margin[rows, columns], nan=-np.inf)
        order = np.lexsort((-self.deviance[rows, columns], -margins))
        yield from (self[key] for key in self.declared)
        ranked = map(self._evidence, rows[order].tolist(), columns[order].tolist())
        yield from (one for one in ranked if one.verdict != "declared")

    def headline(self) -> str:
        """The counts, in a sentence."""
        searched = int(np.count_nonzero(~np.isnan(self.deviance))) - len(self.declared)
        open_ones = f", {len(self.undecided)} of them undecided" * bool(self.undecided)
        found = counted(len(self.found), "edge")
        return f"Among {counted(searched, 'pair')}, the data show {found}{open_ones}."

    def blocks(self) -> Iterator[str | Table]:
        yield (
            f"{self.headline()} The deviance is what an edge takes off -2 log-likelihood. The "
            "margin is twice its log odds against the nearest other graph."
        )
        if self.dispersion > _NOTABLE_DISPERSION:
            yield (
                f"The noise comes in bursts, so {self.dispersion:.2g} samples were counted as one. "
                "The standard errors of the modules do not allow for that."
            )
        count = len(self.declared) + len(self.found) + _NEAREST_SHOWN
        shown = [one for one, _ in zip(self, range(count), strict=False)]
        yield Table(tuple(attrs.fields_dict(Evidence)), map(_rounded, shown))
        if self.undecided:
            reasons = dict.fromkeys(one.reason for one in self.undecided)
            yield " ".join(f'Reason "{reason}": {_REASONS[reason]}' for reason in reasons)
            rows = [(arrow(a.key), a.reason, a.remedy, a.instead) for a in self.undecided]
            yield Table(("undecided", "reason", "settled by", "might instead be"), rows)

    def table(self) -> Table:
        others = {one.key: (one.reason, one.instead, one.remedy) for one in self.undecided}
        rows = (
            (*attrs.astuple(e, recurse=False), *others.get((e.source, e.target), [None] * 3))
            for e in self
        )
        return Table((*attrs.fields_dict(Evidence), "reason", "instead", "settled_by"), rows)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The deviance of every pair as a matrix, with a mark on each edge."""
        marks: dict[str, list[tuple[int, int]]] = {}
        for (source, target), verdict in self._verdicts.items():
            place = self.nodes.index(target), self.sources.index(source)
            marks.setdefault(verdict, []).append(place)
        return plot_evidence(self.nodes, self.sources, self.deviance, marks, ax)

    @cached_property
    def _verdicts(self) -> dict[EdgeKey, Verdict]:
        verdicts: dict[EdgeKey, Verdict] = dict.fromkeys(self.declared, "declared")
        verdicts.update(dict.fromkeys(self.found, "kept"))
        verdicts.update({one.key: "undecided" for one in self.undecided})
        return verdicts

    def _evidence(self, row: int, column: int) -> Evidence:
        key, margin = (self.sources[column], self.nodes[row]), float(self.margin[row, column])
        verdict = self._verdicts.get(key, "possible" if margin > -DECISIVE else "rejected")
        deviance = float(self.deviance[row, column])
        return Evidence(*key, verdict, deviance, None if math.isnan(margin) else margin)


def _rounded(one: Evidence) -> tuple[Cell, ...]:
    margin = None if one.margin is None else round(one.margin)
    return one.source, one.target, one.verdict, round(one.deviance), margin
