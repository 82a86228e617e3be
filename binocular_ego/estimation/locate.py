"""Finds one frame's pose, and decides which landmarks stand still.

Landmarks that have proved still find the pose. Only then are the others judged, so a large moving object cannot outvote
the scene behind it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.compiled import compiled
from binocular_ego.estimation.frame_problem import FrameProblem, Trial
from binocular_ego.estimation.frames import Frames
from binocular_ego.estimation.landmarks import FULL_CREDIT, PROBATION
from binocular_ego.estimation.rays import SPREAD, Observations
from binocular_ego.estimation.trail import Expected
from binocular_ego.estimation.window import Window
from binocular_ego.geometry import poses
from binocular_ego.messages import Tracks
from binocular_ego.rig.rig import LEFT, RIGHT, Rig

MIN_INLIERS = 12
_CONSENSUS = 0.8  # With fewer of the trusted landmarks in agreement, other explanations are tried.
MAX_STRAIN = 5.0
_UNLIKELY = 25.0  # Chi-squared.
_NEIGHBOURHOOD = 0.2  # Radians within which a new landmark is judged by the company it keeps.
_BAD_COMPANY, _SURROUNDED, _FILLED = 0.35, 0.6, 0.7
_MAX_BEND = 150.0  # Chi-squared.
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
    accelerations = np.array([left.accelerations, right.accelerations])
    bends, slips = accelerations * delay**2 / 2, accelerations * abs(delay) * (abs(delay) / 2 + _SPEED_SPAN)
    spreads = np.hypot(np.array([left.sigmas, right.sigmas]) * math.hypot(1, delay / _SPEED_SPAN), slips)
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
    if len(rays) < MIN_INLIERS:
        return Fix.guessed(guess, sigmas), True
    problem = FrameProblem(window, rays, guess, sigmas)
    problem.seat_joints()
    credit, core = problem.landmarks.credit, _core(problem)
    if np.count_nonzero(core) >= MIN_INLIERS:
        trial, used = _completed(problem, _consensus(problem, core, usual), core)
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
    for part in (every, *parts(problem, every)):
        if np.count_nonzero(part) >= MIN_INLIERS:
            trial = problem.solve(part)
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
    for part in parts(problem, core):
        if np.count_nonzero(part) >= MIN_INLIERS:
            trial = problem.solve(part)
            trials += [trial, problem.refined(trial, core & trial.agreeing)]
    return max(trials, key=merit)


def parts(problem: FrameProblem, core: Array) -> Iterator[Array]:
    """Subsets that are each likely to be free of one moving object."""
    landmarks, across = problem.landmarks, problem.bearings[:, 0]
    if not core.any():
        return
    if not (senior := landmarks.credit >= np.median(landmarks.credit[core]))[core].all():
        yield core & senior
    yield core & problem.established & (landmarks.points[:, 3] <= np.median(landmarks.points[core, 3]))
    for side in (LEFT, RIGHT):
        if (own := core & (problem.sides == side)).any():
            middle = np.median(across[own])
            yield from (own, own & (across < middle), own & (across >= middle))


def _completed(problem: FrameProblem, trial: Trial, core: Array) -> tuple[Trial, Array]:
    """Adds the new landmarks that agree, unless they keep bad company or would overrule the trusted ones."""
    credit = problem.landmarks.credit
    company = _bad_company(problem.sides, problem.bearings, ~trial.agreeing, credit < 0, core)
    # Only both cameras together can tell a landmark's distance from its own motion.
    cleared = problem.paired & problem.established
    surrounded = (company[0] > _SURROUNDED) & ~cleared
    used = trial.agreeing & core & ~surrounded
    new = trial.agreeing & ~core & (credit >= 0) & ((company[1] < _BAD_COMPANY) | problem.established) & ~surrounded
    for side in (LEFT, RIGHT):
        # What comes into a view that an object fills is likely more of that object.
        judged = (problem.sides == side) & (core | (credit < 0))
        dissent = np.count_nonzero(judged & (~trial.agreeing | (credit <= -PROBATION)))
        if dissent >= max(MIN_INLIERS, _FILLED * np.count_nonzero(judged)) and used.sum() >= 3 * MIN_INLIERS:
            new &= (problem.sides != side) | cleared
    if 2 * np.count_nonzero(trial.slack[used | new] >= 1.5) > np.count_nonzero(used | new):
        trial, used = _admitted(problem, trial, used, new)
    else:
        used |= new
    return replace(problem.refined(trial, used), agreeing=trial.agreeing & ~surrounded), used


def _admitted(problem: FrameProblem, vague: Trial, used: Array, new: Array) -> tuple[Trial, Array]:
    """Sharpens a trial with new landmarks. If all of them would bend it, one camera's may not."""
    precision = np.linalg.inv(vague.covariance)

    def joined(group: Array) -> tuple[float, Trial, Array]:
        trial, chosen = vague, used | group
        for _ in range(3):
            trial = problem.refined(trial, chosen)
            chosen = chosen & trial.agreeing
            if 2 * np.count_nonzero(trial.slack[chosen] >= 1.5) <= np.count_nonzero(chosen):
                break
        shift = trial.values - vague.values
        return math.inf if trial.strain > max(MAX_STRAIN, vague.strain) else shift @ precision @ shift, trial, chosen

    bend, trial, chosen = joined(new)
    if bend > _MAX_BEND:
        bend, trial, chosen = min((joined(new & (problem.sides == side)) for side in (LEFT, RIGHT)), key=itemgetter(0))
    return (trial, chosen) if bend <= _MAX_BEND else (vague, used)


def _fix(problem: FrameProblem, trial: Trial, used: Array) -> Fix:
    frame = problem.frame(trial.values)
    rested = _rested(problem, trial, frame)
    ids, covariance = problem.landmarks.ids, trial.covariance[:6, :6]
    proved = used & (problem.landmarks.credit > 0)
    witnesses = np.array(
        [np.count_nonzero(proved & (problem.paired | (problem.sides == side))) for side in (LEFT, RIGHT)]
    )
    return Fix(rested or frame, True, covariance, ids, trial.points, trial.agreeing, used, witnesses, bool(rested))


def _bad_company(sides: Array, bearings: Array, bad: Array, suspect: Array, core: Array) -> Array:
    """(2, P) the share of bad landmarks close by, and that among the untrusted ones of a wider neighbourhood.

    Part of a moving object can pass for still, where its motion lies along the epipolar lines.
    """
    shares = np.zeros((2, len(bad)))
    if np.count_nonzero(bad | suspect) >= 5:
        _count_company(sides, bearings, bad, suspect, core, shares)
    return shares


@compiled
def _count_company(sides: Array, bearings: Array, bad: Array, suspect: Array, core: Array, shares: Array) -> None:
    close, near = math.cos(_NEIGHBOURHOOD / 2), math.cos(_NEIGHBOURHOOD)
    for p in range(len(bad)):
        close_by = close_bad = near_by = near_bad = 0
        for q in range(len(bad)):
            cosine = bearings[p, 0] * bearings[q, 0] + bearings[p, 1] * bearings[q, 1] + bearings[p, 2] * bearings[q, 2]
            is_close = (cosine > close) & (sides[p] == sides[q])
            is_near = (cosine > near) & (sides[p] == sides[q]) & ~core[q]
            close_by, close_bad = close_by + is_close, close_bad + (is_close & bad[q])
            near_by, near_bad = near_by + is_near, near_bad + (is_near & (bad[q] | suspect[q]))
        shares[0, p], shares[1, p] = (close_bad - 1) / close_by, (near_bad - 1) / max(near_by, 1)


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
