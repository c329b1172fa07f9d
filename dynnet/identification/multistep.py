"""Algorithm 1, step by step."""

from functools import cached_property

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data, check_variation
from dynnet.data.screening import suspicions
from dynnet.data.segments import Gap, Usable
from dynnet.display.progress import advance, progress
from dynnet.errors import DataError, DynnetWarning, NetworkError, listed
from dynnet.graph.informativity import Informativity, check_informativity
from dynnet.identification import doubts, noise_structure, true_noise
from dynnet.identification.arx import Arx, Innovation, fit_arx, reconstruct_innovation
from dynnet.identification.gamma import estimate_gamma
from dynnet.identification.leading_nodes import choose_leading
from dynnet.identification.noise_terms import NoiseTerms
from dynnet.identification.nonparametric import estimate_responses
from dynnet.identification.orders import least_order, require_samples
from dynnet.identification.parametric import estimate_node
from dynnet.identification.problem import Problem
from dynnet.identification.rank import NoiseDirections
from dynnet.identification.report import (
    IdentificationReport,
    NodeFit,
    NodeTopology,
    ParametricReport,
    RankReport,
    TopologyReport,
)
from dynnet.identification.selection import MOST_SOURCES_FOR_EXHAUSTIVE
from dynnet.identification.settings import Settings
from dynnet.identification.topology import TopologySearch
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.edges import Known, edge_label
from dynnet.model.edits import replace
from dynnet.model.monic import in_declared_basis, structure
from dynnet.numerics.arrays import Array
from dynnet.numerics.threads import single_threaded_blas


@attrs.frozen(eq=False)
class Outcome:
    """An estimate, its report, and the warnings to give."""

    model: Model
    report: IdentificationReport
    warnings: tuple[DynnetWarning, ...]


def estimate_noise_rank(model: Model, data: Data, settings: Settings) -> Outcome:
    """Step 1."""
    with single_threaded_blas(), progress("Algorithm 1"):
        run = Run.of(structure(model, keep_noise=False), data, settings)
        return run.outcome(run.problem.model)


def estimate_noise_topology(model: Model, data: Data, settings: Settings) -> Outcome:
    """Steps 1 and 2."""
    with single_threaded_blas(), progress("Algorithm 1"):
        run = Run.of(structure(model, keep_noise=False), data, settings)
        found, topology = run.find_topology()
        return run.outcome(replace(found, noise_covariance=run.rank_report.covariance), topology)


def identify_multistep(model: Model, data: Data, settings: Settings, noise: Data | None) -> Outcome:
    """Steps 1 to 3. Step 2.2 is skipped if H is declared."""
    with single_threaded_blas(), progress("Algorithm 1"):
        run = Run.of(structure(model), data, settings, noise)
        model, topology = run.find_topology() if model.H is None else (run.problem.model, None)
        estimate, parametric, warnings = run.estimate_edges(model)
        return run.outcome(estimate, topology, parametric, warnings)


@attrs.frozen(eq=False, slots=False)
class Run:
    """One identification. Each step is computed when it is first needed."""

    problem: Problem
    settings: Settings
    least: int
    fixed_rank: int | None
    noise: list[Dataset] | None
    suspicions: tuple[DynnetWarning, ...]
    gaps: tuple[Gap, ...]
    experiments: int
    least_saving: int = 2
    """In edges of H, for other leading nodes. One fewer may be an edge too weak to see."""
    _searches: dict[tuple[str, ...], TopologySearch] = attrs.field(factory=dict)

    @classmethod
    def of(cls, model: Model, data: Data, settings: Settings, noise: Data | None = None) -> "Run":
        require_delays(model)
        if model.H is not None:
            model = terms.without_source_delays(in_declared_basis(model))
            terms.default_leading(model)  # Raises at once if H has no monic form.
        usable = Usable.of(model, data)
        experiments, model = usable.segments, replace(model, dt=usable.dt)
        lengths = [experiment.samples for experiment in experiments]
        sources = None if noise is None else true_noise.read_noise(model, noise, lengths)
        rank = settings.fixed_rank(model, None if sources is None else len(sources[0]))
        least = least_order(model, settings.arx_order, settings.noise_orders)
        require_samples(model, lengths, least, settings.arx_order is None)
        check_variation(model, experiments)
        doubtful = (*usable.warnings(), *suspicions(data, experiments))
        problem = Problem.of(model, experiments)
        return cls(
            problem, settings, least, rank, sources, doubtful, usable.gaps, len(usable.experiments)
        )

    @property
    def automatic(self) -> bool:
        return self.settings.arx_order is None

    @cached_property
    def arx(self) -> Arx:
        advance("noise rank")
        return fit_arx(self.problem, self.least, self.automatic)

    @cached_property
    def directions(self) -> NoiseDirections:
        return NoiseDirections.of(self.problem, self.arx)

    @cached_property
    def leading(self) -> tuple[str, ...]:
        model, given = self.problem.model, self.settings.leading
        rank = self.directions.rank if self.fixed_rank is None else self.fixed_rank
        if given is None:
            return choose_leading(
                model, self.directions.loadings(rank), self.search_for, self.least_saving
            )
        if not self.directions.independent([model.position[node] for node in given]):
            raise DataError(
                f"{listed(map(repr, given))} cannot be the leading nodes: in these data their "
                "innovations are not independent. Choose others, or leave leading out."
            )
        return given if model.H is None else terms.matched_to_sources(model, given) or given

    def search_for(self, leading: tuple[str, ...]) -> TopologySearch:
        """Step 2.1 for these leading nodes, and the regressions that build on it."""
        if leading not in self._searches:
            problem, arx = self.problem, self.arx
            innovation = reconstruct_innovation(problem, arx, leading, self.least)
            if self.noise is not None:
                innovation = true_noise.substitute(problem, innovation, self.noise)
            rows = [problem.row[node] for node in leading]
            direct = estimate_gamma(arx.covariance, arx.moments.rows - arx.parameters, rows)
            self._searches[leading] = TopologySearch(
                problem, innovation, direct, self.least, self.automatic, arx.moments
            )
        return self._searches[leading]

    @property
    def innovation(self) -> Innovation:
        return self.search_for(self.leading).innovation

    @cached_property
    def rank_report(self) -> RankReport:
        nodes = self.problem.model.nodes
        dependent = tuple(node for node in nodes if node not in self.leading)
        every, lead = self._scales(nodes), self._scales(self.leading)
        residuals = self.arx.residual_gram / self.arx.moments.rows * np.outer(every, every)
        gamma = self.search_for(self.leading).direct * np.outer(every, 1 / lead)
        return RankReport(
            self.arx.order,
            np.linalg.svd(residuals, compute_uv=False),
            self.directions.margins,
            self.directions.rank,
            len(self.directions.plausible_ranks) == 1,
            self.leading,
            dependent,
            gamma[[self.problem.row[node] for node in dependent]],
            _positive_definite(self.innovation.covariance) * np.outer(lead, lead),
        )

    def find_topology(self) -> tuple[Model, TopologyReport]:
        """Step 2.2."""
        advance("noise edges")
        model, selection = self.problem.model, self.settings.selection
        search = self.search_for(self.leading)
        sources = noise_structure.source_names(model, len(self.leading))
        rows = tuple(
            NodeTopology(
                node,
                tuple(sources[index] for index in np.flatnonzero(direct)),
                tuple(sources[index] for index in sorted(choice.sources)),
                choice.score,
                tuple(zip(sources, choice.margins, strict=True)),
                choice.penalty,
            )
            for node, direct, choice in zip(
                model.nodes, search.direct, search.choose(selection), strict=True
            )
        )
        exhaustive = (
            selection in ("aic", "bic", "cv") and len(sources) <= MOST_SOURCES_FOR_EXHAUSTIVE
        )
        report = TopologyReport(selection, search.length, exhaustive, rows)
        return noise_structure.with_found_edges(model, report, sources), report

    def estimate_edges(self, model: Model) -> tuple[Model, ParametricReport, list[DynnetWarning]]:
        """Step 3."""
        advance("first estimate")
        problem, innovation = self.problem, self.innovation
        form = noise_structure.to_estimate(model, self.leading, self.settings.noise_orders)
        noise = NoiseTerms.of(problem, form, self.arx)
        moments = self.search_for(self.leading).moments
        responses = estimate_responses(problem, moments, noise, self.least, self.settings)
        scale = {**problem.scale, **noise.scale}
        fits = {
            node: estimate_node(node, one, scale, noise.direct_stderr, self.settings)
            for node, one in responses.items()
        }
        G, R, H = (
            {key: fits[key[1]].edges.get(key[0], edge) for key, edge in edges.items()}
            for edges in form.model.matrices
        )
        to_sources = np.array(list(noise.scale.values()))[:, None] * noise.unmixing
        covariance = to_sources @ _positive_definite(innovation.covariance) @ to_sources.T
        estimate = replace(form.model, G=G, R=R, H=H, noise_covariance=covariance)

        floors = np.maximum(np.diagonal(self.arx.covariance), 0.0).tolist()
        rows = tuple(
            NodeFit(
                node,
                fit.length,
                fit.iterations,
                fit.converged,
                fit.safeguarded,
                fit.variance * scale[node] ** 2,
                floor * scale[node] ** 2,
            )
            for (node, fit), floor in zip(fits.items(), floors, strict=True)
        )
        warnings = [
            *doubts.about_fits(problem, self.arx, innovation, estimate, fits, self.automatic),
            *doubts.about_stability(estimate),
        ]
        return estimate, ParametricReport(rows, self.noise is not None), warnings

    def doubts_about_rank(self) -> list[DynnetWarning]:
        """A rank that is unclear, or data that contradict a declared H."""
        found = list(doubts.about_rank(self.directions, self.fixed_rank, self.arx))
        if self.problem.model.H is not None:
            rows = [self.problem.model.position[node] for node in self.leading]
            found += doubts.about_leading(self.leading, self.directions.independent(rows))
        return found

    def outcome(
        self,
        model: Model,
        topology: TopologyReport | None = None,
        parametric: ParametricReport | None = None,
        late_warnings: list[DynnetWarning] | None = None,
    ) -> Outcome:
        warnings = [*self.suspicions, *self.doubts_about_rank()]
        informativity = None
        if model.H is not None:
            informativity = informativity_of(model, self.leading)
            warnings += doubts.about_informativity(informativity)
        warnings += late_warnings or []
        report = IdentificationReport(
            self.settings,
            tuple(self.problem.lengths),
            self.rank_report,
            topology,
            parametric,
            informativity,
            tuple(map(str, warnings)),
            gaps=self.gaps,
            experiments=self.experiments,
        )
        return Outcome(model, report, tuple(warnings))

    def _scales(self, nodes: tuple[str, ...]) -> Array:
        return np.array([self.problem.scale[node] for node in nodes])


def informativity_of(estimate: Model, leading: tuple[str, ...]) -> Informativity:
    """Propositions 3 and 4 for an estimate, on other leading nodes if only those pass."""
    pattern = structure(estimate)
    result = check_informativity(pattern, leading)
    if result.alternative is None:
        return result
    return check_informativity(pattern, result.alternative)


def require_delays(model: Model) -> None:
    """Raise if a module that is to be estimated has a direct term."""
    for key, edge in model.G.items():
        if edge.delay == 0 and not isinstance(edge, Known):
            raise NetworkError(
                f"{edge_label('G', key)} has a direct term, and only strictly proper modules can "
                "be identified. Give it a delay of at least 1, or declare it Known."
            )


def _positive_definite(covariance: Array) -> Array:
    """A rank that was given too high leaves Λ singular, or negative by a rounding error."""
    lowest = np.linalg.eigvalsh(covariance).min(initial=1.0)
    return np.asarray(covariance + max(0.0, 1e-12 - lowest) * np.eye(len(covariance)))
