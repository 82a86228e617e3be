"""Notices an encoder that has frozen while its joint goes on.

A frozen encoder repeats one value, for which `sensors.interpolation` gives a speed of exactly zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.landmarks import MIN_INLIERS
from binocular_ego.estimator.state import JOINT_ERRORS
from binocular_ego.odometry.frame.unknowns import Frame
from binocular_ego.odometry.locate import PoseEstimate
from binocular_ego.rig.rig import Rig

_MOVING = 0.05  # Radians a second from which a dead stop is suspect.
_UNSTOPPABLE = 0.5  # From this speed no joint can stop dead, so no inliers are needed.
_LOW_INLIER_RATIO = 0.6
_HIGH_INLIER_RATIO = 0.8


class EncoderWatch:
    def __init__(self, rig: Rig) -> None:
        self._moved_by = np.array([chain.moved_by for chain in rig.chains])
        joints = len(rig.joints)
        self._frozen = np.zeros(joints, bool)
        self._speeds = np.zeros(joints)
        self._errors = np.zeros(joints)

    def locate(
        self, frame: Frame, elapsed: float, is_coasting: bool, locate: Callable[[Frame], PoseEstimate]
    ) -> PoseEstimate:
        """A joint whose reading stands still is left to the images, if they disagree, until the reading moves."""
        if not len(self._frozen):
            return locate(frame)
        speeds = frame.joint_speeds
        sigmas = frame.sigmas[JOINT_ERRORS]
        stopped = ((speeds == 0) & (np.abs(self._speeds) > _MOVING)).any() and not is_coasting
        suspects = (speeds == 0) & (self._frozen.any() or stopped)
        estimate = locate(self._freed(frame, suspects))
        if not (suspects.any() or is_coasting) and (speeds == 0).any() and _cameras_disagree(estimate):
            # It may have frozen at rest. Then one turn of that camera brings nearly all its landmarks back.
            freed = locate(self._freed(frame, speeds == 0))
            if (
                freed.inlier_ratios.min() > _HIGH_INLIER_RATIO
                and not _cameras_disagree(freed)
                and freed.inlier_counts.min() >= MIN_INLIERS
            ):
                estimate = freed
                suspects = speeds == 0
        if suspects.any() and estimate.found:
            least_error = np.maximum(6 * sigmas + 2e-3, 0.3 * np.abs(self._speeds) * elapsed)
            # New landmarks do not count: they may lie on something that moves.
            abrupt = suspects & (np.abs(self._speeds) > _UNSTOPPABLE)
            has_inliers = (estimate.inlier_counts @ self._moved_by >= MIN_INLIERS) | abrupt
            has_inliers |= self._frozen.any()
            confirmed = suspects & (self._frozen | (has_inliers & (np.abs(estimate.frame.joint_errors) > least_error)))
            # A camera's joints tend to freeze together, and a slow one may not have strayed far yet.
            confirmed = suspects & self._moved_by[(self._moved_by & confirmed).any(axis=1)].any(axis=0)
            if (confirmed != suspects).any():
                # Readings that cost many landmarks are wrong, however small their error is so far.
                held = locate(self._freed(frame, confirmed))
                has_evidence = (estimate.inlier_counts >= MIN_INLIERS) | (self._moved_by @ abrupt)
                if (estimate.inlier_ratios - held.inlier_ratios < 1 - _HIGH_INLIER_RATIO)[has_evidence].all():
                    estimate, suspects = held, confirmed
        elif not estimate.found:
            suspects = suspects & self._frozen
            estimate = replace(estimate, frame=self._freed(frame, suspects))
        self._frozen = suspects
        self._errors = estimate.frame.joint_errors * suspects
        # A freeze just before a frame shows only in the next, so suspicion fades over a few.
        self._speeds = np.where(speeds == 0, 0.5 * self._speeds, speeds)
        return estimate

    @property
    def hides_turns(self) -> bool:
        """With a frozen joint under each camera, the images cannot tell the body's turn from the joints'."""
        return bool((self._moved_by & self._frozen).any(axis=1).all())

    def _freed(self, frame: Frame, joints: Array) -> Frame:
        return frame.with_joints_free(joints, self._errors) if joints.any() else frame


def _cameras_disagree(estimate: PoseEstimate) -> bool:
    """The cameras disagree with each other. Something that moves in both views is another matter."""
    least, most = np.sort(estimate.inlier_ratios)
    return (
        estimate.segmentation is None
        or estimate.segmentation.best.joint_penalty > 1
        or least < _LOW_INLIER_RATIO < _HIGH_INLIER_RATIO < most
    )
