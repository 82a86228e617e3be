"""The innovation of an IMU's or the wheels' link: its prediction of a frame's pose, less the cameras'."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.factors.base import Factor
from binocular_ego.estimator.factors.ray import SHARED_ERRORS
from binocular_ego.estimator.layout import HELD, Layout
from binocular_ego.estimator.state import JOINT_ERRORS, POSE, STAMP_ERROR, State
from binocular_ego.estimator.views import Views
from binocular_ego.estimator.window import Window
from binocular_ego.geometry import poses
from binocular_ego.geometry.covariances import POSE_GATE
from binocular_ego.odometry.frame.unknowns import Frame

_MAX_SHRINKING_SIGMA = 0.9 / POSE_GATE**0.5  # So the gate never lets a step shrink by more than 90%.
_CONVERGED_STEP = 0.02  # Metres or radians.


class Innovation:
    """The link's first six rows must be whitened, and rest on nothing of the frame but its pose, joints and stamp.

    Attributes:
        shift: (6,) from the frame's pose to where the link puts it.
        covariance: (6, 6) of that place, against the keyframe.
    """

    def __init__(self, window: Window, frame: Frame, link: Factor) -> None:
        state = State.concatenate([window.state.frames(slice(-1, None)), frame.state])
        pair = Views(window.rig, state, window.graph.readings[-1:].joined(frame.readings))
        residuals = link.linearise(pair)
        layout = Layout.of(pair.state, HELD)
        stack, columns = layout.stacked(residuals.jacobians, residuals.errors.shape[1])
        jacobian = np.zeros((6, layout.size))
        self._step = frame.pose[:3, 3] - pair.state[POSE][0, :3, 3]
        jacobian[:, columns[0]] = stack[0, :6]
        before, after = layout.columns[POSE]
        to_pose = np.linalg.inv(jacobian[:, after])
        known = window.newest_covariance()
        jacobian = to_pose @ jacobian
        jacobian[:, before] += poses.carry_tangents(self._step)
        by_known = jacobian[:, : len(known)]
        unknown = (block for block in (JOINT_ERRORS, STAMP_ERROR) if block in layout.columns)
        by_own = np.hstack([jacobian[:, layout.columns[block][1]] * frame.sigmas[block] for block in unknown])
        self._link_covariance = to_pose @ to_pose.T
        self._scale_sigma = window.scale_sigma
        self.shift = -to_pose @ residuals.errors[0, :6]
        self.covariance = self._link_covariance + by_known @ known @ by_known.T + by_own @ by_own.T

    def is_plausible(self, pose_covariance: Array) -> bool:
        """Given the (6, 6) covariance with which the cameras have placed the frame."""
        covariance = self._link_covariance + SHARED_ERRORS * (self.covariance - self._link_covariance + pose_covariance)
        sigma = min(self._scale_sigma, _MAX_SHRINKING_SIGMA) if self.shift[:3] @ self._step < 0 else self._scale_sigma
        covariance[:3, :3] += sigma**2 * np.outer(self._step, self._step)
        return bool(self.shift @ np.linalg.solve(covariance, self.shift) < POSE_GATE)


class GateStatistics:
    """How one sensor's links have fared at the chi-squared gate.

    Attributes:
        tested, rejected: how many, in the whole run.
        rejection_rate: the share of about the last `memory` that were rejected.
    """

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self.tested = 0
        self.rejected = 0
        self.rejection_rate = 0.0

    def add(self, is_rejected: bool) -> None:
        self.tested += 1
        self.rejected += is_rejected
        self.rejection_rate += (is_rejected - self.rejection_rate) / self._memory


def carried(window: Window, frame: Frame, links: Sequence[Factor]) -> tuple[Frame, Array]:
    """A predicted frame, moved to where the links and its own sigmas agree on, and that pose's covariance."""
    guess = frame.pose
    prior_precision = np.diag(frame.sigmas[POSE] ** -2)
    # Gauss-Newton: each step is the mean of the prediction and the links, weighted by their precisions.
    for _ in range(4):
        precision = prior_precision
        information = prior_precision @ poses.minus(guess, frame.pose)
        for innovation in (Innovation(window, frame, link) for link in links):
            link_precision = np.linalg.inv(innovation.covariance)
            precision, information = precision + link_precision, information + link_precision @ innovation.shift
        covariance = np.linalg.inv(precision)
        frame = frame.moved({POSE: (covariance @ information)[None]})
        if np.abs(covariance @ information).max() < _CONVERGED_STEP:
            break
    return frame, covariance
