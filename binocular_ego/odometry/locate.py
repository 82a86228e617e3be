"""Finds one frame's pose."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.landmarks import MIN_INLIERS, PROVEN_LOG_ODDS
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.state import POSE
from binocular_ego.geometry import poses
from binocular_ego.geometry.covariances import POSE_GATE
from binocular_ego.odometry.dynamic.scene import Scene
from binocular_ego.odometry.dynamic.segmentation import Segmentation
from binocular_ego.odometry.frame.local_map import LocalMap
from binocular_ego.odometry.frame.problem import FrameProblem, Hypothesis
from binocular_ego.odometry.frame.unknowns import Frame
from binocular_ego.rig.rig import LEFT, RIGHT

_OPEN_TIMING_COST = 1.3  # A fit with the timing set free explains more of anything, so it must win by this factor.
_UNOBSERVED_SIGMA = 0.05  # Radians. A pose that is measured no better than this is as good as not seen.
_REST_SIGMA = 0.0015  # Metres that a resting body may seem to move while its joints turn.


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """Attributes:
    frame: the guess, if the frame was not found.
    covariance: (6, 6) of the pose, with the keyframes held.
    measured_covariance: the same by the pictures alone, if the frame was found.
    is_guess: they leave some direction of the pose open, as a single edge does, or all of them.
    ids, points: the P known landmarks that the frame sees.
    agreeing, used: (P,) which agree with the pose, and which of those were trusted to shape it.
    inlier_counts: (2,) how many of each camera's rays are of landmarks that were used, and had proved still before.
    resting: the body is measured to be where it was at the last keyframe. A single edge cannot show that.
    calibration_sigma: the angle by which the calibration may have misplaced a camera since the last keyframe.
    """

    frame: Frame
    found: bool
    covariance: Array
    ids: Array
    points: Array
    agreeing: Array
    used: Array
    inlier_counts: Array = field(default_factory=lambda: np.zeros(2, np.int64))
    resting: bool = False
    calibration_sigma: float = 0.0
    problem: FrameProblem | None = None
    segmentation: Segmentation | None = None
    measured_covariance: Array | None = None
    is_guess: bool = False

    @classmethod
    def guessed(cls, frame: Frame) -> PoseEstimate:
        nothing = np.zeros(0, bool)
        covariance = np.diag(frame.sigmas[POSE] ** 2)
        return cls(frame, False, covariance, np.zeros(0, np.int64), np.zeros((0, 4)), nothing, nothing, is_guess=True)

    @property
    def inlier_ratios(self) -> Array:
        """(2,) the share of each camera's landmarks that agree. It is 1 for a camera that sees too few to tell."""
        if self.problem is None:
            return np.zeros(2)
        agreeing = (self.agreeing[self.problem.seen_by(side)] for side in (LEFT, RIGHT))
        return np.array([each.mean() if len(each) >= 2 * MIN_INLIERS else 1.0 for each in agreeing])

    @property
    def rejected(self) -> Array:
        return self.ids[~self.agreeing]


def locate(local_map: LocalMap, scene: Scene, seen: Observations, guess: Frame, sigma_shares: Array) -> PoseEstimate:
    """From observations of the map's landmarks. `sigma_shares` is the share of the guess's sigmas that is usual."""
    if len(seen) < MIN_INLIERS:
        return PoseEstimate.guessed(guess)
    usual = sigma_shares * guess.sigmas[POSE]
    score, problem, segmentation = _fitted(FrameProblem(local_map, seen, guess), scene, usual)
    # While the delay is unknown, the picture may be from before a joint slowed down.
    if local_map.window.self_calibration.exceeds_experience(np.abs(guess.joint_speeds) + problem.speed_changes):
        reopened = _fitted(FrameProblem(local_map, seen, guess, is_timing_open=True), scene, usual)
        if reopened[0] > _OPEN_TIMING_COST * score:
            _, problem, segmentation = reopened
    if segmentation is None or segmentation.tracked.chi_squared(3 * guess.sigmas[POSE]) > POSE_GATE:
        return PoseEstimate.guessed(guess)
    best, landmarks = segmentation.best, problem.landmarks
    proved = best.used & (landmarks.stillness > min(max(landmarks.stillness.max() / 2, 0), PROVEN_LOG_ODDS))
    frame = problem.frame(best.values)
    rested = _rested(problem, best, frame)
    inlier_counts = np.array([np.count_nonzero(proved & problem.seen_by(side)) for side in (LEFT, RIGHT)])
    measured = problem.measured_covariance(best)
    as_angles = np.repeat([problem.window.inverse_depth, 1.0], 3)
    is_guess = bool(measured.diagonal() @ as_angles**2 > _UNOBSERVED_SIGMA**2)
    return PoseEstimate(
        frame=rested or frame,
        found=True,
        covariance=best.pose_covariance,
        ids=landmarks.ids,
        points=best.points,
        agreeing=best.agreeing,
        used=best.used,
        inlier_counts=inlier_counts,
        resting=bool(rested) and not is_guess,
        calibration_sigma=problem.calibration_sigma,
        problem=problem,
        segmentation=segmentation,
        measured_covariance=measured,
        is_guess=is_guess,
    )


def _fitted(problem: FrameProblem, scene: Scene, usual: Array) -> tuple[float, FrameProblem, Segmentation | None]:
    """With a score: how much of the view the best motion explains, and how plausible that motion is."""
    problem.initialise_joints()
    segmentation = scene.segment(problem, usual)
    return segmentation.surface * segmentation.best.plausibility(usual) if segmentation else 0.0, problem, segmentation


def _rested(problem: FrameProblem, best: Hypothesis, frame: Frame) -> Frame | None:
    """The frame put back at the last keyframe's pose, if the data allow."""
    window, covariance = problem.window, best.pose_covariance
    back = poses.minus(window.state[POSE][-1], frame.pose)
    if np.abs(back).max() > 0.01:
        return None
    # While the scale is unknown, the lenses' own swing about their joints passes for motion of the body.
    rest_sigma = _REST_SIGMA if window.rig.joints and (best.lacks_depth or not window.knows_scale) else 0.0
    if back @ np.linalg.solve(2 * covariance + np.diag(np.repeat([rest_sigma**2, 0.0], 3)), back) > POSE_GATE:
        return None
    # The other unknowns take their conditional mean, given that pose.
    return problem.frame(best.values + best.covariance[:, problem.columns[POSE]] @ np.linalg.solve(covariance, back))
