"""The steady-state Kalman filter of a sparse system, by the Chandrasekhar recursion.

From a known state, the covariance P of the prediction error grows by ``L Lᵀ`` in each step, and L
has no more columns than there are noise inputs (Morf, Sidhu and Kailath, IEEE TAC, 1974). Only ``P
Cᵀ`` is kept, so a step takes ``states × outputs²`` operations and no matrix of states by states is
formed.
"""

from typing import TypeAlias

import attrs
import numpy as np
from scipy import linalg, sparse

from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import cholesky, invert_lower
from dynnet.numerics.observer import mirroring_covariance
from dynnet.numerics.state_space import FEW_STATES, System

Matrix: TypeAlias = Array | sparse.csr_array

# The recursion ends when a step adds less than this share to the variance of any innovation:
# with few states, and with many. The predictions lose about the square of what is left out.
_TOLERANCES = 1e-12, 1e-4
# The most steps of the recursion, with few states and with many. Empirical choices.
_MOST_STEPS = 20_000, 300
# The number and length of the random simulations that test decay and visibility. Empirical.
_PROBES = 4
_PROBE_STEPS = 200


@attrs.frozen(eq=False)
class InnovationForm:
    """``x(t+1) = A x + B u + K ε`` with readings ``y = (C x + D u)[measured] + ε``.

    The innovation ε is white. The best estimate of the outputs is ``C x + D u`` before the
    readings of that sample are known, and ``J ε`` more after.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    measured: Indices
    K: Array
    J: Array
    covariance: Array
    whitening: Array
    """The inverse of the Cholesky factor of `covariance`."""
    _variances: Array
    _growth: Array
    """The outputs' error variances and L, where the recursion ended."""

    @classmethod
    def of(
        cls, system: System, noise: System, sensors: sparse.csr_array, measured: Indices, steps: int
    ) -> "InnovationForm":
        """The filter for records of `steps` samples.

        `noise` has the states of `system`, and white inputs of unit variance. `sensors` is the
        direct effect of those inputs on the readings, in addition to their effect on the outputs.
        """
        A, B, C, D = attrs.astuple(system, recurse=False)
        few = A.shape[0] <= FEW_STATES
        if few:
            A, B, C, D = system.dense()
        seen, direct = C[measured], (noise.D[measured] + sensors).toarray()
        # The covariances of the next state, the outputs and the readings with the innovation.
        ahead, present, covariance = noise.B @ direct.T, noise.D @ direct.T, direct @ direct.T
        whitening = _whitening(covariance)
        growth = noise.B @ linalg.qr((whitening @ direct).T)[0][:, len(measured) :]
        variances = np.asarray(noise.D.power(2).sum(axis=1)).ravel()
        for _ in range(min(steps, _MOST_STEPS[not few])):
            outputs, moved = C @ growth, A @ growth
            white = whitening @ outputs[measured]
            if _is_settled(A, seen, whitening, growth, white, _TOLERANCES[not few]):
                break
            shrink = _whitening(np.eye(white.shape[1]) + white.T @ white)
            growth = (moved - ahead @ (whitening.T @ white)) @ shrink.T
            added = outputs @ outputs[measured].T
            ahead, present = ahead + moved @ outputs[measured].T, present + added
            covariance, variances = covariance + added[measured], variances + (outputs**2).sum(1)
            whitening = _whitening(covariance)

        def form() -> InnovationForm:
            root = _whitening(covariance)
            gains = ahead @ (root.T @ root), present @ (root.T @ root)
            return cls(A, B, C, D, measured, *gains, covariance, root, variances, growth)

        result = form()
        if A.shape[0] and (few or result._grows()):
            # From a known state, the recursion misses unstable poles that no noise excites.
            loop = np.asarray(A - result.K @ seen)
            readings = sparse.csr_array(seen).toarray()
            mirroring = mirroring_covariance(loop, readings, covariance, 1 + 1 / steps)
            spread, shown = mirroring @ readings.T, sparse.csr_array(C).toarray()
            variances = variances + np.sum((shown @ mirroring) * shown, axis=1)
            ahead, present = ahead + A @ spread, present + C @ spread
            covariance = covariance + seen @ spread
            result = form()
        return result

    def error_variances(self, steps: int) -> Array:
        """The variance of each output's one-step prediction error, after `steps` samples.

        The recursion in `of` ends once the innovations have converged. It is continued here,
        because the error in states that the readings do not show may keep growing.
        """
        variances, growth, seen = self._variances, self._growth, self.C[self.measured]
        delays = min(len(self.K), _PROBE_STEPS)
        for step in range(min(steps, _MOST_STEPS[len(self.K) > FEW_STATES])):
            variances = variances + (added := np.sum((self.C @ growth) ** 2, axis=1))
            growth = self.A @ growth - self.K @ (seen @ growth)
            if step >= delays and np.all(added * steps <= _TOLERANCES[1] * variances):
                break
        return variances

    def visibility(self) -> Array:
        """Roughly, the sum of squares that a unit error in each state adds to the white ε."""
        generator, seen = np.random.default_rng(0), self.C[self.measured]
        costates = np.zeros((self.A.shape[0], _PROBES))
        for _ in range(_PROBE_STEPS):
            probes = self.whitening.T @ generator.standard_normal((len(self.measured), _PROBES))
            costates = self.A.T @ costates + seen.T @ (probes - self.K.T @ costates)
        return np.asarray(np.mean(costates**2, axis=1))

    def _grows(self) -> bool:
        """Whether an error in the filter's state is still growing after many steps."""
        state, seen = np.random.default_rng(0).standard_normal(len(self.K)), self.C[self.measured]
        rates = []
        for _ in range(_PROBE_STEPS):
            state = self.A @ state - self.K @ (seen @ state)
            if not (size := np.linalg.norm(state)):
                return False
            state /= size
            rates.append(np.log(size))
        return bool(sum(rates[_PROBE_STEPS // 2 :]) > 0)


def _whitening(covariance: Array) -> Array:
    return invert_lower(cholesky(covariance)[0]) if covariance.size else covariance


def _is_settled(
    A: Matrix, seen: Matrix, whitening: Array, growth: Array, white: Array, tolerance: float
) -> bool:
    """Whether the growth is negligible, and stays so once it has passed through any delays."""
    if np.sum(white**2, axis=1).max() > tolerance:
        return False
    mixed = growth @ np.random.default_rng(0).standard_normal(growth.shape[1])
    for _ in range(min(A.shape[0], _PROBE_STEPS)):
        mixed = A @ mixed
        if np.max((whitening @ (seen @ mixed)) ** 2) > tolerance**0.5:
            return False
    return True
