"""What a worker is sent: some rows, and only the signals that they read."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.identification.likelihood.equation_error import EquationError
from dynnet.identification.likelihood.records import Record, records_of
from dynnet.identification.parametrisations.polynomials import Part, TermKey
from dynnet.identification.rounding import Rounding
from dynnet.identification.search.penalties import Penalties
from dynnet.model.description import Model
from dynnet.numerics.arrays import ComplexArray

Residual: TypeAlias = tuple[ComplexArray, ...]
"""A node's residual: its spectrum in each record."""


def energy(residual: Iterable[ComplexArray]) -> float:
    """The sum of squares over all records."""
    return sum(float(np.vdot(one, one).real) for one in residual)


@attrs.frozen(eq=False)
class Task:
    """Some rows with their signals.

    Attributes
    ----------
    noise
        The size of the noise at each row, as a variance. Floors are shares of it.
    rounding, target_rounding
        The variance of the rounding error in each input, and in each row's target.
    drifting
        The rows that have a ramp or, in a regression, may have one.
    direct
        The direct terms that a regression holds at these values, as it would bias them.
    """

    part: Part
    records: tuple[Record, ...]
    penalties: Penalties
    noise: Mapping[str, float]
    rounding: Mapping[str, float]
    target_rounding: Mapping[str, float]
    drifting: frozenset[str]
    direct: Mapping[TermKey, float]

    def likelihood(self, floor: float) -> EquationError:
        """The likelihood, with this share of each row's noise as its floor."""
        floors = {node: floor * variance for node, variance in self.noise.items()}
        return EquationError(self.records, floors, drifting=self.drifting)


@attrs.frozen(eq=False)
class NetworkSignals:
    """All signals of a network, and what has been found of its noise so far.

    Attributes
    ----------
    residuals
        Each node's latest residual. A leading node's is the estimate of its noise source.
    """

    records: tuple[Record, ...]
    penalties: Penalties
    rounding: Rounding
    residuals: dict[str, Residual] = attrs.field(factory=dict)
    noise: dict[str, float] = attrs.field(factory=dict)
    drifting: set[str] = attrs.field(factory=set)
    direct: dict[TermKey, float] = attrs.field(factory=dict)

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Dataset]) -> "NetworkSignals":
        """Transform experiments that hold every node and excitation."""
        records = records_of(model, experiments)
        rounding = Rounding.of(model, max(experiments, key=lambda data: data.samples))
        penalties = Penalties.of(EquationError(records, {}).samples, len(model.nodes))
        return cls(records, penalties, rounding)

    @property
    def samples(self) -> int:
        """N, less one for the offset of each record."""
        return self.penalties.samples

    def variance(self, node: str) -> float:
        """The variance of the node's latest residual."""
        return energy(self.residuals[node]) / self.samples

    def task(self, part: Part) -> Task:
        """A task for the part, with its signals and the latest residuals that it imports."""
        imported = sorted(part.imported)
        records = tuple(
            record.needed_by(part, {node: self.residuals[node][index] for node in imported})
            for index, record in enumerate(self.records)
        )
        return Task(
            part,
            records,
            self.penalties,
            {node: self.noise.get(node, 0.0) for node in part.nodes},
            {name: self.rounding.own[name] for name in records[0].signals},
            {node: self.rounding.of_target(node) for node in part.nodes},
            frozenset(node for node in part.nodes if node in self.drifting),
            {key: self.direct[key] for key in part.by_key if key in self.direct},
        )

    def update(self, residuals: Mapping[str, Residual], tolerance: float) -> set[str]:
        """Store residuals. Returns the nodes at which more than a share of the variance changed."""
        moved = set()
        for node, new in residuals.items():
            old = self.residuals.get(node)
            change = np.inf if old is None else energy(a - b for a, b in zip(new, old, strict=True))
            if change > tolerance * energy(new):
                moved.add(node)
            self.residuals[node] = new
        return moved
