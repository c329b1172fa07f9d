"""The warnings that every method of identification shares."""

from collections.abc import Collection, Iterator

from dynnet import errors
from dynnet.errors import DynnetWarning, listed
from dynnet.graph.informativity import Informativity, check_informativity
from dynnet.model.description import Model
from dynnet.model.monic import structure


def informativity_of(estimate: Model, leading: tuple[str, ...]) -> Informativity:
    """Propositions 3 and 4 for an estimate, on other leading nodes if only those pass."""
    pattern = structure(estimate)
    result = check_informativity(pattern, leading)
    if result.alternative is None:
        return result
    return check_informativity(pattern, result.alternative)


def about_informativity(
    result: Informativity, rows: Collection[str] | None = None, exact_sensors: bool = True
) -> Iterator[DynnetWarning]:
    """Warn where Propositions 3 and 4 fail. If only some `rows` count, check 4 alone, at those.

    Proposition 3 is about the spectrum of the logged signals, which a noisy sensor adds to.
    """
    unmet, rows = list(result.unmet), result.nodes if rows is None else rows
    if len(rows) < len(result.nodes) or not exact_sensors:
        unmet = [one for node, one in result.nodes.items() if node in rows and not one.ok]
    if not unmet:
        return
    failures = (
        f"{one.name} fails with {one.found} of {one.required} paths ({one.explanation()})"
        for one in unmet
    )
    yield errors.InformativityWarning(
        f"The data may not be informative enough: {listed(failures, 3)}. The conditions are only "
        "sufficient, so the estimate may still be good; check its standard errors."
    )


def unclear_rank(taken: int, least: int, most: int) -> DynnetWarning:
    """The warning for data that do not determine the noise rank."""
    return errors.RankWarning(
        f"The noise rank is unclear: {taken} was taken, but it could be {least} to {most}. Look at "
        "report.rank; use more or finer data, or settle it with rank=."
    )


def contradicted_rank(given: int, shown: int) -> DynnetWarning:
    """The warning for data that show another noise rank than was given."""
    return errors.RankWarning(
        f"The noise rank is given as {given}, but the data show {shown}. Check H, or let the data "
        "decide with structure(keep_noise=False)."
    )
