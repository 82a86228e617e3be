"""What is remembered, from frame to frame, of which things stand still."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains, lengths
from binocular_ego.estimator.landmarks import MAX_LOG_ODDS, MIN_INLIERS, MOVED_LOG_ODDS, Landmarks
from binocular_ego.geometry.covariances import POSE_GATE
from binocular_ego.odometry.dynamic.body_rays import BodyRays
from binocular_ego.odometry.dynamic.segmentation import MotionSegmentation, Segmentation, odds
from binocular_ego.odometry.dynamic.switches import HypothesisSwitch, SwitchDetector
from binocular_ego.odometry.dynamic.view_map import ViewMap, cells_of
from binocular_ego.odometry.frame.calibration_sigmas import HARMLESS_SIGMA
from binocular_ego.odometry.frame.motion_model import velocity_spreads
from binocular_ego.odometry.frame.problem import FrameProblem, Hypothesis
from binocular_ego.rig.rig import LEFT, RIGHT
from binocular_ego.settings import MotionSettings

_MEMORY = 10.0  # Seconds for which a surface is credited while it is followed.
_BLIND_MEMORY = 0.5  # The same, while frames are not found.
_SMALL_SURFACE_SHARE = 0.15  # A surface is small below this share of the largest so far.
_CROWDED_SHARE = 0.3  # If this share of a view moves, the body is certainly in traffic.
_SURFACE_DELAY = 6  # Frames.
_LONGEST_STEP = 0.1  # Seconds. A longer one proves no more.


class Scene:
    """The attributes are of the newest frame.

    Attributes:
        ambiguity: how far a moving object may have carried the estimate so far, in metres and in radians.
        moving_share: the most of one camera's landmarks that lie on another rigid body.
        rig_share: the share of the landmarks that lie on the rig.
        switch: one that has just become clear.
    """

    def __init__(self, settings: MotionSettings, stamp: int, rays: BodyRays) -> None:
        self.ambiguity = np.zeros(2)
        self.moving_share = 0.0
        self.rig_share = 0.0
        self._view_map = ViewMap()
        self._rays = rays
        self._keyframe = rays
        self._cells = cells_of(rays)
        self.switch: HypothesisSwitch | None = None
        self._max_speeds = velocity_spreads(settings)
        self._typical_depth = settings.typical_depth
        self._switches = SwitchDetector(stamp)
        self._largest_surface = 0.0  # The largest surface of what is being followed.
        self._traffic_probability = 0.0  # From 0 to 1: how sure it is that other bodies have lately moved in view.
        self._reference_velocity = np.zeros(6)  # The velocity when a large surface was last followed.
        self._largest_surfaces = deque([math.inf], maxlen=_SURFACE_DELAY)
        self._former_surface = 0.0  # Of what was followed before the last switch.
        self._former_speeds = np.zeros(2)  # Against what is followed now.

    def look(self, rays: BodyRays, elapsed: float) -> None:
        """Takes each frame before it is located."""
        self._rays = rays
        self._cells = cells_of(rays)
        self.switch = None
        self.moving_share = 0.0
        self._view_map.fade(elapsed)
        self._largest_surfaces.append(self._largest_surface)

    def take_keyframe(self) -> Array:
        """Gives the stillness to expect of each of its observations."""
        self._keyframe = self._rays
        return self._view_map.stillness(self._cells)

    def segment(self, problem: FrameProblem, usual: Array) -> Segmentation | None:
        free = ~self._view_map.shows_rig(self._cells[self._rays.rows(problem.landmarks.ids, problem.sides)])
        return MotionSegmentation(problem, free, self._largest_surfaces, usual, self._typical_depth).solve()

    def add_recognition_ambiguity(self, jump: Array, inverse_depth: float) -> None:
        """A place that is recognised far from where coasting led may be another that looks the same.

        A pattern that repeats within the view is seldom recognised, so a look-alike is at least half a view away.
        """
        distance = float(np.linalg.norm(jump))
        self.add_ambiguity(np.array([distance, 0.0]) * odds(distance * inverse_depth, 1 / 2))

    def add_ambiguity(self, slip: Array) -> None:
        self.ambiguity = self.ambiguity + slip

    def forget(self, landmarks: Landmarks, elapsed: float) -> None:
        """While the frame is not found, negative stillness fades, or it could keep the estimate lost for good."""
        self._largest_surface = self._largest_surface * math.exp(-elapsed / _BLIND_MEMORY)
        self._former_surface = 0.0
        suspects = landmarks.stillness < 0
        landmarks.stillness[suspects] = np.minimum(landmarks.stillness[suspects] + elapsed, 0.0)

    def learn(self, problem: FrameProblem, segmentation: Segmentation, velocity: Array, elapsed: float) -> None:
        """`velocity` is the body's by the best motion, in the window's axes."""
        self._classify(problem, segmentation, MAX_LOG_ODDS * min(elapsed, _LONGEST_STEP))
        best, elapsed = segmentation.best, min(elapsed, _BLIND_MEMORY)  # Nothing was followed during a gap.
        self._follow_switch(problem, segmentation, velocity, elapsed)
        fading = math.exp(-elapsed / _MEMORY)
        self._largest_surface = max(segmentation.surface, fading * self._largest_surface)
        self._former_surface *= fading * (self._switches.is_pending or self._former_surface > self._largest_surface)
        # The ambiguity grows at the fastest of the other motions' relative speeds, each times its odds.
        speeds = [
            each * self._speeds(self.velocity(problem, alternative, best))
            for alternative, each in segmentation.alternatives
        ]
        speeds.append(odds(self._former_surface, self._largest_surface) * self._former_speeds)
        # Among other things that move, a small one may have taken over by degrees. Then the velocity has crept too.
        self._traffic_probability = max(fading * self._traffic_probability, odds(self.moving_share, _CROWDED_SHARE))
        small = _SMALL_SURFACE_SHARE * self._largest_surface
        takeover_probability = odds(small, segmentation.used_surface) * self._traffic_probability
        if segmentation.used_surface > small:
            self._reference_velocity = velocity
        speeds.append(takeover_probability * self._speeds(velocity - self._reference_velocity))
        self.ambiguity = self.ambiguity + reduce(np.maximum, speeds) * elapsed

    def _follow_switch(
        self, problem: FrameProblem, segmentation: Segmentation, velocity: Array, elapsed: float
    ) -> None:
        best, tracked = segmentation.best, segmentation.tracked
        if problem.guess.stamp - self._switches.stamp > _BLIND_MEMORY * SECOND:  # Nothing is followed across darkness.
            self._switches = SwitchDetector(problem.guess.stamp)
        if segmentation.continuity < 0.5 and not self._switches.is_pending:
            difference = best.shift / elapsed if best is tracked else self.velocity(problem, best, tracked)
            self._switches.begin(difference)
            self._former_surface = self._largest_surface
            self._former_speeds = self._speeds(difference)
        self.switch = self._switches.add(problem.guess.stamp, velocity)
        if self.switch and _is_noise(self.switch.velocity[:3] * elapsed, best):
            self.switch = None
            self._former_surface = 0.0
        if self.switch:
            self.switch = switch = replace(self.switch, odds=odds(self._largest_surface, self._former_surface))
            self._former_speeds = self._speeds(switch.velocity)
            seconds = (switch.until - switch.since) / SECOND
            self.ambiguity = self.ambiguity + switch.odds * self._former_speeds * seconds

    @staticmethod
    def velocity(problem: FrameProblem, one: Hypothesis, other: Hypothesis) -> Array:
        """(6,) by which one motion differs from another, in the window's axes."""
        return (one.shift - other.shift) * SECOND / float(problem.guess.stamp - problem.window.state.stamps[-1])

    def _speeds(self, velocity: Array) -> Array:
        """The speed and the rate of turn. A motion that only one camera sees may have any speed."""
        return np.minimum(lengths(velocity.reshape(2, 3)), self._max_speeds[::3])

    def _classify(self, problem: FrameProblem, segmentation: Segmentation, evidence: float) -> None:
        best, landmarks, before = segmentation.best, problem.window.landmarks, problem.landmarks.stillness
        # The rig is nearer than the scene. What stays in place behind a moving thing shows that the body rests.
        is_near = ~(problem.paired & problem.established) | (best.points[:, 3] > problem.window.inverse_depth)
        rows = self._rays.rows(problem.landmarks.ids, problem.sides)
        fixed_to_body = self._rays.stayed(self._keyframe)[rows] & (is_near | best.agreeing)
        moving = reduce(
            or_,
            (alternative.fitting for alternative, _ in segmentation.alternatives),
            np.zeros(len(fixed_to_body), bool),
        )
        self._view_map.learn(self._cells[rows], best.agreeing, moving, fixed_to_body, evidence)
        self.rig_share = np.count_nonzero(self._view_map.shows_rig(self._cells[rows])) / len(rows)
        self.moving_share = max(
            (_share_on(problem, alternative, best, fixed_to_body) for alternative, _ in segmentation.alternatives),
            default=0.0,
        )
        after = np.where(best.used, np.maximum(before, 0), np.minimum(before, 0)) + evidence
        # A camera with a free joint is placed by its own landmarks alone. If they were all suspects, it would be lost.
        is_free = np.array([chain.moved_by @ problem.guess.free_joints for chain in problem.window.rig.chains])
        after[~best.agreeing | ((before >= 0) & ~best.used & ~is_free[problem.sides])] = -MOVED_LOG_ODDS
        # Something slow stays within the gate for some frames, and would bend the window meanwhile.
        # But the window must learn from a frame that only an uncertain calibration has split.
        is_calibrated = problem.calibration_sigma * problem.window.rig.cameras[0].focal <= HARMLESS_SIGMA
        for alternative, _ in segmentation.alternatives if is_calibrated else ():
            after[alternative.fits > best.fits] = -MOVED_LOG_ODDS
        landmarks.stillness[contains(problem.landmarks.ids, landmarks.ids)] = np.minimum(after, MAX_LOG_ODDS)


def _share_on(problem: FrameProblem, alternative: Hypothesis, best: Hypothesis, fixed_to_body: Array) -> float:
    """Only a camera that sees both counts: a wrong calibration or joint reading also sets the two cameras apart."""
    still, moving = best.fitting & ~alternative.agreeing, alternative.fitting & ~best.agreeing & ~fixed_to_body
    views = (problem.seen_by(side) for side in (LEFT, RIGHT))
    return max(
        (float(moving[own].mean()) for own in views if np.count_nonzero(still & own) >= MIN_INLIERS), default=0.0
    )


def _is_noise(change: Array, best: Hypothesis) -> bool:
    """Whether two poses' own errors can change a step by so much. Among a few edges, they can be large."""
    return bool(change @ np.linalg.solve(2 * best.pose_covariance[:3, :3], change) < POSE_GATE)
