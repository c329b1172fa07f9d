"""The user's dynamic networks, whose methods delegate to the layers below and wrap the results.

Each file but `dynamic` and `loading` holds the methods of `DynamicNetwork` for one job.
"""

from dynnet.network.dynamic import (
    AllocatedNetwork,
    DynamicNetwork,
    IdentifiedNetwork,
    ImmersedNetwork,
)
from dynnet.network.loading import load

__all__ = ["AllocatedNetwork", "DynamicNetwork", "IdentifiedNetwork", "ImmersedNetwork", "load"]
