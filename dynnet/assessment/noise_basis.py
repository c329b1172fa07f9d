"""Bring the noise of two networks to one basis, in which their edges can be compared."""

import attrs

from dynnet.errors import NetworkError, listed
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.edges import Edge, EdgeKey
from dynnet.model.edits import unused_name
from dynnet.model.monic import MonicForm, monic_form


@attrs.frozen(eq=False)
class SharedBasis:
    """Both H, monic, with sources of the same leading node under the same name."""

    edges: dict[EdgeKey, Edge]
    reference_edges: dict[EdgeKey, Edge]
    note: str


def shared_basis(
    model: Model,
    reference: Model,
    leading: tuple[str, ...] | None,
    reference_leading: tuple[str, ...] | None,
) -> SharedBasis | str:
    """Both H in one basis, or the reason why there is none.

    An estimate, or a structure without values, keeps its basis and the other network is rewritten:
    a change of basis gives the right zero entries only if the values are exact.
    """
    if model.H is None or reference.H is None:
        return "H is not compared: the noise topology of one network is unknown."
    try:
        own, other = monic_form(model, leading), monic_form(reference, reference_leading)
    except NetworkError as error:
        return f"H is not compared. {error}"

    if set(own.leading) != set(other.leading):
        if (not model.has_noise_values, leading is not None) > (
            not reference.has_noise_values,
            reference_leading is not None,
        ):
            own, other = _aligned(own, other)
        else:
            other, own = _aligned(other, own)

    names = dict(zip(other.leading, other.model.noise_sources, strict=True))
    taken = set(reference.position)
    for node, source in zip(own.leading, own.model.noise_sources, strict=True):
        taken.add(names.setdefault(node, unused_name(source, taken)))
    node_of = dict(zip(own.model.noise_sources, own.leading, strict=True))
    edges = {
        (names[node_of[source]], node): edge
        for (source, node), edge in own.model.noise_edges.items()
    }
    return SharedBasis(edges, dict(other.model.noise_edges), _note(own, other) + _phase_note(other))


def _aligned(kept: MonicForm, moved: MonicForm) -> tuple[MonicForm, MonicForm]:
    """Rewrite `moved` on the leading nodes of `kept` or, failing that, the other way round."""
    if (rewritten := _rewritten(moved, kept.leading)) is not None:
        return kept, rewritten
    return _rewritten(kept, moved.leading) or kept, moved


def _rewritten(form: MonicForm, leading: tuple[str, ...]) -> MonicForm | None:
    if len(leading) != len(form.leading):
        return None
    try:
        return monic_form(form.model, terms.in_source_order(form.model, leading))
    except NetworkError:
        return None


def _note(own: MonicForm, other: MonicForm) -> str:
    if len(own.leading) != len(other.leading):
        return (
            f"The noise rank is {len(own.leading)}, against {len(other.leading)} in the "
            "reference; sources are matched where they share a leading node."
        )
    if set(own.leading) != set(other.leading):
        return "The two H have no basis in common; sources are matched by leading node."
    if not own.leading:
        return "Neither network has noise."
    return (
        f"Noise rank {len(own.leading)} in both, compared on leading nodes {listed(other.leading)}."
    )


def _phase_note(form: MonicForm) -> str:
    if not form.model.has_noise_values or not terms.unstable_zeros(form.model, form.leading).size:
        return ""
    return (
        " The reference's H is not minimum phase on those nodes, so an estimate may differ from it "
        "and still have the same spectrum."
    )
