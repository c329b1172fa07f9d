"""Lemma 1: the same noise, rewritten so that H is monic on the leading nodes."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from dynnet.errors import NetworkError, listed
from dynnet.model import direct_terms as terms
from dynnet.model.declaration import checked_nodes
from dynnet.model.description import Model
from dynnet.model.edges import Edge, EdgeKey, Known, Parametrised, Unknown, Valued, is_static
from dynnet.model.edits import by_source, replace, without_values
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array


@attrs.frozen
class MonicForm:
    """A model in which source `i` has the only direct term, 1, on ``leading[i]``."""

    model: Model
    leading: tuple[str, ...]

    @property
    def dependent(self) -> tuple[str, ...]:
        """The nodes that do not lead, in declared order."""
        leading = set(self.leading)
        return tuple(node for node in self.model.nodes if node not in leading)

    @property
    def gamma(self) -> Array | None:
        """Γ, or `None` if H has no values."""
        if not self.model.has_noise_values:
            return None
        return terms.direct_terms(self.model)[[self.model.position[n] for n in self.dependent]]


def monic_form(model: Model, leading: Iterable[str] | None = None) -> MonicForm:
    """Change the sources to ``H_a(∞) e``, which leaves the noise spectrum as it is.

    An edge that becomes a sum of several edges without values loses its orders.
    """
    terms.require_noise_topology(model)
    model = terms.without_source_delays(model)
    if leading is None:
        nodes = terms.default_leading(model)
    else:
        nodes = checked_nodes(model, leading, "leading")
    model = with_leading_delays(model, nodes)
    mixing = _leading_direct_terms(model, nodes)
    if not nodes:
        return MonicForm(model, nodes)

    inverse = terms.inverse_of(mixing)
    exact = model.has_noise_values
    own = dict(zip(nodes, model.noise_sources, strict=True))
    H: dict[EdgeKey, Edge] = {}
    for node in model.nodes:
        parts: dict[str, list[tuple[float, Edge]]] = {}
        for source, edge in model.noise_edges.into(node).items():
            weights = inverse[model.position[source]]
            for column in np.flatnonzero(weights):
                parts.setdefault(model.noise_sources[column], []).append((weights[column], edge))
        for source, summands in parts.items():
            direct = float(own[node] == source) if node in own else None
            total = (_sum_of_values if exact else _sum_of_patterns)(summands, direct)
            if total is not None:
                H[source, node] = total

    covariance = model.noise_covariance
    if covariance is not None and exact:
        covariance = mixing @ covariance @ mixing.T
    elif np.count_nonzero(mixing - np.diag(np.diagonal(mixing))):
        covariance = None
    H = by_source(H, model.noise_sources)
    monic = replace(attrs.evolve(model, leading=None), H=H, noise_covariance=covariance)
    return MonicForm(monic, nodes)


def with_leading(model: Model, leading: Iterable[str] | None) -> Model:
    """The model with these leading nodes, or with those that H implies for `None`."""
    implied = attrs.evolve(model, leading=None)
    if leading is None:
        return implied
    terms.require_noise_topology(model)
    nodes, shifted = checked_nodes(model, leading, "leading"), terms.without_source_delays(implied)
    _leading_direct_terms(with_leading_delays(shifted, nodes), nodes)
    return (
        implied if nodes == terms.default_leading(shifted) else attrs.evolve(model, leading=nodes)
    )


def with_node_order(model: Model, nodes: Iterable[str]) -> Model:
    """The model with its nodes in another order, and the same nodes leading."""
    result = replace(model, nodes=nodes)
    try:
        return with_leading(result, terms.default_leading(model))
    except NetworkError:
        # H is unknown or has no monic form, so no nodes lead.
        return result


def structure(model: Model, keep_noise: bool = True) -> Model:
    """The model without values. It remembers the nodes on which H was monic."""
    result = without_values(model, keep_noise)
    if not keep_noise or not model.noise_sources:
        return result
    return with_leading(result, model.leading or terms.already_monic(model))


def in_declared_basis(model: Model) -> Model:
    """The model without a choice of leading nodes that would mix its sources, and so fill in H."""
    rows = [model.position[node] for node in model.leading or ()]
    mixes = np.count_nonzero(terms.direct_terms(model)[rows]) > len(rows)
    return with_leading(model, None) if mixes else model


def with_leading_delays(model: Model, leading: Sequence[str]) -> Model:
    """Set an undeclared delay to 0 on each source's edge into its own leading node."""
    H = model.noise_edges
    keys = list(zip(model.noise_sources, leading, strict=False))
    if not all(key in H and not H[key].delay for key in keys):
        keys = list(
            zip(model.noise_sources, terms.matched_to_sources(model, leading) or (), strict=False)
        )
    changes = {key: attrs.evolve(H[key].orders, delay=0) for key in keys if H[key].delay is None}
    return replace(model, H={**H, **changes}) if changes else model


def _leading_direct_terms(model: Model, leading: Sequence[str]) -> Array:
    """H_a(∞), which must be invertible."""
    count = len(model.noise_sources)
    if len(leading) != count:
        raise NetworkError(
            f"leading lists {len(leading)} nodes, but H has {count} noise sources. "
            "List one node for each source."
        )
    rows = [model.position[node] for node in leading]
    if count and np.linalg.svd(terms.loadings(model)[rows], compute_uv=False)[-1] < 1e-9:
        raise NetworkError(
            f"{listed(map(repr, leading))} cannot be the leading nodes: the direct terms of H on "
            "them are not independent. Choose others, or leave leading out."
        )
    return terms.direct_terms(model)[rows]


def _sum_of_values(summands: Sequence[tuple[float, Edge]], direct: float | None) -> Edge | None:
    edges = [(weight, edge) for weight, edge in summands if isinstance(edge, Valued)]
    if len(edges) == 1 and edges[0][0] == 1:
        return edges[0][1]
    num, den = rational.weighted_sum([(weight, edge.num, edge.den) for weight, edge in edges])
    if direct is not None:
        num[0] = direct
    kind = Known if all(isinstance(edge, Known) for _, edge in edges) else Parametrised
    return kind.of(num, den) if num.any() else None


def _sum_of_patterns(summands: Sequence[tuple[float, Edge]], direct: float | None) -> Edge | None:
    if len(summands) == 1:
        return summands[0][1]
    if direct == 0 and all(is_static(edge) for _, edge in summands):
        return None
    return Unknown(delay=0 if direct == 1 else None)
