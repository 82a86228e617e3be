"""Catches joint readings that the images contradict: reversed, of the other camera, or in degrees.

Each way to read the joints says how the cameras turn on the body. What is left of the turn that the images show is the
body's own, which is the same for both cameras and changes slowly. So are the flows from its translation.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.findings import Finding
from binocular_ego.geometry import rotations
from binocular_ego.rig.rig import Rig
from binocular_ego.tracking.camera_tracker import CameraTracker
from binocular_ego.tracking.faults import Repair, RigFault

SWAP_CURE = "Swap the image topics (--left-topic, --right-topic) or folders, or correct the rig's description."
_MIN_FOLLOWED, _MIN_STEPS = 15, 8
_MIN_TURN = 0.03  # Radians of change in the joints' motion, summed in squares, that make a verdict possible.
_CLEAR = 3.0  # How many times more a wrong way must leave unexplained.
_BODY_WEIGHT = 0.1  # Of a change in the turn that both cameras share, which may be the body's.
_LONGER_THAN_A_GLITCH = 6
# In one frame. If one camera's encoders freeze while both turn, the readings also differ unseen, but by less.
_IMPLAUSIBLE_TURN = 0.15
_MOST_COMBINED = 6  # With more joints than this, only one at a time is taken for reversed.


class JointCheck:
    """It stops for good once the description has beaten every other way."""

    def __init__(self, rig: Rig) -> None:
        self._rig, count = rig, len(rig.joints)
        every = (
            itertools.product([1, -1], repeat=count)
            if count <= _MOST_COMBINED
            else 1 - 2 * np.eye(count + 1, count, -1)
        )
        self._signs = np.array(list(every), float)
        self.is_passed = not count
        self._body_R_cameras: Array | None = None
        self._last: Array | None = None
        # For each way, then for swapped cameras: what it leaves unexplained, and how much of that the description does.
        self._costs, self._scopes = np.zeros((2, len(self._signs) + 1))
        self._powers, self._steps, self._turning_steps, self._evidence = np.zeros(2), 0, 0, 0.0

    def update(self, cameras: Sequence[CameraTracker], joints: Sequence[Array]) -> None:
        """`joints` has their positions at each camera's image, if that is new."""
        self._measure(cameras, joints)
        if self._steps >= _MIN_STEPS:
            self._judge()

    def _measure(self, cameras: Sequence[CameraTracker], joints: Sequence[Array]) -> None:
        if len(joints) < 2:
            self._body_R_cameras = None
            return
        turns = np.array(
            [c.poses_and_jacobians(self._signs * q)[0] for c, q in zip(self._rig.chains, joints, strict=True)]
        )
        before, now = self._body_R_cameras, np.concatenate([turns, turns[::-1, :1]], axis=1)[..., :3, :3]
        self._body_R_cameras = now
        if before is None or min(len(camera.followed_bearings[0]) for camera in cameras) < _MIN_FOLLOWED:
            self._last = None
            return
        seen = rotations.nearest(np.array([old.T @ new for old, new in (each.followed_bearings for each in cameras)]))
        of_body = rotations.log((before @ seen[:, None] @ now.swapaxes(2, 3)).reshape(-1, 3, 3)).reshape(2, -1, 3)
        read, seen = rotations.log(now[:, 0] @ before[:, 0].swapaxes(1, 2)), rotations.log(seen)
        self._turning_steps = self._turning_steps + 1 if np.linalg.norm(read[0] - read[1]) > _IMPLAUSIBLE_TURN else 0
        last, self._last = self._last, np.concatenate([of_body, read[:, None], seen[:, None]], axis=1)
        if last is not None:
            changes, self._steps = self._last - last, self._steps + 1
            self._costs += _power(changes[:, :-2])
            self._scopes += _power(changes[:, :-2] - changes[:, :1])
            self._powers += np.sum(changes[:, -2:] ** 2, axis=(0, 2))

    def _judge(self) -> None:
        read, seen = self._powers
        if self._turning_steps >= _LONGER_THAN_A_GLITCH and seen < 0.01 * read and read > (3 * _MIN_TURN) ** 2:
            raise RigFault(
                Finding(
                    "joint_units",
                    f"The joint readings change {(read / seen) ** 0.5:.0f} times as much as the images turn: they look "
                    "like degrees. Publish them in radians.",
                )
            )
        # If a way is right, it explains as much as it differs from the description by. If it is wrong, it adds that.
        verdicts = (self._costs[0] - self._costs) / np.maximum(self._scopes, _MIN_TURN**2)
        self.is_passed = bool((verdicts[1:] < -0.5).all())
        # Among ways that are about as good, that with the fewest reversed joints.
        flips = np.append(np.sum(self._signs < 0, axis=1), 1)
        best = int(np.argmin(self._costs * (1 + flips / 10)))
        # Readings that are early or late look reversed for a frame or two, when a joint sets off.
        is_beaten = verdicts[best] > 0.5 and self._costs[0] > _CLEAR * self._costs[best]
        self._evidence = self._evidence + np.log(self._costs[0] / (self._costs[best] + 1e-12)) if is_beaten else 0.0
        if self._evidence < _LONGER_THAN_A_GLITCH * np.log(_CLEAR):
            return
        if best == len(self._signs):
            raise RigFault(
                Finding(
                    "swapped_cameras",
                    f"The cameras look swapped: each image turns as the other camera's joints say. {SWAP_CURE}",
                )
            )
        names = tuple(joint.name for joint, sign in zip(self._rig.joints, self._signs[best], strict=True) if sign < 0)
        raise RigFault(Repair(reversed_joints=names))


def _power(changes: Array) -> Array:
    """(W,) from (2, W, 3) changes in the body's turn, by each camera."""
    apart, shared = changes[0] - changes[1], changes[0] + changes[1]
    return np.asarray(np.sum(apart**2 + _BODY_WEIGHT * shared**2, axis=1))
