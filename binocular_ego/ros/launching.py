"""What the launch files share. This is the only module that imports `launch`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction, SetEnvironmentVariable
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from binocular_ego.ros.graph import Arguments, Plan, config_file, dds_environment, flag
from binocular_ego.ros.main import require_ros
from launch import LaunchDescription

URDF = {"urdf": ("", "A URDF file, in place of robot_description.")}
LIVE = URDF | {
    "steer": ("true", "Whether to run fixation_control. Make it false for a fixed pair."),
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
    actions: list[Any] = [SetEnvironmentVariable(name, value) for name, value in dds_environment().items()]
    common = {"namespace": arguments["namespace"], "output": "screen"}
    for executable, parameters in plan:
        # Without its type, launch would read a name such as "1" or "no" as YAML.
        typed = {name: ParameterValue(value, value_type=type(value)) for name, value in parameters.items()}
        respawn = executable not in ("bag_player", "simulator")
        actions.append(
            Node(
                package="binocular_ego",
                executable=executable,
                parameters=[typed],
                respawn=respawn,
                respawn_delay=2.0,
                **common,
            )
        )
    if flag(arguments["rviz"]):
        clock = {"use_sim_time": bool(plan[0][1].get("use_sim_time"))}
        layout: Path = config_file("binocular_ego.rviz")
        actions.append(
            Node(package="rviz2", executable="rviz2", arguments=["-d", str(layout)], parameters=[clock], **common)
        )
    return actions
