"""The ratio of each link and gain to its node's capacity or mass, from that node's equation.

The equation ``s^n x = Σ ratio · (difference across a link, or an input)`` is linear in the ratios,
where n is its order, and a damper's difference is in velocity. It is fitted by least squares under
the declared signs, with the weights iterated as by Sanathanan and Koerner (IEEE TAC, 1963). See
also Kivits and Van den Hof (arXiv:2106.01813).
"""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import optimize

from dynnet.identification.starts.node_spectra import NodeSpectra
from dynnet.model.physical.components import Component
from dynnet.numerics.least_squares import solve_gram

# The rounds of weighted least squares. An empirical choice.
_REWEIGHTINGS = 3


@attrs.frozen
class Ratio:
    """A component divided by the capacity or mass of a `node`. Both are given by index."""

    component: int
    node: int
    value: float
    stderr: float


def ratios_at(spectra: NodeSpectra, node: str) -> Iterator[Ratio]:
    """The ratios in one measured node's equation, each with a sign that its declaration allows."""
    model, (target, columns) = spectra.model, spectra.equation(node)
    signs = {k: _signs(model.components[k]) for k, one in columns.items() if one.any()}
    signs = {place: own for place, own in signs.items() if own}
    if not (signs and target.any()):
        return
    signals = np.array([*(columns[place] for place in signs), target])
    mixing = np.hstack(
        [np.outer(row, own) for row, own in zip(np.eye(len(signs)), signs.values(), strict=True)]
    )
    springs = np.array(
        [model.components[k].quantity in ("conductance", "stiffness") for k in signs]
    )
    speeds, (floor, clear) = np.abs(spectra.s), spectra.sensor(node)
    least = own = np.average(speeds**2, weights=spectra.strength(node)) ** (spectra.order / 2)
    error = np.zeros_like(target)
    for _ in range(_REWEIGHTINGS):
        # Where the sensor's noise dominates, an equation without links has the smallest error. So
        # the error is never taken to be below what that noise must leave.
        noise = floor * (speeds**spectra.order + own) ** 2
        weights = np.sqrt(clear / np.maximum(spectra.band_power(error)[spectra.bands], noise))
        weighted = spectra.without_transients(signals, weights)
        rows = np.hstack([weighted.real, weighted.imag])
        sizes = np.linalg.norm(rows, axis=1) + 1e-300
        upper, ridge = (
            np.asarray(np.linalg.qr((rows / sizes[:, None]).T, "r")),
            1e-7 * np.eye(mixing.shape[1]),
        )
        design, wanted = (
            np.vstack([upper[:, :-1] @ mixing, ridge]),
            np.append(upper[:, -1], 0 * ridge[0]),
        )
        values = (
            mixing
            @ optimize.nnls(design, wanted, maxiter=100 * len(ridge))[0]
            * sizes[-1]
            / sizes[:-1]
        )
        error, own = (weighted[-1] - values @ weighted[:-1]) / weights, max(least, values @ springs)
    alone = np.sqrt(np.mean(np.abs(error * weights) ** 2) / 2) / sizes[:-1]
    inverse = solve_gram(upper[:, :-1].T @ upper[:, :-1], np.eye(len(signs)))
    errors = alone * np.sqrt(np.abs(np.diagonal(inverse)))
    for place, value, stderr, smallest in zip(signs, values, errors, alone, strict=True):
        # A ratio estimated as zero is replaced by the smallest that the data could have shown.
        if np.isfinite(size := value or smallest * signs[place][0]) and size:
            yield Ratio(place, model.nodes.index(node), float(size), float(stderr))


def _signs(component: Component) -> tuple[int, ...]:
    """The signs that a component's value can have."""
    if component.parameter is None:
        return (int(np.sign(component.value)),) * bool(component.value)
    return (1,) * (component.parameter.high > 0) + (-1,) * (component.parameter.low < 0)
