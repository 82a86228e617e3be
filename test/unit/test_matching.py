"""A picture against a place."""

from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from binocular_ego.geometry import poses
from binocular_ego.mapping.loops import matching
from binocular_ego.mapping.loops.place import Features, Patches, Place
from binocular_ego.mapping.viewpoint import Viewpoint
from binocular_ego.rig.camera import Camera
from binocular_ego.tracking.pyramid import build_pyramid

MIDDLE = np.array([159.5, 119.5])
VIEWPOINT = Viewpoint(Camera(320, 240, 250.0, 250.0, *MIDDLE), np.eye(4), np.zeros((2, 3)))


def matched_head_on(half_side, squeeze):
    """A flat picture 5 m ahead, seen again from the same pose, but narrower by a share."""
    noise = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(240, 320)), None, 1.5)
    image = cv2.normalize(noise, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    pixels = MIDDLE + half_side * (np.indices((8, 8)).reshape(2, -1).T / 3.5 - 1)
    corners = (pixels[:, None] + [[0, 0], [1, 0], [0, 1]]).reshape(-1, 2)
    points = VIEWPOINT.points(corners, 0.2 * VIEWPOINT.camera.unproject(corners)[:, 2]).reshape(-1, 3, 4)
    patches = Patches(pixels, points, np.full(len(pixels), 1e-4))
    place = Place(cv2.imencode(".png", image)[1], np.zeros(3), patches, Features(np.zeros((0, 32)), np.zeros((0, 4))))
    narrower = cv2.warpAffine(image, np.array([[1 - squeeze, 0, squeeze * MIDDLE[0]], [0, 1, 0]]), (320, 240))
    view = SimpleNamespace(
        viewpoint=VIEWPOINT, pyramid=build_pyramid(narrower), inverse_depths_at=lambda at: np.full(len(at), np.nan)
    )
    return matching.compare(place, view, poses.from_vector(np.array([0.1, 0, 0, 0, -0.02, 0])), 0.0)


def test_a_small_flat_picture_speaks_neither_for_a_pose_nor_against_it():
    assert matched_head_on(25, 0.0) == (None, 0)


@pytest.mark.parametrize(("half_side", "squeeze"), [(15, 0.1), (20, 0.08), (20, 0.13)])
def test_a_fit_that_strays_from_a_view_head_on_is_no_surer_for_it(half_side, squeeze, monkeypatch):
    monkeypatch.setattr(matching, "_MOST_TURN_SIGMA", np.inf)
    match, _ = matched_head_on(half_side, squeeze)
    assert 0.3 < np.linalg.norm(poses.to_vector(match.pose)[3:]) < 2 * match.covariance[3:, 3:].trace() ** 0.5


def test_a_flat_picture_that_fills_the_view_gives_the_pose():
    match, expected = matched_head_on(95, 0.0)
    assert expected == 64 and np.abs(poses.to_vector(match.pose)).max() < 0.01
