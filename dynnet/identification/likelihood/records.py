"""The data as the likelihood uses them: spectra, with the known edges applied."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from dynnet import limits
from dynnet.data.dataset import Dataset
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.model.description import Model
from dynnet.numerics.arrays import ComplexArray
from dynnet.numerics.filtering import bounded_filter, free_responses
from dynnet.numerics.fourier import Grid

# A longer experiment is cut up, which bounds the memory and loses a few samples at each cut.
_MOST_SAMPLES = 1 << 15


@attrs.frozen(eq=False)
class Record:
    """A stretch of one experiment, which has an operating point and initial state of its own.

    Attributes
    ----------
    signals
        Every node, and each excitation that has an edge to estimate.
    targets
        Each node less what enters it through known edges.
    known_states, known_lags
        For each node, the free responses of its known edges, and how many of its first samples
        depend, through their dead time, on inputs from before the record.
    innovations
        The reconstructed noise of leading nodes, for the parts that import it.
    """

    experiment: int
    begin: int
    grid: Grid
    signals: Mapping[str, ComplexArray]
    targets: Mapping[str, ComplexArray]
    known_states: Mapping[str, ComplexArray]
    known_lags: Mapping[str, int]
    innovations: Mapping[str, ComplexArray] = attrs.field(factory=dict)

    def input_of(self, term: Term) -> ComplexArray:
        """What enters an edge of G or R, or an edge of H that is imported."""
        return (self.innovations if term.matrix == "H" else self.signals)[term.source]

    def needed_by(self, part: Part, innovations: Mapping[str, ComplexArray]) -> "Record":
        """The record with nothing but the signals that a part reads, and the noise it imports."""
        measured = (term.source for term in part.terms if term.matrix != "H")
        return Record(
            self.experiment,
            self.begin,
            self.grid,
            {name: self.signals[name] for name in measured},
            {node: self.targets[node] for node in part.nodes},
            {node: self.known_states[node] for node in part.nodes},
            {node: self.known_lags[node] for node in part.nodes},
            innovations=innovations,
        )

    def beginning(self, samples: int) -> "Record":
        """The record cut to its first `samples` samples, without the innovations."""
        grid = Grid(samples)

        def cut(spectra: Mapping[str, ComplexArray]) -> dict[str, ComplexArray]:
            return {
                k: grid.transform(self.grid.restore(v)[..., :samples]) for k, v in spectra.items()
            }

        spectra = cut(self.signals), cut(self.targets), cut(self.known_states)
        return Record(self.experiment, self.begin, grid, *spectra, self.known_lags)


def require_room(model: Model, experiments: Sequence[Dataset], together: int) -> None:
    """Raise unless the spectra fit in memory when `together` nodes are solved as one part."""
    nodes = len(model.nodes)
    edges = (len(model.G) + len(model.R) + 2 * nodes) * together / nodes
    lengths = {min(data.samples, _MOST_SAMPLES) for data in experiments}
    filters = sum(lengths) * 8 * (5 * together**2 + 30 * edges)
    spectra = sum(data.samples for data in experiments) * 8 * 12 * nodes
    covariances = 8 * 2 * nodes**2
    job, remedy = f"Maximum likelihood for {nodes:,} nodes", "Identify parts of it on their own."
    limits.require_memory(filters + spectra + covariances, job, remedy)


def records_of(model: Model, experiments: Sequence[Dataset]) -> tuple[Record, ...]:
    """The records of experiments that hold every node and excitation."""
    grids: dict[int, Grid] = {}
    records = []
    for index, data in enumerate(experiments):
        pieces = -(-data.samples // _MOST_SAMPLES)
        length = data.samples // max(pieces, 1)
        if length > 2:
            grid = grids.setdefault(length, Grid(length))
            records += [_record(model, data, index, i * length, grid) for i in range(pieces)]
    return tuple(records)


def _record(model: Model, data: Dataset, index: int, begin: int, grid: Grid) -> Record:
    centred = {name: values[begin : begin + grid.samples] for name, values in data.items()}
    centred = {name: values - values.mean() for name, values in centred.items()}
    inputs = (name for node in model.nodes for name in model.unknown_inputs(node, [model.R]))
    signals = {name: grid.transform(centred[name]) for name in {*model.nodes, *inputs}}
    targets, states, lags = {}, {}, {}
    for node in model.nodes:
        known = model.G.known_into(node) | model.R.known_into(node)
        target = centred[node].copy()
        for name, edge in known.items():
            target -= bounded_filter(edge.num, edge.den, centred[name])
        targets[node] = grid.transform(target) if known else signals[node]
        dens = {tuple(edge.den): edge.den for edge in known.values() if len(edge.den) > 1}
        free = [one for den in dens.values() for one in free_responses(den, grid.samples)]
        states[node] = grid.transform(np.reshape(free, (len(free), grid.samples)))
        lags[node] = max([0, *(len(edge.num) - len(edge.den) for edge in known.values())])
    return Record(index, begin, grid, signals, targets, states, lags)
