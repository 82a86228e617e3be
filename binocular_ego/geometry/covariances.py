"""A pose's (6, 6) covariance: moved to another pose or into other axes, compared, and used as a gate."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses

POSE_GATE = float(chdtri(6, 0.001))  # A pose's chi-squared exceeds this once in a thousand times.


def carried(covariance: Array, start: Array, end: Array) -> Array:
    """The covariance of the pose `end`, if that is tied to the pose `start`."""
    carry = poses.carry_tangents(end[:3, 3] - start[:3, 3])
    return carry @ covariance @ carry.T


def turned(covariance: Array, pose: Array) -> Array:
    """From the pose's own axes to its parent's."""
    turn = poses.rotate_tangents(pose[:3, :3])
    return turn @ covariance @ turn.T


def excess(covariance: Array, other: Array) -> Array:
    """What must be added to the other so that it is in no direction the smaller: their difference's positive part."""
    variances, axes = np.linalg.eigh(covariance - other)
    return np.asarray(axes * np.maximum(variances, 0.0) @ axes.T)
