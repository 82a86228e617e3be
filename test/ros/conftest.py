"""Real nodes in processes of their own, over real DDS in shared memory. Run with `scripts/with-ros pytest test/ros`."""

import os
from importlib.util import find_spec

import pytest

from binocular_ego.io.presets import config_file
from binocular_ego.ros.graph import profile_variable

HAS_ROS = bool(find_spec("rclpy") and find_spec("binocular_ego_interfaces"))
os.environ[profile_variable(os.environ)] = str(config_file("fastdds_local.xml"))
os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT", "ROS_DOMAIN_ID": str(1 + os.getpid() % 100)}


@pytest.fixture(scope="session", autouse=True)
def ros():
    if not HAS_ROS:
        (pytest.fail if os.environ.get("BINOCULAR_EGO_REQUIRE_ROS") else pytest.skip)(
            "ROS 2 is absent; `scripts/with-ros pytest test/ros` runs these"
        )


@pytest.fixture
def bench(request):
    from support.ros_bench import Bench

    with Bench(f"/t{abs(hash(request.node.name)) % 10**6}") as bench:
        yield bench


@pytest.fixture
def api():
    """What needs ROS to import."""
    from support import ros_api

    return ros_api
