"""The whole path, with what later frames revealed carried back to earlier ones."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation.frames import Frames
from binocular_ego.estimation.layout import OLDEST
from binocular_ego.estimation.prior import Conditional
from binocular_ego.geometry import poses

_OPEN_KEYFRAMES = 300  # Older ones are settled for good, which keeps memory flat.


class Smoother:
    def __init__(self) -> None:
        self._conditionals: list[Conditional] = []
        self._settled = np.eye(4)[None]  # Ends with the first keyframe that is still open.

    def retire(self, conditional: Conditional, window: Frames, calibration: Array) -> None:
        self._conditionals.append(conditional)
        if len(self._conditionals) > _OPEN_KEYFRAMES:
            closing = _OPEN_KEYFRAMES // 3
            self._settled = self.keyframe_poses(window, calibration)[: len(self._settled) + closing]
            del self._conditionals[:closing]

    def keyframe_poses(self, window: Frames, calibration: Array) -> Array:
        """Of every keyframe so far, relative to the first."""
        past = len(self._conditionals)
        # The origin stands just before the frames that are resolved, as it did in each conditional's window.
        path, extras = (
            np.concatenate([np.zeros((past, *known.shape[1:])), known]) for known in (window.poses, window.extras)
        )
        for index in reversed(range(past)):
            conditional = self._conditionals[index]
            given = slice(index + OLDEST, index + OLDEST + len(conditional.anchor.frames))
            frame = conditional.resolved(path[given], extras[given], calibration)
            path[index], extras[index] = path[index + OLDEST], extras[index + OLDEST]
            path[index + OLDEST], extras[index + OLDEST] = frame.poses[0], frame.extras[0]
        return np.concatenate([self._settled[:-1], self._settled[-1] @ poses.between(path[OLDEST], path[OLDEST:])])


def fill_in(odometry: Array, keyframes: list[int], keyframe_poses: Array) -> Array:
    """Bends (N, 4, 4) odometry through the poses at the rows `keyframes`. Rows before the first are left unset."""
    path = np.empty_like(odometry)
    for index, (start, end) in enumerate(pairwise(keyframes)):
        path[start : end + 1] = poses.bend(odometry[start : end + 1], keyframe_poses[index], keyframe_poses[index + 1])
    path[keyframes[-1] :] = keyframe_poses[-1] @ poses.between(odometry[keyframes[-1]], odometry[keyframes[-1] :])
    return path
