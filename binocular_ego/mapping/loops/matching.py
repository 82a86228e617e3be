"""Holds a picture against a place: a rough pose from their features, and an exact one from the place's patches."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from binocular_ego.arrays import Array, unit
from binocular_ego.estimator.factors.ray import SHARED_ERRORS
from binocular_ego.geometry import poses, rotations
from binocular_ego.geometry.warps import stretches
from binocular_ego.mapping.loops.extrinsics import CaptureExtrinsics
from binocular_ego.mapping.loops.place import KeyView, Patches, Place
from binocular_ego.mapping.viewpoint import Viewpoint
from binocular_ego.tracking import flow, template

MIN_MATCHES = 15
_MAX_STRETCH = 2.0
_CORRELATION = 0.8
_PIXEL_SIGMA = 0.5
_GATE = 3.0  # Standard deviations.
_CALIBRATION_ERROR = 1e-3  # What all the rays of a picture have in common, from the calibration (rad).
_MOST_TURN_SIGMA = 0.03
_SCALE_TOLERANCE = 0.1
_LOWE_RATIO = 0.8  # The most that a feature's best distance may be, as a share of its second best.


@dataclass(frozen=True, eq=False)
class Match:
    """The place's patches that were found in a view, and where.

    Attributes:
        centre, extrinsics: the place's.
        spots: (N, 3) their pixels in the view, and the sigmas of those.
        pose, covariance: of the body, in the place's frame.
        expected: how many of the patches should be in view from there.
    """

    view: KeyView
    centre: Array
    extrinsics: CaptureExtrinsics | None
    patches: Patches
    spots: Array
    pose: Array
    covariance: Array
    expected: int

    def refitted(self) -> Array:
        """The pose, by the view's calibration as it is now."""
        return _fit(self.view.viewpoint, self.centre, self.patches, self.spots, self.pose, (1.0, 1.0))[0]


def foreseen(patches: Patches, viewpoint: Viewpoint, place_T_body: Array) -> tuple[Array, Array, Array]:
    """The rows of the patches that could be recognised from there, with their pixels and warps."""
    pixels = viewpoint.project(patches.points.reshape(-1, 4) @ poses.inverse(place_T_body).T).reshape(-1, 3, 2)
    warps = np.nan_to_num((pixels[:, 1:] - pixels[:, :1]).swapaxes(1, 2))
    is_facing = warps[:, 0, 0] * warps[:, 1, 1] - warps[:, 0, 1] * warps[:, 1, 0] > _MAX_STRETCH**-2
    rows = np.flatnonzero(viewpoint.camera.sees(pixels[:, 0], 2.0 * template.RADIUS) & is_facing)
    rows = rows[stretches(warps[rows]) < _MAX_STRETCH]
    return rows, pixels[rows, 0], warps[rows]


def rough_pose(place: Place, view: KeyView) -> Array | None:
    """Of the body, in the place's frame. It needs no guess."""
    pixels, descriptors = view.keypoints
    viewpoint = view.viewpoint
    if min(len(descriptors), len(place.features)) < MIN_MATCHES:
        return None
    # A pattern that repeats within the picture has no distinct match.
    distances, rows = cv2.batchDistance(
        place.features.descriptors, descriptors, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2
    )
    points = place.features.points.astype(float)
    bearings = viewpoint.camera.unproject(pixels[rows[:, 0].astype(np.int64)])
    used = (distances[:, 0] < _LOWE_RATIO * distances[:, 1]) & (points[:, 3] > 0) & (bearings[:, 2] > 0.3)
    if np.count_nonzero(used) < MIN_MATCHES:
        return None
    points, normalised = points[used, :3] / points[used, 3:], bearings[used, :2] / bearings[used, 2:]
    is_found, turn, shift, inliers = cv2.solvePnPRansac(
        points, normalised, np.eye(3), np.zeros(4), iterationsCount=150, reprojectionError=6 / viewpoint.camera.focal,
        flags=cv2.SOLVEPNP_AP3P,
    )  # fmt: skip
    if not is_found or len(inliers) < 0.7 * MIN_MATCHES:
        return None
    kept = np.asarray(inliers, np.int64)
    turn, shift = cv2.solvePnPRefineLM(points[kept], normalised[kept], np.eye(3), np.zeros(4), turn, shift)
    pose = poses.inverse(viewpoint.body_T_camera @ poses.from_vector(np.append(shift, turn)))
    return pose if np.isfinite(pose).all() else None


def compare(place: Place, view: KeyView, guess: Array, scale_sigma: float) -> tuple[Match | None, int]:
    """Looks for the place's patches from a pose that is some pixels off. Also gives how many should be in view."""
    known = place.patches[place.patches.is_measured]
    viewpoint = view.viewpoint
    pose = guess
    rows, guesses, warps = foreseen(known, viewpoint, pose)
    if (expected := len(rows)) < MIN_MATCHES:
        return None, 0
    pyramid = place.pyramid()
    sources = known.pixels.astype(float)
    spots = np.full((len(known), 3), np.nan)
    for top_level in (3, 1):  # The second time from the fitted pose, for those that were missed.
        missed = np.isnan(spots[rows, 0])
        spots[rows[missed]] = _found(pyramid, view, sources[rows[missed]], guesses[missed], warps[missed], top_level)
        if len(found := np.flatnonzero(np.isfinite(spots[:, 0]))) < MIN_MATCHES / 2:
            return None, expected
        loss_scales = (30.0, 10.0, 4.0, 2.0, 1.0) if top_level > 1 else (1.0, 1.0)
        pose, covariance, errors = _fit(viewpoint, place.centre, known[found], spots[found], pose, loss_scales)
        spots[found[~(errors < _GATE)]] = np.nan
        rows, guesses, warps = foreseen(known, viewpoint, pose)
    found = np.flatnonzero(np.isfinite(spots[:, 0]))
    if len(found) < MIN_MATCHES:
        return None, expected
    # Seen head on, a flat piece hardly shows a turn. A fit that has strayed sees it aslant, and would be too sure.
    patches, spots = known[found], spots[found]
    at_guess = _fit(viewpoint, place.centre, patches, spots, guess, (math.inf,))[1]
    covariance = max(covariance, at_guess, key=_turn_variance)
    if _turn_variance(covariance) > _MOST_TURN_SIGMA**2:
        return None, 0  # A small, flat piece fits many poses, and speaks neither for this one nor against it.
    match = Match(view, place.centre, place.extrinsics, patches, spots, pose, covariance, max(len(rows), len(found)))
    return (match, match.expected) if _scale_agrees(match, scale_sigma) else (None, expected)


def _turn_variance(covariance: Array) -> float:
    return float(np.trace(covariance[3:, 3:]))


def _found(pyramid: list[Array], view: KeyView, sources: Array, guesses: Array, warps: Array, top_level: int) -> Array:
    """(N, 3) where the pyramid's pixels are in the view, and the sigmas of that; NaN for those that are not."""
    guesses = flow.follow(pyramid, view.pyramid, sources, guesses, warps, top_level)
    spots = np.full((len(sources), 3), np.nan)
    for level in range(2):  # What blur has wiped out at the full size is still there at half.
        rows = np.flatnonzero(np.isnan(spots[:, 0]))
        zoom = 2.0**level
        templates = template.cut_templates(pyramid[level], sources[rows] / zoom)
        placed = template.align(view.pyramid[level], templates, guesses[rows] / zoom, warps[rows])
        is_alike = placed.correlations > _CORRELATION
        is_alike &= np.isfinite(view.viewpoint.camera.unproject(zoom * placed.pixels)[:, 0])
        spots[rows[is_alike]] = zoom * np.column_stack([placed.pixels, np.full(len(rows), _PIXEL_SIGMA)])[is_alike]
    return spots


def _scale_agrees(match: Match, scale_sigma: float) -> bool:
    """Whether the view measures the distances that the place predicts. An enlarged copy of a picture would not."""
    points = match.patches.points[:, 0]
    centre = (match.pose @ match.view.viewpoint.body_T_camera)[:3, 3]
    remembered = points[:, 3] / np.linalg.norm(points[:, :3] - points[:, 3:] * centre, axis=1)
    measured = match.view.inverse_depths_at(match.spots[:, :2])
    if np.count_nonzero(both := (measured > 0) & (remembered > 0)) < MIN_MATCHES:
        return True
    return abs(math.log(np.median(measured[both] / remembered[both]))) < _SCALE_TOLERANCE + 3 * scale_sigma


def _fit(
    viewpoint: Viewpoint, centre: Array, patches: Patches, spots: Array, pose: Array, loss_scales: tuple[float, ...]
) -> tuple[Array, Array, Array]:
    """One Gauss-Newton step for each width of Cauchy's loss. Gives the covariance too, and each error in sigmas."""
    origins, bearings = viewpoint.rays(spots[:, :2])
    across = unit(np.cross(viewpoint.body_T_camera[:3, 1], bearings))
    tangents = np.stack([across, np.cross(bearings, across)], axis=1) * viewpoint.camera.focal / spots[:, 2:, None]
    points = patches.points[:, 0].astype(float)
    typical = float(np.median(points[:, 3])) + 1e-6
    floor = np.diag(np.repeat([typical**2, 1.0], 3))  # It keeps a step short where the rays say nothing.
    for loss_scale in loss_scales:
        residuals, jacobians, by_point = ray_errors(pose, points, origins, bearings, tangents)
        # A patch may slide along its own ray, by the sigma of its distance: W = I - s s' / (1 + s' s).
        slides = (
            np.einsum("nij,nj->ni", by_point, centre - origins @ pose[:3, :3].T - pose[:3, 3]) * patches.sigmas[:, None]
        )
        weights = np.eye(2) - slides[:, :, None] * slides[:, None] / (1 + np.sum(slides**2, axis=1))[:, None, None]
        squares = np.einsum("ni,nij,nj->n", residuals, weights, residuals)
        weighted = (weights / (1 + squares / (2 * loss_scale) ** 2)[:, None, None] @ jacobians).reshape(-1, 6)
        covariance = np.linalg.inv(weighted.T @ jacobians.reshape(-1, 6) + floor)
        pose = poses.plus(pose, -covariance @ weighted.T @ residuals.ravel())
    return pose, SHARED_ERRORS * covariance + _CALIBRATION_ERROR**2 * np.linalg.inv(floor), np.sqrt(np.abs(squares))


def ray_errors(
    pose: Array, points: Array, origins: Array, bearings: Array, tangents: Array
) -> tuple[Array, Array, Array]:
    """(N, 2) errors of the body's rays to homogeneous points, with their derivatives on its pose and on the points."""
    turn = pose[:3, :3]
    inverse_distances = points[:, 3:]
    levers = points[:, :3] - inverse_distances * pose[:3, 3]
    rays = levers @ turn - inverse_distances * origins
    depths = np.maximum(np.sum(rays * bearings, axis=1), 1e-3)[:, None]
    errors = np.einsum("nij,nj->ni", tangents, rays) / depths
    by_point = (tangents - errors[:, :, None] * bearings[:, None]) / depths[:, :, None] @ turn.T
    return (
        errors,
        np.concatenate([-inverse_distances[:, None] * by_point, by_point @ rotations.hat(levers)], axis=2),
        by_point,
    )
