"""The equation of one measured node, as filters on the signals that enter it."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
from scipy import linalg, signal

from dynnet.assessment.findings import hidden_upstream
from dynnet.model.description import Model
from dynnet.model.edges import Valued
from dynnet.model.realisation import realise
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.state_space import to_fraction

# Unstable poles are moved to at most this radius, by filtering the whole equation. Empirical.
_RADIUS = 0.98
# Highest order of the autoregression that whitens an equation's error, and the samples that each
# lag needs. Empirical choices.
_WHITENING_LAGS = 10
_SAMPLES_PER_LAG = 30
# Added to an impulse so that its response never decays to subnormal numbers, which are slow.
_ABOVE_SUBNORMAL = 1e-60


@attrs.frozen(eq=False)
class Filter:
    """A stable fraction in q⁻¹."""

    num: Array
    den: Array

    def __call__(self, signals: Array) -> Array:
        """The response from rest to each row less its mean."""
        centred = signals - signals.mean(axis=-1, keepdims=True)
        # With no denominator, lfilter takes a slower route.
        den = self.den if len(self.den) > 1 else np.append(self.den, 0.0)
        return np.asarray(signal.lfilter(self.num, den, centred))

    def derivatives(self, values: Array) -> Iterator[Array]:
        """Up to sign, the response's derivative by each coefficient but the leading ones."""
        poles = Filter(np.ones(1), self.den)
        if np.count_nonzero(self.num) > 1:
            base = poles(values)
            yield from (_delayed(base, lag) for lag in np.flatnonzero(self.num)[1:].tolist())
        if len(self.den) > 1:
            base = poles(self(values))
            yield from (_delayed(base, lag) for lag in range(1, len(self.den)))


@attrs.frozen(eq=False)
class NodeEquation:
    """``D w = Σ F s + v`` for a node w and its logged inputs s. D is 1 if the edges are stable."""

    own: Filter
    inputs: Mapping[str, Filter]

    @classmethod
    def of(cls, model: Model, node: str) -> "NodeEquation | None":
        """Paths through hidden nodes become single filters. `None` if an edge has no value."""
        if (paths := _paths(model, node)) is None:
            return None
        outside = {name: _unstable_factors(den) for name, (_, den) in paths.items()}
        own = Filter(np.ones(1), np.ones(1))
        for factor, moved in outside.values():
            own = Filter(np.convolve(own.num, factor), np.convolve(own.den, moved))
        inputs = {}
        for name, (num, den) in paths.items():
            if len(own.den) > 1:
                num = np.convolve(num, signal.deconvolve(own.num, outside[name][0])[0])
                den = np.convolve(signal.deconvolve(den, outside[name][0])[0], own.den)
            inputs[name] = Filter(num, den)
        return cls(own, inputs)

    @property
    def memory(self) -> int:
        """The number of samples after which the initial state acts only through the poles."""
        return max(len(one.num) for one in (self.own, *self.inputs.values())) - 1

    def transients(self, samples: int) -> Array:
        """Rows that span a level, a drift and the response to any initial state."""
        impulse = np.eye(1, samples)[0] + _ABOVE_SUBNORMAL
        rows: list[Array] = [np.ones(samples), np.linspace(-1, 1, samples)]
        for den in {tuple(one.den) for one in self.inputs.values() if len(one.den) > 1}:
            decay = signal.lfilter([1.0], den, impulse)
            rows += [_delayed(decay, lag) for lag in range(len(den) - 1)]
        return np.array(rows)


@attrs.frozen(eq=False)
class Whitening:
    """The transform that whitens the error of an equation, for generalised least squares.

    It keeps the samples at which the node was read, filters them with the error's autoregression,
    and takes out each record's transients.
    """

    kept: Sequence[Indices | slice]
    taps: Array
    transients: Sequence[Array]

    @classmethod
    def none(cls, kept: Sequence[Indices | slice], transients: Sequence[Array]) -> "Whitening":
        """The transform with no autoregression, which only selects samples and drops transients."""
        rows = [one[:, keep] for one, keep in zip(transients, kept, strict=True)]
        return cls(kept, np.ones(1), rows)

    def fitted_to(self, error: Array) -> "Whitening":
        """A copy with the autoregression that solves the Yule-Walker equations of `error`."""
        shortest = min(one.shape[1] for one in self.transients)
        lags = max(min(_WHITENING_LAGS, len(error) // _SAMPLES_PER_LAG, shortest // 4), 1)
        products = np.array([error[lag:] @ error[: len(error) - lag] for lag in range(lags + 1)])
        taps = np.append(1.0, -solve_gram(linalg.toeplitz(products[:-1]), products[1:]))
        return Whitening(self.kept, taps, [_convolved(one, taps) for one in self.transients])

    def __call__(self, records: Sequence[Array]) -> Array:
        """Whiten the rows of each record, and join the records end to end."""
        parts = []
        for rows, keep, transients in zip(records, self.kept, self.transients, strict=True):
            parts.append(regressed_out(_convolved(rows[:, keep], self.taps), transients))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def split(self, values: Array) -> list[Array]:
        """Split a whitened row into its records."""
        return np.split(values, np.cumsum([one.shape[1] for one in self.transients])[:-1])

    def transposed(self, values: Array, lengths: Sequence[int]) -> list[Array]:
        """The adjoint, for a whitened row and records of these lengths."""
        records: list[Array] = [np.zeros(length) for length in lengths]
        for record, keep, part in zip(records, self.kept, self.split(values), strict=True):
            record[keep] = np.convolve(part, self.taps[::-1])
        return records


def regressed_out(rows: Array, regressors: Array) -> Array:
    """Each row less its least-squares fit by the regressors."""
    coefficients = solve_gram(regressors @ regressors.T, regressors @ rows.T)
    return np.asarray(rows - coefficients.T @ regressors)


def _convolved(rows: Array, taps: Array) -> Array:
    """Each row through the FIR filter `taps`, without the start-up samples."""
    if len(taps) == 1:
        return rows
    result = [np.convolve(row, taps, "valid") for row in rows]
    return np.reshape(result, (len(rows), rows.shape[1] - len(taps) + 1))


def _delayed(values: Array, lag: int) -> Array:
    return np.concatenate([np.zeros(lag), values])[: len(values)]


def _unstable_factors(den: Array) -> tuple[Array, Array]:
    """The factor of `den` that is not stable, and that factor with its poles mirrored inside."""
    if rational.is_stable(den):
        return np.ones(1), np.ones(1)
    poles = np.roots(den).astype(complex)
    # Rounding scatters a repeated integrator to either side of the circle.
    poles = poles[np.abs(poles) > 1 - 1e-4]
    moved = poles / np.abs(poles) * np.minimum(1 / np.abs(poles), _RADIUS)
    return rational.from_roots(poles), rational.from_roots(moved)


def _paths(model: Model, node: str) -> dict[str, tuple[Array, Array]] | None:
    """The transfer function to `node` from each logged signal, through hidden nodes only."""
    hidden, end = hidden_upstream(model, node), f"{node}\0"
    declared = {
        (source, end if target == node else target): edge
        for target in (node, *hidden)
        for source, edge in (model.G.into(target) | model.R.into(target)).items()
    }
    edges = {key: edge for key, edge in declared.items() if isinstance(edge, Valued)}
    if len(edges) < len(declared):
        return None
    if not hidden:
        return {source: (edge.num, edge.den) for (source, _), edge in edges.items()}
    paths = {}
    for name in dict.fromkeys(source for source, _ in edges if source not in hidden):
        own = {key: edge for key, edge in edges.items() if key[0] in (name, *hidden)}
        A, B, C, D = realise(own, [end, *hidden], [name]).system.dense()
        paths[name] = to_fraction(A, B[:, 0], C[0], float(D[0, 0]))[:2]
    return paths
