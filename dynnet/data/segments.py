"""Experiments cut into segments: at every gap, or only at those that are too long to bridge."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data, select_experiments, shared_sample_time
from dynnet.data.processing import runs
from dynnet.errors import DataError, DataWarning, counted, listed
from dynnet.model.description import Model
from dynnet.numerics.arrays import Mask

# Least length of a segment. Fewer samples would all be spent on fitting its initial state.
_SHORTEST_SEGMENT = 12
# The share of the rows that gaps may remove without a warning. An empirical choice.
_MOST_LOST = 0.2
# A gap is too long to bridge if it has at least this many rows, and also this many times the median
# interval between readings. Empirical choices.
_LONG_GAP = 25, 4


@attrs.frozen
class Gap:
    """The rows from `begin` up to `end`, and the signals missing in them.

    The rows were left out, unless the gap was `bridged`: then their logged values were used.
    """

    experiment: int
    begin: int
    end: int
    signals: tuple[str, ...]
    bridged: bool = False


class Segment(Dataset):
    """The samples of one `experiment` from the row `begin` on."""

    __slots__ = ("begin", "experiment")
    experiment: int
    begin: int

    @classmethod
    def of(cls, data: Dataset, experiment: int, begin: int) -> "Segment":
        """A segment that shares the arrays of `data`, and starts at row `begin` of `experiment`."""
        segment = cls.__new__(cls)
        segment._signals, segment._dt, segment._exact = data._signals, data._dt, data._exact
        segment.experiment, segment.begin = experiment, begin
        return segment


@attrs.frozen(eq=False)
class Usable:
    """The segments of some data, what was left out, and the experiments with their gaps."""

    segments: list[Segment]
    gaps: tuple[Gap, ...]
    experiments: list[Dataset]
    dt: float | None

    @classmethod
    def of(
        cls, model: Model, data: Data, shortest: int = _SHORTEST_SEGMENT, bridging: bool = False
    ) -> "Usable":
        """Cut the measured nodes and excitations at gaps; with `bridging`, only at long ones."""
        experiments = select_experiments(data, model.measured + model.excitations)
        _require_readings(model, experiments)
        dt = shared_sample_time(model, experiments)
        segments, gaps = [], []
        for index, one in enumerate(experiments):
            if not one.samples:
                raise DataError(
                    f"Too few samples: the signals{place(index, len(experiments))} are empty. "
                    "Check the slice or the file."
                )
            missing = {name: mask for name in one if (mask := np.isnan(one[name])).any()}
            if not missing:
                segments.append(Segment.of(one, index, 0))
                continue
            unused = np.ones(one.samples, dtype=bool)
            incomplete = np.any(list(missing.values()), axis=0)
            for begin, end in runs(~(_beyond_bridging(model, one) if bridging else incomplete)):
                if end - begin >= min(shortest, one.samples):
                    segments.append(Segment.of(one[begin:end], index, begin))
                    unused[begin:end] = False
            if unused.all():
                worst = max(missing, key=lambda name: missing[name].sum())
                raise DataError(
                    f"The gaps{place(index, len(experiments))} leave no {shortest} samples in a "
                    f"row: {worst!r} is missing (NaN) at {missing[worst].sum()} of {one.samples}, "
                    f"first at row {missing[worst].argmax()}. Fill them in, or keep only every few "
                    "rows."
                )
            gaps += [
                Gap(index, a, b, tuple(k for k in missing if missing[k][a:b].any()), not unused[a])
                for a, b in sorted([*runs(unused), *runs(incomplete & ~unused)])
            ]
        return cls(segments, tuple(gaps), experiments, dt)

    def warnings(self) -> Iterator[DataWarning]:
        """A warning if the gaps remove more than `_MOST_LOST` of the rows."""
        cut = [gap for gap in self.gaps if not gap.bridged]
        share = sum(g.end - g.begin for g in cut) / sum(e.samples for e in self.experiments)
        if share > _MOST_LOST:
            yield DataWarning(
                f"{describe(cut, len(self.experiments))} That is {share:.0%} of the data."
            )

    def empty_cells(self, segment: Segment) -> dict[str, Mask]:
        """A mask of the empty cells in `segment`, for each signal that has any."""
        given = self.experiments[segment.experiment]
        rows = slice(segment.begin, segment.begin + segment.samples)
        return {name: mask for name in given if (mask := np.isnan(given[name][rows])).any()}


def _require_readings(model: Model, experiments: Sequence[Dataset]) -> None:
    for name in model.measured if all(one.samples for one in experiments) else ():
        if all(np.isnan(one[name]).all() for one in experiments):
            raise DataError(
                f"Signal {name!r} is missing (NaN) throughout. If it has no sensor, declare it "
                f"with with_hidden({name!r})."
            )


def _beyond_bridging(model: Model, data: Dataset) -> Mask:
    """The rows of the long gaps in an excitation, or in all nodes at once."""
    absent = [np.isnan(data[name]) for name in model.excitations]
    absent.append(np.all([np.isnan(data[node]) for node in model.measured], axis=0))
    cut = np.zeros(data.samples, dtype=bool)
    for mask in absent:
        intervals = np.diff(np.flatnonzero(~mask))
        least = max(_LONG_GAP[0], _LONG_GAP[1] * np.median(intervals)) if intervals.size else 0
        for begin, end in runs(mask):
            cut[begin:end] |= end - begin >= least
    return cut


def joined(segments: Sequence[Segment]) -> Segment:
    """The segments end to end, each less its means."""
    first = segments[0]
    signals = {
        name: np.concatenate([one[name] - one[name].mean() for one in segments]) for name in first
    }
    return Segment.of(Dataset.clocked(signals, first.dt, first.dt_is_exact), 0, 0)


def place(experiment: int, experiments: int) -> str:
    """Words that name an experiment, if there are several."""
    return f" of the experiment at index {experiment}" * (experiments > 1)


def describe(gaps: Sequence[Gap], experiments: int) -> str:
    """What was left out and what was bridged, in a sentence each."""

    def spans(bridged: bool) -> str:
        words = [
            (
                f"row {one.begin}"
                if one.end == one.begin + 1
                else f"rows {one.begin} to {one.end - 1}"
            )
            + f"{place(one.experiment, experiments)} ({listed(one.signals, 2)})"
            for one in gaps
            if one.bridged == bridged
        ]
        return f"{counted(len(words), 'gap')}: {listed(words, 5)}."

    lost = sum(gap.end - gap.begin for gap in gaps if not gap.bridged)
    sentences = [f"Left out {counted(lost, 'sample')} at {spans(False)}"] * bool(lost)
    if any(gap.bridged for gap in gaps):
        sentences.append(f"Only the empty cells were lost at {spans(True)}")
    return " ".join(sentences)
