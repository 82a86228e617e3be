"""A head that a person wears, with its IMU if it has one."""

from binocular_ego.ros.graph import live_plan
from binocular_ego.ros.launching import LIVE, describe


def generate_launch_description():
    return describe("wearable.yaml", live_plan, LIVE)
