"""How a real head differs from its description."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array

# The parts of the vector: each joint's zero offset, each camera's mounting rotation, and the encoders' delay.
OFFSETS, MOUNTS, DELAY = slice(0, -7), slice(-7, -1), slice(-1, None)


@dataclass(frozen=True, eq=False)
class Calibration:
    """(n + 7,) values and their standard deviations.

    A joint's true angle at time t is its reading at t + delay, plus its offset. A camera's true axes are those of its
    optical frame, turned by its mounting rotation vector.
    """

    values: Array
    sigmas: Array

    @classmethod
    def nominal(cls, joints: int) -> Calibration:
        return cls(np.zeros(joints + 7), np.zeros(joints + 7))
