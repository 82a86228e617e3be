"""One frame's unknowns, and what is expected of them before its rays are fitted."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.blocks import Block
from binocular_ego.estimator.factors.joint import FREE_JOINT
from binocular_ego.estimator.observations import JointReadings
from binocular_ego.estimator.state import ENCODER_DELAY, JOINT_ERRORS, POSE, VELOCITY, State, Steps
from binocular_ego.estimator.views import joints_at
from binocular_ego.messages import Tracks
from binocular_ego.odometry.motion_model import Prediction
from binocular_ego.rig.rig import LEFT, Rig

_SPEED_SPAN = 0.015  # Seconds by which a joint's measured speed lags.


@dataclass(frozen=True, eq=False)
class Frame:
    """Attributes:
    state: of this frame alone, with the window's calibration.
    sigmas: how far each of its blocks may be from what is expected: the joints' readings, and the predicted motion.
    """

    state: State
    readings: JointReadings
    sigmas: Mapping[Block, Array]

    @classmethod
    def predicted(cls, rig: Rig, tracks: Tracks, prediction: Prediction, shared: Mapping[Block, Array]) -> Frame:
        """`shared` has the blocks of the cameras and the rig. Any of a frame are replaced."""
        readings, present = JointReadings.of(tracks), [view.joints.sigmas for view in tracks.views if view]
        # The encoders' delay moves a reading along its speed. That misses part of the bend, and magnifies the noise.
        delay = abs(shared[ENCODER_DELAY].item())
        misses = readings.accelerations[0] * delay * (delay / 2 + _SPEED_SPAN)
        spreads = np.hypot(np.array([present[0], present[-1]]) * math.hypot(1, delay / _SPEED_SPAN), misses)
        joint_sigmas = np.where(rig.chains[LEFT].moved_by, *spreads)
        own = {POSE: prediction.pose[None], VELOCITY: prediction.velocity[None], JOINT_ERRORS: 0 * joint_sigmas[None]}
        sigmas = {POSE: prediction.sigmas, VELOCITY: prediction.velocity_sigmas, JOINT_ERRORS: joint_sigmas}
        return cls(State(np.array([tracks.stamp]), {**shared, **own}), readings, sigmas)

    @property
    def stamp(self) -> int:
        return int(self.state.stamps[0])

    @property
    def pose(self) -> Array:
        return self.state[POSE][0]

    @property
    def joints(self) -> Array:
        """(n,) the best estimate of the joints at the frame's stamp."""
        return joints_at(self.state, self.readings)[0][0, LEFT]

    @property
    def joint_errors(self) -> Array:
        return self.state[JOINT_ERRORS][0]

    @property
    def joint_speeds(self) -> Array:
        return self.readings.speeds[0, LEFT]

    @property
    def free_joints(self) -> Array:
        return self.sigmas[JOINT_ERRORS] >= FREE_JOINT

    def moved(self, steps: Steps) -> Frame:
        return replace(self, state=self.state.moved(steps))

    def within(self, pose_sigmas: Array) -> Frame:
        return replace(self, sigmas={**self.sigmas, POSE: pose_sigmas})

    def with_joints_free(self, joints: Array, errors: Array) -> Frame:
        """The chosen joints' readings count for nothing, and their errors start from these."""
        state = self.state.updated({JOINT_ERRORS: np.where(joints, errors, self.state[JOINT_ERRORS])})
        sigmas = {**self.sigmas, JOINT_ERRORS: np.where(joints, FREE_JOINT, self.sigmas[JOINT_ERRORS])}
        return replace(self, state=state, sigmas=sigmas)
