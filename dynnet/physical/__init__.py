"""The user's physical networks, whose methods delegate to the layers below and wrap the results.

Each file but `network` holds the methods of `PhysicalNetwork` for one job.
"""

from dynnet.physical.network import IdentifiedPhysicalNetwork, PhysicalNetwork

__all__ = ["IdentifiedPhysicalNetwork", "PhysicalNetwork"]
