"""Never confidently wrong."""

from collections import Counter
from dataclasses import replace

import cv2
import numpy as np
import pytest
from support.clips import Clip, errors_of, small_scene
from support.drift import estimate, within_bounds

from binocular_ego import Camera, Pipeline, Settings, TrackingState, open_recording, run_recording
from binocular_ego.geometry import poses
from binocular_ego.io.bags.writer import event_messages
from binocular_ego.io.tables.trajectories import read_poses
from binocular_ego.messages import JointReading, StereoFrame, View
from binocular_ego.rig.rig import Rig
from binocular_ego.sensors.events import WheelEvent
from binocular_ego.sim.faults import Faults
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults


def follow(scene, seed, change=lambda frame: frame, gaze="auto"):
    sim = Simulation(scene, gaze, seed)
    path, odometry = estimate(sim.recording(), change)
    return sim, odometry, path


@pytest.mark.parametrize("fault", ["covered", "dead", "blur", "exposure", "frames", "glitch", "crossing"])
def test_the_estimate_keeps_going(fault):
    sim, odometry, path = follow(with_faults(small_scene("lab", 21, 5.0), [fault], 21), 21)
    assert errors_of(path, sim).final_error_percent < 0.3
    assert odometry[-1].state != TrackingState.LOST


def test_encoders_that_freeze_in_a_gaze_shift_need_no_proven_landmarks():
    sim, _, path = follow(replace(with_faults(make_scene("lab", 104), ["freeze"], 104), duration=6.5), 104)
    assert errors_of(path, sim).final_error_deg < 1


def test_one_cameras_encoders_that_freeze_early_are_not_taken_for_degrees():
    scene = replace(small_scene("walk", 2, 4.5), faults=Faults(frozen=(0.38, 2.38), frozen_joints=(0, 1)))
    _, odometry, _ = follow(scene, 2, gaze="verged")
    assert odometry[-1].state != TrackingState.LOST


def test_smear_is_bridged_admitted_and_explained():
    scene = with_faults(replace(make_scene("lab", 23), duration=3.0), ["smear"], 23)
    sim = Simulation(scene, "auto", 23)
    result = run_recording(sim.recording())
    assert errors_of(result.trajectory, sim).final_error_percent < 1
    assert result.summary["frames"]["lost"] == 0
    assert any("Motion blur" in line for line in result.summary["advice"])


@pytest.mark.parametrize("name", ["lab", "walk"])
def test_the_bounds_hold_on_an_ideal_rig(name):
    sim, odometry, path = follow(small_scene(name, 30, 8.0), 30)
    assert not odometry[-1].slip.any()
    assert within_bounds(path, odometry, sim).mean(axis=1).min() > 0.9


@pytest.mark.parametrize(("name", "faults"), [("still", ["crossing"]), ("still", ["filling"]), ("spin", [])])
def test_a_base_that_goes_nowhere(name, faults):
    sim, _, path = follow(with_faults(small_scene(name, 22, 5.0), faults, 22), 22)
    errors = errors_of(path, sim)
    assert errors.final_error_m < 0.01
    assert errors.final_error_deg < 0.2


def test_a_long_stop_and_the_bound():
    sim, odometry, path = follow(small_scene("stop", 23), 23)
    assert errors_of(path, sim).final_error_percent < 0.3
    assert within_bounds(path, odometry, sim).mean(axis=1).min() > 0.9


def test_darkness_is_admitted_and_the_frame_of_reference_is_found_again():
    sim, odometry, path = follow(with_faults(small_scene("lab", 24), ["darkness"], 24), 24)
    lost = np.flatnonzero([each.state == TrackingState.LOST for each in odometry])
    spread = np.array([np.trace(each.covariance[:3, :3]) for each in odometry])
    assert 14 <= len(lost) < 20
    assert spread[lost[-1]] > 100 * spread[lost[0] - 1]
    assert spread[-1] < spread[lost[-1]] / 10
    assert errors_of(path, sim).final_error_percent < 0.3


def test_wheels_in_a_bag_carry_the_pose_round_a_bend_in_the_dark(cli, tmp_path):
    sim = Simulation(replace(small_scene("lab", 25, 5.0), faults=Faults(gains=((1.5, 9.0, 0.0, 0.0),))), "auto", 25)
    clip, period = Clip(sim), 20_000_000
    stamps = np.arange(*sim.ground_truth().stamps[[0, -1]], period)
    true = sim.ground_truth(stamps).poses
    twists = poses.to_vector(poses.between(true[:-1], true[1:])) * 1e9 / period
    wheels = [
        event_messages(clip.head.rig, WheelEvent(*row, "base_link"))[0]
        for row in zip(stamps[1:].tolist(), twists, strict=True)
    ]
    bag = clip.write(tmp_path / "bag", sorted(clip.messages() + wheels, key=lambda message: message[1]))

    assert cli("run", bag, "--wheel-topic", "/wheel_odom", "--out", tmp_path)[0] == 0
    wheeled, coasted = read_poses(tmp_path / "trajectory.tum"), run_recording(open_recording(bag)).trajectory
    assert (tmp_path / "uncertainty.csv").read_text().splitlines()[-1].split(",")[1] == "lost"
    assert errors_of(replace(coasted, poses=wheeled.poses), sim).final_error_m < min(
        0.02, errors_of(coasted, sim).final_error_m / 5
    )


def test_glare_over_most_of_a_view_is_not_taken_for_blur():
    sim = Simulation(small_scene("lab", 27, 1.0), "fixed", 27)
    frames, pipeline = list(sim.recording().frames(Settings().rig, Counter())), Pipeline(sim.scene.head.rig)
    for frame in frames[6:9]:
        for view in frame.views:
            view.image[:, :205] = 255
    results = list(pipeline.run(frames))
    assert not any(view.blur for tracks, _ in results for view in tracks.views)
    assert max(odometry.drift_bound for _, odometry in results[6:]) < 0.05


@pytest.mark.parametrize("gap", [0.4, 0.6, 0.8, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_guess_far_off_after_a_gap_in_the_stamps_gives_no_confident_wrong_pose(gap, seed):
    """A fixed pair slides along a wall, and stands still for the gap."""
    camera = Camera(320, 240, 300.0, 300.0, 160.0, 120.0)
    pipeline = Pipeline(Rig.fixed_pair(camera, camera, poses.from_vector(np.array([0.1, 0, 0, 0, 0, 0]))))
    wall = cv2.resize(np.random.default_rng(seed).integers(0, 255, (40, 80), np.uint8), (480, 240))
    for index in range(10):
        stamp = round(1e9 * (index / 30 + gap * (index > 5)))
        images = [wall[:, 3 * index + shift :][:, :320].copy() for shift in (0, 8)]
        views = [View(stamp, image, JointReading(*np.zeros((4, 0)))) for image in images]
        odometry = pipeline.estimate(pipeline.track(StereoFrame(stamp, tuple(views))))[0]
        assert abs(odometry.pose[0, 3] - 0.0375 * index) < 0.005 + 3 * np.sqrt(odometry.covariance[0, 0])
    # The frame after the gap may be a guess. By the end it must track again, and well.
    assert odometry.state == TrackingState.TRACKING
    assert odometry.twist[0] == pytest.approx(0.0375 * 30, rel=0.05)
