"""A steered head, or a fixed pair, on a wheeled robot."""

from binocular_ego.ros.graph import live_plan
from binocular_ego.ros.launching import LIVE, describe


def generate_launch_description():
    return describe("robot.yaml", live_plan, LIVE)
