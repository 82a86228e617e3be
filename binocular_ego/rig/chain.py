"""Forward kinematics from the body to one camera."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import brief, inlined


@dataclass(frozen=True, eq=False)
class Chain:
    """J moving joints, each between two fixed transforms.

    Attributes:
        links: (J + 1, 4, 4) the fixed transforms before, between and after the joints.
        axes: (J, 6) each joint's unit motion: a slide or a turn.
        gearing: (J, n) each joint's travel per unit of each of the rig's n readings.
    """

    links: Array
    axes: Array
    gearing: Array

    @classmethod
    def fixed(cls, body_T_camera: Array, readings: int = 0) -> Chain:
        return cls(np.array([body_T_camera], dtype=float), np.zeros((0, 6)), np.zeros((0, readings)))

    @cached_property
    def moved_by(self) -> Array:
        """(n,) which of the rig's readings move this camera."""
        return np.asarray(self.gearing.any(axis=0))

    def extended(self, camera_T_new: Array) -> Chain:
        return Chain(np.array([*self.links[:-1], self.links[-1] @ camera_T_new]), self.axes, self.gearing)

    def pose(self, joints: Array) -> Array:
        """(n,) readings -> body_T_camera."""
        return self.poses_and_jacobians(joints[None])[0][0]

    def poses_and_jacobians(self, joints: Array) -> tuple[Array, Array]:
        """(K, n) readings -> (K, 4, 4) body_T_camera, and its (K, 6, n) derivatives in the body's axes."""
        poses = np.repeat(self.links[:1], len(joints), axis=0)
        jacobians = np.zeros((len(joints), 6, len(self.axes)))
        if not len(self.axes):
            return poses, np.zeros((len(joints), 6, joints.shape[1]))
        _walk(self.links, self.axes, joints @ self.gearing.T, poses, jacobians, np.eye(4))
        return poses, jacobians @ self.gearing


@brief
def _walk(links: Array, axes: Array, travels: Array, poses: Array, jacobians: Array, motion: Array) -> None:
    for k in range(len(poses)):
        pose, jacobian = poses[k], jacobians[k]
        for j in range(len(axes)):
            for row in range(3):
                for column in range(3):
                    jacobian[row, j] += pose[row, column] * axes[j, column]
                    jacobian[3 + row, j] += pose[row, column] * axes[j, 3 + column]
            _add_lever(jacobian, j, pose, -1.0)
            _joint_motion(axes[j], travels[k, j], motion)
            _multiply(pose, motion)
            _multiply(pose, links[j + 1])
        for j in range(len(axes)):
            _add_lever(jacobian, j, pose, 1.0)


@inlined
def _add_lever(jacobian: Array, j: int, pose: Array, sign: float) -> None:
    """Adds the joint's axis crossed with the pose's position to the translation rows."""
    for row in range(3):
        a, b = (row + 1) % 3, (row + 2) % 3
        jacobian[row, j] += sign * (jacobian[3 + a, j] * pose[b, 3] - jacobian[3 + b, j] * pose[a, 3])


@inlined
def _joint_motion(axis: Array, travel: float, motion: Array) -> None:
    angle = travel if axis[3] != 0 or axis[4] != 0 or axis[5] != 0 else 0.0
    sine, cosine = math.sin(angle), math.cos(angle)
    for row in range(3):
        a, b = (row + 1) % 3, (row + 2) % 3
        motion[row, row] = cosine + (1 - cosine) * axis[3 + row] * axis[3 + row]
        motion[row, a] = (1 - cosine) * axis[3 + row] * axis[3 + a] - sine * axis[3 + b]
        motion[row, b] = (1 - cosine) * axis[3 + row] * axis[3 + b] + sine * axis[3 + a]
        motion[row, 3] = travel * axis[row]


@inlined
def _multiply(pose: Array, right: Array) -> None:
    for row in range(3):
        x, y, z = pose[row, 0], pose[row, 1], pose[row, 2]
        for column in range(3):
            pose[row, column] = x * right[0, column] + y * right[1, column] + z * right[2, column]
        pose[row, 3] += x * right[0, 3] + y * right[1, 3] + z * right[2, 3]
