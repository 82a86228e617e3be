"""How wrong the motion over the last second may be."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains
from binocular_ego.estimation.landmarks import MIN_ESTABLISHED
from binocular_ego.estimation.layout import OLDEST
from binocular_ego.estimation.window import Window
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry, Tracks

_BLUR_MEMORY, _DOUBLING_BLUR = 4.0, 22.0  # Seconds, and pixels.
# The parts of the error are not independent. These weights on their standard deviations were fitted in simulation.
_FRAMES, _WINDOW, _REFINED_SCALE, _LIVE_SCALE = 0.5, 1.25, 0.25, 0.6
_TURNING_SCALE, _OVERLAP_MEMORY = 2.3, 10 * SECOND  # A scale that comes from turning alone is less sure than it seems.


@dataclass(frozen=True, eq=False)
class _Sample:
    """One frame.

    Attributes:
        keyframe, keyframe_T_body: the stamp of the keyframe that it hangs from, and where.
        reported: the corrected pose that was given for it.
        covariance: (6, 6) of its pose against its keyframe, in the body's axes.
    """

    odometry: Odometry
    keyframe: int
    keyframe_T_body: Array
    reported: Array
    covariance: Array


class DriftMeter:
    def __init__(self, length_sigma: float) -> None:
        self._length_sigma = length_sigma
        self._recent: deque[_Sample] = deque()
        self._blur, self._overlapped_at = 0.0, -math.inf

    def add(self, tracks: Tracks, odometry: Odometry, window: Window, pose: Array, reported: Array) -> Array:
        """`pose` is in the window's coordinates. Returns the frame's covariance against its keyframe."""
        elapsed = (odometry.stamp - self._recent[-1].odometry.stamp) / SECOND if self._recent else 0.0
        blur = max(view.blur for view in tracks.views if view)
        self._blur = max(blur, self._blur * math.exp(-elapsed / _BLUR_MEMORY))
        left, right = tracks.views
        if left and right and np.count_nonzero(contains(left.ids, right.ids)) >= MIN_ESTABLISHED:
            self._overlapped_at = odometry.stamp
        # The twist is the difference of two such poses.
        covariance = odometry.twist_covariance * elapsed**2 / 2
        hung = poses.between(window.frames.poses[-1], pose)
        self._recent.append(_Sample(odometry, int(window.frames.stamps[-1]), hung, reported, covariance))
        while len(self._recent) > 1 and self._recent[1].odometry.stamp <= odometry.stamp - SECOND:
            self._recent.popleft()
        return covariance

    def bounds(self, window: Window) -> tuple[float, float]:
        """The distances within which the last second's translation is right 19 times in 20: as given, and refined."""
        start, end, frames = self._recent[0], self._recent[-1], window.frames
        first = max(int(np.searchsorted(frames.stamps, start.keyframe)), OLDEST)
        end_pose, start_pose = frames.poses[-1] @ end.keyframe_T_body, frames.poses[first] @ start.keyframe_T_body
        given = poses.between(start.reported, end.reported)
        if frames.stamps[first] != start.keyframe:
            start_pose = end_pose @ poses.inverse(given)
        start_T_end, start_R_window = poses.between(start_pose, end_pose), start_pose[:3, :3].T
        travel, turn = start_T_end[:3, 3], start_T_end[:3, :3]

        carry = poses.carry_tangents(travel)[:3]
        of_frames = carry @ start.covariance @ carry.T + turn @ end.covariance[:3, :3] @ turn.T
        span = max(end.odometry.stamp - start.odometry.stamp, SECOND)
        share = span / max(end.odometry.stamp - frames.stamps[first], SECOND / 20)
        of_window = share * start_R_window @ window.motion_covariance(first, end_pose)[:3, :3] @ start_R_window.T
        of_scale = window.scale_sigma**2 * np.outer(travel, travel)
        common = _FRAMES**2 * of_frames + _WINDOW**2 * (of_window + of_scale * (first == len(frames) - 1))
        if end.odometry.stamp - self._overlapped_at > _OVERLAP_MEMORY:
            of_scale = _TURNING_SCALE**2 * of_scale
        refined, live = (self.inflation * (common + weight**2 * of_scale) for weight in (_REFINED_SCALE, _LIVE_SCALE))
        of_rig = self._length_sigma**2 * (travel @ travel) * np.eye(3)
        # The corrections of the last second are errors of the given poses that are known.
        jump, slip = given[:3, 3] - travel, max(float(end.odometry.slip[0] - start.odometry.slip[0]), 0.0)
        return _radius(live + of_rig + np.outer(jump, jump)) + slip, _radius(refined + of_rig) + slip

    @property
    def inflation(self) -> float:
        """The factor on a covariance for recent motion blur, whose errors are alike from frame to frame."""
        return (1 + self._blur / _DOUBLING_BLUR) ** 2


def _radius(covariance: Array) -> float:
    """Treats the squared error as a scaled chi-squared of equal mean and variance, by Wilson and Hilferty's formula."""
    total = float(np.trace(covariance)) + 1e-30
    spread = 2 * float(np.sum((covariance / total) ** 2)) / 9
    return float(np.sqrt(total * (1 - spread + 1.645 * np.sqrt(spread)) ** 3))
