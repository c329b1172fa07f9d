"""Assumption 1, item by item."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import TypeAlias

import attrs
import networkx as nx
import numpy as np

from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import NetworkError, listed, looked_up
from dynnet.graph.identifiability import check_identifiability
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.edges import Known, edge_label
from dynnet.model.monic import MonicForm, monic_form
from dynnet.model.realisation import instability, realise
from dynnet.numerics import rational

_Finding: TypeAlias = tuple[bool | None, str]

_NO_TOPOLOGY: _Finding = None, "H is unknown"
_NO_NOISE_VALUES: _Finding = None, "H has no values"
_HARMLESS = "identification still works"
# Largest algebraic loop whose principal minors are all checked: n nodes have 2ⁿ - 1 of them.
_MOST_NODES_FOR_MINORS = 14


@attrs.frozen
class Item:
    """One item of Assumption 1. `ok` is `None` if the declaration cannot tell."""

    letter: str
    statement: str
    ok: bool | None
    detail: str


@attrs.frozen(repr=False)
class Assumptions(Report):
    """The result of `DynamicNetwork.check_assumptions`. Index it by letter, ``"a"`` to ``"i"``."""

    items: tuple[Item, ...]

    @property
    def ok(self) -> bool:
        """Whether no item fails. Items that the declaration cannot decide are ignored."""
        return not self.failed

    @property
    def failed(self) -> tuple[Item, ...]:
        """The items that fail."""
        return tuple(item for item in self.items if item.ok is False)

    def __bool__(self) -> bool:
        return self.ok

    def __iter__(self) -> Iterator[Item]:
        return iter(self.items)

    def __getitem__(self, letter: str) -> Item:
        return looked_up(letter, {item.letter: item for item in self.items}, "item")

    def blocks(self) -> Iterator[str | Table]:
        if self.ok:
            yield "Assumption 1 holds, as far as the declaration can tell."
        else:
            harmless = all(item.detail.endswith(_HARMLESS) for item in self.failed)
            yield f"Assumption 1 fails in: {listed(item.letter for item in self.failed)}." + (
                " dynnet goes beyond the paper there, and can identify this network." * harmless
            )
        yield self.table()

    def table(self) -> Table:
        words = {True: "holds", False: "fails", None: "cannot be told"}
        return Table(
            ("item", "assumption", "verdict", "detail"),
            [(item.letter, item.statement, words[item.ok], item.detail) for item in self.items],
        )


def check_assumptions(model: Model, leading: tuple[str, ...] | None = None) -> Assumptions:
    """See `DynamicNetwork.check_assumptions`."""
    form: MonicForm | str
    try:
        form = monic_form(model, leading)
    except NetworkError as error:
        form = str(error)
    findings: Mapping[str, _Finding] = {
        "the network is well-posed": _well_posed(model),
        "(I - G)^-1 is stable": _stable(model),
        "G is strictly proper": _strictly_proper(model),
        "H and a left inverse are stable": _invertible_noise(model, form),
        "square H is monic, minimum phase": _minimum_phase(model, form),
        "the graph and R are known": _known_excitation(model),
        "R is block diagonal": _block_diagonal(model, form),
        "all w and r are measured": _measured(model),
        "the data are regular": (None, "e must be stationary, and unrelated to r"),
    }
    return Assumptions(
        tuple(
            Item(letter, statement, *finding)
            for letter, (statement, finding) in zip("abcdefghi", findings.items(), strict=True)
        )
    )


def _well_posed(model: Model) -> _Finding:
    """Check that no principal minor of I - G(∞) is zero.

    Each is a product of minors within algebraic loops, so the loops are checked one by one.
    """
    graph = nx.DiGraph(key for key, edge in model.G.items() if edge.delay == 0)
    valued = model.G.valued()
    finding: _Finding = True, ""
    for component in nx.strongly_connected_components(graph):
        loop = sorted(component, key=model.position.__getitem__)
        if any(key not in valued for key in graph.subgraph(loop).edges):
            finding = None, f"the algebraic loop through {listed(loop)} has no values"
            continue
        direct = np.array(
            [[valued[i, j].num[0] if (i, j) in valued else 0.0 for i in loop] for j in loop]
        )
        if np.abs(np.linalg.eigvals(np.abs(direct))).max() < 1 - 1e-10:
            continue
        if len(loop) > _MOST_NODES_FOR_MINORS:
            finding = None, f"the algebraic loop through {listed(loop)} is too large to check"
            continue
        for size in range(2, len(loop) + 1):
            for part in combinations(range(len(loop)), size):
                if np.abs(np.linalg.eigvals(direct[np.ix_(part, part)]) - 1).min() < 1e-10:
                    names = listed(loop[index] for index in part)
                    return False, f"the algebraic loop through {names} has gain 1; add a delay"
    return finding


def _stable(model: Model) -> _Finding:
    if len(model.G.valued()) < len(model.G):
        return None, "G has no values"
    try:
        unstable = instability(realise(model.G.valued(), model.nodes, ()))
    except NetworkError:
        return False, "the inverse does not exist"
    return (False, str(unstable)) if unstable else (True, "")


def _strictly_proper(model: Model) -> _Finding:
    direct = {key: edge for key, edge in model.G.items() if edge.delay == 0}
    if not direct:
        return True, ""
    if all(isinstance(edge, Known) for edge in direct.values()):
        remedy = f"it is Known, so {_HARMLESS}"
    elif direct.keys().isdisjoint(check_identifiability(model).unidentifiable):
        remedy = f"Algorithm 1 cannot estimate that, but {_HARMLESS}"
    else:
        remedy = "excite its source, add a delay, or use Known"
    return False, f"direct term in {listed(edge_label('G', key) for key in direct)}; {remedy}"


def _measured(model: Model) -> _Finding:
    kinds = {"no sensor": model.hidden, "sensor noise": tuple(dict(model.sensor_noise or ()))}
    faults = "; ".join(f"{kind} at {listed(nodes)}" for kind, nodes in kinds.items() if nodes)
    if not faults:
        return None, "checked when data are given"
    if model.hidden and (lost := check_identifiability(model).unidentifiable):
        return False, f"{faults}; {listed(edge_label('G', k) for k in lost)} cannot be identified"
    return False, f"{faults}; Algorithm 1 does not suit that, but {_HARMLESS}"


def _invertible_noise(model: Model, form: MonicForm | str) -> _Finding:
    if model.H is None:
        return _NO_TOPOLOGY
    for key, edge in model.H.valued().items():
        if not rational.is_stable(edge.den):
            radius = rational.pole_radius(edge.den)
            return False, f"{edge_label('H', key)} has a pole of modulus {radius:.4g}"
    if isinstance(form, str):
        return False, form
    if not model.has_noise_values:
        return _NO_NOISE_VALUES
    # A zero of the tall H is a zero of H_a at which the other rows do not make up the rank.
    size = np.linalg.norm(terms.noise_response(form.model, 1.1j), axis=1, keepdims=True)
    for zero in terms.unstable_zeros(form.model, form.leading):
        response = terms.noise_response(form.model, complex(zero)) / np.where(size > 0, size, 1.0)
        if np.linalg.svd(response, compute_uv=False)[-1] < 1e-6:
            return False, f"H has a zero of modulus {abs(zero):.4g}; mirror it into the unit circle"
    return True, ""


def _minimum_phase(model: Model, form: MonicForm | str) -> _Finding:
    if model.H is None:
        return _NO_TOPOLOGY
    if isinstance(form, str):
        return False, "H has no monic form"
    if not model.has_noise_values:
        return _NO_NOISE_VALUES
    leading = f"leading nodes {listed(form.leading)}" if form.leading else "no noise"
    zeros = terms.unstable_zeros(form.model, form.leading)
    if zeros.size:
        return False, f"H_a has a zero of modulus {np.abs(zeros).max():.4g} with {leading}"
    return True, leading


def _known_excitation(model: Model) -> _Finding:
    unknown = [edge_label("R", key) for key, e in model.R.items() if not isinstance(e, Known)]
    return (False, f"{listed(unknown)} is to be estimated; {_HARMLESS}") if unknown else (True, "")


def _block_diagonal(model: Model, form: MonicForm | str) -> _Finding:
    if len(model.R) == len(model.excitations):
        return True, ""
    if isinstance(form, str):
        return None, "the leading nodes are unknown"
    on_leading = {name for name, node in model.R if node in form.leading}
    both = dict.fromkeys(
        name for name, node in model.R if node not in form.leading and name in on_leading
    )
    if both:
        return False, (
            f"{listed(both)} enters both leading and dependent nodes, so it does not count "
            f"towards Proposition 3; {_HARMLESS}"
        )
    return True, ""
