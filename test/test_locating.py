"""One frame against the keyframes, and the contest for what stands still, on points with no images."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from support.numeric import numeric_jacobian, seeds

from binocular_ego import Pipeline, Settings, TrackingState
from binocular_ego.arrays import SECOND, contains
from binocular_ego.estimation.frame_problem import FrameProblem
from binocular_ego.estimation.frames import view_poses
from binocular_ego.estimation.intake import frame_of, rays_of
from binocular_ego.estimation.rays import Weighting, fit_rays
from binocular_ego.estimation.trail import Expected
from binocular_ego.estimation.window import Window
from binocular_ego.geometry import poses
from binocular_ego.sim.head import Head, random_camera
from binocular_ego.sim.point_tracks import observe
from binocular_ego.solver.pattern import Pattern

RIG = Head((random_camera(np.random.default_rng(0)),) * 2).rig
PERIOD = SECOND // 15
JOINTS = np.array([0.1, 0.02, -0.1, 0.0])
LOOSE = np.ones(6)


def frame_problem(rng, noise=0.1):
    """Three keyframes, and a fourth frame whose guess is the truth. Its joints and skew are unknowns too."""
    points, skew = rng.uniform([2, -2, -1], [6, 2, 1.5], (300, 3)), Expected(np.zeros(6), np.full(6, 1e-4))
    window = None
    for index in range(4):
        pose = poses.from_vector(index * np.array([0.1, 0.03, 0.01, 0.0, 0.01, 0.02]))
        tracks = observe(RIG, index * PERIOD, pose, JOINTS, points, noise, rng)
        frame, rays = frame_of(RIG, tracks, pose, skew), rays_of(tracks)
        window = window or Window(RIG, Settings(), 6, frame)
        if index < 3:
            window.add(frame, rays, rays.ids[:0])
    rays = rays[contains(window.landmarks.ids[window.landmarks.established], rays.ids)]
    return FrameProblem(window, rays, frame, LOOSE), rays


def residual_cost(problem, rays, values):
    """With every ray of the keyframes, rather than the sightlines that stand for them."""
    window = problem.window
    cameras = np.concatenate([window.cameras, view_poses(RIG, problem.frame(values), window.calibration)[0]])
    every = window.rays[contains(rays.ids, window.rays.ids)].merged(
        replace(rays, views=rays.views + len(window.cameras))
    )
    points, pattern = problem.landmarks.points, Pattern(every.starts(), every.views, len(cameras))
    return fit_rays(every, pattern, cameras, points, Weighting(window.noise, 1e4, np.zeros((len(points), 2)))).cost


@settings(max_examples=5)
@given(seeds)
def test_sightlines_give_the_curvature_of_the_full_cost(rng):
    problem, rays = frame_problem(rng)
    every = np.ones(len(problem.sides), bool)
    best = problem.solve(every)
    plain = problem.refined(replace(best, errors=0 * best.errors), every)
    precision = np.linalg.inv(plain.covariance) - np.diag(problem.sigmas**-2)
    for step in rng.normal(0, 1, (4, len(best.values))) * ([3e-4] * 6 + [1e-4] * 10):
        costs = [residual_cost(problem, rays, plain.values + sign * step) for sign in (-1, 0, 1)]
        assert costs[0] - 2 * costs[1] + costs[2] == pytest.approx(step @ precision @ step, rel=0.02)


@settings(max_examples=5)
@given(seeds)
def test_the_pose_found_is_a_minimum_of_the_full_cost(rng):
    problem, rays = frame_problem(rng)
    every = np.ones(len(problem.sides), bool)
    trial = problem.solve(every)
    for _ in range(2):
        trial = problem.refined(replace(trial, errors=0 * trial.errors), every)

    def gradient(values):
        return numeric_jacobian(lambda d: np.array(residual_cost(problem, rays, values + np.pad(d, (0, 10)))), 6, 1e-5)

    start, end = gradient(0 * trial.values), gradient(trial.values)
    covariance = trial.covariance[:6, :6]
    assert end @ covariance @ end < 0.05 * (start @ covariance @ start) + 0.05


def test_a_far_guess_is_drawn_in():
    problem, rays = frame_problem(np.random.default_rng(3))
    offset = np.array([0.05, -0.04, 0.03, 0.03, -0.02, 0.05])
    guess = problem.guess.moved(np.pad(offset, (0, 10))[None])
    far = FrameProblem(problem.window, rays, guess, LOOSE)
    found = far.frame(far.solve(np.ones(len(far.sides), bool)).values)
    assert_allclose(found.poses, problem.guess.poses, atol=3e-3)


def run_past_an_object(rng, background, thing, speed, velocity, frames=25):
    """The odometry of a base that rolls ahead, while the `thing`'s points move at a velocity."""
    pipeline, odometry = Pipeline(RIG), []
    for index in range(frames):
        time = index * PERIOD / SECOND
        points = np.vstack([background, thing + time * np.array(velocity)])
        pose = poses.from_vector(np.array([speed * time, 0, 0, 0, 0, 0]))
        odometry.append(pipeline.estimate(observe(RIG, index * PERIOD, pose, 0 * JOINTS, points, 0.1, rng))[1])
    return odometry, np.linalg.norm(odometry[-1].pose[:3, 3] - pose[:3, 3])


@pytest.mark.parametrize("speed", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_near_object_with_most_of_the_tracks_is_not_taken_for_the_scene(seed, speed):
    rng = np.random.default_rng(seed)
    background = rng.uniform([4, -1.5, -1], [7, 1.5, 1.3], (70, 3))
    thing = rng.uniform([1.8, -0.3, -0.1], [2.0, 0.2, 0.4], (190, 3))
    odometry, error = run_past_an_object(rng, background, thing, speed, (0.1, 0.12, 0.0))
    assert error < 0.01
    assert (odometry[-1].landmark_ids < len(background)).all()


def test_two_equal_halves_leave_a_doubt_that_covers_either_answer():
    rng = np.random.default_rng(0)
    halves = rng.uniform([3, -0.9, -0.7], [5, 0.9, 1.0], (2, 120, 3))
    odometry, _ = run_past_an_object(rng, *halves, 0.3, (0.0, 0.2, 0.0))
    last, apart = odometry[-1], 0.2 * 24 * PERIOD / SECOND
    assert last.state == TrackingState.TRACKING
    assert last.slip[0] == pytest.approx(apart, rel=0.2)
    assert np.sqrt(last.covariance[1, 1]) > apart / 3
    assert min(last.drift_bound, last.refined_drift_bound) > 0.18


def test_a_clear_view_leaves_no_doubt_but_the_calibration():
    rng = np.random.default_rng(0)
    points = rng.uniform([3, -1, -1], [6, 1, 1], (150, 3))
    last = run_past_an_object(rng, points, points[:0], 0.3, (0, 0, 0))[0][-1]
    assert not last.slip.any()
    assert last.drift_bound < 0.005

    pipeline = Pipeline(RIG, Settings().updated({"calibration.length_sigma": 0.05}))
    for index in range(20):
        pose = poses.from_vector(np.array([0.02 * index, 0, 0, 0, 0, 0]))
        continuous, corrected = pipeline.estimate(observe(RIG, index * PERIOD, pose, 0 * JOINTS, points, 0.1, rng))
    assert corrected.drift_bound > 2 * 0.05 * 0.3
    for each in (continuous, corrected):
        assert np.sqrt(each.covariance[0, 0]) == pytest.approx(0.05 * 0.38, rel=0.05)
