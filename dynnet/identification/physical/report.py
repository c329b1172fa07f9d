"""The record of a physical network's identification."""

import math
from collections.abc import Iterator

import attrs

from dynnet.assessment.physical.uncertainty import Ambiguity, Uncertainty
from dynnet.data.outliers import Outlier
from dynnet.display.report import Report
from dynnet.display.table import Rounded, Table
from dynnet.errors import counted
from dynnet.identification.focus.report import FocusReport
from dynnet.numerics.arrays import Array


@attrs.frozen(eq=False, repr=False, kw_only=True)
class PhysicalReport(Report):
    """The `report` of an `IdentifiedPhysicalNetwork`.

    Attributes
    ----------
    log_likelihood
        Its maximum, whatever the focus, for the readings in the user's units.
    focus
        Whether the estimate is maximum likelihood or minimises the output error, and why.
    parameters
        The label of each parameter, in the order of `covariance`.
    initial_states
        How many were fitted beside them. `aic` and `bic` count both.
    samples
        The length of each experiment.
    starts, confirmations
        How many descents there were, and how many of them ended at the estimate.
    ambiguities
        The groups of components that the data do not determine.
    undetermined_nodes
        The hidden nodes that those leave open, and that are predicted as NaN.
    explains_data
        False if much of some sensor's innovations could have been predicted.
    """

    log_likelihood: float
    focus: FocusReport
    parameters: tuple[str, ...]
    initial_states: int
    samples: tuple[int, ...]
    iterations: int
    converged: bool
    starts: int
    confirmations: int
    uncertainty: Uncertainty
    ambiguities: tuple[Ambiguity, ...]
    undetermined_nodes: tuple[str, ...]
    explains_data: bool
    outliers: tuple[Outlier, ...]
    warnings: tuple[str, ...] = ()

    @property
    def covariance(self) -> Array:
        """The covariance of the parameters. NaN for one that is not determined.

        It is the inverse of the Fisher information or, with the focus on simulation, a sandwich.
        """
        return self.uncertainty.covariance

    @property
    def degrees_of_freedom(self) -> int:
        """k, the parameters and initial states, less the combinations that are not determined."""
        return len(self.parameters) - len(self.uncertainty.singular) + self.initial_states

    @property
    def aic(self) -> float:
        """``2 k - 2 log L``. Of two networks on the same readings, the lower is the better."""
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """``k log N - 2 log L``, for N samples."""
        return self.degrees_of_freedom * math.log(sum(self.samples)) - 2 * self.log_likelihood

    def headline(self) -> str:
        """The criteria in a sentence."""
        return (
            f"From {counted(sum(self.samples), 'sample')}: "
            f"log-likelihood {self.log_likelihood:.1f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}."
        )

    def blocks(self) -> Iterator[str | Table]:
        yield self.table()
        yield str(self.focus)
        yield from (f"Warning: {warning}" for warning in self.warnings)

    def table(self) -> Table:
        criteria = {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        counts = {
            "samples": sum(self.samples),
            "parameters": len(self.parameters),
            "initial states": self.initial_states,
            "starts": self.starts,
            "starts that found the estimate": self.confirmations,
            "iterations": self.iterations,
        }
        rows = [*((name, Rounded(value, 7)) for name, value in criteria.items()), *counts.items()]
        return Table(("quantity", "value"), rows)
