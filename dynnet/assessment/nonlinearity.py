"""A test for a static nonlinearity at each signal that enters a node, and at the node's reading.

It is the score test (Breusch and Pagan, Review of Economic Studies, 1980) of
``w = F(q) f(s) + ...`` against a linear f, in the equation of each measured node, with f piecewise
linear. The variance of the score comes from its sums over blocks of samples, so the noise need not
be white, Gaussian or of constant variance. The thresholds below are empirical choices.

A node s shares noise with the error of the equation, through feedback, H or its sensor. With n
the part of s that the excitations do not explain, ``F n`` is a regressor too. By Stein's lemma,
what is uncorrelated with ``F n`` is then uncorrelated with any ``F f(s)``, for Gaussian noise.
That takes a simulation. In a network that is unstable, or has values in only some rows, the
excitations alone are tested.
"""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
from scipy import special

from dynnet.assessment.findings import Finding, nonlinear_input, nonlinear_reading
from dynnet.assessment.free_run import noise_free
from dynnet.assessment.node_equations import Filter, NodeEquation, Whitening, regressed_out
from dynnet.assessment.records import centred, filled_excitations
from dynnet.assessment.static_curves import Curve, hinges
from dynnet.data.dataset import Dataset
from dynnet.errors import DynnetWarning, FitWarning, NetworkError, counted, listed
from dynnet.model.description import Model
from dynnet.model.realisation import require_stable
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.bridging import bridged
from dynnet.numerics.least_squares import solve_gram
from dynnet.numerics.state_space import System, respond

# The probability that any test is significant in a linear network.
_FALSE_ALARMS = 0.001
# The full test is run where a cheap one is below this p-value, which spares most linear nodes.
_SCREEN = 0.01
# A nonlinearity matters at this distortion: a saturation then lowers a gain by about 5 %.
_DISTORTION = 0.1
# A smaller distortion matters if it explains this share of the error of the node's equation.
_SHARE = 0.25
# Neither matters if it moves the node by less than this share of its standard deviation.
_LEAST_EFFECT_SHARE = 0.02
# The curve has this many knots, spread over the signal's range less a share `_TAIL_SHARE` of the
# samples at either end. The tails have their own linear term, so that outliers do not pass for
# saturation.
_KNOTS = 5
_TAIL_SHARE = 0.01
# The number of blocks: enough to estimate the score's covariance, and no more, to keep them long.
_BLOCKS = 150
# Least samples in a tested record. A shorter one is mostly transient.
_SHORTEST_TESTED_RECORD = 40
# About this many samples are tested at most, in `_STRETCHES` stretches spread over the data. More
# only show nonlinearities that are too slight to matter.
_MOST_SAMPLES = 30_000
_STRETCHES = 6
# A signal with a larger share of gaps is not tested, and a node's simulation stands in for it.
_MOST_GAPS = 0.1
# Factor in favour of a nonlinear input over a nonlinear reading. On a static or a fast edge the two
# cannot be told apart, and actuators saturate more often.
_INPUT_PREFERENCE = 1.15
_MOST_WARNINGS = 3


def warnings(model: Model, experiments: Sequence[Dataset]) -> Iterator[DynnetWarning]:
    """A warning for each signal whose nonlinearity is significant and material."""
    found = nonlinearities(model, experiments)
    yield from (FitWarning(finding.text) for finding in found[:_MOST_WARNINGS])
    if rest := [repr(finding.source or finding.node) for finding in found[_MOST_WARNINGS:]]:
        yield FitWarning(
            f"The plant seems to be nonlinear at {counted(len(rest), 'more signal')}: "
            f"{listed(rest)}. validate(data) describes them."
        )


def nonlinearities(
    model: Model, experiments: Sequence[Dataset], simulated: Sequence[Array] | None = None
) -> list[Finding]:
    """One finding for each nonlinear signal, the worst first.

    `simulated` are the nodes of each experiment from the excitations alone, if they are at hand.
    """
    equations = {node: one for node in model.measured if (one := NodeEquation.of(model, node))}
    records = _records(model, experiments, simulated)
    level = _FALSE_ALARMS / max(sum(len(one.inputs) + 1 for one in equations.values()), 1)
    found = [
        finding
        for node, equation in equations.items()
        if (test := _NodeTest.of(model, node, equation, records))
        for finding in test.findings(level)
    ]
    # A nonlinear sensor shows, inverted, at each module that its node feeds.
    by_signal: dict[str, Finding] = {}
    for finding in sorted(found, key=lambda one: (one.source is not None, -one.share)):
        by_signal.setdefault(finding.source or finding.node, finding)
    return sorted(by_signal.values(), key=lambda one: -one.share)


@attrs.frozen(eq=False)
class _Record:
    """Some consecutive samples, by signal."""

    logged: Mapping[str, Array]
    """The nodes, with their gaps."""
    filled: Mapping[str, Array]
    """The nodes and excitations, with their gaps filled."""
    noise: Mapping[str, Array]
    """What the excitations do not explain of each node, if there is a simulation."""
    sparse: frozenset[str]
    """The signals with too many gaps."""


def _records(
    model: Model, experiments: Sequence[Dataset], simulated: Sequence[Array] | None
) -> list[_Record]:
    system = _stable_system(model) if simulated is None else None
    total, records = sum(data.samples for data in experiments), []
    longest = _MOST_SAMPLES // _STRETCHES if total > _MOST_SAMPLES else total
    spans = [
        (index, slice(begin, begin + longest))
        for index, data in enumerate(experiments)
        for begin in range(0, data.samples - _SHORTEST_TESTED_RECORD + 1, longest or 1)
    ]
    for index, span in spans[:: -(-total // _MOST_SAMPLES) or 1]:
        data = experiments[index][span]
        gaps = {name: np.isnan(data[name]).mean() for name in model.measured + model.excitations}
        if any(gaps[name] == 1 for name in model.excitations):
            continue
        inputs = filled_excitations(model, data)
        outputs: Array = np.zeros((len(model.nodes), data.samples))
        if simulated is not None:
            outputs = simulated[index][:, span]
        elif system is not None and len(inputs):
            outputs = respond(system, centred(inputs))
        filled, noise = dict(zip(model.excitations, inputs, strict=True)), {}
        for node in model.measured:
            output = outputs[model.position[node]]
            noise[node] = (
                bridged(data[node] - output)[0] if gaps[node] <= _MOST_GAPS else 0 * output
            )
            # Adding the noise back would blur the levels of a rounded or switched signal.
            filled[node] = output + noise[node] if gaps[node] else data[node]
        sparse = frozenset(name for name, share in gaps.items() if share > _MOST_GAPS)
        is_run = simulated is not None or system is not None
        records.append(_Record(data, filled, noise if is_run else {}, sparse))
    return records


def _stable_system(model: Model) -> System | None:
    try:
        return require_stable(noise_free(model), "A simulation").system
    except NetworkError:
        return None


@attrs.frozen(eq=False)
class _Suspect:
    """A signal to test for a static nonlinearity, and the filter from it to the node."""

    source: str | None
    """`None` for the sum of all that enters the node."""
    values: Sequence[Array]
    filter: Filter
    span: tuple[float, float]

    @classmethod
    def of(cls, source: str | None, values: Sequence[Array], filter: Filter) -> "_Suspect | None":
        """The suspect, or `None` if it has only two levels, on which any curve is a line."""
        ordered = np.sort(np.concatenate(values))
        tail = int(_TAIL_SHARE * len(ordered))
        low, high = float(ordered[tail]), float(ordered[-1 - tail])
        margin = 1e-6 * (high - low)
        between = np.any((ordered > low + margin) & (ordered < high - margin))
        return cls(source, values, filter, (low, high)) if between else None

    @property
    def knots(self) -> Array:
        """Where the curve of the test may bend."""
        return np.linspace(*self.span, _KNOTS + 2)[1:-1]

    def bends(self, knots: Array | None = None) -> list[Array]:
        """In each record, the response to each hinge, and then to what lies beyond the span."""
        knots = self.knots if knots is None else knots
        pairs = ((values, np.clip(values, *self.span)) for values in self.values)
        return [self.filter(np.vstack([hinges(kept, knots), raw - kept])) for raw, kept in pairs]


@attrs.frozen(eq=False)
class _NodeTest:
    """The regressions of the error of one node's equation. Each list has a part for each record."""

    model: Model
    node: str
    logged: Array
    suspects: Sequence[_Suspect]
    equation: NodeEquation
    records: Sequence[_Record]
    terms: Sequence[Array]
    """The response to each input, and then the error."""
    plain: Whitening
    whitening: Whitening

    @classmethod
    def of(
        cls, model: Model, node: str, equation: NodeEquation, records: Sequence[_Record]
    ) -> "_NodeTest | None":
        """The test at `node`, or `None` if there is nothing to test."""
        is_stable, start = len(equation.own.den) == 1, equation.memory
        records = [
            one
            for one in records
            if np.isfinite(one.logged[node][start:]).sum() >= _SHORTEST_TESTED_RECORD
            if is_stable or node not in one.sparse
            if one.noise or one.sparse.isdisjoint(equation.inputs)
        ]
        if not records or not equation.inputs:
            return None
        terms, transients, kept = [], [], list[Indices | slice]()
        for one in records:
            parts = [path(one.filled[name]) for name, path in equation.inputs.items()]
            reading = one.logged[node] if is_stable else equation.own(one.filled[node])
            error = reading - np.nanmean(reading) - np.sum(parts, axis=0)
            terms.append(np.array([*parts, error]))
            transients.append(equation.transients(len(error)))
            read = start + np.flatnonzero(np.isfinite(one.logged[node][start:]))
            kept.append(slice(start, None) if len(read) == len(error) - start else read)
        plain = Whitening.none(kept, transients)
        rows_kept = plain(terms)
        whitening = plain.fitted_to(regressed_out(rows_kept[-1:], rows_kept[:-1])[0])

        suspects = [
            _Suspect.of(name, [one.filled[name] for one in records], path)
            for name, path in equation.inputs.items()
            if not any(name in one.sparse for one in records)
            if records[0].noise or name in model.excitations
        ]
        logged = np.concatenate([one.logged[node][k] for one, k in zip(records, kept, strict=True)])
        if is_stable and records[0].noise:
            # The reading less the error, with the record's own level and transients.
            sums = [np.zeros(part.shape[1]) for part in terms]
            explained = plain.split(logged - rows_kept[-1])
            for total, keep, part in zip(sums, kept, explained, strict=True):
                total[:], total[keep] = part.mean(), part
            suspects.append(_Suspect.of(None, sums, equation.own))
        tested = [one for one in suspects if one is not None]
        return cls(model, node, logged, tested, equation, records, terms, plain, whitening)

    def findings(self, level: float) -> Iterator[Finding]:
        """Forward selection: add the significant curve that explains most, and test the rest."""
        terms = self.whitening(self.terms)
        error = regressed_out(terms[-1:], terms[:-1])
        if not self._screened(error[0]):
            return
        given = np.vstack([terms[:-1], self.whitening([self._linear(r) for r in self.records])])
        bends = {one: self.whitening(one.bends()) for one in self.suspects}
        taken = list[_Suspect]()
        while bends:
            left = regressed_out(np.vstack([error, *bends.values()]), given)
            gains = {}
            for suspect, rows in zip(bends, np.split(left[1:], len(bends)), strict=True):
                p_value, gain = _score_test(left[0], rows)
                if p_value < level:
                    gains[suspect] = gain * (_INPUT_PREFERENCE if suspect.source else 1.0)
            if not gains:
                return
            best = max(gains, key=gains.__getitem__)
            if finding := self._finding(best, taken):
                yield finding
            given = np.vstack([given, bends.pop(best)])
            taken.append(best)
            # A nonlinear input imitates a nonlinear reading and vice versa: report only one kind.
            bends = {one: rows for one, rows in bends.items() if one.source and best.source}

    def _screened(self, error: Array) -> bool:
        """Whether a cheap version of the score test is significant for any signal.

        It has the same scores, from one pass of the error backwards through each filter.
        """
        errors = self.whitening.transposed(error, [part.shape[1] for part in self.terms])
        for suspect in self.suspects:
            weights = np.concatenate([suspect.filter(part[::-1])[::-1] for part in errors])
            values = np.clip(np.concatenate(suspect.values), *suspect.span)
            rows = np.vstack([hinges(values, suspect.knots), values])
            rows -= rows.mean(axis=1, keepdims=True)
            if _score_test(weights, rows, rough=True)[0] < _SCREEN:
                return True
        return False

    def _linear(self, record: _Record) -> Array:
        """Nuisance regressors for errors in the linear dynamics and for noise in the inputs."""
        rows = list[Array]()
        for name, path in self.equation.inputs.items():
            rows += path.derivatives(record.filled[name])
            rows += [path(record.noise[name])] if name in record.noise else []
        return np.reshape(rows, (len(rows), len(record.logged[self.node])))

    def _finding(self, suspect: _Suspect, taken: Sequence[_Suspect]) -> Finding | None:
        """The curve in words, if it is material."""
        own = [suspect.source in (name, None) for name in self.equation.inputs]
        others = [part[:-1][np.logical_not(own)] for part in self.terms]
        for one in taken:
            others = [np.vstack(pair) for pair in zip(others, one.bends(), strict=True)]
        # The suspect's own part of the node, with the error.
        parts = [part[[*own, True]].sum(axis=0, keepdims=True) for part in self.terms]

        def responses(knots: Array, whitening: Whitening = self.whitening) -> Array:
            rows = whitening(suspect.bends(knots))
            given = np.vstack([whitening(others), rows[-1:]])
            return regressed_out(np.vstack([rows[:-1], whitening(parts)]), given)

        curve = Curve.fitted(np.concatenate(suspect.values), suspect.span, responses)
        rows = responses(np.append(suspect.span[0], suspect.knots), self.plain)
        before, after = (regressed_out(rows[-1:], rows[:count]).var() for count in (1, -1))
        share = float(1 - after / before) if before > 0 else 0.0
        # Rounding is a nonlinearity too, but one that the user knows of.
        least = max(_LEAST_EFFECT_SHARE**2 * self.logged.var(), 2 * _step(self.logged) ** 2 / 12)
        if before - after <= least or (curve.distortion < _DISTORTION and share < _SHARE):
            return None
        if suspect.source is None:
            return nonlinear_reading(self.node, self._in_readings(curve, suspect), share)
        return nonlinear_input(self.model, self.node, suspect.source, curve, share)

    def _in_readings(self, curve: Curve, suspect: _Suspect) -> Curve:
        """The curve with its saturation limits in terms of the readings, not the model's output."""
        if curve.shape != "saturation":
            return attrs.evolve(curve, shape="other")
        pairs = zip(suspect.values, self.plain.kept, strict=True)
        sums = np.concatenate([values[keep] for values, keep in pairs])

        def reading(limit: float | None, side: int) -> float | None:
            if limit is None or not (beyond := side * (sums - limit) >= 0).any():
                return limit
            return float(np.median(self.logged[beyond]))

        return attrs.evolve(curve, low=reading(curve.low, -1), high=reading(curve.high, 1))


def _score_test(error: Array, rows: Array, rough: bool = False) -> tuple[float, float]:
    """The p-value of all rows but the last, given that one, and the sum of squares they explain.

    The record is cut into blocks, whose scores sum to s. The statistic ``sᵀ V⁻¹ s`` is compared
    with χ². Our own heuristic takes the larger of its values for two estimates of V. The first sums
    the outer products of the blocks' scores. Its statistic cannot exceed the number of blocks in
    which the curve shows, which is small if the input has only a few steps. The second is the V of
    white errors, plus the outer products of each block's score under the curve fitted to the other
    blocks (the jackknife). A `rough` test leaves out the jackknife.
    """
    left = regressed_out(np.vstack([rows[:-1], error]), rows[-1:])
    bends, error = left[:-1], left[-1]
    length = max(len(error) // _BLOCKS, 1)
    pieces = np.pad(left, ((0, 0), (0, -len(error) % length))).reshape(len(left), -1, length)
    products = np.einsum("ibt,jbt->bij", pieces[:-1], pieces)
    grams, blocks = products[..., :-1], products[..., -1]
    gram, score = grams.sum(axis=0), blocks.sum(axis=0)
    gain = float(score @ solve_gram(gram, score))
    variance = gram * max(error @ error - gain, 0.0) / len(error)
    if not rough:
        ridge = (1e-9 * np.trace(gram) + np.finfo(float).tiny) * np.eye(len(gram))
        curves = np.linalg.solve(gram - grams + ridge, (score - blocks)[..., None])
        unseen = blocks - (grams @ curves)[..., 0]
        variance += unseen.T @ unseen
    statistic = max(score @ solve_gram(one, score) for one in (blocks.T @ blocks, variance))
    return float(special.chdtrc(len(bends), max(statistic, 0.0))), gain


def _step(values: Array) -> float:
    """The typical distance between a signal's levels."""
    steps = np.diff(np.unique(values))
    return float(np.median(steps)) if steps.size else np.inf
