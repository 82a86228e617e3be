"""Where a camera was at the time of an observation: body(t) @ chain(joints(t)) @ mount.

That is worked out in full for the time of each image, which covers the skew between the cameras and the encoders'
delay. An observation at another time, such as its row's, goes on from there at the camera's velocity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import brief, inlined
from binocular_ego.estimator.layout import Jacobian
from binocular_ego.estimator.observations import JointReadings, Observations
from binocular_ego.estimator.state import ENCODER_DELAY, JOINT_ERRORS, JOINT_OFFSETS, MOUNT, POSE, VELOCITY, State
from binocular_ego.geometry import poses, rotations
from binocular_ego.geometry.tuples import cross, turned
from binocular_ego.rig.rig import Rig
from binocular_ego.solver.pattern import Pattern


class Rays(NamedTuple):
    """N observations, each in the axes of its view.

    Attributes:
        views: (N,) each one's row in `Views`.
        centres: (N, 3) where the camera was at the observation's own time.
        bearings, weights: as in `ViewTracks`.
    """

    views: Array
    centres: Array
    bearings: Array
    weights: Array


def joints_at(state: State, readings: JointReadings) -> tuple[Array, Array]:
    """(K, 2, n) the joints' positions and speeds at each image's time."""
    delay = state[ENCODER_DELAY]
    speeds = readings.speeds + readings.accelerations * delay / 2
    travel = (readings.speeds + speeds) * delay / 2
    return readings.positions + travel + state[JOINT_OFFSETS] + state[JOINT_ERRORS][:, None], speeds


def view_pattern(state: State, observations: Observations) -> Pattern:
    """Which rows of the state's `Views` see which landmarks."""
    return Pattern(observations.starts(), 2 * state.rows(observations.frames) + observations.cameras, 2 * len(state))


class Views:
    """The V images of a state's frames, two to a frame.

    Attributes:
        poses: (V, 4, 4).
        jacobians: of those poses, on every block that moves them.
    """

    def __init__(self, rig: Rig, state: State, readings: JointReadings) -> None:
        self.state, self._times = state, readings.times.ravel()
        count, (joints, speeds) = len(self._times), joints_at(state, readings)
        frames, cameras = np.divmod(np.arange(count), 2)
        on_body, by_joints = np.empty((count, 4, 4)), np.empty((count, 6, len(rig.joints)))
        for camera, chain in enumerate(rig.chains):
            on_body[camera::2], by_joints[camera::2] = chain.poses_and_jacobians(joints[:, camera])
        self.poses, by_mount = np.zeros((count, 4, 4)), np.zeros((count, 6, 3))
        by_pose, self._by_travel = np.zeros((2, count, 6, 6))
        travels = poses.from_vector(state[VELOCITY][frames] * self._times[:, None])
        _place(
            state[POSE], travels, on_body, rotations.exp(state[MOUNT]), self.poses, by_pose, self._by_travel,
            by_joints, by_mount, np.eye(4),
        )  # fmt: skip
        self._by_delay, rigs = by_joints @ speeds.reshape(count, len(rig.joints), 1), 0 * frames
        self.jacobians: list[Jacobian] = [
            (POSE, frames, by_pose),
            (JOINT_ERRORS, frames, by_joints),
            (JOINT_OFFSETS, rigs, by_joints),
            (MOUNT, cameras, by_mount),
            (ENCODER_DELAY, rigs, self._by_delay),
        ]
        if self._times.any():
            self.jacobians.append((VELOCITY, frames, self._by_travel * self._times[:, None, None]))

    def rays(self, observations: Observations, rows: Array) -> Rays:
        """The cameras' velocities count as known over the short time from an image to one of its observations."""
        lags, centres = observations.times - self._times[rows], np.zeros((len(rows), 3))
        if not lags.any():
            return Rays(rows, centres, observations.bearings, observations.weights)
        twists = self._by_travel @ np.repeat(self.state[VELOCITY], 2, axis=0)[:, :, None] + self._by_delay
        travels = (twists.reshape(-1, 2, 3) @ self.poses[:, :3, :3])[rows] * lags[:, None, None]
        turns = rotations.exp(-travels[:, 1])
        bearings = (observations.bearings[:, None] @ turns)[:, 0]
        return Rays(rows, travels[:, 0].copy(), bearings, observations.weights @ turns)


@brief
def _place(
    bodies: Array, travels: Array, on_body: Array, mounts: Array, cameras: Array, by_pose: Array, by_travel: Array,
    by_joints: Array, by_mount: Array, moved: Array,
) -> None:  # fmt: skip
    """`by_joints` comes in the body's axes, and leaves in the world's."""
    for v in range(len(cameras)):
        camera, body, mount = cameras[v], bodies[v // 2], mounts[v % 2]
        _product(body, travels[v], moved)
        _product(moved, on_body[v], camera)
        for i in range(3):
            by_pose[v, i, i] = by_pose[v, 3 + i, 3 + i] = 1.0
            x, y, z = camera[i, 0], camera[i, 1], camera[i, 2]
            for j in range(3):
                # For a small rotation vector, the mean of the axes before and after it is its Jacobian.
                mounted = x * mount[0, j] + y * mount[1, j] + z * mount[2, j]
                by_mount[v, 3 + i, j], camera[i, j] = (camera[i, j] + mounted) / 2, mounted
                by_travel[v, i, j], by_travel[v, 3 + i, 3 + j] = body[i, j], (body[i, j] + moved[i, j]) / 2
        for j in range(3, 6):
            _add_swing(by_pose[v], j, camera, body)
            _add_swing(by_travel[v], j, camera, moved)
        for j in range(by_joints.shape[2]):
            for top in (0, 3):
                rates = by_joints[v, top:]
                rates[0, j], rates[1, j], rates[2, j] = turned(moved, (rates[0, j], rates[1, j], rates[2, j]))


@inlined
def _product(left: Array, right: Array, out: Array) -> None:
    for i in range(4):
        for j in range(4):
            out[i, j] = left[i, 0] * right[0, j] + left[i, 1] * right[1, j] + left[i, 2] * right[2, j]
        out[i, 3] += left[i, 3]


@inlined
def _add_swing(jacobian: Array, j: int, camera: Array, pivot: Array) -> None:
    """The camera's translation when it turns about the pivot's origin, at the rate in column j."""
    lever = (camera[0, 3] - pivot[0, 3], camera[1, 3] - pivot[1, 3], camera[2, 3] - pivot[2, 3])
    jacobian[0, j], jacobian[1, j], jacobian[2, j] = cross((jacobian[3, j], jacobian[4, j], jacobian[5, j]), lever)
