"""The stages of the search on the equation error, from a start to the final estimate.

The likelihood is in `likelihood.equation_error`. The stages and restarts are our own heuristics.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from functools import partial

import attrs
import numpy as np

from dynnet.identification.likelihood.equation_error import EquationError, EquationFit
from dynnet.identification.likelihood.records import Record
from dynnet.identification.optimiser import descend
from dynnet.identification.parametrisations import stability
from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.identification.results.part_estimate import PartEstimate
from dynnet.identification.search.basis import on_best_basis
from dynnet.identification.search.loop import Budget, Search
from dynnet.identification.search.optima import at_best_optimum, without_stray_pairs
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.starts import rows as starts
from dynnet.identification.thresholds import EQUATION_ERROR_STOP
from dynnet.model.description import Model
from dynnet.model.edges import Parametrised
from dynnet.model.realisation import instability, realise
from dynnet.numerics.rational import outside

# The floor δ under the residual variances in each stage, as a share of the node's noise variance. A
# high floor gives a noise-free relation little weight while the structure is still wrong; the
# descent would otherwise creep along a narrow valley.
ROUGH, SEARCH, FINAL = 1e-2, 1e-5, 1e-9
# The floor of the extra search in `sharpened`, for relations that are nearly noise-free.
_SHARP_FLOOR = 1e-8
# In noise-free data, this share of a node's variance stands in for its noise variance.
NO_NOISE = 1e-6
# Weight of the dependent nodes during the search. In rounded data their residual is coloured, which
# inflates any test on it.
_TRUST = 0.25
# The search's budget: about ten times what it usually takes.
_STEPS_PER_NODE = 800
# A row is restarted if a pole's modulus exceeds the first, or its residual variance exceeds the ARX
# model's by the second factor. Algorithm 1 is a poor start there.
_RESTART_RADIUS = 0.93
_RESTART_VARIANCE_RATIO = 1.1
# Least number of samples for a coarse fit on only the beginning of a record. Empirical.
_LEAST_COARSE_SAMPLES = 1280
# Tighter bounds on the poles, tried in turn if the estimated network is unstable: the least number
# of time constants in the longest record.
_FASTER_DECAYS = 1.0, 3.0
# A pole of H beyond this may only be there to cancel a smooth disturbance.
_ALMOST_PERIODIC = 0.995
# A dependent node has noise of its own if its residual variance exceeds the first factor times
# `Estimation.unexplained` plus the second times `Estimation.noise`. Empirical.
_OWN_NOISE = 30.0, 1e-2


@attrs.frozen(eq=False)
class Estimation:
    """The stages of the search on the equation error, for one data set and declared network.

    Attributes
    ----------
    noise
        The size of the noise at each node, as a variance. The floors are shares of it.
    innovation, unexplained
        The variance of each node's residual in Step 1's model, and its conditional variance given
        the leading nodes' residuals. Empty if that model was not fitted.
    dispersion
        The factor on the penalties.
    """

    model: Model
    records: tuple[Record, ...]
    noise: Mapping[str, float]
    innovation: Mapping[str, float] = attrs.field(factory=dict)
    unexplained: Mapping[str, float] = attrs.field(factory=dict)
    drifting: frozenset[str] = frozenset()
    decay: float = stability.LEAST_DECAY
    steps_per_node: int = _STEPS_PER_NODE
    dispersion: float = 1.0
    budget: Budget = attrs.field()

    @budget.default
    def _new_budget(self) -> Budget:
        return Budget(self.steps_per_node * (len(self.model.nodes) + 2))

    def with_new_budget(self) -> "Estimation":
        """A copy with an unspent budget."""
        return attrs.evolve(self, budget=self._new_budget())

    def likelihood(self, floor: float, trust: float = 1.0) -> EquationError:
        """The likelihood at a stage's `floor`, with the weight `trust` on dependent nodes."""
        floors = {node: floor * variance for node, variance in self.noise.items()}
        return EquationError(self.records, floors, trust, self.drifting, self.decay)

    @property
    def samples(self) -> int:
        """N, less one for the offset of each record."""
        return EquationError(self.records, {}).samples

    @property
    def longest(self) -> Record:
        """The longest record."""
        return max(self.records, key=lambda record: record.grid.samples)

    @property
    def penalties(self) -> Penalties:
        """The penalties on coefficients and edges, times `dispersion`."""
        return Penalties.of(self.samples, len(self.model.nodes)).times(self.dispersion)

    def search(self, floor: float = SEARCH, trust: float = _TRUST) -> Search[EquationFit]:
        """The search at one stage."""
        return Search(
            self.likelihood(floor, trust), self.penalties, self.model.H is None, self.budget
        )

    def rough(self, start: Part) -> list[EquationFit]:
        """Coarse fit of each part of a start: add only the terms with a large estimated gain."""
        search = self.search(ROUGH, 1.0)
        longest = self.longest
        fits = []
        for part in start.split():
            # With an exact relation and fast poles, a fraction of the data reveals those terms.
            short = max(_LEAST_COARSE_SAMPLES, 20 * len(part.coefficients))
            if part.dependent and _is_fast(part) and longest.grid.samples > 2 * short:
                first = attrs.evolve(self, records=(longest.beginning(short),))
                fits.append(search.fitted(first.search(ROUGH, 1.0).grown(part).part, iterations=2))
            else:
                fits.append(search.grown(part))
        return fits

    def searched(self, parts: Iterable[Part]) -> list[EquationFit]:
        """The parts that the search over orders and noise edges reaches from these."""
        search = self.search()
        return search.improved([search.fitted(part) for part in parts])

    def score(self, fits: Sequence[EquationFit]) -> float:
        """The penalised deviance, plus five coefficients' penalty for an unstable network."""
        unstable = self.unstable_loop(term for fit in fits for term in fit.part.terms)
        return sum(map(self.penalties.score, fits)) + 5 * self.penalties.coefficient * unstable

    def prefers(self, trial: Sequence[EquationFit], fits: Sequence[EquationFit]) -> bool:
        """Whether one result of `rough` is clearly better than another, once both are pruned."""
        search = self.search(ROUGH, 1.0)
        new, old = (self.score([search.pruned(fit) for fit in one]) for one in (trial, fits))
        return new < old - self.penalties.coefficient

    def unstable_loop(self, terms: Iterable[Term]) -> bool:
        """Whether the network is unstable with these modules beside the known ones."""
        modules = {
            (term.source, term.target): Parametrised.of(term.num, term.den)
            for term in terms
            if term.matrix == "G"
        }
        return bool(instability(realise(self.model.G.valued() | modules, self.model.nodes, ())))

    def stabilised(self, fits: list[EquationFit]) -> tuple["Estimation", list[EquationFit]]:
        """If the network is unstable, search again with tighter bounds on the poles.

        The result is kept if it is stable and has a lower `score`. Poles that are slower than the
        record is long are poorly determined, yet they decide the loop gain.
        """
        if self.unstable_loop(term for fit in fits for term in fit.part.terms):
            for decay in _FASTER_DECAYS:
                faster = attrs.evolve(self.with_new_budget(), decay=decay)
                trial = faster.searched(fit.part for fit in fits)
                stable = not self.unstable_loop(t for fit in trial for t in fit.part.terms)
                if stable and faster.score(trial) < self.score(fits):
                    return faster, trial
        return self, fits

    def shortfall(self, fit: EquationFit | PartEstimate, node: str, strict: bool = False) -> float:
        """A node's residual variance over the largest that is plausible given Step 1's ARX model.

        Above 1 the fit is poor. A dependent node has a much looser limit, unless `strict`.
        """
        if not self.innovation:
            return 0.0
        room = _RESTART_VARIANCE_RATIO + 4 / np.sqrt(self.samples)
        floor = SEARCH * self.noise[node]
        if isinstance(fit, EquationFit):
            floor = max(floor, fit.likelihood.floor[node])
        if node in fit.part.sources:
            limit = room * self.innovation[node] + max(floor, ROUGH * self.noise[node])
        elif strict:
            limit = room * self.unexplained[node] + floor
        else:
            limit = _OWN_NOISE[0] * self.unexplained[node] + _OWN_NOISE[1] * self.noise[node]
        return float(fit.variances[node] / limit)

    def rows_to_restart(self, fits: Sequence[EquationFit]) -> list[str]:
        """The nodes to restart: those with a slow pole, or a fit worse than the ARX model's."""
        rows = []
        for fit in fits:
            for node in fit.part.nodes:
                own = [term for term in fit.part.terms if term.target == node and term.size]
                slow = any(outside(term.den, _RESTART_RADIUS).size for term in own)
                if own and (slow or self.shortfall(fit, node, strict=True) > 1):
                    rows.append(node)
        return rows

    def restarted(self, fits: Sequence[EquationFit], noise: Part, rows: Iterable[str]) -> Part:
        """All parts joined, with `rows` refitted one by one. `noise` gives their edges of H."""
        whole = Part.joined(fit.part for fit in fits)
        search = attrs.evolve(self.search(), new_edges=False)
        changes: dict[TermKey, Term | None] = {}
        for node in rows:
            measured = [t for t in whole.terms if t.target == node and t.matrix != "H"]
            own = whole.by_key.get(("H", node, node))
            best = starts.best_row(
                search, self.longest, node, measured, self.model.feedback[node], own
            ).part
            changes |= {t.key: None for t in whole.terms if t.target == node}
            changes |= {t.key: t for t in best.terms if t.matrix != "H"}
            for term in noise.terms:
                if term.matrix == "H" and term.target == node:
                    changes[term.key] = starts.noise_like(term, best.by_key["H", node, node])
        return whole.with_terms(changes)

    def disturbed_rows(self, fits: Sequence[EquationFit]) -> list[str]:
        """The dependent nodes that fit poorly, or whose part has a pole of H near modulus 1."""
        rows = []
        for fit in fits:
            noise = (term for term in fit.part.terms if term.matrix == "H")
            strained = any(outside(term.den, _ALMOST_PERIODIC).size for term in noise)
            plain = (node for node in fit.part.dependent if node not in fit.part.sources)
            rows += [node for node in plain if strained or self.shortfall(fit, node) > 1]
        return rows

    def with_own_noise(self, start: Part, rows: Container[str]) -> Part:
        """The start with noise of their own on some dependent nodes."""
        search = self.search(ROUGH, 1.0)
        fits = [search.fitted(part, iterations=2) for part in start.split()]
        return start.with_terms({t.key: t for t in starts.with_own_noise(self.records, fits, rows)})

    def without_idle_noise(self, fit: EquationFit) -> EquationFit:
        """The fit without the own noise source of each dependent node that fits well without."""
        idle = []
        for node in fit.part.sources[len(fit.part.leading) :]:
            trial = fit.likelihood.at(fit.part.with_terms({("H", node, node): None}), fit)
            idle += [node] * (self.shortfall(trial, node) < 1)
        if not idle:
            return fit
        return self.search().fitted(fit.part.with_terms({("H", n, n): None for n in idle}), fit)

    def on_best_basis(self, fits: Sequence[EquationFit]) -> list[EquationFit]:
        """The parts on their best leading nodes."""
        search = self.search()
        moved = [on_best_basis(search, fit, self.model.position) for fit in fits]
        return (
            moved
            if all(a is b for a, b in zip(moved, fits, strict=True))
            else search.regrouped(moved)
        )

    def at_best_optimum(self, fit: EquationFit) -> EquationFit:
        """The fit after the moves of H that keep its orders."""
        return at_best_optimum(self.search(), fit)

    def final(self, fit: EquationFit) -> EquationFit:
        """The maximum of the likelihood at the floor `FINAL`."""
        polish = partial(polished, likelihoods=[self.likelihood(FINAL)])
        return without_stray_pairs(polish(fit.part), self.penalties, polish)

    def sharpened(self, fit: EquationFit) -> list[EquationFit]:
        """The search again at a lower floor, if a relation is nearly exact but not quite."""
        shares = (fit.variances[node] / self.noise[node] for node in fit.part.dependent)
        if not any(_SHARP_FLOOR < share < 10 * SEARCH for share in shares):
            return [fit]
        search = self.search(_SHARP_FLOOR)
        return search.improved([search.fitted(fit.part)])


def _is_fast(part: Part) -> bool:
    """Whether no edge has a slow pole."""
    return not any(outside(term.den, _RESTART_RADIUS).size for term in part.terms)


def polished(part: Part, likelihoods: Sequence[EquationError]) -> EquationFit:
    """The maximum of the likelihood near a part, through `likelihoods` with decreasing floors."""
    iterations = 0
    for likelihood in likelihoods if part.dependent else likelihoods[-1:]:
        tolerance = EQUATION_ERROR_STOP.tolerance if likelihood is likelihoods[-1] else 0.1
        fit = descend(likelihood.at(part), tolerance, EQUATION_ERROR_STOP.iterations)
        part, iterations = fit.part, iterations + fit.iterations
    return fit.marked(iterations, fit.converged)
