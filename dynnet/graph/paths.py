"""Vertex-disjoint paths and smallest cuts, by Menger's theorem."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import attrs

from dynnet.errors import listed

Path: TypeAlias = tuple[str, ...]
# A vertex is split into an entrance (False) and an exit (True), joined by an arc of capacity 1.
_Half: TypeAlias = tuple[str, bool]


@attrs.frozen
class DisjointPaths:
    """A largest set of vertex-disjoint paths, and the proof that there is no larger one."""

    paths: tuple[Path, ...]
    cut: tuple[str, ...]
    """As many vertices as there are paths, which block every path; the nearest to the targets."""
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
    # For each vertex on a path, the next one; None at the path's end.
    following: dict[str, str | None] = {}
    # What a failed search reached can never lead to a source, so later searches skip it.
    dead: set[_Half] = set()
    for target in targets:
        _augment(parents, is_source, target, following, dead)

    wanted, inner = set(targets), set(following.values())
    paths = []
    for start in following:
        if start not in inner:
            path = [start]
            while path[-1] not in wanted and (step := following[path[-1]]) is not None:
                path.append(step)
            paths.append(tuple(path))
    order = {target: index for index, target in enumerate(targets)}
    paths.sort(key=lambda path: order[path[-1]])

    # Each path is cut where it enters what the failed searches reached, or else at its end.
    cut = [
        name
        for name in following
        if (name, False) not in dead and ((name, True) in dead or following[name] is None)
    ]
    starved = frozenset(name for name, is_exit in dead if not is_exit)
    spare = wanted.intersection(name for name, is_exit in dead if is_exit)
    return DisjointPaths(tuple(paths), tuple(cut), starved, frozenset(spare))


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


def _augment(
    parents: Mapping[str, Sequence[str]],
    is_source: Callable[[str], bool],
    target: str,
    following: dict[str, str | None],
    dead: set[_Half],
) -> None:
    came_from, half = _search(parents, is_source, [target], following, dead)
    if half is None:
        dead.update(came_from)
        return
    while half is not None:
        (name, is_exit), after = half, came_from[half]
        if is_exit and after is None:
            following[name] = None
        elif is_exit and after is not None:
            if after[0] == name:
                del following[name]
            else:
                following[name] = after[0]
        half = after


def _search(
    parents: Mapping[str, Sequence[str]],
    is_source: Callable[[str], bool],
    targets: Sequence[str],
    following: Mapping[str, str | None],
    dead: set[_Half],
) -> tuple[dict[_Half, _Half | None], _Half | None]:
    """Walk the residual graph against its arcs, until the entrance of a source."""
    came_from: dict[_Half, _Half | None] = {(target, True): None for target in targets}
    queue = deque(came_from)
    while queue:
        name, is_exit = half = queue.popleft()
        if is_exit:
            # A free vertex can be crossed; one in use is left by undoing the arc out of it.
            step = following.get(name, name)
            neighbours = [] if step is None else [(step, False)]
        elif is_source(name):
            return came_from, half
        else:
            neighbours = [(parent, True) for parent in parents.get(name, ())]
            if name in following:
                neighbours.append((name, True))
        for neighbour in neighbours:
            if neighbour not in came_from and neighbour not in dead:
                came_from[neighbour] = half
                queue.append(neighbour)
    return came_from, None
