"""First values for the components of a physical network, from the data alone.

The method is our own heuristic. Each start minimises ``Σ ((aᵀ log x - b) / σ)²`` over the
components x, so none depends on the units. The terms hold the fixed values, the equality of
components with one name, and the ratios that the nodes' equations give. Weaker terms keep the
components of one quantity alike.

Next to a hidden node the ratios are poor, and further starts do without them. Their components
differ at random, with the speed and the scale at which the network's spectra are nearest to the
data's.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count

import attrs
import numpy as np

from dynnet.identification.starts.node_spectra import NodeSpectra
from dynnet.identification.starts.ratios import Ratio, ratios_at
from dynnet.model.physical.components import INERTIA, LINKS, NOISE, Component
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.equations import StateEquations
from dynnet.numerics.arrays import Array

# The standard deviations σ of the logarithms: of a ratio at best and at worst, of a given value, of
# a component about the others of its quantity, and of a rule of thumb. All are empirical choices.
_BEST, _WORST, _GIVEN, _ALIKE, _RULE = 0.1, 1.5, 0.02, 2.0, 20.0
# The damping ratio of a start. Well-damped resonances are broad, so they overlap the true ones.
_DAMPING_RATIO = 0.05
# Each for a thermal and then a mechanical network: the standard deviation of the logarithms in a
# random start, and the factor between the speeds that are tried. All are empirical choices.
_SPREAD, _SPEED_STEP = (1.2, 0.4), (3.0, 1.25)
# A disturbance starts at this share of its node's misfit. With more, the filter follows the data
# whatever the components are, and the descent misses the optimum more often.
_NOISE_SHARE = 0.01
# `Starts.exchanged` clips a hidden node's capacity or mass to within this factor of the median.
# Beyond it, the node has almost no effect.
_MOST_INERTIA_RATIO = 30.0


@attrs.frozen(eq=False)
class _LogLinearProblem:
    """A solved least-squares problem: the log components are linear in targets that can shift."""

    solution: Array
    targets: Array
    shifts: Array
    """The derivatives of the targets by the log speed, log gain and each component's offset."""

    def logarithms(self, speed: float, gain: float, differences: Array) -> Array:
        return np.asarray(
            self.solution @ (self.targets + self.shifts @ np.r_[speed, gain, differences])
        )


@attrs.frozen(eq=False, slots=False)
class Starts:
    """The starts for one network and its data. Each gives every component but the noise a value."""

    spectra: NodeSpectra

    def __iter__(self) -> Iterator[Array]:
        """Yield a start from any guesses, then one from the ratios, then endless random ones."""
        model, same = self._model, np.zeros(len(self._model.components))
        guessed = any(one.setting for one in model.estimated if one.quantity not in NOISE)
        # The ratios take a hidden node for the mean of its neighbours, which is wrong for a mass.
        for use_guesses in [True] * guessed + [False] * (not (model.hidden and model.mechanical)):
            problem = self._problem(self._ratios, _RULE, use_guesses)
            yield self._values(problem.logarithms(self._speeds.mean(), 0.0, same), use_guesses)
        generator, unseen = np.random.default_rng(0), set(model.hidden)
        beside = {end for link in model.of(*LINKS) if unseen & set(link.ends) for end in link.ends}
        sound = [one for one in self._ratios if unseen and model.nodes[one.node] not in beside]
        problems = [self._problem(ratios, _BEST, False) for ratios in (sound, [])[not sound :]]
        outer = np.array(
            [c.quantity in LINKS and not set(c.ends) <= set(model.nodes) for c in model.components]
        )
        for index in count():
            spread = _SPREAD[model.mechanical] * (index >= len(problems))
            # Components of one name share a draw. So, in part, do the links to the outside.
            draws = generator.standard_normal(len(same) + 2)
            for group in model.parameters:
                draws[list(group)] = draws[group[0]]
            differences = spread * (draws[:-2] + outer * (draws[-2] - 1) * (not model.mechanical))
            speed_shift = spread * draws[-1] * (not model.mechanical)
            yield self._matched(problems[index % len(problems)], differences, speed_shift)

    def exchanged(self, best: Array, generator: np.random.Generator) -> Array:
        """An estimate with the capacities or masses of two hidden nodes exchanged.

        Their links are redrawn around the median link. The rest is kept, and with it the scale.
        """
        model, values = self._model, best.copy()
        pair = generator.choice(model.hidden, 2, replace=False).tolist()
        places, usual = (
            [model.nodes.index(node) for node in pair],
            np.median(best[: len(model.nodes)]),
        )
        values[places] = np.clip(
            best[places[::-1]], usual / _MOST_INERTIA_RATIO, usual * _MOST_INERTIA_RATIO
        )
        for quantity in LINKS:
            links = [k for k, one in enumerate(model.components) if one.quantity == quantity]
            near = [k for k in links if not set(pair).isdisjoint(model.components[k].ends)]
            if near:
                spread = _SPREAD[model.mechanical] / 2
                values[near] = np.median(best[links]) * generator.lognormal(0, spread, len(near))
        return model.values_at(model.parameters_of(values))

    def with_noise(self, values: Array) -> tuple[Array, Array]:
        """A start with its noise filled in, and the typical size of each component."""
        model, experiments = self._model, self.spectra.experiments
        values, sizes, misfit = values.copy(), np.abs(values), self._misfit(values)
        for place, one in enumerate(model.components):
            name = one.ends[0]
            if one.quantity == "disturbed":
                node = model.nodes.index(name)
                sizes[place] = _NOISE_SHARE * misfit[node] * values[node] ** 2
            elif one.quantity == "sensor_noise":
                steps = np.concatenate(
                    [np.diff(data[name], min(data.samples - 1, 2)) for data in experiments]
                )
                sizes[place] = np.nanmean(steps**2) / 12
            elif one.quantity == "offsets":
                sizes[place] = self._peak(name)
            if one.quantity in NOISE and not one.fixed:
                values[place] = sizes[place]
        return values, np.where(sizes > 0, sizes, 1.0)

    @property
    def _model(self) -> PhysicalModel:
        return self.spectra.model

    @cached_property
    def _ratios(self) -> list[Ratio]:
        return [one for node in self._model.measured for one in ratios_at(self.spectra, node)]

    @cached_property
    def _strengths(self) -> list[Array]:
        return [self.spectra.strength(node) for node in self._model.measured]

    @cached_property
    def _speeds(self) -> Array:
        """The logarithms of the rates, or angular frequencies, that a typical link might have."""
        logs = np.log(np.abs(self.spectra.s))
        low, high = logs.min(), logs.max()
        if self._model.mechanical:
            # The lowest mode of a chain is slower than its links by about the number of its nodes.
            main = np.average(logs, weights=np.sum(self._strengths, axis=0))
            low, high = main - 1, min(main + 0.5 + np.log(len(self._model.nodes)), high)
        step = np.log(_SPEED_STEP[self._model.mechanical])
        return np.arange(low, max(high, low) + step / 2, step)

    def _peak(self, name: str) -> float:
        return (
            max(np.nan_to_num(np.abs(data[name])).max() for data in self.spectra.experiments) or 1.0
        )

    def _misfit(self, values: Array) -> Array:
        """The spectral density of the error in each node's equation, where its signal is strong.

        A hidden node gets the geometric mean of the others.
        """
        model, found = self._model, {}
        for node, strength in zip(model.measured, self._strengths, strict=True):
            target, columns = self.spectra.equation(node)
            inertia = values[model.nodes.index(node)]
            error = target - sum(values[place] / inertia * one for place, one in columns.items())
            weights = strength * np.abs(self.spectra.s) ** (2 * model.mechanical)
            found[node] = np.average(np.abs(error) ** 2, weights=weights + 1e-300) + 1e-300
        usual = np.exp(np.mean(np.log(list(found.values()))))
        return np.array([found.get(node, usual) for node in model.nodes])

    def _values(self, logarithms: Array, use_guesses: bool) -> Array:
        model, signs = self._model, {one.component: np.sign(one.value) for one in self._ratios}
        values = np.zeros(len(model.components))
        for place, one in enumerate(model.components):
            if one.parameter is None or (use_guesses and one.setting):
                values[place] = one.value
            elif one.quantity not in (*NOISE, "offsets"):
                sign = signs.get(place, 1.0 if one.parameter.high > 0 else -1.0)
                size = sign * np.exp(logarithms[place])
                values[place] = np.clip(size, one.parameter.low, one.parameter.high)
        return model.values_at(model.parameters_of(values))

    def _problem(
        self, ratios: Sequence[Ratio], rule: float, use_guesses: bool
    ) -> _LogLinearProblem:
        """The least-squares problem, with standard deviation `rule` on the speed and the gain."""
        model, size, order = self._model, len(self._model.components), self.spectra.order
        inertia, spring, damping = range(size, size + 3)
        # Each term has factors on the logarithms, a target, its error, and factors on the shifts.
        terms: list[tuple[dict[int, float], float, float, dict[int, float]]] = [
            ({inertia: 1}, 0.0, 1e3 * _RULE, {}),
            ({spring: 1, inertia: -1}, 0.0, rule, {0: order}),
            (
                {damping: 1, spring: -0.5, inertia: -0.5},
                np.log(2 * _DAMPING_RATIO),
                min(rule, _ALIKE),
                {},
            ),
        ]
        for ratio in ratios:
            rough = not set(model.components[ratio.component].ends).isdisjoint(model.hidden)
            error = (
                _WORST if rough else float(np.clip(ratio.stderr / abs(ratio.value), _BEST, _WORST))
            )
            terms.append(
                ({ratio.component: 1, ratio.node: -1}, np.log(abs(ratio.value)), error, {})
            )
        for place, one in enumerate(model.components):
            if one.quantity in (*NOISE, "offsets"):
                continue
            if one.quantity == "inputs":
                static = np.log(self._swing / self._peak(one.ends[0]))
                terms.append(({place: 1, spring: -1}, static, max(rule, _WORST / 3), {1: 1}))
            else:
                usual = inertia if one.quantity in INERTIA else spring + (one.quantity == "damping")
                terms.append(({place: 1, usual: -1}, 0.0, _ALIKE, {2 + place: 1}))
            terms += [({place: 1}, *known, {}) for known in _known(one, use_guesses)]
        for first, *others in model.parameters:
            terms += [({first: 1, other: -1}, 0.0, _GIVEN, {}) for other in others]
        design, shifts = np.zeros((len(terms), size + 3)), np.zeros((len(terms), size + 2))
        for row, (factors, _, _, moved) in enumerate(terms):
            design[row, list(factors)], shifts[row, list(moved)] = (
                [*factors.values()],
                [*moved.values()],
            )
        targets, errors = np.array([term[1:3] for term in terms]).T
        return _LogLinearProblem(
            np.linalg.pinv(design / errors[:, None], 1e-12) / errors, targets, shifts
        )

    @cached_property
    def _swing(self) -> float:
        """A rough amplitude of the nodes' positions or temperatures."""
        spectra = self.spectra
        squares = np.max(self._strengths, axis=0) / np.abs(spectra.s) ** (2 * spectra.order - 2)
        return float(
            np.sqrt(2 * squares.sum() / sum(d.samples * (d.dt or 1) for d in spectra.experiments))
        )

    def _matched(self, problem: _LogLinearProblem, differences: Array, speed_shift: float) -> Array:
        """The start with these differences whose spectra are nearest to the data's.

        The spectra of a thermal network say little of its speed, so `speed_shift` is added to it.
        """
        tried = [
            (
                *self._distance(self._values(problem.logarithms(speed, 0.0, differences), False)),
                speed,
            )
            for speed in self._speeds
        ]
        _, gain, speed = min(tried)
        return self._values(problem.logarithms(speed + speed_shift, gain, differences), False)

    @cached_property
    def _equations(self) -> StateEquations:
        return StateEquations(self._model, self._model.measured)

    @cached_property
    def _powers(self) -> Array:
        """The mean power of each measured node in each band."""
        return (
            np.array(
                [self.spectra.band_power(self.spectra.logged[n]) for n in self._model.measured]
            )
            + 1e-300
        )

    def _distance(self, values: Array) -> tuple[float, float]:
        """The least squared distance of the log spectra over all gains, and the log of that gain.

        Without inputs, white noise on every node stands for them.
        """
        model, spectra = self._model, self.spectra
        system = self._equations.continuous(values)
        n, count = system.order, len(model.nodes)
        poles, vectors = np.linalg.eig(system.matrix[:n, :n])
        modes, views = np.linalg.pinv(vectors), system.matrix[n:, :n] @ vectors
        lags = 1 / (spectra.s - poles[:, None])

        def power(names: Sequence[str]) -> Array:
            columns = [n + model.excitations.index(name) for name in names]
            signals = np.reshape(
                [spectra.logged[name] for name in names], (len(names), len(spectra.s))
            )
            pushes = system.matrix[:, columns] @ signals
            return np.array(
                [
                    spectra.band_power(one)
                    for one in views @ (lags * (modes @ pushes[:n])) + pushes[n:]
                ]
            )

        if inputs := [name for name in model.excitations if name not in model.boundaries]:
            forced = power(inputs)
        else:
            shaken = np.abs(modes[:, count * model.mechanical :][:, :count] / values[:count]) ** 2
            response = np.abs(views) ** 2 @ (np.abs(lags) ** 2 * shaken.sum(axis=1, keepdims=True))
            forced = np.array([spectra.band_power(one**0.5) for one in response])
        wanted = self._powers
        rest = power(model.boundaries) + wanted.min(axis=1, keepdims=True)
        gains = np.log(wanted.sum() / (forced.sum() + 1e-300)) + np.linspace(-8, 2, 21)
        distances = np.sum(
            np.log((np.exp(gains)[:, None, None] * forced + rest) / wanted) ** 2, axis=(1, 2)
        )
        return float(distances.min()), float(gains[distances.argmin()] / 2) * bool(
            inputs and forced.any()
        )


def _known(component: Component, use_guess: bool) -> Iterator[tuple[float, float]]:
    """The log of a component that its declaration suggests, with a standard deviation."""
    parameter = component.parameter
    if component.setting and (parameter is None or use_guess):
        yield np.log(abs(component.setting)), _GIVEN
    elif parameter is not None and 0 < parameter.low < parameter.high < np.inf:
        low, high = np.log([parameter.low, parameter.high])
        yield (low + high) / 2, (high - low) / 2
