"""The edits of a dynamic network."""

import warnings
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Generic, TypeVar

from numpy.typing import ArrayLike

from dynnet.errors import StabilityWarning, listed
from dynnet.model import direct_terms, edits, sensors
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey, EdgeLike
from dynnet.model.monic import monic_form, structure, with_leading, with_node_order
from dynnet.network.reading import Reading

Edited = TypeVar("Edited")


class Editing(Reading, Generic[Edited]):
    """Each edit returns a new, plain `DynamicNetwork`."""

    __slots__ = ()

    def structure(self, keep_noise: bool = True) -> Edited:
        """The network with each parametrised edge turned into an `Unknown` of the same orders.

        Sensor variances become `Unknown` too. With ``keep_noise=False`` the disturbance topology
        is forgotten, and so is which sensors are noisy.
        """
        return self._edited(structure(self._model, keep_noise))

    def reordered(self, leading: Iterable[str] | None = None) -> Edited:
        """The same network, listed from its leading nodes and with H monic on them (Lemma 1).

        `leading` is as in `noise_model`.
        """
        form = monic_form(self._model, self._leading if leading is None else leading)
        model = edits.replace(form.model, nodes=form.leading + form.dependent)
        if model.has_noise_values and direct_terms.unstable_zeros(model, form.leading).size:
            message = (
                f"H_a is not minimum phase on the leading nodes {listed(form.leading)}, so the "
                "sources are not the innovation. Choose others, or mirror the zeros of H."
            )
            warnings.warn(message, StabilityWarning, stacklevel=2)
        return self._edited(with_leading(model, form.leading))

    def with_edges(
        self,
        G: Mapping[EdgeKey, EdgeLike] | None = None,
        R: Mapping[EdgeKey, EdgeLike] | None = None,
        H: Mapping[EdgeKey, EdgeLike] | None = None,
    ) -> Edited:
        """The network with edges added or replaced. A new noise source has unit variance."""
        return self._edited(edits.with_edges(self._model, G, R, H))

    def without_edges(self, *keys: EdgeKey) -> Edited:
        """The network without these ``(source, target)`` edges of G, R or H. The nodes stay."""
        return self._edited(edits.without_edges(self._model, keys))

    def with_excitations(self, *nodes: str) -> Edited:
        """The network with a new excitation on each node, named like ``r5`` or ``r_tank``."""
        return self._edited(edits.with_excitations(self._model, nodes))

    def with_noise(
        self, H: Mapping[EdgeKey, EdgeLike] | None, noise_covariance: ArrayLike | None = None
    ) -> Edited:
        """The network with its noise replaced."""
        return self._edited(edits.replace(self._model, H=H, noise_covariance=noise_covariance))

    def with_sensor_noise(self, sensor_noise: sensors.SensorNoise | None) -> Edited:
        """The network with its sensor noise replaced."""
        return self._edited(sensors.with_sensors(self._model, sensor_noise, self.hidden))

    def with_hidden(self, *nodes: str) -> Edited:
        """The network with these nodes hidden, and a sensor on every other."""
        return self._edited(sensors.with_hidden(self._model, nodes))

    def with_node_order(self, nodes: Iterable[str]) -> Edited:
        """The network with its nodes in this order, which may add isolated ones."""
        return self._edited(with_node_order(self._model, nodes))

    def with_leading(self, leading: Iterable[str] | None) -> Edited:
        """The network with other leading nodes, and its H and node order as they are.

        `noise_model` and the checks then use them. `None` restores the default.
        """
        return self._edited(with_leading(self._model, leading))

    def with_operating_point(self, levels: Mapping[str, float] | None) -> Edited:
        """The network about these levels, and about zero for the signals that are not listed."""
        return self._edited(edits.with_operating_point(self._model, levels))

    def renamed(self, names: Mapping[str, str]) -> Edited:
        """The network with nodes, excitations or noise sources renamed, old name to new."""
        return self._edited(edits.renamed(self._model, names))

    @abstractmethod
    def _edited(self, model: Model) -> Edited:
        """The user's object for an edited model."""
