"""Nodes, excitations and noise sources as one graph, and the paths that the conditions count."""

from collections.abc import Iterable, Mapping, Sequence, Set

import attrs

from dynnet.errors import NetworkError
from dynnet.graph.paths import DisjointPaths, disjoint_paths
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.monic import with_leading


@attrs.frozen
class SignalGraph:
    """The graph of a model. Known edges carry paths like any other."""

    model: Model
    parents: Mapping[str, Sequence[str]]
    entered: Mapping[str, set[str]]
    """The nodes that each excitation enters."""
    external: frozenset[str]

    @classmethod
    def of(cls, model: Model) -> "SignalGraph":
        """Build the graph."""
        matrices = model.R, model.noise_edges, model.G
        parents = {
            node: [name for edges in matrices for name in edges.into(node)] for node in model.nodes
        }
        entered: dict[str, set[str]] = {name: set() for name in model.excitations}
        for name, node in model.R:
            entered[name].add(node)
        return cls(model, parents, entered, frozenset(model.excitations + model.noise_sources))

    def in_order(self, names: Iterable[str]) -> tuple[str, ...]:
        """The nodes among `names`, in declared order."""
        return tuple(sorted(set(names) - self.external, key=self.model.position.__getitem__))

    def leading_nodes(self, given: Iterable[str] | None = None) -> tuple[str, ...] | None:
        """The `given` leading nodes, checked, or the model's; `None` if H is unknown."""
        model = with_leading(self.model, given) if given is not None else self.model
        if model.H is None:
            return None
        try:
            return terms.default_leading(model)
        except NetworkError:
            # With no monic form, any node that the noise enters may have to lead.
            return tuple(node for node in model.nodes if model.noise_edges.into(node))

    def dependent_excitations(self, leading: Iterable[str] | None) -> set[str]:
        """r_b: the excitations that enter dependent nodes only.

        With unknown noise, those on a single node: each is in r_b, or its node has noise.
        """
        barred = None if leading is None else set(leading)
        return {
            name
            for name, nodes in self.entered.items()
            if (len(nodes) == 1 if barred is None else not nodes & barred)
        }

    def possible_dependent_excitations(self) -> set[str]:
        """The excitations that may count for Proposition 3 before the leading nodes are chosen."""
        return self.dependent_excitations(None if self.model.H is None else ())

    def paths_to_all(self, leading: Iterable[str] | None) -> DisjointPaths:
        """Proposition 3's paths: to every node, from the noise and r_b."""
        sources = self.dependent_excitations(leading) | set(self.model.noise_sources)
        return disjoint_paths(self.parents, sources.__contains__, self.model.nodes)

    def module_inputs(self, node: str) -> tuple[str, ...]:
        """W_j: the nodes that enter `node` through a module to identify."""
        return tuple(self.model.unknown_inputs(node, [self.model.G]))

    def confounding(self, node: str) -> set[str]:
        """The noise sources that reach `node` within the sample, through a module to identify.

        They do not help to identify it: their effect looks like correlation with the node's noise.
        """
        model = self.model
        if not model.noise_edges.into(node):
            return set()
        direct = [name for name in self.module_inputs(node) if model.G[name, node].delay == 0]
        for one in direct:
            direct += [n for n, e in model.G.into(one).items() if e.delay == 0 and n not in direct]
        return {n for one in direct for n, e in model.noise_edges.into(one).items() if not e.delay}

    def paths_for(
        self, node: str, targets: Iterable[str], excited: Set[str] = frozenset()
    ) -> DisjointPaths:
        """Paths to `targets` from X_j, the external signals with no unknown edge into `node`.

        Paths may also start at the `excited` nodes, as if each had a new excitation.
        """
        excluded = set(self.model.unknown_inputs(node, [self.model.R, self.model.noise_edges]))
        excluded |= self.confounding(node)

        def is_source(name: str) -> bool:
            return name in excited or (name in self.external and name not in excluded)

        return disjoint_paths(self.parents, is_source, targets)

    def inseparable(
        self, node: str, sources: Iterable[str], excited: Set[str] = frozenset()
    ) -> tuple[list[str], DisjointPaths]:
        """The `sources` whose module into `node` is not identifiable, and the paths to W_j.

        A module is identifiable if leaving its source out of W_j lowers the number of paths.
        """
        found = self.paths_for(node, self.module_inputs(node), excited)
        return [source for source in sources if source in found.spare], found
