"""The landmarks of a whole run, each tied to a keyframe so that it follows later corrections of the path."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import contains
from binocular_ego.estimator.map_points import MapPoints
from binocular_ego.geometry.cloud import Cloud
from binocular_ego.messages import Trajectory

MAX_LANDMARKS = 100_000  # Past this, every second one is dropped, so that memory stays flat.
_MAX_PARTS = 1000


class LandmarkMap:
    def __init__(self) -> None:
        self._parts: list[MapPoints] = []
        self._count = 0
        self._stride = 1

    def add(self, points: MapPoints) -> None:
        self._parts.append(_thinned(points, self._stride))
        self._count += len(self._parts[-1])
        if self._count > MAX_LANDMARKS or len(self._parts) > _MAX_PARTS:
            thinning = 2 if self._count > MAX_LANDMARKS else 1
            self._parts = [_thinned(MapPoints.concatenate(self._parts), thinning)]
            self._stride = thinning * self._stride
            self._count = len(self._parts[0])

    def cloud(self, keyframes: Trajectory, in_window: MapPoints | None = None) -> Cloud:
        if not (parts := self._parts + ([] if in_window is None else [_thinned(in_window, self._stride)])):
            return Cloud(np.zeros((0, 3)))
        rows = MapPoints.concatenate(parts)
        rows = rows[contains(keyframes.stamps, rows.keyframes)]
        placed = keyframes.poses[keyframes.stamps.searchsorted(rows.keyframes)]
        turns = placed[:, :3, :3]
        points = (turns @ rows.points[:, :, None])[:, :, 0] + placed[:, :3, 3]
        return Cloud(points, turns @ rows.covariances @ turns.swapaxes(1, 2))


def _thinned(points: MapPoints, stride: int) -> MapPoints:
    return points[np.arange(0, len(points), stride)]
