"""The arguments of `identify_topology`: which edges are open to the search."""

from collections.abc import Iterable, Mapping, Sequence

import attrs

from dynnet.errors import ArgumentTypeError, NetworkError, OptionError, listed, unknown_name
from dynnet.identification.topology.kernels import LENGTH, LONGEST_DELAY
from dynnet.identification.topology.terms import Option
from dynnet.model.declaration import checked_names
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Unknown, arrow
from dynnet.model.edits import replace

ANY_DELAY = range(LONGEST_DELAY + 1)


@attrs.frozen(eq=False)
class Space:
    """The declared network, and the sources from which each node may get one more edge."""

    model: Model
    inputs: tuple[str, ...]
    sources: Mapping[str, frozenset[str]]
    controlled: frozenset[str] = frozenset()
    """Nodes set by controllers. A direct term from one would fit the controller's inverse."""

    @classmethod
    def checked(
        cls,
        model: Model,
        inputs: Iterable[str],
        candidates: Iterable[EdgeKey] | None,
        forbidden: Iterable[EdgeKey],
    ) -> "Space":
        """Validate the user's arguments. An input that no candidate names may enter every node."""
        if model.hidden:
            raise NetworkError(
                f"The graph cannot be found with hidden nodes: {listed(map(repr, model.hidden))}. "
                "Leave them out, and a path through them is found as one module."
            )
        names = checked_names(inputs, "inputs")
        for name in names:
            if name in model.nodes or name in model.noise_sources:
                kind = "node" if name in model.nodes else "noise source"
                raise OptionError(
                    f"inputs lists {name!r}, which is a {kind}. List only excitations there."
                )
        barred = _checked_pairs(model, names, forbidden, "forbidden")
        for key in barred:
            if key in model.G or key in model.R:
                raise OptionError(
                    f"{arrow(key)} is both declared and forbidden. Leave it out of one of them."
                )
        if candidates is None:
            sources = {node: {*model.nodes, *names} - {node} for node in model.nodes}
        else:
            pairs = _checked_pairs(model, names, candidates, "candidates")
            anywhere = set(names).difference(source for source, _ in pairs)
            sources = {node: set(anywhere) for node in model.nodes}
            for source, target in pairs:
                sources[target].add(source)
        for source, target in (*barred, *model.G, *model.R):
            sources[target].discard(source)
        return cls(model, names, {node: frozenset(own) for node, own in sources.items()})

    @property
    def signals(self) -> tuple[str, ...]:
        """The nodes, and then the excitations and inputs."""
        return tuple(dict.fromkeys([*self.model.nodes, *self.model.excitations, *self.inputs]))

    def options(self, node: str) -> dict[str, Option]:
        """The `Option` of each candidate or unknown edge into a node, in signal order."""
        model, found = self.model, {}
        edges, nodes = model.G.into(node) | model.R.into(node), set(model.nodes)
        for source in self.signals:
            delays = ANY_DELAY[1:] if source in self.controlled else ANY_DELAY
            if source in self.sources[node]:
                found[source] = Option("module" if source in nodes else "input", delays)
            elif source in edges and not isinstance(edges[source], Known):
                delay = edges[source].delay
                first = min(delay or 0, LENGTH - 1)
                found[source] = Option(None, delays if delay is None else range(first, first + 1))
        return found

    @property
    def longest_delay(self) -> int:
        """The longest delay of a declared edge, up to `LENGTH`."""
        edges = (*self.model.G.values(), *self.model.R.values())
        return min(max((edge.delay or 0 for edge in edges), default=0), LENGTH)

    def with_controllers(self, controlled: Sequence[str]) -> "Space":
        """With some excitations as further nodes, into which any signal may have an edge."""
        model, others = self.model, frozenset(self.signals)
        moved = {key: edge for key, edge in model.R.items() if key[0] in controlled}
        closed = replace(
            model,
            G={**model.G, **moved},
            R={key: edge for key, edge in model.R.items() if key not in moved},
            H=None,
            noise_covariance=None,
            nodes=[*model.nodes, *controlled],
        )
        sources = {**self.sources, **{name: others - {name} for name in controlled}}
        inputs = tuple(name for name in self.inputs if name not in controlled)
        return Space(closed, inputs, sources, frozenset(controlled))

    def with_edges(self, found: Mapping[EdgeKey, Unknown]) -> Model:
        """The declared network with more edges."""
        nodes = set(self.model.nodes)
        G = {key: edge for key, edge in found.items() if key[0] in nodes}
        R = {key: edge for key, edge in found.items() if key not in G}
        return replace(self.model, G={**self.model.G, **G}, R={**self.model.R, **R})


def _checked_pairs(
    model: Model, inputs: tuple[str, ...], pairs: Iterable[EdgeKey], argument: str
) -> list[EdgeKey]:
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise ArgumentTypeError(f"{argument} takes a list of (source, target) pairs.")
    nodes, checked = set(model.nodes), []
    for key in pairs:
        if not isinstance(key, tuple | list) or len(key) != 2:
            raise ArgumentTypeError(
                f"{argument} takes a list of (source, target) pairs, and {key!r} is not one."
            )
        source, target = map(str, key)
        if target not in nodes:
            raise unknown_name(target, model.nodes, "node", f"Correct the target in {argument}.")
        if source not in nodes and source not in inputs and (source, target) not in model.R:
            remedy = f"Correct the source in {argument}, or list it in inputs."
            raise unknown_name(source, model.nodes + inputs, "source", remedy)
        if source != target:
            checked.append((source, target))
    return checked
