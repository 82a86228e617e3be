"""The estimator on a bag."""

from binocular_ego.ros.graph import replay_plan
from binocular_ego.ros.launching import URDF, describe


def generate_launch_description():
    own = {
        "bag": (None, "The bag to play."),
        "rate": ("1.0", "How many times faster than it was recorded."),
        "loop": ("false", "Whether to start again at the end."),
        "out": ("", "The folder for the results. Empty: BAG_results, in this folder."),
    }
    return describe("replay.yaml", replay_plan, URDF | own)
