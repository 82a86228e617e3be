"""One frame against the keyframes, which are held.

A landmark that one keyframe saw gives the paper's coplanarity constraint; one that several saw also has a distance.
Each is eliminated with its uncertainty, so both kinds, and the fixation points, count for what they are worth.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimation import factors
from binocular_ego.estimation.frames import JOINTS, SKEW, Frames, view_poses
from binocular_ego.estimation.landmarks import MIN_ESTABLISHED
from binocular_ego.estimation.rays import Observations, RayFit, Weighting, fit_rays
from binocular_ego.estimation.window import GATE, SPREAD, Window
from binocular_ego.geometry import poses, rotations
from binocular_ego.rig.calibration import DELAY, OFFSETS
from binocular_ego.solver.normal import DenseNormal
from binocular_ego.solver.pattern import FIXED, Pattern
from binocular_ego.solver.schur import Elimination

_STEPS = 10
_PLAIN_SQUARES = 1e6
_FIRST_COARSENESS = 200.0


@dataclass(frozen=True, eq=False)
class Trial:
    """Attributes:
    errors: (P,) each landmark's largest, in standard deviations.
    covariance: of the frame's unknowns, from the step that led here.
    """

    frame: Frames
    fit: RayFit
    errors: Array
    cameras: Array
    jacobians: Array
    covariance: Array

    @property
    def strain(self) -> float:
        """How many standard deviations the images move a joint from its reading, at most."""
        return float(np.abs(self.frame.extras[0, JOINTS] / self.frame.extra_sigmas[0, JOINTS]).max(initial=0.0))


class FrameProblem:
    """Attributes:
    landmarks: the P landmarks that this frame sees.
    sides, bearings: (P,) and (P, 3), of each one's ray in this frame, or of its right one if it has two.
    """

    def __init__(self, window: Window, rays: Observations, guess: Frames, sigmas: Array) -> None:
        self.read_sigmas, doubts = guess.extra_sigmas, window.self_calibration.sigmas
        # The calibration is held here, so what is not yet known of it counts against the readings.
        widened = guess.extra_sigmas.copy()
        widened[0, JOINTS] = np.sqrt(
            widened[0, JOINTS] ** 2 + (doubts[DELAY] * guess.speeds[0, 0]) ** 2 + (0.2 * doubts[OFFSETS]) ** 2
        )
        guess = replace(guess, extra_sigmas=widened)
        self.window, self.guess, self._sigmas = window, guess, sigmas
        known = len(window.cameras)
        self._rays = window.rays[contains(rays.ids, window.rays.ids)].merged(replace(rays, views=rays.views + known))
        starts = self._rays.starts()
        newest = starts[1:] - 1
        self._pattern = Pattern(starts, np.maximum(self._rays.views - known, FIXED), 2)
        self.sides, self.bearings = self._pattern.cameras[newest], self._rays.bearings[newest]
        self._sharpness = np.abs(self._rays.weights[newest]).reshape(-1, 6).max(axis=1) / window.noise
        self.landmarks = landmarks = window.landmarks[np.searchsorted(window.landmarks.ids, self._rays.ids[newest])]
        self._established = landmarks.established
        self.lacks_depth = int(np.count_nonzero(self._established & (landmarks.credit >= 0))) < MIN_ESTABLISHED
        self._depth_priors = landmarks.depth_priors(self.lacks_depth, window.inverse_depth)
        self._free = np.append(np.ones(6, bool), guess.extra_sigmas[0] > 0)
        self._columns = np.where(self._free, np.cumsum(self._free) - 1, -1)[None]
        self._first = self._measure(guess, np.zeros((0, 0)), _FIRST_COARSENESS if self.lacks_depth else 1.0)

    def solve(self, chosen: Array) -> Trial:
        """The frame that most of the chosen landmarks agree on, from the guess."""
        trial, coarseness = self._first, _FIRST_COARSENESS if self.lacks_depth else 1.0
        for _ in range(_STEPS):
            # Rays count as only as sharp as they agree so far, so joints and assumed depths guide the first steps.
            errors = np.sort(trial.errors[chosen])
            spread = max(SPREAD, 2 * errors[len(errors) // 4])
            frame, covariance, gain = self.step(trial, chosen * SPREAD**2 / (spread**2 + trial.errors**2))
            coarseness = min(spread / SPREAD, coarseness / 3)
            trial = self._measure(frame, covariance, coarseness)
            if coarseness <= 1 and (gain < 3 or 4 * np.count_nonzero(trial.errors[chosen] < SPREAD) > 3 * len(errors)):
                break
        return trial

    def refined(self, trial: Trial, weights: Array) -> Trial:
        return self._measure(*self.step(trial, weights)[:2])

    def step(self, trial: Trial, weights: Array) -> tuple[Frames, Array, float]:
        """The frame after one Gauss-Newton step, its covariance, and the fall in cost."""
        normal, columns, frame = DenseNormal(trial.jacobians.shape[2]), self._columns, trial.frame
        rows = trial.jacobians.reshape(12, -1)
        # Over a tiny baseline, a new landmark explains any flow by lying at the lens, and would then pin the pose.
        nearness = np.abs(trial.fit.points[:, 3]) / self.window.inverse_depth * ~self._established
        elimination = Elimination(trial.fit.linearisation, weights=weights / np.maximum(nearness / 3, 1) ** 4)
        normal.add_mapped(elimination.dense(), elimination.gradient.ravel(), rows)
        normal.add(factors.joint_factors(frame, columns)[0])
        normal.add(factors.independent(self.surprise(frame), self._sigmas, columns[0, :6]))
        if frame.extra_sigmas[0, -1]:
            deviation = frame.extras[0, SKEW] - frame.extra_means[0, SKEW]
            normal.add(factors.independent(deviation, frame.extra_sigmas[0, SKEW], columns[0, SKEW]))
        covariance = normal.covariance()
        step = -covariance @ normal.gradient
        return self.moved(frame, step), covariance, -float(step @ normal.gradient) / 2

    def moved(self, frame: Frames, step: Array) -> Frames:
        return frame.moved(np.append(step, 0.0)[self._columns])

    def surprise(self, frame: Frames) -> Array:
        return poses.minus(frame.poses[0], self.guess.poses[0])

    def unlikelihood(self, frame: Frames, sigmas: Array) -> float:
        return float(np.sum((self.surprise(frame) / sigmas) ** 2))

    def judge(self, trial: Trial) -> tuple[Array, Array]:
        """Which landmarks agree with a trial, and the factor by which its own uncertainty widens each one's test."""
        axes = rotations.hat(trial.cameras[:, :3, 2])
        rates = trial.jacobians[:, 3:] + self.window.inverse_depth * (axes @ trial.jacobians[:, :3])
        blur = np.sqrt(np.sum((rates @ trial.covariance) * rates, axis=(1, 2)))
        slack = np.hypot(1, 0.6 * blur[self.sides] * self._sharpness)
        behind = trial.fit.points[:, 3] * np.sqrt(trial.fit.information) < -GATE * slack
        return (trial.errors < GATE * slack) & ~behind, slack

    def _measure(self, frame: Frames, covariance: Array, coarseness: float = 1.0) -> Trial:
        cameras, jacobians = view_poses(self.window.rig, frame, self.window.calibration)
        weighting = Weighting(self.window.noise, _PLAIN_SQUARES, self._depth_priors * [1, max(coarseness, 1) ** 2])
        every = np.concatenate([self.window.cameras, cameras])
        fit = fit_rays(self._rays, self._pattern, every, self.landmarks.points, weighting)
        errors = np.maximum.reduceat(fit.errors, self._pattern.starts[:-1])
        return Trial(frame, fit, errors, cameras, jacobians[:, :, : len(self._free)][:, :, self._free], covariance)
