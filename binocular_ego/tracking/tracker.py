"""The tracking stage."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.messages import StereoFrame, Tracks
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import LEFT, RIGHT, Rig
from binocular_ego.settings import TrackingSettings
from binocular_ego.tracking.camera_tracker import CameraTracker
from binocular_ego.tracking.misalignment import misalignment
from binocular_ego.tracking.relocaliser import Relocaliser
from binocular_ego.tracking.rig_check import RigCheck

_MATCH_RETRY = 4  # An unmatched track is looked for again every this many frames.
_FIXED_TURN_PERIOD = 8  # A fixed pair's misalignment is measured this seldom.


class Tracker:
    """Turns frames into tracks. Raises RigError when the images contradict the rig's description."""

    def __init__(self, rig: Rig, settings: TrackingSettings) -> None:
        self._rig, known = rig, rig.calibration or Calibration.nominal(len(rig.joints))
        self._cameras = [
            CameraTracker(known.camera(camera, side), known.placement(rig.chains[side], side), settings)
            for side, camera in enumerate(rig.cameras)
        ]
        self._check, self._relocaliser = RigCheck(rig), Relocaliser()
        self._has_joints, self._next_id = bool(rig.joints), 0
        self._frames = 0
        self._turn: Array | None = None

    def calibrate(self, calibration: Calibration) -> None:
        """Takes what the estimator has learnt, in place of the rig's own calibration."""
        for side, camera in enumerate(self._cameras):
            camera.calibrate(
                calibration.camera(self._rig.cameras[side], side), calibration.placement(self._rig.chains[side], side)
            )
        if self._turn is not None:
            self._turn = misalignment(self._cameras[LEFT], self._cameras[RIGHT], self._shared())

    def track(self, frame: StereoFrame) -> Tracks:
        # Ids start from the time, so that a tracker which is restarted repeats none.
        self._next_id = self._next_id or frame.stamp // 1000
        active = [(camera, view) for camera, view in zip(self._cameras, frame.views, strict=True) if view is not None]
        for camera, view in active:
            camera.advance(view)
        for camera, _ in active:
            self._next_id += camera.detect(self._next_id)
            if len(active) == 2:
                other = self._cameras[RIGHT if camera is self._cameras[LEFT] else LEFT]
                turn = self._turn if self._turn is None or camera is self._cameras[LEFT] else -self._turn
                other.adopt(camera, self._unmatched(camera, other), turn)
        self._relocaliser.update([camera for camera, _ in active])
        shared = self._shared()
        if self._has_joints or self._turn is None or self._frames % _FIXED_TURN_PERIOD == 0:
            self._turn = misalignment(self._cameras[LEFT], self._cameras[RIGHT], shared) if len(active) == 2 else None
        for camera, _ in active:
            camera.thin(shared)
        if len(active) == 2:
            self._check.update(self._cameras, active[LEFT][1].joints, len(shared))
        self._frames += 1
        left, right = (
            camera.report(view) if view else None for camera, view in zip(self._cameras, frame.views, strict=True)
        )
        return Tracks(frame.stamp, (left, right), frame.wheel_twist)

    def _shared(self) -> Array:
        left_ids, right_ids = (camera.tracks.ids for camera in self._cameras)
        return left_ids[contains(right_ids, left_ids)]

    def _unmatched(self, camera: CameraTracker, other: CameraTracker) -> Array:
        tracks = camera.tracks
        due = (tracks.ages == 0) | ((tracks.ids + self._frames) % _MATCH_RETRY == 0)
        return np.flatnonzero(due & ~contains(other.tracks.ids, tracks.ids))
