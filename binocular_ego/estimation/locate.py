"""Finds one frame's pose, and decides which landmarks stand still.

Landmarks that have proved still find the pose. Only then are the others judged, so a large moving object cannot outvote
the scene behind it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimation.admission import completed
from binocular_ego.estimation.frame_problem import MAX_STRAIN, FrameProblem, Trial
from binocular_ego.estimation.frames import Frames
from binocular_ego.estimation.landmarks import FULL_CREDIT, MIN_INLIERS, PROBATION
from binocular_ego.estimation.rays import SPREAD, Observations
from binocular_ego.estimation.window import Window
from binocular_ego.geometry import poses
from binocular_ego.rig.rig import LEFT, RIGHT

_CONSENSUS = 0.8  # With fewer of the trusted landmarks in agreement, other explanations are tried.
_UNLIKELY, _REST_LIMIT = 25.0, 20.0  # Chi-squared, with six degrees of freedom.
_MIN_PARALLAX = 0.003
_REST_SWING = 0.0015


@dataclass(frozen=True, eq=False)
class Fix:
    """Attributes:
    frame: one row. If the frame was not found, it is the guess.
    covariance: (6, 6) of the pose, with the keyframes held.
    ids, points: the P known landmarks that the frame sees.
    agreeing, used: (P,) which agree with the pose, and which of those were trusted to shape it.
    witnesses: (2,) how many of each camera's rays are of landmarks that were used, and had proved still before.
    resting: the body is where it was at the last keyframe, as far as can be told.
    """

    frame: Frames
    found: bool
    covariance: Array
    ids: Array
    points: Array
    agreeing: Array
    used: Array
    witnesses: Array = field(default_factory=lambda: np.zeros(2, np.int64))
    resting: bool = False

    @classmethod
    def guessed(cls, frame: Frames, sigmas: Array) -> Fix:
        nothing = np.zeros(0, bool)
        return cls(frame, False, np.diag(sigmas**2), np.zeros(0, np.int64), np.zeros((0, 4)), nothing, nothing)

    @property
    def rejected(self) -> Array:
        return self.ids[~self.agreeing]


def locate(window: Window, rays: Observations, guess: Frames, sigmas: Array, usual: Array) -> Fix:
    """`sigmas` bound the guessed pose's error. `usual` are the errors that the motion so far suggests."""
    rays = rays[contains(window.landmarks.ids, rays.ids)]
    fix, lacked_depth = _attempt(window, rays, guess, sigmas, usual)
    if fix.found and lacked_depth and window.had_scale:
        # With no landmark of known distance left, the body's speed is what remembers the scale.
        expected, found = (
            np.linalg.norm(frame.poses[0, :3, 3] - window.frames.poses[-1, :3, 3]) for frame in (guess, fix.frame)
        )
        if min(expected, found) * window.inverse_depth > _MIN_PARALLAX:
            window.inverse_depth *= float(np.clip(found / expected, 0.5, 2.0))
            fix = _attempt(window, rays, guess, sigmas, usual)[0]
    return fix


def _attempt(window: Window, rays: Observations, guess: Frames, sigmas: Array, usual: Array) -> tuple[Fix, bool]:
    if len(rays) < MIN_INLIERS:
        return Fix.guessed(guess, sigmas), True
    problem = FrameProblem(window, rays, guess, sigmas)
    problem.seat_joints()
    credit, core = problem.landmarks.credit, _core(problem)
    if np.count_nonzero(core) >= MIN_INLIERS:
        trial, used = completed(problem, _consensus(problem, core, usual), core)
        # Among moving things, a few landmarks cannot vouch for an unusual motion.
        doubtful = np.sum(np.minimum(credit[used] / PROBATION, 1)) < 0.5 * np.count_nonzero(~used)
        enough = np.count_nonzero(used) >= max(MIN_INLIERS, 0.25 * np.count_nonzero(core))
        if enough and trial.unlikelihood(usual if doubtful else 3 * sigmas) < _UNLIKELY:
            return _fix(problem, trial, used), trial.lacks_depth
    if last_resort := _steady(problem, usual):
        return _fix(problem, last_resort, last_resort.fits > 0.5), last_resort.lacks_depth
    return Fix.guessed(guess, sigmas), True


def _steady(problem: FrameProblem, usual: Array) -> Trial | None:
    """The largest group, suspects included, by which the body goes on as it was going."""
    every, trials = np.ones(len(problem.sides), bool), []
    for trial in problem.solve_each(every, *problem.parts(every)):
        trials.append(problem.refined(trial, trial.fits > 0.5))
    sound = (
        trial
        for trial in trials
        if np.count_nonzero(trial.fits > 0.5) >= 2 * MIN_INLIERS
        and trial.strain < MAX_STRAIN
        and trial.unlikelihood(usual) < _UNLIKELY / 2
    )
    return max(sound, key=lambda trial: trial.fits.sum(), default=None)


def _core(problem: FrameProblem) -> Array:
    """The landmarks that find the pose: the most senior group that is large enough."""
    credit = problem.landmarks.credit
    if np.count_nonzero((credit >= PROBATION) & problem.established) >= 4 * MIN_INLIERS:
        return credit >= PROBATION
    return credit > 0 if np.count_nonzero(credit > 0) >= MIN_INLIERS else credit >= 0


def _consensus(problem: FrameProblem, core: Array, usual: Array) -> Trial:
    """What the trusted landmarks agree on. If they are divided, the part with most credit and least acceleration."""
    whole = problem.solve(core)
    if whole.strain < MAX_STRAIN and np.mean(whole.errors[core] < 2 * SPREAD) > _CONSENSUS:
        return whole
    landmarks = problem.landmarks
    # What moves is in front of what stands still.
    farness = np.clip(problem.window.inverse_depth / np.maximum(landmarks.points[:, 3], 1e-6), 0.3, 2.0)
    votes = core * (0.2 + np.maximum(landmarks.credit, 0) / FULL_CREDIT) * np.where(landmarks.established, farness, 1.0)

    def merit(trial: Trial) -> float:
        penalty = 0.4 * math.log(3 + trial.unlikelihood(usual)) + math.log(max(trial.strain / MAX_STRAIN, 1))
        return math.log(votes @ trial.fits + 1e-9) - penalty

    trials = [whole]
    for trial in problem.solve_each(*problem.parts(core)):
        trials += [trial, problem.refined(trial, core & trial.agreeing)]
    return max(trials, key=merit)


def _fix(problem: FrameProblem, trial: Trial, used: Array) -> Fix:
    frame = problem.frame(trial.values)
    rested = _rested(problem, trial, frame)
    ids, covariance = problem.landmarks.ids, trial.covariance[:6, :6]
    proved = used & (problem.landmarks.credit > 0)
    witnesses = np.array([np.count_nonzero(proved & problem.seen_by(side)) for side in (LEFT, RIGHT)])
    return Fix(rested or frame, True, covariance, ids, trial.points, trial.agreeing, used, witnesses, bool(rested))


def _rested(problem: FrameProblem, trial: Trial, frame: Frames) -> Frames | None:
    """The frame put back at the last keyframe's pose, if the data allow.

    Encoder steps then cannot shake a still base.
    """
    window, own = problem.window, trial.covariance[:6, :6]
    back = poses.minus(window.frames.poses[-1], frame.poses[0])
    if np.abs(back).max() > 0.01:
        return None
    # While the scale is unknown, the lenses' own swing about their joints passes for motion of the body.
    swing = _REST_SWING if window.rig.joints and (trial.lacks_depth or window.scale_sigma > 0.1) else 0.0
    if back @ np.linalg.solve(2 * own + np.diag(np.repeat([swing**2, 0.0], 3)), back) > _REST_LIMIT:
        return None
    return problem.frame(trial.values + trial.covariance[:, :6] @ np.linalg.solve(own, back))
