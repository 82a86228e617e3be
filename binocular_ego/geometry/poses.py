"""Rigid transforms as (..., 4, 4) matrices, named so that `a_T_b @ b_T_c` is `a_T_c`.

A tangent vector is a translation and then a rotation vector. Unless a name says otherwise it is in the parent's axes
and turns the body about its own origin, which is how ROS defines a pose's covariance.
"""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import rotations


def compose(rotation: Array, translation: Array) -> Array:
    pose = np.zeros((*rotation.shape[:-2], 4, 4))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, 3] = rotation, translation, 1.0
    return pose


def inverse(pose: Array) -> Array:
    transposed = pose[..., :3, :3].swapaxes(-1, -2)
    return compose(transposed, -(transposed @ pose[..., :3, 3:])[..., 0])


def between(world_T_a: Array, world_T_b: Array) -> Array:
    """a_T_b."""
    return inverse(world_T_a) @ world_T_b


def from_vector(vector: Array) -> Array:
    return compose(rotations.exp(vector[..., 3:]), vector[..., :3])


def to_vector(pose: Array) -> Array:
    return np.concatenate([pose[..., :3, 3], rotations.log(pose[..., :3, :3])], axis=-1)


def plus(pose: Array, tangent: Array) -> Array:
    return compose(rotations.exp(tangent[..., 3:]) @ pose[..., :3, :3], pose[..., :3, 3] + tangent[..., :3])


def minus(pose: Array, origin: Array) -> Array:
    """The tangent vector that `plus` adds to `origin` to give `pose`."""
    turn = pose[..., :3, :3] @ origin[..., :3, :3].swapaxes(-1, -2)
    return np.concatenate([pose[..., :3, 3] - origin[..., :3, 3], rotations.log(turn)], axis=-1)


def rotate_tangents(rotation: Array) -> Array:
    """The (..., 6, 6) matrix that rotates both halves of a tangent vector."""
    matrix = np.zeros((*rotation.shape[:-2], 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = rotation
    return matrix


def carry_tangents(lever: Array) -> Array:
    """(..., 6, 6), from a body's tangent to that of a frame fixed to it, `lever` away in the parent's axes."""
    matrix = np.zeros((*lever.shape[:-1], 6, 6)) + np.eye(6)
    matrix[..., :3, 3:] = -rotations.hat(lever)
    return matrix


def normalised(pose: Array) -> Array:
    """The pose with round-off removed from its rotation; long chains of products would amplify it."""
    return compose(rotations.from_quat_xyzw(rotations.quat_xyzw(pose[..., :3, :3])), pose[..., :3, 3])


def bend(path: Array, start: Array, end: Array) -> Array:
    """Moves, scales and then evenly bends a path of (N, 4, 4) poses so that it runs from `start` to `end`."""
    local, goal = between(path[0], path), between(start, end)
    reach = local[-1, :3, 3]
    travelled = np.cumsum(np.linalg.norm(np.diff(local[:, :3, 3], axis=0, prepend=np.zeros((1, 3))), axis=1))
    # A path that ends near its start, or hardly moves, says little about scale.
    slack = (0.05 * travelled[-1]) ** 2 + 1e-6
    local[:, :3, 3] *= (goal[:3, 3] @ reach + slack) / (reach @ reach + slack)
    share = np.linspace(0.0, 1.0, len(path))[:, None]
    return start @ plus(local, share * minus(goal, local[-1]))
