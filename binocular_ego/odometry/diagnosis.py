"""What the estimate shows to be wrong, tallied frame by frame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from binocular_ego.findings import Finding
from binocular_ego.messages import TrackingState
from binocular_ego.odometry.calibration_findings import calibration_findings
from binocular_ego.odometry.odometer import Odometer
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import CalibrationSettings

_NOTABLE = 0.06, 0.3, 0.3  # Shares of the view.
_STRAYED = 0.05  # Radians.
_LASTING = 0.4  # Seconds.


class Diagnosis:
    def __init__(self, rig: Rig, settings: CalibrationSettings) -> None:
        self._rig, self._settings, self._states = rig, settings, Counter[TrackingState]()
        self._frozen, self._ambiguity = np.zeros(len(rig.joints)), 0.0  # Radians for each joint, and metres.
        # For how long much of the view was filled, and how much at most: by what keeps its place on the rig, by that or
        # anything else that moves, and by the latter alone.
        (self._seconds, self._shares), self._travelling = np.zeros((2, 3)), 0.0
        self._calibration: Calibration | None = None

    def add(self, odometer: Odometer, state: TrackingState, calibration: Calibration | None) -> None:
        self._states[state] += 1
        frame = odometer.estimate.frame
        self._calibration, self._ambiguity = calibration or self._calibration, float(odometer.scene.ambiguity[0])
        self._frozen = np.maximum(self._frozen, np.abs(frame.joint_errors) * frame.free_joints)
        scene, seconds = odometer.scene, min(odometer.elapsed, _LASTING / 3)
        shares = np.array([scene.rig_share, max(scene.moving_share, scene.rig_share), scene.moving_share])
        self._seconds = self._seconds + (shares > _NOTABLE) * seconds
        self._shares = np.maximum(self._shares, shares)
        self._travelling += seconds * (odometer.estimate.found and not odometer.estimate.resting)

    def findings(self) -> Iterator[Finding]:
        # What keeps pace with the rig only for a while is a passer-by.
        sees_rig = bool(self._seconds[0] > max(_LASTING, self._travelling / 2))
        seconds, share = self._seconds[1 + sees_rig], self._shares[1 + sees_rig]
        if self._calibration:
            yield from calibration_findings(self._rig, self._calibration, self._settings, seconds > _LASTING)
        if frozen := [
            joint.name for joint, angle in zip(self._rig.joints, self._frozen, strict=True) if angle > _STRAYED
        ]:
            yield Finding(
                "frozen_encoder",
                f"The reading of {' and '.join(frozen)} stood still while the camera turned by up to "
                f"{np.degrees(self._frozen.max()):.0f} degrees, so the images stood in for it. Check the encoder's "
                "wiring and its driver.",
            )
        if sees_rig:
            yield Finding(
                "rig_in_view",
                f"Up to {self._shares[0]:.0%} of the view moves with the rig, as its own deck or bonnet does, and was "
                "left out. Aim the cameras clear of it, or give --left-mask and --right-mask.",
            )
        if seconds > _LASTING:
            yield Finding(
                "moving_object",
                f"Something that moved filled up to {share:.0%} of a view, for {seconds:.1f} s in "
                f"all. It may have carried the path by {self._ambiguity:.2f} m, which the uncertainty includes. Start "
                "with a clear view, and let the cameras look apart.",
            )
        if (share := self._states[TrackingState.SCALE_UNKNOWN] / max(self._states.total(), 1)) > 0.5:
            yield Finding(
                "scale_unknown",
                f"The scale was unknown in {share:.0%} of the frames, so lengths may be wrong by a common factor. Let "
                "the views overlap now and then, or vary the rate of turn.",
            )
        if lost := self._states[TrackingState.LOST]:
            yield Finding(
                "lost",
                f"Tracking was lost in {lost} frames, where the pose is a guess. If no other finding says why, add "
                "texture, or slow down.",
            )
