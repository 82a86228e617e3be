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

_NOTABLE = 0.06, 0.3  # Shares of the view: for the rig, and for something that moves.
_STRAYED = 0.05  # Radians.
_LASTING = 0.4  # Seconds.


class Diagnosis:
    def __init__(self, rig: Rig, settings: CalibrationSettings) -> None:
        self._rig, self._settings, self._states = rig, settings, Counter[TrackingState]()
        self._frozen, self._ambiguity = np.zeros(len(rig.joints)), 0.0  # Radians for each joint, and metres.
        # For how long the rig, and something that moves, filled much of the view, and how much at most.
        self._seconds, self._shares = np.zeros((2, 2))
        self._calibration: Calibration | None = None

    def add(self, odometer: Odometer, state: TrackingState, calibration: Calibration | None) -> None:
        self._states[state] += 1
        frame = odometer.estimate.frame
        self._calibration, self._ambiguity = calibration or self._calibration, float(odometer.scene.ambiguity[0])
        self._frozen = np.maximum(self._frozen, np.abs(frame.joint_errors) * frame.free_joints)
        shares = np.array([odometer.scene.rig_share, odometer.scene.moving_share])
        self._seconds = self._seconds + (shares > _NOTABLE) * min(odometer.elapsed, _LASTING / 3)
        self._shares = np.maximum(self._shares, shares)

    def findings(self) -> Iterator[Finding]:
        yield from calibration_findings(self._rig, self._calibration, self._settings) if self._calibration else ()
        if frozen := [
            joint.name for joint, angle in zip(self._rig.joints, self._frozen, strict=True) if angle > _STRAYED
        ]:
            yield Finding(
                "frozen_encoder",
                f"The reading of {' and '.join(frozen)} stood still while the camera turned by up to "
                f"{np.degrees(self._frozen.max()):.0f} degrees, so the images stood in for it. Check the encoder's "
                "wiring and its driver.",
            )
        if self._seconds[0] > _LASTING:
            yield Finding(
                "rig_in_view",
                f"Up to {self._shares[0]:.0%} of the view moves with the rig, as its own deck or bonnet does, and was "
                "left out. Aim the cameras clear of it, or give --left-mask and --right-mask.",
            )
        if self._seconds[1] > _LASTING:
            yield Finding(
                "moving_object",
                f"Something that moved filled up to {self._shares[1]:.0%} of a view, for {self._seconds[1]:.1f} s in "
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
