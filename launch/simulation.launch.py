"""The whole system, steering a simulated head."""

from binocular_ego.ros.graph import simulation_plan
from binocular_ego.ros.launching import describe


def generate_launch_description():
    own = {
        "scene": ("lab", "One of the scenes of `binocular-ego simulate`, such as lab, walk, corridor or crowd."),
        "sensors": ("", "Any of imu, camera_imu and wheels, with commas between."),
        "gaze": ("", "auto, independent, verged or fixed. Empty: as the settings say."),
        "seed": ("0", "Varies the room, the route and the lenses."),
        "rate": ("1.0", "The most simulated seconds in a real one."),
    }
    return describe("simulation.yaml", simulation_plan, own)
