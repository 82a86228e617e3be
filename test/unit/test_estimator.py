"""The window's parts, on points with no images."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from support.numeric import numeric_jacobian, seeds
from support.points import RIG, steady_tracks

from binocular_ego import Settings
from binocular_ego.arrays import SECOND, unit
from binocular_ego.estimator.back_projection import Rays, back_project
from binocular_ego.estimator.blocks import Block, Owner
from binocular_ego.estimator.factors.base import Factor, Residuals
from binocular_ego.estimator.factors.imu import ImuFactor, ImuPrior, StampPrior
from binocular_ego.estimator.factors.joint import JointFactor
from binocular_ego.estimator.factors.motion import MetricMotionFactor, MotionFactor, VelocityPrior
from binocular_ego.estimator.factors.ray import Weighting, fit_rays, triangulate
from binocular_ego.estimator.factors.rest import RestFactor
from binocular_ego.estimator.factors.scale import ScalePrior
from binocular_ego.estimator.factors.wheel import WheelFactor, WheelPrior
from binocular_ego.estimator.graph import Graph
from binocular_ego.estimator.joints import BacklashModel, JointReadings
from binocular_ego.estimator.layout import Layout
from binocular_ego.estimator.marginalisation import Deviation, LinearisationPoint, Prior, marginalise
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.problem import Linearised, Problem
from binocular_ego.estimator.self_calibration import SelfCalibration
from binocular_ego.estimator.state import (
    BLOCKS,
    ENCODER_DELAY,
    GRAVITY,
    IMU_VELOCITY,
    JOINT_ERRORS,
    JOINT_SPEED_ERRORS,
    LENS,
    ORIGIN,
    POSE,
    READOUT,
    VELOCITY,
    State,
)
from binocular_ego.estimator.views import Views, view_pattern
from binocular_ego.estimator.window import Window
from binocular_ego.geometry import poses, rotations
from binocular_ego.messages import COURSE_TIMES, ImuSamples
from binocular_ego.odometry.auxiliary.imu_stream import ImuStream
from binocular_ego.rig.camera import Camera
from binocular_ego.solver.normal import DenseNormal
from binocular_ego.solver.pattern import Pattern
from binocular_ego.solver.schur import Elimination

CAMERAS_ALONE = BLOCKS[: BLOCKS.index(IMU_VELOCITY)]
BELIEF = SelfCalibration(RIG, Settings().calibration)


def random_state(rng, count, blocks=CAMERAS_ALONE):
    owners = {Owner.FRAME: count, Owner.CAMERA: 2, Owner.RIG: 1}
    values = {block: rng.normal(0, 1e-3, (owners[block.owner], block.size or 4)) for block in blocks}
    values |= {block: poses.from_vector(300 * values[block]) for block in (POSE, ORIGIN)}
    return State(np.arange(count) * SECOND // 3, values | {VELOCITY: 300 * values[VELOCITY]})


def numeric(function, state, step=1e-6):
    layout = Layout.of(state)
    return numeric_jacobian(lambda vector: function(state.moved(layout.split(vector))), layout.size, step)


def on_unknowns(jacobians, state, rows):
    layout = Layout.of(state)
    stack, columns = layout.stacked(jacobians, rows)
    return stack @ np.eye(layout.size + 1)[columns][..., : layout.size]


def turning_joints(times, positions, speeds, accelerations=0.0):
    """Readings around images at (K, 2) times. The others are (K, 2, 4), at those times."""
    positions, speeds, accelerations = (np.asarray(each)[..., None] for each in (positions, speeds, accelerations))
    course = positions + speeds * COURSE_TIMES + accelerations * COURSE_TIMES**2 / 2
    return JointReadings(times, np.full(course.shape[:3], 1e-9), course, 0 * course + 1, np.sign(speeds) + 0 * course)


@given(seeds)
def test_view_jacobians(rng):
    state = random_state(rng, 3).updated({READOUT: np.full((2, 1), 0.02)})
    readings = turning_joints(rng.normal(0, 0.01, (3, 2)), *rng.normal(0, 0.3, (3, 3, 2, 4)))
    views = Views(RIG, state, readings)
    found = on_unknowns(views.jacobians, state, 12)
    expected = numeric(lambda moved: poses.minus(Views(RIG, moved, readings).poses, views.poses), state)
    assert_allclose(found[:, :6], expected, atol=1e-5)
    columns = np.hstack([Layout.of(state).columns[block].ravel() for block in (VELOCITY, JOINT_SPEED_ERRORS)])
    expected = numeric(lambda moved: Views(RIG, moved, readings).twists, state)
    assert_allclose(found[:, 6:, columns], expected[..., columns], atol=0.02)


def seen(state):
    rng = np.random.default_rng(0)
    if IMU_VELOCITY not in state.values:  # Only an IMU's factor needs more than the state.
        return SimpleNamespace(state=state)
    return Views(RIG, state, turning_joints(np.zeros((len(state), 2)), *rng.normal(0, 0.3, (2, len(state), 2, 4))))


def imu_factors(state, rng):
    stamps, stream = np.arange(0, 2 * SECOND, SECOND // 100), ImuStream(RIG.chains[0], Settings().imu)
    stream.add(ImuSamples(stamps, np.sin(np.outer(stamps / SECOND, rng.uniform(3, 6, 6)))), SECOND, 0)
    links = [stream.link(state.stamps[row : row + 2], np.zeros(25), np.zeros(2)) for row in range(len(state) - 1)]
    return ImuFactor.concatenate(links)


def wheel_factors(state, rng):
    frames, motions = (
        np.column_stack([state.stamps[:-1], state.stamps[1:]]),
        poses.between(state[POSE][:-1], state[POSE][1:]),
    )
    return WheelFactor(
        frames, motions, rng.normal(0, 0.01, (len(frames), 6)), *rng.normal(0, 1, (2, len(frames), 6, 6))
    )


OTHER_FAMILIES = {
    "imu": imu_factors,
    "imu's prior": lambda state, _: ImuPrior.at(state.frames([1]), True),
    "stamp": lambda state, _: StampPrior(state.stamps[:, None], np.ones((len(state), 1))),
    "wheels": wheel_factors,
    "wheels' prior": lambda state, _: WheelPrior(state.stamps[:1, None]),
}


@pytest.mark.parametrize("family", OTHER_FAMILIES)
@settings(max_examples=3)
@given(seeds)
def test_the_other_sensors_jacobians_row_by_row(family, rng):
    state = random_state(rng, 3, BLOCKS).updated(
        {GRAVITY: rng.normal(0, 5, (1, 3)), IMU_VELOCITY: rng.normal(0, 1, (3, 3))}
    )
    factor = OTHER_FAMILIES[family](state, rng)
    if isinstance(factor, ImuFactor):  # Its turns must nearly fit, and its rows should be of one size.
        factor = replace(factor, whitening=np.tile(np.eye(15), (2, 1, 1)))
        factor = replace(
            factor, turns=rotations.exp(factor.linearise(seen(state)).errors[:, 3:6] + 0.01) @ factor.turns
        )
    residuals = factor.linearise(seen(state))
    expected = numeric(lambda moved: factor.linearise(seen(moved)).errors, state)
    assert_allclose(on_unknowns(residuals.jacobians, state, residuals.errors.shape[1]), expected, atol=0.01)


def motion_factors(state, rng, kind=MotionFactor):
    pairs = [state.frames(slice(row, row + 2)) for row in range(len(state) - 1)]
    return kind.concatenate([kind.between(pair, np.ones(6), np.ones(6), False) for pair in pairs])


FAMILIES = {
    "motion": motion_factors,
    "metric motion": lambda state, rng: motion_factors(state, rng, MetricMotionFactor),
    "velocity": lambda state, _: VelocityPrior(state.stamps[:1, None], np.full((1, 6), 0.1)),
    "joint": lambda state, _: JointFactor(state.stamps[:, None], *np.full((2, len(state), 4), 3e-4)),
    "scale": lambda state, _: ScalePrior(state.stamps[None], np.array([2.0])),
    "calibration": lambda *_: BELIEF.prior(),
}


@pytest.mark.parametrize("family", FAMILIES)
@given(seeds)
def test_each_factor_gives_the_gradient_of_its_robust_cost(family, rng):
    state = random_state(rng, 4)
    factor, layout = FAMILIES[family](random_state(rng, 4), rng), Layout.of(state)
    normal = DenseNormal(layout.size)
    normal.add(factor.linearise(seen(state)).whitened(layout))
    expected = numeric(lambda moved: np.array(factor.linearise(seen(moved)).cost), state, 1e-7)
    assert_allclose(normal.gradient, expected, atol=1e-4 * np.abs(expected).max())


@given(seeds)
def test_the_motion_factors_jacobians_row_by_row(rng):
    state, factor = random_state(rng, 4), motion_factors(random_state(rng, 4), rng)
    residuals = factor.linearise(seen(state))
    expected = numeric(lambda moved: factor.linearise(seen(moved)).errors / factor.linearise(seen(moved)).sigmas, state)
    assert_allclose(on_unknowns(residuals.jacobians, state, 18) / residuals.sigmas[..., None], expected, atol=1e-5)


@given(seeds)
def test_rest_jacobians(rng):
    state = random_state(rng, 3)
    state = state.updated({POSE: poses.plus(state[POSE][0], rng.normal(0, 1e-5, (3, 6)))})
    factor = RestFactor(state.stamps[None, 1:])
    expected = numeric(lambda moved: factor.linearise(seen(moved)).errors, state)
    assert_allclose(on_unknowns(factor.linearise(seen(state)).jacobians, state, 6), expected, atol=1e-4)


@given(seeds)
def test_the_motion_factors_say_nothing_of_the_scale(rng):
    state = random_state(rng, 4)
    factor, grown = motion_factors(state, rng), state[POSE].copy()
    grown[:, :3, 3] *= 2
    larger = state.updated({POSE: grown, VELOCITY: state[VELOCITY] * np.repeat([2, 1], 3)})
    factor = replace(factor, sigmas=factor.sigmas / 100)
    assert factor.linearise(seen(larger)).cost == pytest.approx(factor.linearise(seen(state)).cost, rel=1e-4)


@pytest.mark.parametrize("is_metric", [False, True])
@given(seeds)
def test_prior_jacobian(is_metric, rng):
    then = random_state(rng, 4)
    layout = Layout.of(then)
    point, step = (
        LinearisationPoint(then, np.flatnonzero(rng.random(layout.size) < 0.8)),
        rng.normal(0, 1e-3, layout.size),
    )
    step[layout.lengths] *= 100
    now = then.moved(layout.split(step))
    expected = numeric(lambda moved: Deviation(point, moved, is_metric).vector, now)
    assert_allclose(Deviation(point, now, is_metric).jacobian(), expected, atol=1e-5)


def test_a_prior_of_known_scale_does_not_pull_on_frames_that_it_leaves_out():
    rng = np.random.default_rng(0)
    then = random_state(rng, 4)
    layout = Layout.of(then)
    point = LinearisationPoint(then, layout.columns[POSE][1])
    now = then.moved(layout.split(rng.normal(0, 0.05, layout.size)))
    assert not Deviation(point, now, is_metric=True).jacobian()[:, layout.columns[POSE][2:]].any()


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
    for block in CAMERAS_ALONE:
        assert np.abs(whole[block] - state[block]).max() > 1e-6
        assert_allclose(found[block], whole[block], atol=1e-7)


HEIGHT, SEA_LEVEL = Block("height", Owner.FRAME, 1), Block("sea_level", Owner.RIG, 1)


@dataclass(frozen=True, eq=False)
class Altimeter(Factor):
    """A frame's height is known roughly, and its sum with the sea level exactly."""

    readings: np.ndarray

    def linearise(self, views):
        state = views.state
        rows = state.rows(self.frames[:, 0])
        errors = state[HEIGHT][rows] + [0, 1] * state[SEA_LEVEL] - self.readings
        jacobians = [(HEIGHT, rows, np.ones((2, 1))), (SEA_LEVEL, 0 * rows, np.array([[0.0], [1.0]]))]
        return Residuals(errors, jacobians, np.array([1e-2, 1e-5]))


def test_a_new_quantity_needs_only_its_block_and_its_factor():
    """Most keyframes are marginalised, so the answer is right only if the prior took the new blocks along."""
    rng = np.random.default_rng(0)
    (frames, path), readings = steady_tracks(rng, 10), rng.normal([0.0, 5.0], 1.0, (10, 2))
    shared, window = {ORIGIN: np.eye(4)[None], SEA_LEVEL: np.zeros((1, 1)), **BELIEF.known}, None
    chosen = Settings().updated({"adjustment.keyframes": 3})
    for tracks, pose, reading in zip(frames, path, readings, strict=True):
        own = {POSE: pose[None], VELOCITY: np.zeros((1, 6)), HEIGHT: np.zeros((1, 1))}
        own |= dict.fromkeys((JOINT_ERRORS, JOINT_SPEED_ERRORS), np.zeros((1, 4)))
        state, at = (
            State(np.array([tracks.stamp]), (window.state.values if window else shared) | own),
            np.array([[tracks.stamp]]),
        )
        factors = (
            JointFactor(at, *np.full((2, 1, 4), 1e-4)),
            VelocityPrior(at, np.ones((1, 6))),
            Altimeter(at, reading[None]),
        )
        keyframe = Graph(state, BacklashModel().readings(tracks, np.zeros(4)), Observations.of(RIG, tracks), factors)
        if window:
            window.add(keyframe, np.zeros(0, np.int64))
        window = window or Window(RIG, chosen, SelfCalibration(RIG, chosen.calibration), keyframe)
    assert len(window.state) == 3
    assert window.state[SEA_LEVEL].item() == pytest.approx(np.diff(readings).mean(), abs=1e-3)


def rolling_scene(rng, rig=RIG, readout=0.025, noise=0.0, twist=(1.0, 0.3, 0.1, 0.1, -0.2, 0.3), speed=1.0):
    """The body moves and the joints turn. The right camera is late, so are the encoders, and so is each row."""
    twist, speeds, delay = np.array(twist), speed * np.array([0.5, 0.2, -0.4, 0.1]), 0.01
    points, times = rng.uniform([2.5, -0.6, -0.4], [4, 0.6, 0.6], (60, 3)), np.array([[0.0, 0.021]] * 3)
    state = random_state(rng, 3)
    state = state.updated({block: 0 * state[block] for block in (JOINT_ERRORS, JOINT_SPEED_ERRORS, *BELIEF.known)})
    state = state.updated({POSE: poses.from_vector(np.outer([0, 0.1, 0.2], twist)), VELOCITY: np.array([twist] * 3)})
    state = state.updated({ENCODER_DELAY: np.array([[delay]]), READOUT: np.full((2, 1), readout)})
    read = (times[..., None] - delay) * speeds

    def pixel(point, row, side):
        found, camera = np.zeros(2), rig.cameras[side]
        for _ in range(4):
            time = times[row, side] + readout * ((found[1] + 0.5) / camera.height - 0.5)
            placed = state[POSE][row] @ poses.from_vector(twist * time) @ rig.chains[side].pose(speeds * time)
            found = camera.project(((points[point] - placed[:3, 3]) @ placed[:3, :3])[None])[0]
        return found

    ids, rows, sides = np.indices((len(points), 3, 2)).reshape(3, -1)
    pixels = np.array(list(map(pixel, ids, rows, sides))) + rng.normal(0, noise, (len(ids), 2))
    bearings = np.where(sides[:, None], *(camera.unproject(pixels) for camera in rig.cameras[::-1]))
    whitening = np.tile(np.eye(2), (len(ids), 1, 1))
    seen = Observations(ids, state.stamps[rows], sides, times[rows, sides], pixels, whitening, bearings)
    return Graph(state, turning_joints(times, read, speeds + 0 * read), seen, ())


def test_a_ray_is_cast_from_where_its_camera_was_when_its_row_was_read():
    graph = rolling_scene(np.random.default_rng(0))
    rolling, at_once = (
        triangulate(Views(RIG, state, graph.readings), graph.observations, np.zeros((60, 4)), 0.1, 0.3).errors * 0.1
        for state in (graph.state, graph.state.updated({READOUT: np.zeros((2, 1))}))
    )
    assert rolling.max() < 0.05 < 0.2 < np.median(at_once)  # In pixels.


def linearised(rig, graph, state):
    problem = Problem(rig, graph, Weighting(0.01, 1e4, np.zeros((60, 2))), Prior.initial(graph.state.frames(slice(1))))
    return Linearised(problem, state, Linearised(problem, state, np.zeros((60, 4))).fit.points)


LENSES = {
    "pinhole": Camera(640, 480, 500, 505, 322, 236, (-0.2, 0.05, 1e-3, -1e-3)),
    "fisheye": Camera(640, 480, 400, 402, 318, 242, (0.03, -0.01), True),
}


@pytest.mark.parametrize("lens", LENSES)
def test_the_gradient_on_the_lenses_and_readouts_is_that_of_the_cost(lens):
    rng, rig = np.random.default_rng(0), replace(RIG, cameras=(LENSES[lens],) * 2)
    graph = rolling_scene(rng, rig, noise=0.3)
    state, layout = graph.state, Layout.of(graph.state)
    columns = np.hstack([layout.columns[block].ravel() for block in (LENS, READOUT)])
    normal = linearised(rig, graph, state).dense
    steps = np.eye(layout.size)[columns] * 10 / np.sqrt(normal.hessian.diagonal()[columns, None])
    expected = [
        np.diff([linearised(rig, graph, state.moved(layout.split(sign * step))).cost for sign in (-1, 1)])[0] / 2
        for step in steps
    ]
    assert_allclose(steps @ normal.gradient, expected, atol=0.02 * np.abs(expected).max())


def test_noise_does_not_push_the_focal_length_on_a_straight_road():
    """A longer lens and a longer road give the same pictures, so the cost must be level along the two together."""
    graph = rolling_scene(np.random.default_rng(0), readout=0.0, noise=0.5, twist=(3.0, 0, 0, 0, 0, 0), speed=0.0)
    found, layout = linearised(RIG, graph, graph.state), Layout.of(graph.state)
    steps = layout.split(np.zeros(layout.size))
    steps[LENS][:, 0], steps[POSE][:, 0], steps[VELOCITY][:, 0] = 1.0, graph.state[POSE][:, 0, 3], 3.0
    assert abs(layout.joined(steps) @ found.dense.gradient) < 1e-3 * found.cost


def test_a_mirrored_readout_gives_the_same_rays():
    graph = rolling_scene(np.random.default_rng(0))
    views, rows = Views(RIG, graph.state, graph.readings), view_pattern(graph.state, graph.observations).cameras
    mirrored = Views(RIG, views.mirrored(), graph.readings)
    assert (mirrored.state[READOUT] < 0).all()
    assert_allclose(*(back_project(each, graph.observations, rows).bearings for each in (views, mirrored)), atol=1e-4)


def seen_points(rng, views=4, count=12):
    cameras = poses.from_vector(rng.normal(0, 0.1, (views, 6)))
    points = np.column_stack([unit(rng.normal([0, 0, 1], 0.2, (count, 3))), rng.uniform(0, 0.5, count)])
    centres = rng.normal(0, 0.01, (count * views, 3))
    seen = np.einsum("vij,pj->pvi", poses.inverse(cameras)[:, :3], points).reshape(-1, 3)
    bearings = unit(unit(seen - centres * np.repeat(points[:, 3:], views, axis=0)) + rng.normal(0, 1e-3, seen.shape))
    weights = 1e3 * np.cross(bearings[:, None], rng.normal(size=(len(bearings), 2, 3)))
    zeros = np.zeros(len(centres))
    rays = Rays(np.tile(np.arange(views), count), zeros, zeros, centres, bearings, weights, centres, weights)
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
