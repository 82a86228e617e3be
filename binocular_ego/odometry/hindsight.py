"""Mends a start that followed a moving object, once the scene behind it has taken over."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.odometry.handover import Handover

_START = 4 * SECOND
_STEADY = 3 * SECOND // 2  # For so long an object is trusted to have kept its velocity. The body need not have.


class Hindsight:
    def __init__(self) -> None:
        self._stamps: list[int] = []
        self._path: list[Array] = []

    def review(self, stamp: int, step: Array, handover: Handover | None) -> Array | None:
        """Takes each frame with the step that led to it. Gives the (N, 4, 4) path so far, if that has changed."""
        if self._stamps and stamp - self._stamps[0] > _START:
            return None
        self._stamps.append(stamp)
        self._path.append(self._path[-1] @ step if self._path else step)
        if handover is None or handover.odds < 1 or handover.until - handover.since > _STEADY:
            return None
        path, misled = np.array(self._path), np.clip(self._stamps, handover.since, handover.until) - handover.since
        path[:, :3, 3] += np.outer(misled / SECOND, handover.velocity[:3])
        self._path = list(path)
        return path
