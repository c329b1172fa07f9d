"""A network's one-step predictions and its simulation, for data that began in any state."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np
from scipy import sparse

from dynnet.assessment.noise_gain import noise_gain
from dynnet.data.dataset import Dataset, stacked
from dynnet.data.experiments import Data
from dynnet.data.segments import Usable
from dynnet.errors import DataError, checked_choice
from dynnet.model.description import Model
from dynnet.model.edits import replace, unused_name
from dynnet.model.realisation import realise, require_stable, valued_edges
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.initial_state import Start, fit_start
from dynnet.numerics.observer import stabilising_gain
from dynnet.numerics.state_space import System, respond

Kind: TypeAlias = Literal["one-step", "simulation"]

# Each node is given this share of its variance as noise of its own, where a filter needs some.
_OWN_NOISE = 1e-10
_SAMPLES_PER_STATE = 2
_SPARE_SAMPLES = 10


def predict(model: Model, data: Data, kind: Kind) -> Dataset | list[Dataset]:
    """See `DynamicNetwork.predict`."""
    checked_choice(kind, "kind", ("one-step", "simulation"))
    usable = usable_for(model, data, "predict")
    predictor = Predictor.of(model, usable.segments) if kind == "one-step" else None
    outputs = [np.full((len(model.nodes), one.samples), np.nan) for one in usable.experiments]
    for one in usable.segments:
        outputs[one.experiment][:, one.begin : one.begin + one.samples] = (
            simulated(model, one)[0]
            if predictor is None
            else predictor.predictions(one, predictor.residuals(one))
        )
    results = [Dataset(dict(zip(model.nodes, one, strict=True)), usable.dt) for one in outputs]
    return results if isinstance(data, list | tuple) else results[0]


def usable_for(model: Model, data: Data, purpose: str) -> Usable:
    """The checked segments, each long enough to leave something once its state is fitted."""
    model.require_values(purpose)
    states = sum(max(len(edge.num), len(edge.den)) - 1 for edge in valued_edges(model).values())
    least = _SPARE_SAMPLES + -(-_SAMPLES_PER_STATE * states // max(len(model.nodes), 1))
    usable = Usable.of(model, data, least)
    if (shortest := min(one.samples for one in usable.segments)) < least:
        raise DataError(
            f"Too few samples: {purpose} needs at least {least} in each experiment to estimate "
            f"its initial state, and one has {shortest}. Record more, or leave that one out."
        )
    return usable


def simulated(model: Model, data: Dataset) -> tuple[Array, dict[str, float]]:
    """The nodes from the excitations alone, and the operating point of `data`.

    That is the mean of each excitation, and the level at which each node would then settle.
    """
    realisation = require_stable(replace(model, H=None, noise_covariance=None), "A simulation")
    system = realisation.system
    means = np.array([data[name].mean() for name in model.excitations])
    errors = stacked(data, model.nodes)
    sizes = errors.var(axis=1)
    if model.excitations:
        errors -= respond(system, stacked(data, model.excitations) - means[:, None])
    start = _fitted_start(system, realisation.homes, errors, sizes)
    levels = np.concatenate([start.output_offsets, means - start.input_offsets])
    errors -= start.response
    point = dict(zip(model.nodes + model.excitations, levels.tolist(), strict=True))
    return stacked(data, model.nodes) - errors, point


def _fitted_start(
    system: System, homes: Indices, errors: Array, sizes: Array, ramps: bool = False
) -> Start:
    """The start that explains most, with each node weighted by how little is left of it.

    `sizes` are the variances of the nodes.
    """
    floor = _OWN_NOISE * sizes + np.finfo(float).tiny ** 0.5
    weights = 1 / (errors.var(axis=1) + floor)
    left = (errors - fit_start(system, homes, errors, weights, ramps).response).var(axis=1)
    return fit_start(system, homes, errors, 1 / (left + floor), ramps)


@attrs.frozen(eq=False)
class Predictor:
    """The stable filter from the nodes and excitations to the error of each node's equation.

    That is ``H̆⁻¹ ((I - G) w - R r)``, with unstable poles mirrored. Where H has no monic form it
    is the Kalman filter. With ``H=None`` the noise is taken to be white.
    """

    model: Model
    system: System
    homes: Indices
    through: sparse.csr_array
    """``(I - G(∞))⁻¹``, which carries those errors to the nodes."""

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Dataset]) -> "Predictor":
        """For a model with values. The experiments give the size of each node."""
        # With each module fed from a copy of its node, no loop is closed.
        copies = {node: unused_name(f"{node}_", model.position) + "\0" for node in model.nodes}
        edges = {
            (copies.get(source, source), target): edge
            for (source, target), edge in valued_edges(model).items()
        }
        inputs = [*copies.values(), *model.excitations, *model.noise_sources]
        opened = realise(edges, model.nodes, inputs)
        A, B, C, D = attrs.astuple(opened.system, recurse=False)
        count, measured = len(model.nodes), len(inputs) - len(model.noise_sources)
        sizes = np.mean([stacked(one, model.nodes).var(axis=1) for one in experiments], axis=0)
        own = _OWN_NOISE * np.where(sizes > 0, sizes, 1.0)
        gain, covariance = noise_gain(model, System(A, B[:, measured:], C, D[:, measured:]), own)
        longest = max(one.samples for one in experiments)
        gain = gain + stabilising_gain(A - gain @ C, C, covariance, 1 + 1 / longest)
        direct = sparse.csr_array(sparse.eye(count, measured)) - D[:, :measured]
        parts = A - gain @ C, B[:, :measured] + gain @ direct, -C, direct
        through = sparse.csr_array(np.linalg.inv(direct[:, :count].toarray()))
        return cls(model, System(*map(sparse.csr_array, parts)), opened.homes, through)

    def residuals(self, data: Dataset, ramps: bool = False) -> Array:
        """The equations' errors, from the initial state and offsets (or ramps) that fit best."""
        signals = stacked(data, self.model.nodes + self.model.excitations)
        errors = respond(self.system, signals - signals.mean(axis=1, keepdims=True))
        sizes = signals[: len(errors)].var(axis=1)
        start = _fitted_start(self.system, self.homes, errors, sizes, ramps)
        return errors - start.response

    def predictions(self, data: Dataset, residuals: Array) -> Array:
        """Each node from the past of all signals and the present excitations."""
        return np.asarray(stacked(data, self.model.nodes) - self.through @ residuals)
