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

_RIG_SHARE, _MOVING_SHARE = 0.05, 0.3  # Of the view.
_LASTING = 0.4  # Seconds.


class Diagnosis:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._states = rig, Counter[TrackingState]()
        self._frozen = np.zeros(len(rig.joints))  # Seconds, as is the next.
        self._crowded = self._moving_share = self._rig_share = self._ambiguity = 0.0
        self._calibration: Calibration | None = None

    def add(self, odometer: Odometer, state: TrackingState, calibration: Calibration | None) -> None:
        self._states[state] += 1
        self._calibration, self._ambiguity = calibration or self._calibration, float(odometer.scene.ambiguity[0])
        self._frozen = self._frozen + odometer.elapsed * odometer.estimate.frame.free_joints
        if calibration:
            self._rig_share = max(self._rig_share, odometer.scene.view_map.rig_share)
        if (share := odometer.scene.moving_share) > _MOVING_SHARE:
            self._crowded, self._moving_share = (
                self._crowded + min(odometer.elapsed, _LASTING / 4),
                max(self._moving_share, share),
            )

    def findings(self) -> Iterator[Finding]:
        yield from calibration_findings(self._rig, self._calibration) if self._calibration else ()
        if frozen := [
            joint.name for joint, seconds in zip(self._rig.joints, self._frozen, strict=True) if seconds > _LASTING
        ]:
            yield Finding(
                "frozen_encoder",
                f"The reading of {' and '.join(frozen)} stood still for {self._frozen.max():.1f} s while the camera "
                "turned, so the images stood in for it. Check the encoder's wiring and its driver.",
            )
        if self._rig_share > _RIG_SHARE:
            yield Finding(
                "rig_in_view",
                f"About {self._rig_share:.0%} of the view moves with the rig, as its own deck or bonnet does, and was "
                "left out. Aim the cameras clear of it, or give --left-mask and --right-mask.",
            )
        if self._crowded > _LASTING:
            yield Finding(
                "moving_object",
                f"Something that moved filled up to {self._moving_share:.0%} of a view, for {self._crowded:.1f} s in "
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
