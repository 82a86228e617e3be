"""Finds one frame's pose, and decides which landmarks stand still.

Landmarks that have proved still find the pose. Only then are the others judged, so a large moving object cannot outvote
the scene behind it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimation.frame_problem import FrameProblem, Trial
from binocular_ego.estimation.frames import Frames
from binocular_ego.estimation.landmarks import FULL_CREDIT, PROBATION
from binocular_ego.estimation.rays import Observations
from binocular_ego.estimation.trail import Expected
from binocular_ego.estimation.window import SPREAD, Window
from binocular_ego.geometry import poses
from binocular_ego.messages import Tracks
from binocular_ego.rig.rig import LEFT, RIGHT, Rig

MIN_INLIERS = 12
_CONSENSUS = 0.8  # With fewer of the trusted landmarks in agreement, other explanations are tried.
_MAX_STRAIN = 5.0
_UNLIKELY = 25.0  # Chi-squared.
_NEIGHBOURHOOD = 0.2  # Radians within which a new landmark is judged by the company it keeps.
_BAD_COMPANY = 0.35
_REST_LIMIT = 20.0  # Chi-squared, with six degrees of freedom.
_SPEED_SPAN = 0.015
_MIN_PARALLAX = 0.003
_REST_SWING = 0.0015


@dataclass(frozen=True, eq=False)
class Fix:
    """Attributes:
    frame: one row. If the frame was not found, it is the guess.
    covariance: (6, 6) of the pose, with the keyframes held.
    ids, points: the P known landmarks that the frame sees.
    agreeing, used: (P,) which agree with the pose, and which of those were trusted to shape it.
    resting: the body is where it was at the last keyframe, as far as can be told.
    """

    frame: Frames
    found: bool
    covariance: Array
    ids: Array
    points: Array
    agreeing: Array
    used: Array
    resting: bool = False

    @classmethod
    def guessed(cls, frame: Frames, sigmas: Array) -> Fix:
        nothing = np.zeros(0, bool)
        return cls(frame, False, np.diag(sigmas**2), np.zeros(0, np.int64), np.zeros((0, 4)), nothing, nothing)

    @property
    def rejected(self) -> Array:
        return self.ids[~self.agreeing]


def rays_of(tracks: Tracks) -> Observations:
    rays = Observations.empty()
    for side, view in enumerate(tracks.views):
        if view is not None:
            rays = rays.joined(Observations(view.ids, np.full(len(view.ids), side), view.bearings, view.weights))
    return rays[np.argsort(rays.ids, kind="stable")]


def frame_of(rig: Rig, tracks: Tracks, pose: Array, skew: Expected, window: Window | None = None) -> Frames:
    """A frame whose joints are as they were read."""
    present = [view.joints for view in tracks.views if view is not None]
    left, right = present[0], present[-1]
    # The unknown delay moves a reading along its speed. That misses the bend, and magnifies the reading's noise.
    delay = float(window.calibration[-1]) if window else 0.0
    bends = np.array([left.accelerations, right.accelerations]) * delay**2 / 2
    spreads = np.hypot(np.array([left.sigmas, right.sigmas]) * math.hypot(1, delay / _SPEED_SPAN), bends)
    sigmas = np.where(rig.chains[LEFT].gearing.any(axis=0), *spreads)
    extras = np.concatenate([0 * sigmas, skew.mean])
    return Frames(
        stamps=np.array([tracks.stamp]),
        poses=pose[None],
        extras=extras[None],
        extra_means=extras[None],
        extra_sigmas=np.concatenate([sigmas, skew.sigmas])[None],
        readings=np.array([[left.positions, right.positions]]) + bends / 2,
        speeds=np.array([[left.speeds, right.speeds]]),
        links=np.eye(4)[None],
        link_sigmas=np.ones((1, 6)),
    )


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
    if len(rays) >= MIN_INLIERS:
        problem = FrameProblem(window, rays, guess, sigmas)
        credit = problem.landmarks.credit
        core = credit > 0 if np.count_nonzero(credit > 0) >= MIN_INLIERS else credit >= 0
        if np.count_nonzero(core) >= MIN_INLIERS:
            with suppress(np.linalg.LinAlgError):
                fix = _completed(problem, _consensus(problem, core, usual), core)
                # Among moving things, a few landmarks cannot vouch for an unusual motion.
                doubtful = np.sum(np.minimum(credit[fix.used] / PROBATION, 1)) < 0.5 * np.count_nonzero(~fix.used)
                if fix.found and problem.unlikelihood(fix.frame, usual if doubtful else 3 * sigmas) < _UNLIKELY:
                    return fix, problem.lacks_depth
    return Fix.guessed(guess, sigmas), True


def _consensus(problem: FrameProblem, core: Array, usual: Array) -> Trial:
    """What the trusted landmarks agree on. If they are divided, the part with most credit and least acceleration."""
    whole = problem.solve(core)
    if whole.strain < _MAX_STRAIN and np.mean(whole.errors[core] < 2 * SPREAD) > _CONSENSUS:
        return whole
    landmarks = problem.landmarks
    # What moves is in front of what stands still.
    farness = np.clip(problem.window.inverse_depth / np.maximum(landmarks.points[:, 3], 1e-6), 0.3, 2.0)
    votes = core * (0.2 + np.maximum(landmarks.credit, 0) / FULL_CREDIT) * np.where(landmarks.established, farness, 1.0)

    def merit(trial: Trial) -> float:
        agreeing, slack = problem.judge(trial)
        support = (agreeing * votes) @ (1 / (1 + (trial.errors / SPREAD / np.minimum(slack, 3)) ** 2))
        penalty = 0.4 * math.log(3 + problem.unlikelihood(trial.frame, usual)) + math.log(
            max(trial.strain / _MAX_STRAIN, 1)
        )
        return math.log(support + 1e-9) - penalty

    trials = [whole]
    for part in _parts(problem, core):
        if np.count_nonzero(part) >= MIN_INLIERS:
            trial = problem.solve(part)
            agreeing, slack = problem.judge(trial)
            trials += [trial, problem.refined(trial, (core & agreeing) / (1 + (trial.errors / (SPREAD * slack)) ** 2))]
    return max(trials, key=merit)


def _parts(problem: FrameProblem, core: Array) -> Iterator[Array]:
    """Subsets that are each likely to be free of one moving object."""
    landmarks, across = problem.landmarks, problem.bearings[:, 0]
    yield core & (landmarks.credit >= np.median(landmarks.credit[core]))
    yield core & landmarks.established & (landmarks.points[:, 3] <= np.median(landmarks.points[core, 3]))
    for side in (LEFT, RIGHT):
        if (own := core & (problem.sides == side)).any():
            middle = np.median(across[own])
            yield from (own, own & (across < middle), own & (across >= middle))


def _completed(problem: FrameProblem, trial: Trial, core: Array) -> Fix:
    """Adds the new landmarks that agree, unless they keep bad company or would overrule the joints."""
    credit = problem.landmarks.credit
    agreeing, slack = problem.judge(trial)
    used = agreeing & (core | (credit == 0))
    doubtful = _in_bad_company(problem.sides[~core], problem.bearings[~core], (~agreeing | (credit < 0))[~core])
    used[~core] &= ~doubtful | problem.landmarks.established[~core]
    for _ in range(3):
        if not used.any() or np.median(slack[used]) < 1.5:
            break
        refined = problem.refined(trial, used / (1 + (trial.errors / (SPREAD * slack)) ** 2))
        if refined.strain > max(_MAX_STRAIN, trial.strain):
            used &= core
            break
        trial = refined
        agreeing, slack = problem.judge(trial)
        used &= agreeing
    frame, covariance, _ = problem.step(trial, used / (1 + (trial.errors / (SPREAD * slack)) ** 2))
    rested = _rested(problem, frame, covariance)
    found = int(used.sum()) >= max(MIN_INLIERS, 0.25 * int(core.sum()))
    frame = replace(rested or frame, extra_sigmas=problem.read_sigmas)
    return Fix(
        frame,
        found,
        covariance[:6, :6],
        problem.landmarks.ids,
        trial.fit.points,
        agreeing,
        used,
        rested is not None,
    )


def _in_bad_company(sides: Array, bearings: Array, bad: Array) -> Array:
    """Part of a moving object can pass for still, where its motion lies along the epipolar lines."""
    if np.count_nonzero(bad) < 5:
        return np.zeros(len(bad), bool)
    near = (bearings @ bearings.T > math.cos(_NEIGHBOURHOOD)) & (sides[:, None] == sides)
    return np.count_nonzero(near & bad, axis=1) > _BAD_COMPANY * np.count_nonzero(near, axis=1) + 1


def _rested(problem: FrameProblem, frame: Frames, covariance: Array) -> Frames | None:
    """The frame put back at the last keyframe's pose, if the data allow.

    Encoder steps then cannot shake a still base.
    """
    window, own = problem.window, covariance[:6, :6]
    back = poses.minus(window.frames.poses[-1], frame.poses[0])
    if np.abs(back).max() > 0.01:
        return None
    # While the scale is unknown, the lenses' own swing about their joints passes for motion of the body.
    swing = _REST_SWING if window.rig.joints and (problem.lacks_depth or window.scale_sigma > 0.1) else 0.0
    if back @ np.linalg.solve(2 * own + np.diag(np.repeat([swing**2, 0.0], 3)), back) > _REST_LIMIT:
        return None
    return problem.moved(frame, covariance[:, :6] @ np.linalg.solve(own, back))
