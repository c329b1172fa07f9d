"""A physical network as a table of its components, and of what follows from them."""

import math
from collections.abc import Iterator, Sequence

import attrs
from matplotlib.axes import Axes

from dynnet.assessment.physical.derived import Derived, derived, derived_rows
from dynnet.assessment.physical.drawing import draw_network
from dynnet.assessment.physical.uncertainty import Ambiguity, Uncertainty
from dynnet.display.report import Report
from dynnet.display.table import Cell, Rounded, Table
from dynnet.errors import counted, listed
from dynnet.model.physical.components import LINKS, NOISE, Component
from dynnet.model.physical.description import PhysicalModel

# A link is supported if it is this many standard errors above zero: about a 95 % interval.
_SUPPORTED = 2.0
_MOST_DERIVED = 13

# An estimate within this share of its standard error from a bound counts as on it.
_AT_BOUND = 0.02


def unsupported(model: PhysicalModel) -> tuple[str, ...]:
    """The labels of the estimated links that are less than two standard errors above zero."""
    return tuple(one.label for one in model.of(*LINKS) if one.value < _SUPPORTED * one.stderr)


def is_at_bound(one: Component) -> bool:
    """Whether an estimate ended at one of its bounds."""
    if one.parameter is None:
        return False
    return (
        min(one.value - one.parameter.low, one.parameter.high - one.value) < _AT_BOUND * one.stderr
    )


@attrs.frozen(repr=False)
class PhysicalSummary(Report):
    """The result of `PhysicalNetwork.summary`: every component, and an estimate's warnings."""

    _model: PhysicalModel
    _uncertainty: Uncertainty | None = None
    _ambiguities: tuple[Ambiguity, ...] = ()
    _notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph, with the links marked that the data do not support."""
        return draw_network(self._model, ax, "not supported", unsupported(self._model))

    def blocks(self) -> Iterator[str | Table]:
        model = self._model
        yield f"A {headline(model)}."
        yield from self.tables()
        yield from self._noise()
        yield from self._signals()
        yield from self._notes
        for warning in self.warnings:
            yield f"Warning: {warning}"

    def tables(self) -> Iterator[str | Table]:
        """The components except the noise and, if all have values, the derived quantities."""
        components = [one for one in self._model.components if one.quantity not in NOISE]
        yield self._printed(components)
        if all(one.setting is not None or one.quantity == "offsets" for one in components):
            yield from self._derived()

    def table(self) -> Table:
        lacking = unsupported(self._model)
        rows = (
            (c.label, c.quantity, *(*c.ends, None)[:2], c.value, c.stderr, _remark(c, lacking))
            for c in self._model.components
        )
        return Table(
            ("component", "quantity", "first", "second", "value", "stderr", "remark"), rows
        )

    def _printed(self, components: list[Component]) -> Table:
        lacking = unsupported(self._model)
        rows = [
            (c.label, *_figures(c.value, c.stderr), _remark(c, lacking) or "") for c in components
        ]
        return self._table("component", rows, "remark")

    def _table(self, name: str, rows: Sequence[tuple[Cell, ...]], *more: str) -> Table:
        """A table of values, with columns for the standard errors only if there is an estimate."""
        header = (name, "value", "std. error", "%", *more)
        if self._uncertainty is None:
            return Table(header[:2] + more, [row[:2] + row[4:] for row in rows])
        return Table(header, rows)

    def _derived(self) -> Iterator[str | Table]:
        model, found = self._model, list(derived_rows(self._model, self._uncertainty))
        shown, parameters = (
            found[:_MOST_DERIVED],
            model.parameters_of(model.settings("The summary")),
        )
        for combination in (one for group in self._ambiguities for one in group.combinations):
            shown.append(
                (combination.label(model), derived(*combination.at(parameters), self._uncertainty))
            )
        if shown:
            yield self._table(
                "derived", [(name, *_figures(one.value, one.stderr)) for name, one in shown]
            )
        if len(found) > _MOST_DERIVED:
            yield f"The faster modes are in .{'modes' if model.mechanical else 'time_constants'}."
        yield (
            "Frequencies are in cycles per unit of time."
            if model.mechanical
            else f"The heat loss is with {listed(map(repr, model.measured), 4)} one degree above "
            "the boundaries."
        )

    def _noise(self) -> Iterator[str]:
        for quantity, title in zip(
            NOISE, ("Disturbance intensities", "Sensor noise variances"), strict=True
        ):
            if own := self._model.of(quantity):
                sizes = (f"{one.ends[0]} {_level(one)}" for one in own)
                if all(_level(one) == "unknown" for one in own):
                    yield f"{title} are unknown at {listed((one.ends[0] for one in own), 12)}."
                else:
                    yield f"{title}: {listed(sizes, 12)}."

    def _signals(self) -> Iterator[str]:
        model = self._model
        parts = [f"Hidden, with no sensor: {listed(model.hidden, 20)}."] * bool(model.hidden)
        parts += [f"Boundaries, read from the data: {listed(model.boundaries, 20)}."] * bool(
            model.boundaries
        )
        if model.measures:
            kinds = dict.fromkeys(model.measured + model.boundaries, "position") | dict(
                model.measures
            )
            for kind in dict.fromkeys(kinds.values()):
                parts.append(f"Logged as {kind}: {listed(n for n in kinds if kinds[n] == kind)}.")
        parts += [f"The excitations are {model.hold} between samples."] * bool(model.excitations)
        yield from [" ".join(parts)] * bool(parts)


def headline(model: PhysicalModel) -> str:
    """The kind and the size of a network in a few words."""
    nodes = counted(len(model.nodes), "node") + f" ({len(model.hidden)} hidden)" * bool(
        model.hidden
    )
    links = counted(len({frozenset(one.ends) for one in model.of(*LINKS)}), "link")
    kind = "mechanical" if model.mechanical else "thermal"
    text = f"{kind} network of {nodes}, {links}, {counted(len(model.excitations), 'excitation')}"
    return text + ("" if model.dt is None else f", dt={model.dt:g}")


def _figures(value: float, stderr: float) -> tuple[Cell, Cell, Cell]:
    """The value rounded to suit its standard error, that error, and the error in percent."""
    if not stderr > 0 or not value:
        return Rounded(value, 5), Rounded(stderr or math.nan, 2), None
    digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2, 2), 8)
    percent = 100 * stderr / abs(value)
    return (
        Rounded(value, digits),
        Rounded(stderr, 2),
        Rounded(percent, 2) if percent < 100 else None,
    )


def _level(one: Component) -> str:
    if one.setting is None or not one.determined:
        return "unknown"
    return (
        "about 0"
        if one.value < _AT_BOUND * one.stderr
        else repr(Derived(float(f"{one.value:.3g}"), one.stderr))
    )


def _remark(one: Component, lacking: tuple[str, ...]) -> str | None:
    if one.parameter is None:
        return "fixed"
    remarks = [f"shared as {one.parameter.name!r}"] * (one.parameter.name is not None)
    if not one.determined:
        remarks.append("not determined")
    elif math.isnan(one.stderr):
        remarks.append("to be estimated" if one.setting is None else "guess")
    elif one.label in lacking:
        remarks.append("not supported")
    elif is_at_bound(one):
        remarks.append("at its bound")
    return ", ".join(remarks) or None
