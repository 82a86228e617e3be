"""The tracking stage."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.findings import Finding
from binocular_ego.messages import JointReading, StereoFrame, Tracks, View, ViewTracks
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.imu import Imu
from binocular_ego.rig.rig import LEFT, RIGHT, Rig
from binocular_ego.settings import TrackingSettings
from binocular_ego.tracking.camera_tracker import CameraTracker
from binocular_ego.tracking.epipolar import OUT_OF_TRUE
from binocular_ego.tracking.faults import RigFault
from binocular_ego.tracking.gyro_guide import GyroGuide
from binocular_ego.tracking.joint_check import JointCheck
from binocular_ego.tracking.misalignment import misalignment
from binocular_ego.tracking.projector import DotFilter
from binocular_ego.tracking.relocaliser import Relocaliser
from binocular_ego.tracking.repeats import Repeats
from binocular_ego.tracking.swap_check import SwapCheck
from binocular_ego.tracking.symptoms import Symptoms
from binocular_ego.tracking.sync_check import SyncCheck

_MATCH_RETRY = 4  # An unmatched track is looked for again every this many frames.
_FIXED_TURN_PERIOD = 8  # A fixed pair's misalignment is measured this seldom.
_LATE_STAMP = 0.05  # Seconds.


class Tracker:
    """Turns frames into tracks. Raises RigFault when the images contradict the rig's description.

    Attributes:
        cleaned: the last frame, with no frozen picture and no projector's dots.
    """

    def __init__(self, rig: Rig, settings: TrackingSettings) -> None:
        self._rig, known = rig, rig.first_guess
        self._cameras = [
            CameraTracker(
                known.camera(camera, side), known.placement(rig.chains[side], side), settings, rig.masks[side]
            )
            for side, camera in enumerate(rig.cameras)
        ]
        self._repeats, self._dot_filters, self._symptoms = Repeats(), (DotFilter(), DotFilter()), Symptoms()
        self._swap, self._joints, self._sync = SwapCheck(rig), JointCheck(rig), SyncCheck(rig)
        self._relocaliser = Relocaliser()
        self._guide = GyroGuide(rig.imu) if rig.imu else None
        self._next_id = self._frames = 0
        self._turn: Array | None = None
        self._fault: Finding | None = None

    def findings(self) -> Iterator[Finding]:
        yield from [self._fault] if self._fault else []
        yield from self._symptoms.findings()
        if dots := max(each.dots for each in self._dot_filters):
            yield Finding(
                "projector",
                f"About {dots} bright dots stay in place in the picture, as a depth camera's projector casts them. "
                "They were painted out, which costs accuracy and needs texture between them. Turn the emitter off.",
            )

    def fit_imu(self, imu: Imu) -> None:
        self._guide = GyroGuide(imu)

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
        frozen = self._repeats.frozen(frame)
        views = {side: view for side, view in enumerate(frame.views) if view and not frozen[side]}
        jolt = self._guide.jolt(frame) if self._guide else None
        cleaned = {
            side: replace(view, image=self._dot_filters[side].cleaned(view.image)) for side, view in views.items()
        }
        self.cleaned = replace(frame, views=(cleaned.get(LEFT), cleaned.get(RIGHT)))
        for side, view in cleaned.items():
            self._cameras[side].advance(view, jolt)
            if self._guide:
                self._guide.learn(*self._cameras[side].drift_changes)
        self._replenish([self._cameras[side] for side in views])
        try:
            self._check(list(views.values()))
        except RigFault as fault:
            self._fault = fault.finding
            raise
        self._frames += 1
        reports = {side: self._cameras[side].report(view) for side, view in views.items()}
        left, right = (
            reports.get(side) or ViewTracks.blind(view) if view else None for side, view in enumerate(frame.views)
        )
        tracks = Tracks(frame.stamp, (left, right), frame.wheel_twist, frame.imu)
        self._symptoms.add(frame, tracks, frozen, [len(camera.followed_bearings[0]) for camera in self._cameras])
        return tracks

    def _replenish(self, active: list[CameraTracker]) -> None:
        for camera in active:
            self._next_id += camera.detect(self._next_id)
            if len(active) == 2:
                other = self._cameras[RIGHT if camera is self._cameras[LEFT] else LEFT]
                turn = self._turn if self._turn is None or camera is self._cameras[LEFT] else -self._turn
                other.adopt(camera, self._unmatched(camera, other), turn)
        if active:
            self._relocaliser.update(active)
        shared = self._shared()
        if self._rig.joints or self._turn is None or self._frames % _FIXED_TURN_PERIOD == 0:
            self._turn = misalignment(self._cameras[LEFT], self._cameras[RIGHT], shared) if len(active) == 2 else None
        for camera in active:
            camera.thin(shared)

    def _check(self, views: list[View]) -> None:
        if not self._joints.is_passed:
            self._joints.update(self._cameras, [view.joints.positions for view in views])
        if len(views) < 2 or not _is_steady(views[LEFT].joints):
            self._sync.restart()
            return
        if not self._swap.is_passed:
            self._swap.update(self._cameras)
        if (4 * views[LEFT].joints.sigmas < OUT_OF_TRUE / 2).all():
            self._sync.update(self._cameras, views)
        else:  # What joints with no encoders miss would pass for cameras that are out of step.
            self._sync.restart()

    def _shared(self) -> Array:
        left_ids, right_ids = (camera.tracks.ids for camera in self._cameras)
        return left_ids[contains(right_ids, left_ids)]

    def _unmatched(self, camera: CameraTracker, other: CameraTracker) -> Array:
        tracks = camera.tracks
        due = (tracks.ages == 0) | ((tracks.ids + self._frames) % _MATCH_RETRY == 0)
        return (due & ~contains(other.tracks.ids, tracks.ids)).nonzero()[0]


def _is_steady(joints: JointReading) -> bool:
    """During a gaze shift, a stamp that is late turns the cameras far enough to pass for another fault."""
    if not len(joints.positions):
        return True
    travels = [joints.shifted(seconds) - joints.positions for seconds in (-_LATE_STAMP, _LATE_STAMP)]
    return bool((np.abs(travels) < OUT_OF_TRUE / 2).all())
