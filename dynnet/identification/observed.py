"""The stages of the search on the observed output, from a start to the final estimate.

The likelihood is in `likelihood.observed_output`. The stages are our own heuristics.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from itertools import compress

import attrs
import numpy as np

from dynnet.identification import direct
from dynnet.identification.checks import Checked
from dynnet.identification.likelihood.batches import MOST_SAMPLES, Batch, batches_of
from dynnet.identification.likelihood.observed_output import ObservedFit, ObservedOutput
from dynnet.identification.optimiser import descend
from dynnet.identification.parametrisations.polynomials import SENSOR, Part, Term, TermKey
from dynnet.identification.parametrisations.response import Wiring
from dynnet.identification.search import noise as moves
from dynnet.identification.search.basis import on_best_basis
from dynnet.identification.search.loop import Addition, Budget, Exchange, Search
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.settings import Settings
from dynnet.identification.starts.sensors import sensor_guesses
from dynnet.identification.thresholds import OBSERVED_OUTPUT_STOP
from dynnet.model.description import Model
from dynnet.model.edges import Unknown
from dynnet.numerics import rational
from dynnet.numerics.rounding import rounding_variance

# The floor δ in each stage, as a share of the node's noise. The spectrum is factorised here, so
# the last cannot be as low as the equation error's.
ROUGH, SEARCH, FINAL = 1e-2, 1e-4, 1e-6
# Coarser rounding than this share of the noise is not white, and is left to the noise model.
_MOST_ROUNDING = 0.1
# The iterations of the first fit, with the sensor variances held.
_FIRST_STEPS = 5
# A piece of a record is at least this long, in samples and in time constants of the slowest pole.
_SHORTEST_PIECE, _PIECE_TIME_CONSTANTS = 400, 40
# The χ² test of misfit fails this many standard deviations above its mean, plus this much deviance
# for each sample. With hidden nodes even a small misfit may mean a local optimum far from the
# truth.
_DEVIATIONS, _MISFIT_PER_SAMPLE, _MISFIT_WITH_HIDDEN_NODES = 5.0, 0.1, 0.002
# The search's budget: a few times what it usually takes.
_STEPS_PER_NODE = 400


@attrs.frozen(eq=False, slots=False)
class ObservedEstimation:
    """The stages of the search on the observed output, for one data set and declared network.

    Attributes
    ----------
    leading
        The leading node of each source, if H is declared.
    noise
        The size of the noise at each node, as a variance. The floors are shares of it.
    hidden
        The variance of each hidden node, roughly.
    leftover
        For some nodes, the residual variance of their noise-free relation. It adds to the floor.
    longest
        The length at which records are cut.
    """

    model: Model
    data: Checked
    settings: Settings
    leading: tuple[str, ...]
    noise: Mapping[str, float]
    hidden: Mapping[str, float] = attrs.field(factory=dict)
    drifting: frozenset[str] = frozenset()
    leftover: Mapping[str, float] = attrs.field(factory=dict)
    longest: int = MOST_SAMPLES
    budget: Budget = attrs.field()

    @budget.default
    def _new_budget(self) -> Budget:
        return Budget(_STEPS_PER_NODE * len(self.model.nodes))

    @cached_property
    def batches(self) -> tuple[Batch, ...]:
        """The records, cut to at most `longest` samples and grouped in batches."""
        return batches_of(self.model, self.data.experiments, self.data.empty_cells, self.longest)

    @cached_property
    def least(self) -> Mapping[str, float]:
        """The least noise variance of each sensor: its rounding, or 0 if one is declared."""
        longest, found = max(self.data.usable.experiments, key=lambda one: one.samples), {}
        for node in self.model.measured:
            readings = longest[node][~np.isnan(longest[node])]
            known = node in self.model.sensor_variances or not readings.size
            rounding = 0.0 if known else rounding_variance(readings)
            found[node] = min(rounding, _MOST_ROUNDING * self.noise[node])
        return found

    @cached_property
    def penalties(self) -> Penalties:
        """The penalties on coefficients, edges and sensors."""
        samples = sum(batch.records * (batch.grid.samples - 1) for batch in self.batches)
        return Penalties.of(samples, len(self.model.nodes), free_states=False)

    def likelihood(self, floor: float) -> ObservedOutput:
        """The likelihood at one stage."""
        floors = {
            node: floor * self.noise[node] + max(least, self.leftover.get(node, 0.0))
            for node, least in self.least.items()
        }
        wiring = Wiring.of(self.model)
        return ObservedOutput(wiring, self.batches, self.noise, floors, self.hidden, self.drifting)

    def search(self, floor: float) -> Search[ObservedFit]:
        """The search at one stage, over whatever the declaration leaves open."""
        model, settings = self.model, self.settings
        additions: list[Addition] = [moves.new_correlations]
        exchanges: list[Exchange[ObservedFit]] = []
        removals: list[Exchange[ObservedFit]] = []
        if model.sensor_noise is None:
            additions.append(partial(moves.new_sensors, model))
        if model.H is None and settings.leading is None:
            if settings.rank is None:
                additions.append(moves.new_sources)
                removals.append(moves.without_idle_source)
                exchanges.append(moves.with_lower_rank)
                if model.sensor_noise is None:
                    exchanges.append(partial(moves.with_sensor_for_source, model))
            else:
                exchanges.append(partial(moves.with_rank, settings.rank))
            exchanges.append(partial(on_best_basis, position=model.position))
        return Search(
            self.likelihood(floor),
            self.penalties,
            model.H is None,
            self.budget,
            additions,
            exchanges,
            removals,
        )

    def searched(self, start: Part, sensors_first: bool = False) -> ObservedFit:
        """The search from a start.

        With `sensors_first`, every sensor stays until the sources are settled. A sensor that is
        left out too soon comes back as a weak source, with edges to undo its effect.
        """
        possible = direct.may_be_direct(self.model)
        free = (t for t in start.terms if t.matrix == "G" and t.key[1:] in possible)
        start = start.with_terms({term.key: attrs.evolve(term, earliest=0) for term in free})
        pieces = self.in_pieces(start)
        if pieces.likelihood(ROUGH).at(start).in_valley:
            start = pieces.search(ROUGH).grown(start).part
        search = pieces.search(SEARCH)
        # Hold the sensor variances at first: until H has dynamics, they cannot be told from Λ.
        sensors = {term.key: term for term in start.terms if term.matrix == SENSOR}
        held = {key: attrs.evolve(term, declared=None) for key, term in sensors.items()}
        start = search.fitted(start.with_terms(held), iterations=_FIRST_STEPS).part.with_terms(
            sensors
        )
        if sensors_first and (tried := {key for key, term in sensors.items() if term.optional}):
            start = search.improved([search.fitted(_with_optional(start, tried, False))])[0].part
            start = _with_optional(start, tried.intersection(start.by_key), True)
        return search.improved([search.fitted(start)])[0]

    def without_false_direct_terms(self, part: Part) -> Part:
        """Prune the part after adding a noise correlation beside each undeclared direct term."""
        chosen = (t for t in part.terms if t.matrix == "G" and not t.delay)
        ends = [t.key[1:] for t in chosen if self.model.G[t.source, t.target].delay is None]
        search = self.in_pieces(part).search(SEARCH)
        return search.pruned(search.fitted(moves.with_correlations(part, ends))).part

    def in_pieces(self, part: Part) -> "ObservedEstimation":
        """A copy with long records cut up, which is much faster and nearly as informative."""
        poles = (np.abs(rational.roots(term.den)).max(initial=0.0) for term in part.terms)
        length = _PIECE_TIME_CONSTANTS / max(1 - max(poles, default=0.0), 1e-9)
        if self.drifting or self.data.has_slow_sensor:
            return self
        return attrs.evolve(self, longest=int(np.clip(length, _SHORTEST_PIECE, MOST_SAMPLES)))

    def final(self, part: Part, floors: Sequence[float] = ()) -> ObservedFit:
        """The maximum at the last floor, reached through some higher `floors`."""
        for floor in floors if self.likelihood(FINAL).at(part).in_valley else ():
            part = self.search(floor).fitted(part).part
        likelihood = self.likelihood(FINAL)
        return descend(likelihood.at(likelihood.admissible(part)), *OBSERVED_OUTPUT_STOP)

    def refined(self, start: Part) -> ObservedFit:
        """The maximum near a start, with the same edges and any significant noise correlations."""
        fit = self.final(start, (ROUGH, SEARCH))
        if options := list(moves.new_correlations(fit, self.penalties)):
            model = fit.beyond([move.directions[0] for move in options])
            large = model.gradient**2 > self.penalties.correlation * np.diagonal(model.gram)
            if found := {move.term.key: move.term for move in compress(options, large)}:
                fit = self.final(fit.part.with_terms(found))
        return min(fit, fit.at(start), key=lambda one: one.deviance)

    def with_sensors(
        self, start: Part, testable: Collection[str] = (), values: Mapping[str, float] | None = None
    ) -> Part:
        """The start with the declared entries of Σ or, if that is open, with some to try."""
        guesses = sensor_guesses(self.model, start, self.noise) | dict(values or {})
        declared = self.model.sensor_noise
        terms = [
            Term.scalar(SENSOR, node, node, guesses[node], declared is None)
            if isinstance(variance, Unknown)
            else attrs.evolve(Term.scalar(SENSOR, node, node, variance, False), declared=None)
            for node, variance in (
                [(n, Unknown()) for n in testable] if declared is None else declared
            )
        ]
        return start.with_terms({term.key: term for term in terms})

    def shortfalls(self, fit: ObservedFit) -> dict[str, float]:
        """Each sensor's `misfit` statistic over its limit. Above 1 the fit is poor."""
        room = (
            _MISFIT_WITH_HIDDEN_NODES if self.hidden else _MISFIT_PER_SAMPLE
        ) * self.penalties.samples
        gains, freedom = fit.misfit
        limits = freedom + _DEVIATIONS * np.sqrt(2 * freedom) + room
        return dict(zip(self.model.measured, (gains / limits).tolist(), strict=True))


def _with_optional(part: Part, keys: Collection[TermKey], optional: bool) -> Part:
    return part.with_terms({key: attrs.evolve(part.by_key[key], optional=optional) for key in keys})
