"""Tells a camera that has frozen from one that rests."""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.messages import StereoFrame

_STRIDE = 7
_ALIVE = 0.25  # Noise or motion changes at least this share of the pixels.


class Repeats:
    """A real sensor's noise never repeats, but a simulator's camera may have none, and a blank picture shows none.

    So a repeat is a fault if that camera's last two pictures differed nearly all over, or if the other's do now.
    """

    def __init__(self) -> None:
        self._pictures = [np.zeros(0), np.zeros(0)]
        self._was_alive = [False, False]

    def frozen(self, frame: StereoFrame) -> list[bool]:
        """Of each camera, for each frame in turn."""
        changes = [math.nan, math.nan]
        for side, view in enumerate(frame.views):
            if view:
                before, self._pictures[side] = self._pictures[side], view.image[::_STRIDE, ::_STRIDE].copy()
                if before.size and before.min() < before.max():
                    changes[side] = np.count_nonzero(before != self._pictures[side]) / before.size
                self._was_alive[side] = changes[side] > _ALIVE if changes[side] > 0 else self._was_alive[side]
        return [changes[side] == 0 and (self._was_alive[side] or changes[1 - side] > _ALIVE) for side in range(2)]
