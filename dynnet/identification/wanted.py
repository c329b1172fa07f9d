"""The edges that are asked for, when that is not all of them."""

from collections.abc import Iterable

import attrs

from dynnet.errors import ArgumentTypeError, NetworkError, OptionError, unknown_name
from dynnet.model.declaration import checked_nodes
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, edge_label


@attrs.frozen
class Wanted:
    """The edges to report: whole `rows` with their noise, and single `modules` of G and R."""

    rows: frozenset[str]
    modules: frozenset[EdgeKey] = frozenset()

    @classmethod
    def checked(
        cls, model: Model, modules: Iterable[EdgeKey] | None, rows: Iterable[str] | None
    ) -> "Wanted":
        """From the arguments of `DynamicNetwork.identify`. With neither, every row."""
        if modules is None and rows is None:
            return cls(frozenset(model.nodes))
        if modules is not None and not isinstance(modules, Iterable):
            raise ArgumentTypeError("modules takes a list of (source, target) pairs.")
        wanted = cls(
            frozenset(checked_nodes(model, () if rows is None else rows, "rows")),
            frozenset(_checked_edge(model, key) for key in (() if modules is None else modules)),
        )
        if not wanted.nodes:
            raise OptionError("modules and rows choose nothing. List some, or leave both out.")
        return wanted

    @property
    def nodes(self) -> frozenset[str]:
        """The nodes that a wanted edge enters."""
        return self.rows | {target for _, target in self.modules}

    def includes(self, matrix: str, source: str, target: str) -> bool:
        """Whether an edge is wanted."""
        return target in self.rows or (matrix != "H" and (source, target) in self.modules)


def _checked_edge(model: Model, key: object) -> EdgeKey:
    if not isinstance(key, tuple | list) or len(key) != 2:
        raise ArgumentTypeError(
            f"modules takes a list of (source, target) pairs, and {key!r} is not one."
        )
    pair = str(key[0]), str(key[1])
    edges = model.G if pair in model.G else model.R
    if pair[::-1] in model.G and pair not in edges:
        model.G[pair]  # Raises, and says that edges go from source to target.
    if pair not in edges:
        raise unknown_name(pair, [*model.G, *model.R], "edge")
    if isinstance(edges[pair], Known):
        raise NetworkError(
            f"{edge_label(edges.matrix, pair)} is known, so it is not estimated. Declare it "
            "Unknown(), or leave it out of modules."
        )
    return pair
