"""The unknowns, as named blocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.blocks import Block, DirectionBlock, Owner, PoseBlock

# The body at the frame's stamp, and its velocity in its own axes.
POSE = PoseBlock("pose", Owner.FRAME, 6, lengths=3)
VELOCITY = Block("velocity", Owner.FRAME, 6, lengths=3)
# What the calibrated readings of this frame miss.
JOINT_ERRORS = Block("joint_errors", Owner.FRAME, None)
JOINT_SPEED_ERRORS = Block("joint_speed_errors", Owner.FRAME, None)
# The body at the start. It stays in the state, so that later knowledge can correct the whole path.
ORIGIN = PoseBlock("origin", Owner.RIG, 6, lengths=3)
# The calibration, as `rig.calibration` defines it.
JOINT_OFFSETS = Block("joint_offsets", Owner.RIG, None)
MOUNT = Block("mount", Owner.CAMERA, 3)
ENCODER_DELAY = Block("encoder_delay", Owner.RIG, 1)
JOINT_GAINS = Block("joint_gains", Owner.RIG, None)
JOINT_BACKLASH = Block("joint_backlash", Owner.RIG, None)
LENS = Block("lens", Owner.CAMERA, 6)
READOUT = Block("readout", Owner.CAMERA, 1)
CAMERA_SKEW = Block("camera_skew", Owner.RIG, 1)
# The rest join the state when their sensor first reports. The IMU's velocity is in the body's axes. A sample is
# corrected by a 3 x 3 matrix for each sensor, less the identity, which holds the mount's turn and the gains.
IMU_VELOCITY = Block("imu_velocity", Owner.FRAME, 3, lengths=3)
IMU_BIASES = Block("imu_biases", Owner.FRAME, 6)
STAMP_ERROR = Block("stamp_error", Owner.FRAME, 1)  # How much later than its stamp the frame was taken.
GRAVITY = DirectionBlock("gravity", Owner.RIG, 3)
IMU_AXES = Block("imu_axes", Owner.RIG, 18)
IMU_DELAY = Block("imu_delay", Owner.RIG, 1)
IMU_LEVER = Block("imu_lever", Owner.RIG, 3)
# The shares by which the wheels' ways and turns fall short, the turn that a metre adds, and their frame's rotation.
WHEELS = Block("wheels", Owner.RIG, 6)

IMU_BLOCKS = (IMU_VELOCITY, IMU_BIASES, STAMP_ERROR, GRAVITY, IMU_AXES, IMU_DELAY, IMU_LEVER)
CALIBRATION = (MOUNT, LENS, READOUT, CAMERA_SKEW, JOINT_OFFSETS, JOINT_GAINS, JOINT_BACKLASH, ENCODER_DELAY)
BLOCKS = (POSE, VELOCITY, JOINT_ERRORS, JOINT_SPEED_ERRORS, ORIGIN, *CALIBRATION, *IMU_BLOCKS, WHEELS)

Steps = Mapping[Block, Array]
_LEAST_EXTENT = 0.02  # Motion shorter than this says nothing about scale (m).


@dataclass(frozen=True, eq=False)
class State:
    """Each block's values have a row for each owner. A frame is known by its stamp, and frames are in order of time."""

    stamps: Array
    values: Mapping[Block, Array]

    def __getitem__(self, block: Block) -> Array:
        return self.values[block]

    def __len__(self) -> int:
        return len(self.stamps)

    def rows(self, stamps: Array) -> Array:
        return self.stamps.searchsorted(stamps)

    def frames(self, rows: Array | slice) -> State:
        """Some of the frames, with all that the cameras and the rig own."""
        values = {block: each[rows] if block.owner is Owner.FRAME else each for block, each in self.values.items()}
        return State(self.stamps[rows], values)

    def updated(self, values: Mapping[Block, Array]) -> State:
        return State(self.stamps, {**self.values, **values})

    def moved(self, steps: Steps) -> State:
        return self.updated({block: block.plus(self[block], step) for block, step in steps.items()})

    def transformed(self, new_T_old: Array) -> State:
        return self.updated({block: block.transformed(each, new_T_old) for block, each in self.values.items()})

    def scaled(self, factor: float, first: int = 0) -> State:
        """With the body's path from that row on larger by this factor. The origin is scaled only with the whole."""
        values = {block: self[block].copy() for block in (POSE, ORIGIN, VELOCITY)}
        for block in (POSE,) if first else (POSE, ORIGIN):
            values[block][first:, :3, 3] += (factor - 1) * (self[block][first:, :3, 3] - self[POSE][first, :3, 3])
        values[VELOCITY][first:, :3] *= factor
        return self.updated(values)

    def extended(self, other: State) -> State:
        """With the blocks that only the other has. Those of a frame start at zero."""
        return self.updated(
            {
                block: np.zeros((len(self), each.shape[1])) if block.owner is Owner.FRAME else each
                for block, each in other.values.items()
                if block not in self.values
            }
        )

    @staticmethod
    def concatenate(parts: Sequence[State]) -> State:
        """The frames of all the parts, with the last one's cameras and rig."""
        parts = [part if len(part.values) == len(parts[-1].values) else part.extended(parts[-1]) for part in parts]
        values = {
            block: np.concatenate([part[block] for part in parts]) if block.owner is Owner.FRAME else last
            for block, last in parts[-1].values.items()
        }
        return State(np.concatenate([part.stamps for part in parts]), values)

    def extent(self, rows: Array | slice = slice(None)) -> tuple[float, Array]:
        """A length that grows with those frames' scale, and the (K, 3) gradient of its logarithm on their positions.

        The oldest position counts as held.
        """
        positions = self[POSE][rows, :3, 3]
        offsets = positions - positions[0]
        square = float(np.vdot(offsets, offsets)) + _LEAST_EXTENT**2
        return square**0.5, offsets / square
