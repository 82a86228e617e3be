"""Tells a camera that has frozen from one that rests."""

from __future__ import annotations

from collections import deque

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.messages import StereoFrame
from binocular_ego.rig.rig import Rig

_STRIDE = 7
_PLAY = 0.03  # Radians that a joint's reading may change by while its camera stays still.
_RESAMPLING = 0.6  # Squared grey levels by which a patch of a noise-free picture may miss its template.
_ROUND_OFF = 0.01  # The same, for a template that was cut from this very picture.


class FrozenPictures:
    """Noise never repeats, but a simulator's camera may have none. So a repeat is a fault only if that camera has
    shown noise, or must have moved: by its joints, or with the other camera of a fixed pair."""

    def __init__(self, rig: Rig) -> None:
        self._chains = rig.chains
        self._is_fixed_pair = not rig.joints
        self._distinct = [deque[Array](maxlen=3), deque[Array](maxlen=3)]
        self._joints = np.zeros((2, len(rig.joints)))

    def frozen(self, frame: StereoFrame, residuals: list[Array]) -> list[bool]:
        """Takes each frame in turn, with each camera's template residuals in the frame before."""
        repeats, has_moved = [False, False], [False, False]
        for side, (view, pictures) in enumerate(zip(frame.views, self._distinct, strict=True)):
            if view:
                picture = view.image[::_STRIDE, ::_STRIDE].astype(np.float32)
                repeats[side] = bool(pictures and np.ptp(picture) and np.array_equal(picture, pictures[-1]))
                if not repeats[side]:
                    has_moved[1 - side] |= bool(
                        self._is_fixed_pair and pictures and _differ_all_over(picture, pictures[-1])
                    )
                    self._joints[side] = view.joints.positions
                    pictures.append(picture)
                turns = self._chains[side].gearing @ (view.joints.positions - self._joints[side])
                has_moved[side] |= bool((np.abs(turns) > _PLAY).any())
        return [repeats[side] and (has_moved[side] or self._has_noise(side, residuals[side])) for side in range(2)]

    def _has_noise(self, side: int, residuals: Array) -> bool:
        if len(self._distinct[side]) < 3 or not _differ_all_over(self._distinct[side][1], self._distinct[side][2]):
            return False
        first, second, third = self._distinct[side]
        step, whole = np.var(third - second), np.var(third - first)
        if step < np.var(third) / 100:  # It hardly moved. Noise then changes no more in two steps than in one.
            return bool(whole < 1.5 * step)
        fitted = residuals[residuals > _ROUND_OFF]  # A patch that is its own template says nothing of the noise.
        return bool(len(fitted) and np.percentile(fitted, 5) > _RESAMPLING)


def _differ_all_over(one: Array, other: Array) -> bool:
    return bool(2 * np.count_nonzero(one != other) > np.count_nonzero((one > 0) & (one < 255)))
