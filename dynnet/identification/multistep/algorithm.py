"""Algorithm 1 as the user calls it: up to Step 1, 2 or 3."""

from collections.abc import Sequence

from dynnet.data.experiments import Data
from dynnet.display.progress import progress
from dynnet.errors import DynnetWarning, NetworkError, listed
from dynnet.identification import noise_structure
from dynnet.identification.checks import Checked
from dynnet.identification.diagnostics import about_informativity, informativity_of
from dynnet.identification.direct import declared_direct
from dynnet.identification.multistep.steps import MultistepRun
from dynnet.identification.reported_estimate import ReportedEstimate
from dynnet.identification.settings import Settings
from dynnet.model.description import Model
from dynnet.model.edges import edge_label
from dynnet.model.edits import replace
from dynnet.model.monic import structure
from dynnet.numerics.threads import single_threaded_blas


def estimate_noise_rank(model: Model, data: Data, settings: Settings) -> ReportedEstimate:
    """Step 1: the noise rank and the leading nodes."""
    with single_threaded_blas(), progress("Algorithm 1"):
        checked, run = _begin(structure(model, keep_noise=False), data, settings)
        return _reported(checked, run, run.problem.model)


def estimate_noise_topology(model: Model, data: Data, settings: Settings) -> ReportedEstimate:
    """Steps 1 and 2: the noise rank, the leading nodes and the edges of H."""
    with single_threaded_blas(), progress("Algorithm 1"):
        checked, run = _begin(structure(model, keep_noise=False), data, settings)
        found, topology = run.find_topology()
        found = replace(found, noise_covariance=run.rank_report.covariance)
        return _reported(checked, run, found).reporting(topology=topology)


def identify_multistep(
    model: Model, data: Data, settings: Settings, noise: Data | None
) -> ReportedEstimate:
    """Steps 1 to 3. Step 2.2 is skipped if H is declared."""
    with single_threaded_blas(), progress("Algorithm 1"):
        checked, run = _begin(structure(model), data, settings, noise)
        model, topology = run.find_topology() if model.H is None else (run.problem.model, None)
        estimate, parametric, warnings = run.estimate_edges(model)
        reported = _reported(checked, run, estimate, warnings)
        return reported.reporting(topology=topology, parametric=parametric)


def _begin(
    model: Model, data: Data, settings: Settings, noise: Data | None = None
) -> tuple[Checked, MultistepRun]:
    _require_the_papers_case(model)
    checked = Checked.of(model, data)
    declared = noise_structure.as_declared(model, checked.usable.dt)
    return checked, MultistepRun.of(declared, checked.experiments, settings, noise)


def _require_the_papers_case(model: Model) -> None:
    """Raise at a module to be estimated that has a direct term, and at a hidden node."""
    for key in declared_direct(model):
        raise NetworkError(
            f"{edge_label('G', key)} has a direct term, and Algorithm 1 takes only strictly proper "
            "modules. Give it a delay of at least 1, declare it Known, or use identify."
        )
    if model.hidden:
        raise NetworkError(
            f"Algorithm 1 needs a sensor on every node, and {listed(map(repr, model.hidden))} has "
            "none. Use identify."
        )


def _reported(
    checked: Checked, run: MultistepRun, model: Model, late: Sequence[DynnetWarning] = ()
) -> ReportedEstimate:
    informativity = None if model.H is None else informativity_of(model, run.leading)
    unmet = () if informativity is None else about_informativity(informativity)
    reported = ReportedEstimate.of(
        model, checked, run.settings, [*run.rank_diagnostics(), *unmet, *late]
    )
    return reported.reporting(rank=run.rank_report, informativity=informativity)
