"""Error and time beside the peers, on the same fixed-stereo frames in the same run."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import common
import numpy as np
from odometry_systems import SYSTEMS
from support.folders import write_kitti

from binocular_ego.geometry import poses
from binocular_ego.io.trajectories import read_poses
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import Simulation


def measure(folder, truth):
    """Each system's final error in percent, and its milliseconds a frame."""
    length, end = (
        np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1).sum(),
        poses.between(truth[0], truth[-1])[:3, 3],
    )
    results = [json.loads(common.script("odometry_systems.py", name, folder) or "[NaN, NaN]") for name in SYSTEMS]
    return np.array([(100 * np.linalg.norm(position - end) / length, time) for time, position in results])


def simulated(name, seed):
    scene = make_scene(name, seed)
    camera = replace(scene.head.cameras[0], distortion=())  # The peers take only a rectified pair.
    sim = Simulation(replace(scene, head=replace(scene.head, cameras=(camera, camera))), "fixed", seed)
    with tempfile.TemporaryDirectory() as folder:
        return measure(write_kitti(sim, Path(folder)), np.array([sim.camera_pose(0, time) for time in sim.frame_times]))


def main():
    options = common.options(__doc__, seeds=3)
    results = {
        name: np.median([simulated(name, seed) for seed in options.seeds], axis=0)
        for name in ("lab", "walk")
        if options.seeds
    }
    for truth in sorted(options.data.glob("kitti-*/poses.txt")) if options.data else []:
        results[truth.parent.name] = measure(truth.parent, read_poses(truth).poses)
    rows = [
        [name, *(f"{error:.3f}%, {time:.1f} ms" for error, time in values), values[0, 1] / values[1, 1]]
        for name, values in results.items()
    ]
    common.table(["Fixed pair", *SYSTEMS, "Our time over ORB-SLAM3's"], rows)


if __name__ == "__main__":
    main()
