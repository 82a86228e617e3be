"""Never confidently wrong."""

from dataclasses import replace

import numpy as np
import pytest
from support.clips import errors_of, small_scene
from support.drift import estimate, within_bound

from binocular_ego import TrackingState
from binocular_ego.geometry import poses
from binocular_ego.sim.faults import Faults
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults


def follow(scene, seed, change=lambda frame: frame):
    sim = Simulation(scene, "auto", seed)
    path, odometry = estimate(sim.recording(), change)
    return sim, odometry, path


@pytest.mark.parametrize(
    "fault", ["covered", "dead", "blur", "exposure", "frames", "freeze", "glitch", "crossing", "filling"]
)
def test_the_estimate_keeps_going(fault):
    sim, odometry, path = follow(with_faults(small_scene("lab", 21, 5.0), [fault], 21), 21)
    assert errors_of(path, sim).final_error_percent < 1
    assert odometry[-1].state != TrackingState.LOST


@pytest.mark.parametrize(("name", "faults"), [("still", ["crossing"]), ("still", ["filling"]), ("spin", [])])
def test_a_base_that_goes_nowhere(name, faults):
    sim, _, path = follow(with_faults(small_scene(name, 22, 5.0), faults, 22), 22)
    errors = errors_of(path, sim)
    assert errors.final_error_m < 0.01
    assert errors.final_error_deg < 0.2


def test_a_long_stop_and_the_bound():
    sim, odometry, path = follow(small_scene("stop", 23), 23)
    assert errors_of(path, sim).final_error_percent < 0.5
    assert within_bound(path, odometry, sim).mean() > 0.9


def test_darkness_is_admitted_and_the_frame_of_reference_is_found_again():
    sim, odometry, path = follow(with_faults(small_scene("lab", 24), ["darkness"], 24), 24)
    lost = np.flatnonzero([each.state == TrackingState.LOST for each in odometry])
    spread = np.array([np.trace(each.covariance[:3, :3]) for each in odometry])
    assert 14 <= len(lost) < 20
    assert spread[lost[-1]] > 100 * spread[lost[0] - 1]
    assert spread[-1] < spread[lost[-1]] / 10
    assert errors_of(path, sim).final_error_percent < 2


def test_wheels_carry_the_pose_round_a_bend_in_the_dark():
    scene = replace(small_scene("lab", 25, 5.0), faults=Faults(gains=((1.5, 9.0, 0.0, 0.0),)))
    truth = Simulation(scene, "auto", 25).ground_truth

    def with_wheels(frame):
        before, now = truth(frame.stamp - np.array([50_000_000, 0])).poses
        return replace(frame, wheel_twist=poses.to_vector(poses.between(before, now)) / 0.05)

    (sim, _, coasted), (_, odometry, wheeled) = follow(scene, 25), follow(scene, 25, with_wheels)
    assert odometry[-1].state == TrackingState.LOST
    assert errors_of(wheeled, sim).final_error_m < min(0.02, errors_of(coasted, sim).final_error_m / 5)
