"""A pose that never jumps."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses

_MAX_SHARE = 0.25  # Of the step that a correction is added to: more would be a jump.
_UNNOTICED = 0.002  # Metres or radians in one step.


def approach(pose: Array, step: Array, best: Array) -> Array:
    """The pose after a step, and as much nearer to the best estimate as that step can hide."""
    moved = pose @ step
    gap = poses.minus(best, moved).reshape(2, 3)
    allowed = _MAX_SHARE * np.linalg.norm(poses.to_vector(step).reshape(2, 3), axis=1) + _UNNOTICED
    shares = allowed / np.maximum(np.linalg.norm(gap, axis=1), allowed)
    return poses.plus(moved, (gap * shares[:, None]).ravel())
