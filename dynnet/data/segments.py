"""Experiments cut at their gaps into segments, in which every signal is present."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data, select_experiments, shared_sample_time
from dynnet.data.processing import runs
from dynnet.errors import DataError, DataWarning, counted, listed
from dynnet.model.description import Model

# Between gaps, fewer samples than this would all go into their own initial state.
_SHORTEST = 12
_MOST_LOST = 0.2


@attrs.frozen
class Gap:
    """The rows from `begin` up to `end` that were left out, and the signals missing in them."""

    experiment: int
    begin: int
    end: int
    signals: tuple[str, ...]


class Segment(Dataset):
    """The samples of one `experiment` from the row `begin` on."""

    __slots__ = ("begin", "experiment")
    experiment: int
    begin: int

    @classmethod
    def of(cls, data: Dataset, experiment: int, begin: int) -> "Segment":
        """`data`, which it shares, with its place."""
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
    def of(cls, model: Model, data: Data, shortest: int = _SHORTEST) -> "Usable":
        """The nodes and excitations of `model` in `data`."""
        experiments = select_experiments(data, model.nodes + model.excitations)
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
            for begin, end in runs(~np.any(list(missing.values()), axis=0)):
                if end - begin >= shortest:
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
                Gap(index, a, b, tuple(name for name, mask in missing.items() if mask[a:b].any()))
                for a, b in runs(unused)
            ]
        return cls(segments, tuple(gaps), experiments, dt)

    def warnings(self) -> Iterator[DataWarning]:
        """If the gaps take much of the data."""
        lost, total = (
            sum(g.end - g.begin for g in self.gaps),
            sum(e.samples for e in self.experiments),
        )
        if lost > _MOST_LOST * total:
            yield DataWarning(
                f"{describe(self.gaps, len(self.experiments))} That is {lost / total:.0%} of the "
                "data."
            )


def place(experiment: int, experiments: int) -> str:
    """Words that name an experiment, if there are several."""
    return f" of the experiment at index {experiment}" * (experiments > 1)


def describe(gaps: Sequence[Gap], experiments: int) -> str:
    """What was left out, as a sentence."""
    spans = (
        (f"row {gap.begin}" if gap.end == gap.begin + 1 else f"rows {gap.begin} to {gap.end - 1}")
        + f"{place(gap.experiment, experiments)} ({listed(gap.signals, 2)})"
        for gap in gaps
    )
    lost = counted(sum(gap.end - gap.begin for gap in gaps), "sample")
    return f"Left out {lost} at {counted(len(gaps), 'gap')}: {listed(spans, 5)}."
