"""Find the stuck readings in a network's signals, empty those cells, and word the warning.

A signal may also truly stand still, like a valve at its stop. The residuals of the nodes that it
feeds tell the two cases apart. That test is our own heuristic, with empirical thresholds.
"""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset, with_empty_cells
from dynnet.data.processing import runs
from dynnet.data.segments import place
from dynnet.data.stuck.equation import clear_of
from dynnet.data.stuck.evidence import Kind, Signal, across
from dynnet.errors import DataWarning, counted, listed
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array, Mask

# Least repeats and distinct values for a signal to be tested. Fewer repeats make no spell that
# counts, and a signal with fewer values is switched, not measured.
_FEWEST_REPEATS, FEWEST_LEVELS = 4, 6
# An excitation that repeats at a larger share of its samples is a test signal or a set point.
_MOST_STANDING = 0.5
# Least gain in deviance, ``N log(RSS₀ / RSS₁)``, that decides between the logged values and the
# reconstructed ones. Chance does not reach it.
_DECISIVE_GAIN = 30.0
# Bounds on a fed node's residual variance during the spells, relative to that elsewhere. Up to the
# first it is normal, and beyond the second the node's input was not the logged one.
_AS_USUAL, _DISTURBED = 1.5, 3.0
# Least rows from which a residual variance is estimated.
_FEWEST_ROWS = 10
_MOST_NAMED = 3


@attrs.frozen(eq=False)
class Stuck:
    """The samples of a `signal` that are no readings, as a `mask` over all experiments."""

    signal: str
    kind: Kind
    mask: Mask

    def describe(self, experiments: Sequence[Dataset]) -> str:
        """How many they are, and where."""
        samples = counted(int(self.mask.sum()), "sample")
        if self.kind == "held":
            return f"{self.signal!r} repeats its last value at {samples}, as a historian does"
        if self.kind == "clipped":
            values = np.concatenate([one[self.signal] for one in experiments])
            ends = " and ".join(f"{end:.4g}" for end in np.unique(values[self.mask]))
            return f"{self.signal!r} is at the end of its range, {ends}, at {samples}"
        spans = (
            f"{begin} to {end - 1}{place(index, len(experiments))}"
            for index, mask in enumerate(_split(self.mask, experiments))
            for begin, end in runs(mask)
        )
        return f"{self.signal!r} is frozen at rows {listed(spans, _MOST_NAMED)}"


def stuck_readings(model: Model, experiments: Sequence[Dataset]) -> list[Stuck]:
    """The stuck samples of the measured nodes, and the frozen samples of the excitations."""
    logged, nodes = {*model.measured, *model.excitations}, set(model.nodes)
    fed: dict[str, list[str]] = {}
    inputs: dict[str, list[str]] = {}
    for source, target in (*model.G, *model.R):
        if source in logged and target in logged:
            fed.setdefault(source, []).append(target)
            inputs.setdefault(target, []).append(source)

    def signal(name: str) -> Signal:
        return Signal(experiments, name, inputs.get(name, ()))

    names = model.measured + model.excitations
    suspects = {
        name: signal(name).suspects()
        for name in names
        if _may_be_stuck([one[name] for one in experiments], name in nodes)
    }
    masks = {
        name: np.any(list(kinds.values()), axis=0) for name, kinds in suspects.items() if kinds
    }
    found = []
    for name, kinds in suspects.items():
        for kind, mask in kinds.items():
            if name in nodes or kind == "frozen":
                followers = [signal(node) for node in fed.get(name, ())]
                real = _is_real(signal(name), mask, followers, masks)
                # Without evidence, a signal that nothing in the network drives is as it was logged.
                if real is False or (real is None and (name in inputs or not followers)):
                    found.append(Stuck(name, kind, mask))
    return found


def without(stuck: Sequence[Stuck], experiments: Sequence[Dataset]) -> list[Dataset]:
    """Copies of the experiments with the stuck samples set to NaN."""
    masks = [(one.signal, _split(one.mask, experiments)) for one in stuck]
    return [
        with_empty_cells(data, ((name, own[index]) for name, own in masks))
        for index, data in enumerate(experiments)
    ]


def about_stuck(stuck: Sequence[Stuck], experiments: Sequence[Dataset]) -> DataWarning:
    """One warning that lists the stuck readings."""
    clauses = [one.describe(experiments) for one in stuck[:_MOST_NAMED]]
    if rest := dict.fromkeys(repr(one.signal) for one in stuck[_MOST_NAMED:]):
        clauses.append(f"there are more in {listed(rest)}")
    return DataWarning(
        f"Some values are no readings, and were treated as missing: {'; '.join(clauses)}. If they "
        "are real, pass replace_outliers=False."
    )


def _may_be_stuck(records: Sequence[Array], is_node: bool) -> bool:
    repeats = sum(int(np.count_nonzero(one[1:] == one[:-1])) for one in records)
    most = np.inf if is_node else _MOST_STANDING * sum(map(len, records))
    if not _FEWEST_REPEATS <= repeats <= most:
        return False
    values = np.concatenate(records)
    return len(np.unique(values[~np.isnan(values)])) >= FEWEST_LEVELS


def _is_real(
    signal: Signal, mask: Mask, followers: Sequence[Signal], suspects: Mapping[str, Mask]
) -> bool | None:
    """Whether the nodes fed by `signal` followed its values at `mask`; `None` if none can tell."""
    if not followers:
        return None
    verdicts = set(_verdicts(signal, mask, followers, suspects))
    return False if False in verdicts else True if verdicts else None


def _verdicts(
    signal: Signal, mask: Mask, followers: Sequence[Signal], suspects: Mapping[str, Mask]
) -> Iterator[bool]:
    """For each fed node that can tell, whether the logged values fit it better than moving ones."""
    away = clear_of(suspects[signal.name])
    own = signal.equation(away) or signal.equation(np.ones_like(mask))
    if own is None:
        return
    expected = own.simulated() if signal.inputs else np.zeros(len(mask))
    moving = expected + across(own.values - expected, mask)
    # At a limit of the range, put the true value at least half a noise deviation beyond it.
    beyond = 0.5 * own.residual.std()
    for sign, end in zip((-1, 1), signal.spells.ends, strict=True):
        at_end = mask & signal.spells.samples(end) & (end.sum() > 1)
        outside = own.values + sign * np.maximum(sign * (moving - own.values), beyond)
        moving = np.where(at_end, outside, moving)
    for node in followers:
        rows = node.logged & (clear_of(suspects[node.name]) if node.name in suspects else True)
        as_logged, as_moving = node.equation(rows), node.equation(rows, {signal.name: moving})
        if as_logged is None or as_moving is None or np.sum(rows & mask) < _FEWEST_ROWS:
            continue
        logged, moved = (np.sum(one.residual[rows] ** 2) for one in (as_logged, as_moving))
        margin = np.exp(_DECISIVE_GAIN / rows.sum())
        during = np.mean(as_logged.residual[rows & mask] ** 2)
        usual = during
        if np.sum(rows & away) >= _FEWEST_ROWS:
            usual = np.mean(as_logged.residual[rows & away] ** 2)
        if moved > margin * logged and during <= _AS_USUAL * usual:
            yield True
        elif logged > margin * moved or during > _DISTURBED * usual:
            yield False


def _split(mask: Mask, experiments: Sequence[Dataset]) -> list[Mask]:
    return np.split(mask, np.cumsum([one.samples for one in experiments])[:-1])
