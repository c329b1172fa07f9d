"""A start for a network with hidden nodes, from the response of its sensors to its excitations.

An ARX model ``A y = B r + ε`` of the logged signals gives that response. At each frequency the
modules are then a few complex numbers, which are fitted to ``A C (I - G)⁻¹ R = B`` from several
starts at once. Last, each module's values are approximated by a rational function. The combination
is our own heuristic; for high-order ARX models see Ljung (System Identification: Theory for the
User, 1999).
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property

import attrs
import networkx as nx
import numpy as np

from dynnet.data.dataset import Dataset, stacked
from dynnet.identification.parametrisations.conversion import at_declared_orders
from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.parametrisations.response import Wiring
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, Known, Unknown
from dynnet.numerics import rational
from dynnet.numerics.approximation import Bands
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.autoregression import Autoregression

# The order of the ARX model; that of the excitations' AR model is a third. An empirical choice.
_ORDER = 24
# The frequencies from 0 to π that are grouped into bands. An empirical choice.
_FREQUENCIES = 512
# This share of each innovation's variance is added to it, so that an exact relation does not
# outweigh the rest. The value is an empirical choice.
_INNOVATION_RIDGE = 0.05
# The standard deviations of the random starts, and of each module's prior, in units of the target's
# standard deviation over the source's. All are empirical choices.
_STARTS = 0.03, 0.1, 0.3, 0.3, 0.6, 0.6, 1.0, 1.0
_PRIOR = 3.0
# The Levenberg-Marquardt steps from each start. An empirical choice.
_ITERATIONS = 25
# The rounds of rational approximation and refitting in the bands. An empirical choice.
_SMOOTHINGS = 2
# The orders (num, den) tried where none are declared, and the bound on an open delay. Empirical.
_OPEN_ORDERS = (1, 0), (1, 1), (1, 2), (2, 2)
_LONGEST_DELAY = 16


@attrs.frozen(eq=False, slots=False)
class ArxResponses:
    """The ARX model of the logged signals, and the first estimates of the modules that it gives."""

    model: Model
    arx: Autoregression
    inputs: Autoregression | None
    """The AR model of the excitations alone."""
    samples: int

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Dataset]) -> "ArxResponses":
        """Fit the models to experiments without empty cells."""
        records = [stacked(data, model.measured + model.excitations) for data in experiments]
        outputs, count = len(model.measured), len(model.excitations)
        inputs = [one[outputs:] for one in records]
        return cls(
            model,
            Autoregression.of(records, outputs, _ORDER),
            Autoregression.of(inputs, count, _ORDER // 3) if count else None,
            sum(data.samples for data in experiments),
        )

    @cached_property
    def variances(self) -> Mapping[str, float]:
        """The variance of each signal. A hidden node's is a guess, from any known edges it has."""
        model = self.model
        logged = dict(zip(model.measured + model.excitations, self.arx.variances, strict=True))
        usual = float(np.exp(np.mean(np.log([logged[node] for node in model.measured]))))
        guesses: dict[str, list[float]] = {node: [] for node in model.hidden}
        for (source, target), edge in (*model.G.items(), *model.R.items()):
            if isinstance(edge, Known) and (gain := np.median(np.abs(self._known(edge))) ** 2):
                if source in logged and target in guesses:
                    guesses[target].append(logged[source] * gain)
                if target in logged and source in guesses:
                    guesses[source].append(logged[target] / gain)
        return logged | {node: max(values, default=usual) for node, values in guesses.items()}

    @property
    def hidden(self) -> dict[str, float]:
        """The `variances` of the hidden nodes."""
        return {node: self.variances[node] for node in self.model.hidden}

    @cached_property
    def noise(self) -> dict[str, float]:
        """The noise variance at each node.

        It is the innovation's variance at a measured node. A hidden node's is the median share of
        its variance.
        """
        measured = self.model.measured
        shares = np.diagonal(self.arx.covariance) / self.arx.variances[: len(measured)]
        usual = float(np.median(shares))
        own = dict(
            zip(measured, np.maximum(shares, _INNOVATION_RIDGE * usual).tolist(), strict=True)
        )
        return {node: own.get(node, usual) * self.variances[node] for node in self.model.nodes}

    def modules(self, terms: Sequence[Term], held: Collection[EdgeKey]) -> list[Term]:
        """The edges of G and R with first values.

        The data leave some combinations undetermined. To settle them, the edges in `held` are fixed
        at a delayed gain.
        """
        fixed = [self._plain(t) for t in terms if t.key[1:] in held or self.inputs is None]
        free = [term for term in terms if term.key not in {one.key for one in fixed}]
        if not free:
            return fixed
        problem = self._problem(free, fixed)
        draws = np.random.default_rng(0).normal(
            size=(len(_STARTS), len(problem.seen), len(free), 2)
        )
        starts = np.array(_STARTS)[:, None, None] * draws.view(complex)[..., 0] / np.sqrt(2)
        values, costs = problem.solved(starts)
        best = np.take_along_axis(values, costs.argmin(axis=0)[None, :, None], axis=0)
        candidates = []
        for start in best, values[:1]:
            values = start
            for _ in range(_SMOOTHINGS):
                # Where several values fit equally well, the rational fit selects those that are
                # smooth in frequency.
                pairs = zip(free, values[0].T, problem.information(values).T, strict=True)
                found = [self._fraction(*one) for one in pairs]
                values = np.array([self._known(t) / self._unit(t) for t in found]).T[None]
                candidates.append((float(problem.cost(values).sum()), found))
                values = problem.solved(values)[0]
        return fixed + min(candidates, key=lambda one: one[0])[1]

    @cached_property
    def _angles(self) -> Array:
        return np.pi * np.arange(1, _FREQUENCIES + 1) / _FREQUENCIES

    @cached_property
    def _bands(self) -> Bands:
        edges = (edge.orders for edges in self.model.matrices[:2] for edge in edges.values())
        longest = max((max(one.num or 0, one.den or 0) for one in edges), default=0)
        return Bands.of(self._angles, max(_ORDER, longest) + 1)

    def _known(self, edge: Term | Known) -> ComplexArray:
        return rational.evaluate(edge.num, edge.den, 1 / self._bands.delays[1])

    def _unit(self, term: Term) -> float:
        return float(np.sqrt(self.variances[term.target] / self.variances[term.source]))

    def _plain(self, term: Term) -> Term:
        num = np.append(np.zeros(term.delay), 0.5 * self._unit(term))
        return at_declared_orders(attrs.evolve(term, num=num, den=np.ones(1)))

    def _problem(self, free: Sequence[Term], fixed: Sequence[Term]) -> "_ResponseProblem":
        assert self.inputs is not None
        model, wiring, bands = self.model, Wiring.of(self.model), self._bands
        covariance = self.arx.covariance + _INNOVATION_RIDGE * np.diag(
            np.diagonal(self.arx.covariance)
        )
        taps = np.tensordot(np.linalg.inv(np.linalg.cholesky(covariance)), self.arx.filter, 1)
        arx, inputs = (
            np.einsum("osl,lk->kos", one, bands.delays[: one.shape[2]])
            for one in (taps, self.inputs.whitening)
        )
        shares = np.diff(bands.starts, append=_FREQUENCIES) / _FREQUENCIES
        drive = np.linalg.inv(inputs) * np.sqrt(self.samples * shares)[:, None, None]
        count, outputs = len(model.nodes), len(model.measured)
        seen = np.zeros((len(arx), outputs, count), dtype=complex)
        seen[:, :, [wiring.nodes[node] for node in model.measured]] = arx[:, :, :outputs]
        column = dict(wiring.nodes) | {name: count + i for name, i in wiring.excitations.items()}
        known = np.zeros((len(arx), count, len(column)), dtype=complex)
        for term in (*wiring.known, *fixed):
            known[:, column[term.target], column[term.source]] = self._known(term)
        return _ResponseProblem(
            seen,
            drive,
            -arx[:, :, outputs:] @ drive,
            known,
            [column[term.target] for term in free],
            [column[term.source] for term in free],
            np.array([self._unit(term) for term in free]),
        )

    def _fraction(self, term: Term, values: ComplexArray, weights: Array) -> Term:
        """The rational term, of declared or low orders, with the least penalised weighted error."""
        bands, unit, options = self._bands, self._unit(term), []
        for num, den, delay in _orders(term):
            shifted = values / bands.delays[1] ** delay
            top, bottom = bands.approximate(shifted, weights, num, den, None)
            bottom = rational.clipped(rational.mirrored(bottom), 0.995) if den else bottom
            other = attrs.evolve(term, num=np.append(np.zeros(delay), unit * top), den=bottom)
            other = at_declared_orders(attrs.evolve(other, delay=delay))
            loss = weights @ np.abs(self._known(other) / unit - values) ** 2
            options.append((loss + np.log(self.samples) * (num + den + np.log1p(delay)), other))
        return min(options, key=lambda one: one[0])[1]


def _orders(term: Term) -> Iterator[tuple[int, int, int]]:
    declared = term.declared or Unknown()
    delays = range(term.delay, _LONGEST_DELAY) if declared.delay is None else [term.delay]
    shapes = {
        (declared.num or num, den if declared.den is None else declared.den)
        for num, den in _OPEN_ORDERS
    }
    return ((num, den, delay) for delay in delays for num, den in sorted(shapes))


@attrs.frozen(eq=False)
class _ResponseProblem:
    """``seen (I - G)⁻¹ R drive = target`` in each band, for some entries of ``[G R]``.

    Values are indexed by start, band and entry, and are in `units`.
    """

    seen: ComplexArray
    drive: ComplexArray
    target: ComplexArray
    known: ComplexArray
    rows: Sequence[int]
    columns: Sequence[int]
    units: Array

    def cost(self, values: ComplexArray) -> Array:
        """The squared error in each band, on the scale of the deviance, plus the prior's term."""
        error = np.sum(np.abs(self._linearised(values)[0]) ** 2, axis=(2, 3))
        return np.asarray(error + np.sum(np.abs(values / _PRIOR) ** 2, axis=2))

    def information(self, values: ComplexArray) -> Array:
        """The information on each entry at the first start, with the other entries eliminated."""
        inverse = np.linalg.inv(self._normal_equations(values[:1])[0][0])
        return np.asarray(1 / np.einsum("kii->ki", inverse).real)

    def solved(self, values: ComplexArray) -> tuple[ComplexArray, Array]:
        """Levenberg-Marquardt in all bands and from all starts at once, and the costs."""
        costs = self.cost(values)
        damping = np.full(costs.shape, 1e-2)
        for _ in range(_ITERATIONS):
            gram, gradient = self._normal_equations(values)
            size = damping * np.einsum("skii->sk", gram).real / len(self.units)
            gram += size[:, :, None, None] * np.eye(len(self.units))
            trial = values + np.linalg.solve(gram, gradient[..., None])[..., 0]
            better = (trial_costs := self.cost(trial)) < costs
            values, costs = np.where(better[..., None], trial, values), np.fmin(trial_costs, costs)
            damping *= np.where(better, 0.2, 8.0)
        return values, costs

    def _linearised(self, values: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The error, and the two factors of its derivative by each entry."""
        count = self.known.shape[1]
        matrix = np.repeat(self.known[None], len(values), axis=0)
        matrix[:, :, self.rows, self.columns] = values * self.units
        closed = np.linalg.inv(np.eye(count) - matrix[..., :count])
        nodes = closed @ matrix[..., count:] @ self.drive
        drive = np.broadcast_to(self.drive, (len(values), *self.drive.shape))
        signals = np.concatenate([nodes, drive], axis=2)[:, :, self.columns]
        after = (self.seen @ closed)[..., self.rows] * self.units
        return self.target - self.seen @ nodes, np.asarray(after), signals

    def _normal_equations(self, values: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        error, after, signals = self._linearised(values)
        back = after.conj().swapaxes(2, 3)
        gram = (back @ after) * (signals.conj() @ signals.swapaxes(2, 3))
        gradient = np.sum((back @ error) * signals.conj(), axis=3)
        return gram + np.eye(len(self.units)) / _PRIOR**2, gradient - values / _PRIOR**2


def observable(model: Model) -> list[str]:
    """The nodes that have a sensor or a path to one, the measured ones first."""
    graph = nx.DiGraph(list(model.G))
    graph.add_nodes_from(model.nodes)
    reaching = set().union(*(nx.ancestors(graph, node) for node in model.measured))
    return [*model.measured, *(node for node in model.hidden if node in reaching)]
