"""A pose that never jumps."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array, lengths
from binocular_ego.geometry import poses

_MAX_SHARE = 0.25  # Of the step that a correction is added to: more would be a jump.
_UNNOTICED = 0.002  # Metres or radians in one step.


def approach(pose: Array, best: Array, step: Array) -> Array:
    """The pose, as much nearer to the best estimate as the step that led to it can hide."""
    gap = poses.minus(best, pose).reshape(2, 3)
    allowed = _MAX_SHARE * lengths(poses.to_vector(step).reshape(2, 3)) + _UNNOTICED
    shares = allowed / np.maximum(lengths(gap), allowed)
    return poses.plus(pose, (gap * shares[:, None]).ravel())
