"""The noise of a network in the terms of Lemma 1."""

from collections.abc import Iterable, Iterator, Sequence

import attrs
import control
import numpy as np
from matplotlib.axes import Axes

from dynnet.display.plots.pattern import plot_pattern
from dynnet.display.report import Report
from dynnet.display.table import MOST_ROWS, Table
from dynnet.errors import NetworkError, listed
from dynnet.model.description import Model
from dynnet.model.direct_terms import unstable_zeros
from dynnet.model.edges import Valued, is_static
from dynnet.model.monic import monic_form
from dynnet.model.transfer import matrix_tf
from dynnet.numerics.arrays import Array, frozen, padded

_ZERO = np.zeros(1), np.ones(1)
_ONE = np.ones(1), np.ones(1)


@attrs.frozen(eq=False, repr=False)
class NoiseModel(Report):
    """Lemma 1's form of the noise. Rows are ordered ``leading + dependent``.

    Attributes
    ----------
    leading
        The p nodes on which H is monic. Source `i` belongs to ``leading[i]``.
    dependent
        The other nodes, whose innovation is Γ times that of the leading ones.
    sources
        The names of the p sources.
    gamma
        Γ, with a row for each dependent node. `None` for a structure without values.
    covariance
        Λ, the covariance of the sources in this form. `None` for a structure without values.
    """

    leading: tuple[str, ...]
    dependent: tuple[str, ...]
    sources: tuple[str, ...]
    gamma: Array | None = attrs.field(converter=attrs.converters.optional(frozen))
    covariance: Array | None = attrs.field(converter=attrs.converters.optional(frozen))
    _monic: Model | None = None

    @classmethod
    def of(cls, model: Model, leading: Iterable[str] | None = None) -> "NoiseModel":
        """From a model whose H is declared."""
        form = monic_form(model, leading)
        monic = form.model
        return cls(
            form.leading,
            form.dependent,
            monic.noise_sources,
            form.gamma,
            monic.noise_covariance,
            monic,
        )

    @property
    def rank(self) -> int:
        """The rank p of the noise, which is the number of leading nodes."""
        return len(self.leading)

    @property
    def covariance_breve(self) -> Array | None:
        """Λ̆ = [I; Γ] Λ [I; Γ]ᵀ, the covariance of the innovation of all nodes."""
        if self.gamma is None or self.covariance is None:
            return None
        spread = np.vstack([np.eye(self.rank), self.gamma])
        return frozen(spread @ self.covariance @ spread.T)

    @property
    def H_a(self) -> control.TransferFunction | None:
        """The monic p × p rows of H on the leading nodes. `None` if there is no noise."""
        return self._matrix([self._row(node) for node in self.leading])

    @property
    def H_b(self) -> control.TransferFunction | None:
        """The rows of H on the dependent nodes. `None` if there are none, or no noise."""
        return self._matrix([self._row(node) for node in self.dependent])

    @property
    def H_breve(self) -> control.TransferFunction:
        """H̆ = [H_a, 0; H_b - Γ, I], which is square and monic."""
        rows = [self._row(node) + [_ZERO] * len(self.dependent) for node in self.leading]
        for node in self.dependent:
            dynamic = [(_strictly_proper(num, den), den) for num, den in self._row(node)]
            rows.append(dynamic + [_ONE if other == node else _ZERO for other in self.dependent])
        return matrix_tf(rows, self._values().dt)

    @property
    def minimum_phase(self) -> bool:
        """Whether H_a, and so H̆, has a stable inverse."""
        return not unstable_zeros(self._values(), self.leading).size

    def plot(self, ax: Axes | None = None) -> Axes:
        """The pattern of H. If only the rank was estimated, that of its direct terms."""
        nodes = self.leading + self.dependent
        direct, dynamic = np.zeros((2, len(nodes), self.rank), dtype=bool)
        direct[: self.rank] = np.eye(self.rank, dtype=bool)
        if self.gamma is not None:
            direct[self.rank :] = self.gamma != 0
        if self._monic is not None:
            row_of, column_of = {node: row for row, node in enumerate(nodes)}, self._monic.position
            for (source, node), edge in self._monic.noise_edges.items():
                direct[row_of[node], column_of[source]] |= edge.delay == 0
                dynamic[row_of[node], column_of[source]] = not is_static(edge)
        return plot_pattern(nodes, self.sources, direct, dynamic, ax)

    def blocks(self) -> Iterator[str | Table]:
        nodes = self.rank + len(self.dependent)
        if not self.rank:
            yield "There is no noise."
            return
        yield (
            f"Noise of rank {self.rank} on {nodes} nodes. Leading nodes: {listed(self.leading)}."
            + (" The direct terms on the dependent nodes are Gamma." if self.dependent else "")
        )
        table = self.table()
        if len(table.rows) > MOST_ROWS:
            # Cut short, the table would show only leading nodes, whose direct terms are all 1.
            rows = table.rows[self.rank :] + table.rows[: self.rank]
            cut = [(*row[:3], row[3] and listed(str(row[3]).split(", "), 5)) for row in rows]
            table = Table(table.header, cut)
        yield table
        if self._monic is not None and self._monic.has_noise_values and not self.minimum_phase:
            yield "H_a is not minimum phase, so the sources are not the innovation."

    def table(self) -> Table:
        covariance = self.covariance_breve
        direct = [f"1 {source}" for source in self.sources] + [
            None if self.gamma is None else _combination(self.gamma[row], self.sources)
            for row in range(len(self.dependent))
        ]
        return Table(
            ("node", "role", "variance", "direct term"),
            [
                (
                    node,
                    "leading" if row < self.rank else "dependent",
                    None if covariance is None else float(covariance[row, row]),
                    direct[row],
                )
                for row, node in enumerate(self.leading + self.dependent)
            ],
        )

    def _values(self) -> Model:
        if self._monic is None or not self._monic.has_noise_values:
            raise NetworkError("H has no values yet. Give them, or identify the network first.")
        return self._monic

    def _row(self, node: str) -> list[tuple[Array, Array]]:
        edges = self._values().noise_edges.into(node)
        return [
            (edge.num, edge.den) if isinstance(edge := edges.get(source), Valued) else _ZERO
            for source in self.sources
        ]

    def _matrix(
        self, rows: Sequence[Sequence[tuple[Array, Array]]]
    ) -> control.TransferFunction | None:
        return matrix_tf(rows, self._values().dt) if rows and self.rank else None


def _strictly_proper(num: Array, den: Array) -> Array:
    length = max(len(num), len(den))
    return np.asarray(padded(num, length) - num[0] * padded(den, length))


def _combination(weights: Array, names: Sequence[str]) -> str:
    terms = [f"{weight:.4g} {name}" for weight, name in zip(weights, names, strict=True) if weight]
    return ", ".join(terms) or "none"
