"""How a real head differs from its description."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses
from binocular_ego.messages import JointReading
from binocular_ego.rig.chain import Chain

Named = Mapping[str, Array]
# Where each part stands in the stored vector, and its rows.
_PARTS = {"joint_offsets": (slice(0, -7), 1), "mount": (slice(-7, -1), 2), "encoder_delay": (slice(-1, None), 1)}


@dataclass(frozen=True, eq=False)
class Calibration:
    """(n + 7,) values and their standard deviations: the joints' offsets, the cameras' mounts, the encoders' delay.

    A joint's true angle at time t is its reading at t + delay, plus its offset. A camera's true axes are those of its
    optical frame, turned by its mounting rotation vector.
    """

    values: Array
    sigmas: Array

    @classmethod
    def nominal(cls, joints: int) -> Calibration:
        return cls(np.zeros(joints + 7), np.zeros(joints + 7))

    @classmethod
    def of_named(cls, values: Named, sigmas: Named) -> Calibration:
        return cls(*(np.concatenate([each[name].ravel() for name in _PARTS]) for each in (values, sigmas)))

    def named(self) -> tuple[Named, Named]:
        """The values and the sigmas by name, each with a row for each camera, or one for the rig."""
        values, sigmas = (
            {name: each[part].reshape(rows, len(each[part]) // rows) for name, (part, rows) in _PARTS.items()}
            for each in (self.values, self.sigmas)
        )
        return values, sigmas

    def placement(self, chain: Chain, side: int) -> Callable[[JointReading], Array]:
        """From a reading of the joints to where one camera truly is on the body."""
        values = self.named()[0]
        offsets, delay = values["joint_offsets"][0], values["encoder_delay"].item()
        mounted = chain.extended(poses.from_vector(np.append(np.zeros(3), values["mount"][side])))
        return lambda reading: mounted.pose(reading.positions + delay * reading.speeds + offsets)
