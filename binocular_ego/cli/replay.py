"""binocular-ego replay"""

from __future__ import annotations

import argparse
from pathlib import Path

from binocular_ego.cli.main import INTERRUPTED
from binocular_ego.cli.options import add_cameras, add_map, add_rig, settings_of
from binocular_ego.cli.progress import compile_kernels, interruptible
from binocular_ego.errors import BinocularEgoError
from binocular_ego.io.inputs import open_recording
from binocular_ego.io.results.maps import map_path
from binocular_ego.io.tables.trajectories import read_poses
from binocular_ego.mapping.mapper import known_map
from binocular_ego.ros.graph import camera_files, playing_plan, replay_outputs, replay_parameters
from binocular_ego.ros.main import require_ros
from binocular_ego.ros.processes import run_plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="INPUT", help="a ROS 2 or ROS 1 bag")
    add_cameras(parser)
    add_rig(parser)
    add_map(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--rate", type=float, default=1.0, help="how many times faster than it was recorded")
    parser.add_argument("--one-process", action="store_true", help="run all the nodes in one process")


def execute(options: argparse.Namespace) -> int:
    require_ros()
    settings = settings_of(options)
    given = {"ros.cameras": ",".join(map(str, options.cameras or [])), "ros.baseline": options.baseline}
    settings = settings.updated({name: value for name, value in given.items() if value})
    files = camera_files(settings)
    # A faulty rig is refused here, once.
    paths = files.paths if files else None
    open_recording(options.input, options.urdf, settings, cameras=paths, baseline=settings.ros.baseline or None)
    known_map(settings)
    if settings.map.save:
        map_path(settings.map.save)
    parameters = replay_parameters(options.input, settings) | {
        "input.images": settings.input.images,
        "input.wheel_topic": settings.input.wheel_topic,
        "imu.use": settings.imu.use,
        "calibration.file": settings.calibration.file,
        **{f"map.{name}": getattr(settings.map, name) for name in ("loops", "file", "save", "dense", "grid")},
        "ros.cameras": settings.ros.cameras,
        "ros.baseline": settings.ros.baseline,
        "input.left_mask": settings.input.left_mask,
        "input.right_mask": settings.input.right_mask,
    }
    parameters |= {name: str(path) for name, path in (("config", options.config), ("ros.urdf", options.urdf)) if path}
    plan = playing_plan(options.input, parameters | {"out": str(options.out)}, options.rate, options.one_process)
    replay_outputs(options.out, settings)
    compile_kernels()  # Fills the cache for all the nodes.
    with interruptible() as proceed:
        if not run_plan(plan, proceed):
            raise BinocularEgoError(
                f"A node failed; its message is above. Anything that was estimated is kept in {options.out}."
            )
        if proceed():
            print(f"{len(read_poses(options.out / 'trajectory.tum').poses)} poses written to {options.out}")
        return 0 if proceed() else INTERRUPTED
