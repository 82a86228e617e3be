"""The first look: past whatever stands close in front, since that may be a person and not the scene."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from binocular_ego.arrays import SECOND, Array, perpendicular, unit
from binocular_ego.gaze.outlook import Outlook

_CLOSE = 1.7  # Within this many metres, one or two people can fill much of a view.
_CLOSE_SHARE = 0.3  # With a larger share of the tracks that close, the estimate may rest on a person.
_MOVING_SHARE = 0.2
_STEP = 0.35  # Radians by which the cameras aim above where they look.
_OVER_HEADS = 0.55  # The elevation at which they look over people's heads (rad).
_TEXTURE = 15  # Tracks in the leading third of a view.
_ASIDE = 0.9  # Radians: past a person at arm's length, while both cameras can still measure distance.
_TO_THE_FLOOR = -0.9  # The slope of a look at the floor close by.
_TIMEOUT = SECOND  # For each of the two looks.


class Opening:
    """Turns both cameras together, so that they measure what lies behind, and the ego-motion can weigh the two.

    They rise first. If it is blank up there, they turn down to the floor. If the estimate still rests on something
    close, they also look past its side.
    """

    def __init__(self) -> None:
        self._began = 0
        self._is_rising = self._is_over = False
        self._aside: Array | None = None

    def aim(self, outlooks: Sequence[Outlook], up: Array, stamp: int) -> Array | None:
        """The homogeneous point to turn to, or None once the planner may take over."""
        self._began = self._began or stamp
        self._is_over |= stamp - self._began > _TIMEOUT or (self._is_rising and len(outlooks) < 2)
        if self._is_over:
            return None
        self._is_rising |= _rests_on_close(outlooks) if stamp == self._began else _sees_motion(outlooks)
        if not self._is_rising:
            return None
        axis = unit(np.sum([each.axis for each in outlooks], axis=0))
        if self._aside is None and all(_can_rise(outlook, up) for outlook in outlooks):
            rise = min(_STEP, _OVER_HEADS + 0.1 - np.arcsin(axis @ up))
            return outlooks[0].point_along(unit(axis + rise * unit(perpendicular(up, axis))), 1 / (2 * _CLOSE))
        is_blank_above = axis @ up < np.sin(_OVER_HEADS)
        if self._aside is None and ((is_close := _rests_on_close(outlooks)) or is_blank_above):
            slope = _TO_THE_FLOOR if is_blank_above else _STEP
            self._aside = _past_the_side(outlooks, axis, up, _ASIDE if is_close else 0.0, slope)
            self._began = stamp
        aside = self._aside
        self._is_over = aside is None or not any(_is_textured_towards(each, each.ray_to(aside)) for each in outlooks)
        return None if self._is_over else aside


def _close_landmarks(outlook: Outlook) -> Array:
    return outlook.still & (outlook.inverse_depths > 1 / _CLOSE)


def _rests_on_close(outlooks: Sequence[Outlook]) -> bool:
    close = np.concatenate([_close_landmarks(outlook) for outlook in outlooks])
    return bool(close.sum() > _CLOSE_SHARE * len(close))


def _sees_motion(outlooks: Sequence[Outlook]) -> bool:
    moving = np.concatenate([outlook.moving for outlook in outlooks])
    return bool(moving.sum() > _MOVING_SHARE * len(moving))


def _past_the_side(outlooks: Sequence[Outlook], axis: Array, up: Array, turn: float, slope: float) -> Array:
    """A point that is so many radians to the side that has fewer of the close landmarks."""
    ahead = unit(perpendicular(axis, up))
    leftwards = np.cross(up, ahead)
    lean = sum(np.sum(each.rays[_close_landmarks(each)] @ leftwards) for each in outlooks)
    ray = np.cos(turn) * ahead - np.copysign(np.sin(turn), lean) * leftwards
    return outlooks[0].point_along(unit(ray + slope * up), 1 / (2 * _CLOSE))


def _can_rise(outlook: Outlook, up: Array) -> bool:
    return bool(outlook.axis @ up < np.sin(_OVER_HEADS)) and _is_textured_towards(outlook, up)


def _is_textured_towards(outlook: Outlook, direction: Array) -> bool:
    """A turn towards a blank surface would only lose the tracks that there are."""
    across = unit(perpendicular(direction, outlook.axis) + 1e-9)
    # What seems to move may be the scene, but only while the estimate rests on something close.
    rays = outlook.rays if outlook.typical > 1 / _CLOSE else outlook.rays[~outlook.moving]
    return bool(np.count_nonzero(rays @ across > outlook.eye.half_view / 4) >= _TEXTURE)
