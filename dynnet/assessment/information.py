"""The Fisher information of a network's coefficients for one sample, in the frequency domain.

A coefficient of the edge X from signal s to node j moves the node's equation by ``dX s``. The part
of that which lies in the range of H is seen against the noise, and gives information. The part
outside it breaks the exact relation between the nodes that noise of reduced rank implies, so such a
change is ruled out altogether. The bound is the inverse of the information on the changes that
remain: the constrained Cramér-Rao bound.

Algorithm 1 is least squares, row by row, against noise of each node's own colour. Its covariance is
the usual sandwich of the same integrals.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np
from scipy.sparse import csgraph

from dynnet.assessment.spectra import Spectrum, frequency_grid
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Parametrised, Valued
from dynnet.model.realisation import valued_edges
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, ComplexArray, Mask

Estimator: TypeAlias = Literal["best", "multistep"]

_FEWEST_POINTS, _MOST_POINTS = 64, 1 << 16
_SETTLED = 2e-3
_VALUES_AT_A_TIME = 1 << 21
# Eigenvalues below this, in a matrix of unit size, are zero.
_ZERO = 1e-12
# A coefficient with less than this part in a subspace has none.
_NO_PART = 1e-9


@attrs.frozen
class Coefficient:
    """One free coefficient: that of q^-`lag` in the numerator or denominator of an edge."""

    matrix: str
    key: EdgeKey
    polynomial: Literal["num", "den"]
    lag: int


def free_coefficients(model: Model, fixed_direct: Sequence[str]) -> list[Coefficient]:
    """Those of all parametrised edges, less the direct terms of H on the nodes `fixed_direct`."""
    return [
        Coefficient(edges.matrix, key, polynomial, lag)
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
class Bound:
    """N times the covariance of the coefficients."""

    covariance: Array
    """Finite throughout; it means nothing for the `unidentifiable` ones."""
    unidentifiable: Mask
    response_gram: Array
    """The inner products, in the H2 sense, of the derivatives of the edges' responses."""
    settled: bool


def bound(
    model: Model,
    coefficients: Sequence[Coefficient],
    spectra: Sequence[Spectrum],
    estimator: Estimator,
) -> Bound:
    """The bound, on a grid of frequencies that is refined until the integrals settle."""
    points, before = _FEWEST_POINTS, None
    while True:
        integrals = _integrate(model, coefficients, spectra, estimator, points)
        now = np.concatenate(
            [
                np.diagonal(integrals.information),
                integrals.energy,
                np.diagonal(integrals.response_gram),
            ]
        )
        settled = before is not None and np.allclose(now, before, rtol=_SETTLED, atol=0)
        if settled or points >= _MOST_POINTS:
            covariance, unidentifiable = _invert(integrals)
            if estimator == "multistep":
                covariance = covariance @ integrals.scatter @ covariance
            return Bound(covariance, unidentifiable, integrals.response_gram, settled)
        points, before = 2 * points, now


@attrs.frozen(eq=False)
class _Integrals:
    information: Array
    violation: Array
    """The Gram matrix of the parts outside the range of H."""
    scatter: Array
    """For Algorithm 1, the covariance of the gradient of its least-squares criterion."""
    energy: Array
    """The squared size of each coefficient's whole effect."""
    response_gram: Array


def _invert(integrals: _Integrals) -> tuple[Array, Mask]:
    scale = 1 / np.sqrt(np.where(integrals.energy > 0, integrals.energy, 1.0))
    sizes, directions = np.linalg.eigh(integrals.violation * np.outer(scale, scale))
    free = directions[:, sizes < _ZERO]
    free[np.sum(free**2, axis=1) < _NO_PART] = 0.0
    information = integrals.information * np.outer(scale, scale)
    # Nodes differ widely in their ratio of signal to noise, so the free directions are rescaled
    # until they are orthonormal in each coefficient's own information.
    own = np.abs(np.diagonal(information))
    weights = np.sqrt(np.maximum(own, 1.0))
    basis = np.linalg.qr(weights[:, None] * free)[0] * np.any(free, axis=1, keepdims=True)
    sizes, directions = np.linalg.eigh(basis.T @ (information / np.outer(weights, weights)) @ basis)
    seen = sizes > _ZERO
    unseen = np.sum((basis @ directions[:, ~seen]) ** 2, axis=1) > _NO_PART
    root = (scale / weights)[:, None] * (basis @ directions[:, seen]) / np.sqrt(sizes[seen])
    return root @ root.T, unseen


def _integrate(
    model: Model,
    coefficients: Sequence[Coefficient],
    spectra: Sequence[Spectrum],
    estimator: Estimator,
    points: int,
) -> _Integrals:
    count, rank = len(coefficients), len(model.noise_sources)
    signals = model.nodes + model.excitations + model.noise_sources
    place = {name: index for index, name in enumerate(signals)}
    sources, targets = (
        np.array([place[c.key[end]] for c in coefficients], dtype=int) for end in (0, 1)
    )
    densities = np.array([one.density(points) for one in spectra]).reshape(len(spectra), points).T
    circle = np.exp(1j * frequency_grid(points))
    step = max(1, _VALUES_AT_A_TIME // (count + len(signals)) ** 2)
    chunks = [slice(start, start + step) for start in range(0, points, step)]

    power = sum(
        np.sum(np.abs(_responses(model, circle[c], densities[c])[1]) ** 2, axis=(0, 2))
        for c in chunks
    )
    spread = np.sqrt(np.asarray(power)[: len(model.nodes)] / points)
    spread[spread == 0] = 1.0

    information, violation, scatter, gram = np.zeros((4, count, count))
    energy, mean_change = np.zeros(count), np.zeros((count, rank, rank))
    for chunk in chunks:
        noise, signal = _responses(model, circle[chunk], densities[chunk])
        derivatives = _derivatives(model, coefficients, circle[chunk])
        # What each coefficient adds to its node's equation, in terms of independent unit sources.
        effects = derivatives[:, :, None] * signal[:, sources]
        products = _gram(effects)
        energy += np.sum(np.abs(effects) ** 2, axis=(0, 2)) / spread[targets] ** 2
        gram += (derivatives.conj().T @ derivatives).real
        if estimator == "multistep":
            by_row = products.real * (targets[:, None] == targets) / spread[targets] ** 2
            colour = np.sum(np.abs(noise) ** 2, axis=2) / spread**2
            information += np.sum(by_row, axis=0)
            scatter += np.sum(by_row * colour[:, None, targets], axis=0)
            continue
        seen, outside = (part[:, :, targets].transpose(0, 2, 1) for part in _split(noise, spread))
        information += np.sum(products * _gram(seen), axis=0).real
        violation += np.sum(products * _gram(outside), axis=0).real
        # These two terms of Whittle's formula vanish if the change in the innovation is strictly
        # causal. It is not with a direct term, or an unstable module or inverse of H.
        on_noise = effects[:, :, len(model.excitations) :]
        crossed = on_noise @ seen.transpose(0, 2, 1)
        information += np.sum(crossed * crossed.transpose(0, 2, 1), axis=0).real
        mean_change += (seen.transpose(1, 2, 0) @ on_noise.transpose(1, 0, 2)).real
    # Λ is estimated too, and takes up any change that is the same at all frequencies.
    constant = (mean_change + mean_change.transpose(0, 2, 1)).reshape(count, rank * rank) / points
    information = information / points - constant @ constant.T / 2
    return _Integrals(
        information, violation / points, scatter / points, energy / points, gram / points
    )


def _gram(rows: ComplexArray) -> ComplexArray:
    """At each frequency, the inner products of the rows."""
    return np.asarray(rows.conj() @ rows.transpose(0, 2, 1))


def _responses(
    model: Model, circle: ComplexArray, densities: Array
) -> tuple[ComplexArray, ComplexArray]:
    """H Λ^½, and the nodes, excitations and noise in terms of independent unit sources."""
    count, excitations = len(model.nodes), len(model.excitations)
    external = excitations + len(model.noise_sources)
    offsets = {"G": 0, "R": count, "H": count + excitations}
    edges = np.zeros((len(circle), count, count + external), dtype=complex)
    for matrix in model.matrices:
        for (source, target), edge in matrix.valued().items():
            column = offsets[matrix.matrix] + model.position[source]
            edges[:, model.position[target], column] = rational.evaluate(edge.num, edge.den, circle)
    roots = np.zeros((len(circle), external, external))
    roots[:, range(excitations), range(excitations)] = np.sqrt(densities)
    roots[:, excitations:, excitations:] = _noise_root(model)
    drive = edges[:, :, count:] @ roots
    nodes = np.linalg.solve(np.eye(count) - edges[:, :, :count], drive)
    # Pivoting leaves rounding errors where no path is, and they would pass for a signal.
    paths = csgraph.shortest_path(edges[0, :, :count] != 0, unweighted=True)
    nodes *= np.isfinite(paths) @ np.any(drive, axis=0)
    return drive[:, :, excitations:].astype(complex), np.concatenate([nodes, roots], axis=1)


def _noise_root(model: Model) -> Array:
    covariance = model.noise_covariance
    return np.zeros((0, 0)) if covariance is None else np.asarray(np.linalg.cholesky(covariance))


def _derivatives(
    model: Model, coefficients: Sequence[Coefficient], circle: ComplexArray
) -> ComplexArray:
    edges = valued_edges(model)
    derivatives = np.zeros((len(circle), len(coefficients)), dtype=complex)
    for column, coefficient in enumerate(coefficients):
        edge = edges[coefficient.key]
        derivatives[:, column] = (
            rational.evaluate(np.ones(1), edge.den, circle) / circle**coefficient.lag
        )
        if coefficient.polynomial == "den":
            derivatives[:, column] *= -rational.evaluate(edge.num, edge.den, circle)
    return derivatives


def _split(noise: ComplexArray, spread: Array) -> tuple[ComplexArray, ComplexArray]:
    """Maps from a change in the nodes' equations to unit innovations, and to what must be zero."""
    rank = noise.shape[2]
    basis, triangle = np.linalg.qr(noise / spread[:, None], mode="complete")
    rows = basis.conj().transpose(0, 2, 1) / spread
    return np.linalg.solve(triangle[:, :rank], rows[:, :rank]), rows[:, rank:]
