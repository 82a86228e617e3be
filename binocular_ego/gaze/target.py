"""The point that one camera is after, and how far it has got."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.gaze.outlook import Outlook
from binocular_ego.messages import NO_TRACK, Fixation, FixationState

_ARRIVED_PIXELS = 3.0
_ARRIVED_ANGLE = 0.06  # Radians from its target within which a camera counts as near.
_SETTLING = SECOND * 4 // 10  # After being near for so long, a gaze shift ends even if the target is not centred.
_MAX_SHIFT = 2 * SECOND


@dataclass(frozen=True, eq=False)
class Target:
    """Attributes:
    point: homogeneous, in the odometry frame.
    near: when the camera first came close to it.
    offset: its track's distance from the image's centre, in pixels.
    angle: how far the camera has still to turn.
    """

    track: int
    point: Array
    state: FixationState
    since: int
    seen: int
    near: int | None = None
    offset: float = math.nan
    angle: float = math.pi

    def followed(self, outlook: Outlook, stamp: int) -> Target:
        """The same target, brought up to date with what its camera sees."""
        row = outlook.row_of(self.track)
        target = self if row is None else replace(self, point=outlook.point(row), seen=stamp)
        angle = math.acos(min(outlook.nearest_axis(target.point) @ outlook.axis, 1.0))
        offset = math.acos(min(outlook.ray_to(target.point) @ outlook.axis, 1.0)) * outlook.eye.camera.focal
        near = self.near or (stamp if angle < _ARRIVED_ANGLE or stamp - self.since > _MAX_SHIFT else None)
        has_arrived = row is not None and near and (offset < _ARRIVED_PIXELS or stamp - near > _SETTLING)
        if self.state == FixationState.SHIFTING and has_arrived:
            target = replace(target, state=FixationState.PURSUING, since=stamp)
        return replace(target, near=near, angle=angle, offset=math.nan if row is None else offset)


def described(target: Target | None) -> Fixation:
    if target is None:
        return Fixation(FixationState.HOLDING, NO_TRACK, np.full(3, np.nan), math.nan)
    return Fixation(target.state, target.track, target.point[:3] / max(target.point[3], 1e-3), target.offset)
