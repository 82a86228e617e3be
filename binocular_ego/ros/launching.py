"""What the launch files share. This is the only module that imports `launch`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction, SetEnvironmentVariable, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from binocular_ego.errors import BinocularEgoError
from binocular_ego.io.presets import config_file
from binocular_ego.ros.frame_prefix import FramePrefix
from binocular_ego.ros.graph import SOURCES, Arguments, Plan, dds_environment, flag, stop_timeout
from binocular_ego.ros.main import require_ros
from launch import LaunchDescription

URDF = {
    "urdf": ("", "A URDF file, in place of robot_description."),
    "cameras": ("", "Calibration files in place of camera_info, with commas between."),
    "baseline": ("", "The metres between the lenses, if those files have another unit."),
    "base_frame": ("", "The frame whose pose is reported. Empty: as the settings say."),
}
LIVE = URDF | {
    "role": ("all", "onboard: all but local_ba, on the robot. offboard: only local_ba, on another machine."),
    "steer": ("true", "Whether to run fixation_control. Make it false for a fixed pair."),
    "gaze": ("", "auto, independent, verged or fixed. Empty: as the settings say."),
    "imu_topic": ("", "The IMU's topic. Empty: as the settings say, which is to find it."),
    "wheel_topic": ("", "A topic of wheel odometry. Empty: as the settings say."),
    "registration": ("false", "Whether to offer the registration service."),
    "use_sim_time": ("false", "Whether to follow /clock."),
}
_SWITCH = ["true", "false", "True", "False"]


def describe(
    preset: str, plan: Callable[[Arguments], Plan], own: Mapping[str, tuple[str | None, str]]
) -> LaunchDescription:
    """`own` gives the default and the description of each further argument."""
    declared = {
        "namespace": ("", "The namespace of the nodes and their topics."),
        "config": (str(config_file(preset)), "The settings file."),
        "rviz": ("false", "Whether to start RViz."),
        "one_process": ("false", "Whether the estimator's three nodes share a process."),
        "planar": ("", "Whether to keep to the ground's plane. Empty: as the settings say."),
        "imu": ("", "Whether to fuse an IMU that is found. Empty: as the settings say."),
        "level": ("", "Whether to level the map by the IMU. Empty: as the settings say."),
        "map": ("", "A map to localise in."),
        "save_map": ("", "Where to write the map when the nodes stop."),
        "folder": ("", "The only folder whose files a service may name. Empty: as the settings say."),
        "loops": ("", "Whether to recognise places. Empty: as the settings say."),
        "dense": ("", "Whether to make the dense scan while nobody subscribes. Empty: as the settings say."),
        "grid": ("", "Whether to publish an occupancy grid on map, and obstacles on scan. Empty: as the settings say."),
        "frame_prefix": (
            "",
            "What this robot's frames begin with. Empty: as the settings say, or a simulation's or replay's namespace.",
        ),
        "tf": ("", "Whether to publish map -> odom and odom -> base. Empty: as the settings say."),
        **own,
    }
    arguments = [
        DeclareLaunchArgument(
            name, default_value=default, description=text, choices=_SWITCH if default in _SWITCH else None
        )
        for name, (default, text) in declared.items()
    ]

    def actions(context: Any) -> Sequence[Any]:
        require_ros()
        values = {name: context.launch_configurations[name] for name in declared}
        return _actions(plan(values), values)

    return LaunchDescription([*arguments, OpaqueFunction(function=actions)])


def _actions(plan: Plan, arguments: Arguments) -> list[Any]:
    environment = dds_environment(role=arguments.get("role", "all"))
    actions: list[Any] = [SetEnvironmentVariable(name, value) for name, value in environment.items()]
    common = {"namespace": arguments["namespace"], "output": "screen"}
    is_finite = any(executable in SOURCES for executable, _ in plan)
    ending = partial(_on_exit, stays_up=flag(arguments["rviz"]))
    for executable, parameters in plan:
        # Without its type, launch would read a name such as "1" or "no" as YAML.
        typed = {name: ParameterValue(value, value_type=type(value)) for name, value in parameters.items()}
        # On a robot, a node comes back. In a replay, a new local_ba would save only the rest of the path.
        respawn = not is_finite
        actions.append(
            Node(
                package="binocular_ego",
                executable=executable,
                parameters=[typed],
                respawn=respawn,
                respawn_delay=2.0,
                sigterm_timeout=str(stop_timeout(executable)),
                on_exit=None if respawn else ending,
                **common,
            )
        )
    if flag(arguments["rviz"]):
        clock = {"use_sim_time": bool(plan[0][1].get("use_sim_time"))}
        layout: Path = config_file("binocular_ego.rviz")
        prefix = str(plan[0][1].get("ros.frame_prefix", ""))
        fixed_frame = ["-f", FramePrefix(prefix).added("map")] if prefix else []
        actions.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=["-d", str(layout), *fixed_frame],
                parameters=[clock],
                on_exit=partial(_on_exit, stays_up=False) if is_finite else None,
                **common,
            )
        )
    return actions


def _on_exit(event: Any, context: Any, stays_up: bool) -> Any:
    if event.returncode and not context.is_shutdown:  # Only an exception makes launch's own status non-zero.
        raise BinocularEgoError(f"{event.process_name} has failed. Its message is above.")
    return None if stays_up or context.is_shutdown else Shutdown(reason="The input has ended.")
