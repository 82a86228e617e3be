"""The kinds of quantity that the state is made of."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses, rotations


class Owner(Enum):
    FRAME = "frame"
    CAMERA = "camera"
    RIG = "rig"


@dataclass(frozen=True, eq=False)
class Block:
    """A vector that each of its N owners has. Values are (N, size), and so are steps.

    Attributes:
        size: None for one entry for each of the rig's joints.
        lengths: how many of its leading entries are lengths in the map, and so grow with the map's scale.
    """

    name: str
    owner: Owner
    size: int | None
    lengths: int = 0

    def plus(self, values: Array, steps: Array) -> Array:
        return values + steps

    def minus(self, values: Array, reference: Array) -> Array:
        return values - reference

    def minus_jacobians(self, differences: Array) -> Array | None:
        """(N, size, size) of `minus` on a step of its first argument. None stands for the identity."""
        return None

    def transformed(self, values: Array, new_T_old: Array) -> Array:
        """The same quantity in another world frame."""
        return values

    def gauge_jacobians(self, values: Array, pivot: Array) -> Array | None:
        """(N, size, 6) of the values on a motion of the whole world about a point. None stands for zero."""
        return None


class PoseBlock(Block):
    """(N, 4, 4) poses in the window's world frame."""

    def plus(self, values: Array, steps: Array) -> Array:
        return poses.plus(values, steps)

    def minus(self, values: Array, reference: Array) -> Array:
        return poses.minus(values, reference)

    def minus_jacobians(self, differences: Array) -> Array:
        jacobians = np.tile(np.eye(6), (len(differences), 1, 1))
        jacobians[:, 3:, 3:] -= rotations.hat(differences[:, 3:]) / 2
        return jacobians

    def transformed(self, values: Array, new_T_old: Array) -> Array:
        return poses.normalised(new_T_old @ values)

    def gauge_jacobians(self, values: Array, pivot: Array) -> Array:
        return poses.carry_tangents(values[:, :3, 3] - pivot)


class DirectionBlock(Block):
    """(N, 3) vectors in the axes of the window's world frame."""

    def transformed(self, values: Array, new_T_old: Array) -> Array:
        return values @ new_T_old[:3, :3].T

    def gauge_jacobians(self, values: Array, pivot: Array) -> Array:
        return np.concatenate([np.zeros((len(values), 3, 3)), -rotations.hat(values)], axis=2)
