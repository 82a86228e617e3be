"""Asks whether the landmarks that the estimate trusts are the scene, or something that moves through it.

Trust is earned by agreeing with the estimate, so a large object that is followed once would be followed for good. When
many landmarks dissent, they are therefore given a motion of their own. It takes over if it explains more of the scene
than the estimate does or lately did. If it comes close, the difference between the two is reported as doubt.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains
from binocular_ego.estimator.landmarks import MIN_INLIERS, PROBATION
from binocular_ego.estimator.observations import Observations
from binocular_ego.odometry.calibration_doubt import HARMLESS_DOUBT, parallax_doubt
from binocular_ego.odometry.frame import Frame
from binocular_ego.odometry.frame_problem import MAX_JOINT_RESIDUAL, FrameProblem, Hypothesis
from binocular_ego.odometry.local_map import LocalMap
from binocular_ego.odometry.locate import PoseEstimate
from binocular_ego.odometry.motion_model import accelerations_of
from binocular_ego.settings import MotionSettings

_RISE, _FALL = 0.5, 10.0  # Seconds in which standing is gained, and lost.
_REVIEW_PERIOD, _PATIENCE = 0.2, 1.0  # At full standing: seconds between reviews, and for which a rival must win.
_VELOCITY_SPAN = 0.5  # A rival's velocity may differ by this many seconds of acceleration.
_CLOSE, _CLOSE_IF_UNPROVEN = 0.7, 0.35
_NEIGHBOURS, _MAX_AREA = 5, 6.0
_FITTING, _MARGIN = 0.3, 0.04
_AMPLE = 150


@dataclass(frozen=True, eq=False)
class Rival:
    """A motion that explains the frame better.

    Attributes:
        ids: the landmarks that it finds still.
        velocity: (6,) by which it differs from the estimate, in the window's axes.
    """

    frame: Frame
    ids: Array
    velocity: Array


class MotionHypotheses:
    """Attributes:
    ambiguity: how far a moving object may have carried the estimate so far, in metres and in radians.
    """

    def __init__(self, settings: MotionSettings) -> None:
        self.ambiguity, self._doubt = np.zeros(2), np.zeros(2)
        self._scene_size = settings.typical_depth / 3
        self._spreads = _VELOCITY_SPAN * accelerations_of(settings)
        self._standing = 0.0  # The share of the scene that the estimate has lately explained.
        self._area = 0.0  # The same by surface, at the last review.
        self._veterans = np.zeros(0, np.int64)  # The landmarks of the last frame with little dissent.
        self._proven = False  # Whether nearly all of the scene has agreed with it, since it was last lost or beaten.
        self._was_proven = False  # The same, ever.
        self._unreviewed = self._contested = self._beaten = 0.0  # Seconds.

    def review(self, local_map: LocalMap, seen: Observations, estimate: PoseEstimate, elapsed: float) -> Rival | None:
        """Called at every frame, before the landmarks are rewarded."""
        if not estimate.found:
            self._doubt, self._area = np.zeros(2), 0.0
            self._standing *= math.exp(-elapsed / _RISE)
            self._proven &= self._standing > 0.5
            return None
        elapsed = min(elapsed, _RISE)  # Nothing was followed during a gap.
        self._unreviewed, self._contested = self._unreviewed + elapsed, self._contested + elapsed
        share, rival = float(np.mean(estimate.used)), None
        if 1 - share < 0.05 + (0.3 if self._proven else 0.07) * self._standing:
            self._doubt, self._contested, self._beaten = np.zeros(2), 0.0, 0.0
            self._veterans, self._area = estimate.ids[estimate.used], share
            self._proven |= self._standing > 0.5 and share > 0.88
            self._was_proven |= self._proven
        elif estimate.frame.free_joints.any():  # A free joint lets its camera explain any motion.
            self._doubt = np.zeros(2)
        elif self._unreviewed > _REVIEW_PERIOD * self._standing:
            rival = self._contest(local_map, seen, estimate)
            self._unreviewed = 0.0
        self.ambiguity = self.ambiguity + self._doubt * elapsed
        earned = max(share, self._area) * math.sqrt(self._breadth(estimate))
        earned = min(earned, self._standing) if self._beaten else earned
        span = _RISE if earned > self._standing else _RISE + _FALL * self._custody(seen, estimate) ** 3
        self._standing += (earned - self._standing) * min(elapsed / span, 0.2)
        return rival

    def _custody(self, seen: Observations, estimate: PoseEstimate) -> float:
        """From 0 to 1: how sure it is that no object has taken over unnoticed, as it can among a few new landmarks."""
        used, paired = estimate.ids[estimate.used], seen.ids[1:][seen.ids[1:] == seen.ids[:-1]]
        vouched = np.count_nonzero(contains(self._veterans, used) | contains(paired, used))
        return min((len(used) + 4 * vouched) / _AMPLE, 1.0)

    def _breadth(self, estimate: PoseEstimate) -> float:
        """From 0 to 1: a group of landmarks that is small in metres may well be one object."""
        points = estimate.points[estimate.used]
        points = points[:, :3] / np.maximum(points[:, 3:], 0.01)
        radii = np.abs(points - points.mean(axis=0)).max(axis=1)
        return min(float(np.partition(radii, len(radii) // 2)[len(radii) // 2]) / self._scene_size, 1.0)

    def _contest(self, local_map: LocalMap, seen: Observations, estimate: PoseEstimate) -> Rival | None:
        since = float(estimate.frame.stamp - local_map.window.state.stamps[-1]) / SECOND
        problem = FrameProblem(local_map, seen, estimate.frame.within(self._spreads * since))
        own, areas = problem.solve(estimate.used), _areas(problem, 0.0 if self._was_proven else 2 * self._scene_size)
        self._area = float(areas @ own.fits)
        close = _CLOSE if self._proven else _CLOSE_IF_UNPROVEN
        winners, self._doubt = [], np.zeros(2)
        misplacement = parallax_doubt(local_map.window, estimate.frame.pose, own.points, problem.paired)
        is_map_sound = misplacement * local_map.window.rig.cameras[0].focal < HARMLESS_DOUBT
        for hypothesis in _challengers(problem, own):
            lead, share = hypothesis.fits - own.fits, areas @ hypothesis.fits
            odds = (areas @ np.maximum(lead, 0)) / (areas @ np.maximum(-lead, 0) + _MARGIN)
            if share > self._standing and odds > 1 + self._standing:
                winners.append((share, hypothesis))
            # Noise alone lets a nearby motion fit some landmarks better. Another body has rejected ones.
            is_distinct = np.count_nonzero(hypothesis.fitting & ~own.agreeing) >= MIN_INLIERS
            if is_map_sound and is_distinct and share > close * self._standing and odds > close:
                self._doubt = np.maximum(self._doubt, self._limited((hypothesis.shift - own.shift) / since))

        self._beaten = self._beaten + min(self._unreviewed, 1.5 * _REVIEW_PERIOD) if winners else 0.0
        if self._beaten <= _PATIENCE * self._standing:
            return None
        best = max(winners, key=itemgetter(0))[1]
        velocity = (best.shift - own.shift) / since
        # The path since the last keyframe is put right. What came before stays wrong.
        self.ambiguity = self.ambiguity + self._limited(velocity) * max(self._contested - since, 0.0)
        self._doubt, self._contested, self._beaten, self._proven = np.zeros(2), 0.0, 0.0, False
        self._area = float(areas @ best.fits)
        return Rival(problem.frame(best.values), problem.landmarks.ids[best.fits > _FITTING], velocity)

    def _limited(self, velocity: Array) -> Array:
        """The speed and the rate of turn. A rival that only one camera sees may claim any speed."""
        return np.minimum(np.linalg.norm(velocity.reshape(2, 3), axis=1), self._spreads[::3])


def _challengers(problem: FrameProblem, own: Hypothesis) -> Iterator[Hypothesis]:
    """Motions that begin with the farthest landmarks, or with some dissenters, and then gather whatever agrees."""
    dissenters = own.fits < _FITTING
    inverse_depths = np.where(problem.established, problem.landmarks.points[:, 3], np.inf)
    farthest = problem.established & (inverse_depths <= np.sort(inverse_depths)[problem.established.sum() // 4])
    for part in (farthest, dissenters, *problem.parts(dissenters)):
        if np.count_nonzero(part) >= MIN_INLIERS:
            hypothesis = problem.solve(part)
            for pool in (part | dissenters, True, True):
                hypothesis = problem.refined(hypothesis, pool & (hypothesis.fits > _FITTING))
            if hypothesis.joint_residual < MAX_JOINT_RESIDUAL:
                yield hypothesis


def _areas(problem: FrameProblem, close: float) -> Array:
    """Each landmark's share of the scene's surface, as far as the distances are vouched for.

    Those nearer than `close` metres count for less, since a person would have to be that near to pass for the scene.
    """
    areas = 1.0 + problem.paired
    measured = problem.established & (problem.paired | (problem.landmarks.static_time >= PROBATION))
    if np.count_nonzero(measured) >= MIN_INLIERS:
        points = problem.landmarks.points[measured]
        points = points[:, :3] / points[:, 3:]
        lengths = np.sum(points**2, axis=1)
        squares = np.partition(lengths[:, None] + lengths - 2 * points @ points.T, _NEIGHBOURS)[:, _NEIGHBOURS]
        squares = np.clip(squares / (np.median(squares) + 1e-12), 1 / _MAX_AREA, _MAX_AREA)
        distances = np.sum((points - problem.guess.pose[:3, 3]) ** 2, axis=1)
        areas[measured] *= squares / squares.mean() * np.clip(distances / (close**2 + 1e-9), 1 / _MAX_AREA, 1.0)
    return areas / areas.sum()
