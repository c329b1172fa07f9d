"""The noise model for edges that the output error has fixed, joined with them in one estimate."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import linalg

from dynnet.identification.checks import Checked
from dynnet.identification.dense import Searched, search_densely
from dynnet.identification.focus.simulation import Simulator
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.identification.results.part_estimate import PartEstimate, has_few_frequencies
from dynnet.identification.settings import Settings
from dynnet.identification.wanted import Wanted
from dynnet.model.description import Model
from dynnet.model.edges import Known
from dynnet.model.edits import replace
from dynnet.numerics.arrays import Array, spans_of
from dynnet.numerics.least_squares import covariance_factor


def with_noise(model: Model, data: Checked, settings: Settings, simulator: Simulator) -> Searched:
    """Search for H and Λ by maximum likelihood, with G and R held at the simulator's."""
    terms, factor = simulator.terms()
    G, R = (
        {**edges, **{t.key[1:]: Known.of(t.num, t.den) for t in terms if t.matrix == edges.matrix}}
        for edges in (model.G, model.R)
    )
    fixed, everything = replace(model, G=G, R=R), Wanted.checked(model, None, None)
    searched = search_densely(fixed, data, settings, everything, brief=not model.sensor_noise)
    noise = searched.estimate
    narrow = (
        t.key for t in terms if has_few_frequencies((d[t.source] for d in data.experiments), t)
    )
    whole = _joined(noise.parts, terms, factor)
    # From rest, a step holds every frequency.
    if not simulator.fit.error.data.timeline.at_rest:
        whole = attrs.evolve(whole, narrow=frozenset(narrow))
    estimate = attrs.evolve(
        noise,
        model=replace(noise.model, G=model.G, R=model.R),
        parts=[whole],
        shortfalls={},
        restarted=(),
        exhausted=False,
        averaged=True,
        at_rest=simulator.fit.error.data.timeline.at_rest,
    )
    return attrs.evolve(searched, estimate=estimate)


def _joined(noise: Sequence[PartEstimate], terms: Sequence[Term], factor: Array) -> PartEstimate:
    """One estimate of the modules and the noise model, whose errors are taken as independent."""
    every = [*terms, *(term for one in noise for term in one.part.terms)]
    spans = dict(zip((t.key for t in every), spans_of(t.size for t in every), strict=True))
    part = Part.joined(one.part for one in noise).with_terms({term.key: term for term in terms})
    order = np.r_[tuple(spans[term.key] for term in part.terms)].astype(int)
    covariance = linalg.block_diag(factor @ factor.T, *(one.covariance for one in noise))
    others = (covariance_factor(np.nan_to_num(one.covariance)) for one in noise)
    return PartEstimate(
        part,
        sum(one.deviance for one in noise),
        max(one.iterations for one in noise),
        all(one.converged for one in noise),
        {node: variance for one in noise for node, variance in one.variances.items()},
        covariance[np.ix_(order, order)],
        all(one.minimum_phase for one in noise),
        frozenset(),
        linalg.block_diag(factor, *others)[order],
    )
