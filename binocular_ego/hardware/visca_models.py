"""What the makers' manuals say of each VISCA camera. Pairs are of pan and tilt, in the camera's own degrees."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from binocular_ego.arrays import Array


class Model(NamedTuple):
    """`speeds` has the degrees a second of each speed code, from 1 up."""

    counts_per_degree: tuple[float, float]
    lowest: tuple[float, float]
    highest: tuple[float, float]
    speeds: tuple[Array, Array]


def even_speeds(pan: float, tilt: float, tilt_codes: int = 0x14) -> tuple[Array, Array]:
    """Up to these. Where a camera's codes are finer at the slow end, it is slower than this says, and so safe."""
    return np.linspace(0, pan, 0x18 + 1)[1:], np.linspace(0, tilt, tilt_codes + 1)[1:]


def speed_code(speeds: Array, limit: float) -> int:
    """The fastest that keeps to a limit in radians a second, or the slowest."""
    return max(int(speeds.searchsorted(math.degrees(limit) + 1e-6)), 1)


_D100_SPEEDS = np.array([
    2, 2.4, 3, 3.7, 4.7, 6.1, 7.4, 9.1, 11, 14, 18, 22, 27, 34, 42, 52, 65, 81, 100, 125, 155, 190, 240, 300,
])  # fmt: skip
MODELS = {
    "evi-d30": Model((8.8, 12.0), (-100, -25), (100, 25), even_speeds(80, 50)),
    "evi-d70": Model((13.33, 13.33), (-170, -30), (170, 90), even_speeds(100, 90, 0x17)),
    "evi-d100": Model((14.4, 14.4), (-100, -25), (100, 25), (_D100_SPEEDS, _D100_SPEEDS[:0x14])),
}
