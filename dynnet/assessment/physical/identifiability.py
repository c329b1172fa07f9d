"""Which components the sensors and inputs determine, from the declaration alone.

The data determine the transfer matrix from the excitations to the sensors, and the spectrum of the
noise. A parameter is locally identifiable if every direction of θ that changes it also changes one
of the two (Bellman and Åström, On structural identifiability, Mathematical Biosciences, 1970). That
is tested at random values, so the result holds for almost all values.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import attrs
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import linalg

from dynnet.assessment.physical.drawing import draw_network
from dynnet.assessment.physical.uncertainty import Ambiguity, ambiguities
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import counted, listed
from dynnet.model.physical.components import NOISE
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.edits import at_values
from dynnet.model.physical.equations import StateEquations, slopes, with_complex_steps
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.recursion import transposed

# Tolerances for rounding. Below the first, a relative singular value of the sensitivities is zero.
# Below the second, a parameter has no part in the null space.
_RANK_TOLERANCE, _NULL_SPACE_TOLERANCE = 1e-11, 1e-6


@attrs.frozen(repr=False)
class PhysicalIdentifiability(Report):
    """The result of `PhysicalNetwork.check_identifiability`.

    Attributes
    ----------
    unidentifiable
        The labels of the components that no experiment with these sensors and inputs determines.
    ambiguities
        Those components in groups, each with its identifiable combinations and the remedy.
    through_noise
        The components that only the disturbances reveal. Weak disturbances give poor estimates.
    """

    _model: PhysicalModel
    unidentifiable: tuple[str, ...]
    ambiguities: tuple[Ambiguity, ...]
    through_noise: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether every component that is to be estimated can be."""
        return not self.unidentifiable

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph, with the unidentifiable components marked."""
        return draw_network(self._model, ax, "not identifiable", self.unidentifiable)

    def blocks(self) -> Iterator[str | Table]:
        table = self.table()
        if not table.rows:
            yield "Every component is fixed. To ask about all of them, check network.freed()."
            return
        count = counted(len(table.rows), "component")
        if self.ok:
            yield f"These sensors and inputs identify all {count}."
        else:
            yield f"These sensors and inputs do not identify {len(self.unidentifiable)} of {count}."
        yield from (one.text for one in self.ambiguities)
        if twins := interchangeable(self._model):
            yield about_interchangeable(twins)
        if self.through_noise:
            yield (
                f"Only the disturbances reveal {listed(self.through_noise, 6)}. If those are weak, "
                "add an input or a sensor nearby."
            )
        yield table

    def table(self) -> Table:
        verdicts = dict.fromkeys(self.through_noise, "through the disturbances")
        verdicts |= dict.fromkeys(self.unidentifiable, "no")
        free = (c for c in self._model.components if not c.fixed and c.quantity not in NOISE)
        return Table(
            ("component", "identifiable"), [(c.label, verdicts.get(c.label, "yes")) for c in free]
        )


def check_identifiability(model: PhysicalModel) -> PhysicalIdentifiability:
    """See `PhysicalNetwork.check_identifiability`."""
    generic = _generic(model)
    parameters = generic.parameters_of(generic.settings("This check"))
    response, spectrum = _sensitivities(generic, parameters, parameters, model.measured)
    singular, by_response = (
        _singular(rows) for rows in (np.vstack([response, spectrum]), response)
    )

    def labels(moved: ArrayLike) -> tuple[str, ...]:
        places = sorted(place for k in np.flatnonzero(moved) for place in model.parameters[k])
        return tuple(c.label for k in places if (c := model.components[k]).quantity not in NOISE)

    lost = singular.any(axis=0)
    return PhysicalIdentifiability(
        model,
        labels(lost),
        tuple(ambiguities(model, parameters, singular * parameters)),
        labels(by_response.any(axis=0) & ~lost & bool(model.excitations)),
    )


def interchangeable(model: PhysicalModel) -> tuple[tuple[str, str], ...]:
    """The pairs of hidden nodes that are declared alike, so that their estimates can swap."""

    def declared(names: Mapping[str, str]) -> dict[object, object]:
        return {
            (one.quantity, frozenset(names.get(end, end) for end in one.ends)): (
                attrs.evolve(one.parameter, guess=None) if one.parameter else one.setting
            )
            for one in model.components
        }

    def has_own_estimate(node: str) -> bool:
        own = (one for one in model.components if node in one.ends and one.quantity not in NOISE)
        return any(one.parameter and one.parameter.name is None for one in own)

    same, pairs = declared({}), combinations(filter(has_own_estimate, model.hidden), 2)
    return tuple((a, b) for a, b in pairs if declared({a: b, b: a}) == same)


def about_interchangeable(pairs: Sequence[tuple[str, str]]) -> str:
    """The message about interchangeable hidden nodes, with its remedy."""
    return (
        f"The hidden nodes {listed((f'{a!r} and {b!r}' for a, b in pairs), 3)} are in like places, "
        "so no data tell which has which components. Give bounds that tell them apart."
    )


def singular_directions(model: PhysicalModel, parameters: Array, sizes: Array, dt: float) -> Array:
    """The directions at this θ that change neither the response nor the noise spectrum.

    Their number is that at random values of θ.
    """
    generic = _generic(model)
    usual = generic.parameters_of(generic.settings("This check"))
    anywhere = _singular(np.vstack(_sensitivities(generic, usual, usual, model.measured)))
    moved, result = anywhere.any(axis=0), np.zeros(anywhere.shape)
    if len(result):
        rows = np.vstack(_sensitivities(model, parameters, sizes, model.measured, dt))[:, moved]
        lengths = np.linalg.norm(rows, axis=0) + 1e-14
        result[:, moved] = (
            np.linalg.svd(rows / lengths, full_matrices=False)[2][-len(result) :] / lengths
        )
    return np.asarray(result * sizes)


def undetermined_nodes(
    model: PhysicalModel, parameters: Array, sizes: Array, singular: Array
) -> list[str]:
    """The hidden nodes whose response to the excitations the `singular` directions change."""
    found = []
    for node in model.hidden if len(singular) else ():
        rows, directions = _sensitivities(model, parameters, sizes, (node,))[0], singular / sizes
        changes, terms = rows @ directions.T, np.abs(rows) @ np.abs(directions.T)
        if np.any(np.linalg.norm(changes, axis=0) > 1e-3 * np.linalg.norm(terms, axis=0)):
            found.append(node)
    return found


def _generic(model: PhysicalModel) -> PhysicalModel:
    """The model with random values near 1, but for those that are fixed at zero."""
    values = np.exp(np.random.default_rng(0).uniform(-0.5, 0.5, len(model.components)))
    values *= [0.3 if one.quantity == "damping" else 1.0 for one in model.components]
    return at_values(model, values * [not (c.fixed and not c.setting) for c in model.components])


def _singular(rows: Array) -> Array:
    """A basis of the null space of `rows`, one direction to a row."""
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    directions = vectors[values < _RANK_TOLERANCE * max(values.max(initial=0.0), 1.0)]
    return np.asarray(directions * (np.linalg.norm(directions, axis=0) > _NULL_SPACE_TOLERANCE))


def _sensitivities(
    model: PhysicalModel, parameters: Array, sizes: Array, outputs: tuple[str, ...], dt: float = 1.0
) -> tuple[Array, Array]:
    """The derivatives of the response T and of the noise spectrum Φ by ``θ / sizes``.

    Each row is the gradient of ``aᵀ T(s) b`` or ``aᵀ Φ(s) c`` at one s, for random vectors a, b, c.
    """
    if not len(parameters):
        return np.zeros((0, 0)), np.zeros((0, 0))
    equations, generator = StateEquations(model, outputs), np.random.default_rng(0)
    stepped = model.values_at(with_complex_steps(parameters, sizes))
    system, count = equations.continuous(stepped), len(parameters) + 4
    n, M, noise = system.order, system.matrix[0].real, system.intensity[0].real
    rates = np.abs(np.linalg.eigvals(M[:n, :n]))
    rates = np.append(rates[rates > 1e-6 * rates.max()], [] if rates.any() else 1 / dt)
    s = generator.choice(rates, count) * np.exp(generator.uniform(-0.5, 0.5, count) + 1.45j)
    ahead, behind = (
        np.linalg.inv(sign * s[:, None, None] * np.eye(n) - M[:n, :n]) for sign in (1, -1)
    )
    a, c = generator.standard_normal((2, count, len(outputs)))
    b = generator.standard_normal((count, M.shape[1] - n)) / (
        np.linalg.norm(M[:, n:], axis=0) + 1e-300
    )
    b[:, -1] = 0.0
    b[:, ~M[:, n:].any(axis=0)] = 0.0

    def each(matrices: ComplexArray | Array, vectors: ComplexArray | Array) -> ComplexArray:
        return np.asarray((matrices @ vectors[..., None])[..., 0])

    def between(left: ComplexArray, matrices: Array, right: ComplexArray) -> ComplexArray:
        """``left[k] @ matrices[j] @ right[k]``, by k and j."""
        outer, flat = (
            (left[:, :, None] * right[:, None]).reshape(count, -1),
            matrices.reshape(len(matrices), -1).T,
        )
        return np.asarray(outer.real @ flat + 1j * (outer.imag @ flat))

    left, right = (
        np.hstack([each(transposed(R), v @ M[n:, :n]), v]) for R, v in ((ahead, a), (behind, c))
    )
    pushes = b @ M[:n, n:].T + s[:, None] * (b @ system.rates[0, :n].real.T)
    dM, sensors = slopes(system.matrix), slopes(equations.sensor_variances(stepped))
    response = between(left, dM, np.hstack([each(ahead, pushes), b]))
    response += between(left, slopes(system.rates), s[:, None] * b)
    spectrum = between(left, slopes(system.intensity), right) + dt * (a * c) @ sensors.T
    spectrum += between(left, dM[..., :n], each(ahead, right @ noise[:, :n]))
    spectrum += between(right, dM[..., :n], each(behind, left @ noise[:, :n]))

    def as_rows(rows: ComplexArray) -> Array:
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        return np.vstack([rows.real, rows.imag])

    # An offset shows in the levels, unless another equilibrium of the states makes up for it.
    offsets = [one.quantity == "offsets" for one in model.estimated]
    levels = linalg.null_space(M[:, :n].T).T @ dM[..., -1].T * offsets
    return np.vstack([as_rows(response), levels]), as_rows(spectrum)
