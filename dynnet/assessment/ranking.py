"""Candidate excitations, ranked by the accuracy that each would add."""

from collections.abc import Iterable, Iterator, Mapping

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dynnet.assessment.accuracy import Accuracy, accuracy_of
from dynnet.assessment.information import Estimator
from dynnet.assessment.spectra import Excitation, Spectrum, SpectrumLike, read_spectra
from dynnet.display.plots.bars import MOST_BARS, plot_bars
from dynnet.display.plots.style import shortened
from dynnet.display.report import Report
from dynnet.display.table import Table
from dynnet.errors import counted
from dynnet.model.declaration import checked_nodes
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey
from dynnet.model.edits import with_excitations

# The size of the frequency grid over which a spectrum is averaged to get its variance.
_POINTS = 4096


@attrs.frozen
class Outlook:
    """The accuracy of the chosen edges, with one more excitation on `node` or with none.

    Attributes
    ----------
    undetermined
        How many of the edges the experiment cannot determine.
    relative_h2_error
        The root mean square over the others.
    coefficient_error
        Their summed squared coefficient error.
    gain
        How many times as many samples the present experiment needs for that H2 error; infinite
        if no number will do, and `None` if some edges stay undetermined.
    """

    node: str | None
    undetermined: int
    relative_h2_error: float
    coefficient_error: float
    gain: float | None


@attrs.frozen(repr=False)
class Ranking(Report):
    """The result of `DynamicNetwork.rank_excitations`: the `candidates`, the best first."""

    samples: int
    present: Outlook
    candidates: tuple[Outlook, ...]

    @property
    def nodes(self) -> tuple[str, ...]:
        """The candidate nodes, the best first."""
        return tuple(one.node for one in self.candidates if one.node is not None)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The error that is left with each candidate, the best first, and with none."""
        shown = (*self.candidates[:MOST_BARS], self.present)
        title = f"One more excitation, with {self.samples} samples"
        if len(self.candidates) > MOST_BARS:
            title += f": the {MOST_BARS} best of {len(self.candidates)} nodes"
        errors = np.array([np.inf if o.undetermined else 100 * o.relative_h2_error for o in shown])
        texts = [
            f"{counted(one.undetermined, 'edge')} undetermined"
            if one.undetermined
            else f"{error:.3g}" + f" (gain {one.gain:.3g})" * (one.gain not in (1.0, np.inf))
            for one, error in zip(shown, errors, strict=True)
        ]
        names = ["(none)" if one.node is None else shortened(one.node) for one in shown]
        return plot_bars(names, errors, texts, "relative H2 error (%)", title, ax)

    def blocks(self) -> Iterator[str | Table]:
        yield (
            f"What one more excitation would give with {self.samples} samples, the best first. "
            "The gain is how many times as long the present experiment must run to do as well."
        )
        yield self.table()

    def table(self) -> Table:
        return Table(
            ("excite", "undetermined edges", "relative H2 error", "coefficient error", "gain"),
            [
                ("(none)" if one.node is None else one.node, *attrs.astuple(one)[1:])
                for one in (*self.candidates, self.present)
            ],
        )


def rank_excitations(
    model: Model,
    samples: int,
    excitation: Excitation,
    candidates: Iterable[str] | Mapping[str, SpectrumLike] | None,
    edges: Iterable[EdgeKey] | None,
    estimator: Estimator,
) -> Ranking:
    """See `DynamicNetwork.rank_excitations`."""
    spectra = read_spectra(model, excitation)
    keys = None if edges is None else list(edges)
    nodes = checked_nodes(model, model.nodes if candidates is None else candidates, "candidates")
    shared = excitation
    if isinstance(excitation, Mapping | pd.DataFrame):
        variances = [one.density(_POINTS).mean() for one in spectra]
        shared = float(np.mean(variances)) if variances else 1.0
    now = accuracy_of(model, samples, spectra, estimator)
    present = _outlook(None, now, keys, None)
    outlooks = []
    for node in nodes:
        given = candidates[node] if isinstance(candidates, Mapping) else shared
        more = [*spectra, Spectrum.of(given, node, model.dt)]
        accuracy = accuracy_of(with_excitations(model, [node]), samples, more, estimator)
        outlooks.append(_outlook(node, accuracy, keys, present))
    outlooks.sort(key=lambda one: (one.undetermined, one.relative_h2_error))
    return Ranking(now.samples, present, tuple(outlooks))


def _outlook(
    node: str | None, accuracy: Accuracy, keys: list[EdgeKey] | None, present: Outlook | None
) -> Outlook:
    chosen = accuracy.chosen(keys)
    finite = [edge for edge in chosen if edge.relative_h2_error < np.inf]
    error = float(np.sqrt(sum(edge.relative_h2_error**2 for edge in finite) / max(len(finite), 1)))
    gain: float | None = 1.0
    if len(finite) < len(chosen):
        gain = None
    elif present is not None and (present.undetermined or present.relative_h2_error != error):
        gain = (
            np.inf
            if present.undetermined or not error
            else (present.relative_h2_error / error) ** 2
        )
    total = float(sum(edge.coefficient_error for edge in finite))
    return Outlook(node, len(chosen) - len(finite), error, total, gain)
