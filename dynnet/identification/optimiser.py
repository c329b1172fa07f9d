"""Levenberg-Marquardt steps towards a maximum of a likelihood.

With gradient g and information matrix F, a step solves ``(F + damping diag(F)) s = g`` (Marquardt,
"An algorithm for least-squares estimation of nonlinear parameters", 1963).

The optimiser sees θ, the deviance, its gradient, an information matrix and bounds, and nothing of
networks or data.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, Self, TypeVar

import attrs
import numpy as np

from dynnet.display.progress import advance
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram

# Most corrective steps after a poor step in a curved valley; see `_after`.
_CORRECTIONS = 2
# After a step that failed, the damping rises until the squared length is this much smaller.
_SHORTER = 0.2
# Range of the damping. It starts at the least, which is practically Gauss-Newton. If no step
# succeeds up to the most, the descent counts as converged.
_LEAST_DAMPING = 1e-11
_MOST_DAMPING = 1e3
# A step goes this share of the way to a bound: arriving there at once often traps the descent.
_TOWARDS_BOUND = 0.8
# Limit on the iterations of the active-set method in `Box.step`.
_EXCHANGES = 30


@attrs.frozen(eq=False)
class Quadratic:
    """A local model: a step s changes the deviance by ``-2 gradient @ s + s @ gram @ s``.

    So `gradient` is that of the log-likelihood, and `gram` is the information matrix.
    """

    gram: Array
    gradient: Array

    def covariance(self) -> Array:
        """The inverse of `gram`, damped so that an undetermined direction has a finite variance."""
        damped = self.gram + np.diag(_LEAST_DAMPING * np.diagonal(self.gram))
        return solve_gram(damped, np.eye(len(damped)))

    def bordered(self) -> Array:
        """The Gram matrix with the gradient as a last row and column, to eliminate from."""
        return np.block([[self.gram, self.gradient[:, None]], [self.gradient, np.zeros(1)]])


@attrs.frozen(eq=False)
class RootBound:
    """A monic polynomial whose roots must stay within a radius, and where it is in θ."""

    span: slice
    radius: float
    scale: float = 1.0

    def of(self, parameters: Array) -> Array:
        """The polynomial at some θ."""
        return np.concatenate([[1.0], parameters[self.span] / self.scale])

    def pins(self, start: Array, step: Array) -> Iterator[tuple[Array, float]]:
        """Linear equations on a step that keep the farthest root inside, if it would leave."""
        escaped = rational.outside(self.of(start + step), self.radius * (1 + 1e-9))
        if not escaped.size:
            return
        root, now = escaped[np.abs(escaped).argmax()], self.of(start)
        roots = rational.roots(now)
        nearest = abs(roots[np.abs(roots - root).argmin()])
        reach = _TOWARDS_BOUND * self.radius + (1 - _TOWARDS_BOUND) * nearest
        powers = (root * reach / abs(root)) ** -np.arange(len(now))
        for piece in (powers.real, powers.imag) if root.imag else (powers.real,):
            row = np.zeros(len(start))
            row[self.span] = piece[1:] / self.scale
            yield row, float(-piece @ now)

    def enforce(self, parameters: Array) -> None:
        """Clip the moduli of the roots to the radius, in place."""
        if rational.outside(self.of(parameters), self.radius).size:
            inside = rational.clipped(self.of(parameters), self.radius)
            parameters[self.span] = self.scale * inside[1:]


@attrs.frozen(eq=False)
class SignBound:
    """A parameter that must not be negative, such as a variance."""

    index: int

    def pins(self, start: Array, step: Array) -> Iterator[tuple[Array, float]]:
        """The equation on a step that keeps the parameter positive, if it would not stay so."""
        if start[self.index] + step[self.index] < -1e-9 * abs(step[self.index]):
            yield np.eye(1, len(start), self.index)[0], -_TOWARDS_BOUND * start[self.index]

    def enforce(self, parameters: Array) -> None:
        """Raise the parameter to zero, in place."""
        parameters[self.index] = max(parameters[self.index], 0.0)


Bound = RootBound | SignBound


@attrs.frozen(eq=False)
class Box:
    """A least and a greatest value for each element of θ."""

    low: Array
    high: Array

    def step(self, gram: Array, gradient: Array, start: Array) -> Array:
        """The best step that stays inside, by the primal active-set method."""
        low, high = self.low - start, self.high - start
        step, held = np.zeros(len(start)), np.zeros(len(start), dtype=bool)
        for _ in range(_EXCHANGES):
            free, move = ~held, np.zeros(len(start))
            move[free] = solve_gram(gram[free][:, free], (gradient - gram @ step)[free])
            end = step + move
            if (outside := (end < low) | (end > high)).any():
                # Clipping holds many elements at once, but need not lead downhill.
                clipped = np.clip(end, low, high)
                if (clipped - step) @ (2 * gradient - gram @ (clipped + step)) <= 0:
                    shares = np.where(outside, (clipped - step) / np.where(outside, move, 1), 1.0)
                    outside = shares <= shares.min()
                    clipped = np.where(outside, clipped, step + shares.min() * move)
                step, held = clipped, held | outside
                continue
            step = end
            released = held & ((gradient - gram @ step) * np.where(step <= low, 1, -1) > 0)
            if not released.any():
                break
            held &= ~released
        return step


class Point(Protocol):
    """A likelihood at one θ."""

    @property
    def parameters(self) -> Array:
        """θ."""

    @property
    def bounds(self) -> Sequence[Bound] | Box:
        """The constraints on θ."""

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, or infinity."""

    @property
    def quadratic(self) -> Quadratic:
        """The quadratic model of the deviance near θ."""

    @property
    def in_valley(self) -> bool:
        """Whether the deviance has a narrow, curved valley, as an exact relation makes."""

    def moved(self, parameters: Array) -> Self:
        """The point at another θ."""

    def quadratic_at(self, other: Self) -> Quadratic:
        """The quadratic model near another point, with the noise weights of this one."""

    def marked(self, iterations: int, converged: bool) -> Self:
        """This point, with the descent's number of iterations and whether it converged."""


_Point = TypeVar("_Point", bound=Point)


def evolved(point: _Point, **changes: object) -> _Point:
    """A copy of an attrs point with changes that leave what has been cached of it valid."""
    result: _Point = attrs.evolve(point, **changes)  # type: ignore[misc]
    vars(result).update({k: v for k, v in vars(point).items() if k not in vars(result)})
    return result


def descend(
    point: _Point,
    tolerance: float,
    most_iterations: int,
    enough: Callable[[_Point, int, float], bool] | None = None,
) -> _Point:
    """Lower the deviance until the estimated gain of a step is below `tolerance`.

    `enough` may stop the descent sooner. It gets each new point, the number of steps so far and the
    last gain.
    """
    bounds = point.bounds
    damping, iterations, converged = _LEAST_DAMPING, 0, not point.parameters.size
    while not converged and iterations < most_iterations and np.isfinite(point.deviance):
        advance("maximum likelihood")
        model, start = point.quadratic, point.parameters
        # A box is also a trust region, and moves with θ.
        bounds = point.bounds if isinstance(bounds, Box) else bounds
        longest = np.inf
        while True:
            step = bounded_step(model, start, bounds, damping)
            estimated_gain = float(step @ (2 * model.gradient - model.gram @ step))
            length = float(step**2 @ np.abs(np.diagonal(model.gram)))
            if 0 <= estimated_gain < tolerance or damping > _MOST_DAMPING:
                return point.marked(iterations, True)
            if estimated_gain > 0 and length < longest:
                trial = _after(point, step, bounds, damping, estimated_gain)
                gained = point.deviance - trial.deviance
                if gained > 0:
                    break
                longest = _SHORTER * length
            damping *= 4
        point, iterations = trial, iterations + 1
        converged = gained < 0.5 * tolerance
        if enough is not None and enough(point, iterations, gained):
            break
        if gained > 0.5 * estimated_gain:
            damping = max(damping / 16, _LEAST_DAMPING)
        elif gained < 0.2 * estimated_gain:
            damping *= 4
    return point.marked(iterations, converged)


def _after(
    point: _Point, step: Array, bounds: Sequence[Bound] | Box, damping: float, estimated_gain: float
) -> _Point:
    """The point after a step or, if that gains too little, after corrective steps from its end.

    A straight step along a narrow, curved valley leaves its floor, and the corrections return to
    it.
    """
    with np.errstate(all="ignore"):
        trial = best = point.moved(point.parameters + step)
        for _ in range(_CORRECTIONS if point.in_valley else 0):
            if best.deviance < point.deviance - 0.1 * estimated_gain or not np.isfinite(
                trial.deviance
            ):
                break
            start = trial.parameters
            step = bounded_step(point.quadratic_at(trial), start, bounds, 16 * damping)
            trial = point.moved(start + step)
            if not trial.deviance < best.deviance:
                break
            best = trial
    return best


def bounded_step(
    model: Quadratic, start: Array, bounds: Sequence[Bound] | Box, damping: float
) -> Array:
    """The damped step, solved again under an equality constraint for each bound that it crosses."""
    gram = model.gram + np.diag(damping * np.abs(np.diagonal(model.gram)))
    if isinstance(bounds, Box):
        return bounds.step(gram, model.gradient, start)
    free = step = solve_gram(gram, model.gradient)
    pins: list[tuple[Array, float]] = []
    for _ in range(3):
        new = [pin for bound in bounds for pin in bound.pins(start, step)]
        if not new:
            return step
        pins += new
        rows, targets = map(np.array, zip(*pins, strict=True))
        moves = solve_gram(gram, rows.T)
        # The pins are in different units, which the solver's rank test must not see.
        scale = np.abs(np.einsum("ij,ji->i", rows, moves)) ** -0.5
        balanced = rows @ moves * np.outer(scale, scale)
        multipliers = np.linalg.lstsq(balanced, scale * (targets - rows @ free), rcond=None)[0]
        step = free + moves @ (scale * multipliers)
    end = start + step
    for bound in bounds:
        bound.enforce(end)
    return np.asarray(end - start)
