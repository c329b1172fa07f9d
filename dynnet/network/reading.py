"""What can be read off a dynamic network, and its conversions to other libraries' objects."""

from collections.abc import Iterable, Mapping

import control
import networkx as nx
import pandas as pd
from matplotlib.axes import Axes

from dynnet.assessment.forecast.dynamic import JointCovariance
from dynnet.assessment.noise_model import NoiseModel
from dynnet.assessment.residual_tests import Origin
from dynnet.assessment.summary import Summary, headline
from dynnet.graph import conversion
from dynnet.graph.drawing import draw_network
from dynnet.model import direct_terms, realisation
from dynnet.model.by_name import ByName
from dynnet.model.description import Model
from dynnet.model.edges import Edge, EdgeKey, Unknown, Valued
from dynnet.numerics.arrays import Array


class Reading:
    """The base of `DynamicNetwork`. Its private members are those that an estimate overrides."""

    __slots__ = ()

    _model: Model

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names of the node signals w."""
        return self._model.nodes

    @property
    def excitations(self) -> tuple[str, ...]:
        """The names of the excitations r."""
        return self._model.excitations

    @property
    def noise_sources(self) -> tuple[str, ...]:
        """The names of the white noise sources e."""
        return self._model.noise_sources

    @property
    def G(self) -> Mapping[EdgeKey, Edge]:
        """The modules, by ``(source, target)``."""
        return self._model.G

    @property
    def R(self) -> Mapping[EdgeKey, Edge]:
        """The edges from the excitations, by ``(excitation, node)``."""
        return self._model.R

    @property
    def H(self) -> Mapping[EdgeKey, Edge] | None:
        """The edges from the noise, by ``(source, node)``; `None` if they are unknown."""
        return self._model.H

    @property
    def dt(self) -> float | None:
        """The sample time, if one was stated."""
        return self._model.dt

    @property
    def noise_rank(self) -> int | None:
        """p, the rank of the noise; `None` if the noise is unknown."""
        return None if self.H is None else direct_terms.noise_rank(self._model)

    @property
    def gamma(self) -> Array | None:
        """Γ of `noise_model`; `None` if H has no values."""
        return None if self.noise_rank is None else self.noise_model().gamma

    @property
    def noise_covariance(self) -> Array | None:
        """The covariance matrix of `noise_sources`; `None` if it is unknown."""
        return self._model.noise_covariance

    @property
    def sensor_noise(self) -> Mapping[str, float | Unknown] | None:
        """The variance of each noisy sensor; `None` if it is left to the data which those are."""
        noise = self._model.sensor_noise
        return None if noise is None else ByName("noisy sensor", noise)

    @property
    def hidden(self) -> tuple[str, ...]:
        """The nodes that have no sensor."""
        return self._model.hidden

    @property
    def operating_point(self) -> Mapping[str, float]:
        """The level of each node and excitation. The edges act on the deviations from it."""
        levels = dict(self._model.operating_point)
        return ByName("signal", ((n, levels.get(n, 0.0)) for n in self.nodes + self.excitations))

    def noise_model(self, leading: Iterable[str] | None = None) -> NoiseModel:
        """The noise in the form of Lemma 1: leading nodes, Γ, H_a, H_b, H̆, Λ and Λ̆.

        Parameters
        ----------
        leading
            One node for each source. By default the nodes on which H is already monic, or else
            the first in declared order that are well conditioned and make H_a minimum phase.
        """
        return NoiseModel.of(self._model, self._leading if leading is None else leading)

    def summary(self) -> Summary:
        """Every edge's gain, time constant, dead time and transfer function, as a report."""
        return Summary(self._model)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph, with nodes, hidden nodes, noisy sensors, excitations and noise told apart."""
        return draw_network(self._model, ax)

    # Other libraries' objects

    def to_frame(self) -> pd.DataFrame:
        """A row for each edge."""
        return self.summary().to_frame()

    def to_networkx(self) -> nx.DiGraph:
        """A fresh graph of the nodes, excitations and noise sources.

        A vertex has a ``kind`` (``"node"``, ``"excitation"`` or ``"noise"``). An edge has its
        ``matrix``, the ``edge`` itself and, if it has a value, its ``tf``. Where they apply, a node
        has ``hidden``, ``sensor_noise`` and ``sensor_stderr``, and a module ``reads_sensor``.
        A vertex keeps its name in ``original``, so that it can be relabelled.
        """
        return conversion.to_networkx(self._model)

    def to_statespace(self) -> control.StateSpace:
        """The closed network, from the excitations and then the noise sources to the nodes.

        The outputs are the nodes themselves, hidden ones included, and sensor noise is no input.
        python-control allows no dot in a signal's name, so each becomes an underscore.
        """
        return realisation.to_statespace(self._model)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {headline(self._model)}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _leading(self) -> tuple[str, ...] | None:
        """The leading nodes in whose basis H was estimated."""
        return None

    @property
    def _origin(self) -> Origin:
        """The data that the network was estimated from, if any."""
        return Origin()

    @property
    def _joint_covariance(self) -> JointCovariance | None:
        """That of all estimated coefficients."""
        return None

    def _covariance_of(self, key: EdgeKey, edge: Valued) -> Array | str:
        """The covariance of an edge's ``[num, den]``, or why there is none."""
        return "the network was not identified from data"
