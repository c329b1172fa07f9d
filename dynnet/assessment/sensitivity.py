"""How a network's signals depend on each of its parameters, frequency by frequency.

Every signal is a row of responses to independent unit sources: the excitations, the noise, and the
noise of each sensor. To first order, changing a parameter injects one filtered signal at one place,
so its effect has rank one. An edge's coefficient injects the edge's source into the equation of its
target. The "outputs" below are the readings or the equation errors.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import attrs
import numpy as np
from scipy.sparse import csgraph

from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Parametrised, Valued
from dynnet.model.realisation import valued_edges
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray, Indices


@attrs.frozen
class FreeCoefficient:
    """One free coefficient: that of q^-`lag` in the numerator or denominator of an edge."""

    matrix: str
    key: EdgeKey
    polynomial: Literal["num", "den"]
    lag: int


def free_coefficients(model: Model, fixed_direct: Sequence[str]) -> list[FreeCoefficient]:
    """The coefficients of parametrised edges, less H's direct terms on `fixed_direct` nodes."""
    return [
        FreeCoefficient(edges.matrix, key, polynomial, lag)
        for edges in model.matrices
        for key, edge in edges.items()
        if isinstance(edge, Parametrised)
        for polynomial, lags in _lags(edge, edges is model.H and key[1] in fixed_direct)
        for lag in lags
    ]


def _lags(edge: Valued, fixed_direct: bool) -> Iterator[tuple[Literal["num", "den"], range]]:
    yield "num", range(max(edge.delay, fixed_direct), len(edge.num))
    yield "den", range(1, len(edge.den))


@attrs.frozen(eq=False)
class EdgeResponses:
    """Frequency responses of a network, indexed by frequency first."""

    signals: ComplexArray
    """The nodes, excitations and noise sources, then Λ⁻¹ e and Σ⁻¹ s, in the unit sources."""
    places: ComplexArray
    """The outputs' response to a signal added at each equation, noise source and noisy sensor."""
    seen: ComplexArray
    """The outputs' response to each unit source."""


@attrs.frozen(eq=False)
class Sensitivity:
    """The parameters of a network, and how each affects the outputs.

    If `logged`, the outputs are the readings, and the `coefficients` are followed by the nonzero
    entries of Λ and by the sensor variances. Otherwise the outputs are the equation errors.
    """

    model: Model
    coefficients: Sequence[FreeCoefficient]
    logged: bool
    sources: Indices
    targets: Indices
    """For each parameter, its row of `signals` and its column of `places` in `EdgeResponses`."""

    @classmethod
    def of(
        cls, model: Model, coefficients: Sequence[FreeCoefficient], logged: bool
    ) -> "Sensitivity":
        """The sensitivity of a model with values to these `coefficients`."""
        names = model.nodes + model.excitations + model.noise_sources
        place = {name: index for index, name in enumerate(names)}
        ends = [(place[one.key[0]], place[one.key[1]]) for one in coefficients]
        if logged:
            covariance = _covariance(model)
            sizes = np.sqrt(covariance.diagonal())
            pairs = np.argwhere(np.tril(np.abs(covariance) > 1e-12 * np.outer(sizes, sizes)))
            ends += [(len(names) + j, len(model.nodes) + i) for i, j in pairs.tolist()]
        return cls(model, coefficients, logged, *np.array(ends, dtype=int).reshape(-1, 2).T)

    def derivatives(self, circle: ComplexArray) -> ComplexArray:
        """The filter through which each parameter adds its signal."""
        edges = valued_edges(self.model)
        # A variance enters both factors of the spectrum, hence 1/2. An off-diagonal covariance is
        # only rescaled by that, which does not affect the other parameters' bounds.
        derivatives = np.full((len(circle), len(self.sources)), 0.5, dtype=complex)
        for column, one in enumerate(self.coefficients):
            edge = edges[one.key]
            derivatives[:, column] = rational.evaluate(np.ones(1), edge.den, circle)
            derivatives[:, column] /= circle**one.lag
            if one.polynomial == "den":
                derivatives[:, column] *= -rational.evaluate(edge.num, edge.den, circle)
        return derivatives

    def responses(self, circle: ComplexArray, densities: Array) -> EdgeResponses:
        """The responses at the points `circle`, given the excitations' spectral `densities`."""
        model = self.model
        count, inputs, rank = len(model.nodes), len(model.excitations), len(model.noise_sources)
        root = np.linalg.cholesky(_covariance(model))
        roots = np.zeros((len(circle), inputs + len(root), inputs + len(root)))
        roots[:, range(inputs), range(inputs)] = np.sqrt(densities)
        roots[:, inputs:, inputs:] = root
        modules, external = np.split(_edges(model, circle), [count], axis=2)
        drive, loop = external @ roots, np.eye(count) - modules
        # Pivoting leaves rounding errors where no path is, and they would pass for a signal.
        paths = np.isfinite(csgraph.shortest_path(modules[0] != 0, unweighted=True))
        nodes = np.linalg.solve(loop, drive) * (paths @ np.any(drive, axis=0))
        signals = [nodes, roots[:, : inputs + rank]]
        if not self.logged:
            places = np.broadcast_to(np.eye(count, dtype=complex), loop.shape)
            return EdgeResponses(np.concatenate(signals, axis=1), places, drive)
        scores = np.zeros_like(roots[:, inputs:])
        scores[:, :, inputs:] = np.linalg.inv(root).T
        closed = np.linalg.inv(loop) * paths
        passed = closed @ external
        for column, node in enumerate(model.sensor_variances, inputs + rank):
            passed[:, model.position[node], column] += 1.0
        rows = [model.position[node] for node in model.measured]
        places = np.concatenate([closed, passed[:, :, inputs:]], axis=2)[:, rows]
        return EdgeResponses(np.concatenate([*signals, scores], 1), places, passed[:, rows] @ roots)


def _covariance(model: Model) -> Array:
    """The joint covariance of the noise sources and then the sensors' noise."""
    rank = len(model.noise_sources)
    covariance = np.diag([1.0] * rank + list(model.sensor_variances.values()))
    if model.noise_covariance is not None:
        covariance[:rank, :rank] = model.noise_covariance
    return covariance


def _edges(model: Model, circle: ComplexArray) -> ComplexArray:
    """[G, R, H], and then the modules that read each noisy sensor."""
    names = model.nodes + model.excitations + model.noise_sources
    columns = {name: index for index, name in enumerate(names)}
    sensors = {node: index for index, node in enumerate(model.sensor_variances, len(names))}
    edges = np.zeros((len(circle), len(model.nodes), len(names) + len(sensors)), dtype=complex)
    for (source, target), edge in valued_edges(model).items():
        response = rational.evaluate(edge.num, edge.den, circle)
        edges[:, model.position[target], columns[source]] = response
        if edge.reads_sensor and source in sensors:
            edges[:, model.position[target], sensors[source]] = response
    return edges
