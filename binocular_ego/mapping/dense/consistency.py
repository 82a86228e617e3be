"""Which poses of a path are known well enough against each other to go into one grid."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array, lengths
from binocular_ego.geometry import poses

_SIGMA, _DRIFT = 0.2, 0.02  # The most that two poses may be unsure by: metres, and a share of their distance.
_REFERENCES = 8


def consistent_poses(positions: Array, covariances: Array) -> Array:
    """Of (N, 3) positions in order of time, with (N, 6, 6) covariances against the start: the largest such set.

    So a start before a blank wall, which leaves every later pose unsure against the first, costs only that start.
    """
    rows = np.arange(len(positions))
    best = np.zeros(len(positions), bool)
    for reference in rows[:: len(rows) // _REFERENCES + 1]:
        earlier, later = np.minimum(rows, reference), np.maximum(rows, reference)
        travel = positions[later] - positions[earlier]
        carry = poses.carry_tangents(travel)[:, :3]
        gained = covariances[later, :3, :3] - carry @ covariances[earlier] @ carry.swapaxes(1, 2)
        # A loop takes variance away. What it took was between the two poses too.
        chosen = np.abs(np.trace(gained, axis1=1, axis2=2)) < (_SIGMA + _DRIFT * lengths(travel)) ** 2
        best = max(best, chosen, key=np.count_nonzero)
    return best
