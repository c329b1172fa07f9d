"""The choice between the two routes of `identify` and `refine`."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import attrs

from dynnet.data.dataset import Dataset
from dynnet.errors import OptionError, checked_choice, counted, listed
from dynnet.model.description import Model

RouteOption: TypeAlias = Literal["auto", "dense", "sparse"]

# Larger networks take the sparse route by default, since the dense one solves them as a whole.
MOST_DENSE_NODES = 30
# Up to this many nodes, a neighbourhood is hardly smaller than the network.
FEWEST_SPARSE_NODES = 12
# For each signal of the paper's ARX model: 8 lags, and 2 samples to a coefficient.
SAMPLES_PER_SIGNAL = 16


@attrs.frozen
class Route:
    """How an estimate was reached, and why so.

    Attributes
    ----------
    name
        ``"dense"`` starts from a regression on all signals, and solves all rows that share noise
        together. ``"sparse"`` starts from each node's neighbourhood, and solves small blocks.
    """

    name: Literal["dense", "sparse"]
    reason: str

    @classmethod
    def chosen(cls, model: Model, experiments: Sequence[Dataset], asked: RouteOption) -> "Route":
        """The route that was asked for, or the one that suits the network and the data."""
        checked_choice(asked, "route", get_args(RouteOption))
        if model.hidden and (
            asked == "sparse" or (asked == "auto" and len(model.nodes) > MOST_DENSE_NODES)
        ):
            raise OptionError(
                f"The sparse route cannot take hidden nodes: {listed(map(repr, model.hidden))}. "
                'Pass route="dense", or identify the part around them as a network of its own.'
            )
        if asked != "auto":
            return cls(asked, "it was asked for")
        nodes, samples = len(model.nodes), sum(data.samples for data in experiments)
        signals = nodes + len(model.excitations)
        if nodes > MOST_DENSE_NODES:
            reason = f"{nodes:,} nodes are more than the {MOST_DENSE_NODES} that are solved as one"
            return cls("sparse", reason)
        if (
            not model.hidden
            and nodes > FEWEST_SPARSE_NODES
            and samples < SAMPLES_PER_SIGNAL * signals
        ):
            reason = f"{samples:,} samples are too few for a regression on all {signals} signals"
            return cls("sparse", reason)
        return cls("dense", f"a network of {counted(nodes, 'node')} can be solved as one")

    def __str__(self) -> str:
        return f"The {self.name} route was taken, because {self.reason}."
