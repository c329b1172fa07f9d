"""The covariance of a physical network's parameters, and their unidentifiable combinations."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Literal

import attrs
import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from dynnet.errors import counted, listed
from dynnet.model.physical.components import INERTIA, NOISE
from dynnet.model.physical.description import PhysicalModel
from dynnet.numerics.arrays import Array, Indices, Mask, frozen

# An eigenvalue of an information matrix with unit diagonal that rounding cannot tell from zero.
_SINGULAR = 1e-11
# Relative to its terms, a smaller change along a singular direction is rounding error.
_UNMOVED = 1e-4
# Largest group in which all pairs of parameters are searched for an identifiable combination.
_MOST_PAIRED = 12


@attrs.frozen(eq=False)
class Uncertainty:
    """The uncertainty of the parameters θ, in the user's units.

    Along the rows of `singular`, θ can move without any effect on the data. `spread` is a
    generalised inverse of the information, and so gives the variance of any function of θ that is
    constant along those rows.
    """

    spread: Array
    singular: Array

    @classmethod
    def of(cls, information: Array, sizes: Array, structural: Array) -> "Uncertainty":
        """From the information on ``θ / sizes``, and the directions known to be singular."""
        scale = np.sqrt(np.maximum(np.diagonal(information), 0.0))
        scale[scale == 0] = 1.0
        known = linalg.orth((structural / sizes * scale).T) if len(structural) else structural.T
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale) + known @ known.T)
        lost, units = values < _SINGULAR, sizes / scale
        found = vectors[:, lost].T * (np.linalg.norm(vectors[:, lost], axis=1) > _UNMOVED)
        kept = vectors[:, ~lost] * units[:, None]
        return cls(
            frozen(kept / values[~lost] @ kept.T), frozen(np.vstack([structural, found * units]))
        )

    @property
    def determined(self) -> Mask:
        """For each parameter, whether the data determine it."""
        return np.asarray(~self.singular.any(axis=0))

    @property
    def covariance(self) -> Array:
        """The covariance of θ, with NaN for the parameters that are not determined."""
        return np.where(np.outer(self.determined, self.determined), self.spread, np.nan)

    def stderr(self, gradients: Array) -> Array:
        """The standard error ``sqrt(gᵀ Σ g)`` for each gradient g; NaN if not determined."""
        variances = np.einsum("ij,jk,ik->i", gradients, self.spread, gradients, optimize=True)
        return np.where(are_unmoved(gradients, self.singular), np.sqrt(np.abs(variances)), np.nan)


def are_unmoved(gradients: Array, directions: Array) -> Mask:
    """For each gradient, whether it is orthogonal to all `directions`, up to rounding."""
    terms = np.abs(gradients) @ np.abs(directions.T)
    return np.asarray(np.all(np.abs(gradients @ directions.T) <= _UNMOVED * terms, axis=1))


@attrs.frozen
class Combination:
    """The ratio, sum, difference or product of two parameters, by their places in θ."""

    operator: Literal["/", "+", "-", "×"]
    first: int
    second: int

    def label(self, model: PhysicalModel) -> str:
        """The combination, written with the labels of the components."""
        first, second = (model.estimated[k].label for k in (self.first, self.second))
        return f"{first} {self.operator} {second}"

    def at(self, parameters: Array) -> tuple[float, Array]:
        """Its value and its gradient."""
        a, b, gradient = parameters[self.first], parameters[self.second], 0 * parameters
        value, *slopes = {
            "+": (a + b, 1, 1),
            "-": (a - b, 1, -1),
            "×": (a * b, b, a),
            "/": (a / b, 1 / b, -a / b**2),
        }[self.operator]
        gradient[[self.first, self.second]] = slopes
        return float(value), gradient


@attrs.frozen
class Ambiguity:
    """Parameters that can change together without any effect on the data.

    Attributes
    ----------
    components
        Their labels.
    lacking
        How many of them must be fixed to determine the rest.
    is_scale
        Whether it is the overall scale that is lacking, so that only their ratios are determined.
    text
        What is determined of them, and the remedy.
    """

    components: tuple[str, ...]
    lacking: int
    is_scale: bool
    text: str
    combinations: tuple[Combination, ...] = attrs.field(repr=False)


def ambiguities(model: PhysicalModel, parameters: Array, singular: Array) -> Iterator[Ambiguity]:
    """The groups of parameters that the `singular` directions at this θ move together."""
    if not len(singular):
        return
    sizes = np.where(parameters != 0, np.abs(parameters), 1.0)
    relative = singular / sizes
    basis = linalg.orth((relative / np.linalg.norm(relative, axis=1, keepdims=True)).T)
    projector, moved = basis @ basis.T, singular.any(axis=0)
    groups = csgraph.connected_components(np.abs(projector) > 1e-9)[1]
    for group in dict.fromkeys(groups[moved].tolist()):
        places = np.flatnonzero((groups == group) & moved)
        # A group of noise levels alone does not affect the components, and is not reported.
        if any(model.estimated[k].quantity not in NOISE for k in places):
            yield _ambiguity(
                model, np.where(parameters != 0, parameters, 1.0), singular, projector, places
            )


def _ambiguity(
    model: PhysicalModel, parameters: Array, singular: Array, projector: Array, places: Indices
) -> Ambiguity:
    own = projector[np.ix_(places, places)]
    lacking = max(round(float(np.trace(own))), 1)
    scale = np.sign(parameters[places]) * [
        1 + (model.estimated[k].quantity == "disturbed") for k in places
    ]
    shown = [k for k in places.tolist() if model.estimated[k].quantity not in NOISE]
    labels = [model.estimated[k].label for k in shown]
    has_scale = len(shown) > 1 and bool(np.allclose(own @ scale, scale, atol=1e-3))
    found = tuple(_determined(parameters, singular, shown))
    if has_scale and lacking == 1:
        text = (
            f"Only the ratios of {listed(labels, 4)} can be identified, as nothing fixes their "
            f"overall scale. Give one of them as a number, such as {labels[0]}, or add an input "
            "whose gain is known."
        )
        return Ambiguity(tuple(labels), 1, True, text, found)
    if lacking >= len(places):
        text = f"The sensors show nothing of {listed(labels, 6)}. "
    else:
        names = listed((one.label(model) for one in found), 3)
        count = counted(max(len(shown) - lacking, 1), "combination")
        text = f"Of {listed(labels, 6)}, only {count} can be identified"
        text += (
            f", such as {names}" * bool(found) + ". " + "Nothing fixes their scale. " * has_scale
        )
    pivots = linalg.qr(projector[:, shown], mode="r", pivoting=True)[1][:lacking]
    ends = {end for k in shown for end in model.estimated[k].ends}
    hidden = [node for node in model.hidden if node in ends]
    inert = any(model.estimated[k].quantity in INERTIA for k in shown)
    remedy = (
        f"put a sensor on {'one of ' * (len(hidden) > 1)}{listed(map(repr, hidden), 3)}"
        if hidden
        else "declare fewer offsets"
        if all(model.estimated[k].quantity == "offsets" for k in shown)
        else "excite these nodes"
        if inert
        else "vary the signals concerned, each in its own way"
    )
    text += f"Fix {listed((labels[k] for k in sorted(pivots)), 4)}, or {remedy}."
    return Ambiguity(tuple(labels), lacking, False, text, found)


def _determined(parameters: Array, singular: Array, places: Sequence[int]) -> Iterator[Combination]:
    """Identifiable combinations of two parameters, at most one for each second parameter.

    In a large group, only pairs with the first parameter are tried.
    """
    reached: set[int] = set()
    few = len(places) <= _MOST_PAIRED
    for first, second in combinations(places, 2) if few else ((places[0], k) for k in places[1:]):
        options = (
            Combination("/", second, first),
            Combination("+", first, second),
            Combination("-", first, second),
            Combination("×", first, second),
        )
        gradients = np.array([one.at(parameters)[1] for one in options])
        unmoved = are_unmoved(gradients, singular)
        if second not in reached and unmoved.any():
            reached.add(second)
            yield options[int(unmoved.argmax())]
