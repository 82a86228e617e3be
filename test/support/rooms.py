"""Laps of rooms with plain walls, and how true the stated uncertainty is."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from binocular_ego import Settings, TrackingState, open_recording
from binocular_ego.geometry import poses
from binocular_ego.io.tables.trajectories import read_poses
from binocular_ego.report.evaluation import compare, poses_at
from binocular_ego.sim.scenes import plain_lap
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults
from support import spoilers
from support.clips import halved, small_scene
from support.drift import estimate


class Outcome(NamedTuple):
    """The refined path's RMS error from its first pose; and of the live poses, the largest error over its sigma plus
    3 mm, the mean NEES over its ideal, the share that were lost, and the greatest speed."""

    error: float
    sigmas: float
    nees: float
    lost: float
    speed: float


def lap(seed, share, *faults, trimmed=True, walked=False, vga=False, steered=False, seconds=None):
    scene = plain_lap(np.random.default_rng([seed, round(100 * share)]), share, trimmed, walked)
    cameras = scene.head.cameras if vga else tuple(map(halved, scene.head.cameras))
    scene = replace(scene, head=replace(scene.head, cameras=cameras, baseline=0.14), duration=seconds or scene.duration)
    scene = with_faults(scene, [*["bolted"] * (not steered), *faults], seed)
    return Simulation(scene, "auto" if steered else "fixed", seed)


def from_priors(seed, *faults, seconds=None):
    """A textured lap by a rig whose flaws are drawn from the estimator's priors."""
    scene = with_faults(small_scene("circuit", seed), [*faults, "priors"], seed)
    return Simulation(replace(scene, duration=seconds or scene.duration), "auto", seed)


def truth_of(folder):
    return partial(poses_at, read_poses(folder / "groundtruth.tum"))


def fenced(folder, truth, seed):
    """Two seconds of a real clip, through a dark or bright mesh about a metre ahead. Its cells have 14 to 30 pixels."""
    rng = np.random.default_rng(seed)
    recording = open_recording(folder, settings=Settings().updated({"imu.use": False}))
    first, distance = rng.integers(2, recording.left_images - 45), rng.uniform(0.9, 1.4)
    recording = spoilers.with_pictures(recording, lambda number, event: event if 0 <= number - first < 40 else None)
    cell = rng.uniform(14, 30) * distance / recording.rig.cameras[0].focal
    turn = rng.uniform(-1, 1, 3) * [0.2, 0.2, 0.8]
    return spoilers.with_mesh(recording, truth, distance, cell, turn, (25, 25, 230)[seed % 3])


def outcome(recording, truth):
    """`truth` gives the true poses at some stamps."""
    path, odometry = estimate(recording)
    true = truth(path.stamps).poses
    misses = poses.minus(poses.between(true[0], true), np.array([each.pose for each in odometry]))
    covariances = np.array([each.covariance for each in odometry]) + 1e-14 * np.eye(6)
    sigmas = np.sqrt(np.trace(covariances[:, :3, :3], axis1=1, axis2=2))
    return Outcome(
        compare(path.poses, true).ate_from_start_m,
        np.max(np.linalg.norm(misses[:, :3], axis=1) / (sigmas + 0.003)),
        np.mean(misses[1:, None] @ np.linalg.solve(covariances[1:], misses[1:, :, None])) / 6,
        np.mean([each.state == TrackingState.LOST for each in odometry]),
        max(np.linalg.norm(each.twist[:3]) for each in odometry),
    )


def simulated_outcome(simulation):
    return outcome(simulation.recording(), simulation.ground_truth)
