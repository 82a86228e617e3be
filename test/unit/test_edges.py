"""Edges, repeats and flicker in single pictures, and the levels of acceleration."""

from collections import Counter

import cv2
import numpy as np
import pytest
from support.rooms import lap

from binocular_ego.arrays import SECOND, unit
from binocular_ego.diagnostics.flicker import band_cycles, without_bands
from binocular_ego.estimator.observations import Observations
from binocular_ego.messages import View
from binocular_ego.odometry.frame.accelerations import AccelerationLevels
from binocular_ego.rig.camera import Camera
from binocular_ego.settings import Settings
from binocular_ego.sim.simulation import START
from binocular_ego.tracking.corners import find_corners
from binocular_ego.tracking.pyramid import build_pyramid
from binocular_ego.tracking.repeats import has_copy
from binocular_ego.tracking.segments import find_segments
from binocular_ego.tracking.tracker import Tracker

LENSES = [(), (-0.25, 0.07, 0.0, 0.0, 0.0)]


def half_space(camera, normal, contrast, rng):
    pixels = np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T
    heights = (camera.unproject(pixels) @ normal).reshape(camera.height, -1) * camera.focal
    return np.round(120 + contrast / 2 * np.tanh(heights / 0.8) + rng.normal(0, 2, heights.shape)).astype(np.uint8)


def texture(rng):
    return np.clip(128 + 250 * cv2.GaussianBlur(rng.normal(size=(240, 320)), (0, 0), 2), 10, 250).astype(np.uint8)


@pytest.mark.parametrize("distortion", LENSES)
@pytest.mark.parametrize("contrast", [15, 100])
def test_an_edge_is_found_within_its_sigma_all_along_it(distortion, contrast):
    rng, camera = np.random.default_rng(contrast), Camera(320, 240, 250, 250, 160, 120, distortion)
    for angle in rng.uniform(0, 2 * np.pi, 6):
        normal = unit(np.array([np.cos(angle), np.sin(angle), rng.uniform(-0.2, 0.2)]))
        found = find_segments(build_pyramid(half_space(camera, normal, contrast, rng)), camera)
        assert found.reaches.max() > 0.35
        assert (np.linalg.norm(found.normals - normal, axis=1) < 4 * found.sigmas).all()
        assert found.sigmas.min() * camera.focal < 0.5


@pytest.mark.parametrize("width", [4.5, 7, 12])
def test_both_sides_of_a_skirting_board_are_found_once_and_differ_in_brightness(width):
    rng, camera = np.random.default_rng(0), Camera(320, 240, 250, 250, 160, 120)
    normals = unit(np.array([[0.1, -1, 0.2], [0.1, -1, 0.2 + width / 250]]))
    picture = sum(half_space(camera, normal, 90, rng) // 2 for normal in normals)
    found = find_segments(build_pyramid(picture), camera)
    found = found[np.argsort(-found.brightness)]
    np.testing.assert_allclose(found.normals, normals, atol=0.25 / 250)
    assert found.reaches.min() > 0.45 and found.brightness[0] > found.brightness[1] + 0.1


def test_a_junction_is_near_two_edges_that_cross():
    rng, camera = np.random.default_rng(0), Camera(320, 240, 250, 250, 160, 120)
    picture = half_space(camera, np.array([0.0, 1, 0]), 60, rng)
    picture[:, 200:] = 30
    pixels = np.array([[197.0, 123], [100, 120], [200, 40], [60, 60]])
    found = find_segments(build_pyramid(picture), camera).junctions(camera.unproject(pixels), 7 / 250)
    assert found.tolist() == [True, False, False, False]


@pytest.mark.parametrize("contrast", [15, 60])
def test_vignetting_makes_no_corner_of_an_edge(contrast):
    rng, camera = np.random.default_rng(0), Camera(320, 240, 250, 250, 160, 120)
    rows, columns = np.indices((240, 320))
    falloff = 1.6 - 0.9 * ((rows - 120) ** 2 + (columns - 160) ** 2) / 200**2
    edge = half_space(camera, unit(np.array([0.2, 1, -0.3])), contrast, rng) * falloff
    assert not len(find_corners(build_pyramid(edge.astype(np.uint8)), np.zeros((0, 2)), 16.0, 11.0))
    edge[40:80, 40:80] -= contrast
    assert len(find_corners(build_pyramid(edge.astype(np.uint8)), np.zeros((0, 2)), 16.0, 11.0)) >= 4


def test_noise_has_no_edges():
    rng, camera = np.random.default_rng(0), Camera(320, 240, 250, 250, 160, 120)
    assert not len(find_segments(build_pyramid(half_space(camera, np.eye(3)[0], 0, rng)), camera))


@pytest.fixture(scope="module")
def bare():
    simulation = lap(3, 0.06, trimmed=False, seconds=4.0)
    tracker = Tracker(simulation.scene.head.rig, Settings().tracking)
    return simulation, [tracker.track(frame) for frame in simulation.recording().frames(Settings().rig, Counter())]


def test_a_corner_is_as_good_as_it_claims_in_each_direction_and_at_each_age(bare):
    simulation, frames = bare
    points, errors = {}, {}
    for index, tracks in enumerate(frames):
        view = tracks.views[0]
        pose = simulation.camera_pose(0, (view.stamp - START) / SECOND)
        for track, bearing, weights in zip(view.ids.tolist(), view.bearings, view.weights, strict=True):
            ray = pose[:3, :3] @ bearing
            born, point = points.setdefault(
                track, (index, pose[:3, 3] + ray * simulation.scene.world.distance(pose[:3, 3], ray))
            )
            axes, _, _ = np.linalg.svd(weights)
            if index > born:
                error = axes.T @ weights @ unit((point - pose[:3, 3]) @ pose[:3, :3])
                errors.setdefault(index - born > 10, []).append(np.abs(error))
    for own in errors.values():
        assert len(own) > 100
        assert (np.median(own, axis=0) < 1.5).all()


def test_the_points_of_an_edge_are_shared_and_say_nothing_along_it(bare):
    simulation, frames = bare
    left, right = (view.edges for view in frames[-1].views)
    assert len(np.intersect1d(left.ids, right.ids)) > len(left) / 2 > 10
    seen = Observations.of(simulation.scene.head.rig, frames[-1])
    assert np.count_nonzero(seen.on_edges) == len(left) + len(right)
    assert np.linalg.svd(seen.whitening[seen.on_edges], compute_uv=False)[:, 1].max() < 1e-4
    assert not seen.anchored().on_edges[seen.starts()[:-1]].any()


@pytest.mark.parametrize("period", [5.5, 9, 16])
def test_a_mesh_has_copies_and_a_texture_has_few(period):
    rng = np.random.default_rng(1)
    pixels, along = rng.uniform(40, 200, (100, 2)), np.tile([1.0, 0.0], (100, 1))
    wires = (np.cos(2 * np.pi * np.arange(320) / period) + 1) / 2
    mesh = (200 * wires[None] * wires[:240, None] + 20).astype(np.uint8)
    assert has_copy(build_pyramid(mesh)[0], pixels, along).mean() > 0.9
    assert has_copy(build_pyramid(mesh)[0], pixels.repeat(20, 0), along.repeat(20, 0)).shape == (2000,)
    assert has_copy(build_pyramid(texture(rng))[0], pixels, along).mean() < 0.3


@pytest.mark.parametrize("cycles", [1.6, 3.0, 7.3])
def test_bands_are_counted_and_divided_out(cycles):
    rng = np.random.default_rng(2)
    scene, rows = texture(rng), (np.arange(240)[:, None] + 0.5) / 240
    pictures = [(scene * (0.7 + 0.3 * np.sin(2 * np.pi * cycles * rows + 1.9 * n))).astype(np.uint8) for n in range(4)]
    assert band_cycles(pictures) == pytest.approx(cycles, abs=0.15)
    first, second = (without_bands(View(0, each, None), cycles).image.mean(axis=1) for each in pictures[:2])
    assert np.std(np.log(first / second)) < 0.02
    assert band_cycles([np.roll(scene, 3 * n, axis=0) for n in range(4)]) == 0


def test_each_axis_learns_its_own_acceleration_through_the_noise():
    rng, seconds = np.random.default_rng(0), 1 / 15
    true, noise = np.array([0.0, 0.1, 1.0, 0.0, 0.3, 2.0]), 0.002
    velocities = np.cumsum(rng.normal(0, true * seconds**0.5, (300, 6)), axis=0)
    steps = (velocities[1:] + velocities[:-1]) / 2 * seconds + np.diff(rng.normal(0, noise, (300, 6)), axis=0)
    levels = AccelerationLevels(np.repeat([4.0, 6.0], 3))
    for step in steps:
        levels.add(step, np.full(6, noise**2), seconds)
    assert (levels.densities > true / 2).all()
    assert (levels.densities < 2 * true + 0.06).all()
    calm = levels.densities[0]
    for _ in range(2):  # A manoeuvre is believed at once.
        levels.add(steps[-1] + 0.05 * np.eye(6)[0], np.full(6, noise**2), seconds)
    assert levels.densities[0] > 5 * calm
