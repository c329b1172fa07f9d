"""Simulation, prediction, forecasts and validation of a physical network."""

from collections.abc import Mapping, Sequence
from typing import overload

from dynnet.assessment.forecast.physical import forecast
from dynnet.assessment.forecast.plan import Planned
from dynnet.assessment.forecast.report import Forecast, delivered
from dynnet.assessment.physical import prediction
from dynnet.assessment.physical.simulation import Initial, simulate
from dynnet.assessment.physical.validation import validate
from dynnet.assessment.prediction import Kind, checked_horizon
from dynnet.assessment.residual_tests import Origin
from dynnet.assessment.validation import Validation
from dynnet.data.dataset import Dataset, Signals
from dynnet.data.experiments import Data
from dynnet.identification.physical.identify import with_noise_from
from dynnet.numerics.seeds import Seed
from dynnet.physical.reading import Reading


class Using(Reading):
    """The methods that run the network."""

    __slots__ = ()

    def simulate(
        self,
        samples: int | None = None,
        *,
        r: Signals | None = None,
        dt: float | None = None,
        seed: Seed = None,
        excitation_variance: float | Mapping[str, float] = 1.0,
        initial: Initial = 0.0,
        burn_in: int = 0,
        include_hidden: bool = False,
    ) -> Dataset:
        """The nodes, as their sensors log them, and the excitations. Noise of no size is absent.

        Parameters
        ----------
        samples
            The length, unless `r` gives it.
        r
            Inputs and boundaries by name. What is not given is Gaussian white noise.
        dt
            The sample time, unless `r` or the network has one.
        seed
            For a repeatable draw.
        excitation_variance
            The variance of the excitations that are drawn, for all or by name.
        initial
            The temperature or position at which the nodes start, at rest: one number, or some by
            node. ``"steady"`` is the equilibrium under the excitations' first values, and
            ``"mean"`` that under their means.
        burn_in
            Run this many samples first, with the signals in `r` at their first values.
        include_hidden
            Add the hidden nodes to the result.
        """
        self._warn_of(self._undetermined if include_hidden else ())
        nodes = self.nodes if include_hidden else self._model.measured
        return simulate(
            self._model, samples, r, dt, seed, excitation_variance, burn_in, initial, nodes
        )

    @overload
    def predict(
        self, data: Signals, kind: Kind = "one-step", *, horizon: int | None = None
    ) -> Dataset: ...
    @overload
    def predict(
        self, data: Sequence[Signals], kind: Kind = "one-step", *, horizon: int | None = None
    ) -> list[Dataset]: ...
    def predict(
        self, data: Data, kind: Kind = "one-step", *, horizon: int | None = None
    ) -> Dataset | list[Dataset]:
        """Every node at every sample of `data`, hidden ones too; a list for a list of experiments.

        The initial state is estimated from `data`, and so is noise that has no size. A node's
        prediction includes its sensor's offset.

        Parameters
        ----------
        kind
            ``"one-step"`` uses the past of every signal, ``"simulation"`` the excitations alone.
        horizon
            k, to predict each sample from the excitations and the readings up to k steps before.
        """
        horizon = checked_horizon(kind, horizon)
        records = with_noise_from(self._model, data, kind == "one-step")
        outputs = (
            prediction.predictions(records, horizon)
            if kind == "one-step"
            else prediction.simulations(records)
        )
        results = prediction.as_datasets(
            self._model, records.experiments, outputs, self._undetermined
        )
        return results if isinstance(data, list | tuple) else results[0]

    @overload
    def forecast(
        self,
        data: Signals,
        samples: int | None = None,
        *,
        r: Planned | None = None,
        confidence: float = 0.95,
        include_sensor_noise: bool = True,
    ) -> Forecast: ...
    @overload
    def forecast(
        self,
        data: Sequence[Signals],
        samples: int | None = None,
        *,
        r: Planned | Sequence[Planned] | None = None,
        confidence: float = 0.95,
        include_sensor_noise: bool = True,
    ) -> list[Forecast]: ...
    def forecast(
        self,
        data: Data,
        samples: int | None = None,
        *,
        r: Planned | Sequence[Planned] | None = None,
        confidence: float = 0.95,
        include_sensor_noise: bool = True,
    ) -> Forecast | list[Forecast]:
        """The nodes after the end of `data`, with intervals; a list for a list of experiments.

        The arguments and the result are those of `DynamicNetwork.forecast`. `r` holds the inputs
        and the boundaries. Noise that has no size is estimated from `data`, and levels are not.
        """
        options = confidence, include_sensor_noise, self._uncertainty
        origin = sum(self._report.samples) if self._report else 0, self._undetermined
        records = with_noise_from(self._model, data)
        return delivered(data, forecast(records, data, samples, r, *options, *origin))

    def validate(
        self, data: Data, *, before: Data | None = None, warm_up: int | None = None
    ) -> Validation:
        """How well the network simulates and predicts, tests of its residuals, and a verdict.

        The arguments and the report are those of `DynamicNetwork.validate`. The held-out simulation
        starts from the Kalman filter's state after the earlier samples.
        """
        origin = Origin(sum(self._report.samples)) if self._report else Origin()
        return validate(
            with_noise_from(self._model, data), origin, before, warm_up, self._undetermined
        )
