"""Finds one frame's pose, and decides which landmarks stand still.

Landmarks that have proved still find the pose. Only then are the others judged, so a large moving object cannot outvote
the scene behind it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.factors.ray import SPREAD
from binocular_ego.estimator.landmarks import FULL_TRUST, MIN_INLIERS, PROBATION
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.state import POSE
from binocular_ego.geometry import poses
from binocular_ego.odometry.admission import completed
from binocular_ego.odometry.frame import Frame
from binocular_ego.odometry.frame_problem import MAX_JOINT_RESIDUAL, FrameProblem, Hypothesis
from binocular_ego.odometry.local_map import LocalMap
from binocular_ego.rig.rig import LEFT, RIGHT

_CONSENSUS = 0.8  # With fewer of the trusted landmarks in agreement, other explanations are tried.
_UNLIKELY, _REST_LIMIT = 25.0, 20.0  # Chi-squared, with six degrees of freedom.
_MIN_PARALLAX = 0.003
_REST_SWING = 0.0015


@dataclass(frozen=True, eq=False)
class PoseEstimate:
    """Attributes:
    frame: the guess, if the frame was not found.
    covariance: (6, 6) of the pose, with the keyframes held.
    ids, points: the P known landmarks that the frame sees.
    agreeing, used: (P,) which agree with the pose, and which of those were trusted to shape it.
    witnesses: (2,) how many of each camera's rays are of landmarks that were used, and had proved still before.
    resting: the body is where it was at the last keyframe, as far as can be told.
    """

    frame: Frame
    found: bool
    covariance: Array
    ids: Array
    points: Array
    agreeing: Array
    used: Array
    witnesses: Array = field(default_factory=lambda: np.zeros(2, np.int64))
    resting: bool = False

    @classmethod
    def guessed(cls, frame: Frame) -> PoseEstimate:
        nothing = np.zeros(0, bool)
        return cls(
            frame, False, np.diag(frame.sigmas[POSE] ** 2), np.zeros(0, np.int64), np.zeros((0, 4)), nothing, nothing
        )

    @property
    def rejected(self) -> Array:
        return self.ids[~self.agreeing]


def locate(local_map: LocalMap, seen: Observations, guess: Frame, calm: Array) -> PoseEstimate:
    """From observations of the map's landmarks. `calm` is the share of the guess's sigmas that is usual."""
    window = local_map.window
    estimate, lacked_depth = _attempt(local_map, seen, guess, calm)
    if estimate.found and lacked_depth and window.had_scale:
        # With no landmark of known distance left, the body's speed is what remembers the scale.
        expected, found = (
            np.linalg.norm(frame.pose[:3, 3] - window.state[POSE][-1, :3, 3]) for frame in (guess, estimate.frame)
        )
        if min(expected, found) * window.inverse_depth > _MIN_PARALLAX:
            window.inverse_depth *= float(np.clip(found / expected, 0.5, 2.0))
            estimate = _attempt(local_map, seen, guess, calm)[0]
    return estimate


def _attempt(local_map: LocalMap, seen: Observations, guess: Frame, calm: Array) -> tuple[PoseEstimate, bool]:
    if len(seen) < MIN_INLIERS:
        return PoseEstimate.guessed(guess), True
    problem, sigmas = FrameProblem(local_map, seen, guess), guess.sigmas[POSE]
    usual = calm * sigmas
    problem.seat_joints()
    static_time, core = problem.landmarks.static_time, _core(problem)
    if np.count_nonzero(core) >= MIN_INLIERS:
        hypothesis, used = completed(problem, _consensus(problem, core, usual), core)
        # Among moving things, a few landmarks cannot vouch for an unusual motion.
        doubtful = np.sum(np.minimum(static_time[used] / PROBATION, 1)) < 0.5 * np.count_nonzero(~used)
        enough = np.count_nonzero(used) >= max(MIN_INLIERS, 0.25 * np.count_nonzero(core))
        if enough and hypothesis.unlikelihood(usual if doubtful else 3 * sigmas) < _UNLIKELY:
            return _estimate(problem, hypothesis, used), hypothesis.lacks_depth
    if last_resort := _steady(problem, usual):
        return _estimate(problem, last_resort, last_resort.fits > 0.5), last_resort.lacks_depth
    return PoseEstimate.guessed(guess), True


def _steady(problem: FrameProblem, usual: Array) -> Hypothesis | None:
    """The largest group, suspects included, by which the body goes on as it was going."""
    every, hypotheses = np.ones(len(problem.sides), bool), []
    for hypothesis in problem.solve_each(every, *problem.parts(every)):
        hypotheses.append(problem.refined(hypothesis, hypothesis.fits > 0.5))
    sound = (
        hypothesis
        for hypothesis in hypotheses
        if np.count_nonzero(hypothesis.fits > 0.5) >= 2 * MIN_INLIERS
        and hypothesis.joint_residual < MAX_JOINT_RESIDUAL
        and hypothesis.unlikelihood(usual) < _UNLIKELY / 2
    )
    return max(sound, key=lambda hypothesis: hypothesis.fits.sum(), default=None)


def _core(problem: FrameProblem) -> Array:
    """The landmarks that find the pose: the most senior group that is large enough."""
    static_time = problem.landmarks.static_time
    if np.count_nonzero((static_time >= PROBATION) & problem.established) >= 4 * MIN_INLIERS:
        return static_time >= PROBATION
    return static_time > 0 if np.count_nonzero(static_time > 0) >= MIN_INLIERS else static_time >= 0


def _consensus(problem: FrameProblem, core: Array, usual: Array) -> Hypothesis:
    """What the trusted landmarks agree on. If they are divided, the part most trusted and least accelerated."""
    whole = problem.solve(core)
    if whole.joint_residual < MAX_JOINT_RESIDUAL and np.mean(whole.errors[core] < 2 * SPREAD) > _CONSENSUS:
        return whole
    landmarks = problem.landmarks
    # What moves is in front of what stands still.
    farness = np.clip(problem.window.inverse_depth / np.maximum(landmarks.points[:, 3], 1e-6), 0.3, 2.0)
    votes = (
        core * (0.2 + np.maximum(landmarks.static_time, 0) / FULL_TRUST) * np.where(landmarks.established, farness, 1.0)
    )

    def merit(hypothesis: Hypothesis) -> float:
        penalty = 0.4 * math.log(3 + hypothesis.unlikelihood(usual)) + math.log(
            max(hypothesis.joint_residual / MAX_JOINT_RESIDUAL, 1)
        )
        return math.log(votes @ hypothesis.fits + 1e-9) - penalty

    hypotheses = [whole]
    for hypothesis in problem.solve_each(*problem.parts(core)):
        hypotheses += [hypothesis, problem.refined(hypothesis, core & hypothesis.agreeing)]
    return max(hypotheses, key=merit)


def _estimate(problem: FrameProblem, hypothesis: Hypothesis, used: Array) -> PoseEstimate:
    frame = problem.frame(hypothesis.values)
    rested = _rested(problem, hypothesis, frame)
    ids, covariance = problem.landmarks.ids, hypothesis.pose_covariance
    proved = used & (problem.landmarks.static_time > 0)
    witnesses = np.array([np.count_nonzero(proved & problem.seen_by(side)) for side in (LEFT, RIGHT)])
    return PoseEstimate(
        rested or frame, True, covariance, ids, hypothesis.points, hypothesis.agreeing, used, witnesses, bool(rested)
    )


def _rested(problem: FrameProblem, hypothesis: Hypothesis, frame: Frame) -> Frame | None:
    """The frame put back at the last keyframe's pose, if the data allow.

    Encoder steps then cannot shake a still base.
    """
    window, own = problem.window, hypothesis.pose_covariance
    back = poses.minus(window.state[POSE][-1], frame.pose)
    if np.abs(back).max() > 0.01:
        return None
    # While the scale is unknown, the lenses' own swing about their joints passes for motion of the body.
    swing = _REST_SWING if window.rig.joints and (hypothesis.lacks_depth or not window.knows_scale) else 0.0
    if back @ np.linalg.solve(2 * own + np.diag(np.repeat([swing**2, 0.0], 3)), back) > _REST_LIMIT:
        return None
    return problem.frame(
        hypothesis.values + hypothesis.covariance[:, problem.columns[POSE]] @ np.linalg.solve(own, back)
    )
