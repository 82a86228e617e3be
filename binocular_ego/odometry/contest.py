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
from binocular_ego.estimator.landmarks import MIN_INLIERS, SENIOR
from binocular_ego.odometry.frame_problem import MAX_JOINT_RESIDUAL, FrameProblem, Hypothesis
from binocular_ego.odometry.hypotheses import completed, parts, proposed

_CONSENSUS = 0.9  # With fewer of the trusted landmarks in agreement, their parts are tried too.
_FARTHEST = 3.0  # No landmark counts as further away than so many typical distances.
_STEEPNESS = 4  # The odds of two motions are the ratio of their surfaces to this power.
_CREDIT = 0.3  # A surface that is measured to be this share of the largest one so far may be the scene after all.
_LOYALTY = 1.5  # By this factor a rival must explain more of what is in dispute.
_NEGLIGIBLE = 0.01  # Odds.


def odds(surface: float, against: float) -> float:
    """That the first is the scene, up to even odds."""
    return float(min(surface / (against + 1e-9), 1.0) ** _STEEPNESS)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Attributes:
    heir: the motion that best continues what was followed. It is `best`, unless that has taken over.
    custody: from 0 to 1, how sure it is that `best` continues it.
    surface: what `best` explains in this frame.
    rivals: the motions of other bodies, each with the odds that it is the scene's.
    """

    best: Hypothesis
    heir: Hypothesis
    custody: float
    surface: float
    rivals: list[tuple[Hypothesis, float]]


class Contest:
    def __init__(
        self, problem: FrameProblem, free: Array, records: Sequence[float], usual: Array, typical_depth: float
    ) -> None:
        """`free` are the landmarks that are not fixed to the rig, `records` are the largest surface that had
        been followed by each of the last few frames, and `usual` are the sigmas of the predicted pose."""
        self._problem, self._free, self._usual = problem, free, usual
        self._old_record, self._record = records[0], records[-1]
        self._stillness = stillness = problem.landmarks.stillness
        # One camera cannot tell a distant point from one that keeps pace, until that has proved still.
        measured, typical = (
            problem.established & (problem.paired | (stillness > SENIOR)),
            problem.window.inverse_depth,
        )
        assumed, farthest = max(2 / typical_depth, typical / 1.5), min(typical, 1 / typical_depth) / _FARTHEST
        self._areas = free * np.where(measured, np.maximum(problem.landmarks.points[:, 3], farthest), assumed) ** -2
        self._vouched = self._areas * np.where(measured, 1 / _CREDIT, 1.0)
        self._stakes = self._areas * np.logaddexp(0, stillness)
        senior = free & (stillness > SENIOR)
        self._sureties = np.array([self._areas * senior, self._areas, senior, free & (stillness > 0) & ~senior])

    def outcome(self) -> Outcome | None:
        found = self._of_trusted()
        heir = max(found, key=self._continuity, default=None)
        heir = heir and completed(self._problem, heir, self._free & (self._stillness >= 0))
        found = [heir] if heir and np.count_nonzero(heir.used) >= MIN_INLIERS else []
        found += self._of_dissenters(found[0] if found else None)
        if not found:
            return None
        heir = found[0] if found[0] is heir else max(found, key=self._continuity)
        credit = self._record * self._custody(heir) / heir.strain
        winners = (each for each in found if self._beats(each, heir, credit))
        best = max(winners, key=lambda each: self._areas @ each.fits, default=heir)
        surface, custody = float(self._areas @ best.fits), self._custody(heir)
        if heir.is_free and custody < 0.5 and self._vouched @ best.fits < self._record:
            return None  # Coasting is better than following something small that has come in the way.
        if _is_apart(heir, best):  # Landmarks that fit both cannot say which was followed.
            custody = 1 - self._unvouched(np.maximum(best.fits - heir.fits, 0))
        elif best is not heir:  # The heir was only a worse fit of the same body.
            custody = self._custody(best)
        rivals = [(each, self._odds(each, best, credit * (best is heir))) for each in found if _is_apart(each, best)]
        return Outcome(best, heir, custody, surface, rivals)

    def _of_trusted(self) -> list[Hypothesis]:
        """From the most senior group that is large enough."""
        problem, stillness = self._problem, np.where(self._free, self._stillness, -1)
        core = stillness > SENIOR
        if np.count_nonzero(core & problem.established) < 4 * MIN_INLIERS:
            core = stillness > 0 if np.count_nonzero(stillness > 0) >= MIN_INLIERS else stillness >= 0
        found = list(proposed(problem, core, core, self._areas))
        if (
            found
            and found[0].joint_residual < MAX_JOINT_RESIDUAL
            and np.count_nonzero(found[0].fits[core] > 0.2) > _CONSENSUS * np.count_nonzero(core)
        ):
            return found
        return found + [each for part in parts(problem, core) for each in proposed(problem, part, core, self._areas)]

    def _of_dissenters(self, heir: Hypothesis | None) -> list[Hypothesis]:
        """They are given motions of their own only if those could matter."""
        problem, dissenters = self._problem, self._free & ~heir.fitting if heir else self._free
        credit = self._record * self._custody(heir) / heir.strain if heir else 0.0
        seeds = [dissenters] * bool(4 * np.count_nonzero(dissenters) > np.count_nonzero(self._free))
        if odds(self._vouched @ dissenters, credit) > _NEGLIGIBLE:
            seeds = [dissenters, *parts(problem, dissenters)]
        found = (each for seed in seeds for each in proposed(problem, seed, dissenters, self._areas, is_free=True))
        disputed = self._areas * dissenters
        largest = sorted(found, key=lambda each: -disputed.dot(each.fits))[:2]
        return [
            each
            for each in (completed(problem, each, self._free) for each in largest)
            if each.joint_residual < MAX_JOINT_RESIDUAL and np.count_nonzero(each.fitting & each.used) >= MIN_INLIERS
        ]

    def _continuity(self, each: Hypothesis) -> float:
        return float(self._stakes @ each.fits) * each.plausibility(self._usual)

    def _custody(self, each: Hypothesis) -> float:
        """Either landmarks that had proved still vouch for it, or the body goes on as it was going."""
        surprise = max(each.unlikelihood(self._usual) - 2 * len(self._usual), 0.0)
        return 1 - self._unvouched(each.fits) * (1 - math.exp(-surprise / 2))

    def _unvouched(self, fits: Array) -> float:
        """Landmarks of unknown depth fit a wrong motion too, so none can vouch for more surface than was known."""
        old_area, area, seniors, juniors = self._sureties.dot(fits).tolist()
        old, young = odds(self._old_record, old_area), odds(self._old_record, area)
        return math.exp(-(seniors * max(old, young) + juniors * young) / MIN_INLIERS)

    def _beats(self, rival: Hypothesis, heir: Hypothesis, credit: float) -> bool:
        lead = rival.fits - heir.fits
        gained, lost = self._areas @ np.maximum(lead, 0), self._areas @ np.maximum(-lead, 0)
        return bool(_is_apart(rival, heir) and gained > _LOYALTY * lost and self._claim(rival, heir) > credit)

    def _claim(self, rival: Hypothesis, other: Hypothesis) -> float:
        """Its surface, to be held against the record. That counts for more if what it alone explains is measured."""
        gained = np.maximum(rival.fits - other.fits, 0)
        return float(self._areas @ rival.fits * (self._vouched @ gained) / (self._areas @ gained + 1e-9))

    def _odds(self, rival: Hypothesis, best: Hypothesis, credit: float) -> float:
        """What fits both says nothing."""
        shared = self._areas @ np.minimum(rival.fits, best.fits)
        disputed = odds(self._areas @ rival.fits - shared, self._areas @ best.fits - shared)
        return min(disputed, odds(self._claim(rival, best), credit))


def _is_apart(one: Hypothesis, other: Hypothesis) -> bool:
    """Noise alone lets a nearby motion fit some landmarks better. Another body has some that are rejected."""
    return bool(np.count_nonzero(one.fitting & ~other.agreeing) >= MIN_INLIERS)
