"""The graph of a network, with paths, cuts or errors marked on it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, to_hex
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import NullFormatter

from dynnet.display.plots import layout
from dynnet.display.plots.axes import AxesLike, inches_of, legend_below, one_axes, set_title
from dynnet.display.plots.diagram import Diagram, Link, Ring, Shading, Stroke
from dynnet.display.plots.excerpt import MOST_NAMED, excerpt
from dynnet.display.plots.style import (
    BLUE,
    FAINT,
    GREEN,
    GREY,
    INK,
    LITERAL,
    ORANGE,
    PURPLE,
    RED,
    shortened,
)
from dynnet.numerics.arrays import Array, ComplexArray, Indices, Mask

_RADIUS = 0.18
_SOURCE_RADIUS = 0.135
_FITS_INSIDE = 4
_LONGEST = 22
_SMALLEST_FONT = 4.5
# In points to a unit: from here on, a short name fits in a node at the smallest font.
_LEAST_NAMED_SCALE = 22.0
_LEAST_WEIGHT = 0.25
_MOST_BENT = 1500
_CIRCLE = np.exp(2j * np.pi * np.arange(32) / 32)
_SERRATED = np.exp(2j * np.pi * np.arange(20) / 20) * np.tile([1.12, 0.87], 10)
_SQUARE = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
_DIAMOND = np.array([1, 1j, -1, -1j])


@attrs.frozen
class _Pen:
    colour: str
    width: float
    dashes: Any = "solid"


_DASHED = (0, (4, 2))
_STROKES = {
    "path": _Pen(BLUE, 2.6),
    "subject": _Pen(INK, 3.6),
    "fault": _Pen(RED, 2.6, (0, (3, 1))),
    "missing": _Pen(RED, 3.4, (0, (2.5, 1))),
    "spurious": _Pen(PURPLE, 3.8, (0, (1, 1))),
}
# The outline of each role, its marker in the legend, and its pen.
_RINGS = {
    "target": (1.22 * _CIRCLE, "o", _Pen(BLUE, 2.0)),
    "cut": (1.38 * _SQUARE, "s", _Pen(RED, 2.4)),
    "advice": (1.68 * _CIRCLE[2::4], "8", _Pen(GREEN, 2.0, (0, (2, 1)))),
}
# The label of each kind of vertex, its outline, marker, fill and pen.
_KINDS: tuple[tuple[str, Any, str | Path, str, _Pen], ...] = (
    ("node w", _RADIUS * _CIRCLE, "o", "white", _Pen(INK, 1.1)),
    ("hidden node", _RADIUS * _CIRCLE, "o", "#D9D9D9", _Pen(INK, 1.1, (0, (2, 1.5)))),
    (
        "node with a noisy sensor",
        _RADIUS * _SERRATED,
        Path(np.c_[_SERRATED.real, _SERRATED.imag][[*range(20), 0]], closed=True),
        "white",
        _Pen(INK, 1.1),
    ),
    ("excitation r", 0.9 * _SOURCE_RADIUS * _SQUARE, "s", "#CDE8F8", _Pen(BLUE, 1.1)),
    ("noise e", 1.25 * _SOURCE_RADIUS * _DIAMOND, "D", "#FBE5B6", _Pen(ORANGE, 1.1)),
)


def plot_graph(
    diagram: Diagram,
    ax: AxesLike | None = None,
    title: str = "",
    strokes: Sequence[Stroke] = (),
    rings: Sequence[Ring] = (),
    shading: Shading | None = None,
) -> Axes:
    """Draw nodes as circles, excitations as squares and noise sources as diamonds."""
    if len(diagram.nodes) > layout.CROWDED:
        shaded = shading.values if shading else ()
        diagram, note = excerpt(diagram, {*shaded}.union(*(s.edges for s in strokes)), rings)
        drawn = {*diagram.nodes, *diagram.excitations, *diagram.noise_sources}
        rings = [attrs.evolve(r, names=[n for n in r.names if n in drawn]) for r in rings]
        title = f"{title}\n{note}".strip()
    groups = diagram.nodes, diagram.excitations, diagram.noise_sources
    names = [name for group in groups for name in group]
    index = {name: place for place, name in enumerate(names)}
    links = np.array([(index[a], index[b]) for a, b in diagram.edges], dtype=int).reshape(-1, 2)
    count = len(diagram.nodes)
    captioned = max(map(len, names)) > _FITS_INSIDE
    loose = set(diagram.loose)
    firm = np.array([edge not in loose for edge in diagram.edges], dtype=bool)
    points = _positions(count, len(names), links, firm, captioned)
    radii = np.where(np.arange(len(names)) < count, _RADIUS, _SOURCE_RADIUS)
    bends = layout.choose_bends(points, links, count <= layout.CROWDED and len(links) < _MOST_BENT)

    reach = np.append(points, layout.curves(points[links[:, 0]], points[links[:, 1]], bends))
    ax, scale = _framed(ax, reach, 0.55 if captioned else 0.36)
    weight = float(np.clip(scale / 90, _LEAST_WEIGHT, 1.0))
    strokes = [stroke for stroke in strokes if stroke.edges]
    rings = [ring for ring in rings if ring.names]

    pens = _plain_pens(diagram, faint=bool(strokes or rings or shading))
    if shading is not None and shading.values:
        pens |= _shaded_pens(ax, shading, set(diagram.nodes))
    for stroke in strokes:
        pens |= dict.fromkeys(stroke.edges, _STROKES[stroke.role])
    size = min(0.105 * scale, 9.0 if captioned else 11.0)
    stops = radii[links]
    if captioned and size >= _SMALLEST_FONT:
        lengths = np.array([len(shortened(name, _LONGEST)) for name in names])[links[:, 1]]
        widths = np.where(lengths > _FITS_INSIDE, 0.6 * lengths * size / scale, 0.0)
        stops[:, 1] = _short_of_captions(points[links], bends, stops[:, 1], widths, size / scale)
    directed = np.array([edge not in diagram.undirected for edge in diagram.edges], dtype=bool)
    stops[~directed] = radii[links[~directed]]
    _draw_edges(ax, points[links], stops, bends, [pens[e] for e in diagram.edges], directed, weight)
    for group, (label, outline, _, fill, pen) in zip(_by_kind(diagram), _KINDS, strict=True):
        shapes = points[[index[name] for name in group], None] + outline
        _draw_shapes(ax, shapes, attrs.evolve(pen, width=pen.width * weight), fill, label)
    for ring in rings:
        outline, _, pen = _RINGS[ring.role]
        places = [index[name] for name in ring.names]
        # A few marks among very many vertices must still be found.
        sizes = np.maximum(radii[places], 4 / scale if len(places) <= MOST_NAMED else 0)
        shapes = points[places, None] + np.outer(sizes, outline)
        _draw_shapes(
            ax, shapes, attrs.evolve(pen, width=pen.width * weight**0.5), "none", ring.label
        )

    if size >= _SMALLEST_FONT:
        _draw_names(ax, names, points, radii, scale, size)
        middles = layout.curves(points[links[:, 0]], points[links[:, 1]], bends, 3)[:, 1]
        for edge, point in zip(diagram.edges, middles, strict=True):
            if edge in diagram.labels:
                _write(ax, diagram.labels[edge], point + 0.35j * size / scale, 0.75 * size, "top")
    elif scale >= _LEAST_NAMED_SCALE and not captioned and count <= layout.CROWDED:
        for name in diagram.nodes:
            _write(ax, name, points[index[name]], _SMALLEST_FONT, "center_baseline")
        title += "\nThere is no room for the names of the sources" * (len(names) > count)
    else:
        marked = dict.fromkeys(n for r in rings if len(r.names) <= MOST_NAMED for n in r.names)
        for name in marked:
            _write(ax, name, points[index[name]] - 8j / scale, 8, "top")
        others = "other names" if marked else "names"
        title += f"\n{count} nodes: there is no room for the {others}"
    set_title(ax, title.strip())
    legend_below(ax, list(_legend(diagram, pens, strokes, rings)))
    return ax


def _by_kind(diagram: Diagram) -> list[Sequence[str]]:
    """The vertices of each of `_KINDS`."""
    kinds = dict.fromkeys(diagram.hidden, 1) | dict.fromkeys(diagram.noisy, 2)
    nodes = ([node for node in diagram.nodes if kinds.get(node, 0) == kind] for kind in range(3))
    return [*nodes, diagram.excitations, diagram.noise_sources]


def _positions(
    count: int, vertices: int, links: Indices, firm: Mask, captioned: bool
) -> ComplexArray:
    """Only the modules place the nodes, so an estimate looks like the truth."""
    modules = links[links[:, 0] < count]
    targets: list[list[int]] = [[] for _ in range(count, vertices)]
    for source, target in links[links[:, 0] >= count].tolist():
        targets[source - count].append(target)
    nodes = layout.place_nodes(count, links[firm & (links[:, 0] < count)]) * (
        1.15 if captioned else 1.0
    )
    return np.append(nodes, layout.place_sources(nodes, modules, targets, captioned))


def _framed(ax: AxesLike | None, points: ComplexArray, margin: float) -> tuple[Axes, float]:
    """Axes that hold these points, and about how many typographic points a unit is in them."""
    plane = _plane(points)
    low, high = plane.min(axis=0) - margin, plane.max(axis=0) + margin
    extent = high - low
    wanted = extent * min(1.35, 11.5 / extent[0], 10 / extent[1])
    own_figure = ax is None
    ax = one_axes(ax, (max(wanted[0] + 0.4, 6.4), max(wanted[1] + 1.2, 3.0)))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax, 72 * float(np.min((wanted if own_figure else np.array(inches_of(ax))) / extent))


def _plain_pens(diagram: Diagram, faint: bool) -> dict[Link, _Pen]:
    known = set(diagram.known)
    by_source = dict.fromkeys(diagram.excitations, _Pen(FAINT if faint else BLUE, 1.1))
    by_source |= dict.fromkeys(
        diagram.noise_sources, _Pen(FAINT if faint else ORANGE, 0.9, _DASHED)
    )
    module, fixed = _Pen("#A8A8A8" if faint else INK, 1.3), _Pen(GREY, 1.3, "dashdot")
    return {
        edge: by_source.get(edge[0], fixed if edge in known else module) for edge in diagram.edges
    }


def _shaded_pens(ax: Axes, shading: Shading, nodes: Collection[str]) -> dict[Link, _Pen]:
    """Also draws the colour bar. Values beyond it take the colour of its ends."""
    values = np.array(list(shading.values.values()))
    usable = np.log10(values[np.isfinite(values) & (values > 0)])
    top = np.ceil(usable.max()) if usable.size else 0.0
    bottom = np.clip(np.floor(usable.min(initial=top)), top - 4, top - 1)
    norm = LogNorm(10**bottom, 10**top)
    # The palest part of the map would not show on white.
    colours = ListedColormap(colormaps["viridis"](np.linspace(0.88, 0, 128)))
    bar = ax.figure.colorbar(ScalarMappable(norm, colours), ax=ax, shrink=0.6, aspect=30, pad=0.01)
    bar.set_label(shading.label)
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    shares = np.asarray(norm(np.clip(values, 10**bottom, 10**top)))
    return {
        edge: _Pen(to_hex(colours(share)), (1.2 + 1.6 * share) * (1 if edge[0] in nodes else 0.5))
        for edge, share in zip(shading.values, shares.tolist(), strict=True)
    }


def _short_of_captions(
    ends: ComplexArray, bends: Array, radii: Array, widths: Array, height: float
) -> Array:
    """How far from its target each arrow stops, so that the name below does not hide its head."""
    back = (ends[:, 0] - ends[:, 1]) * (1 - 1.4j * bends)
    down = np.maximum(-back.imag / np.abs(back), 1e-9)
    across = np.maximum(np.abs(back.real) / np.abs(back), 1e-9)
    enters = (radii + 0.05) / down
    leaves = np.minimum(enters + 1.1 * height / down, widths / 2 / across)
    hidden = (enters < leaves) & (enters < radii + 0.16)
    return np.where(hidden, np.minimum(leaves, np.abs(back) - 0.3), radii)


def _draw_edges(
    ax: Axes,
    ends: ComplexArray,
    radii: Array,
    bends: Array,
    pens: Sequence[_Pen],
    directed: Mask,
    weight: float,
) -> None:
    """Collections in data units: a patch for each arrow would be far too slow in a large graph."""
    if not pens:
        return
    widths = np.array([pen.width for pen in pens])
    heads = (0.075 + 0.02 * widths) * directed
    speeds = np.maximum(np.abs(ends[:, 1] - ends[:, 0]), 1e-9) * np.hypot(1, 1.8 * bends)
    first, last = radii[:, 0] / speeds, 1 - (radii[:, 1] + 0.02 * directed) / speeds
    shares = np.column_stack([np.linspace(0.8 * first, last - heads / speeds, 20).T, last])
    track = layout.along(ends[:, 0], ends[:, 1], bends, shares)
    base, tip = track[:, -2], track[:, -1]
    arrows = np.column_stack([tip, base + 0.36j * (tip - base), base - 0.36j * (tip - base)])
    # Thick edges are marks, which must stay visible however small the graph is drawn.
    weights = np.where(widths > 2.5, max(weight, 0.7), weight)
    order = np.argsort(widths, kind="stable")
    colours = [pens[place].colour for place in order]
    lines = LineCollection(
        list(_plane(track[order, :-1])),
        colors=colours,
        linewidths=(widths * weights)[order],
        linestyles=[pens[place].dashes for place in order],
        gid="edges",
        zorder=1 if weight > _LEAST_WEIGHT else 3.5,
    )
    ax.add_collection(lines, autolim=False)
    tips = PolyCollection(list(_plane(arrows[order])), facecolors=colours, linewidths=0, zorder=4)
    tips.set_gid("arrowheads")
    ax.add_collection(tips, autolim=False)


def _draw_shapes(ax: Axes, outlines: ComplexArray, pen: _Pen, fill: str, label: str) -> None:
    shapes = PolyCollection(
        list(_plane(outlines)),
        facecolors=fill,
        edgecolors=pen.colour,
        linewidths=pen.width,
        linestyles=[pen.dashes],
        gid=label,
        zorder=3,
    )
    ax.add_collection(shapes, autolim=False)


def _draw_names(
    ax: Axes,
    names: Sequence[str],
    points: ComplexArray,
    radii: Array,
    scale: float,
    size: float,
) -> None:
    for name, point, radius in zip(names, points, radii, strict=True):
        if len(name) > _FITS_INSIDE:
            _write(ax, name, point - 1j * (radius + 0.05), size, "top")
        else:
            fitting = 2.9 * radius * scale / max(len(name), 1)
            _write(ax, name, point, min(size, fitting), "center_baseline")


def _write(ax: Axes, name: str, point: complex, size: float, anchor: str) -> None:
    text = ax.text(
        point.real, point.imag, shortened(name, _LONGEST), size=size, color=INK, **LITERAL
    )
    text.set(ha="center", va=anchor, zorder=5)
    if anchor == "top":
        text.set_path_effects([patheffects.withStroke(linewidth=2.5, foreground="white")])


def _legend(
    diagram: Diagram, pens: Mapping[Link, _Pen], strokes: Sequence[Stroke], rings: Sequence[Ring]
) -> Iterator[Line2D]:
    for group, (label, _, marker, fill, pen) in zip(_by_kind(diagram), _KINDS, strict=True):
        if group:
            size, label = 12 if isinstance(marker, Path) else 8, diagram.wording.get(label, label)
            yield Line2D(
                [], [], ls="", marker=marker, ms=size, mfc=fill, mec=pen.colour, label=label
            )
    if any(pen.dashes == "dashdot" for pen in pens.values()):
        yield Line2D([], [], color=GREY, ls="dashdot", label="known module")
    for stroke in strokes:
        pen = _STROKES[stroke.role]
        yield Line2D([], [], color=pen.colour, lw=pen.width, ls=pen.dashes, label=stroke.label)
    for ring in rings:
        _, marker, pen = _RINGS[ring.role]
        yield Line2D(
            [], [], ls="", marker=marker, ms=11, mew=2, mfc="none", mec=pen.colour, label=ring.label
        )


def _plane(points: ComplexArray) -> Array:
    return np.stack([points.real, points.imag], axis=-1)
