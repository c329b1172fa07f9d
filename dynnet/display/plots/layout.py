"""Where the vertices of a graph go, and how its edges bend. Nothing here is random.

Points are complex numbers, in units of the least distance between two nodes.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from dynnet.numerics.arrays import Array, ComplexArray, Indices

CROWDED = 150
"""Beyond so many nodes, nothing is moved or bent to keep clear of the rest."""

_MOST_FOR_STRESS = 1200
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_BENDS = np.array([0.0, 0.1, -0.1, 0.2, -0.2, 0.32, -0.32, 0.45, -0.45, 0.6, -0.6])
# Both edges of a loop bend to their own left, and so away from each other.
_LOOP_BENDS = np.array([0.16, 0.24, 0.32, 0.45, 0.6])
_CLEARANCE = 0.26
_ORBIT = np.outer([0.52, 0.68], np.exp(2j * np.pi * np.arange(24) / 24)).ravel()


def place_nodes(count: int, links: Indices) -> ComplexArray:
    """Positions whose distances follow those in the graph. `links` has a row for each edge."""
    if count < 3:
        return np.asarray(1.4 * np.arange(count), dtype=complex)
    graph = sparse.csr_matrix((np.ones(len(links)), tuple(links.T)), shape=(count, count))
    if count > _MOST_FOR_STRESS:
        return _in_rows(csgraph.reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))
    distances = csgraph.shortest_path(graph, directed=False, unweighted=True)
    apart = np.isinf(distances)
    distances[apart] = distances[~apart].max() + 1
    # A long chain then curls up, where it would have shrunk to fit across the page.
    distances = np.minimum(distances, max(1.1 * np.sqrt(count), 6.0))
    small = count <= CROWDED
    points = _least_stress(distances, 200 if small else 20)
    return _spread(1.3 * points) if small else points * np.sqrt(count) / (1.4 * points.std())


def place_sources(
    nodes: ComplexArray, links: Indices, targets: Sequence[Sequence[int]], captioned: bool
) -> ComplexArray:
    """Each source beside the first of its `targets`, where there is most room.

    If the vertices are `captioned`, the space below each is kept free too.
    """
    homes = np.array([nodes[own[0]] if own else nodes[0] for own in targets], dtype=complex)
    if len(nodes) > CROWDED:
        return np.asarray(homes + 0.4 * np.exp(1j * _GOLDEN_ANGLE * np.arange(len(targets))))
    shape = np.array([0, -0.27j, -0.22 - 0.27j, 0.22 - 0.27j] if captioned else [0j])
    taken = np.add.outer(nodes, shape).ravel()
    lines = curves(nodes[links[:, 0]], nodes[links[:, 1]], np.zeros(len(links))).ravel()
    placed = np.zeros(len(targets), dtype=complex)
    for index, (home, own) in enumerate(zip(homes, targets, strict=True)):
        options = home + _ORBIT
        room = _nearest(np.add.outer(options, shape), taken).min(axis=1)
        goal = np.mean(nodes[list(own[1:])]) if len(own) > 1 else 2 * home - nodes.mean()
        score = (
            3 * np.minimum(room, 0.3 if captioned else 0.45)
            + np.minimum(_nearest(options, lines[np.abs(lines - home) < 1]), 0.28)
            - 0.04 * np.abs(options - goal)
            - 0.4 * np.abs(_ORBIT)
        )
        placed[index] = options[np.argmax(score.round(9))]
        taken = np.append(taken, placed[index] + shape)
    return placed


def choose_bends(points: ComplexArray, links: Indices, avoid: bool) -> Array:
    """For each edge, the least bend with which it keeps clear of other vertices, if to `avoid`."""
    pairs = {(start, end) for start, end in links.tolist()}
    bends = np.zeros(len(links))
    for index, (start, end) in enumerate(links.tolist()):
        options = _LOOP_BENDS if (end, start) in pairs else _BENDS
        bends[index] = options[0]
        if avoid:
            tried = curves(points[[start]], points[[end]], options, 40)
            others = np.delete(points, [start, end])
            length = abs(points[end] - points[start])
            others = others[np.abs(others - tried[0, 20]) < length + 0.3]
            room = np.minimum(_nearest(tried, others).min(axis=1), _CLEARANCE)
            bends[index] = options[np.argmax(room - 0.04 * np.sqrt(length) * np.abs(options))]
    return bends


def curves(starts: ComplexArray, ends: ComplexArray, bends: Array, steps: int = 20) -> ComplexArray:
    """Points along each edge, one edge to a row."""
    return along(starts, ends, bends, np.linspace(0, 1, steps)[None])


def along(starts: ComplexArray, ends: ComplexArray, bends: Array, shares: Array) -> ComplexArray:
    """The points at these `shares` of each edge's parabola."""
    bulge = 2j * bends[:, None] * shares * (1 - shares)
    return np.asarray(starts[:, None] + (ends - starts)[:, None] * (shares + bulge))


def _nearest(points: ComplexArray, others: ComplexArray) -> Array:
    return np.asarray(np.abs(points[..., None] - others).min(axis=-1, initial=np.inf))


def _least_stress(distances: Array, iterations: int) -> ComplexArray:
    """Stress majorisation from classical scaling, turned so that the first node is on the left."""
    count = len(distances)
    centred = distances**2 - np.mean(distances**2, axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    # Symmetric graphs have repeated eigenvalues, whose vectors would be up to the LAPACK build.
    centred -= np.diag(1e-3 * np.linspace(0, 1, count) ** 2)
    sizes, vectors = linalg.eigh(-centred / 2, subset_by_index=(count - 2, count - 1))
    vectors = vectors * np.sqrt(np.abs(sizes)) * np.where(np.arange(count) @ vectors < 0, -1, 1)
    nudge = 0.05 * np.exp(1j * _GOLDEN_ANGLE * np.arange(count))
    points = vectors[:, 1] + 1j * vectors[:, 0] + nudge
    weights = 1 / (distances + np.diag(np.full(count, np.inf))) ** 2
    inverse = linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / count)
    for _ in range(iterations):
        ratios = weights * distances / np.maximum(np.abs(points[:, None] - points), 1e-9)
        plane = np.column_stack([points.real, points.imag])
        points = inverse @ (ratios.sum(axis=1)[:, None] * plane - ratios @ plane) @ [1, 1j]
    points = points * np.exp(-0.5j * np.angle(np.sum(points**2)))
    return np.asarray(points if points[0].real <= 0 else -points)


def _spread(points: ComplexArray) -> ComplexArray:
    """Push apart the points that are too close."""
    for _ in range(200):
        offsets = points[:, None] - points
        gaps = np.maximum(np.abs(offsets), 1e-9)
        points = points + 0.3 * np.sum(offsets / gaps * np.maximum(1.25 - gaps, 0), axis=1)
    return points


def _in_rows(order: Indices) -> ComplexArray:
    """A square filled to and fro, so that neighbours in `order` are neighbours in it."""
    width = int(np.ceil(np.sqrt(len(order))))
    rows, columns = np.divmod(np.argsort(order), width)
    return np.asarray(np.where(rows % 2, width - 1 - columns, columns) - 1j * rows)
