"""How far the odometry may have strayed between any two keyframes: the sum of the steps' covariances.

The pose's own covariance is against the start. After one long loss it is so wide that it hides all that follows.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from binocular_ego.arrays import Array, unit
from binocular_ego.estimator.state import POSE
from binocular_ego.geometry import poses
from binocular_ego.geometry.covariances import carried, excess, turned
from binocular_ego.messages import Odometry
from binocular_ego.odometry.estimate import WindowUpdate
from binocular_ego.odometry.uncertainty import LengthErrors

# Errors that persist from step to step, as random walks: their size after a way as long as the scene is deep.
_RANDOM_WALK = np.repeat([3e-3, 1.5e-3], 3)  # As a share of that depth, and in radians.
_LEAST_DEPTH = 0.3
_LENS_ERROR = 0.004  # On each axis, as a share of the distance from the last match: what a wrong lens adds.


@dataclass(frozen=True, eq=False)
class Drift:
    """Running sums up to one keyframe, whose pose is in the window's world frame.

    Attributes:
        covariance: (6, 6) of all the steps, carried to that frame's origin.
        coasting_covariance: the same of all coasting. The scene may be recognised afterwards, but wrongly.
        angle_variance: both in one number, as the squared angle by which the scene may be misplaced.
        scale_error: the metres that a wrong scale may have added.
        depth: the scene's typical distance.
        lengths: the rig's, which no loop can lessen.
    """

    pose: Array
    depth: float
    lengths: LengthErrors = field(default_factory=LengthErrors)
    covariance: Array = field(default_factory=lambda: np.zeros((6, 6)))
    coasting_covariance: Array = field(default_factory=lambda: np.zeros((6, 6)))
    angle_variance: float = 0.0
    scale_error: float = 0.0

    def stepped(self, window: WindowUpdate, scale_sigma: float) -> Drift:
        assert window.snapshot
        snapshot = window.snapshot
        pose = window.state[POSE][-1]
        inverse_depth = float(np.median(snapshot.points[:, 3])) if len(snapshot.points) else 0.0
        depth = max(1 / inverse_depth, _LEAST_DEPTH) if inverse_depth > 1e-3 else self.depth
        distance, turn = np.linalg.norm((step := poses.minus(pose, self.pose)).reshape(2, 3), axis=1)
        random_walk = (_RANDOM_WALK * np.repeat([depth, 1.0], 3)) ** 2 * (distance / depth + np.repeat([0.0, turn], 3))
        moved = replace(self, pose=pose, depth=depth, scale_error=self.scale_error + scale_sigma * distance)
        at_one_scale = _without_scale_error(snapshot.step_covariance, step[:3], scale_sigma * distance)
        return moved.widened(at_one_scale + np.diag(random_walk)).widened(
            snapshot.coasting_covariance, is_coasting=True
        )

    def widened(self, step: Array, is_coasting: bool = False) -> Drift:
        """By the (6, 6) covariance of a step that ends here."""
        variances = np.abs(np.diag(step))
        added = carried(step, self.pose, np.eye(4))
        wider = replace(
            self,
            angle_variance=self.angle_variance + float(variances[:3].mean() / self.depth**2 + variances[3:].mean()),
        )
        if is_coasting:
            return replace(wider, coasting_covariance=self.coasting_covariance + added)
        return replace(wider, covariance=self.covariance + added)

    def since(self, other: Drift, with_coasting: bool = False) -> Array:
        """(6, 6) of this keyframe against the other, in the body's axes there."""
        carry = poses.rotate_tangents(other.pose[:3, :3].T) @ poses.carry_tangents(self.pose[:3, 3])
        steps = (
            self.covariance - other.covariance + with_coasting * (self.coasting_covariance - other.coasting_covariance)
        )
        floor = np.repeat([(self.scale_error - other.scale_error) ** 2 + 1e-8, 1e-10], 3)
        return np.sign(self.angle_variance - other.angle_variance) * carry @ steps @ carry.T + np.diag(floor)


def _without_scale_error(covariance: Array, travel: Array, scale_error: float) -> Array:
    """Without the scale's part of the variance along the way. A step that was not seen has as much across it."""
    column = covariance[:, :3] @ (along := unit(travel + 1e-12))
    variance = float(along @ column[:3])
    of_scale = min(variance - (np.trace(covariance[:3, :3]) - variance) / 2, scale_error**2, variance)
    return covariance - of_scale / variance**2 * np.outer(column, column) if of_scale > 0 else covariance


def drifted(covariance: Array, pose: Array, known: Drift, other: Drift) -> Array:
    """From the covariance of one keyframe that has this pose, that of another."""
    end = pose @ poses.between(known.pose, other.pose)
    travel, steady = (end - pose)[:3, 3], np.zeros((6, 6))
    steady[:3, :3] = known.lengths.covariance(travel) + LengthErrors(on_each_axis=_LENS_ERROR).covariance(travel)
    return carried(covariance, pose, end) + turned(other.since(known), pose) + steady


def growth(then: Odometry, now: Odometry) -> Array:
    """(6, 6) what the odometry's own covariance has gained between two frames."""
    return excess(now.covariance, carried(then.covariance, then.pose, now.pose))
