"""Step 1 for the whole network: the leading nodes, and the sources of each dependent node."""

from collections.abc import Collection, Iterator, Mapping

import attrs
import numpy as np

from dynnet.identification.sparse.innovation import ABOVE_ROUNDING
from dynnet.identification.sparse.neighbourhood import Neighbourhood
from dynnet.identification.sparse.relations import Group, correlated_groups
from dynnet.identification.sparse.screening import in_time
from dynnet.identification.sparse.tasks import NetworkSignals

# A node is tried as dependent if a relation leaves less than `_DEPENDENT_SHARE + _ERRORS *
# parameters / N` of its noise variance. The second term allows for the error of the regressions.
# Both values are empirical; maximum likelihood then tests whether the relation is exact.
_DEPENDENT_SHARE = 0.06
_ERRORS = 6.0


@attrs.frozen(eq=False)
class InnovationGroups:
    """The residuals of some nodes, in groups that are not correlated with each other."""

    groups: list[tuple[list[str], Group]]

    @classmethod
    def of(
        cls,
        signals: NetworkSignals,
        limits: Mapping[str, float],
        helpers: Mapping[str, Collection[str]],
    ) -> "InnovationGroups":
        """Group the nodes of `limits`, the largest variance that a relation may leave of each."""
        names = list(limits)
        scaled = in_time(signals, {node: signals.noise[node] ** 0.5 for node in names})
        least = signals.penalties.new_edge / signals.samples
        groups = []
        for rows in correlated_groups(scaled, least):
            nodes, values = [names[row] for row in rows], scaled[rows].astype(float)
            place = {node: index for index, node in enumerate(nodes)}
            group = Group(
                values @ values.T / signals.samples,
                least,
                np.array([limits[node] / signals.noise[node] for node in nodes]),
                [[place[one] for one in helpers.get(node, ()) if one in place] for node in nodes],
            )
            groups.append((nodes, group))
        return cls(groups)

    @classmethod
    def of_regressions(
        cls, signals: NetworkSignals, found: Mapping[str, Neighbourhood]
    ) -> "InnovationGroups":
        """Group the residuals of ARX regressions, with limits that allow for their errors."""
        usual = float(np.median([one.parameters for one in found.values()]))
        limits = {}
        for node, one in found.items():
            share = min(
                _DEPENDENT_SHARE + _ERRORS * max(one.parameters, usual) / signals.samples, 0.5
            )
            limits[node] = share * signals.noise[node] + ABOVE_ROUNDING * one.floor
        return cls.of(signals, limits, {node: one.sources for node, one in found.items()})

    def margins(self) -> dict[str, float]:
        """Each node's unexplained variance over its limit, as the best explained are removed."""
        return {nodes[i]: margin for nodes, one in self.groups for margin, i in one.eliminations()}

    def leading(self, rank: int | None) -> set[str]:
        """The best `rank` leading nodes or, for `None`, as many as no relation explains."""
        margins = self.margins()
        count = sum(margin > 1 for margin in margins.values()) if rank is None else rank
        first = set(sorted(margins, key=lambda node: -margins[node])[:count])
        return {
            nodes[index]
            for nodes, group in self.groups
            for index in np.flatnonzero(group.improved(np.array([n in first for n in nodes])))
        }

    def direct_sources(self, leading: Collection[str]) -> Iterator[tuple[str, list[str]]]:
        """Each dependent node, with the leading ones that its innovation is a sum of."""
        for nodes, group in self.groups:
            for index, one in group.relations(np.array([n in leading for n in nodes])).items():
                yield nodes[index], [nodes[source] for source in one.sources]
