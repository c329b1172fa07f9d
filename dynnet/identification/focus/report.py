"""The typed record of which focus `identify` took."""

from typing import Literal

import attrs


@attrs.frozen
class FocusReport:
    """Whether G and R were fitted to predict or to simulate, and why.

    Attributes
    ----------
    likelihood_fit, simulation_fit
        The mean simulation fit of each candidate, in percent, if it was worked out. The output
        error's is cross-validated within the record. Both serve only to choose the focus, and do
        not estimate the fit on fresh data.
    """

    name: Literal["prediction", "simulation"]
    reason: str
    likelihood_fit: float | None = None
    simulation_fit: float | None = None

    @property
    def is_notable(self) -> bool:
        """Whether the output error was tried."""
        return self.simulation_fit is not None

    def __str__(self) -> str:
        text = f"The focus is on {self.name}, because {self.reason}."
        if self.simulation_fit is None:
            return text
        text += (
            f" Within the record, output error simulates with a fit of {self.simulation_fit:.1f}%"
        )
        if self.likelihood_fit is None:
            return f"{text}."
        return f"{text}, and maximum likelihood with {self.likelihood_fit:.1f}%."
