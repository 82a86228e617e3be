"""The tracking stage."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.messages import StereoFrame, Tracks, View, ViewTracks
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.imu import Imu
from binocular_ego.rig.rig import LEFT, RIGHT, Rig
from binocular_ego.settings import TrackingSettings
from binocular_ego.tracking.camera_tracker import CameraTracker, shared_ids
from binocular_ego.tracking.edge_tracker import EdgeTracker
from binocular_ego.tracking.gyro_guide import GyroGuide
from binocular_ego.tracking.misalignment import misalignment
from binocular_ego.tracking.relocaliser import Relocaliser
from binocular_ego.tracking.wires import WirePainter

_MATCH_RETRY = 4  # An unmatched track is looked for again every this many frames.
_FEW_TRACKS = 0.6, 0.7  # Edges are followed from below the first share of the wanted tracks, until the second.
_WIRE_PERIOD = 12  # Frames between two looks for a fence.
_FIXED_TURN_PERIOD = 8  # A fixed pair's misalignment is measured this seldom.


class Tracker:
    """Turns frames into tracks.

    One that `is_on_trial` must favour no description of the rig. So its search across the cameras goes as far beyond
    infinity as it comes near, and it follows no edges, which are matched by where the description expects them.
    """

    def __init__(self, rig: Rig, settings: TrackingSettings, is_on_trial: bool = False) -> None:
        self._is_on_trial = is_on_trial
        self._rig = rig
        known = rig.first_guess
        self._cameras = [
            CameraTracker(
                known.camera(camera, side), known.placement(rig.chains[side], side), settings, rig.masks[side]
            )
            for side, camera in enumerate(rig.cameras)
        ]
        self._edges = [EdgeTracker(mask) for mask in rig.masks]
        self._settings = settings
        self._relocaliser = Relocaliser()
        self._guide = GyroGuide(rig.imu) if rig.imu else None
        self._next_id = 0
        self.wires = WirePainter()
        self._frames = 0
        self._turn: Array | None = None

    def residuals(self) -> list[Array]:
        """For each camera, the mean squared grey levels by which its followed tracks miss their templates."""
        return [camera.tracks.residuals[camera.tracks.ages > 0] for camera in self._cameras]

    @property
    def is_lost(self) -> bool:
        """Whether most of the left camera's tracks were not followed into the last frame."""
        return 2 * len(self._cameras[LEFT].followed_bearings[0]) < len(self._cameras[LEFT].tracks)

    def fit_imu(self, imu: Imu) -> None:
        self._guide = GyroGuide(imu)

    def calibrate(self, calibration: Calibration) -> None:
        """Takes what the estimator has learnt, in place of the rig's own calibration."""
        for side, camera in enumerate(self._cameras):
            camera.calibrate(
                calibration.camera(self._rig.cameras[side], side), calibration.placement(self._rig.chains[side], side)
            )
        if self._turn is not None:
            self._turn = misalignment(self._cameras[LEFT], self._cameras[RIGHT], shared_ids(self._cameras))

    def track(self, frame: StereoFrame) -> Tracks:
        # Ids start from the time, so that a tracker which is restarted repeats none.
        self._next_id = self._next_id or frame.stamp // 1000
        views = {side: view for side, view in enumerate(frame.views) if view}
        rate_change = self._guide.rate_change(frame) if self._guide and views else None
        for side, view in views.items():
            self._cameras[side].advance(self.wires.painted(view), rate_change)
            if self._guide:
                self._guide.learn(*self._cameras[side].drift_changes)
        self._replenish([self._cameras[side] for side in views])
        self._follow_edges(list(views))
        reports = {
            side: replace(self._cameras[side].report(view), edges=self._edges[side].report())
            for side, view in views.items()
        }
        if len(views) == 2 and self._frames % _WIRE_PERIOD == 0 and self._restarts_for_wires(list(views.values())):
            for side, view in views.items():
                new = self._cameras[side].report(view)
                reports[side] = _handed_over(reports[side], new) if self._frames else new  # The first needs no placing.
        self._frames += 1
        return Tracks(frame.stamp, (reports.get(LEFT), reports.get(RIGHT)), frame.wheel_twist, frame.imu)

    def _replenish(self, active: list[CameraTracker]) -> None:
        for camera in active:
            self._next_id += camera.detect(self._next_id)
            if len(active) == 2:
                other = self._cameras[RIGHT if camera is self._cameras[LEFT] else LEFT]
                turn = self._turn if self._turn is None or camera is self._cameras[LEFT] else -self._turn
                other.adopt(camera, self._unmatched(camera, other), turn, self._is_on_trial)
        if active:
            self._relocaliser.update(active)
        shared = shared_ids(self._cameras)
        if self._rig.joints or self._turn is None or self._frames % _FIXED_TURN_PERIOD == 0:
            self._turn = misalignment(self._cameras[LEFT], self._cameras[RIGHT], shared) if len(active) == 2 else None
        for camera in active:
            camera.thin(shared)

    def _follow_edges(self, sides: list[int]) -> None:
        """Among many corners they would add little but time. They are kept on a little longer than they are begun."""
        fewest = min((len(self._cameras[side].tracks) for side in sides), default=0)
        is_active = any(each.is_active for each in self._edges)
        for side in sides:
            if fewest < _FEW_TRACKS[is_active] * self._settings.tracks and not self._is_on_trial:
                camera, edges = self._cameras[side], self._edges[side]
                self._next_id += edges.advance(camera.sight, self._next_id)
                camera.tracks = camera.tracks[~edges.junctions(camera.tracks.bearings)]
            else:
                self._edges[side].clear()
        if len(sides) == 2:
            self._edges[RIGHT].adopt(self._edges[LEFT], self._settings.min_depth)

    def _restarts_for_wires(self, views: list[View]) -> bool:
        if self._is_on_trial or not (cameras := self.wires.review(self._cameras, views, self._next_id)):
            return False
        self._cameras = cameras
        self._next_id += self._settings.tracks
        self._relocaliser = Relocaliser()
        self._turn = None
        return True

    def _unmatched(self, camera: CameraTracker, other: CameraTracker) -> Array:
        tracks = camera.tracks
        due = (tracks.ages == 0) | ((tracks.ids + self._frames) % _MATCH_RETRY == 0)
        due |= not len(other.followed_bearings[0])  # That camera has just begun to see.
        return (due & ~contains(other.tracks.ids, tracks.ids)).nonzero()[0]


def _handed_over(old: ViewTracks, new: ViewTracks) -> ViewTracks:
    """The oldest tracks place the frame. The new ones are most of it, so it becomes a keyframe for them."""
    kept = max(len(new.ids) - 1, 0)
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(old, name)[:kept], getattr(new, name)])
        for name in ("ids", "pixels", "bearings", "weights")
    }
    return replace(new, **columns)
