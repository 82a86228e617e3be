"""Catches a rig whose description the images contradict, before it yields a confident wrong trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.errors import RigError
from binocular_ego.geometry import rotations
from binocular_ego.messages import JointReading
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import LEFT, RIGHT, Rig
from binocular_ego.tracking.camera_tracker import CameraTracker
from binocular_ego.tracking.epipolar import OUT_OF_TRUE

_DISPARITY_PERIOD = 5
_LATE_STAMP = 0.05  # Seconds.
_MIN_FOLLOWED = 15
_MIN_STEPS = 8
_LONGER_THAN_A_GLITCH = 6
_MIN_TURN = 0.03  # Radians of change in the joints' motion, summed in squares, that make a verdict possible.
# In one frame. If one camera's encoders freeze while both turn, the readings also differ unseen, but by less.
_IMPLAUSIBLE_TURN = 0.15
_SWAP_CURE = "Swap the image topics (--left-topic, --right-topic) or folders, or correct the rig's description."


class RigCheck:
    """Each test stops for good once the rig has passed it."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._frames = rig, 0
        self._disparity_passed = False
        self._joints_passed = not rig.joints
        self._body_R_cameras: Array | None = None
        self._last_turns: Array | None = None
        self._moments = np.zeros((2, 2))
        self._steps = self._turning_steps = 0

    def update(self, cameras: Sequence[CameraTracker], joints: JointReading, shared: int) -> None:
        if not self._disparity_passed and self._frames % _DISPARITY_PERIOD == 0 and _is_steady(joints):
            self._check_disparity(self._as_described(cameras, LEFT), self._as_described(cameras, RIGHT), shared)
        if not self._joints_passed:
            self._check_joints(cameras)
        self._frames += 1

    def _as_described(self, cameras: Sequence[CameraTracker], side: int) -> CameraTracker:
        """Self-calibration would explain a swap away."""
        camera, known = copy(cameras[side]), self._rig.calibration or Calibration.nominal(len(self._rig.joints))
        camera.calibrate(known.camera(self._rig.cameras[side], side), known.placement(self._rig.chains[side], side))
        return camera

    def _check_disparity(self, left: CameraTracker, right: CameraTracker, shared: int) -> None:
        """A swapped pair sees everything beyond infinity."""
        rows = np.arange(len(left.tracks))
        beyond = right.match(left, rows, beyond_infinity=True)[0]
        if shared < 30 and len(beyond) < 30:
            return
        # Distant points match either way, and say nothing.
        before = right.match(left, rows)[0]
        against, support = len(np.setdiff1d(beyond, before)), len(np.setdiff1d(before, beyond))
        self._disparity_passed = support > max(20, 3 * against)
        if against > max(20, 0.1 * len(rows), 4 * support):
            raise RigError(
                f"The cameras look swapped: {against} points match between the images only as if they lay behind the "
                f"cameras, and {support} as if in front. {_SWAP_CURE}"
            )

    def _check_joints(self, cameras: Sequence[CameraTracker]) -> None:
        """Compares how the cameras turn against each other, as the joints say and as the images say.

        The body's own rotation is common to both and cancels. The flow from its translation changes slowly, so the
        comparison is of changes from one frame to the next.
        """
        before, self._body_R_cameras = self._body_R_cameras, np.array([c.sight.body_T_camera[:3, :3] for c in cameras])
        if before is None or min(len(camera.followed_bearings[0]) for camera in cameras) < _MIN_FOLLOWED:
            self._last_turns = None
            return
        read = rotations.log(self._body_R_cameras @ before.swapaxes(1, 2))
        pairs = [camera.followed_bearings for camera in cameras]
        seen = (before @ rotations.log(rotations.nearest(np.array([old.T @ new for old, new in pairs])))[..., None])[
            ..., 0
        ]
        turns = np.array([read[LEFT] - read[RIGHT], seen[LEFT] - seen[RIGHT]])
        if self._last_turns is not None:
            self._moments += (turns - self._last_turns) @ (turns - self._last_turns).T
            self._steps += 1
        self._last_turns = turns
        self._turning_steps = self._turning_steps + 1 if np.linalg.norm(turns[0]) > _IMPLAUSIBLE_TURN else 0
        (read_power, product), (_, seen_power) = self._moments
        if self._steps < _MIN_STEPS or read_power < _MIN_TURN**2:
            return
        gain, correlation = product / read_power, product / np.sqrt(read_power * seen_power + 1e-300)
        self._joints_passed = correlation > 0.8 and gain > 0.6
        if correlation < -0.7 and gain < -0.5:
            raise RigError(
                "The cameras look swapped: each image turns as the other camera's joints say, or the joints' signs are "
                f"reversed. {_SWAP_CURE}"
            )
        lasting = self._turning_steps >= _LONGER_THAN_A_GLITCH
        if lasting and abs(gain) < 0.05 and seen_power < 0.01 * read_power and read_power > (3 * _MIN_TURN) ** 2:
            raise RigError(
                "The joint readings change far more than the images turn: they look like degrees. Publish them in "
                "radians."
            )


def _is_steady(joints: JointReading) -> bool:
    """During a gaze shift, a stamp that is late turns the cameras far enough to pass for a swap."""
    travels = [joints.shifted(seconds) - joints.positions for seconds in (-_LATE_STAMP, _LATE_STAMP)]
    return bool((np.abs(travels) < OUT_OF_TRUE / 2).all())
