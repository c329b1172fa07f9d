"""What every method of identification returns."""

from collections.abc import Iterable
from typing import Any

import attrs

from dynnet.errors import DynnetWarning
from dynnet.identification.checks import Checked
from dynnet.identification.report import IdentificationReport
from dynnet.identification.settings import Settings
from dynnet.model.description import Model


@attrs.frozen(eq=False)
class ReportedEstimate:
    """An estimate, its report, and the warnings to give."""

    model: Model
    report: IdentificationReport
    warnings: tuple[DynnetWarning, ...]

    @classmethod
    def of(
        cls, model: Model, data: Checked, settings: Settings, diagnostics: Iterable[DynnetWarning]
    ) -> "ReportedEstimate":
        """The estimate with a report that holds the data and the warnings, but no step yet."""
        warnings = (*data.warnings(), *diagnostics)
        report = IdentificationReport(
            settings,
            tuple(one.samples for one in data.experiments),
            rank=None,
            topology=None,
            parametric=None,
            informativity=None,
            warnings=tuple(map(str, warnings)),
            gaps=data.usable.gaps,
            experiments=len(data.usable.experiments),
        )
        return cls(model, report, warnings)

    def reporting(self, **steps: Any) -> "ReportedEstimate":
        """A copy with these fields of the report filled in."""
        return attrs.evolve(self, report=attrs.evolve(self.report, **steps))
