"""Which nodes run, with which parameters. The launch files and `binocular-ego replay` both start these."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from binocular_ego.errors import InputError, SettingsError
from binocular_ego.io.bags.reader import open_bag_file
from binocular_ego.io.bags.topics import find_topics
from binocular_ego.io.calibration.camera_files import CameraFiles
from binocular_ego.io.calibration.documents import read_document
from binocular_ego.io.calibration.urdf import read_urdf
from binocular_ego.io.inputs import find_bag
from binocular_ego.io.presets import config_file, settings_file
from binocular_ego.io.results.maps import map_path
from binocular_ego.io.results.outputs import RESULTS, TRAJECTORY, Outputs
from binocular_ego.io.yaml_files import read_settings
from binocular_ego.mapping.mapper import known_map
from binocular_ego.run.runner import RESULT_FILES, map_files
from binocular_ego.settings import Settings

ESTIMATOR = ("optical_flow", "ego_motion", "local_ba")
SOURCES = ("bag_player", "simulator")
Arguments = Mapping[str, str]
Plan = list[tuple[str, dict[str, Any]]]  # Each executable, and its parameters.
_SHORTHANDS = {
    "planar": ["motion.planar"],
    "level": ["imu.level"],
    "imu": ["imu.use"],
    "loops": ["map.loops"],
    "dense": ["map.dense"],
    "cameras": ["ros.cameras"],
    "baseline": ["ros.baseline"],
    "grid": ["map.grid"],
    "gaze": ["gaze.policy"],
    "frame_prefix": ["ros.frame_prefix"],
    "imu_topic": ["input.imu_topic"],
    "wheel_topic": ["input.wheel_topic"],
    "base_frame": ["rig.base_frame"],
    "tf": ["ros.publish_odom_tf", "ros.publish_map_tf"],
}
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")


def live_plan(arguments: Arguments) -> Plan:
    common = _common(arguments) | {"use_sim_time": flag(arguments["use_sim_time"])}
    role = arguments.get("role", "all")
    if role == "offboard":
        return [("local_ba", common | {"ros.offboard": True})]
    if role not in ("all", "onboard"):
        raise SettingsError(f"The argument role is '{role}'. Give all, onboard or offboard.")
    extras = [
        name
        for name, switch in (("fixation_control", "steer"), ("registration", "registration"))
        if flag(arguments[switch])
    ]
    estimator = ESTIMATOR[:2] if role == "onboard" else _estimator(flag(arguments["one_process"]))
    return [(name, common) for name in (*estimator, *extras)]


def replay_plan(arguments: Arguments) -> Plan:
    bag = Path(arguments["bag"]).expanduser()
    common = _common(arguments)
    common |= _with_source("the bag player", arguments) | replay_parameters(bag, _settings_of(common))
    if not flag(arguments["loop"]):
        out = Path(arguments.get("out") or f"{bag.resolve().name if bag.is_dir() else bag.stem}_results").expanduser()
        common["out"] = str(out.absolute())
    rate = _number(arguments, "rate", float)
    return playing_plan(bag, common, rate, flag(arguments["one_process"]), flag(arguments["loop"]))


def playing_plan(bag: Path, common: dict[str, Any], rate: float, one_process: bool, loop: bool = False) -> Plan:
    player = {"bag": str(bag), "rate": rate, "loop": loop, "use_sim_time": False}
    return [*((name, common) for name in _estimator(one_process)), ("bag_player", common | player)]


def replay_outputs(out: Path, settings: Settings) -> Outputs:
    return Outputs(out, RESULTS, [TRAJECTORY, "odometry.tum", *map_files(settings)], stale=RESULT_FILES)


def simulation_plan(arguments: Arguments) -> Plan:
    common = _common(arguments) | {"use_sim_time": True} | _with_source("the simulator", arguments)
    sensors = arguments.get("sensors", "").lower().replace(",", " ")
    common |= {"input.wheel_topic": "wheel_odom"} if "wheels" in sensors.split() else {}
    world = {
        "sensors": sensors,
        "scene": arguments["scene"],
        "seed": _number(arguments, "seed", int),
        "rate": _number(arguments, "rate", float),
    }
    world |= {"use_sim_time": False, "wait_for": " ".join([*ESTIMATOR, "fixation_control"])}
    nodes = *_estimator(flag(arguments["one_process"])), "fixation_control"
    return [*((name, common) for name in nodes), ("simulator", common | world)]


def camera_files(settings: Settings) -> CameraFiles | None:
    paths = [Path(each.strip()).expanduser() for each in settings.ros.cameras.split(",") if each.strip()]
    return CameraFiles(paths, settings.ros.baseline or None) if paths else None


def stop_timeout(executable: str) -> float:
    """Seconds for which a node may take to stop. One that is killed while it writes a large map would lose it."""
    return 600.0 if executable in ("local_ba", "all_nodes") else 15.0


def flag(text: str) -> bool:
    return text.lower() == "true"


def _with_source(name: str, arguments: Arguments) -> dict[str, Any]:
    """All the frames are then ours, so a namespace can keep them apart from another robot's."""
    prefix = arguments.get("frame_prefix") or read_settings(settings_file(arguments["config"])).ros.frame_prefix
    return {"source": name, "ros.frame_prefix": prefix or arguments.get("namespace", "")}


def _estimator(one_process: bool) -> tuple[str, ...]:
    return ("all_nodes",) if one_process else ESTIMATOR


def _common(arguments: Arguments) -> dict[str, Any]:
    """A bad file is refused here, once, and not by every node at every respawn."""
    config = settings_file(arguments["config"])
    urdf = arguments.get("urdf")
    if urdf:
        read_urdf(Path(urdf).expanduser())
    common: dict[str, Any] = {"config": str(config)} | ({"ros.urdf": str(Path(urdf).expanduser())} if urdf else {})
    for argument, names in _SHORTHANDS.items():
        if value := arguments.get(argument):
            checked = {name: own for name, own, _ in Settings().updated(dict.fromkeys(names, value)).entries()}
            common |= {name: checked[name] for name in names}
    for argument, name in (("map", "map.file"), ("save_map", "map.save"), ("folder", "ros.folder")):
        if value := arguments.get(argument):
            common[name] = str(Path(value).expanduser().absolute())
    wanted = _settings_of(common)
    for path in files.paths if (files := camera_files(wanted)) else ():
        read_document(path)
    known_map(wanted)
    if wanted.map.save:
        map_path(wanted.map.save)
    return common


def _settings_of(parameters: Mapping[str, Any]) -> Settings:
    return read_settings(parameters["config"]).updated({name: each for name, each in parameters.items() if "." in name})


def _number(arguments: Arguments, name: str, kind: type) -> Any:
    try:
        return kind(arguments[name])
    except ValueError:
        raise SettingsError(f"The argument {name} is '{arguments[name]}'. Give a number.") from None


def dds_environment(environment: Mapping[str, str] = os.environ, role: str = "all") -> dict[str, str]:
    """Variables that let full-size images arrive whole, unless the user has a profile of their own."""
    if any(environment.get(name) for name in _PROFILE_VARIABLES) or Path("DEFAULT_FASTDDS_PROFILES.xml").exists():
        return {}
    local = (
        environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE") in ("LOCALHOST", "OFF")
        or environment.get("ROS_LOCALHOST_ONLY") == "1"
    )
    name = "fastdds_local.xml" if local else "fastdds.xml" if role == "all" else "fastdds_wifi.xml"
    return {profile_variable(environment): str(config_file(name))}


def profile_variable(environment: Mapping[str, str]) -> str:
    """Fast DDS 3, which came with Kilted, renamed it."""
    return _PROFILE_VARIABLES[environment.get("ROS_DISTRO") in ("humble", "iron", "jazzy")]


def played_topics(path: Path, settings: Settings) -> tuple[Path, dict[str, str]]:
    """The bag, and the topic on which each of its inputs is played. The left images come first."""
    if not path.exists() or (found := find_bag(path)) is None:
        raise InputError(f"{path} is not a bag. Give a bag's folder, or its .mcap, .db3 or .bag file.")
    with open_bag_file(found) as bag:
        topics = find_topics(bag, settings.input, needs_infos=not settings.ros.cameras)
        played = {topic: "/" + topic.lstrip("/") for topic in (*topics.images, *topics.infos) if topic}
        played |= dict.fromkeys(topics.joints, "/" + topics.joints[0].lstrip("/")) if topics.joints else {}
        played |= {topics.wheels: settings.input.wheel_topic} if topics.wheels else {}
        played |= {topic: "/" + topic.lstrip("/") for source in topics.imus * settings.imu.use for topic in source}
        played |= dict.fromkeys(topics.transforms, "/tf")
        for topic in {connection.topic for connection in bag.connections}:
            if topic.endswith(("robot_description", "tf_static")):
                played[topic] = "robot_description" if topic.endswith("robot_description") else "/tf_static"
    return found, played


def replay_parameters(path: Path, settings: Settings) -> dict[str, Any]:
    """What the nodes need to be told to follow a bag."""
    found, played = played_topics(path, settings)
    with open_bag_file(found) as bag:
        topics = find_topics(bag, settings.input, needs_infos=not settings.ros.cameras)
    keys = ("left_topic", "right_topic", "left_info_topic", "right_info_topic", "joints_topic")
    names = dict(zip(keys, (*topics.images, *topics.infos, *topics.joints), strict=False))
    names |= {"imu_topic": topics.imus[0][0]} if len(topics.imus) == 1 and settings.imu.use else {}
    return {"use_sim_time": True} | {f"input.{key}": played[name] for key, name in names.items() if name}
