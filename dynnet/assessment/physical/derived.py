"""What follows from a physical network's components: its modes and its heat loss."""

import math
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from dynnet.assessment.physical.uncertainty import Uncertainty
from dynnet.errors import NetworkError, OptionError, unknown_name
from dynnet.model.declaration import checked_names
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.equations import StateEquations, slopes, with_complex_steps
from dynnet.numerics.arrays import Array

# A pole below this fraction of the fastest counts as zero: that of an insulated body (first value)
# or a floating mass (second). Rounding splits the latter's double pole by the root of the
# precision.
_STILL = 1e-13, 1e-6


@attrs.frozen(repr=False)
class Derived:
    """A `value` with its `stderr`. Both are NaN if the data do not determine it."""

    value: float
    stderr: float

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        if math.isnan(self.value):
            return "not determined"
        return f"{self.value:.6g}" + f" ± {self.stderr:.2g}" * (self.stderr > 0)


@attrs.frozen
class Mode:
    """A resonance: its natural `frequency` in cycles per unit of time, and its `damping_ratio`."""

    frequency: Derived
    damping_ratio: Derived


def modes(
    model: PhysicalModel, uncertainty: Uncertainty | None
) -> tuple[tuple[Derived, ...], tuple[Mode, ...]]:
    """The time constants of the real poles, and the resonances. The slowest come first.

    A pole λ with right and left eigenvectors v and w moves by ``wᵀ dA v``.
    """
    equations, values = StateEquations(model, ()), model.settings("Each mode")
    n = len(model.nodes) * (1 + model.mechanical)
    poles, vectors = np.linalg.eig(equations.continuous(values).matrix[:n, :n])
    stepped, sizes = _stepped(model, values)
    changes = np.zeros((n, len(sizes)), dtype=complex)
    if uncertainty is not None and len(sizes):
        moved = slopes(equations.continuous(stepped).matrix)[:, :n, :n] @ vectors
        changes = np.einsum("ij,kji->ik", np.linalg.pinv(vectors), moved) / sizes
    speeds = np.abs(poles)
    order = [k for k in np.argsort(speeds) if speeds[k] > _STILL[model.mechanical] * speeds.max()]
    constants, resonances = [], []
    for pole, change in zip(poles[order].astype(complex), changes[order], strict=True):
        speed, faster = abs(pole), (pole.conjugate() * change).real / abs(pole)
        if not model.mechanical or pole.imag == 0:
            constants.append(derived(1 / speed, -faster / speed**2, uncertainty))
        elif pole.imag > 0:
            ratio = max(-pole.real / speed, 0.0)
            frequency = derived(speed / (2 * np.pi), faster / (2 * np.pi), uncertainty)
            damping = derived(ratio, -(change.real + ratio * faster) / speed, uncertainty)
            resonances.append(Mode(frequency, damping))
    return tuple(constants), tuple(resonances)


def heat_loss(
    model: PhysicalModel, nodes: Iterable[str] | None, uncertainty: Uncertainty | None
) -> Derived:
    """See `PhysicalNetwork.heat_loss_coefficient`.

    It is ``Σ g (x_a - x_b)²`` over the links at the steady temperatures x, which minimise that sum.
    So its derivative by a link's conductance g is ``(x_a - x_b)²``.
    """
    if model.mechanical:
        raise NetworkError("A mechanical network has no heat loss. Its modes are in .modes.")
    held = model.measured if nodes is None else checked_names(nodes, "nodes")
    if not held:
        raise OptionError("nodes is empty. List at least one node, or leave it out.")
    for node in set(held).difference(model.nodes):
        raise unknown_name(node, model.nodes, "node")
    values = model.settings("The heat-loss coefficient")
    incidence = np.array(
        [
            [
                (c.quantity == "conductance") * ((n == c.ends[0]) - (n == c.ends[-1]))
                for n in model.nodes
            ]
            for c in model.components
        ],
        dtype=float,
    )
    warm = np.isin(model.nodes, held)
    roots, drops = np.sqrt(np.abs(values)), incidence[:, warm].sum(axis=1)
    drops -= (
        incidence[:, ~warm]
        @ np.linalg.lstsq(incidence[:, ~warm] * roots[:, None], drops * roots, rcond=None)[0]
    )
    squares = np.where(np.abs(drops) > 1e-9, drops**2, 0.0)
    gradient = np.array([squares[list(group)].sum() for group in model.parameters])
    return derived(float(values @ squares), gradient, uncertainty)


def derived(value: float, gradient: Array, uncertainty: Uncertainty | None) -> Derived:
    """A function of θ with its standard error, if θ has a covariance."""
    if uncertainty is None:
        return Derived(float(value), math.nan)
    stderr = float(uncertainty.stderr(gradient[None])[0])
    return Derived(math.nan if math.isnan(stderr) else float(value), stderr)


def derived_rows(
    model: PhysicalModel, uncertainty: Uncertainty | None
) -> Sequence[tuple[str, Derived]]:
    """The heat-loss coefficient, resonances and time constants, each with its name."""
    constants, resonances = modes(model, uncertainty)
    rows = (
        [] if model.mechanical else [("heat-loss coefficient", heat_loss(model, None, uncertainty))]
    )
    for number, mode in enumerate(resonances, 1):
        rows += [
            (f"natural frequency {number}", mode.frequency),
            (f"damping ratio {number}", mode.damping_ratio),
        ]
    return [*rows, *((f"time constant {number}", one) for number, one in enumerate(constants, 1))]


def _stepped(model: PhysicalModel, values: Array) -> tuple[Array, Array]:
    parameters = model.parameters_of(values)
    sizes = np.where(parameters != 0, np.abs(parameters), 1.0)
    return model.values_at(with_complex_steps(parameters, sizes)), sizes
