"""Looks through a fence.

Its wires give the strongest corners, and they all look alike. Worse, the coarse levels show only what lies behind, so a
match starts from the background's place and ends on the nearest wire. With the wires painted out, one scene is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import cv2
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.messages import View
from binocular_ego.tracking.camera_tracker import CameraTracker, shared_ids
from binocular_ego.tracking.repeats import repeat_period

_WIDTHS = 0.5, 0.7, 1.0  # Of the period.
_PREFERENCE = 1.25  # For the present painting, since a change ends the tracks. With no lattice in view, for none.
_FEWEST_MATCHES = 24
_WELL_MATCHED = 0.7  # Behind a fence, a smaller share of the tracks is in both cameras.


class WirePainter:
    """It paints out dark lines that are narrower than `width` pixels, or bright ones if that is negative."""

    def __init__(self) -> None:
        self.width = 0

    def painted(self, view: View) -> View:
        return _without_wires(view, self.width)

    def review(
        self, cameras: Sequence[CameraTracker], views: Sequence[View], first_id: int
    ) -> list[CameraTracker] | None:
        """Looks for a fence, or for its end. If the width changes, it gives both cameras' new tracks."""
        present = self.width
        if not present and len(shared_ids(cameras)) >= _WELL_MATCHED * len(cameras[0].tracks):
            return None
        started = cache(partial(_started, cameras, views, first_id))
        self.width = _best_width(present, started(0)[0] if present else cameras[0], started)
        return None if self.width == present else started(self.width)


def _without_wires(view: View, width: int) -> View:
    if not width:
        return view
    size = abs(width), abs(width)
    image = cv2.morphologyEx(view.image, cv2.MORPH_CLOSE if width > 0 else cv2.MORPH_OPEN, np.ones(size, np.uint8))
    return replace(view, image=cv2.blur(cv2.blur(image, size), size))  # Each cell leaves steps, which would be tracked.


def _started(cameras: Sequence[CameraTracker], views: Sequence[View], first_id: int, width: int) -> list[CameraTracker]:
    left, right = (camera.restarted(_without_wires(view, width)) for camera, view in zip(cameras, views, strict=True))
    left.detect(first_id)
    right.adopt(left, np.arange(len(left.tracks)), None, False)
    # New tracks are taken to be as noisy as a raw picture, which would end those in a painted one.
    left.tracks.residuals[:], left.tracks.ages[:] = right.tracks.typical_residual(), 1
    return [left, right]


def _best_width(present: int, plain: CameraTracker, started: Callable[[int], Sequence[CameraTracker]]) -> int:
    """The width that lets most tracks be matched across the cameras. Tiles have nothing behind them, and keep 0.

    `plain` has tracks in an unpainted picture. `started` gives both cameras' new tracks for a width.
    """
    image = plain.sight.pyramid[0]
    period = repeat_period(image, plain.tracks.pixels)
    if not (period or present):
        return 0
    sign = 1 if period and _has_dark_wires(image, round(period)) else -1
    widths = [sign * (math.floor(share * period) | 1) for share in _WIDTHS if period]
    preferred = (present or None) if period else 0
    best = max([0, present, *widths], key=lambda width: _merit(started(width)) * _PREFERENCE ** (width == preferred))
    if len(shared_ids(started(best))) >= _FEWEST_MATCHES:
        return best
    return present if period else 0


def _has_dark_wires(image: Array, period: int) -> bool:
    """The wires are alike all over the picture, and what is seen between them is not."""
    cell = np.ones((period, period), np.uint8)
    return bool(cv2.erode(image, cell).std() < cv2.dilate(image, cell).std())


def _merit(cameras: Sequence[CameraTracker]) -> float:
    """The number of matches times their share of the tracks. Where few tracks match, most matches are wrong."""
    return len(shared_ids(cameras)) ** 2 / max(len(cameras[0].tracks), 1)
