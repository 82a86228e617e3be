"""Which of a frame's motions is the scene's.

The scene is the largest rigid surface in view, in square metres: a person or a deck can fill the picture only by being
near. A motion is also credited with the largest surface that was followed before, if it continues that one's landmarks
and its velocity. So a glimpse of a known room outweighs a crowd, and a room outweighs a person who was followed first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.landmarks import MIN_INLIERS, PROVEN_LOG_ODDS
from binocular_ego.odometry.dynamic.hypotheses import completed, parts, proposed
from binocular_ego.odometry.frame.problem import MAX_JOINT_RESIDUAL, FrameProblem, Hypothesis

_MIN_INLIER_RATIO = 0.9  # With fewer of the trusted landmarks in agreement, their parts are tried too.
_FARTHEST = 3.0  # No landmark counts as further away than so many typical distances.
_ODDS_EXPONENT = 4  # The odds of two motions are the ratio of their surfaces to this power.
_CREDIT = 0.3  # A surface that is measured to be this share of the largest one so far may be the scene after all.
_HYSTERESIS = 1.5  # By this factor another motion must lead on the landmarks that only one explains.
_NEGLIGIBLE = 0.01  # Odds.


def odds(surface: float, against: float) -> float:
    """That the first is the scene: min(surface / against, 1) ^ 4."""
    return float(min(surface / (against + 1e-9), 1.0) ** _ODDS_EXPONENT)


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Attributes:
    tracked: the motion that best continues what was followed. It is `best`, unless that has taken over.
    continuity: from 0 to 1, how sure it is that `best` continues it.
    surface, used_surface: what `best` explains in this frame, and the part of that which shaped it.
    alternatives: the motions of other bodies, each with the odds that it is the scene's.
    """

    best: Hypothesis
    tracked: Hypothesis
    continuity: float
    surface: float
    used_surface: float
    alternatives: list[tuple[Hypothesis, float]]


class MotionSegmentation:
    def __init__(
        self, problem: FrameProblem, free: Array, largest_surfaces: Sequence[float], usual: Array, typical_depth: float
    ) -> None:
        """`free` are the landmarks that are not fixed to the rig, `largest_surfaces` are the largest surface that had
        been followed by each of the last few frames, and `usual` are the sigmas of the predicted pose."""
        self._problem = problem
        self._free = free
        self._usual = usual
        self._earlier_surface, self._largest_surface = largest_surfaces[0], largest_surfaces[-1]
        self._stillness = stillness = problem.landmarks.stillness
        # One camera cannot tell a distant point from one that keeps pace, until that has proved still.
        measured = problem.established & (problem.paired | (stillness > PROVEN_LOG_ODDS))
        typical = problem.window.inverse_depth
        assumed = max(2 / typical_depth, typical / 1.5)
        farthest = min(typical, 1 / typical_depth) / _FARTHEST
        # Each track covers about the same solid angle, so its area grows as its distance squared.
        self._areas = free * np.where(measured, np.maximum(problem.landmarks.points[:, 3], farthest), assumed) ** -2
        self._credited_areas = self._areas * np.where(measured, 1 / _CREDIT, 1.0)
        self._still_areas = self._areas * np.logaddexp(0, stillness)
        proven = free & (stillness > PROVEN_LOG_ODDS)
        self._evidence = np.array([self._areas * proven, self._areas, proven, free & (stillness > 0) & ~proven])

    def solve(self) -> Segmentation | None:
        tracked = self._best_completed(self._of_trusted())
        found = [tracked] if tracked and np.count_nonzero(tracked.used) >= MIN_INLIERS else []
        found += self._of_outliers(found[0] if found else None)
        if not found:
            return None
        tracked = found[0] if found[0] is tracked else max(found, key=self._support)
        credit = self._largest_surface * self._continuity(tracked) / tracked.joint_penalty
        winners = (each for each in found if self._beats(each, tracked, credit))
        best = max(winners, key=lambda each: self._areas @ each.fits, default=tracked)
        surface = float(self._areas @ best.fits)
        continuity = self._continuity(tracked)
        if tracked.is_free and continuity < 0.5 and self._credited_areas @ best.fits < self._largest_surface:
            return None  # Coasting is better than following something small that has come in the way.
        if _is_apart(tracked, best):  # Landmarks that fit both cannot say which was followed.
            continuity = 1 - self._discontinuity(np.maximum(best.fits - tracked.fits, 0))
        elif best is not tracked:  # The tracked motion was only a worse fit of the same body.
            continuity = self._continuity(best)
        alternatives = [
            (each, self._odds(each, best, credit * (best is tracked))) for each in found if _is_apart(each, best)
        ]
        used_surface = float(self._areas @ (best.fits * best.used))
        return Segmentation(best, tracked, continuity, surface, used_surface, alternatives)

    def _of_trusted(self) -> list[Hypothesis]:
        """From the longest proven group that is large enough."""
        problem = self._problem
        stillness = np.where(self._free, self._stillness, -1)
        core = stillness > PROVEN_LOG_ODDS
        if np.count_nonzero(core & problem.established) < 4 * MIN_INLIERS:
            core = stillness > 0 if np.count_nonzero(stillness > 0) >= MIN_INLIERS else stillness >= 0
        found = list(proposed(problem, core, core, self._areas))
        if (
            found
            and found[0].joint_residual < MAX_JOINT_RESIDUAL
            and np.count_nonzero(found[0].fits[core] > 0.2) > _MIN_INLIER_RATIO * np.count_nonzero(core)
        ):
            return found
        return found + [each for part in parts(problem, core) for each in proposed(problem, part, core, self._areas)]

    def _best_completed(self, candidates: list[Hypothesis]) -> Hypothesis | None:
        """A motion from one camera is loose enough to fit the other's landmarks, and may yet leave those out when it is
        completed. It then loses their support, and the next one is tried."""
        best, most = None, 0.0
        supports = {each: self._support(each) for each in candidates}
        for candidate in sorted(candidates, key=supports.__getitem__, reverse=True):
            if best and supports[candidate] <= most:
                break
            each = completed(self._problem, candidate, self._free & (self._stillness >= 0))
            kept = self._still_areas @ (each.fits * each.used) / (self._still_areas @ each.fits + 1e-9)
            if (support := kept * supports[candidate]) > most or not best:
                best, most = each, support
        return best

    def _of_outliers(self, tracked: Hypothesis | None) -> list[Hypothesis]:
        """They are given motions of their own only if those could matter."""
        problem = self._problem
        outliers = self._free & ~tracked.fitting if tracked else self._free
        credit = self._largest_surface * self._continuity(tracked) / tracked.joint_penalty if tracked else 0.0
        seeds = [outliers] * bool(4 * np.count_nonzero(outliers) > np.count_nonzero(self._free))
        if odds(self._credited_areas @ outliers, credit) > _NEGLIGIBLE:
            seeds = [outliers, *parts(problem, outliers)]
        found = (each for seed in seeds for each in proposed(problem, seed, outliers, self._areas, is_free=True))
        disputed = self._areas * outliers
        largest = sorted(found, key=lambda each: -disputed.dot(each.fits))[:2]
        return [
            each
            for each in (completed(problem, each, self._free) for each in largest)
            if each.joint_residual < MAX_JOINT_RESIDUAL and np.count_nonzero(each.fitting & each.used) >= MIN_INLIERS
        ]

    def _support(self, each: Hypothesis) -> float:
        return float(self._still_areas @ each.fits) * each.plausibility(self._usual)

    def _continuity(self, each: Hypothesis) -> float:
        """The probability that it continues what was followed: by its proven landmarks, or by its velocity."""
        excess_chi_squared = max(each.chi_squared(self._usual) - 2 * len(self._usual), 0.0)
        return 1 - self._discontinuity(each.fits) * (1 - math.exp(-excess_chi_squared / 2))

    def _discontinuity(self, fits: Array) -> float:
        """Landmarks of unknown depth fit a wrong motion too, so none counts for more surface than was known."""
        old_area, area, proven_count, unproven_count = self._evidence.dot(fits).tolist()
        old, young = odds(self._earlier_surface, old_area), odds(self._earlier_surface, area)
        return math.exp(-(proven_count * max(old, young) + unproven_count * young) / MIN_INLIERS)

    def _beats(self, alternative: Hypothesis, tracked: Hypothesis, credit: float) -> bool:
        lead = alternative.fits - tracked.fits
        gained, lost = self._areas @ np.maximum(lead, 0), self._areas @ np.maximum(-lead, 0)
        return bool(
            _is_apart(alternative, tracked)
            and gained > _HYSTERESIS * lost
            and self._credited_surface(alternative, tracked) > credit
        )

    def _credited_surface(self, alternative: Hypothesis, other: Hypothesis) -> float:
        """Its surface, to be compared with the largest so far. It gains if what it alone explains is measured."""
        gained = np.maximum(alternative.fits - other.fits, 0)
        return float(self._areas @ alternative.fits * (self._credited_areas @ gained) / (self._areas @ gained + 1e-9))

    def _odds(self, alternative: Hypothesis, best: Hypothesis, credit: float) -> float:
        """What fits both says nothing."""
        shared = self._areas @ np.minimum(alternative.fits, best.fits)
        disputed = odds(self._areas @ alternative.fits - shared, self._areas @ best.fits - shared)
        return min(disputed, odds(self._credited_surface(alternative, best), credit))


def _is_apart(one: Hypothesis, other: Hypothesis) -> bool:
    """Noise alone lets a nearby motion fit some landmarks better. Another body has some that are rejected."""
    return bool(np.count_nonzero(one.fitting & ~other.agreeing) >= MIN_INLIERS)
