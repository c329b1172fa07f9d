"""Records laid end to end, and their blocks for cross-validation."""

from functools import cached_property

import attrs
import numpy as np

from dynnet.numerics.arrays import Array, Indices, Mask, spans_of

# The first tenth of a record is never left out, as it fixes the initial state.
_ALWAYS_FITTED, BLOCKS = 0.1, 5
# From this block on, when nearly half of the record has been seen, a block is also validated on a
# fit to the earlier blocks alone.
_FIRST_HELD_OUT = 3


@attrs.frozen
class Fold:
    """A validation block (`judged`), the training blocks (`fitted`), and its weight in the mean."""

    judged: int
    fitted: tuple[int, ...]
    weight: float


@attrs.frozen(eq=False, slots=False)
class Timeline:
    """The lengths of the records, and the bound on poles.

    `at_rest` says that the first record began in equilibrium. By default, a time constant is no
    longer than the longest record. The first `skipped` samples of each record count for nothing.
    """

    lengths: tuple[int, ...]
    at_rest: bool = False
    skipped: int = 0
    radius: float = attrs.field()

    @radius.default
    def _one_record(self) -> float:
        return 1 - 1 / max(self.lengths)

    @property
    def samples(self) -> int:
        """The number of samples in all records."""
        return sum(self.lengths)

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Where each record is."""
        return spans_of(self.lengths)

    @cached_property
    def steps(self) -> Array:
        """For each record, 1 during it and 0 elsewhere."""
        return np.asarray(np.repeat(np.eye(len(self.lengths)), self.lengths, axis=1) * self.counted)

    @cached_property
    def counted(self) -> Mask:
        """The samples that are not skipped."""
        return np.concatenate([np.arange(length) >= self.skipped for length in self.lengths])

    @cached_property
    def pulses(self) -> Array:
        """A unit pulse at the start of each record whose initial state is free."""
        return np.maximum(np.diff(self.steps, prepend=0.0), 0)[int(self.at_rest) :]

    @cached_property
    def blocks(self) -> Indices:
        """For each sample, its block for cross-validation, from 1 on; 0 if it has none."""
        phase = np.concatenate(
            [(np.arange(n) - self.skipped) / (n - self.skipped) for n in self.lengths]
        )
        return np.searchsorted(np.linspace(_ALWAYS_FITTED, 1, BLOCKS + 1), phase, "right")

    @cached_property
    def folds(self) -> tuple[Fold, ...]:
        """The folds: each block given all others and, equally weighted, late ones given the past.

        Block 0 is scored in sample, since a step test shows all of its dynamics there.
        """
        every = range(BLOCKS + 1)
        inside = [(k, tuple(one for one in every if one != k)) for k in every[1:]]
        ahead = [(k, tuple(every[:k])) for k in every[_FIRST_HELD_OUT:]]
        share = (1 - _ALWAYS_FITTED) / 2
        left_out = (Fold(*one, share / len(kind)) for kind in (inside, ahead) for one in kind)
        return Fold(0, tuple(every), _ALWAYS_FITTED), *left_out

    def judged(self, errors: Array, fold: Fold) -> Array:
        """Errors on a fold's block, less their mean on the fitted ones.

        They are scaled so that the squares over all folds add up to a mean square.
        """
        seen, judged = self.steps * np.isin(self.blocks, fold.fitted), self.blocks == fold.judged
        offsets = (errors @ seen.T / seen.sum(axis=1)) @ self.steps[:, judged]
        return np.asarray((errors[..., judged] - offsets) * np.sqrt(fold.weight / judged.sum()))

    def centred(self, values: Array) -> Array:
        """Signals less their mean in each record."""
        means = values @ self.steps.T / self.steps.sum(axis=1)
        return np.asarray(values * self.counted - means @ self.steps)
