"""The data of an identification, with known edges applied and units and offsets removed."""

from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.identification.rounding import Rounding
from dynnet.model.description import EdgeMap, Model
from dynnet.numerics.arrays import Array
from dynnet.numerics.filtering import bounded_filter, free_responses
from dynnet.numerics.least_squares import cholesky
from dynnet.numerics.moments import BorrowedRecord, LagMoments, TrendedSignals, without_trends


@attrs.frozen
class Drive:
    """A measured signal, other than a node, that the ARX model regresses on."""

    row: int
    nodes: frozenset[str]
    """The nodes that it enters."""
    exogenous: bool
    """Whether it stems from excitations, so that its present value may be used."""


@attrs.frozen(eq=False)
class MultistepProblem:
    """One record for each experiment, whose signals have unit variance and no trend.

    The first rows are the nodes. A node's *target* is the node less all that enters it through
    known edges of G and R, in the node's scale; its *drives* are what was taken off.
    """

    model: Model
    records: tuple[TrendedSignals, ...]
    row: Mapping[str, int]
    """The row of each node, and of each excitation with an edge to estimate."""
    scale: Mapping[str, float]
    """The user's units in one unit of each of those rows."""
    targets: tuple[int, ...]
    drives: tuple[Drive, ...]
    rounding: Array
    """The variance of the rounding error in each row."""
    _gram: Array
    mixing: Array
    """Every row as a combination of the nodes, excitations and drives, which come first."""

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Dataset]) -> "MultistepProblem":
        """Prepare experiments that hold every node and excitation."""
        entered: dict[str, set[str]] = {}
        for node in model.nodes:
            for name in model.unknown_inputs(node, [model.R]):
                entered.setdefault(name, set()).add(node)
        names = [*model.nodes, *entered]
        known = [
            (edges, node)
            for edges in (model.R, model.G)
            for node in model.nodes
            if edges.known_into(node)
        ]
        driven = list(dict.fromkeys(node for _, node in known))
        row = {name: index for index, name in enumerate(names)}
        targets = {node: index for index, node in enumerate(driven, len(names) + len(known))}

        records = [_record(model, data, names, known, driven) for data in experiments]
        gram = sum(record.signals @ record.signals.T for record in records)
        spread = np.sqrt(np.diagonal(gram)[: len(names)] / sum(r.samples for r in records))
        owners = [*names, *(node for _, node in known), *driven]
        scales = spread[[row[name] for name in owners]]
        for record in records:
            record.signals[:] /= scales[:, None]

        drives = [Drive(row[name], frozenset(nodes), True) for name, nodes in entered.items()]
        drives += [
            Drive(index, frozenset([node]), edges is model.R)
            for index, (edges, node) in enumerate(known, len(names))
        ]
        mixing = np.eye(len(owners), len(names) + len(known))
        for node, index in targets.items():
            mixing[index, row[node]] = 1.0
        for index, (_, node) in enumerate(known, len(names)):
            mixing[targets[node], index] = -1.0
        rounding = _rounding(
            model, max(experiments, key=lambda data: data.samples), names, known, driven
        )
        return cls(
            model,
            tuple(records),
            row,
            dict(zip(names, spread.tolist(), strict=True)),
            tuple(targets.get(node, row[node]) for node in model.nodes),
            tuple(drives),
            rounding / scales**2,
            np.asarray(gram),
            mixing,
        )

    @property
    def lengths(self) -> list[int]:
        """The number of samples in each experiment."""
        return [record.samples for record in self.records]

    def rows_from(self, start: int) -> int:
        """At least how many equations remain if each record is used from `start` on."""
        return sum(max(r.samples - start - len(r.trends), 0) for r in self.records)

    def moments(self, lags: int) -> LagMoments:
        """The moments of all rows. Those of the targets follow from the others'."""
        count = self.mixing.shape[1]
        records = [BorrowedRecord(tuple(r.signals[:count]), r.trends) for r in self.records]
        return LagMoments.of(records, lags).mixed(self.mixing)

    def drives_of(self, nodes: Iterable[str]) -> list[Drive]:
        """The drives that enter any of `nodes`, less the linearly dependent ones."""
        wanted = set(nodes)
        drives = [drive for drive in self.drives if drive.nodes & wanted]
        if not drives:
            return drives
        gram = self._gram[np.ix_(*[[drive.row for drive in drives]] * 2)]
        new = np.diagonal(cholesky(gram)[0]) ** 2 > 1e-9 * np.diagonal(gram)
        return [drive for drive, keep in zip(drives, new, strict=True) if keep]


def _record(
    model: Model,
    data: Dataset,
    names: Sequence[str],
    known: Sequence[tuple[EdgeMap, str]],
    driven: Sequence[str],
) -> TrendedSignals:
    def centred(name: str) -> Array:
        return np.asarray(data[name] - data[name].mean())

    signals = np.empty((len(names) + len(known) + len(driven), data.samples))
    targets = dict(zip(driven, signals[len(names) + len(known) :], strict=True))
    for name, row in [*zip(names, signals, strict=False), *targets.items()]:
        np.subtract(data[name], data[name].mean(), out=row)
    denominators = {}
    for (edges, node), drive in zip(known, signals[len(names) :], strict=False):
        drive[:] = 0.0
        for name, edge in edges.known_into(node).items():
            drive += bounded_filter(edge.num, edge.den, centred(name))
            denominators[tuple(edge.den)] = edge.den
        targets[node] -= drive

    # A known filter was running before the record began, so its initial state is unknown.
    trends: list[Array] = [np.ones(data.samples)]
    for den in denominators.values():
        if len(den) > 1:
            trends += free_responses(den, data.samples)
    trend_matrix = np.array([trend / np.linalg.norm(trend) for trend in trends])
    return TrendedSignals(without_trends(signals, trend_matrix), trend_matrix)


def _rounding(
    model: Model,
    data: Dataset,
    names: Sequence[str],
    known: Sequence[tuple[EdgeMap, str]],
    driven: Sequence[str],
) -> Array:
    """The variance of the rounding error in each row of `_record`, in the user's units."""
    rounding = Rounding.of(model, data)
    return np.array(
        [rounding.own[name] if name in model.nodes else 0.0 for name in names]
        + [rounding.passed_on(edges, node) for edges, node in known]
        + [rounding.of_target(node) for node in driven]
    )
