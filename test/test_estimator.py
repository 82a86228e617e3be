"""The window's parts, on points with no images."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support.numeric import numeric_jacobian, seeds
from support.points import RIG, steady_tracks

from binocular_ego import Settings
from binocular_ego.arrays import SECOND, unit
from binocular_ego.estimator.blocks import Block, Owner
from binocular_ego.estimator.factors.base import Factor, Residuals
from binocular_ego.estimator.factors.joint import JointFactor
from binocular_ego.estimator.factors.motion import MotionFactor, VelocityPrior
from binocular_ego.estimator.factors.ray import Weighting, fit_rays, triangulate
from binocular_ego.estimator.factors.rest import RestFactor
from binocular_ego.estimator.factors.scale import ScalePrior
from binocular_ego.estimator.graph import Graph
from binocular_ego.estimator.layout import Layout
from binocular_ego.estimator.marginalisation import Deviation, LinearisationPoint, marginalise
from binocular_ego.estimator.observations import JointReadings, Observations
from binocular_ego.estimator.self_calibration import SelfCalibration
from binocular_ego.estimator.state import BLOCKS, ENCODER_DELAY, JOINT_ERRORS, ORIGIN, POSE, VELOCITY, State
from binocular_ego.estimator.views import Rays, Views
from binocular_ego.estimator.window import Window
from binocular_ego.geometry import poses
from binocular_ego.solver.normal import DenseNormal
from binocular_ego.solver.pattern import Pattern
from binocular_ego.solver.schur import Elimination

BELIEF = SelfCalibration(RIG, Settings().calibration)


def random_state(rng, count):
    owners = {Owner.FRAME: count, Owner.CAMERA: 2, Owner.RIG: 1}
    values = {block: rng.normal(0, 1e-3, (owners[block.owner], block.size or 4)) for block in BLOCKS}
    values |= {block: poses.from_vector(300 * values[block]) for block in (POSE, ORIGIN)}
    return State(np.arange(count) * SECOND // 3, values | {VELOCITY: 300 * values[VELOCITY]})


def numeric(function, state, step=1e-6):
    layout = Layout.of(state)
    return numeric_jacobian(lambda vector: function(state.moved(layout.split(vector))), layout.size, step)


def on_unknowns(jacobians, state, rows):
    layout = Layout.of(state)
    stack, columns = layout.stacked(jacobians, rows)
    return stack @ np.eye(layout.size + 1)[columns][..., : layout.size]


@given(seeds)
def test_view_jacobians(rng):
    state, readings = (
        random_state(rng, 3),
        JointReadings(rng.normal(0, 0.01, (3, 2)), *rng.normal(0, 0.3, (3, 3, 2, 4))),
    )
    views = Views(RIG, state, readings)
    expected = numeric(lambda moved: poses.minus(Views(RIG, moved, readings).poses, views.poses), state)
    assert_allclose(on_unknowns(views.jacobians, state, 6), expected, atol=1e-5)


def motion_factors(state, rng):
    pairs = [state.frames(slice(row, row + 2)) for row in range(len(state) - 1)]
    return MotionFactor.concatenate([MotionFactor.between(pair, np.ones(6), np.ones(6), False) for pair in pairs])


FAMILIES = {
    "motion": motion_factors,
    "velocity": lambda state, _: VelocityPrior(state.stamps[:1, None], np.full((1, 6), 0.1)),
    "joint": lambda state, _: JointFactor(state.stamps[:, None], np.full((len(state), 4), 3e-4)),
    "scale": lambda state, _: ScalePrior(state.stamps[None], np.array([2.0])),
    "calibration": lambda *_: BELIEF.prior(),
}


@pytest.mark.parametrize("family", FAMILIES)
@given(seeds)
def test_each_factor_gives_the_gradient_of_its_robust_cost(family, rng):
    state = random_state(rng, 4)
    factor, layout = FAMILIES[family](random_state(rng, 4), rng), Layout.of(state)
    normal = DenseNormal(layout.size)
    normal.add(factor.linearise(state).whitened(layout))
    expected = numeric(lambda moved: np.array(factor.linearise(moved).cost), state, 1e-7)
    assert_allclose(normal.gradient, expected, atol=1e-4 * np.abs(expected).max())


@given(seeds)
def test_the_motion_factors_jacobians_row_by_row(rng):
    state, factor = random_state(rng, 4), motion_factors(random_state(rng, 4), rng)
    residuals = factor.linearise(state)
    expected = numeric(lambda moved: factor.linearise(moved).errors / factor.linearise(moved).sigmas, state)
    assert_allclose(on_unknowns(residuals.jacobians, state, 18) / residuals.sigmas[..., None], expected, atol=1e-5)


@given(seeds)
def test_rest_jacobians(rng):
    state = random_state(rng, 3)
    state = state.updated({POSE: poses.plus(state[POSE][0], rng.normal(0, 1e-5, (3, 6)))})
    factor = RestFactor(state.stamps[None, 1:])
    expected = numeric(lambda moved: factor.linearise(moved).errors, state)
    assert_allclose(on_unknowns(factor.linearise(state).jacobians, state, 6), expected, atol=1e-4)


@given(seeds)
def test_the_motion_factors_say_nothing_of_the_scale(rng):
    state = random_state(rng, 4)
    factor, grown = motion_factors(state, rng), state[POSE].copy()
    grown[:, :3, 3] *= 2
    larger = state.updated({POSE: grown, VELOCITY: state[VELOCITY] * np.repeat([2, 1], 3)})
    factor = replace(factor, sigmas=factor.sigmas / 100)
    assert factor.linearise(larger).cost == pytest.approx(factor.linearise(state).cost, rel=1e-4)


@given(seeds)
def test_prior_jacobian(rng):
    then = random_state(rng, 4)
    layout = Layout.of(then)
    point, step = (
        LinearisationPoint(then, np.flatnonzero(rng.random(layout.size) < 0.8)),
        rng.normal(0, 1e-3, layout.size),
    )
    step[layout.lengths] *= 100
    now = then.moved(layout.split(step))
    expected = numeric(lambda moved: Deviation(point, moved).vector, now)
    assert_allclose(Deviation(point, now).jacobian(), expected, atol=1e-5)


def test_marginalising_keeps_the_solution():
    rng = np.random.default_rng(1)
    state = random_state(rng, 4)
    layout = Layout.of(state)
    normal, root = DenseNormal(layout.size), rng.normal(size=(2 * layout.size, layout.size))
    normal.hessian, normal.gradient = root.T @ root, rng.normal(0, 1e-3, layout.size)
    whole = state.moved(layout.split(normal.step(0.0)[0]))

    prior, conditional = marginalise(normal, state)
    rest = prior.point.state
    rest = rest.moved(Layout.of(rest).split(-np.linalg.solve(prior.hessian, prior.gradient)))
    found = State.concatenate([conditional.resolved(rest), rest])
    found = found.transformed(whole[POSE][0] @ poses.inverse(found[POSE][0]))
    for block in BLOCKS:
        assert np.abs(whole[block] - state[block]).max() > 1e-6
        assert_allclose(found[block], whole[block], atol=1e-7)


HEIGHT, SEA_LEVEL = Block("height", Owner.FRAME, 1), Block("sea_level", Owner.RIG, 1)


@dataclass(frozen=True, eq=False)
class Altimeter(Factor):
    """A frame's height is known roughly, and its sum with the sea level exactly."""

    readings: np.ndarray

    def linearise(self, state):
        rows = state.rows(self.frames[:, 0])
        errors = state[HEIGHT][rows] + [0, 1] * state[SEA_LEVEL] - self.readings
        jacobians = [(HEIGHT, rows, np.ones((2, 1))), (SEA_LEVEL, 0 * rows, np.array([[0.0], [1.0]]))]
        return Residuals(errors, jacobians, np.array([1e-2, 1e-5]))


def test_a_new_quantity_needs_only_its_block_and_its_factor():
    """Most keyframes are marginalised, so the answer is right only if the prior took the new blocks along."""
    rng = np.random.default_rng(0)
    (frames, path), readings = steady_tracks(rng, 10), rng.normal([0.0, 5.0], 1.0, (10, 2))
    shared, window = {ORIGIN: np.eye(4)[None], SEA_LEVEL: np.zeros((1, 1)), **BELIEF.known}, None
    settings = Settings().updated({"adjustment.keyframes": 3})
    for tracks, pose, reading in zip(frames, path, readings, strict=True):
        own = {POSE: pose[None], VELOCITY: np.zeros((1, 6)), JOINT_ERRORS: np.zeros((1, 4)), HEIGHT: np.zeros((1, 1))}
        state, at = (
            State(np.array([tracks.stamp]), (window.state.values if window else shared) | own),
            np.array([[tracks.stamp]]),
        )
        factors = (
            JointFactor(at, np.full((1, 4), 1e-4)),
            VelocityPrior(at, np.ones((1, 6))),
            Altimeter(at, reading[None]),
        )
        keyframe = Graph(state, JointReadings.of(tracks), Observations.of(tracks), factors)
        if window:
            window.add(keyframe, np.zeros(0, np.int64))
        window = window or Window(RIG, settings, SelfCalibration(RIG, settings.calibration), keyframe)
    assert len(window.state) == 3
    assert window.state[SEA_LEVEL].item() == pytest.approx(np.diff(readings).mean(), abs=1e-3)


def test_a_ray_is_cast_from_where_its_camera_was_at_its_own_time():
    """The body moves and the joints turn. The right camera is late, so are the encoders, and so is each row."""
    rng = np.random.default_rng(0)
    twist, speeds, delay = np.array([1.0, 0.3, 0.1, 0.1, -0.2, 0.3]), np.array([0.5, 0.2, -0.4, 0.1]), 0.01
    points, image_times = rng.uniform([2, -0.5, -0.5], [4, 0.5, 0.5], (40, 3)), np.array([[0.0, 0.021]] * 2)
    state = random_state(rng, 2)
    state = state.updated({block: 0 * state[block] for block in (JOINT_ERRORS, *BELIEF.known)})
    state = state.updated({POSE: poses.from_vector(np.outer([0, 0.2], twist)), VELOCITY: np.array([twist] * 2)})
    state = state.updated({ENCODER_DELAY: np.array([[delay]])})
    read = (image_times[..., None] - delay) * speeds
    views = Views(RIG, state, JointReadings(image_times, read, speeds + 0 * read, 0 * read))

    ids, rows, cameras = np.indices((len(points), 2, 2)).reshape(3, -1)
    times = image_times[rows, cameras] + rng.uniform(-0.012, 0.012, len(ids))
    placed = [
        state[POSE][row] @ poses.from_vector(twist * time) @ RIG.chains[camera].pose(speeds * time)
        for row, camera, time in zip(rows, cameras, times, strict=True)
    ]
    bearings = unit(
        np.einsum(
            "nij,nj->ni",
            poses.inverse(np.array(placed))[:, :3],
            np.pad(points, ((0, 0), (0, 1)), constant_values=1)[ids],
        )
    )
    pixels, weights = RIG.cameras[0].project(bearings), RIG.cameras[0].pixel_jacobians(bearings)
    seen = Observations(ids, state.stamps[rows], cameras, times, pixels, bearings, weights)
    own, of_image = (
        triangulate(views, each, np.zeros((len(points), 4)), 0.1, 0.3).errors * 0.1
        for each in (seen, replace(seen, times=image_times[rows, cameras]))
    )
    assert own.max() < 0.05 < 0.5 < np.median(of_image)  # In pixels.


def seen_points(rng, views=4, count=12):
    cameras = poses.from_vector(rng.normal(0, 0.1, (views, 6)))
    points = np.column_stack([unit(rng.normal([0, 0, 1], 0.2, (count, 3))), rng.uniform(0, 0.5, count)])
    centres = rng.normal(0, 0.01, (count * views, 3))
    seen = np.einsum("vij,pj->pvi", poses.inverse(cameras)[:, :3], points).reshape(-1, 3)
    bearings = unit(unit(seen - centres * np.repeat(points[:, 3:], views, axis=0)) + rng.normal(0, 1e-3, seen.shape))
    weights = 1e3 * np.cross(bearings[:, None], rng.normal(size=(len(bearings), 2, 3)))
    rays = Rays(np.tile(np.arange(views), count), centres, bearings, weights)
    return rays, Pattern(views * np.arange(count + 1), rays.views, views), cameras, points


@given(seeds)
def test_ray_jacobians_on_the_cameras(rng):
    rays, pattern, cameras, points = seen_points(rng)
    fit = fit_rays(rays, pattern, cameras, points, Weighting(1.0, 1e6, np.zeros((len(points), 2))))
    fitted = fit.points[pattern.points]

    def residuals(step):
        seen = np.einsum("nij,nj->ni", poses.inverse(poses.plus(cameras, step))[rays.views, :3], fitted)
        seen -= rays.centres * fitted[:, 3:]
        return np.einsum("nij,nj->ni", rays.weights, seen) / np.sum(rays.bearings * seen, axis=1, keepdims=True)

    assert_allclose(fit.linearisation.residuals, residuals(np.zeros(6)), atol=1e-6)
    assert_allclose(fit.linearisation.by_camera, numeric_jacobian(residuals, 6), atol=1e-3)


@given(seeds)
def test_the_reduced_gradient_is_that_of_the_cost_with_the_points_refitted(rng):
    rays, pattern, cameras, points = seen_points(rng)
    weighting = Weighting(1.0, 1e3, np.zeros((len(points), 2)))

    def cost(step):
        return np.array(fit_rays(rays, pattern, poses.plus(cameras, step.reshape(-1, 6)), points, weighting).cost)

    gradient = Elimination(fit_rays(rays, pattern, cameras, points, weighting).linearisation).gradient.ravel()
    assert_allclose(gradient, numeric_jacobian(cost, 24, 1e-5), atol=0.03 * np.abs(gradient).max())
