"""Whether each node's residual is unpredictable and, if not, what would explain it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import attrs
import numpy as np
from scipy import stats

from dynnet.data.dataset import Dataset, stacked
from dynnet.errors import NetworkError
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.edges import Known, edge_label
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import Regression
from dynnet.numerics.moments import LagMoments, Record, columns
from dynnet.numerics.rounding import rounding_variance

_MOST_LAGS = 25
# The chance that a right model fails any test at all.
_FALSE_ALARMS = 0.01
# A test fails only if it also explains this share of the residual: long records detect anything.
_MATERIAL = 0.015
# In multiples of what the error of an estimate is expected to explain.
_ROOM = 2.0
# A residual is not tested below this share of its node's variance, or this multiple of rounding.
_NEGLIGIBLE = 1e-10
_NEGLIGIBLE_WITHOUT_NOISE = 1e-5
_ROUNDING = 4.0
# Residuals are clipped at this many standard deviations, so that one outlier decides nothing.
_CLIP = 5.0
# A missing module is the explanation of choice unless another is this much better.
_PREFERENCE = 1.15
# A fault of the graph bends the other edges, so it is reported first.
_RANKS = {"direct term": 2, "missing module": 1, "missing excitation": 1}


@attrs.frozen
class ResidualTest:
    """The regression of a node's residual on some lags of one signal.

    Attributes
    ----------
    signal
        A node or excitation; `None` for the residual's own past, which is the test of whiteness.
    p_value
        The chance of so good a fit if the model were right.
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
class Finding:
    """The likeliest reason why a node fails a test. `source` is the other end of the edge."""

    node: str
    kind: Literal[
        "missing module",
        "missing excitation",
        "direct term",
        "missing noise",
        "wrong edge",
        "noise",
        "constant",
    ]
    source: str | None
    share: float
    text: str


@attrs.frozen(eq=False)
class ResidualAnalysis:
    """The lagged products of the residuals (first) and the signals of some experiments."""

    model: Model
    moments: LagMoments
    tested: tuple[str, ...]
    constant: tuple[str, ...]
    estimated_from: float
    """How many samples the model was estimated from; infinite if it was not."""

    @classmethod
    def of(
        cls,
        model: Model,
        experiments: Sequence[Dataset],
        residuals: Sequence[Array],
        estimated_from: float,
    ) -> "ResidualAnalysis":
        """Constants and straight lines are taken out of all signals."""
        every = np.hstack(residuals)
        limits = _CLIP * np.maximum(np.quantile(np.abs(every), 0.99, axis=1) / 2.58, 1e-300)
        records = []
        for data, errors in zip(experiments, residuals, strict=True):
            clipped = np.clip(errors, -limits[:, None], limits[:, None])
            signals = np.vstack([clipped, stacked(data, model.nodes + model.excitations)])
            trends = np.array([np.ones(data.samples), np.linspace(-1, 1, data.samples)])
            records.append(Record(Record(signals, trends).detrended(), trends))
        longest = max(experiments, key=lambda data: data.samples)
        variances = zip(model.nodes, every.var(axis=1), strict=True)
        tested = tuple(node for node, size in variances if size > _negligible(model, node, longest))
        constant = tuple(n for n in model.nodes if not any(np.ptp(data[n]) for data in experiments))
        lags = int(np.clip(longest.samples // 30, 1, _MOST_LAGS))
        return cls(model, LagMoments.of(records, lags), tested, constant, estimated_from)

    def tests(self) -> Iterator[ResidualTest]:
        """For each node: whiteness, and then each signal, given the residual's own past."""
        for node in self.tested:
            own = self._past(self.model.position[node])
            yield self._test(node, None, own[:0], own)
            for name in self.model.nodes + self.model.excitations:
                yield self._test(node, name, own, self._lags(name))

    def findings(self, failing: Iterable[str]) -> tuple[tuple[Finding, ...], tuple[str, ...]]:
        """A finding for each node, worst first, and the nodes that only inherit another's fault.

        A leading node's residual stands in for its noise source, wherever that enters.
        """
        found = {node: self._finding(node) for node in failing}
        if self.constant:
            return tuple(map(_constant, self.constant)), ()
        leading = _leading(self.model)
        followers = tuple(
            node
            for node, own in found.items()
            if any(
                other is not None
                and other.share > own.share
                and other.source == own.source
                and _RANKS.get(other.kind, 0) >= _RANKS.get(own.kind, 0)
                for other in (
                    found.get(leading.get(source, node))
                    for source in self.model.noise_edges.into(node)
                )
            )
        )
        causes = (finding for node, finding in found.items() if node not in followers)
        return tuple(
            sorted(causes, key=lambda one: (-_RANKS.get(one.kind, 0), -one.share))
        ), followers

    def _finding(self, node: str) -> Finding:
        """The one addition or repair that explains most."""
        model, leading = self.model, _leading(self.model)
        declared = {**model.G.into(node), **model.R.into(node)}
        sources = [leading[one] for one in model.noise_edges.into(node) if one in leading]
        noise = np.vstack([self._past(model.position[one]) for one in {node, *sources}])
        inputs = {name: self._lags(name) for name in declared}
        base = np.vstack([noise, *inputs.values()])

        options: list[tuple[float, Finding]] = []
        for name in model.nodes + model.excitations:
            if name != node and name not in declared:
                test = self._test(node, name, base, self._lags(name))
                if not test.ok:
                    weight = _PREFERENCE if name in model.nodes else 1.0
                    options.append((weight * test.share, _missing(model, node, name, test.share)))
            if name in model.nodes and name not in (node, *sources) and name in self.tested:
                test = self._test(node, name, base, self._past(model.position[name]))
                if not test.ok:
                    options.append((test.share, _missing_noise(node, name, test.share)))
        for name in model.G.into(node):
            if not isinstance(declared[name], Known) and declared[name].delay:
                # Beside its residual, which correlated noise would share in any case.
                given = np.vstack([base, columns([model.position[name]], [0])])
                test = self._test(node, name, given, self._lags(name)[:1] - (0, 1))
                if not test.ok:
                    options.append((_PREFERENCE**2 * test.share, _direct(node, name, test.share)))
        if not options:
            for name in inputs:
                others = [lags for other, lags in inputs.items() if other != name]
                test = self._test(node, name, np.vstack([noise, *others]), inputs[name])
                if not test.ok:
                    options.append((test.share, _wrong(model, node, name, test.share)))
        if options:
            return max(options, key=lambda option: option[0])[1]
        share = self._test(node, None, noise[:0], noise).share
        tests = [self._test(node, name, noise, lags) for name, lags in inputs.items()]
        if (worst := max(tests, key=lambda test: test.share, default=None)) and worst.share > share:
            return _wrong(model, node, str(worst.signal), worst.share)
        remedy = (
            "The network has no noise model: identify one."
            if not model.H
            else "Raise the orders of the edges of H into it, or let identify choose them."
        )
        text = f"The noise at {node!r} is not white ({share:.0%} of it is predictable). {remedy}"
        return Finding(node, "noise", None, share, text)

    def _past(self, row: int) -> Indices:
        return columns([row], range(1, self.moments.lags + 1))

    def _lags(self, name: str) -> Indices:
        """A node's past, or an excitation's past and present."""
        count, place = len(self.model.nodes), self.model.position[name]
        if name in self.model.nodes:
            return self._past(count + place)
        return columns([2 * count + place], range(self.moments.lags + 1))

    def _test(self, node: str, name: str | None, given: Indices, added: Indices) -> ResidualTest:
        target = columns([self.model.position[node]], [0])
        regression = Regression.of(self.moments.gram(np.vstack([given, added, target])))
        sums, counts = regression.residual_sums(), regression.degrees_of_freedom
        count, spare = counts[-1] - counts[len(given)], self.moments.rows - counts[-1]
        # On other data, each estimated coefficient adds about this share to the residual.
        edges = (edge for edges in self.model.matrices for edge in edges.into(node).values())
        sizes = (
            (e.orders.num or 0) + (e.orders.den or 0) for e in edges if not isinstance(e, Known)
        )
        error = sum(sizes) / self.estimated_from
        p_value, share = 1.0, 0.0
        if count > 0.5 and spare > 1 and sums[0] > 0:
            gain, chance = sums[len(given)] - sums[-1], max(sums[-1], 1e-12 * sums[0]) / spare
            p_value = float(stats.f.sf(gain / (count + error * spare) / chance, count, spare))
            share = max(float((gain - count * chance) / sums[0]), 0.0)
        tests = len(self.tested) * (1 + len(self.model.nodes) + len(self.model.excitations))
        ok = p_value > _FALSE_ALARMS / tests or share < _MATERIAL + _ROOM * error
        lags = columns([added[0, 0]], range(self.moments.lags + 1))
        gram = self.moments.gram(np.vstack([lags, target]))
        correlations = gram[-1, :-1] / (np.sqrt(np.abs(gram[-1, -1] * gram[0, 0])) or 1.0)
        return ResidualTest(node, name, p_value, share, ok, tuple(correlations.tolist()))


def _leading(model: Model) -> dict[str, str]:
    """The leading node of each noise source, if H has a monic form."""
    try:
        nodes = terms.default_leading(model) if model.noise_sources else ()
    except NetworkError:
        return {}
    return dict(zip(model.noise_sources, nodes, strict=True))


def _negligible(model: Model, node: str, data: Dataset) -> float:
    """The variance up to which a residual is not worth testing: more where it should be zero."""
    if model.H is None or model.H.into(node):
        return _NEGLIGIBLE * float(data[node].var())
    entering = [(name, e.num) for (name, to), e in model.G.valued().items() if to == node]
    passed = sum(rounding_variance(data[name]) * float(num @ num) for name, num in entering)
    rounding = rounding_variance(data[node]) + passed
    return _NEGLIGIBLE_WITHOUT_NOISE * float(data[node].var()) + _ROUNDING * rounding


def _missing(model: Model, node: str, name: str, share: float) -> Finding:
    module = name in model.nodes
    text = (
        f"{'A module' if module else 'An excitation edge'} {name} -> {node} seems to be missing: "
        f"{name!r} explains {share:.0%} of the residual at {node!r}. Add "
        f"{edge_label('G' if module else 'R', (name, node))} as Unknown(), and identify again."
    )
    return Finding(node, "missing module" if module else "missing excitation", name, share, text)


def _direct(node: str, name: str, share: float) -> Finding:
    text = (
        f"{edge_label('G', (name, node))} seems to act within one sample: the present value of "
        f"{name!r} explains {share:.0%} of the residual at {node!r}. Such a module cannot be "
        "identified: declare it Known, or sample faster."
    )
    return Finding(node, "direct term", name, share, text)


def _constant(node: str) -> Finding:
    return Finding(
        node, "constant", None, 1.0, f"{node!r} is constant in these data. Check its sensor."
    )


def _missing_noise(node: str, name: str, share: float) -> Finding:
    text = (
        f"The noise at {name!r} seems to reach {node!r} too: it explains {share:.0%} of the "
        "residual there. Add that edge to H, or let identify find H."
    )
    return Finding(node, "missing noise", name, share, text)


def _wrong(model: Model, node: str, name: str, share: float) -> Finding:
    edges = model.G if name in model.nodes else model.R
    remedy = (
        "Check its known value and the units of the data, or declare it Unknown()."
        if isinstance(edges[name, node], Known)
        else "Check its orders and delay, or identify it again as Unknown()."
    )
    text = (
        f"{edge_label(edges.matrix, (name, node))} does not fit: {name!r} still explains "
        f"{share:.0%} of the residual at {node!r}. {remedy}"
    )
    return Finding(node, "wrong edge", name, share, text)
