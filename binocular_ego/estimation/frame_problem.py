"""One frame against the keyframes, which are held.

A landmark that one keyframe saw gives the paper's coplanarity constraint; one that several saw also has a distance.
Each is eliminated with its uncertainty, so both kinds, and the fixation points, count for what they are worth.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation.frame_descent import Guess, Workspace, descend
from binocular_ego.estimation.frame_rays import Measured, Seen
from binocular_ego.estimation.frames import FREE_JOINT, JOINTS, Frames, view_poses
from binocular_ego.estimation.landmarks import MIN_ESTABLISHED, MIN_INLIERS, assumed_precision
from binocular_ego.estimation.rays import GATE, SPREAD, Observations
from binocular_ego.estimation.window import Window
from binocular_ego.rig.calibration import DELAY, OFFSETS
from binocular_ego.rig.rig import LEFT, RIGHT

MAX_STRAIN = 5.0
_LINEAR_JOINTS = 0.01  # How far a joint may be from its guess (rad).
_GUESS_NOISE = 9.0  # A guess is extrapolated from poses that are about as noisy as this one.
_MAX_NEARNESS = 12.0  # Over a tiny baseline, any flow can be explained by lying at the lens.


@dataclass(frozen=True, eq=False)
class Trial:
    """One explanation of a frame.

    Attributes:
        values, covariance: of the frame's unknowns, from the guess. The pose comes first.
        errors: (P,) each landmark's, in standard deviations.
        slack: (P,) the factor by which the trial's own uncertainty widens each landmark's test.
        strain: how many standard deviations the images move a joint from its reading, at most.
        lacks_depth: too few of the landmarks that it rests on have a known distance.
    """

    values: Array
    covariance: Array
    points: Array
    errors: Array
    slack: Array
    agreeing: Array
    strain: float
    lacks_depth: bool

    @property
    def trust(self) -> Array:
        """(P,) each landmark's weight under the Cauchy loss."""
        return 1 / (1 + (self.errors / (SPREAD * self.slack)) ** 2)

    @cached_property
    def fits(self) -> Array:
        """(P,) from 0 to 1, how well each landmark fits. A vague trial gets only so much benefit of the doubt."""
        return self.agreeing / (1 + (self.errors / (SPREAD * np.minimum(self.slack, 3))) ** 2)

    def unlikelihood(self, sigmas: Array) -> float:
        """Of the pose, given the guess: chi-squared with six degrees of freedom."""
        return float(np.sum(self.values[:6] ** 2 / (sigmas**2 + _GUESS_NOISE * self.covariance.diagonal()[:6])))


class FrameProblem:
    """Attributes:
    landmarks: the P landmarks that this frame sees.
    sides, bearings: (P,) and (P, 3), of each one's ray in this frame, or of its right one if it has two.
    paired: (P,) which both cameras see.
    sigmas: of the guess: its pose, then its extras.
    """

    def __init__(self, window: Window, rays: Observations, guess: Frames, sigmas: Array) -> None:
        self.window, starts, doubts = window, rays.starts(), window.self_calibration.doubts
        newest = starts[1:] - 1
        rows = np.searchsorted(window.landmarks.ids, rays.ids[newest])
        self.landmarks, sightlines = window.landmarks[rows], window.sightlines()[rows]
        self.sides, self.bearings, self.paired = rays.views[newest], rays.bearings[newest], newest > starts[:-1]
        self.established = self.landmarks.established
        self._sharpness = 0.6 * np.abs(rays.weights[newest]).reshape(-1, 6).max(axis=1) / window.noise
        self._seen = Seen(
            sightlines.lines, sightlines.depths, self.established, window.inverse_depth, starts, rays.views,
            rays.bearings, rays.weights, 1 / window.noise,
        )  # fmt: skip
        # The calibration is held here, so what is not yet known of it counts against the readings.
        self.sigmas = np.concatenate([sigmas, guess.extra_sigmas[0]])
        joints = self.sigmas[6:][JOINTS]
        offsets = doubts[OFFSETS] * _swing(window, guess)
        joints[:] = np.sqrt(joints**2 + (doubts[DELAY] * guess.speeds[0, 0]) ** 2 + offsets**2)
        self._size = int(np.count_nonzero(self.sigmas))
        self._work, self._terms = Workspace.sized(self._size), np.empty((len(rays), 2, 10))
        self._start_at(guess)

    def solve(self, chosen: Array) -> Trial:
        """The frame that most of the chosen landmarks agree on, from the guess."""
        return self._descend(np.zeros(self._size), chosen, chosen.astype(float), robust=True)

    def solve_each(self, *groups: Array) -> Iterator[Trial]:
        """The same for each group that is large enough."""
        return (self.solve(group) for group in groups if np.count_nonzero(group) >= MIN_INLIERS)

    def parts(self, group: Array) -> Iterator[Array]:
        """Subsets that are each likely to be free of one moving object."""
        if not group.any():
            return
        credit, inverse_depths, across = self.landmarks.credit, self.landmarks.points[:, 3], self.bearings[:, 0]
        if not (senior := credit >= np.median(credit[group]))[group].all():
            yield group & senior
        yield group & self.established & (inverse_depths <= np.median(inverse_depths[group]))
        for side in (LEFT, RIGHT):
            if (own := group & (self.sides == side)).any():
                middle = np.median(across[own])
                yield from (own, own & (across < middle), own & (across >= middle))

    def seen_by(self, side: int) -> Array:
        return (self.sides == side) | self.paired

    def seat_joints(self) -> None:
        """Moves the guess of each joint whose reading says little to where its own camera's landmarks put it.

        The solver is linear in the joints, and would take a camera that is far off for a moving object.
        """
        for side, chain in enumerate(self.window.rig.chains):
            loose = chain.moved_by & (self.guess.extra_sigmas[0, JOINTS] > _LINEAR_JOINTS)
            if not loose.any():
                continue
            own = self.seen_by(side) & (self.landmarks.credit >= 0)
            own = own if np.count_nonzero(own) >= MIN_INLIERS else self.seen_by(side)
            for _ in range(2 if np.count_nonzero(own) >= 5 else 0):
                extras = self.guess.extras.copy()
                extras[0, JOINTS] += loose * self.solve(own).values[6 : 6 + len(loose)]
                self._start_at(replace(self.guess, extras=extras))

    def refined(self, trial: Trial, chosen: Array) -> Trial:
        """After one more step, on the chosen landmarks as far as they fit."""
        return self._descend(trial.values.copy(), chosen, chosen * trial.trust, robust=False)

    def frame(self, values: Array) -> Frames:
        steps = np.zeros((1, len(self.sigmas)))
        steps[0, : self._size] = values
        return self.guess.moved(steps)

    def _start_at(self, guess: Frames) -> None:
        self.guess, size = guess, self._size
        cameras, jacobians = view_poses(self.window.rig, guess, self.window.calibration)
        # A free joint that no landmark speaks for stays at its guess.
        deviations = (guess.extras[0] - guess.extra_means[0]) * (guess.extra_sigmas[0] < FREE_JOINT)
        offsets = np.concatenate([np.zeros(6), deviations])
        self._guess = Guess(
            cameras, jacobians[:, :, :size].copy(), guess.poses[0, :3, 3].copy(), len(self.window.rig.joints),
            offsets[:size], self.sigmas[:size],
        )  # fmt: skip

    def _descend(self, values: Array, chosen: Array, weights: Array, robust: bool) -> Trial:
        lacks_depth = int(np.count_nonzero(self.established & chosen)) < MIN_ESTABLISHED
        count, guess = len(weights), self._guess
        out = Measured(np.empty(count), np.empty((count, 4)), np.empty(count), self._terms)
        covariance, blur = np.empty((self._size, self._size)), np.empty(2)
        assumed = float(assumed_precision(lacks_depth, self._seen.typical))
        descend(
            self._seen, guess, weights, assumed, robust, robust and lacks_depth, values, covariance, blur, out,
            self._work,
        )  # fmt: skip
        slack = np.hypot(1, blur[self.sides] * self._sharpness)
        agreeing = np.maximum(out.errors, -out.significance) < GATE * slack
        agreeing &= self.established | (out.points[:, 3] < _MAX_NEARNESS * self._seen.typical) | (out.significance < 3)
        strain = np.abs((guess.offsets + values) / guess.sigmas)[6 : 6 + guess.joints].max(initial=0.0)
        return Trial(values, covariance, out.points, out.errors, slack, agreeing, float(strain), lacks_depth)


def _swing(window: Window, guess: Frames) -> float:
    """About how far the views have changed since the last keyframe, as an angle. Only that exposes a joint's offset."""
    last, pose = window.frames.poses[-1], guess.poses[0]
    joints = np.abs(guess.readings[0, 0] - window.frames.readings[-1, 0]).max(initial=0.0)
    change = np.abs(pose[:3] - last[:3]).max(axis=0)
    return min(0.02 + float(joints + change[:3].max() + change[3] * window.inverse_depth), 0.2)
