"""What one camera sees at one frame, in the odometry frame."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains, unit
from binocular_ego.gaze.eye import Eye
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry, TrackingState, ViewTracks

_NEIGHBOURHOOD = 0.08  # Radians around a point in which something else may come to hide it.
_LOOK_AHEAD = 0.5  # Seconds over which an occlusion is predicted.
_CANDIDATES = 8
_PROOF = SECOND // 2  # One camera needs so long to tell a still point from one that moves slowly.
_OVERSHOOT = 1.6  # A refuge lies beyond the middle of the clear part, since what covers the rest is moving in.
_MAX_INVERSE_DISTANCE = 1.5  # The inverse distance of the nearest still point that is expected.
_MAX_EPIPOLAR_PIXELS = 2.5


class Outlook:
    """Attributes:
    rays: (N, 3) the tracks' directions.
    inverse_depths: (N,) their inverse distances, or the typical one where there is no landmark yet.
    still: (N,) the tracks that the ego-motion trusts.
    proven: (N,) those that it has trusted for a while.
    moving: (N,) those that it rejects, or that it has not yet judged and whose flow no still point would have.
    """

    def __init__(self, eye: Eye, view: ViewTracks, odometry: Odometry, typical: float, before: Outlook | None) -> None:
        self.eye = eye
        self.view = view
        self._odometry = odometry
        self.is_placed = odometry.state != TrackingState.LOST
        self.pose = odometry.pose @ eye.chain.pose(odometry.joints)
        self.centre, self.axis = self.pose[:3, 3], self.pose[:3, 2]
        self.rays = view.bearings @ self.pose[:3, :3].T
        self.still, self.moving = contains(odometry.landmark_ids, view.ids), contains(odometry.rejected_ids, view.ids)
        points = (
            odometry.landmark_points[np.searchsorted(odometry.landmark_ids, view.ids[self.still])] @ odometry.pose.T
        )
        known = np.maximum(points[:, 3], 0.0) / np.linalg.norm(points[:, :3] - points[:, 3:] * self.centre, axis=1)
        self.typical = float(np.median(known)) if len(known) else typical
        self.inverse_depths = np.full(len(view.ids), self.typical)
        self.inverse_depths[self.still] = known
        self._velocity = odometry.pose[:3, :3] @ odometry.twist[:3]
        self._still_since = np.full(len(view.ids), odometry.stamp)
        if before:
            self.moving |= self._off_epipolar(before) & ~self.still
            stayed = self.still & contains(before.view.ids[before.still], view.ids)
            self._still_since[stayed] = before._still_since[np.searchsorted(before.view.ids, view.ids[stayed])]
        self.proven = odometry.stamp - self._still_since >= _PROOF

    @property
    def refuge(self) -> Array:
        """A direction that leads away from whatever covers part of the view, and keeps the rest in it."""
        middle = unit(self.rays[~self.moving].sum(axis=0) + self.axis)
        return unit(self.axis + _OVERSHOOT * (middle - self.axis))

    def row_of(self, track: int) -> int | None:
        rows = np.flatnonzero((self.view.ids == track) & ~self.moving)
        return int(rows[0]) if len(rows) else None

    def point(self, row: int) -> Array:
        return self.point_along(self.rays[row], self.inverse_depths[row])

    def point_along(self, ray: Array, inverse_depth: float) -> Array:
        return np.append(ray + inverse_depth * self.centre, inverse_depth)

    def ray_to(self, point: Array) -> Array:
        return unit(point[:3] - point[3] * self.centre)

    def nearest_axis(self, point: Array) -> Array:
        """How near to a point the camera can aim, limits aside. That takes two joints of its own."""
        if len(self.eye.own) == 2:
            return self.ray_to(point)
        pose, joints = self._odometry.pose, self._odometry.joints
        return pose[:3, :3] @ self.eye.axis_at(self.eye.aim(poses.inverse(pose) @ point, joints), joints)

    def will_be_occluded(self, row: int) -> bool:
        """Whether something that moves, or something nearer, is about to hide this track."""
        if np.count_nonzero(self.moving & (self.rays @ self.rays[row] > np.cos(_NEIGHBOURHOOD))) >= 2:
            return True
        nearer = self.still & (self.inverse_depths > 1.4 * self.inverse_depths[row] + 0.02)
        soon = unit(self.rays - _LOOK_AHEAD * self.inverse_depths[:, None] * self._velocity)
        before, after = self.rays[nearer] @ self.rays[row], soon[nearer] @ soon[row]
        return bool(((after > np.cos(_NEIGHBOURHOOD / 2)) & (after > before)).any())

    def best_near(self, direction: Array, reach: float, max_inverse_depth: float) -> Iterator[int]:
        """Tracks that are fit to fixate, within an angle of a direction: the nearest few, then a sample of the rest."""
        cosines = np.where(self.still & (self.inverse_depths < max_inverse_depth), self.rays @ direction, -1.0)
        rows = np.argsort(-cosines, kind="stable")[: np.count_nonzero(cosines > np.cos(reach))].tolist()
        return (
            row
            for row in rows[:_CANDIDATES] + rows[_CANDIDATES :: len(rows) // _CANDIDATES + 1]
            if not self.will_be_occluded(row)
        )

    def _off_epipolar(self, before: Outlook) -> Array:
        """(N,) the tracks that have left their epipolar segments since the last frame, and new ones among those."""
        old = contains(before.view.ids, self.view.ids)
        if not old.any():
            return old
        rays = self.rays[old]
        step = self.centre - before.centre
        flows = rays - before.rays[np.searchsorted(before.view.ids, self.view.ids[old])]
        parallaxes = (rays @ step)[:, None] * rays - step
        inverse_distances = np.sum(flows * parallaxes, axis=1) / (np.sum(parallaxes**2, axis=1) + 1e-12)
        errors = np.linalg.norm(
            flows - np.clip(inverse_distances, 0, _MAX_INVERSE_DISTANCE)[:, None] * parallaxes, axis=1
        )
        return (errors * self.eye.camera.focal > _MAX_EPIPOLAR_PIXELS)[np.argmax(self.rays @ rays.T, axis=1)]
