"""Recent wheel odometry, as velocities of the body."""

from __future__ import annotations

from collections import Counter, deque

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.rig.rig import Rig
from binocular_ego.sensors.events import WheelEvent

UNKNOWN_WHEEL_FRAME = (
    "wheel odometry messages were left out, because nothing fixes their child_frame_id to the cameras' body. Add "
    "that frame to the URDF or to /tf_static."
)
_REACH = SECOND // 2
_IMPOSSIBLE_TWIST = 1000.0


class WheelHistory:
    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._twists: deque[tuple[int, Array]] = deque(maxlen=512)
        self._used: int | None = None

    def add(self, event: WheelEvent, rig: Rig) -> None:
        if not all(abs(value) < _IMPOSSIBLE_TWIST for value in event.twist):
            return
        if (body_T_wheels := rig.fixed_frame(event.frame)) is None:
            self._counts["wheel_messages_in_unknown_frame"] += 1
            return
        linear, angular = np.reshape(event.twist, (2, 3)) @ body_T_wheels[:3, :3].T
        self._twists.append((event.stamp, np.append(linear + np.cross(body_T_wheels[:3, 3], angular), angular)))

    def twist(self, stamp: int) -> Array | None:
        """The mean since the last call, or else the newest if it is fresh."""
        recent = [(when, twist) for when, twist in self._twists if stamp - _REACH < when <= stamp]
        since = [twist for when, twist in recent if self._used is None or when > self._used]
        self._used = stamp
        return np.mean(since or [recent[-1][1]], axis=0) if recent else None
