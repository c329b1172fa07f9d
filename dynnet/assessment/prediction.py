"""A network's predictions and its simulation, for data that began in any state."""

from collections.abc import Sequence
from numbers import Real
from typing import Literal, TypeAlias

import attrs
import numpy as np
from scipy import sparse

from dynnet.assessment.free_run import OWN_NOISE, fitted_start, simulations
from dynnet.assessment.noise_gain import noise_gain
from dynnet.assessment.observer import Observer
from dynnet.assessment.records import Records
from dynnet.data.dataset import Dataset, stacked
from dynnet.data.experiments import Data
from dynnet.errors import OptionError, checked_choice, checked_count
from dynnet.model.description import Model
from dynnet.model.edits import unused_name
from dynnet.model.realisation import realise, valued_edges
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.observer import stabilising_gain
from dynnet.numerics.state_space import System, respond

__all__ = ["Kind", "Predictor", "checked_horizon", "predict"]

Kind: TypeAlias = Literal["one-step", "simulation"]


def checked_horizon(kind: Kind, horizon: int | None) -> int:
    """The steps ahead that the arguments of `predict` ask for."""
    if isinstance(kind, Real):
        raise OptionError(f"kind={kind!r} is a number. For so many steps, pass horizon={kind!r}.")
    checked_choice(kind, "kind", ("one-step", "simulation"))
    if horizon is not None and kind == "simulation":
        raise OptionError("A simulation has no horizon. Pass either 'simulation' or horizon=.")
    return 1 if horizon is None else checked_count(horizon, "horizon", 1)


def predict(model: Model, data: Data, kind: Kind, horizon: int | None) -> Dataset | list[Dataset]:
    """See `DynamicNetwork.predict`."""
    horizon = checked_horizon(kind, horizon)
    records = Records.of(model, data, "predict")
    experiments = records.experiments
    if kind == "simulation":
        outputs = [nodes for nodes, _ in simulations(model, experiments)]
    elif horizon > 1:
        observer = Observer.of(model, experiments)
        outputs = [observer.predictor(observer.start(one))(horizon) for one in experiments]
    elif records.complete:
        predictor = Predictor.of(model, experiments)
        outputs = [predictor.predictions(one, predictor.residuals(one)) for one in experiments]
    else:
        observer = Observer.of(model, experiments)
        outputs = [observer.observe(one)[0] for one in experiments]
    results = [Dataset(dict(zip(model.nodes, one, strict=True)), records.dt) for one in outputs]
    return results if isinstance(data, list | tuple) else results[0]


@attrs.frozen(eq=False)
class Predictor:
    """The stable filter from the nodes and excitations to the error of each node's equation.

    That is ``H̆⁻¹ ((I - G) w - R r)``, with unstable poles mirrored. Where H has no monic form it
    is the Kalman filter. With ``H=None`` the noise is taken to be white. It needs complete
    records; `Observer` takes the others.
    """

    model: Model
    system: System
    homes: Indices
    through: sparse.csr_array
    """``(I - G(∞))⁻¹``, which carries those errors to the nodes."""

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Dataset]) -> "Predictor":
        """The predictor of a model with values. The experiments give the variance of each node."""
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
        own = OWN_NOISE * np.where(sizes > 0, sizes, 1.0)
        gain, covariance = noise_gain(model, System(A, B[:, measured:], C, D[:, measured:]), own)
        longest = max(one.samples for one in experiments)
        gain = gain + stabilising_gain(A - gain @ C, C, covariance, 1 + 1 / longest)
        direct = sparse.csr_array(sparse.eye(count, measured)) - D[:, :measured]
        parts = A - gain @ C, B[:, :measured] + gain @ direct, -C, direct
        through = sparse.csr_array(np.linalg.inv(direct[:, :count].toarray()))
        return cls(model, System(*map(sparse.csr_array, parts)), opened.homes, through)

    def whitening(self) -> System:
        """The filter from the nodes alone to the residuals."""
        system, count = self.system, len(self.model.nodes)
        return System(system.A, system.B[:, :count], system.C, system.D[:, :count])

    def residuals(self, data: Dataset, ramps: bool = False) -> Array:
        """The equations' errors, from the initial state and offsets (or ramps) that fit best."""
        signals = stacked(data, self.model.nodes + self.model.excitations)
        errors = respond(self.system, signals - signals.mean(axis=1, keepdims=True))
        sizes = signals[: len(errors)].var(axis=1)
        start = fitted_start(self.system, self.homes, errors, sizes, ramps)
        return errors - start.response

    def predictions(self, data: Dataset, residuals: Array) -> Array:
        """Each node from the past of all signals and the present excitations."""
        return np.asarray(stacked(data, self.model.nodes) - self.through @ residuals)
