"""Whether the policy auto should move the head at all.

What the pictures say of the pose grows with the number of tracks, so the best view can add at most
log(wanted / present) to the log of that information. Moving takes some away, through blur, the shutter, backlash and
tracks that are lost. So the head holds still for as long as no view could make up for that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from binocular_ego.arrays import SECOND, contains
from binocular_ego.gaze.outlook import Outlook
from binocular_ego.gaze.pursuit import looseness
from binocular_ego.messages import Odometry

_COST = math.log(1.8)  # Of moving, for a head with encoders. Joints that are only commanded double it.
# If so much of a view moves for so long, the views must part before something fills both. A shutter that has not yet
# been learnt makes as much seem to move, but only briefly.
_MOVING_SHARE = 0.08
_MOVING_DURATION = 6 * SECOND // 10
_CALM = 2 * SECOND  # For so long a view must have been good enough, before a moving head stops there.


class Rest:
    def __init__(self, wanted_tracks: int) -> None:
        self._wanted = wanted_tracks
        self._is_holding = True
        self._good_since: float = math.inf
        self._clear_at: int | None = None

    def interrupt(self) -> None:
        self._is_holding = False
        self._good_since = math.inf

    def holds(self, outlooks: Sequence[Outlook], odometry: Odometry, traffic: float) -> bool:
        """Takes each frame."""
        present = min(len(outlook.view.ids) for outlook in outlooks)
        cost_factor = 2 if looseness(odometry) > 1 else 1
        moving = max(np.count_nonzero(outlook.moving) / max(len(outlook.moving), 1) for outlook in outlooks)
        # Cameras that hold still measure the scale only if their views overlap.
        overlaps = np.count_nonzero(contains(outlooks[0].view.ids, outlooks[-1].view.ids)) > present / 4
        if (moving < _MOVING_SHARE and overlaps) or self._clear_at is None:
            self._clear_at = odometry.stamp
        must_move = odometry.stamp - self._clear_at > cost_factor * _MOVING_DURATION or (
            traffic > _MOVING_SHARE and not self._is_holding
        )
        if math.log(self._wanted / max(present, 1)) > cost_factor * _COST or must_move:
            self.interrupt()
        else:
            self._good_since = min(self._good_since, odometry.stamp)
            self._is_holding |= bool(odometry.stamp - self._good_since > _CALM and overlaps)
        return self._is_holding
