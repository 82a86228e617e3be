"""The estimator's parts, on points with no images."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support.numeric import numeric_jacobian, seeds

from binocular_ego.arrays import unit
from binocular_ego.estimation import factors
from binocular_ego.estimation.frames import Frames, view_poses
from binocular_ego.estimation.layout import Layout
from binocular_ego.estimation.prior import Anchor, marginalise
from binocular_ego.estimation.rays import Observations, Weighting, fit_rays
from binocular_ego.geometry import poses
from binocular_ego.sim.head import Head, random_camera
from binocular_ego.solver.normal import DenseNormal
from binocular_ego.solver.pattern import Pattern
from binocular_ego.solver.schur import Elimination

RIG = Head((random_camera(np.random.default_rng(0)),) * 2).rig
CALIBRATION = np.zeros(11)


def random_frames(rng, count):
    placed = poses.from_vector(rng.normal(0, 0.3, (count, 6)))
    extras, links = rng.normal(0, 1e-3, (count, 10)), poses.between(np.roll(placed, 1, axis=0), placed)
    sigmas = np.full((count, 10), 1e-3) * (np.arange(count) > 0)[:, None]
    joints = rng.normal(0, 0.3, (2, count, 2, 4))
    return Frames(np.arange(count), placed, extras, extras + 0.01, sigmas, *joints, links, np.ones((count, 6)))


def on_unknowns(terms, size):
    jacobian = np.zeros((*terms.residuals.shape, size + 1))
    for rows, block, columns in zip(jacobian, terms.jacobians, terms.columns, strict=True):
        rows[:, columns] = block
    return jacobian[..., :size]


@given(seeds)
def test_view_jacobians(rng):
    frames, calibration = random_frames(rng, 2), rng.normal(0, 1e-3, 11)
    cameras, jacobians = view_poses(RIG, frames, calibration)

    def change(step):
        moved = frames.moved(np.tile(step[:16], (2, 1)))
        return poses.minus(view_poses(RIG, moved, calibration + step[16:])[0], cameras)

    assert_allclose(jacobians, numeric_jacobian(change, 27), atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [factors.link_factors, factors.skew_factors, lambda frames, columns: factors.scale_factor(frames, columns, 2, 0.5)],
)
@given(seeds)
def test_factor_jacobians(make, rng):
    frames = random_frames(rng, 4)
    layout = Layout(frames, 0)
    expected = numeric_jacobian(lambda d: make(frames.moved(layout.split(d)[1]), layout.columns).residuals, layout.size)
    assert_allclose(on_unknowns(make(frames, layout.columns), layout.size), expected, atol=1e-4)


@given(seeds)
def test_the_joint_factors_give_the_gradient_of_their_robust_cost(rng):
    frames = random_frames(rng, 3)[1:]
    frames, layout = replace(frames, extras=4 * frames.extras), Layout(frames, 0)
    normal = DenseNormal(layout.size)
    normal.add(factors.joint_factors(frames, layout.columns)[0])

    def cost(step):
        return np.array(factors.joint_factors(frames.moved(layout.split(step)[1]), layout.columns)[1])

    assert_allclose(normal.gradient, numeric_jacobian(cost, layout.size, 1e-8), atol=0.1)


@given(seeds)
def test_prior_jacobian(rng):
    anchor = Anchor(random_frames(rng, 4), CALIBRATION)

    def deviation(step):
        change, rows = anchor.layout.split(step)
        return anchor.deviation(now.moved(rows).poses, now.moved(rows).extras, change)[0]

    rows = anchor.layout.split(rng.normal(0, 1e-3, anchor.layout.size))[1]
    rows[:, :3] *= 100
    now = anchor.frames.moved(rows)
    analytic = anchor.jacobian(now.poses, *anchor.deviation(now.poses, now.extras, CALIBRATION))
    assert_allclose(analytic, numeric_jacobian(deviation, anchor.layout.size), atol=1e-5)


def test_marginalising_keeps_the_solution():
    rng = np.random.default_rng(1)
    frames = random_frames(rng, 5)
    layout = Layout(frames, len(CALIBRATION))
    normal, root = DenseNormal(layout.size), rng.normal(size=(2 * layout.size, layout.size))
    normal.hessian, normal.gradient = root.T @ root, rng.normal(0, 1e-3, layout.size)
    whole = frames.moved(layout.split(normal.step(0.0)[0])[1])

    prior, conditional = marginalise(normal, frames, CALIBRATION)
    change, rows = prior.anchor.layout.split(-np.linalg.solve(prior.hessian, prior.gradient))
    rest = prior.anchor.frames.moved(rows)
    oldest = conditional.resolved(rest.poses, rest.extras, change)
    expected = poses.between(whole.poses[1], whole.poses[[0, 2, 3, 4]])
    assert np.abs(expected - poses.between(frames.poses[1], frames.poses[[0, 2, 3, 4]])).max() > 2e-5
    assert_allclose(poses.between(oldest.poses[0], rest.poses), expected, atol=1e-7)
    assert_allclose(oldest.extras[0], whole.extras[1], atol=1e-7)


def seen_points(rng, views=4, count=12):
    cameras = poses.from_vector(rng.normal(0, 0.1, (views, 6)))
    points = np.column_stack([unit(rng.normal([0, 0, 1], 0.2, (count, 3))), rng.uniform(0, 0.5, count)])
    bearings = unit(np.einsum("vij,pj->pvi", poses.inverse(cameras)[:, :3], points)).reshape(-1, 3)
    bearings = unit(bearings + rng.normal(0, 1e-3, bearings.shape))
    weights = 1e3 * np.cross(bearings[:, None], rng.normal(size=(len(bearings), 2, 3)))
    rays = Observations(np.repeat(np.arange(count), views), np.tile(np.arange(views), count), bearings, weights)
    return rays, Pattern(rays.starts(), rays.views, views), cameras, points


@given(seeds)
def test_ray_jacobians_on_the_cameras(rng):
    rays, pattern, cameras, points = seen_points(rng)
    fit = fit_rays(rays, pattern, cameras, points, Weighting(1.0, 1e6, np.zeros((len(points), 2))))

    def residuals(step):
        seen = np.einsum("nij,nj->ni", poses.inverse(poses.plus(cameras, step))[rays.views, :3], fit.points[rays.ids])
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
