"""The landmarks of a whole run, each tied to a keyframe so that it follows later corrections of the path."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation.bundle import Estimate
from binocular_ego.geometry import poses
from binocular_ego.registration.types import Cloud

MAX_LANDMARKS = 100_000  # Past this, every second one is dropped, so that memory stays flat.
_MAX_DEPTH_ERROR = 0.02
_ROW = np.dtype([("keyframe", np.int64), ("point", np.float32, 3), ("covariance", np.float32, (3, 3))])


class LandmarkMap:
    def __init__(self) -> None:
        self._parts: list[Array] = []
        self._count, self._stride = 0, 1

    def add(self, estimate: Estimate, chosen: Array, frame: int, keyframe: int) -> None:
        """Ties the chosen landmarks of an estimate to one of its frames, which is that keyframe of the run."""
        self._parts.append(_rows(estimate, chosen, frame, keyframe)[:: self._stride].copy())
        self._count += len(self._parts[-1])
        if self._count > MAX_LANDMARKS or len(self._parts) > 1000:
            thinning = 2 if self._count > MAX_LANDMARKS else 1
            self._parts, self._stride = [np.concatenate(self._parts)[::thinning].copy()], thinning * self._stride
            self._count = len(self._parts[0])

    def cloud(self, keyframe_poses: Array, newest: Estimate, frame: int, keyframe: int) -> Cloud:
        """With the landmarks that are still in the window. Covariances are those with the cameras held."""
        rows = np.concatenate(
            [*self._parts, _rows(newest, np.ones(len(newest.fit.points), bool), frame, keyframe)[:: self._stride]]
        )
        placed = keyframe_poses[rows["keyframe"]]
        turns = placed[:, :3, :3]
        return Cloud(
            (turns @ rows["point"][:, :, None])[:, :, 0] + placed[:, :3, 3],
            turns @ rows["covariance"] @ turns.swapaxes(1, 2),
        )


def _rows(estimate: Estimate, chosen: Array, frame: int, keyframe: int) -> Array:
    fit, starts = estimate.fit, estimate.bundle.pattern.starts
    chosen = chosen & (fit.points[:, 3] * np.sqrt(fit.information) > 1 / _MAX_DEPTH_ERROR) & (np.diff(starts) > 2)
    rows = np.zeros(np.count_nonzero(chosen), _ROW)
    if len(rows):
        frame_T_world, counts = poses.inverse(estimate.frames.poses[frame]), np.diff(starts)[chosen]
        # Moving a camera is the same as moving the landmark the other way.
        jacobians = fit.linearisation.by_camera[np.repeat(chosen, np.diff(starts)), :, :3] @ frame_T_world[:3, :3].T
        rows["covariance"] = np.linalg.inv(
            np.add.reduceat(jacobians.swapaxes(1, 2) @ jacobians, np.cumsum(counts) - counts)
        )
        rows["keyframe"], rows["point"] = keyframe, fit.points[chosen] @ frame_T_world[:3].T / fit.points[chosen, 3:]
    return rows
