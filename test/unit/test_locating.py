"""One frame against the keyframes, and the segmentation of what stands still, on points with no images."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from support.numeric import numeric_jacobian, seeds
from support.points import JOINTS, PERIOD, RIG, steady_tracks

from binocular_ego import Pipeline, Settings, TrackingState
from binocular_ego.arrays import SECOND, contains
from binocular_ego.estimator.back_projection import back_project
from binocular_ego.estimator.factors.ray import Weighting, fit_rays
from binocular_ego.estimator.graph import Graph
from binocular_ego.estimator.joints import BacklashModel
from binocular_ego.estimator.keyframes import KeyframePolicy
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.views import Views, view_pattern
from binocular_ego.geometry import poses
from binocular_ego.odometry.frame.local_map import LocalMap
from binocular_ego.odometry.frame.motion_model import Prediction
from binocular_ego.odometry.frame.problem import FrameProblem
from binocular_ego.odometry.frame.unknowns import Frame
from binocular_ego.odometry.odometer import Odometer
from binocular_ego.sim.point_tracks import observe


def frame_problem(rng, offset=0.0):
    """Three keyframes, and a fourth frame whose guess is the truth. Its joints and velocity are unknowns too."""
    (first, *middle, last), path = steady_tracks(rng, 4)
    odometer = Odometer(RIG, Settings().updated({"calibration.online": "never"}), first)
    for tracks in middle:
        odometer.follow(tracks)
        odometer.add_keyframe()
    window, (left, right) = odometer.window, last.views
    last = replace(last, views=(left, replace(right, stamp=right.stamp + SECOND // 50)))
    prediction = Prediction(poses.plus(path[-1], offset + np.zeros(6)), np.ones(6), np.zeros(6), np.full(6, 5e-3))
    guess = Frame.predicted(RIG, last, BacklashModel().readings(last, np.zeros(4)), prediction, window.state.values)
    seen = Observations.of(RIG, last)
    seen = seen[contains(window.landmarks.ids[window.landmarks.established], seen.ids)]
    return FrameProblem(LocalMap(window, Settings().motion), seen, guess), seen


def residual_cost(problem, seen, values):
    """With every ray of the keyframes, rather than the priors that stand for them."""
    window, frame = problem.window, problem.frame(values)
    graph = Graph.concatenate([window.graph, Graph(frame.state, frame.readings, seen, ())])
    every = graph.observations[contains(seen.ids, graph.observations.ids)]
    views, pattern, points = (
        Views(RIG, graph.state, graph.readings),
        view_pattern(graph.state, every),
        problem.landmarks.points,
    )
    weighting = Weighting(window.noise, 1e4, np.zeros((len(points), 2)))
    return fit_rays(back_project(views, every, pattern.cameras), pattern, views.poses, points, weighting).cost


@settings(max_examples=5)
@given(seeds)
def test_the_landmarks_priors_give_the_curvature_of_the_full_cost(rng):
    problem, rays = frame_problem(rng)
    every = np.ones(len(problem.sides), bool)
    best = problem.solve(every)
    plain = problem.refined(replace(best, robust_weights=1.0 * every), every)
    precision = np.linalg.inv(plain.covariance) - np.diag(problem.sigmas**-2)
    for step in rng.normal(0, 1, (4, len(best.values))) * ([3e-4] * 6 + [1e-4] * 4 + [5e-3] * 6):
        costs = [residual_cost(problem, rays, plain.values + sign * step) for sign in (-1, 0, 1)]
        assert costs[0] - 2 * costs[1] + costs[2] == pytest.approx(step @ precision @ step, rel=0.02)


@settings(max_examples=5)
@given(seeds)
def test_the_pose_found_is_a_minimum_of_the_full_cost(rng):
    problem, rays = frame_problem(rng)
    every = np.ones(len(problem.sides), bool)
    trial = problem.solve(every)
    for _ in range(2):
        trial = problem.refined(replace(trial, robust_weights=1.0 * every), every)

    def gradient(values):
        return numeric_jacobian(lambda d: np.array(residual_cost(problem, rays, values + np.pad(d, (0, 10)))), 6, 1e-5)

    start, end = gradient(0 * trial.values), gradient(trial.values)
    covariance = trial.covariance[:6, :6]
    assert end @ covariance @ end < 0.05 * (start @ covariance @ start) + 0.05


def test_a_far_guess_is_drawn_in():
    problem, _ = frame_problem(np.random.default_rng(3))
    far, _ = frame_problem(np.random.default_rng(3), np.array([0.05, -0.04, 0.03, 0.03, -0.02, 0.05]))
    found = far.frame(far.solve(np.ones(len(far.sides), bool)).values)
    assert_allclose(found.pose, problem.guess.pose, atol=3e-3)


def test_a_late_correction_is_spread_over_later_steps_until_none_is_left():
    """The views part at first, so the first steps are taken at a scale that is only assumed."""
    rng, pipeline = np.random.default_rng(0), Pipeline(RIG, Settings().updated({"motion.typical_depth": 2.0}))
    points, both = rng.uniform([3, -9, -1], [9, 9, 1.5], (2500, 3)), []
    for index in range(120):
        joints = np.array([1, 0, -1, 0]) * 0.6 * np.clip((35 - index) / 15, 0, 1)
        pose = poses.from_vector(np.array([0.02 * index, 0, 0, 0, 0, 0]))
        both.append(pipeline.estimate(observe(RIG, index * PERIOD, pose, joints, points, 0.1, rng)))
    continuous, corrected = np.array([[each.pose[:3, 3] for each in pair] for pair in both]).swapaxes(0, 1)
    gaps, steps = (np.linalg.norm(each, axis=1) for each in (continuous - corrected, np.diff(continuous, axis=0)))
    assert gaps.max() > 0.2 > 0.001 > gaps[-1]
    assert (steps < [1.25 * np.linalg.norm(each.twist[:3]) * PERIOD / SECOND + 0.0021 for each, _ in both[1:]]).all()


@pytest.mark.parametrize(("limit", "is_known"), [(0.001, False), (0.05, True)])
def test_the_window_knows_its_scale_by_the_setting(limit, is_known):
    rng = np.random.default_rng(0)
    first = observe(RIG, 0, np.eye(4), JOINTS, rng.uniform([15, -9, -3], [25, 9, 5], (200, 3)), 0.3, rng)
    settings = Settings().updated({"motion.max_scale_sigma": limit, "calibration.online": "never"})
    window = Odometer(RIG, settings, first).window
    assert 0.001 < window.scale_sigma < 0.05
    assert window.knows_scale == is_known


def run_past_an_object(rng, background, thing, speed, velocity, frames=25, settings=None):
    """The odometry of a base that rolls ahead, while the `thing`'s points move at a velocity."""
    pipeline, odometry = Pipeline(RIG, settings), []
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
    assert error < 0.02  # The object moves by 0.25 m.
    assert (odometry[-1].landmark_ids < len(background)).all()


def test_two_equal_halves_leave_an_ambiguity_that_covers_either_answer():
    rng = np.random.default_rng(0)
    halves = rng.uniform([3, -0.9, -0.7], [5, 0.9, 1.0], (2, 120, 3))
    odometry, _ = run_past_an_object(rng, *halves, 0.3, (0.0, 0.2, 0.0))
    last, apart = odometry[-1], 0.2 * 24 * PERIOD / SECOND
    assert last.state == TrackingState.TRACKING
    assert apart / 2 < last.slip[0] < 1.2 * apart
    assert np.sqrt(last.covariance[1, 1]) > apart / 3
    assert min(last.drift_bound, last.refined_drift_bound) > apart / 3


def test_a_clear_view_leaves_only_the_calibration_uncertain():
    rng = np.random.default_rng(0)
    points = rng.uniform([3, -1, -1], [6, 1, 1], (150, 3))
    doubted, trusted = (
        run_past_an_object(rng, points, points[:0], 0.3, (0, 0, 0), settings=each)[0][-1]
        for each in (Settings(), Settings().updated({"calibration.online": "never"}))
    )
    assert not doubted.slip.any()
    assert 1.9 * 0.005 * 0.3 < trusted.drift_bound < 0.005  # Most of it is the baseline.
    assert trusted.drift_bound < doubted.drift_bound < 0.01  # A straight path does not reveal the focal length.

    pipeline = Pipeline(RIG, Settings().updated({"calibration.length_sigma": 0.05}))
    for index in range(20):
        pose = poses.from_vector(np.array([0.02 * index, 0, 0, 0, 0, 0]))
        continuous, corrected = pipeline.estimate(observe(RIG, index * PERIOD, pose, 0 * JOINTS, points, 0.1, rng))
    assert corrected.drift_bound > 2 * 0.05 * 0.3
    for each in (continuous, corrected):
        assert np.sqrt(each.covariance[0, 0]) == pytest.approx(0.05 * 0.38, rel=0.05)


@pytest.mark.parametrize(
    ("has_joints", "overlaps", "is_calibrated", "is_wanted"),
    [(False, True, True, False), (False, True, False, True), (False, False, True, True), (True, True, True, True)],
)
def test_only_a_calibrated_fixed_stereo_pair_spaces_its_keyframes(has_joints, overlaps, is_calibrated, is_wanted):
    tracks = steady_tracks(np.random.default_rng(0), 1)[0][0]
    left = tracks.views[0]
    left = left if has_joints else replace(left, joints=replace(left.joints, positions=np.zeros(0)))
    tracks = replace(tracks, views=(left, replace(left, ids=left.ids + 10**6 * (not overlaps))))
    policy = KeyframePolicy(tracks, knows_scale=True)
    assert not policy.wants(tracks, 0.01, True, is_calibrated)
    assert policy.wants(tracks, 0.1, True, is_calibrated) == is_wanted
    assert policy.wants(tracks, 0.16, True, is_calibrated)
