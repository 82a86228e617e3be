"""The closed loop at 320 x 240: the error with the auto gaze, beside that of the same head held still."""

import os
import sys
from collections import Counter
from pathlib import Path

import common
import numpy as np
from support.clips import small_scene
from support.heads import urdf_of, with_layout
from support.rooms import lap

from binocular_ego import Pipeline, Settings
from binocular_ego.geometry import poses
from binocular_ego.report.evaluation import compare
from binocular_ego.sim.closed_loop import close_loop
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults
from binocular_ego.sim.world import CONTRAST

POLICIES = ("auto", "fixed")
TEXTURED = ["lab", "walk", "stroll+cheap", "lab+servos", "lab+servos+cheap", "corridor", "crowd", "ceiling"]
PLAIN = [
    f"{where} {share}%, {head}" for where in ("plain", "MuJoCo") for share in (8, 30) for head in ("two eyes", "neck")
]
CHI_SQUARED_99 = 11.34  # In three dimensions.


def scene_of(name, seed):
    """In `ceiling`, there is nothing to see over a crowd's heads."""
    if name in PLAIN:
        share, head = room_of(name)
        return with_layout(lap(seed, share, trimmed=False, steered=True).scene, head)
    name, *flaws = name.split("+")
    scene = small_scene("crowd" if name == "ceiling" else name, seed)
    if name == "ceiling":
        scene.world.faces[0, 5, CONTRAST] = 0.0
    return with_faults(scene, flaws, seed)


def room_of(name):
    share, head = name.partition(" ")[2].split("%, ")
    return int(share) / 100, head


def trial(job):
    """The RMS error, the final error in percent, and whether the last pose's covariance admits that."""
    name, policy, seed = job
    if name.startswith("MuJoCo"):
        sys.path.append(str(Path(__file__).parents[1] / "examples"))
        os.environ.setdefault("MUJOCO_GL", "osmesa")  # It needs no display.
        import mujoco_head

        share, head = room_of(name)
        return mujoco_head.lap(urdf_of(head), seed, share, policy)[0], np.nan, False
    sim = Simulation(scene_of(name, seed), None, seed)
    pipeline = Pipeline(sim.scene.head.rig, Settings().updated({"gaze.policy": policy}))
    last = [odometry for _, odometry in close_loop(sim, pipeline, Counter())][-1]
    pipeline.finish()
    path = pipeline.trajectory()
    truth = sim.ground_truth(path.stamps).poses
    miss, errors = last.pose[:3, 3] - poses.between(truth[0], truth[-1])[:3, 3], compare(path.poses, truth)
    is_admitted = miss @ np.linalg.solve(last.covariance[:3, :3], miss) < CHI_SQUARED_99
    return errors.ate_from_start_m, errors.final_error_percent, is_admitted


def main():
    options = common.options(__doc__, seeds=20, cases=TEXTURED + PLAIN)
    # rooms.py has the fixed pairs among plain walls.
    jobs = [
        (name, policy, seed)
        for name in options.cases
        for policy in POLICIES[: 1 + (name in TEXTURED)]
        for seed in options.seeds
    ]
    results, textured, plain = common.in_parallel(trial, jobs), [], []
    for name in options.cases:
        auto = np.array([results[name, "auto", seed] for seed in options.seeds]).T
        if name in PLAIN:
            plain.append([name, f"{100 * np.median(auto[0]):.1f} cm ({100 * auto[0].max():.1f})"])
            continue
        fixed, bad = np.array([results[name, "fixed", seed] for seed in options.seeds]).T, auto[1] > 1
        errors = [f"{np.median(each[1]):.3f}% ({each[1].max():.3f}%)" for each in (auto, fixed)]
        textured.append(
            [name, *errors, np.median(auto[1]) / np.median(fixed[1]), f"{bad.sum()} ({auto[2, bad].sum():.0f})"]
        )
    common.table(["Scene", "`auto`: median (worst)", "`fixed`", "Ratio", "Over 1% (admitted)"], textured)
    common.table(["Plain room", "RMS error: median (worst)"], plain)


if __name__ == "__main__":
    main()
