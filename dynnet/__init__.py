"""Identification of linear dynamic networks, ``w = G w + R r + H e``."""

from dynnet import catalog
from dynnet.assessment.empirical_response import empirical_response
from dynnet.data import signals
from dynnet.data.dataset import Dataset
from dynnet.data.reading.read import read_data
from dynnet.errors import DynnetError, DynnetWarning
from dynnet.model.edges import Known, Unknown
from dynnet.model.physical.components import GROUND, Parameter
from dynnet.model.transfer import lag_tf, sampled_tf
from dynnet.network import DynamicNetwork, IdentifiedNetwork, load
from dynnet.physical import IdentifiedPhysicalNetwork, PhysicalNetwork

__version__ = "0.2.0"

__all__ = [
    "GROUND",
    "Dataset",
    "DynamicNetwork",
    "DynnetError",
    "DynnetWarning",
    "IdentifiedNetwork",
    "IdentifiedPhysicalNetwork",
    "Known",
    "Parameter",
    "PhysicalNetwork",
    "Unknown",
    "catalog",
    "empirical_response",
    "lag_tf",
    "load",
    "read_data",
    "sampled_tf",
    "signals",
]
