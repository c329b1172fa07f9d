"""`load`: from a saved file to a network of its kind."""

from collections.abc import Callable
from typing import Any

from dynnet import files, storage
from dynnet.graph.allocation import Allocation
from dynnet.graph.immersion import Immersion
from dynnet.identification.report import IdentificationReport
from dynnet.model.description import Model
from dynnet.network.dynamic import (
    AllocatedNetwork,
    DynamicNetwork,
    IdentifiedNetwork,
    ImmersedNetwork,
    wrap,
)
from dynnet.physical import network as physical

_KINDS: dict[str, tuple[Callable[[Model, Any], DynamicNetwork], type]] = {
    "allocated": (AllocatedNetwork, Allocation),
    "immersed": (ImmersedNetwork, Immersion),
    "identified": (IdentifiedNetwork, IdentificationReport),
}


def load(path: files.PathLike) -> Any:
    """The dynamic or physical network that `save` wrote, of the same class and with its report."""
    reports = {"network": type(None)} | {kind: one[1] for kind, one in _KINDS.items()}
    kinds = {kind: (Model, report) for kind, report in reports.items()}
    return storage.load(path, kinds | physical.KINDS, _restored)


def _restored(kind: str, model: Any, report: Any) -> Any:
    if kind in physical.KINDS:
        return physical.wrap(model, report)
    return _KINDS[kind][0](model, report) if kind in _KINDS else wrap(model)
