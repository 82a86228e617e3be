"""Where an inertial measurement unit sits on the rig."""

from __future__ import annotations

from dataclasses import dataclass

from binocular_ego.rig.chain import Chain

STANDARD_GRAVITY = 9.80665


@dataclass(frozen=True, eq=False)
class Imu:
    """`chain` runs from the body to its axes, through any of the rig's joints.

    `delay` is how much later it stamps an instant than the cameras do, as far as that was known before the run (s).
    """

    chain: Chain
    frame: str
    delay: float = 0.0
