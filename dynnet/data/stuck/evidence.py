"""Tests of whether a signal's repeated values are true readings.

A spell is a run of equal values. Quantisation repeats a value only while the signal moves by less
than its resolution. So a spell is stuck if the noise alone would have ended it, or if the node's
inputs would have. The tests are our own heuristics, and their thresholds are empirical.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Literal, TypeAlias

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.outliers import LONGEST_RUN
from dynnet.data.processing import gross_outliers
from dynnet.data.stuck.equation import INPUT_TAPS, ArxEquation, clear_of
from dynnet.data.stuck.spells import Spells, clock
from dynnet.numerics.arrays import Array, Mask

Kind: TypeAlias = Literal["frozen", "clipped", "held"]

# Least length of a frozen spell. A shorter one is left to the detection of outliers.
_SHORTEST_SPELL = 5
# Highest probability of a repeat at which a sensor counts as noisy. Steps of twice the resolution
# repeat this often; with smaller ones, the quantisation errors are no longer independent.
_MOST_CHANCE = 0.2
# Significance level, over the whole record, for a frozen spell. It is this small because the steps
# of a real plant are far from Gaussian.
_FALSE_ALARMS = 1e-9
# Repeats are excessive from this number on, and from this multiple of what quantisation explains.
_EXCESSIVE_REPEATS, _PILE = 10, 5
# Least number of spells that indicates a historian. Fewer are tested one by one.
_FEWEST_HELD = 20
# A smallest step above this many resolutions indicates a dead band. Quantisation makes steps of 1.
_DEAD_BAND = 1.5
# Least share of repeated samples for the test of a dead band. With fewer repeats, steps of one
# resolution are rare anyway.
_LEAST_HELD = 0.2
# Noise below this share of a signal's standard deviation counts as zero: it is the regression's own
# error in a noise-free simulation.
_NOISE_FREE = 1e-4
# A spell is long beyond this multiple of the 90 % quantile of the lengths.
_LONG = 3
# A spell contradicts the inputs if the simulated node moves by more than the first, and an equation
# fitted to the spell too still misses it by more than the second. The unit is the resolution or the
# RMS simulation error, whichever is larger.
_LEAST_SIMULATED_MOVE, _UNEXPLAINED = 6.0, 2.0
# If a frozen spell begins with a jump of more than this many typical steps, or begins the data, its
# first sample is no reading either.
_JUMP = 10.0
# The median absolute value of Gaussian noise, in standard deviations.
_MEDIAN = 0.6745


@attrs.frozen(eq=False, slots=False)
class Signal:
    """The signal `name` and its `inputs`, with the experiments end to end."""

    experiments: Sequence[Dataset]
    name: str
    inputs: Sequence[str]

    def suspects(self) -> dict[Kind, Mask]:
        """The samples that seem to be no readings, by cause."""
        # With no bound on the noise, this tells without a regression whether one is needed.
        found = self._against_noise(np.inf)
        if any(one.any() for one in found.values()):
            found = self._against_noise(self._noise())
        spells = self.spells
        if self._is_slower_than_inputs():
            found["held"] = ~found["clipped"]
        contradicted = self._against_inputs(~np.any(list(found.values()), axis=0))
        for end in spells.ends:
            if np.any(contradicted & end):
                found["clipped"] |= end
        frozen = (found["frozen"] | contradicted) & ~found["clipped"] & ~found["held"]
        masks: dict[Kind, Mask] = {
            "frozen": self._frozen_samples(frozen),
            "clipped": spells.samples(found["clipped"]),
            "held": spells.repeats(found["held"] & ~found["clipped"]),
        }
        return {kind: mask for kind, mask in masks.items() if mask.any()}

    def equation(
        self, rows: Mask, replaced: Mapping[str, Array] | None = None
    ) -> ArxEquation | None:
        """The ARX equation fitted to the logged samples in `rows`, with some inputs `replaced`."""
        inputs = [
            replaced[k] if replaced and k in replaced else self.filled(k) for k in self.inputs
        ]
        lengths = [one.samples for one in self.experiments]
        return ArxEquation.of(self.filled(self.name), inputs, lengths, rows & self.logged)

    def filled(self, name: str) -> Array:
        """A signal with straight lines through its empty cells."""
        values = np.concatenate([one[name] for one in self.experiments])
        return across(values, np.isnan(values))

    @cached_property
    def logged(self) -> Mask:
        """The samples that are not empty."""
        return np.concatenate([~np.isnan(one[self.name]) for one in self.experiments])

    @cached_property
    def spells(self) -> Spells:
        """The signal's runs of equal values."""
        return Spells.of([one[self.name] for one in self.experiments])

    def _frozen_samples(self, frozen: Mask) -> Mask:
        """The samples of the `frozen` spells. The first of each is kept, unless it follows a jump.

        A jump indicates a marker for a bad value, such as -9999.
        """
        spells = self.spells
        if frozen.any():
            far = np.zeros(len(self.logged), dtype=bool)
            far[gross_outliers(self.filled(self.name))] = True
            # A short burst of markers is reported with the other outliers.
            frozen = frozen & ~(far[np.cumsum(spells.length) - 1] & (spells.length <= LONGEST_RUN))
        jumped = np.abs(np.diff(spells.level, prepend=np.inf)) > _JUMP * spells.activity
        return spells.repeats(frozen) | spells.samples(frozen & jumped)

    def _noise(self) -> float:
        """A robust standard deviation of the ARX residual, over the samples that are no repeats."""
        moving = ~self.spells.repeats(self.spells.length > 1) & self.logged
        if (equation := self.equation(moving)) is None:
            return 0.0
        noise = float(np.median(np.abs(equation.residual[moving]))) / _MEDIAN
        return noise if noise > _NOISE_FREE * equation.values.std() else 0.0

    def _against_noise(self, noise: float) -> dict[Kind, Mask]:
        """The spells, by cause, that repeat more than quantisation explains at this noise level.

        A spell of n repeats is frozen if ``pⁿ`` is below `_FALSE_ALARMS` over the number of spells,
        where p is `Spells.chance_of_repeat`.
        """
        spells = self.spells
        chance, repeats = spells.chance_of_repeat(noise), spells.length - 1
        noisy = chance < _MOST_CHANCE
        frozen = noisy & (repeats * np.log(chance) < np.log(_FALSE_ALARMS / len(chance)))
        frozen &= spells.length >= _SHORTEST_SPELL
        clipped = np.zeros(len(chance), dtype=bool)
        for end in spells.ends:
            # A sensor that froze at its highest reading was there only once.
            if end.sum() > 1 and self._is_pile(end, noisy, chance):
                clipped |= end
        rest = ~clipped & ~frozen & ~np.isnan(spells.level)
        many = np.sum(rest & (repeats > 0)) >= _FEWEST_HELD
        held = ~clipped & (many and self._is_pile(rest, noisy, chance))
        if np.sum(frozen & ~clipped) >= _FEWEST_HELD or (many and self._skips_small_steps(noise)):
            held = ~clipped
        return {"frozen": frozen, "clipped": clipped, "held": held}

    def _skips_small_steps(self, noise: float) -> bool:
        """Whether the signal has a historian's dead band: no small steps, despite its noise."""
        spells = self.spells
        if len(spells.length) > (1 - _LEAST_HELD) * spells.length.sum():
            return False
        resolution = np.median(spells.resolution[np.isfinite(spells.resolution)])
        # A quantile, since the step from one experiment to the next can have any size.
        least = np.quantile(spells.steps, 0.02)
        return bool(least > _DEAD_BAND * resolution and noise > resolution / 2)

    def _is_slower_than_inputs(self) -> bool:
        """Whether the signal changes only every few samples, while an input changes in between."""
        period, *others = (
            clock([one[name] for one in self.experiments]) for name in (self.name, *self.inputs)
        )
        many = np.count_nonzero(self.spells.length > 1) >= _FEWEST_HELD
        return bool(many and period > 1 and any(other % period for other in others))

    def _is_pile(self, chosen: Mask, noisy: Mask, chance: Array) -> bool:
        """Whether some spells repeat far more than rounding would, where the signal is noisy."""
        repeats = self.spells.length - 1
        clear = repeats[chosen & noisy].sum()
        expected = chance[chosen & noisy].sum()
        return bool(clear >= max(_EXCESSIVE_REPEATS, _PILE * expected, repeats[chosen].sum() / 2))

    def _against_inputs(self, left: Mask) -> Mask:
        """Of the spells `left`, those during which the inputs should have moved the node.

        This finds a stuck sensor that has too little noise for `_against_noise`.
        """
        spells = self.spells
        long = spells.length > _LONG * np.quantile(spells.length, 0.9)
        tried = left & (spells.length >= _SHORTEST_SPELL) & (long | np.any(spells.ends, axis=0))
        # So early, a plant may rest for its dead time, and the inputs' past is unknown.
        rows = np.concatenate([np.arange(one.samples) for one in self.experiments])
        stops = np.cumsum(spells.length)
        tried &= rows[stops - 1] >= INPUT_TAPS
        found = np.zeros(len(tried), dtype=bool)
        if not (self.inputs and tried.any()):
            return found
        known, trusted = (clear_of(spells.repeats(one)) for one in (~left, ~left | tried))
        without, including = self.equation(trusted), self.equation(known)
        if without is None or including is None:
            return found
        values, expected = without.values, without.simulated()
        error = np.sqrt(np.mean((values - expected)[trusted] ** 2))
        left_over = values - including.simulated()
        for index in np.flatnonzero(tried).tolist():
            spell = slice(stops[index] - spells.length[index], stops[index])
            least = max(error, spells.resolution[index])
            found[index] = (
                np.ptp(expected[spell]) > _LEAST_SIMULATED_MOVE * least
                and np.sqrt(np.mean(left_over[spell] ** 2)) > _UNEXPLAINED * least
            )
        return found


def across(values: Array, missing: Mask) -> Array:
    """`values`, interpolated linearly at the `missing` samples; zero if all are missing."""
    known = np.flatnonzero(~missing)
    if not known.size:
        return np.zeros(len(values))
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))
