"""What the estimate shows to be wrong, tallied frame by frame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.diagnostics.calibration_findings import calibration_findings
from binocular_ego.diagnostics.picture_findings import POOR_SHARE, CornerCount
from binocular_ego.findings import Finding
from binocular_ego.messages import TrackingState, Tracks
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import CalibrationSettings

_NOTABLE = 0.06, 0.3, 0.3  # Shares of the view.
_FROZEN_ERROR = 0.05  # Radians by which the pictures must overrule a reading, for its encoder to be reported.
_LASTING = 0.4  # Seconds.


class FrameOutcome(NamedTuple):
    """Attributes:
    rig_share, moving_share, slip: as in `Scene`. The last is in metres.
    joint_errors: (n,) by how much the pictures have overruled each joint's reading.
    has_travelled: as in `Odometer`.
    calibration_covariance: as in `SelfCalibration`.
    """

    state: TrackingState
    elapsed: float
    is_resting: bool
    has_travelled: bool
    rig_share: float
    moving_share: float
    slip: float
    joint_errors: Array
    calibration_covariance: Array


class MotionFindings:
    """The rig is blamed only by frames that had enough corners, and its calibration only after travel."""

    def __init__(self, rig: Rig, settings: CalibrationSettings) -> None:
        self._rig = rig
        self._settings = settings
        self._states = Counter[TrackingState]()
        self._corners = CornerCount()
        self._poor_frames = 0
        self._has_travelled = False
        self._frozen = np.zeros(len(rig.joints))
        self._slip = 0.0
        # For how long much of the view was filled, and how much at most: by what keeps its place on the rig, by that or
        # anything else that moves, and by the latter alone.
        self._seconds, self._shares = np.zeros((2, 3))
        self._travelling = 0.0
        self._calibration: Calibration | None = None
        self._covariance = np.zeros((0, 0))

    @property
    def reveals_calibration(self) -> bool:
        return self._has_travelled and self._is_well_tracked

    @property
    def _is_well_tracked(self) -> bool:
        return self._poor_frames < POOR_SHARE * self._states.total()

    def add(self, tracks: Tracks, outcome: FrameOutcome, calibration: Calibration | None) -> None:
        self._states[outcome.state] += 1
        self._calibration = calibration or self._calibration
        self._covariance = outcome.calibration_covariance
        self._slip = outcome.slip
        self._has_travelled = outcome.has_travelled
        is_found = outcome.state != TrackingState.LOST
        if any(self._corners.poor(tracks)):
            self._poor_frames += is_found  # A frame that was lost has taught nothing, right or wrong.
            return
        self._frozen = np.maximum(self._frozen, np.abs(outcome.joint_errors))
        seconds = min(outcome.elapsed, _LASTING / 3)
        shares = np.array([outcome.rig_share, max(outcome.moving_share, outcome.rig_share), outcome.moving_share])
        self._seconds = self._seconds + (shares > _NOTABLE) * seconds
        self._shares = np.maximum(self._shares, shares)
        self._travelling += seconds * (is_found and not outcome.is_resting)

    def findings(self) -> Iterator[Finding]:
        # What keeps pace with the rig only for a while is a passer-by. At rest, everything does.
        sees_rig = self._has_travelled and bool(self._seconds[0] > max(_LASTING, self._travelling / 2))
        kind = 1 if self._has_travelled and not sees_rig else 2
        seconds = self._seconds[kind]
        share = self._shares[kind]
        found = self._calibration if self.reveals_calibration else None
        yield from calibration_findings(self._rig, found, self._covariance, self._settings, seconds > _LASTING)
        frozen = [
            joint.name for joint, angle in zip(self._rig.joints, self._frozen, strict=True) if angle > _FROZEN_ERROR
        ]
        if frozen and self._is_well_tracked:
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
                f"all. It may have carried the path by {self._slip:.2f} m, which the uncertainty includes. Start "
                "with a clear view, and let the cameras look apart.",
            )
        share = self._states[TrackingState.SCALE_UNKNOWN] / max(self._states.total(), 1)
        if share > 1 / 2 and self._has_travelled:
            cure = "Let the views overlap now and then" if self._rig.joints else "Give both cameras near detail to see"
            yield Finding(
                "scale_unknown",
                f"The scale was unknown in {share:.0%} of the frames, so lengths may be wrong by a common factor. "
                f"{cure}, or vary the rate of turn.",
            )
        if lost := self._states[TrackingState.LOST]:
            yield Finding(
                "lost",
                f"Tracking was lost in {lost} frames, where the pose is a guess. If no other finding says why, add "
                "texture, or slow down.",
            )
