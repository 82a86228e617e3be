"""The unknowns at each frame, and the cameras' poses that follow from them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import Array, Rows
from binocular_ego.compiled import brief, inlined
from binocular_ego.geometry import poses, rotations
from binocular_ego.rig.calibration import DELAY, MOUNTS, OFFSETS
from binocular_ego.rig.rig import Rig

FREE_JOINT = 10.0  # The standard deviation of a reading that says nothing.
SKEW = slice(-6, None)
JOINTS = slice(0, -6)


@dataclass(frozen=True, eq=False)
class Frames(Rows):
    """K frames of a rig with n joints. A frame's unknowns are its pose, then its extras.

    Attributes:
        poses: (K, 4, 4) of the body when the left image was taken.
        extras: (K, n + 6) corrections to the joint readings, then the skew: the body's motion to the right image.
        extra_means, extra_sigmas: (K, n + 6) what is expected of the extras. One with a sigma of zero is no unknown.
        readings, speeds: (K, 2, n) of the joints, at each image's time.
        links, link_sigmas: (K, 4, 4) and (K, 6) the expected motion from the frame before.
    """

    stamps: Array
    poses: Array
    extras: Array
    extra_means: Array
    extra_sigmas: Array
    readings: Array
    speeds: Array
    links: Array
    link_sigmas: Array

    def moved(self, steps: Array) -> Frames:
        return replace(self, poses=poses.plus(self.poses, steps[:, :6]), extras=self.extras + steps[:, 6:])

    def joints(self, calibration: Array) -> Array:
        """(K, 2, n) the best estimate of the joints at each image's time."""
        return self.readings + self.speeds * calibration[DELAY] + calibration[OFFSETS] + self.extras[:, None, JOINTS]


def with_joints_free(frame: Frames, joints: Array, corrections: Array) -> Frames:
    """One frame in which the chosen joints' readings count for nothing, and start from these corrections."""
    extras, sigmas = frame.extras.copy(), frame.extra_sigmas.copy()
    extras[0, JOINTS][joints], sigmas[0, JOINTS][joints] = corrections[joints], FREE_JOINT
    return replace(frame, extras=extras, extra_sigmas=sigmas)


def view_poses(rig: Rig, frames: Frames, calibration: Array) -> tuple[Array, Array]:
    """The (2K, 4, 4) cameras' poses, left then right, and their Jacobians on a frame and then the calibration."""
    count, joints = len(frames), frames.joints(calibration)
    cameras = np.zeros((2 * count, 4, 4))
    jacobians = np.zeros((2 * count, 6, 6 + frames.extras.shape[1] + len(calibration)))
    skews, mounts = poses.from_vector(frames.extras[:, SKEW]), rotations.exp(calibration[MOUNTS].reshape(2, 3))
    for side, chain in enumerate(rig.chains):
        on_body, by_joints = chain.poses_and_jacobians(joints[:, side])
        _place(side, frames.poses, skews, on_body, by_joints, mounts, frames.speeds, cameras, jacobians, np.eye(4))
    return cameras, jacobians


@brief
def _place(
    side: int, bodies: Array, skews: Array, on_body: Array, by_joints: Array, mounts: Array, speeds: Array,
    cameras: Array, jacobians: Array, moved: Array,
) -> None:  # fmt: skip
    n = by_joints.shape[2]
    skew, offsets, mount = 6 + n, 12 + n, 12 + 2 * n + 3 * side
    for k in range(len(bodies)):
        camera, jacobian, body = cameras[2 * k + side], jacobians[2 * k + side], bodies[k]
        if side == 1:
            _product(bodies[k], skews[k], moved)
            body = moved
        _product(body, on_body[k], camera)
        for i in range(3):
            jacobian[i, i] = jacobian[3 + i, 3 + i] = 1.0
            x, y, z = camera[i, 0], camera[i, 1], camera[i, 2]
            for j in range(3):
                # For a small rotation vector, the mean of the axes before and after it is its Jacobian.
                turned = x * mounts[side, 0, j] + y * mounts[side, 1, j] + z * mounts[side, 2, j]
                jacobian[3 + i, mount + j] = (camera[i, j] + turned) / 2
                camera[i, j] = turned
                jacobian[i, skew + j] = side * bodies[k, i, j]
                jacobian[3 + i, skew + 3 + j] = side * (bodies[k, i, j] + body[i, j]) / 2
        for j in range(3):
            _add_swing(jacobian, 3 + j, camera, bodies[k])
            _add_swing(jacobian, skew + 3 + j, camera, body)
        for j in range(n):
            for row in range(6):
                i, top = row % 3, row - row % 3
                value = 0.0
                for axis in range(3):
                    value += body[i, axis] * by_joints[k, top + axis, j]
                jacobian[row, 6 + j] = jacobian[row, offsets + j] = value
                jacobian[row, -1] += value * speeds[k, side, j]


@inlined
def _product(left: Array, right: Array, out: Array) -> None:
    for i in range(4):
        for j in range(4):
            out[i, j] = left[i, 0] * right[0, j] + left[i, 1] * right[1, j] + left[i, 2] * right[2, j]
        out[i, 3] += left[i, 3]


@inlined
def _add_swing(jacobian: Array, column: int, camera: Array, pivot: Array) -> None:
    """The camera's translation when it turns about the pivot's origin, at the rate in that column."""
    for i in range(3):
        a, b = (i + 1) % 3, (i + 2) % 3
        lever_a, lever_b = camera[a, 3] - pivot[a, 3], camera[b, 3] - pivot[b, 3]
        jacobian[i, column] += jacobian[3 + a, column] * lever_b - jacobian[3 + b, column] * lever_a
