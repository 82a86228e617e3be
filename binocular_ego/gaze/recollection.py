"""Draws the gaze of a head that is lost or unsure towards what the map remembers."""

from __future__ import annotations

from collections import deque

import numpy as np

from binocular_ego.arrays import SECOND, Array, unit

_PATIENCE, _MEMORY = (
    3 * SECOND // 2,
    8 * SECOND,
)  # A direction is given up after the one, and tried again after the other.
_ELSEWHERE = 0.4  # What any other direction is still worth.


class Recollection:
    """Attributes:
    points: (N, 3) in the odometry frame. There are none while the pose is sure.
    """

    def __init__(self) -> None:
        self.points = np.zeros((0, 3))
        self._looks: deque[tuple[int, Array]] = deque()

    def observe(self, stamp: int, axes: list[Array]) -> None:
        """Takes the directions in which the cameras look."""
        self._looks.extend((stamp, axis) for axis in axes)
        while self._looks and (not len(self.points) or self._looks[0][0] < stamp - _MEMORY):
            self._looks.popleft()

    def liking(self, axes: Array, centre: Array, half_view: float) -> Array | float:
        """From 0 to 1 for each of (M, 3) directions."""
        if not (self._looks and len(self.points)):
            return 1.0
        rays, near, now = unit(self.points - centre), np.cos(half_view), self._looks[-1][0]
        tried = np.array([axis for stamp, axis in self._looks if stamp < now - _PATIENCE]).reshape(-1, 3)
        fresh = rays[~(rays @ tried.T > np.cos(half_view / 2)).any(axis=1)]
        if not len(fresh):
            return 1.0
        closeness = np.clip((axes @ fresh.T - near) / (1 - near), 0.0, 1.0)
        return _ELSEWHERE + (1 - _ELSEWHERE) * np.minimum(closeness.sum(axis=1) / max(len(fresh) / 6, 1.0), 1.0)
