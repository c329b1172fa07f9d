"""Vertex-disjoint paths and smallest cuts, by Menger's theorem."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import attrs

from dynnet.errors import listed

Path: TypeAlias = tuple[str, ...]


@attrs.frozen
class DisjointPaths:
    """A largest set of vertex-disjoint paths, and the proof that there is no larger one."""

    paths: tuple[Path, ...]
    cut: tuple[str, ...]
    """A minimum vertex cut, with one vertex on each path; the one nearest to the targets."""
    starved: frozenset[str]
    """The vertices at which one more source would give one more path."""
    spare: frozenset[str]
    """The targets that some largest set of paths does not end in."""


def disjoint_paths(
    parents: Mapping[str, Sequence[str]], is_source: Callable[[str], bool], targets: Iterable[str]
) -> DisjointPaths:
    """The maximum flow from the sources to `targets` with unit capacity on every vertex.

    Augmenting paths are searched backwards from the targets, so the work stays near them and a
    check of every node of a large network does not take time quadratic in its size.

    Examples
    --------
    >>> found = disjoint_paths({"a": ["r", "s"], "b": ["a"], "c": ["a"]}, "rs".__contains__, "bc")
    >>> found.paths, found.cut
    ((('r', 'a', 'b'),), ('a',))
    """
    targets = list(targets)
    flow = _Flow(parents, is_source)
    for target in targets:
        flow.augment(target)
    following, wanted = flow.following, set(targets)

    inner, paths = set(following.values()), []
    for start in following:
        if start not in inner:
            path = [start]
            while path[-1] not in wanted and (step := following[path[-1]]) is not None:
                path.append(step)
            paths.append(tuple(path))
    order = {target: index for index, target in enumerate(targets)}
    paths.sort(key=lambda path: order[path[-1]])

    # Cut each path where it enters the region that failed searches reached, or else at its end.
    cut = tuple(
        name
        for name, step in following.items()
        if name not in flow.entrances and (name in flow.exits or step is None)
    )
    return DisjointPaths(
        tuple(paths), cut, frozenset(flow.entrances), frozenset(wanted & flow.exits.keys())
    )


@attrs.define
class _Flow:
    """A flow in which each vertex is an entrance and an exit, joined by an arc of capacity 1.

    Vertices that a failed search reached can never lead to a source, so they stay marked.
    """

    parents: Mapping[str, Sequence[str]]
    is_source: Callable[[str], bool]
    following: dict[str, str | None] = attrs.field(factory=dict)
    """For each vertex on a path, the next one; `None` at the path's end."""
    exits: dict[str, str | None] = attrs.field(factory=dict)
    """For each exit that a search reached, the entrance that it came from."""
    entrances: dict[str, str] = attrs.field(factory=dict)
    """For each entrance that a search reached, the exit that it came from."""

    def augment(self, target: str) -> None:
        """Add a path to `target`, rerouting others, if there is room for one."""
        exits, entrances = len(self.exits), len(self.entrances)
        entrance = None if target in self.exits else self._search(target)
        if entrance is None:
            return
        while entrance is not None:
            name = self.entrances[entrance]
            entrance = self.exits[name]
            if entrance == name:
                del self.following[name]
            else:
                self.following[name] = entrance
        while len(self.exits) > exits:
            self.exits.popitem()
        while len(self.entrances) > entrances:
            self.entrances.popitem()

    def _search(self, target: str) -> str | None:
        """Walk the residual graph against its arcs, breadth first, to the entrance of a source."""
        following, exits, entrances = self.following, self.exits, self.entrances
        exits[target] = None
        queue = [target]
        for name in queue:
            # A free vertex can be crossed; one in use is left by undoing the arc out of it.
            step = following.get(name, name)
            if step is None or step in entrances:
                continue
            entrances[step] = name
            if self.is_source(step):
                return step
            for parent in self.parents.get(step, ()):
                if parent not in exits:
                    exits[parent] = step
                    queue.append(parent)
            if step in following and step not in exits:
                exits[step] = step
                queue.append(step)
        return None


def describe_paths(paths: Iterable[Path]) -> str:
    """Paths in words."""
    return listed((" -> ".join(path) for path in paths), 6)


def describe_cut(cut: Sequence[str], excite: Sequence[str], missing: int) -> str:
    """What blocks further paths, and where the `missing` excitations could go, in words."""
    some = "one of " if len(cut) > 1 else ""
    blocked = f"every path passes {some}{listed(cut)}" if cut else "no path arrives"
    if not excite:
        return blocked
    how = "one of " if missing == 1 else f"{missing} nodes among "
    return f"{blocked}; excite {how * (len(excite) > missing)}{listed(excite)}"
