"""The steps of Algorithm 1 on one data set, each computed when it is first needed."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.experiments import Data
from dynnet.display.progress import advance
from dynnet.errors import DataError, DynnetWarning, listed
from dynnet.identification import noise_structure
from dynnet.identification.multistep import diagnostics, true_noise
from dynnet.identification.multistep.lags import least_order, require_samples
from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.multistep.step1_arx import Arx, fit_arx
from dynnet.identification.multistep.step1_leading_nodes import choose_leading
from dynnet.identification.multistep.step1_rank import NoiseDirections
from dynnet.identification.multistep.step2_1_innovation import Innovation, reconstruct_innovation
from dynnet.identification.multistep.step2_2_criteria import MOST_SOURCES_FOR_EXHAUSTIVE
from dynnet.identification.multistep.step2_2_topology import TopologySearch
from dynnet.identification.multistep.step3_1_gamma import estimate_gamma
from dynnet.identification.multistep.step3_1_noise_terms import NoiseTerms
from dynnet.identification.multistep.step3_1_nonparametric import estimate_responses
from dynnet.identification.multistep.step3_2_parametric import estimate_node
from dynnet.identification.report import (
    NodeFit,
    NodeTopology,
    ParametricReport,
    RankReport,
    TopologyReport,
)
from dynnet.identification.settings import Settings
from dynnet.model import direct_terms as terms
from dynnet.model.description import Model
from dynnet.model.edits import replace
from dynnet.numerics.arrays import Array


@attrs.frozen(eq=False, slots=False)
class MultistepRun:
    """One identification. Each step is computed when it is first needed."""

    problem: MultistepProblem
    settings: Settings
    least: int
    fixed_rank: int | None
    noise: list[Dataset] | None
    least_saving: int = 2
    """The edges of H that other leading nodes must save. A saving of one may be a missed edge."""
    _searches: dict[tuple[str, ...], TopologySearch] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls,
        model: Model,
        experiments: Sequence[Dataset],
        settings: Settings,
        noise: Data | None = None,
    ) -> "MultistepRun":
        """For checked experiments, and a model as `noise_structure.as_declared` gives it."""
        lengths = [experiment.samples for experiment in experiments]
        sources = None if noise is None else true_noise.read_noise(model, noise, lengths)
        rank = settings.fixed_rank(model, None if sources is None else len(sources[0]))
        least = least_order(model, settings.arx_order, settings.noise_orders)
        require_samples(model, lengths, least, settings.arx_order is None)
        return cls(MultistepProblem.of(model, experiments), settings, least, rank, sources)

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
        """Step 2.2: the model with the edges of H that were found, and their report."""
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
        """Step 3: the model with every edge estimated, its report and its warnings."""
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
            *diagnostics.about_fits(problem, self.arx, innovation, estimate, fits, self.automatic),
            *diagnostics.about_stability(estimate),
        ]
        return estimate, ParametricReport(rows, self.noise is not None), warnings

    def rank_diagnostics(self) -> list[DynnetWarning]:
        """A rank that is unclear, or data that contradict a declared H."""
        found = list(diagnostics.about_rank(self.directions, self.fixed_rank, self.arx))
        if self.problem.model.H is not None:
            rows = [self.problem.model.position[node] for node in self.leading]
            found += diagnostics.about_leading(self.leading, self.directions.independent(rows))
        return found

    def _scales(self, nodes: tuple[str, ...]) -> Array:
        return np.array([self.problem.scale[node] for node in nodes])


def _positive_definite(covariance: Array) -> Array:
    """Λ made positive definite. A rank given too high leaves it singular, or just indefinite."""
    lowest = np.linalg.eigvalsh(covariance).min(initial=1.0)
    return np.asarray(covariance + max(0.0, 1e-12 - lowest) * np.eye(len(covariance)))
