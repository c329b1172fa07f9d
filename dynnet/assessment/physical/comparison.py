"""Two physical networks, component by component."""

import math
from collections.abc import Iterator

import attrs
import numpy as np
from matplotlib.axes import Axes
from scipy import special

from dynnet.assessment.physical.drawing import draw_network
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import NetworkError, checked_chance, counted, listed
from dynnet.model.physical.components import LINKS, NOISE, Component
from dynnet.model.physical.description import PhysicalModel


@attrs.frozen
class Change:
    """One component in a network and in the reference. A value is NaN where there is none.

    Attributes
    ----------
    change
        ``value / reference - 1``.
    z
        ``value - reference``, divided by its standard error.
    changed
        Whether that is significant, given how many components were compared.
    """

    label: str
    quantity: str
    ends: tuple[str, ...]
    value: float
    reference: float
    change: float
    z: float
    changed: bool


@attrs.frozen(repr=False)
class PhysicalComparison(Report):
    """The result of `PhysicalNetwork.compare`. `components` leaves out the noise."""

    _model: PhysicalModel
    components: tuple[Change, ...]
    confidence: float
    _doubtful: bool

    @property
    def changed(self) -> tuple[str, ...]:
        """The labels of the components that differ significantly, the clearest first."""
        return tuple(one.label for one in self._clearest)

    @property
    def changed_links(self) -> tuple[tuple[str, ...], ...]:
        """The ends of the links that changed significantly."""
        return tuple(dict.fromkeys(one.ends for one in self._clearest if one.quantity in LINKS))

    @property
    def _clearest(self) -> list[Change]:
        return sorted((one for one in self.components if one.changed), key=lambda one: -abs(one.z))

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph, with the changed components marked."""
        return draw_network(self._model, ax, "changed", self.changed)

    def blocks(self) -> Iterator[str | Table]:
        found = [
            one.label + f" by {one.change:+.1%}" * math.isfinite(one.change)
            for one in self._clearest
        ]
        level = f"at {100 * self.confidence:.4g}% confidence"
        if found:
            yield f"{counted(len(found), 'component')} changed, {level}: {listed(found, 6)}."
        elif all(math.isnan(one.z) for one in self.components if one.quantity != "inputs"):
            yield "Nothing could be compared. Fix the scale of both networks in the same way."
        else:
            yield f"No component changed significantly, {level}."
        if untested := [one.label for one in self.components if math.isnan(one.z)]:
            yield (f"Not compared, as one network lacks it or its value: {listed(untested, 4)}.")
        if self._doubtful:
            yield (
                "An estimate does not explain its data, so its standard errors are too small and a "
                "change may be false. Compare two records of the sound plant to see what is usual."
            )
        yield self.table()

    def table(self) -> Table:
        rows = (
            (
                one.label,
                one.value,
                one.reference,
                100 * one.change,
                one.z,
                "yes" if one.changed else None,
            )
            for one in self.components
        )
        return Table(("component", "value", "reference", "change %", "z", "changed"), rows)


def compare(
    model: PhysicalModel, reference: PhysicalModel, confidence: float, doubtful: bool
) -> PhysicalComparison:
    """Wald's test of each component's difference, corrected for the number of tests.

    The statistic is ``z = (a - b) / sqrt(σ_a² + σ_b²)``. The correction is from Holm, A simple
    sequentially rejective multiple test procedure, Scandinavian Journal of Statistics, 1979.
    """
    confidence = checked_chance(confidence, "confidence")
    if model.mechanical != reference.mechanical:
        raise NetworkError(
            "One network is thermal and the other mechanical. Compare like with like."
        )
    own, other = _by_place(model), _by_place(reference)
    pairs = [(own.get(key), other.get(key)) for key in own | other]
    scores = np.array([_score(*pair) for pair in pairs])
    # Components that are fixed in both networks do not count towards the number of tests.
    tested = [
        k for k, pair in enumerate(pairs) if np.isfinite(scores[k]) and any(map(_stderr, pair))
    ]
    changed = np.isinf(scores)
    for rank, place in enumerate(sorted(tested, key=lambda k: -abs(scores[k]))):
        if special.erfc(abs(scores[place]) / 2**0.5) * (len(tested) - rank) > 1 - confidence:
            break
        changed[place] = True
    changes = []
    for (first, second), z, flag in zip(pairs, scores.tolist(), changed.tolist(), strict=True):
        one, (new, old) = first or second, (c.value if c else math.nan for c in (first, second))
        assert one is not None
        change = new / old - 1 if old else math.nan
        changes.append(Change(one.label, one.quantity, one.ends, new, old, change, z, flag))
    return PhysicalComparison(model, tuple(changes), confidence, doubtful)


def _by_place(model: PhysicalModel) -> dict[tuple[str, ...], Component]:
    return {
        (one.quantity, *(sorted(one.ends) if one.quantity in LINKS else one.ends)): one
        for one in model.components
        if one.quantity not in NOISE
    }


def _stderr(component: Component | None) -> float:
    """The standard error, which is 0 for a guess or a fixed number."""
    return 0.0 if component is None or math.isnan(component.stderr) else component.stderr


def _score(first: Component | None, second: Component | None) -> float:
    if first is None or second is None or math.isnan(difference := first.value - second.value):
        return math.nan
    if spread := math.hypot(_stderr(first), _stderr(second)):
        return difference / spread
    return 0.0 if math.isclose(first.value, second.value) else math.copysign(math.inf, difference)
