"""Final error on scripted recordings, with and without faults, and how often the reported bound holds."""

import common
import numpy as np
from support.drift import estimate, within_bounds

from binocular_ego import TrackingState, evaluation, open_recording
from binocular_ego.io.trajectories import read_poses
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import TRIALS, with_faults

CASES = {"lab, views sometimes overlap": ("lab", "auto"), "walk, views never overlap": ("walk", "independent")}
CASES |= {f"lab, {fault}": ("lab", "auto", fault) for fault in TRIALS}


def trial(job):
    (name, gaze, *faults), seed = job
    sim = Simulation(with_faults(make_scene(name, seed), faults, seed), gaze, seed)
    path, odometry = estimate(sim.recording())
    error = evaluation.compare(path.poses, sim.ground_truth(path.stamps).poses).final_error_percent
    lost = sum(each.state == TrackingState.LOST for each in odometry)
    return error, lost, *within_bounds(path, odometry, sim).mean(axis=1)


def main():
    options = common.options(__doc__, cases=CASES)
    results = common.in_parallel(trial, [(CASES[name], seed) for name in options.cases for seed in options.seeds])
    rows = []
    for name in options.cases:
        errors, lost, *held = np.array([results[CASES[name], seed] for seed in options.seeds]).T
        shares = [f"{each.mean():.1%}" for each in held]
        rows.append([name, f"{np.median(errors):.3f}%", f"{errors.max():.3f}%", int(lost.max()), *shares])
    for truth in sorted(options.data.glob("sample-*/groundtruth.tum")) if options.data else []:
        errors = evaluation.compare(estimate(open_recording(truth.parent))[0].poses, read_poses(truth).poses)
        rows.append([truth.parent.name, f"{errors.final_error_percent:.3f}%", "", "", "", ""])
    common.table(
        ["Recording", "Median error", "Worst", "Most frames lost", "Live inside bound", "Refined inside bound"], rows
    )


if __name__ == "__main__":
    main()
