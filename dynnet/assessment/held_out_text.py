"""The sentences about the held-out fits in a validation report."""

from collections.abc import Iterator, Mapping, Sequence

import attrs

from dynnet.assessment.arx_baseline import Baseline
from dynnet.assessment.held_out import Split
from dynnet.errors import counted, listed

# In percentage points. A correct model's held-out fit is seldom this far below its simulation fit,
_MOST_OPTIMISM = 20.0
# or this far below that of an ARX model.
_BEHIND = 5.0


@attrs.frozen
class Basis:
    """Which samples came before the held-out ones, and the ARX model that was fitted to them."""

    warm_up: tuple[int, ...]
    before: int
    arx_order: int | None
    arx_obstacle: str | None
    offsets: bool = True
    """Whether the simulations fit offsets beside the initial state."""

    @classmethod
    def of(cls, splits: Sequence[Split], baseline: Baseline) -> "Basis":
        """Keep the sample counts of the `splits`, and the order or obstacle of the `baseline`."""
        warm_up = tuple(one.warm_up for one in splits)
        before = sum(one.earlier.shape[1] for one in splits) - sum(warm_up)
        return cls(warm_up, before, baseline.order, baseline.obstacle)

    @property
    def text(self) -> str:
        """How the held-out fit and the ARX fit were computed, in words."""
        least, most = min(self.warm_up), max(self.warm_up)
        first = counted(most, "sample") if least == most else f"{least} to {most} samples"
        each = " of each experiment" * (len(self.warm_up) > 1)
        parts = [f"the {counted(self.before, 'sample')} before"] * bool(self.before)
        parts += [f"a warm-up of the first {first}{each}"] * bool(most)
        fitted, them = ("and offsets are", "them") if self.offsets else ("is", "it")
        text = (
            f"The simulation's initial state {fitted} fitted to the samples that it is "
            f"judged on. The held-out simulation takes {them} from {' and '.join(parts)}, and is "
            f"judged on {'the rest' if most else 'these'}. "
        )
        if self.arx_order is None:
            return f"{text}No ARX model is shown beside it: {self.arx_obstacle}."
        text += f"So is an ARX model of order {self.arx_order}, which ignores the graph and is "
        if self.before:
            return f"{text}fitted to those earlier samples."
        return f"{text}fitted to the warm-up alone; before= gives it the record before."


def remarks(
    simulation: Mapping[str, float], held_out: Mapping[str, float], arx: Mapping[str, float]
) -> Iterator[str]:
    """Remarks on nodes whose held-out fit is well below their simulation fit or ARX fit."""
    if nodes := _ahead(simulation, held_out, _MOST_OPTIMISM):
        yield (
            f"The simulation fit flatters {nodes} held out. Go by the held-out fit. A slow pole "
            "or a gain may be wrong, the plant may drift, the earlier samples may be too few, or "
            "the node may hardly move in the later ones."
        )
    # Below 0 a constant does better than either.
    useful = {node: fit for node, fit in arx.items() if fit > 0}
    if nodes := _ahead(useful, held_out, _BEHIND):
        yield (
            f"A plain ARX model is better at {nodes} for the network. The graph may lack an "
            "edge, or the edges may be fitted to the next sample rather than the slow response."
        )


def _ahead(fits: Mapping[str, float], others: Mapping[str, float], margin: float) -> str:
    """In words, the nodes where `fits` exceed `others` by `margin`, and the widest gap."""
    leads = {node: fit - others[node] for node, fit in fits.items() if fit - others[node] > margin}
    if not leads:
        return ""
    nodes = sorted(leads, key=lambda node: -leads[node])
    where = f"at {nodes[0]!r}, " * (len(nodes) > 1)
    figures = f"{fits[nodes[0]]:.0f}% against {others[nodes[0]]:.0f}%"
    return f"{listed(map(repr, nodes), 3)}: {where}{figures}"
