"""What can be read off a physical network, and its conversions to other libraries' objects."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import control
import networkx as nx
import pandas as pd
from matplotlib.axes import Axes

from dynnet.assessment.physical import derived
from dynnet.assessment.physical.derived import Derived, Mode
from dynnet.assessment.physical.summary import PhysicalSummary, headline
from dynnet.assessment.physical.uncertainty import Uncertainty
from dynnet.errors import (
    AccuracyWarning,
    warn_user,
)
from dynnet.graph import physical_conversion
from dynnet.identification.physical.report import PhysicalReport
from dynnet.model.by_name import ByName
from dynnet.model.physical.components import Component, Components, Quantity
from dynnet.model.physical.description import Hold, Measure, PhysicalModel


class Reading:
    """The base of `PhysicalNetwork`. An estimate overrides `_report`."""

    __slots__ = ()

    _model: PhysicalModel

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names that have a capacity or a mass."""
        return self._model.nodes

    @property
    def hidden(self) -> tuple[str, ...]:
        """The nodes that have no sensor."""
        return self._model.hidden

    @property
    def boundaries(self) -> tuple[str, ...]:
        """The signals at the end of a link."""
        return self._model.boundaries

    @property
    def excitations(self) -> tuple[str, ...]:
        """The signals that drive the network: the inputs, and then the boundaries."""
        return self._model.excitations

    @property
    def hold(self) -> Hold:
        """How the excitations move between samples."""
        return self._model.hold

    @property
    def measures(self) -> Mapping[str, Measure]:
        """What the signal of each node and boundary is. A temperature counts as a position."""
        given = dict(self._model.measures)
        return ByName(
            "signal", ((name, given.get(name, "position")) for name in self._model.derivative)
        )

    @property
    def dt(self) -> float | None:
        """The sample time that was declared, or that of the data behind an estimate."""
        return self._model.dt

    @property
    def components(self) -> Mapping[str, Component]:
        """Every component, by a label such as ``"capacity['air']"``."""
        return ByName("component", ((one.label, one) for one in self._model.components))

    @property
    def capacity(self) -> Mapping[str, Component]:
        """That of each node of a thermal network."""
        return self._of("capacity")

    @property
    def conductance(self) -> Mapping[tuple[str, str], Component]:
        """That of each link of a thermal network, by its ends in either order."""
        return self._of("conductance")

    @property
    def mass(self) -> Mapping[str, Component]:
        """That of each node of a mechanical network."""
        return self._of("mass")

    @property
    def damping(self) -> Mapping[tuple[str, str], Component]:
        """That of each damper, by its ends in either order."""
        return self._of("damping")

    @property
    def stiffness(self) -> Mapping[tuple[str, str], Component]:
        """That of each spring, by its ends in either order."""
        return self._of("stiffness")

    @property
    def inputs(self) -> Mapping[tuple[str, str], Component]:
        """The gain of each input, by ``(signal, node)``."""
        return self._of("inputs")

    @property
    def offsets(self) -> Mapping[str, Component]:
        """By how much each signal that has an offset reads too high."""
        return self._of("offsets")

    @property
    def disturbed(self) -> Mapping[str, Component]:
        """The intensity of the disturbance at each node that has one."""
        return self._of("disturbed")

    @property
    def sensor_noise(self) -> Mapping[str, Component]:
        """The variance of each noisy sensor."""
        return self._of("sensor_noise")

    @property
    def time_constants(self) -> tuple[Derived, ...]:
        """Those of the modes that do not oscillate, the longest first."""
        return derived.modes(self._model, self._uncertainty)[0]

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The resonances, the lowest first, each with its `frequency` and `damping_ratio`."""
        return derived.modes(self._model, self._uncertainty)[1]

    def heat_loss_coefficient(self, nodes: Iterable[str] | None = None) -> Derived:
        """The steady heat flow that holds some nodes one degree above the boundaries and ground.

        Parameters
        ----------
        nodes
            By default the measured ones. The others, such as walls, settle in between.
        """
        return derived.heat_loss(self._model, nodes, self._uncertainty)

    def summary(self) -> PhysicalSummary:
        """Every component, and what follows from them, as a report."""
        return PhysicalSummary(self._model)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The graph, with the conductance or stiffness of each link that has one."""
        return self.summary().plot(ax)

    def to_frame(self) -> pd.DataFrame:
        """A row for each component."""
        return self.summary().to_frame()

    def to_networkx(self) -> nx.Graph:
        """A fresh undirected graph of the nodes, the excitations and the ground.

        Each value is an attribute of its vertex or edge: ``capacity``, ``mass``, ``conductance``,
        ``damping``, ``stiffness``, ``gain``, ``offset``, ``disturbance`` or ``sensor_noise``. One
        that is not fixed also has, for example, ``mass_stderr`` and ``mass_parameter``.
        """
        return physical_conversion.to_networkx(self._model)

    def to_statespace(self) -> control.StateSpace:
        """The continuous system from the excitations to all nodes, without noise or offsets.

        python-control allows no dot in a signal's name, so each becomes an underscore.
        """
        self._warn_of(self._undetermined)
        return physical_conversion.to_statespace(self._model)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {headline(self._model)}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _of(self, quantity: Quantity) -> Components[Any]:
        return Components(quantity, self._model.components)

    @property
    def _report(self) -> PhysicalReport | None:
        return None

    @property
    def _uncertainty(self) -> Uncertainty | None:
        return self._report.uncertainty if self._report else None

    @property
    def _undetermined(self) -> tuple[str, ...]:
        return self._report.undetermined_nodes if self._report else ()

    @staticmethod
    def _warn_of(nodes: Sequence[str]) -> None:
        message = "The data did not determine the hidden node {!r}. Use only the other outputs."
        warn_user((AccuracyWarning(message.format(node)) for node in nodes), depth=1)
