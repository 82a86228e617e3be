"""Finds one frame's pose, and decides which landmarks stand still.

Landmarks that have proved still find the pose. Only then are the others judged, so a large moving object cannot outvote
the scene behind it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from binocular_ego.arrays import Array
from binocular_ego.estimator.factors.ray import SPREAD
from binocular_ego.estimator.landmarks import MIN_INLIERS, PROBATION
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.state import POSE
from binocular_ego.geometry import poses
from binocular_ego.odometry.frame import Frame
from binocular_ego.odometry.frame_problem import MAX_JOINT_RESIDUAL, FrameProblem, Hypothesis
from binocular_ego.odometry.local_map import LocalMap
from binocular_ego.rig.rig import LEFT, RIGHT
from binocular_ego.solver.normal import inverse

_CONSENSUS = 0.8  # With fewer of the trusted landmarks in agreement, other explanations are tried.
_UNLIKELY = float(chdtri(6, 0.001))  # A pose's chi-squared exceeds this once in a thousand times.
_SHARPENING_STEPS, _MAX_BEND = 3, 150.0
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
    calibration_doubt: the angle by which the calibration may have misplaced a camera since the last keyframe.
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
    calibration_doubt: float = 0.0

    @classmethod
    def guessed(cls, frame: Frame) -> PoseEstimate:
        nothing, covariance = np.zeros(0, bool), np.diag(frame.sigmas[POSE] ** 2)
        return cls(frame, False, covariance, np.zeros(0, np.int64), np.zeros((0, 4)), nothing, nothing)

    @property
    def rejected(self) -> Array:
        return self.ids[~self.agreeing]


def locate(local_map: LocalMap, seen: Observations, guess: Frame, calm: Array) -> PoseEstimate:
    """From observations of the map's landmarks. `calm` is the share of the guess's sigmas that is usual."""
    if len(seen) < MIN_INLIERS:
        return PoseEstimate.guessed(guess)
    problem, usual = FrameProblem(local_map, seen, guess), calm * guess.sigmas[POSE]
    problem.seat_joints()
    if np.count_nonzero(core := _core(problem)) >= MIN_INLIERS:
        hypothesis, used = _completed(problem, _consensus(problem, core, usual), core)
        is_enough = np.count_nonzero(used) >= max(MIN_INLIERS, np.count_nonzero(core) / 4)
        if is_enough and hypothesis.unlikelihood(3 * guess.sigmas[POSE]) < _UNLIKELY:
            return _estimate(problem, hypothesis, used)
    if steady := _steady(problem, usual):
        return _estimate(problem, steady, steady.fitting)
    return PoseEstimate.guessed(guess)


def _core(problem: FrameProblem) -> Array:
    """The landmarks that find the pose: the most senior group that is large enough."""
    static_time = problem.landmarks.static_time
    if np.count_nonzero((static_time >= PROBATION) & problem.established) >= 4 * MIN_INLIERS:
        return static_time >= PROBATION
    return static_time > 0 if np.count_nonzero(static_time > 0) >= MIN_INLIERS else static_time >= 0


def _consensus(problem: FrameProblem, core: Array, usual: Array) -> Hypothesis:
    """What the trusted landmarks agree on. If they are divided, the largest part that needs little acceleration."""
    whole = problem.solve(core)
    if whole.joint_residual < MAX_JOINT_RESIDUAL and np.mean(whole.errors[core] < 2 * SPREAD) > _CONSENSUS:
        return whole

    def merit(each: Hypothesis) -> float:
        strain = max(each.joint_residual / MAX_JOINT_RESIDUAL, 1)
        return float(each.fits[core].sum()) / (strain * math.sqrt(len(usual) + each.unlikelihood(usual)))

    parts = list(problem.solve_each(*problem.parts(core)))
    return max([whole, *parts, *(problem.refined(each, core & each.agreeing) for each in parts)], key=merit)


def _completed(problem: FrameProblem, vague: Hypothesis, core: Array) -> tuple[Hypothesis, Array]:
    """The core's hypothesis, with the other landmarks that agree and are no suspects. Also gives those used.

    If the newcomers would overrule the core, they are on something that moves, though perhaps only in one camera.
    """
    precision = inverse(vague.covariance, forgiving=True)
    eligible, limit = vague.agreeing & (problem.landmarks.static_time >= 0), _MAX_BEND
    for newcomers in (True, problem.sides == LEFT, problem.sides == RIGHT, False):
        hypothesis, used = vague, eligible & (core | newcomers)
        for _ in range(_SHARPENING_STEPS):  # A vague hypothesis agrees with anything.
            was_sharp = 2 * np.count_nonzero(hypothesis.slack[used] > math.sqrt(2)) <= np.count_nonzero(used)
            hypothesis = problem.refined(hypothesis, used)
            used = used & hypothesis.agreeing
            if was_sharp:
                break
        bend = hypothesis.values - vague.values
        if bend @ precision @ bend < limit and hypothesis.joint_residual <= max(
            MAX_JOINT_RESIDUAL, vague.joint_residual
        ):
            break
    return hypothesis, used


def _steady(problem: FrameProblem, usual: Array) -> Hypothesis | None:
    """The largest group, suspects included, by which the body goes on as it was going."""
    every = np.ones(len(problem.sides), bool)
    sound = (
        each
        for each in (problem.refined(part, part.fitting) for part in problem.solve_each(every, *problem.parts(every)))
        if np.count_nonzero(each.fitting) >= 2 * MIN_INLIERS
        and each.joint_residual < MAX_JOINT_RESIDUAL
        and each.unlikelihood(usual) < _UNLIKELY / 2
    )
    return max(sound, key=lambda each: each.fits.sum(), default=None)


def _estimate(problem: FrameProblem, best: Hypothesis, used: Array) -> PoseEstimate:
    frame, landmarks = problem.frame(best.values), problem.landmarks
    rested, proved = _rested(problem, best, frame), used & (landmarks.static_time > 0)
    witnesses = np.array([np.count_nonzero(proved & problem.seen_by(side)) for side in (LEFT, RIGHT)])
    return PoseEstimate(
        rested or frame, True, best.pose_covariance, landmarks.ids, best.points, best.agreeing, used, witnesses,
        bool(rested), problem.calibration_doubt,
    )  # fmt: skip


def _rested(problem: FrameProblem, best: Hypothesis, frame: Frame) -> Frame | None:
    """The frame put back at the last keyframe's pose, if the data allow."""
    window, own = problem.window, best.pose_covariance
    back = poses.minus(window.state[POSE][-1], frame.pose)
    if np.abs(back).max() > 0.01:
        return None
    # While the scale is unknown, the lenses' own swing about their joints passes for motion of the body.
    swing = _REST_SWING if window.rig.joints and (best.lacks_depth or not window.knows_scale) else 0.0
    if back @ np.linalg.solve(2 * own + np.diag(np.repeat([swing**2, 0.0], 3)), back) > _UNLIKELY:
        return None
    return problem.frame(best.values + best.covariance[:, problem.columns[POSE]] @ np.linalg.solve(own, back))
