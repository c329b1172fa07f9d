"""Whether each node's residual is unpredictable and, if not, what would explain it.

Each test is the F test of some lags added to a regression of the residual, as in Granger,
Investigating causal relations by econometric models and cross-spectral methods, Econometrica, 1969.
The level is divided by the number of tests (Bonferroni). The allowance for estimation error and the
rules that name a fault are our own heuristics, and their thresholds are empirical.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np
from scipy import special

from dynnet.assessment.findings import (
    Finding,
    dead_sensor,
    direct_term,
    hidden_upstream,
    missing_edge,
    missing_noise,
    wrong_edge,
)
from dynnet.assessment.innovations import Innovations, robust_sizes
from dynnet.assessment.observer import Observed
from dynnet.assessment.records import centred, row_means, varies
from dynnet.assessment.suspects import Suspects
from dynnet.data.dataset import Dataset, stacked
from dynnet.errors import NetworkError
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.edges import Known, Parametrised, Valued
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.chosen_rows import RowMoments
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.moments import LagMoments, TrendedSignals, columns
from dynnet.numerics.rounding import rounding_variance

# Most lags of a signal in one test. Short records get one lag for every 30 samples.
_MOST_LAGS = 25
# The probability that a correct model fails any test at all.
_FALSE_ALARMS = 0.01
# A test fails only if it also explains this share of the residual: long records detect anything.
_LEAST_EXPLAINED_SHARE = 0.015
# That share is raised by this multiple of the share that estimation error is expected to explain.
_ESTIMATION_FACTOR = 2.0
# A residual is not tested below the first share of its node's variance. At a node without noise the
# limit is the second share, plus `_ROUNDING_FACTOR` times the variance of rounding in the data.
_NOISE_FREE_SHARE = 1e-10
_NEGLIGIBLE_WITHOUT_NOISE = 1e-5
_ROUNDING_FACTOR = 4.0
# Residuals are clipped at this many standard deviations, so that one outlier decides nothing.
_CLIP = 5.0
# Factor in favour of a missing module among the explanations. A direct term gets its square.
_MODULE_PREFERENCE = 1.15
# A fault of the graph biases the other edges, so it is reported first: the highest rank leads.
_RANKS = {"direct term": 2, "missing module": 1, "missing excitation": 1}
# With more pairs of a node and a signal, only those that a screen picks are tested in full.
_MOST_PAIRS = 5000
# In a large network, or with inexact sensors, a fault may cause failures this many edges away.
_FAULT_DISTANCE = 3


@attrs.frozen
class ResidualTest:
    """The regression of a node's residual on some lags of one signal.

    Attributes
    ----------
    signal
        A node or excitation; `None` for the residual's own past, which is the test of whiteness.
        In a large network also a noise source, as the residual of its leading node shows it.
    p_value
        The probability of at least so good a regression fit if the model were correct.
    share
        The share of the residual's variance that it explains, beyond chance.
    ok
        False if the p-value is small for the number of tests, and the share is material.
    correlations
        The correlation at each lag from 0 on.
    """

    node: str
    signal: str | None
    p_value: float
    share: float
    ok: bool
    correlations: tuple[float, ...] = attrs.field(repr=False)


@attrs.frozen
class Origin:
    """What the tests need to know about how the model was estimated."""

    samples: float = np.inf
    """The number of samples that the model was estimated from; infinite if it was not."""
    feedback: tuple[str, ...] = ()
    """The excitations under feedback, whose present values hold the present noise."""


@attrs.frozen(eq=False)
class ResidualAnalysis:
    """The residual tests of some experiments. `records` hold residuals, nodes and excitations."""

    model: Model
    records: Sequence[TrendedSignals]
    lags: int
    scope: LagMoments | Innovations | Suspects
    """The lagged products of all signals or, in a large network, the screen that picks some."""
    leading: Mapping[str, str]
    """The leading node of each noise source, if H has a monic form."""
    tested: tuple[str, ...]
    constant: tuple[str, ...]
    origin: Origin
    innovations: Innovations | None = None
    """The signals with their gaps, if the residuals are the Kalman filter's."""

    @classmethod
    def of(
        cls,
        model: Model,
        experiments: Sequence[Dataset],
        residuals: Sequence[Array],
        origin: Origin,
    ) -> "ResidualAnalysis":
        """The analysis of equation errors. All signals are detrended."""
        every = np.hstack(residuals)
        limits = _CLIP * robust_sizes(every)
        records = []
        for data, errors in zip(experiments, residuals, strict=True):
            clipped = np.clip(errors, -limits, limits)
            signals = np.vstack([clipped, stacked(data, model.nodes + model.excitations)])
            trends = np.array([np.ones(data.samples), np.linspace(-1, 1, data.samples)])
            records.append(TrendedSignals(TrendedSignals(signals, trends).detrended(), trends))
        longest = max(experiments, key=lambda data: data.samples)
        variances = zip(model.nodes, every.var(axis=1), strict=True)
        tested = tuple(node for node, size in variances if size > _negligible(model, node, longest))
        constant = _constant(model, experiments)
        lags = int(np.clip(longest.samples // 30, 1, _MOST_LAGS))
        few, leading = _is_small(model), _leading(model)
        noisy = tuple(leading.values()) or model.nodes
        scope = LagMoments.of(records, lags) if few else Suspects.of(model, records, lags, noisy)
        return cls(model, records, lags, scope, leading, tested, constant, origin)

    @classmethod
    def of_filter(
        cls,
        model: Model,
        experiments: Sequence[Dataset],
        observed: Sequence[Observed],
        origin: Origin,
    ) -> "ResidualAnalysis":
        """The analysis of Kalman innovations. A regression skips samples that lack its target."""
        every = np.hstack([one.residuals for one in observed])
        joined = Dataset({n: np.hstack([data[n] for data in experiments]) for n in model.measured})
        variances = zip(model.nodes, row_means(centred(every) ** 2), strict=True)
        tested = tuple(
            n for n, size in variances if n in joined and size > _negligible(model, n, joined)
        )
        longest = max(data.samples for data in experiments)
        lags = int(np.clip(min(joined.samples // 30, longest // 3), 1, _MOST_LAGS))
        rows = Innovations.of(model, experiments, observed, _CLIP * robust_sizes(every), lags)
        leading, constant = _leading(model), _constant(model, experiments)
        records = [TrendedSignals(rows.past, np.zeros((0, rows.past.shape[1])))]
        noisy = tuple(leading.values()) or model.nodes
        scope = rows if _is_small(model) else Suspects.of(model, records, lags, noisy)
        return cls(model, records, lags, scope, leading, tested, constant, origin, rows)

    @property
    def blurred(self) -> bool:
        """Whether the filter estimates some node, so that a fault shows at its neighbours too."""
        return bool(self.model.hidden or self.model.sensor_noise)

    @property
    def test_count(self) -> int:
        """The number of tests for Bonferroni's correction.

        It includes the pairs that the screen skips, since the screen selects the largest
        statistics.
        """
        sources = len(self.leading) if isinstance(self.scope, Suspects) else 0
        return len(self.tested) * (
            1 + len(self.model.nodes) + len(self.model.excitations) + sources
        )

    def tests(self) -> Iterator[ResidualTest]:
        """For each node: whiteness, and then each signal, given the residual's own past."""
        source_at = {node: name for name, node in self.leading.items() if node in self.tested}
        for node in self.tested:
            # Test noise sources directly: they may be too small a part of a node to show in it.
            sources = {source_at[one]: one for one in self._suspects(node) if one in source_at}
            yield from self._at(node, list(sources.values())).tests(sources)

    def findings(self, failing: Iterable[str]) -> tuple[tuple[Finding, ...], tuple[str, ...]]:
        """A finding for each node, worst first, and the nodes that only inherit another's fault.

        A leading node's residual stands in for its noise source, wherever that enters.
        """
        if self.constant:
            return tuple(map(dead_sensor, self.constant)), ()
        found = {}
        for node in failing:
            sources = self._upstream(node)
            others = [*sources, *self.model.G.into(node), *self._suspects(node)]
            found[node] = self._at(node, others).finding(sources)
        follows = self._lies_beside if self.blurred else self._follows
        followers = tuple(node for node, own in found.items() if follows(own, found))
        causes = (finding for node, finding in found.items() if node not in followers)
        return tuple(
            sorted(causes, key=lambda one: (-_RANKS.get(one.kind, 0), -one.share))
        ), followers

    def _follows(self, own: Finding, found: Mapping[str, Finding]) -> bool:
        upstream = set(self._upstream(own.node))
        if not isinstance(self.scope, Suspects):
            return any(
                other.share > own.share
                and other.source == own.source
                and _RANKS.get(other.kind, 0) >= _RANKS.get(own.kind, 0)
                for other in (found[node] for node in upstream & found.keys())
            )
        # In a large network, failures this close together usually have one cause.
        for _ in range(_FAULT_DISTANCE - 1):
            upstream.update(*map(self._upstream, tuple(upstream)))
        return any(
            (other.source is not None, other.share) > (own.source is not None, own.share)
            and own.source in (None, other.source, other.node)
            for other in (found[node] for node in upstream & found.keys())
        )

    def _lies_beside(self, own: Finding, found: Mapping[str, Finding]) -> bool:
        """Whether a larger fault is near enough, along modules or shared noise, to cause it."""
        near = {own.node}
        for _ in range(_FAULT_DISTANCE):
            near |= {
                end
                for edges in (self.model.G, self.model.noise_edges)
                for key in edges
                if not near.isdisjoint(key)
                for end in key
            }
        return any(found[node].share > own.share for node in near & found.keys())

    def _upstream(self, node: str) -> list[str]:
        """The leading nodes of the noise that enters `node`."""
        entering = self.model.noise_edges.into(node)
        return [self.leading[source] for source in entering if source in self.leading]

    def _suspects(self, node: str) -> list[str]:
        return self.scope.residuals(node) if isinstance(self.scope, Suspects) else []

    def _at(self, node: str, residuals: Sequence[str] = ()) -> "_AtNode":
        """The regressions at `node`, which may also draw on the residuals of some other nodes."""
        model, count = self.model, len(self.model.nodes)
        every = model.nodes + model.excitations
        if self.innovations is not None:
            screen = self.scope if isinstance(self.scope, Suspects) else None
            names = screen.signals(node) + _inputs(model, node) if screen else every
            rows = {n: model.position[n] + count * (1 if n in model.nodes else 2) for n in names}
            own = {n: model.position[n] for n in ((node, *residuals) if screen else model.nodes)}
            return _AtNode(self, node, self.innovations.moments(model.position[node]), own, rows)
        if isinstance(self.scope, LagMoments):
            rows = {name: count + row for row, name in enumerate(every)}
            own = {name: model.position[name] for name in model.nodes}
            return _AtNode(self, node, self.scope, own, rows)
        assert isinstance(self.scope, Suspects)
        own = {name: row for row, name in enumerate(dict.fromkeys([node, *residuals]))}
        rows = {name: len(own) + row for row, name in enumerate(self.scope.signals(node))}
        chosen = [model.position[name] for name in own]
        chosen += [
            model.position[name] + count * (1 if name in model.nodes else 2) for name in rows
        ]
        records = [TrendedSignals(record.signals[chosen], record.trends) for record in self.records]
        return _AtNode(self, node, LagMoments.of(records, self.lags), own, rows)


@attrs.frozen(eq=False)
class _AtNode:
    """The regressions of one node's residual."""

    analysis: ResidualAnalysis
    node: str
    moments: LagMoments | RowMoments
    residuals: Mapping[str, int]
    """The row in `moments` of some nodes' residuals."""
    signals: Mapping[str, int]
    """The row in `moments` of some nodes and excitations."""

    def tests(self, sources: Mapping[str, str]) -> Iterator[ResidualTest]:
        """Test whiteness, each signal, and the noise `sources`, given with their leading nodes."""
        own = self._past(self.residuals[self.node])
        yield self._test(None, own[:0], own)
        for name in self.signals:
            yield self._test(name, own, self._lags(name))
        for name, leading in sources.items():
            yield self._test(name, own, self._past(self.residuals[leading]))

    def finding(self, sources: Sequence[str]) -> Finding:
        """The one change to the model that explains most of the residual.

        `sources` are the leading nodes of the noise that enters this node.
        """
        model, node = self.analysis.model, self.node
        declared = _inputs(model, node)
        noise = np.vstack([self._past(self.residuals[one]) for one in {node, *sources}])
        inputs = {name: self._lags(name) for name in declared}
        for name in filter(self._acts_at_once, declared):
            shared, present = self._present(name)
            noise, inputs[name] = np.vstack([noise, shared]), np.vstack([present, inputs[name]])
        base = np.vstack([noise, *inputs.values()])

        # Only an excitation tells a direct term from noise that the two nodes share.
        excited = (name for name in self.signals if name in model.R.sources)
        at_once = any(not self._test(name, noise, self._lags(name)).ok for name in excited)

        options: list[tuple[float, Finding]] = []
        for name in {**self.signals, **self.residuals}:
            if name in self.signals and name != node and name not in declared:
                test = self._missing(name, base, at_once)
                if not test.ok:
                    weight = _MODULE_PREFERENCE if name in model.nodes else 1.0
                    options.append(
                        (weight * test.share, missing_edge(model, node, name, test.share))
                    )
            if (
                name in self.residuals
                and name not in (node, *sources)
                and name in self.analysis.tested
            ):
                test = self._test(name, base, self._past(self.residuals[name]))
                if not test.ok:
                    options.append((test.share, missing_noise(node, name, test.share)))
        for test in self._direct_terms(noise, inputs):
            finding = direct_term(model, node, str(test.signal), test.share)
            options.append((_MODULE_PREFERENCE**2 * test.share, finding))
        if not options:
            for name in inputs:
                others = [lags for other, lags in inputs.items() if other != name]
                test = self._test(name, np.vstack([noise, *others]), inputs[name])
                if not test.ok:
                    options.append((test.share, wrong_edge(model, node, name, test.share)))
        if options:
            return max(options, key=lambda option: option[0])[1]
        share = self._test(None, noise[:0], noise).share
        tests = [self._test(name, noise, lags) for name, lags in inputs.items()]
        if (worst := max(tests, key=lambda test: test.share, default=None)) and worst.share > share:
            return wrong_edge(model, node, str(worst.signal), worst.share)
        if not model.H:
            remedy = "The network has no noise model: identify one."
        elif model.H.into(node):
            remedy = "Raise the orders of the edges of H into it, or let identify choose them."
        else:
            remedy = "No edge of H enters it: add one, or let identify find H."
        text = f"The noise at {node!r} is not white ({share:.0%} of it is predictable). {remedy}"
        return Finding(node, "noise", None, share, text)

    def _direct_terms(
        self, noise: Indices, inputs: Mapping[str, Indices]
    ) -> Iterator[ResidualTest]:
        """The failing tests of the present value of each signal that enters with a delay."""
        model = self.analysis.model
        feedback = self.analysis.origin.feedback
        now = {n: columns([row], [0]) for n, row in self.signals.items() if n not in feedback}
        edges = {**model.G.into(self.node), **model.R.into(self.node)}
        delayed = [name for name, e in edges.items() if e.delay and not isinstance(e, Known)]
        pasts = (self._past(self.signals[n]) if n in delayed else inputs[n] for n in inputs)
        base = np.vstack([noise, *pasts])
        excitations = [name for name in now if name in model.R.sources and name not in inputs]
        early = [one for name in excitations if not (one := self._test(name, base, now[name])).ok]
        for name in filter(now.__contains__, delayed):
            if name in model.R.sources:
                test = self._test(name, base, now[name])
            else:
                # Condition on the source's present residual, which correlated noise would share.
                shared = columns([self.residuals[name]], [0])
                test = self._test(name, np.vstack([base, shared]), now[name])
                # But if direct terms are missing upstream too, that residual holds the excitation.
                present = np.vstack([now[name], shared])
                if early and self._carries(max(early, key=lambda one: one.share), base, present):
                    test = self._test(name, base, present)
            if not test.ok:
                yield test

    def _carries(self, excitation: ResidualTest, base: Indices, present: Indices) -> bool:
        """Whether a node's `present` value explains most of an excitation's immediate effect."""
        name = str(excitation.signal)
        left = self._test(name, np.vstack([base, present]), columns([self.signals[name]], [0]))
        return left.share < excitation.share / 2

    def _missing(self, name: str, given: Indices, at_once: bool) -> ResidualTest:
        """Test a missing edge from `name`; if `at_once`, with a direct term where that helps."""
        test = self._test(name, given, self._lags(name))
        shared, present = self._present(name)
        if not (at_once and present.size):
            return test
        both = self._test(name, np.vstack([given, shared]), np.vstack([present, self._lags(name)]))
        return both if not both.ok and both.share > _MODULE_PREFERENCE * test.share else test

    def _acts_at_once(self, name: str) -> bool:
        """Whether an estimated module with a direct term leads from `name` to the node."""
        model = self.analysis.model
        targets = self.node, *hidden_upstream(model, self.node)
        edges = (model.G.into(target).get(name) for target in targets)
        return any(isinstance(edge, Parametrised) and not edge.delay for edge in edges)

    def _present(self, name: str) -> tuple[Indices, Indices]:
        """The regressors to condition on, and the regressor of a node's present value.

        Together they test only the predictable part of that value. Both are empty if it cannot be
        separated from the present noise.
        """
        model, nothing = self.analysis.model, columns([], [])
        if name not in model.nodes:
            return nothing, nothing
        if isinstance(self.moments, RowMoments):
            return nothing, columns([self.signals[name]], [0])
        sources = [name]
        for one in sources:
            sources += [n for n, e in model.G.into(one).items() if not e.delay and n not in sources]
        if self.node in sources or not self.residuals.keys() >= set(sources):
            return nothing, nothing
        return columns(map(self.residuals.__getitem__, sources), [0]), columns(
            [self.signals[name]], [0]
        )

    def _past(self, row: int) -> Indices:
        return columns([row], range(1, self.moments.lags + 1))

    def _lags(self, name: str) -> Indices:
        """A node's past, or an excitation's past and, in open loop, its present."""
        if name in self.analysis.model.nodes or name in self.analysis.origin.feedback:
            return self._past(self.signals[name])
        return columns([self.signals[name]], range(self.moments.lags + 1))

    def _test(self, name: str | None, given: Indices, added: Indices) -> ResidualTest:
        """The F test of the regressors `added` to those `given`.

        ``F = (ΔS / (k + ε ν)) / (S / ν)``, where k regressors lower the sum of squares by ΔS to S,
        with ν degrees of freedom left. ε allows for estimation error: it is the number of
        estimated coefficients into the node, over the number of samples that they came from.
        """
        model, node = self.analysis.model, self.node
        target = columns([self.residuals[node]], [0])
        regression = Regression.of(self.moments.gram(np.vstack([given, added, target])))
        sums, counts = regression.residual_sums(), regression.degrees_of_freedom
        count, spare = counts[-1] - counts[len(given)], self.moments.rows - counts[-1]
        # On other data, each estimated coefficient adds about this share to the residual.
        edges = (edge for edges in model.matrices for edge in edges.into(node).values())
        sizes = (
            (e.orders.num or 0) + (e.orders.den or 0) for e in edges if not isinstance(e, Known)
        )
        error = sum(sizes) / self.analysis.origin.samples
        p_value, share = 1.0, 0.0
        if count > 0.5 and spare > 1 and sums[0] > 0:
            gain, chance = sums[len(given)] - sums[-1], max(sums[-1], 1e-12 * sums[0]) / spare
            p_value = float(
                special.fdtrc(count, spare, max(gain, 0) / (count + error * spare) / chance)
            )
            share = max(float((gain - count * chance) / sums[0]), 0.0)
        rows = self.analysis.innovations
        material = (
            _LEAST_EXPLAINED_SHARE
            + _ESTIMATION_FACTOR * error
            + (rows.start_share if rows else 0.0)
        )
        ok = p_value > _FALSE_ALARMS / self.analysis.test_count or share < material
        lags = columns([added[0, 0]], range(self.moments.lags + 1))
        gram = self.moments.gram(np.vstack([lags, target]))
        correlations = gram[-1, :-1] / (np.sqrt(np.abs(gram[-1, -1] * gram[0, 0])) or 1.0)
        return ResidualTest(node, name, p_value, share, ok, tuple(correlations.tolist()))


def _is_small(model: Model) -> bool:
    return len(model.nodes) * (len(model.nodes) + len(model.excitations)) <= _MOST_PAIRS


def _constant(model: Model, experiments: Sequence[Dataset]) -> tuple[str, ...]:
    return tuple(n for n in model.measured if not any(varies(data[n]) for data in experiments))


def _inputs(model: Model, node: str) -> list[str]:
    """The signals that enter `node`, directly or through hidden nodes."""
    targets = node, *hidden_upstream(model, node)
    names = (name for to in targets for edges in (model.G, model.R) for name in edges.into(to))
    return [name for name in dict.fromkeys(names) if name != node]


def _leading(model: Model) -> dict[str, str]:
    """The leading node of each noise source, if H has a monic form."""
    try:
        nodes = terms.default_leading(model) if model.noise_sources else ()
    except NetworkError:
        return {}
    return dict(zip(model.noise_sources, nodes, strict=True))


def _negligible(model: Model, node: str, data: Dataset) -> float:
    """The residual variance below which a node is not tested; larger if it has no noise."""
    values = {n: data[n][~np.isnan(data[n])] for n in (node, *model.G.into(node)) if n in data}
    if model.H is None or model.H.into(node) or node in model.sensor_variances:
        return _NOISE_FREE_SHARE * float(values[node].var())
    entering = [(name, e.num) for name, e in model.G.into(node).items() if isinstance(e, Valued)]
    passed = sum(rounding_variance(values[n]) * float(b @ b) for n, b in entering if n in values)
    rounding = rounding_variance(values[node]) + passed
    return _NEGLIGIBLE_WITHOUT_NOISE * float(values[node].var()) + _ROUNDING_FACTOR * rounding
