"""How much of each node's equation error may be the rounding of the logged signals."""

from collections.abc import Mapping

import attrs

from dynnet.data.dataset import Dataset
from dynnet.model.description import EdgeMap, Model
from dynnet.numerics.rounding import rounding_variance

# Residual variances below this, in a signal of unit variance, are the arithmetic's own error.
NUMERICAL_FLOOR = 1e-10
# An excitation's rounding variance is capped at this multiple of its node's: a signal that was
# applied in whole steps looks rounded, but is exact.
_MOST_FROM_EXCITATIONS = 30


@attrs.frozen(eq=False)
class Rounding:
    """Variances of rounding errors, in the user's units. `own` has that of each signal."""

    model: Model
    own: Mapping[str, float]

    @classmethod
    def of(cls, model: Model, data: Dataset) -> "Rounding":
        """Estimate the variances from the spacing of the logged values."""
        names = model.nodes + model.excitations
        return cls(model, {name: rounding_variance(data[name]) for name in names})

    def passed_on(self, edges: EdgeMap, node: str) -> float:
        """The rounding variance that enters a node through the known edges of G or R."""
        entering = edges.known_into(node).items()
        total = sum(self.own[name] * float(edge.num @ edge.num) for name, edge in entering)
        if edges is self.model.G:
            return total
        from_nodes = self.own[node] + self.passed_on(self.model.G, node)
        return min(total, _MOST_FROM_EXCITATIONS * from_nodes)

    def of_target(self, node: str) -> float:
        """The rounding variance of a node minus all that enters it through known edges."""
        model = self.model
        return self.own[node] + self.passed_on(model.G, node) + self.passed_on(model.R, node)
