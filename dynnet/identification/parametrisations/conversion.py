"""Between a model and the terms of the likelihood."""

from collections.abc import Container, Iterable, Mapping

import attrs
import numpy as np

from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.identification.results.uncertainty import BlockCovariance
from dynnet.model.description import Model
from dynnet.model.edges import Edge, EdgeKey, Known, Parametrised, Unknown, Valued
from dynnet.model.edits import by_source, replace
from dynnet.numerics.arrays import Array, padded
from dynnet.numerics.rational import outside


def to_part(
    values: Model, declared: Model, leading: tuple[str, ...], direct: Container[EdgeKey] = ()
) -> Part:
    """Convert the model `values` to a part whose noise sources belong to the nodes `leading`.

    `declared` gives the declared orders. Where it has no H, every edge of H has open orders, and
    is optional unless it joins a source to its leading node. An edge without a value is zero, or 1
    from a source to its leading node. The search may give a direct term to the modules in `direct`.
    """
    owner = dict(zip(values.noise_sources, leading, strict=True))
    leaders, terms = set(leading), []
    for edges, patterns in zip(values.matrices, declared.matrices, strict=True):
        for (name, target), edge in edges.items():
            if isinstance(edge, Known) and edges.matrix != "H":
                continue
            source = owner.get(name, name)
            orders = patterns[name, target].orders if (name, target) in patterns else Unknown()
            own = edges.matrix == "H" and source == target
            value = edge if isinstance(edge, Valued) else None
            num, den = (value.num, value.den) if value else (np.array([float(own)]), np.ones(1))
            delayed = edges.matrix == "H" and target in leaders and not own
            delayed |= edges.matrix == "G" and 0 not in (orders.delay, edge.delay)
            delay = max((edge.delay or 0) if orders.delay is None else orders.delay, delayed)
            term = Term(
                edges.matrix,
                source,
                target,
                padded(num, max(len(num), delay + 1)),
                np.array(den),
                edge.delay if isinstance(edge, Known) else delay,
                None if isinstance(edge, Known) else orders,
                int(delayed and (name, target) not in direct),
                edges.matrix == "H" and declared.H is None and not own,
            )
            terms.append(at_declared_orders(term))
    return Part.of(leading, (node for node in values.nodes if node not in leaders), terms)


def freed(part: Part) -> Part:
    """The part with the stability bound lifted from each edge of G or R that is unstable.

    It is for a start that the user gave, where such an edge is taken to be intended.
    """
    unstable = [t for t in part.terms if t.is_module and outside(t.den).size]
    return part.with_terms({term.key: attrs.evolve(term, bounded=False) for term in unstable})


def start_of(model: Model, declared: Model, leading: tuple[str, ...], own_values: bool) -> Part:
    """The part of `declared`, whose G and R have the values of `model` if `own_values`."""
    values = replace(declared, G=model.G, R=model.R) if own_values else declared
    return freed(to_part(values, declared, leading))


def at_declared_orders(term: Term) -> Term:
    """The term with zeros appended where it has fewer coefficients than were declared."""
    if term.declared is None:
        return term
    num = padded(term.num, max(len(term.num), term.delay + (term.declared.num or 1)))
    den = padded(term.den, max(len(term.den), 1 + (term.declared.den or 0)))
    return attrs.evolve(term, num=num, den=den)


def to_model(
    model: Model,
    parts: Iterable[Part],
    sources: Mapping[str, str],
    covariance: Array,
    uncertainty: BlockCovariance,
    wanted: Container[TermKey],
) -> Model:
    """`model` with the terms of `parts` as its edges, or only the `wanted` ones.

    `sources` names the noise source of each leading node, in the order of `covariance`.
    """
    found: dict[str, dict[EdgeKey, Edge]] = {"G": {}, "R": {}, "H": {}}
    for term in (term for part in parts for term in part.terms):
        key = sources[term.source] if term.matrix == "H" else term.source, term.target
        if term.declared is None:
            found["H"][key] = Known.of(term.num, term.den)
        elif term.key in wanted:
            full = at_declared_orders(term)
            num_stderr, den_stderr = uncertainty.standard_errors(term)
            found[term.matrix][key] = Parametrised.of(
                full.num,
                full.den,
                None,
                padded(num_stderr, len(full.num)),
                padded(den_stderr, len(full.den)),
            )
        elif term.matrix == "H":
            found["H"][key] = Unknown(*term.orders)
    if model.H is None:
        H = dict(sorted(found["H"].items(), key=lambda item: model.position[item[0][1]]))
    else:
        H = {key: found["H"][key] for key in model.H}
    return replace(
        model,
        G={**model.G, **found["G"]},
        R={**model.R, **found["R"]},
        H=by_source(H, sources.values()),
        noise_covariance=covariance,
    )
