"""One frame's pose from all of both cameras' rays, with the keyframes held.

A landmark that one keyframe saw gives the paper's coplanarity constraint; one that several saw also has a distance.
Each is eliminated with its uncertainty, so both kinds, and the fixation points, count for what they are worth.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimation import factors
from binocular_ego.estimation.frames import SKEW, Frames, view_poses
from binocular_ego.estimation.landmarks import MIN_ESTABLISHED
from binocular_ego.estimation.rays import Observations, RayFit, Weighting, fit_rays
from binocular_ego.estimation.trail import Expected
from binocular_ego.estimation.window import GATE, SPREAD, Window
from binocular_ego.geometry import poses, rotations
from binocular_ego.messages import Tracks
from binocular_ego.rig.rig import LEFT, Rig
from binocular_ego.solver.normal import DenseNormal
from binocular_ego.solver.pattern import FIXED, Pattern
from binocular_ego.solver.schur import Elimination

MIN_INLIERS = 12
_SEARCH_STEPS, _POLISH_STEPS = 10, 4
_PLAIN_SQUARES = 1e6
_FIRST_COARSENESS = 200.0
_REST_LIMIT = 20.0  # Chi-squared, with six degrees of freedom.
_REST_SWING = 0.0015


@dataclass(frozen=True, eq=False)
class Fix:
    """Attributes:
    frame: one row. If the frame was not found, it is the guess.
    covariance: (6, 6) of the pose, with the keyframes held.
    accepted, rejected: the ids of the landmarks that agree with it, and of those that do not.
    points: (N, 4) those that agree.
    resting: the body is where it was at the last keyframe, as far as can be told.
    """

    frame: Frames
    found: bool
    covariance: Array
    accepted: Array
    points: Array
    rejected: Array
    resting: bool = False


def rays_of(tracks: Tracks) -> Observations:
    rays = Observations.empty()
    for side, view in enumerate(tracks.views):
        if view is not None:
            rays = rays.joined(Observations(view.ids, np.full(len(view.ids), side), view.bearings, view.weights))
    return rays[np.argsort(rays.ids, kind="stable")]


def frame_of(rig: Rig, tracks: Tracks, pose: Array, skew: Expected) -> Frames:
    """A frame whose joints are as they were read."""
    present = [view.joints for view in tracks.views if view is not None]
    left, right = present[0], present[-1]
    sigmas = np.where(rig.chains[LEFT].gearing.any(axis=0), left.sigmas, right.sigmas)
    extras = np.concatenate([0 * sigmas, skew.mean])
    return Frames(
        stamps=np.array([tracks.stamp]),
        poses=pose[None],
        extras=extras[None],
        extra_means=extras[None],
        extra_sigmas=np.concatenate([sigmas, skew.sigmas])[None],
        readings=np.array([[left.positions, right.positions]]),
        speeds=np.array([[left.speeds, right.speeds]]),
        links=np.eye(4)[None],
        link_sigmas=np.ones((1, 6)),
    )


def locate(window: Window, rays: Observations, guess: Frames, sigmas: Array) -> Fix:
    """`sigmas` are those of the guessed pose."""
    rays = rays[contains(window.landmarks.ids, rays.ids)]
    if len(rays) >= MIN_INLIERS:
        try:
            fix = _Search(window, rays, guess, sigmas).run()
            if fix.found:
                return fix
        except np.linalg.LinAlgError:
            pass
    return Fix(guess, False, np.diag(sigmas**2), rays.ids[:0], np.zeros((0, 4)), rays.ids[:0])


class _Search:
    def __init__(self, window: Window, rays: Observations, guess: Frames, sigmas: Array) -> None:
        self._window, self._guess, self._sigmas = window, guess, sigmas
        known = len(window.cameras)
        earlier = window.rays[contains(rays.ids, window.rays.ids)]
        self._rays = earlier.merged(replace(rays, views=rays.views + known))
        starts = self._rays.starts()
        self._pattern = Pattern(starts, np.maximum(self._rays.views - known, FIXED), 2)
        self._sides = self._pattern.cameras[starts[1:] - 1]
        self._sharpness = np.abs(self._rays.weights[starts[1:] - 1]).max(axis=(1, 2)) / window.noise
        self._landmarks = landmarks = window.landmarks[
            np.searchsorted(window.landmarks.ids, self._rays.ids[starts[:-1]])
        ]
        self._firm = firm = int(landmarks.established.sum()) < MIN_ESTABLISHED
        self._depth_priors = landmarks.depth_priors(firm, window.inverse_depth)
        free = np.append(np.ones(6, bool), guess.extra_sigmas[0] > 0)
        self._columns = np.where(free, np.cumsum(free) - 1, -1)[None]
        self._size = int(free.sum())

    def run(self) -> Fix:
        """Landmarks that have proved still find the pose. Only then are the others judged, and used if they agree."""
        trusted = self._landmarks.verified | (np.count_nonzero(self._landmarks.verified) < 2 * MIN_INLIERS)
        frame, coarseness = self._guess, _FIRST_COARSENESS if self._firm else 1.0
        fit, errors, jacobians = self._measure(frame, coarseness)
        for _ in range(_SEARCH_STEPS):
            # Rays count as only as sharp as they agree so far, so joints and assumed depths guide the first steps.
            spread = max(SPREAD, 2 * np.sort(errors[trusted])[np.count_nonzero(trusted) // 4])
            weights = trusted * SPREAD**2 / (spread**2 + errors**2)
            normal = self._equations(frame, fit, jacobians, weights)
            frame, gain = self._step(frame, normal)
            coarseness = min(spread / SPREAD, coarseness / 3) if self._firm else 1.0
            fit, errors, jacobians = self._measure(frame, coarseness)
            if coarseness <= 1 and (gain < 3 or np.median(errors[trusted]) < SPREAD):
                break
        covariance = normal.covariance()
        for _ in range(_POLISH_STEPS):
            slack = np.hypot(1, self._blur(covariance, jacobians)[self._sides] * self._sharpness)
            behind = fit.points[:, 3] * np.sqrt(fit.information) < -GATE * slack
            agree = (errors < GATE * slack) & ~behind
            normal = self._equations(frame, fit, jacobians, agree / (1 + (errors / (SPREAD * slack)) ** 2))
            (frame, gain), covariance = self._step(frame, normal), normal.covariance()
            if gain < 20 and np.median(slack) < 1.5:
                break
            fit, errors, jacobians = self._measure(frame)
        ids, rested = self._landmarks.ids, self._rested(frame, covariance)
        found = np.count_nonzero(agree) >= MIN_INLIERS
        return Fix(
            rested or frame,
            bool(found),
            covariance[:6, :6],
            ids[agree],
            fit.points[agree],
            ids[~agree],
            rested is not None,
        )

    def _rested(self, frame: Frames, covariance: Array) -> Frames | None:
        """The frame put back at the last keyframe's pose, if the data allow.

        Encoder steps then cannot shake a still base.
        """
        back = poses.minus(self._window.frames.poses[-1], frame.poses[0])
        # While the scale is unknown, the lenses' own swing about their joints passes for motion of the body.
        unknown_scale = self._firm or self._window.scale_sigma > 0.1
        allowance = np.diag(np.repeat([_REST_SWING if unknown_scale and self._window.rig.joints else 0.0, 0.0], 3) ** 2)
        if back @ np.linalg.solve(2 * covariance[:6, :6] + allowance, back) > _REST_LIMIT or np.abs(back).max() > 0.01:
            return None
        return frame.moved(np.append(covariance[:, :6] @ np.linalg.solve(covariance[:6, :6], back), 0.0)[self._columns])

    def _measure(self, frame: Frames, coarseness: float = 1.0) -> tuple[RayFit, Array, Array]:
        """The fit, each landmark's largest error, and the two views' Jacobians on the frame."""
        cameras, jacobians = view_poses(self._window.rig, frame, self._window.calibration)
        cameras = np.concatenate([self._window.cameras, cameras])
        weighting = Weighting(self._window.noise, _PLAIN_SQUARES, self._depth_priors * [1, max(coarseness, 1) ** 2])
        fit = fit_rays(self._rays, self._pattern, cameras, self._landmarks.points, weighting)
        errors = np.maximum.reduceat(fit.errors, self._pattern.starts[:-1])
        return fit, errors, np.ascontiguousarray(jacobians[:, :, : self._columns.shape[1]])

    def _equations(self, frame: Frames, fit: RayFit, jacobians: Array, weights: Array) -> DenseNormal:
        normal, columns = DenseNormal(self._size), self._columns
        normal.add_cameras(Elimination(fit.linearisation, weights=weights), jacobians, np.repeat(columns, 2, axis=0))
        normal.add(factors.joint_factors(frame, columns)[0])
        normal.add(factors.independent(poses.minus(frame.poses[0], self._guess.poses[0]), self._sigmas, columns[0, :6]))
        if frame.extra_sigmas[0, -1]:
            deviation = frame.extras[0, SKEW] - frame.extra_means[0, SKEW]
            normal.add(factors.independent(deviation, frame.extra_sigmas[0, SKEW], columns[0, SKEW]))
        return normal

    def _step(self, frame: Frames, normal: DenseNormal) -> tuple[Frames, float]:
        step, gain = normal.step(0.0)
        return frame.moved(np.append(step, 0.0)[self._columns]), gain

    def _blur(self, covariance: Array, jacobians: Array) -> Array:
        """How far, in radians, each view's rays may be off because its pose is uncertain."""
        used = jacobians[:, :, self._columns[0] >= 0]
        rates = used[:, 3:] + self._window.inverse_depth * (
            rotations.hat(self._window.cameras[-2:, :3, 2]) @ used[:, :3]
        )
        return np.sqrt(np.sum((rates @ covariance) * rates, axis=(1, 2)))
