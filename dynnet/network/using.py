"""A dynamic network with values, against data: predictions, forecasts and responses."""

from collections.abc import Sequence
from typing import overload

import attrs
from numpy.typing import ArrayLike

from dynnet.assessment.empirical_response import EmpiricalResponse, edge_in_data
from dynnet.assessment.forecast.dynamic import forecast
from dynnet.assessment.forecast.plan import Planned
from dynnet.assessment.forecast.report import Forecast, delivered
from dynnet.assessment.frequency_response import FrequencyResponse, frequency_response
from dynnet.assessment.prediction import Kind, predict
from dynnet.assessment.validation import Validation, validate
from dynnet.data.dataset import Dataset, Signals
from dynnet.data.experiments import Data
from dynnet.errors import (
    warn_user,
)
from dynnet.model.edges import EdgeKey
from dynnet.network.reading import Reading


class Using(Reading):
    """Prediction, forecasts, validation and frequency responses."""

    __slots__ = ()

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
        """The nodes of `data` as the network predicts them; a list for a list of experiments.

        The initial state and operating point are estimated from `data`, which may have empty cells.
        The result has every node at every sample, hidden nodes included, and no sensor noise.

        Parameters
        ----------
        kind
            ``"one-step"`` uses the past of every signal, ``"simulation"`` the excitations alone.
        horizon
            k, to predict each sample from the excitations and the readings up to k steps before.
        """
        return predict(self._model, data, kind, horizon)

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

        The present state and the operating point are estimated from `data`. The intervals allow for
        their error, for the noise to come and, on an identified network, for the estimate's error.

        Parameters
        ----------
        samples
            How many to forecast, unless `r` gives it. With neither, the last rows of `data` that
            have no readings are the plan.
        r
            The planned excitations by name, each a signal or a number. One that is left out stays
            at its last value, with a warning.
        confidence
            The chance that an interval holds, at each node and sample on its own.
        include_sensor_noise
            Whether the intervals are for what the sensors will log, or for the nodes themselves.
        """
        options = confidence, include_sensor_noise, self._joint_covariance
        return delivered(data, forecast(self._model, data, samples, r, *options))

    def validate(
        self, data: Data, *, before: Data | None = None, warm_up: int | None = None
    ) -> Validation:
        """How well the network simulates and predicts, tests of its residuals, and a verdict.

        The held-out fit takes its initial state and offsets from earlier samples alone, and a
        plain ARX model that is fitted to those samples stands beside it.

        Parameters
        ----------
        before
            The record that ends where `data` begins, or a list with one for each experiment.
        warm_up
            How many samples at the start of each experiment count as earlier ones. By default a
            third of them, or none with `before`.
        """
        return validate(self._model, data, self._origin, before, warm_up)

    def frequency_response(
        self,
        edge: EdgeKey,
        frequencies: ArrayLike | None = None,
        confidence: float = 0.95,
        *,
        data: Data | None = None,
    ) -> FrequencyResponse:
        """One edge's response, with confidence bands if it came from `identify` or `refine`.

        Parameters
        ----------
        frequencies
            In radians per unit of time, as in python-control; per sample if there is no `dt`.
        confidence
            The chance that a band holds the true value, at each frequency on its own.
        data
            Add the `empirical_response` of these data, which the plot draws beneath the edge's.
        """
        result = frequency_response(self._model, edge, frequencies, confidence, self._covariance_of)
        if data is None:
            return result
        empirical, diagnostics = edge_in_data(self._model, edge, data, confidence)
        warn_user(diagnostics)
        return attrs.evolve(result, empirical=empirical)

    def empirical_response(
        self, edge: EdgeKey, data: Data, confidence: float = 0.95
    ) -> EmpiricalResponse:
        """One edge's frequency response and coherence from the data alone. It needs no values.

        The graph says what else enters the edge's target, and which excitations serve as
        instruments. With those it is unbiased in closed loop, and by noise in the sensors.
        """
        result, diagnostics = edge_in_data(self._model, edge, data, confidence)
        warn_user(diagnostics)
        return result
