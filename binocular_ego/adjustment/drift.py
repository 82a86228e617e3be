"""How wrong the motion over the last second may be."""

from __future__ import annotations

from collections import deque

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.estimation.layout import OLDEST
from binocular_ego.estimation.window import Window
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry


class DriftMeter:
    def __init__(self) -> None:
        self._recent: deque[tuple[Odometry, Array]] = deque()

    def frame_covariance(self, odometry: Odometry) -> Array:
        """Of one frame's pose against its keyframe, in the odometry's axes. The twist is the difference of two such."""
        elapsed = (odometry.stamp - self._recent[-1][0].stamp) / SECOND if self._recent else 0.0
        turn = poses.rotate_tangents(odometry.pose[:3, :3])
        self._recent.append((odometry, turn @ odometry.twist_covariance @ turn.T * elapsed**2 / 2))
        while len(self._recent) > 1 and self._recent[1][0].stamp <= odometry.stamp - SECOND:
            self._recent.popleft()
        return self._recent[-1][1]

    def bound(self, window: Window, pose: Array, window_R_odom: Array) -> float:
        """The distance within which the last second's translation is right 19 times in 20. `pose` is the window's."""
        (start, at_start), (end, at_end), stamps = self._recent[0], self._recent[-1], window.frames.stamps
        first = max(int(np.searchsorted(stamps, start.stamp, "right")) - 1, OLDEST)
        travel = end.pose[:3, 3] - start.pose[:3, 3]
        carry = poses.carry_tangents(travel)[:3]
        covariance = carry @ at_start @ carry.T + at_end[:3, :3]
        share = min(SECOND / max(end.stamp - stamps[first], 1), 1.0)
        covariance += share * window_R_odom.T @ window.motion_covariance(first, pose)[:3, :3] @ window_R_odom
        covariance += window.scale_sigma**2 * np.outer(travel, travel) * (first == len(stamps) - 1)
        return _radius(covariance)


def _radius(covariance: Array) -> float:
    """Treats the squared error as a scaled chi-squared of equal mean and variance, by Wilson and Hilferty's formula."""
    total = float(np.trace(covariance)) + 1e-30
    spread = 2 * float(np.sum((covariance / total) ** 2)) / 9
    return float(np.sqrt(total * (1 - spread + 1.645 * np.sqrt(spread)) ** 3))
