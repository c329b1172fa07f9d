"""The structure of H that Step 3 estimates: from Step 2's result, or from the declaration."""

from collections.abc import Sequence

import attrs

from dynnet.errors import NetworkError
from dynnet.identification.report import TopologyReport
from dynnet.identification.settings import Settings
from dynnet.model import direct_terms
from dynnet.model.description import Model
from dynnet.model.edges import Edge, EdgeKey, Known, Unknown, edge_label
from dynnet.model.edits import by_source, replace, unused_name
from dynnet.model.monic import (
    MonicForm,
    in_declared_basis,
    monic_form,
    structure,
    with_leading_delays,
)
from dynnet.model.sensors import with_sensors_of, without_sensor_values


def without_estimates(model: Model) -> Model:
    """The structure, with the sensor variances that were declared and so are fixed."""
    return with_sensors_of(structure(model), without_sensor_values(model, keep_declared=True))


def in_monic_form(
    model: Model, dt: float | None, settings: Settings
) -> tuple[Model, tuple[str, ...]]:
    """The structure, and the leading nodes of a declared H, chosen without a look at the data."""
    declared = as_declared(without_estimates(model), dt)
    settings.fixed_rank(declared, None)
    if declared.H is None:
        return declared, ()
    leading = settings.leading or direct_terms.default_leading(declared)
    leading = direct_terms.matched_to_sources(declared, leading) or leading
    return to_estimate(declared, leading, None).model, leading


def as_declared(model: Model, dt: float | None) -> Model:
    """A structure at the data's sample time. Raises if its H has no monic form."""
    if model.H is not None:
        model = direct_terms.without_source_delays(in_declared_basis(model))
        direct_terms.default_leading(model)
    return replace(model, dt=dt)


def source_names(model: Model, rank: int) -> tuple[str, ...]:
    """The declared noise sources, or e1, e2, ... where they are yet to be found."""
    if model.H is not None:
        return model.noise_sources
    return tuple(unused_name(f"e{number}", model.position) for number in range(1, rank + 1))


def with_found_edges(model: Model, topology: TopologyReport, sources: Sequence[str]) -> Model:
    """`model` with Step 2's edges.

    Lemma 1 needs every direct term. Where one of the paper's criteria found no dynamics on such
    an edge, it is a plain gain; `auto` leaves its orders open.
    """
    H: dict[EdgeKey, Edge] = {}
    for row in topology.nodes:
        for source in row.dynamic:
            H[source, row.node] = Unknown(delay=1)
        for source in row.direct:
            dynamic = source in row.dynamic or topology.selection == "auto"
            H[source, row.node] = Unknown(delay=0) if dynamic else Unknown(1, 0, 0)
    return replace(model, H=by_source(H, sources), noise_covariance=None)


def to_estimate(
    model: Model, leading: tuple[str, ...], noise_orders: tuple[int, int] | None
) -> MonicForm:
    """H in Lemma 1's form, with the paper's orders (m_c, m_d) where the orders are open."""
    if model.noise_edges.valued():
        model = with_leading_delays(model, leading)
        _require_separable(model, leading)
    else:
        model = monic_form(model, leading).model
    if noise_orders is not None:
        H = {key: _with_orders(edge, *noise_orders) for key, edge in model.noise_edges.items()}
        model = replace(model, H=H)
    return MonicForm(model, leading)


def _with_orders(edge: Edge, numerator: int, denominator: int) -> Edge:
    if not isinstance(edge, Unknown):
        return edge
    return attrs.evolve(
        edge,
        num=edge.num or max(numerator + (edge.delay == 0), 1),
        den=denominator if edge.den is None else edge.den,
    )


def _require_separable(model: Model, leading: Sequence[str]) -> None:
    """Raise at an unknown direct term from a source to another source's leading node.

    Lemma 1 would remove it by mixing the sources, which known edges of H do not allow.
    """
    for own, node in zip(model.noise_sources, leading, strict=True):
        for source, edge in model.noise_edges.into(node).items():
            if source != own and edge.delay == 0 and not isinstance(edge, Known):
                raise NetworkError(
                    f"{edge_label('H', (source, node))} has an unknown direct term on the leading "
                    f"node of {own!r}, which cannot be estimated beside Known noise edges. "
                    "Give it a delay, or declare it Known too."
                )
