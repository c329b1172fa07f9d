"""Identification of linear dynamic networks, ``w = G w + R r + H e``."""

from dynnet import catalog
from dynnet.data import signals
from dynnet.data.dataset import Dataset
from dynnet.data.reading.read import read_data
from dynnet.errors import DynnetError, DynnetWarning
from dynnet.model.edges import Known, Unknown
from dynnet.model.transfer import lag_tf
from dynnet.network import DynamicNetwork, IdentifiedNetwork, load

__version__ = "0.1.0"

__all__ = [
    "Dataset",
    "DynamicNetwork",
    "DynnetError",
    "DynnetWarning",
    "IdentifiedNetwork",
    "Known",
    "Unknown",
    "catalog",
    "lag_tf",
    "load",
    "read_data",
    "signals",
]
