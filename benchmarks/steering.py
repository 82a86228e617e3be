"""The closed loop: final error with the auto gaze beside a fixed pair's, and how well pursuit holds its point."""

import common
import numpy as np

from binocular_ego import Settings
from binocular_ego.evaluation import compare
from binocular_ego.messages import FixationState
from binocular_ego.offline.steered import run_simulation
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import Simulation

POLICIES = ("auto", "fixed")


def trial(job):
    name, policy, seed = job
    fixations, settings = [], Settings().updated({"gaze.policy": policy})
    sim = Simulation(make_scene(name, seed), None, seed)
    result, truth = run_simulation(sim, None, settings, watch=lambda *seen: fixations.extend(seen[-1].fixations))
    squares = [each.offset**2 for each in fixations if each.state == FixationState.PURSUING] or [0]
    error = compare(result.trajectory.poses, truth.poses).final_error_percent
    return error, result.summary["frames"]["lost"], np.nanmean(squares)


def main():
    options = common.options(__doc__, cases=["lab", "walk", "corridor", "crowd"])
    jobs = [(name, policy, seed) for name in options.cases for policy in POLICIES for seed in options.seeds]
    results, rows = common.in_parallel(trial, jobs), []
    for name in options.cases:
        auto, fixed = (np.array([results[name, policy, seed] for seed in options.seeds]) for policy in POLICIES)
        errors = [f"{np.median(each[:, 0]):.3f}% ({each[:, 0].max():.3f}%)" for each in (auto, fixed)]
        ratio = np.median(auto[:, 0]) / np.median(fixed[:, 0])
        rows.append([name, *errors, ratio, int(auto[:, 1].sum()), f"{np.sqrt(auto[:, 2].mean()):.1f} px"])
    common.table(["Scene", "`auto`: median (worst)", "`fixed`", "Ratio", "Frames lost by `auto`", "Pursuit RMS"], rows)


if __name__ == "__main__":
    main()
