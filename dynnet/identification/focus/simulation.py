"""The output-error estimate of a network, by a procedure of our own.

Without edges between simulated nodes, each row is a reduced mean of candidates (`average`).
Otherwise the whole network is fitted, with as few poles as suffice (`network_error`). Each row's
own fit to the logged signals is its start and its prior.

If there are loops, the target of that fit is not the logged nodes but their simulation from the
inputs, each by a mean of candidates that ignores the graph.
"""

from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np
from scipy import linalg

from dynnet.identification.focus import linearised, plausible
from dynnet.identification.focus.average import Average, probing
from dynnet.identification.focus.candidates import Family
from dynnet.identification.focus.linearised import Series
from dynnet.identification.focus.network_error import NetworkFit, NetworkOutputError
from dynnet.identification.focus.row_error import RowFit
from dynnet.identification.focus.rows import OutputErrorRow, ScaledNetwork
from dynnet.identification.focus.timeline import Timeline
from dynnet.identification.optimiser import descend
from dynnet.identification.parametrisations.polynomials import Term, TermKey
from dynnet.identification.thresholds import NETWORK_ERROR_STOP
from dynnet.model.edges import Unknown
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array, Indices, spans_of
from dynnet.numerics.least_squares import solve_gram

# Limits on the order of each row, tried in turn. Empirical.
_MOST_POLES = 1, 2, 4, 12
# More poles must lower the RMS error by this share of a node's standard deviation, on average.
_WORTH = 0.01
# Once the RMS error is this near the target's own, stop at the first order that gains nothing.
_NEAR_TARGET = 0.03
# With more inputs a model without the graph is too uncertain, and the logged nodes are the target.
_MOST_DRIVERS = 5
# Weight of the prior from a row's own fit, in independent samples of the network's error: for the
# fit, and for the standard errors, which must cover the prior's bias too.
_PRIOR_WEIGHT, _PRIOR_WEIGHT_FOR_ERRORS = 20.0, 5.0
# A row is as good as the best if its held-out error is at most this much higher.
_MOST_ERROR_RATIO = 1.1
# The network fit may lengthen a row's slowest time constant by this factor. A weak, slow pole would
# leave the static gain to chance.
_SLOWER = 3.0
# Shares that are taken off the loops' gains, until the network is stable.
_CUTS = 0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0
# `RowError.slowness` in a coupled network. Neighbouring nodes drift together; a slow pole that a
# zero nearly cancels would absorb that, and leave a module's static gain to chance.
_SLOWNESS = 0.01


@attrs.frozen(eq=False)
class Simulator:
    """An output-error estimate.

    Attributes
    ----------
    errors
        The mean square that each node is expected to have on fresh data, in units of its variance.
    trust
        The prior's mean has the covariance ``(trust precision)⁻¹``.
    """

    fit: NetworkFit
    errors: Array
    trust: float = 1.0

    def terms(self) -> tuple[list[Term], Array]:
        """The edges, and a square factor of the covariance of their coefficients."""
        fit = self.fit
        terms, coefficients = fit.error.data.terms_of(fit.rows)
        covariance = linearised.covariance(fit.series(), fit.error.precision, self.trust)
        factor = coefficients @ plausible.narrowed(covariance, fit.error.data, fit.rows)
        root = np.transpose(np.linalg.qr(factor.T, mode="r"))
        return terms, np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))


def best_simulator(data: ScaledNetwork) -> Simulator | None:
    """The estimate, or `None` if no stable network was found."""
    own = {
        node: Average.of(
            data.family(node),
            data.timeline,
            data.inputs(node),
            data.output(node),
            _SLOWNESS * data.is_coupled,
        )
        for node in data.unknown
    }
    if data.is_coupled:
        return _through_network(data, own)
    own = {node: average.at_all_horizons() for node, average in own.items()}
    rows = [
        OutputErrorRow(node, data.unknown[node], *average.reduced(), average.error.timeline.radius)
        for node, average in own.items()
    ]
    fit = _without_prior(data, rows)
    errors = np.mean(fit.residuals**2, axis=1)
    for node, average in own.items():
        errors[data.nodes[node]] = average.held_out_error
    return Simulator(fit, errors)


def errors_of(data: ScaledNetwork, terms: Mapping[TermKey, Term], refit: bool) -> Array:
    """`Simulator.errors` for given edges, with the initial states and offsets cross-validated.

    With `refit`, the edges are cross-validated too, and the larger error is returned.
    """
    fit = _without_prior(data, [data.row_of(node, terms) for node in data.unknown])
    if not fit.is_stable:
        return np.full(len(data.nodes), np.inf)
    errors = linearised.held_out_errors(data.timeline, _of_states(fit), len(fit.parameters))
    if not refit:
        return errors
    fit = _with_states(fit)
    return np.maximum(
        errors, linearised.held_out_errors(data.timeline, fit.series(), len(fit.parameters))
    )


def _through_network(data: ScaledNetwork, own: Mapping[str, Average]) -> Simulator | None:
    """The simplest network fit that no other clearly beats on the logged nodes.

    A candidate's errors are counted as no smaller than the held-out errors of the target.
    """
    target, floors, samples = _target(data, own)
    strength, best, least = min(_PRIOR_WEIGHT / samples, 1.0), None, np.inf
    choices = ([_simple(average, most) for average in own.values()] for most in _MOST_POLES)
    for fits in {tuple(map(id, fits)): fits for fits in choices}.values():
        rows = [
            OutputErrorRow(node, data.unknown[node], fit.poles, fit.weights, _radius(fit))
            for node, fit in zip(own, fits, strict=True)
        ]
        precisions = [_information(data, row) / own[row.node].held_out_error for row in rows]
        start = _without_prior(target, [_for(target, row) for row in rows])
        pairs = zip(precisions, start.rows, rows, strict=True)
        kept = (p[np.ix_(*2 * [_places_in(row, whole)])] for p, row, whole in pairs)
        error = NetworkOutputError(target, start.parameters, linalg.block_diag(*kept), floors)
        fit = _descended(NetworkFit(error, start.rows), strength)
        if not fit.is_stable:
            continue
        fit = _without_prior(data, [_for(data, row) for row in fit.rows])
        error = attrs.evolve(fit.error, precision=strength * linalg.block_diag(*precisions))
        fit = _with_states(NetworkFit(error, fit.rows))
        errors = np.maximum(np.mean(fit.residuals**2, axis=1), floors)
        if gained := np.sqrt(errors).mean() < least - _WORTH:
            best, least = (
                Simulator(fit, errors, _PRIOR_WEIGHT_FOR_ERRORS / strength),
                np.sqrt(errors).mean(),
            )
        if least - np.sqrt(floors).mean() < (_WORTH if gained else _NEAR_TARGET):
            break
    return best


def _target(data: ScaledNetwork, own: Mapping[str, Average]) -> tuple[ScaledNetwork, Array, float]:
    """The signals to fit the network to, their held-out errors, and the effective sample size."""
    if (
        data.timeline.at_rest
        or not any(data.model.feedback.values())
        or max(map(len, data.drivers.values())) > _MOST_DRIVERS
    ):
        return data, np.zeros(len(data.nodes)), _independent_samples(own.values())
    inputs = data.input_names
    signals = dict(zip(inputs, probing(np.array([data.signals[n] for n in inputs])), strict=True))
    averages = []
    for node, drivers in data.drivers.items():
        family = Family((Unknown(),) * len(drivers), (0,) * len(drivers))
        logged = np.array([data.signals[name] for name in drivers])
        averages.append(
            Average.of(family, data.timeline, logged, data.signals[node]).at_all_horizons()
        )
        signals[node] = averages[-1].simulated(np.array([signals[name] for name in drivers]))
    timeline = Timeline((len(signals[inputs[0]]),), at_rest=True)
    floors = np.array([one.held_out_error for one in averages])
    return (
        attrs.evolve(data, timeline=timeline, signals=signals),
        floors,
        _independent_samples(averages),
    )


def _independent_samples(averages: Iterable[Average]) -> float:
    best = (one.candidates[int(one.shares.argmax())] for one in averages)
    return float(np.median([linearised.independent_samples(fit.held_out) for fit in best]))


def _simple(average: Average, most: int) -> RowFit:
    """The lowest-order good candidate up to order `most`, preferring separate poles per edge."""
    most = max(most, min(one.poles.order for one in average.candidates))
    fits = [one for one in average.candidates if one.poles.order <= most]
    apart = [one for one in fits if len(one.poles.dens) > 1 and one.poles.order == most]
    fits = sorted(apart or fits, key=lambda one: (one.poles.order, one.held_out_error))
    least = min(one.held_out_error for one in fits)
    return next(one for one in fits if one.held_out_error <= _MOST_ERROR_RATIO * least)


def _radius(fit: RowFit) -> float:
    slowest = max(np.abs(rational.roots(den)).max(initial=0.0) for den in fit.poles.dens)
    return min(float(1 - (1 - slowest) / _SLOWER), fit.error.timeline.radius)


def _information(data: ScaledNetwork, row: OutputErrorRow) -> Array:
    """The mean products of a row's derivatives, on the logged signals."""
    slopes = data.timeline.centred(row.jacobian(data, data.signals))
    return np.asarray(slopes @ slopes.T / data.timeline.samples)


def _for(data: ScaledNetwork, row: OutputErrorRow) -> OutputErrorRow:
    """The row with as many initial states as `data` needs. New ones are zero."""
    count = row.poles.spans(len(data.timeline.pulses))[-1].stop
    return attrs.evolve(row, weights=np.pad(row.weights, (0, count))[:count])


def _places_in(row: OutputErrorRow, whole: OutputErrorRow) -> Indices:
    """Where the parameters of a row without initial states are among those of one with them."""
    return np.delete(np.arange(len(whole.parameters)), slice(len(row.weights), len(whole.weights)))


def _without_prior(data: ScaledNetwork, rows: Sequence[OutputErrorRow]) -> NetworkFit:
    mean = np.concatenate([row.parameters for row in rows])
    return NetworkFit(NetworkOutputError(data, mean, np.zeros((len(mean), len(mean)))), tuple(rows))


def _of_states(fit: NetworkFit) -> list[Series]:
    """The residuals with their derivatives by the initial states alone."""
    is_state = np.zeros(len(fit.parameters), dtype=bool)
    for row, span in zip(fit.rows, fit.spans, strict=True):
        is_state[span][sum(row.poles.sizes) : len(row.weights)] = True
    return [
        Series(
            one.places[is_state[one.places]], one.slopes[is_state[one.places]], one.residual, 1.0
        )
        for one in fit.series()
    ]


def _with_states(fit: NetworkFit) -> NetworkFit:
    """The fit with its initial states set by least squares."""
    step = solve_gram(*linearised.normal_equations(_of_states(fit), len(fit.parameters)))
    return fit.moved(fit.parameters + step)


def _descended(start: NetworkFit, strength: float) -> NetworkFit:
    """The minimum near a start, with the prior at some strength.

    The prior has its full weight at first, which avoids most local optima.
    """
    error = attrs.evolve(start.error, precision=strength * start.error.precision)
    fit = descend(_stable(start), NETWORK_ERROR_STOP.tolerance * 10, NETWORK_ERROR_STOP.iterations)
    return descend(NetworkFit(error, fit.rows), *NETWORK_ERROR_STOP)


def _stable(fit: NetworkFit) -> NetworkFit:
    """The fit with less gain in the modules on loops, if it needs that to be stable."""
    feedback = fit.error.data.model.feedback
    looped = np.zeros(len(fit.parameters))
    for row, span in zip(fit.rows, fit.spans, strict=True):
        for key, own in zip(row.keys, spans_of(row.poles.sizes), strict=True):
            looped[span][own] = key[1] in feedback[row.node]
    trials = (fit.moved((1 - cut * looped) * fit.parameters) for cut in _CUTS)
    return next((trial for trial in trials if trial.is_stable), fit)
