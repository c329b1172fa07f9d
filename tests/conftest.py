import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import dynnet as dn

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def measured():
    """The folder of other people's measurements, which are not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        reason = "the measured data are not in ../shared/data"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def six_node():
    return dn.catalog.six_node()


@pytest.fixture(scope="session")
def six_node_data(six_node):
    return six_node.simulate(3873, excitation_variance=5, seed=0, include_noise=True)


@pytest.fixture(scope="session")
def tank():
    """A plant under known feedback, with noise on one of its two nodes."""
    return dn.DynamicNetwork(
        G={
            ("pump", "tank"): dn.lag_tf([0, 0.4], [1, -0.7]),
            ("tank", "pump"): dn.Known(dn.lag_tf([0, -0.5])),
        },
        R={("setpoint", "pump"): 1},
        H={("inflow", "tank"): dn.lag_tf([1, 0.5], [1, -0.3])},
        noise_covariance=[0.1],
        dt=0.5,
    )
