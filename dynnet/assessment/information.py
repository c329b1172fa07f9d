"""The Fisher information of a network's coefficients for one sample, in the frequency domain.

A coefficient of the edge X from signal s to node j changes that node's equation by ``dX s``. The
component of this change in the range of H, whitened by the noise, is the derivative ψ of the
innovation. It gives the information ``Re ∫ ψᴴ ψ dω / 2π``, plus the terms noted in `_integrate`
(Whittle, The analysis of multiple stationary time series, 1953).

The component outside that range would break the exact relation between the nodes that noise of
reduced rank implies, so it constrains the parameters. With U a basis of the changes that keep the
relation and M the information, the constrained Cramér-Rao bound is ``U (Uᵀ M U)⁻¹ Uᵀ`` (Stoica and
Ng, On the Cramér-Rao bound under parametric constraints, 1998).

With noisy sensors, hidden nodes or direct terms the same is done with the readings in place of the
equations, and with the factor of their noise spectrum in place of H.

Algorithm 1 is treated as least squares, row by row, with coloured noise at each node. Its
covariance is the sandwich ``M⁻¹ S M⁻¹``, with M the Hessian of that criterion and S the covariance
of its gradient (Ljung, System Identification: Theory for the User, 1999).
"""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np

from dynnet.assessment.sensitivity import Sensitivity
from dynnet.assessment.spectra import Spectrum, frequency_grid
from dynnet.numerics.arrays import Array, ComplexArray, Mask

Estimator: TypeAlias = Literal["best", "multistep"]

# The frequency grid is doubled from the first size to at most the second,
_FEWEST_POINTS, _MOST_POINTS = 64, 1 << 16
# until the integrals change by less than this fraction. Empirical choices.
_TOLERANCE = 2e-3
# Frequencies are processed in chunks of about this many array entries, to bound the memory.
_VALUES_AT_A_TIME = 1 << 21
# Eigenvalues below this, in a matrix of unit size, are zero.
_ZERO = 1e-12
# A coefficient whose squared projection on a subspace is below this counts as orthogonal to it.
_NO_PART = 1e-9
# Arbitrary frequencies, in radians per sample, at which the generic rank of a spectrum is found.
_ANY_ANGLES = np.array([0.013, 0.37, 1.1, 2.3])


@attrs.frozen(eq=False)
class Bound:
    """N times the covariance of the parameters."""

    covariance: Array
    """Finite throughout, but meaningless for the `unidentifiable` parameters."""
    unidentifiable: Mask
    response_gram: Array
    """The inner products, in the H2 sense, of the derivatives of the edges' responses."""
    settled: bool


def bound(sensitivity: Sensitivity, spectra: Sequence[Spectrum], estimator: Estimator) -> Bound:
    """The bound, on a grid of frequencies that is refined until the integrals settle."""
    points, before = _FEWEST_POINTS, None
    while True:
        integrals = _integrate(sensitivity, spectra, estimator, points)
        now = np.concatenate(
            [
                np.diagonal(integrals.information),
                integrals.energy,
                np.diagonal(integrals.response_gram),
            ]
        )
        settled = before is not None and np.allclose(now, before, rtol=_TOLERANCE, atol=0)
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
    """The squared norm of each coefficient's effect, inside and outside the range of H."""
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
    sensitivity: Sensitivity, spectra: Sequence[Spectrum], estimator: Estimator, points: int
) -> _Integrals:
    model, targets, logged = sensitivity.model, sensitivity.targets, sensitivity.logged
    count, inputs = len(targets), len(model.excitations)
    rank = _noise_rank(sensitivity) if logged else len(model.noise_sources)
    densities = np.array([one.density(points) for one in spectra]).reshape(len(spectra), points).T
    circle = np.exp(1j * frequency_grid(points))
    step = max(1, _VALUES_AT_A_TIME // (count + len(model.position)) ** 2)
    chunks = [slice(start, start + step) for start in range(0, points, step)]

    def power(chunk: slice) -> Array:
        at = sensitivity.responses(circle[chunk], densities[chunk])
        sizes = at.seen if logged else at.signals[:, : len(model.nodes)]
        return np.asarray(np.sum(np.abs(sizes) ** 2, axis=(0, 2)))

    spread = np.sqrt(np.sum([power(chunk) for chunk in chunks], axis=0) / points)
    spread[spread == 0] = 1.0

    information, violation, scatter, gram = np.zeros((4, count, count))
    energy, mean_change = np.zeros(count), np.zeros((count, *[0 if logged else rank] * 2))
    for chunk in chunks:
        at = sensitivity.responses(circle[chunk], densities[chunk])
        derivatives = sensitivity.derivatives(circle[chunk])
        noise = at.seen[:, :, inputs:] / spread[:, None]
        places = at.places / spread[:, None]
        # The signal that each parameter injects, as a response to independent unit sources.
        effects = derivatives[:, :, None] * at.signals[:, sensitivity.sources]
        if logged:
            # Only `rank` linear combinations of the noise sources reach the readings.
            mixes = np.linalg.svd(noise, full_matrices=False)[2][:, :rank].conj().transpose(0, 2, 1)
            noise = noise @ mixes
            effects = np.concatenate([effects[:, :, :inputs], effects[:, :, inputs:] @ mixes], 2)
        products = _gram(effects)
        reach = np.sum(np.abs(places) ** 2, axis=1)[:, targets]
        energy += np.sum(np.sum(np.abs(effects) ** 2, axis=2) * reach, axis=0)
        gram += (derivatives.conj().T @ derivatives).real
        if estimator == "multistep":
            by_row = products.real * (targets[:, None] == targets) / spread[targets] ** 2
            colour = np.sum(np.abs(noise) ** 2, axis=2)
            information += np.sum(by_row, axis=0)
            scatter += np.sum(by_row * colour[:, None, targets], axis=0)
            continue
        parts = (part @ places if logged else part / spread for part in _split(noise))
        seen, outside = (part[:, :, targets].transpose(0, 2, 1) for part in parts)
        information += np.sum(products * _gram(seen), axis=0).real
        violation += np.sum(products * _gram(outside), axis=0).real
        # These two terms of Whittle's formula vanish if the change in the innovation is strictly
        # causal. It is not with a direct term, or an unstable module or inverse of H.
        on_noise = effects[:, :, inputs:]
        crossed = on_noise @ seen.transpose(0, 2, 1)
        information += np.sum(crossed * crossed.transpose(0, 2, 1), axis=0).real
        if not logged:
            mean_change += (seen.transpose(1, 2, 0) @ on_noise.transpose(1, 0, 2)).real
    # If Λ is not among the parameters, project out the changes that are constant over frequency,
    # which an estimate of Λ would absorb.
    constant = (mean_change + mean_change.transpose(0, 2, 1)) / points
    constant = constant.reshape(count, constant.shape[1] ** 2)
    information = information / points - constant @ constant.T / 2
    return _Integrals(
        information, violation / points, scatter / points, energy / points, gram / points
    )


def _noise_rank(sensitivity: Sensitivity) -> int:
    """The rank of the spectrum of the noise in the readings, whatever their units."""
    inputs = len(sensitivity.model.excitations)
    at = sensitivity.responses(np.exp(1j * _ANY_ANGLES), np.ones((len(_ANY_ANGLES), inputs)))
    noise = at.seen[:, :, inputs:]
    for axis in (2, 1):
        sizes = np.linalg.norm(noise, axis=axis, keepdims=True)
        noise = noise / np.where(sizes > 0, sizes, 1.0)
    return int(np.sum(np.linalg.svd(noise, compute_uv=False) > _ZERO, axis=1).max())


def _gram(rows: ComplexArray) -> ComplexArray:
    """At each frequency, the inner products of the rows."""
    return np.asarray(rows.conj() @ rows.transpose(0, 2, 1))


def _split(noise: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """A left inverse of `noise`, and a basis of its left null space, at each frequency."""
    rank = noise.shape[2]
    basis, triangle = np.linalg.qr(noise, mode="complete")
    rows = basis.conj().transpose(0, 2, 1)
    return np.linalg.solve(triangle[:, :rank], rows[:, :rank]), rows[:, rank:]
