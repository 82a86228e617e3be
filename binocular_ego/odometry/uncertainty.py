"""The one model of uncertainty: the covariance of the newest pose against an earlier one.

Against the start it is the pose's own, against a second ago it gives the bounds, and against the keyframe before it is
the step that the loops sum.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array, unit
from binocular_ego.estimator.factors.ray import SHARED_ERRORS
from binocular_ego.estimator.state import POSE
from binocular_ego.geometry import poses, rotations
from binocular_ego.geometry.covariances import carried, turned
from binocular_ego.messages import Tracks
from binocular_ego.odometry.odometer import Odometer
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import CalibrationSettings

_IDENTITY = np.eye(3)
_BLUR_MEMORY = 4.0  # Seconds.
_DOUBLING_BLUR = 22.0  # Pixels of blur that double the sigma.


@dataclass(frozen=True, eq=False)
class _PastFrame:
    """An earlier frame.

    Attributes:
        keyframe, keyframe_T_body: the stamp of the keyframe before it, and its pose against that.
        reported: the corrected pose that was given for it.
        covariance: (6, 6) of its pose against its keyframe, in the body's axes.
        slip: as in `Odometry`.
    """

    stamp: int
    keyframe: int
    keyframe_T_body: Array
    reported: Array
    covariance: Array
    slip: Array


@dataclass(frozen=True)
class LengthErrors:
    """What no picture shows, as shares of the straight way between two poses: along it, and on each axis."""

    along: float = 0.0
    on_each_axis: float = 0.0

    @classmethod
    def of(cls, rig: Rig, settings: CalibrationSettings) -> LengthErrors:
        of_framing = rig.framing.length_sigma(rig.cameras[0].focal)
        return cls(
            math.hypot(settings.baseline_sigma, rig.baseline_sigma), math.hypot(settings.length_sigma, of_framing)
        )

    def covariance(self, travel: Array) -> Array:
        return np.asarray(
            self.along**2 * np.outer(travel, travel) + self.on_each_axis**2 * travel.dot(travel) * _IDENTITY
        )

    def restored(self, covariance: Array, travel: Array) -> Array:
        """The (6, 6) covariance from a pose graph, with these errors put back. All places share them, so no loop takes
        them away, though the graph's solution seems to.

        Far from any loop the part on each axis is counted twice. Leaving it out there makes a cropped picture too sure.
        """
        direction = unit(travel + 1e-12)
        squared_length = travel.dot(travel)
        lacking = max(self.along**2 * squared_length - direction @ covariance[:3, :3] @ direction, 0.0)
        result = covariance.copy()
        result[:3, :3] += lacking * np.outer(direction, direction) + self.on_each_axis**2 * squared_length * _IDENTITY
        return result


class Uncertainty:
    def __init__(self, rig: Rig, settings: CalibrationSettings, start: Array, start_covariance: Array) -> None:
        self._start = start
        self._start_covariance = start_covariance
        self._mount_sigma = 0.0 if rig.joints or rig.is_optical else settings.mount_sigma
        self._lengths = LengthErrors.of(rig, settings)
        self._recent: deque[_PastFrame] = deque()
        self._blur = 0.0
        self._frame_covariance = self._previous_frame_covariance = self._coasting_covariance = np.zeros((6, 6))
        self._keyframe_slip = np.zeros(2)

    def observe(self, tracks: Tracks, odometer: Odometer) -> None:
        """Takes each frame, once it is located."""
        blur = max(view.blur for view in tracks.views if view)
        self._blur = max(blur, self._blur * math.exp(-odometer.elapsed / _BLUR_MEMORY))
        self._previous_frame_covariance = self._frame_covariance
        self._frame_covariance = turned(odometer.estimate.covariance, poses.inverse(odometer.motion.pose))
        self._coasting_covariance = (
            self._coasting_covariance if odometer.estimate.found else odometer.estimate.covariance
        )

    def covariance(self, odometer: Odometer, pose: Array) -> Array:
        """Of the newest pose, which is `pose` in the map."""
        travel = pose[:3, 3] - self._start[:3, 3]
        of_frame = turned(self._since_keyframe(odometer), odometer.motion.pose)
        of_frame *= SHARED_ERRORS if odometer.estimate.found else 1.0  # Coasting rests on no rays.
        relative = self._relative(odometer, None, of_frame, np.zeros(2), travel)
        return (
            turned(relative, pose @ poses.inverse(odometer.motion.pose))
            + self._of_rig(travel, pose[:3, :3] @ self._start[:3, :3].T)
            + carried(self._start_covariance, self._start, pose)
        )

    def take_step(self, odometer: Odometer) -> tuple[Array, Array]:
        """Of a new keyframe against the one before, in the window's axes; and of the coasting between them, if any.

        A scene that is recognised after coasting makes the first small, but may have been another that looks the same.
        """
        state, nothing = odometer.window.state, np.zeros((6, 6))
        step = (
            self._relative(odometer, len(state) - 2, nothing, self._keyframe_slip, np.zeros(3))
            if len(state) > 1
            else nothing
        )
        coasted = self._coasting_covariance
        self._coasting_covariance, self._keyframe_slip = nothing, odometer.scene.ambiguity
        return step, coasted

    def twist_covariance(self, odometer: Odometer, twist: Array) -> Array:
        if not odometer.elapsed:
            return np.diag(odometer.motion.accelerations**2)
        covariance = (self._frame_covariance + self._previous_frame_covariance) / odometer.elapsed**2
        covariance[:3, :3] += odometer.window.depth_sigma**2 * np.outer(twist[:3], twist[:3])
        return covariance + self._of_rig(twist[:3], _IDENTITY)

    def drift_bounds(self, odometer: Odometer, reported: Array) -> tuple[float, float]:
        """The distances within which the last second's translation is right 19 times in 20: as given, and refined.

        Takes each frame's corrected pose.
        """
        window, state, end_pose = odometer.window, odometer.window.state, odometer.motion.pose
        start = self._a_second_ago(odometer, reported)
        first = int(state.stamps.searchsorted(start.keyframe))
        given = poses.between(start.reported, reported)
        start_pose = state[POSE][first] @ start.keyframe_T_body
        if state.stamps[first] != start.keyframe:
            start_pose = end_pose @ poses.inverse(given)
        world_travel, start_T_end = (end_pose - start_pose)[:3, 3], poses.between(start_pose, end_pose)
        travel = start_T_end[:3, 3]

        of_frames = carried(turned(start.covariance, start_pose), start_pose, end_pose)
        of_frames += turned(self._since_keyframe(odometer), end_pose)
        # The window's part is of the time since a keyframe, which is not quite that second.
        share = max(odometer.motion.stamp - start.stamp, SECOND) / max(
            odometer.motion.stamp - state.stamps[first], SECOND / 20
        )
        relative = self._relative(odometer, first, of_frames, start.slip, world_travel, share)
        covariance = (turned(relative, poses.inverse(start_pose)) + self._of_rig(travel, start_T_end[:3, :3]))[:3, :3]
        # Until the next keyframe, the window says nothing of this second's scale. The given poses never gain from it.
        of_scale = self._inflation * window.scale_sigma**2 * np.outer(travel, travel)
        # The corrections of the last second are errors of the given poses that are known.
        jump = given[:3, 3] - travel
        live = covariance + of_scale + np.outer(jump, jump)
        return _radius(live), _radius(covariance + of_scale * (first == len(state) - 1))

    def _relative(
        self, odometer: Odometer, row: int | None, of_frames: Array, slip: Array, travel: Array, share: float = 1.0
    ) -> Array:
        """(6, 6) of the newest pose against a keyframe's row, or the origin if that is None, in the window's axes.

        It leaves out the rig's own errors. `of_frames` is the covariance that frames between keyframes add. `slip` is
        the motion ambiguity at that earlier time, and `travel` is the translation since then.
        """
        seen = share * odometer.window.motion_covariance(row, odometer.motion.pose) + of_frames
        # Following a moving object leaves no residual. Slips add up as lengths, so the steps' variances must sum to the
        # square of their total: each is a difference of squares.
        shift, turn = (odometer.scene.ambiguity**2 - slip**2) / 3
        return np.asarray(self._inflation * seen + np.diag([shift + turn * (travel @ travel)] * 3 + [turn] * 3))

    def _since_keyframe(self, odometer: Odometer) -> Array:
        """Of the newest pose, in its own axes. Once a frame that coasted is a keyframe, the window has that part."""
        is_in_window = not odometer.estimate.found and odometer.motion.stamp == odometer.window.state.stamps[-1]
        return self._frame_covariance * (not is_in_window)

    def _of_rig(self, travel: Array, turn: Array) -> Array:
        """(6, 6) of a motion, from what no picture shows: the baseline, and how a fixed pair sits on its base."""
        by_mount = np.concatenate([rotations.hat(travel), turn - _IDENTITY]) * self._mount_sigma
        covariance = by_mount.dot(by_mount.T)
        covariance[:3, :3] += self._lengths.covariance(travel)
        return covariance

    def _a_second_ago(self, odometer: Odometer, reported: Array) -> _PastFrame:
        state, motion, recent = odometer.window.state, odometer.motion, self._recent
        keyframe_T_body = poses.between(state[POSE][-1], motion.pose)
        recent.append(
            _PastFrame(
                motion.stamp,
                int(state.stamps[-1]),
                keyframe_T_body,
                reported,
                self._since_keyframe(odometer),
                odometer.scene.ambiguity,
            )
        )
        while len(recent) > 1 and recent[1].stamp <= motion.stamp - SECOND:
            recent.popleft()
        return recent[0]

    @property
    def _inflation(self) -> float:
        """The factor on a covariance for recent motion blur, whose errors are alike from frame to frame."""
        return (1 + self._blur / _DOUBLING_BLUR) ** 2


def _radius(covariance: Array) -> float:
    """Treats the squared error as a scaled chi-squared of equal mean and variance, by Wilson and Hilferty's formula."""
    total = float(covariance.trace()) + 1e-30
    spread = 2 * float(np.vdot(covariance, covariance)) / total**2 / 9
    return float(np.sqrt(total * (1 - spread + 1.645 * math.sqrt(spread)) ** 3))
