"""A network's state-space realisation, assembled from its edges, and its stability."""

from collections.abc import Iterable, Mapping, Sequence

import attrs
import control
import numpy as np
from scipy import linalg, sparse

from dynnet import limits
from dynnet.errors import NetworkError, UnstableNetworkError, listed
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Valued, arrow
from dynnet.model.edits import unused_name
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, Indices, padded, spans_of
from dynnet.numerics.decay import lasting_poles
from dynnet.numerics.state_space import System, eigenvalues_by_loop, observable_basis


@attrs.frozen(eq=False)
class _Block:
    """The states of some edges that enter one node."""

    keys: tuple[EdgeKey, ...]
    transition: Array
    inputs: Array
    output: Array


@attrs.frozen(eq=False)
class Realisation:
    """A closed network, with the edges that each state belongs to."""

    system: System
    owners: tuple[tuple[EdgeKey, ...], ...]
    homes: Indices
    """The node that each state's edges enter."""


@attrs.frozen
class Instability:
    """A pole on or outside the unit circle, and the edges of the loop or filter that has it."""

    radius: float
    edges: tuple[EdgeKey, ...]

    def __str__(self) -> str:
        edges = listed(f"{source!r} -> {target!r}" for source, target in self.edges)
        return f"a pole of modulus {self.radius:.4g} arises in {edges}"


def realise(
    edges: Mapping[EdgeKey, Valued], nodes: Sequence[str], inputs: Sequence[str]
) -> Realisation:
    """The system from `inputs` to `nodes`, with every loop through `edges` closed."""
    position = {name: index for index, name in enumerate([*nodes, *inputs])}
    orders = {key: edge.order for key, edge in edges.items()}
    if orders:
        longest = max(orders, key=orders.__getitem__)
        job = f"The state space of {arrow(longest)}, with {orders[longest]:,} lags,"
        size = 16 * sum(order**2 for order in orders.values())
        limits.require_memory(size, job, "Check its delay, or decimate the data.")
    into: dict[str, dict[EdgeKey, Valued]] = {}
    for key, edge in edges.items():
        into.setdefault(key[1], {})[key] = edge
    blocks = [block for entering in into.values() for block in _blocks(entering)]
    owners = [block.keys for block in blocks for _ in block.transition]
    spans = [range(span.start, span.stop) for span in spans_of(len(b.output) for b in blocks)]

    count, order = len(nodes), len(owners)
    placed = list(zip(blocks, spans, strict=True))
    A = _assembled((order, order), ((span, span, b.transition) for b, span in placed))
    B = _assembled(
        (order, len(position)),
        ((span, [position[source] for source, _ in b.keys], b.inputs) for b, span in placed),
    )
    C = _assembled(
        (count, order), (([position[b.keys[0][1]]], span, b.output) for b, span in placed)
    )
    direct = _assembled(
        (count, len(position)),
        (([position[to]], [position[source]], e.num[:1]) for (source, to), e in edges.items()),
    )
    through = _solve_algebraic_loops(direct[:, :count], nodes)
    C, D = through @ C, through @ direct[:, count:]
    closed = (A + B[:, :count] @ C, B[:, count:] + B[:, :count] @ D, C, D)
    homes = np.array([position[keys[0][1]] for keys in owners], dtype=int)
    return Realisation(System(*map(sparse.csr_array, closed)), tuple(owners), homes)


def realise_model(model: Model, purpose: str) -> Realisation:
    """The system from the excitations and then the noise sources to the nodes."""
    model.require_values(purpose)
    return realise(valued_edges(model), model.nodes, model.excitations + model.noise_sources)


def realise_with_sensors(model: Model, disturbed: Sequence[str] = ()) -> Realisation:
    """As `realise_model`, with more inputs after its own.

    First comes the noise of each noisy sensor, which moves the nodes only through the modules that
    read that sensor. Then comes a signal added to the equation of each `disturbed` node.
    """
    noisy = {node: unused_name(f"{node}\0s", model.position) for node in model.sensor_variances}
    added = {node: unused_name(f"{node}\0d", model.position) for node in disturbed}
    edges = valued_edges(model)
    edges |= {(noisy[a], b): edge for (a, b), edge in model.sensor_readers.items() if a in noisy}
    edges |= {(name, node): Known.of([1.0], [1.0]) for node, name in added.items()}
    inputs = [*model.excitations, *model.noise_sources, *noisy.values(), *added.values()]
    return realise(edges, model.nodes, inputs)


def require_stable(model: Model, purpose: str) -> Realisation:
    """As `realise_model`, but an unstable network is an error."""
    realisation = realise_model(model, purpose)
    if unstable := instability(realisation):
        raise UnstableNetworkError(
            f"The network is unstable: {unstable}. Its signals would grow without bound. "
            "Stabilise that edge, or lower the gain of that loop."
        )
    return realisation


def valued_edges(model: Model) -> dict[EdgeKey, Valued]:
    """Every edge of G, R and H that has a value."""
    return {key: edge for edges in model.matrices for key, edge in edges.valued().items()}


def to_statespace(model: Model) -> control.StateSpace:
    """The model as a python-control system with named signals."""
    inputs = model.excitations + model.noise_sources
    if not inputs:
        raise NetworkError("A state-space system needs an input. Add an edge to R or H.")
    system = realise_model(model, "to_statespace").system
    return control.ss(
        *system.dense(),
        dt=model.dt or True,
        inputs=signal_labels(inputs),
        outputs=signal_labels(model.nodes),
    )


def instability(realisation: Realisation) -> Instability | None:
    """The worst pole that does not decay, if there is one."""
    worst = None
    for states, poles in lasting_poles(realisation.system.A):
        radius = float(np.abs(poles).max())
        if radius >= (worst.radius if worst else rational.STABLE_RADIUS):
            edges = dict.fromkeys(key for state in states for key in realisation.owners[state])
            worst = Instability(radius, tuple(edges))
    return worst


def _assembled(
    shape: tuple[int, int], parts: Iterable[tuple[Sequence[int], Sequence[int], Array]]
) -> sparse.csr_array:
    """A matrix from the rows, columns and values of its blocks."""
    entries = [
        (rows[place // len(columns)], columns[place % len(columns)], values.item(place))
        for rows, columns, values in parts
        for place in values.ravel().nonzero()[0].tolist()
    ]
    if not entries:
        return sparse.csr_array(shape)
    rows, columns, values = zip(*entries, strict=True)
    return sparse.csr_array((values, np.array([rows, columns], dtype=np.int32)), shape=shape)


def _blocks(entering: Mapping[EdgeKey, Valued]) -> list[_Block]:
    """Realise the edges into one node. Unstable ones share their common poles.

    Otherwise the two halves of a PI controller (on the set point and on the measurement) would
    leave an integrator that no loop can reach.
    """
    stable: list[_Block] = []
    unstable: list[_Block] = []
    for key, edge in entering.items():
        transition, inputs = rational.observer_form(edge.num, edge.den)
        if len(transition):
            block = _Block((key,), transition, inputs[:, None], padded(np.ones(1), len(inputs)))
            (stable if rational.is_stable(edge.den) else unstable).append(block)
    if len(unstable) < 2:
        return stable + unstable
    transition = linalg.block_diag(*(block.transition for block in unstable))
    output = np.concatenate([block.output for block in unstable])
    basis = observable_basis(transition, output)
    merged = _Block(
        tuple(block.keys[0] for block in unstable),
        basis @ transition @ basis.T,
        basis @ linalg.block_diag(*(block.inputs for block in unstable)),
        basis @ output,
    )
    return [*stable, merged]


def _solve_algebraic_loops(direct: sparse.csr_array, nodes: Sequence[str]) -> sparse.csr_array:
    """``(I - G(∞))⁻¹``."""
    if not direct.count_nonzero():
        return sparse.csr_array(sparse.identity(len(nodes)))
    for loop, gains in eigenvalues_by_loop(direct):
        if np.abs(gains - 1).min() < 1e-10:
            raise NetworkError(
                f"The network is not well-posed: the direct terms around "
                f"{listed(repr(nodes[index]) for index in loop)} form an algebraic loop of gain 1. "
                "Give one of its modules a delay."
            )
    inverse = np.linalg.inv(np.eye(len(nodes)) - direct.toarray())
    # Pivoting leaves rounding errors where no path is, and they would close false loops.
    reachable = np.isfinite(sparse.csgraph.shortest_path(direct != 0, unweighted=True))
    return sparse.csr_array(inverse * reachable)


def signal_labels(names: Iterable[str]) -> list[str]:
    """The names with dots replaced by underscores, since python-control refuses a dot."""
    names = list(names)
    taken, labels = set(names), []
    for name in names:
        label = unused_name(name.replace(".", "_"), taken) if "." in name else name
        taken.add(label)
        labels.append(label)
    return labels
