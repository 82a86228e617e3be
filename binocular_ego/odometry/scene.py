"""What is remembered, from frame to frame, of which things stand still."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains, lengths
from binocular_ego.estimator.landmarks import DISSENT, MIN_INLIERS, SURE, Landmarks
from binocular_ego.odometry.body_rays import BodyRays
from binocular_ego.odometry.contest import Contest, Outcome, odds
from binocular_ego.odometry.frame_problem import FrameProblem, Hypothesis
from binocular_ego.odometry.handover import Handover, Handovers
from binocular_ego.odometry.motion_model import velocity_spreads
from binocular_ego.odometry.view_map import ViewMap, cells_of
from binocular_ego.rig.rig import LEFT, RIGHT
from binocular_ego.settings import MotionSettings

_MEMORY, _BLIND_MEMORY = 10.0, 0.5  # Seconds for which a surface is credited: while it is followed, and while not.
_SMALL = 0.15  # Of the largest surface.
_CROWDED = 0.3  # Of a view.
_PROBATION = 6  # Frames.
_LONGEST_STEP = 0.1  # Seconds. A longer one proves no more.


class Scene:
    """The attributes are of the newest frame.

    Attributes:
        ambiguity: how far a moving object may have carried the estimate so far, in metres and in radians.
        moving_share: the most of one camera's landmarks that lie on another rigid body.
        rig_share: the share of the landmarks that lie on the rig.
        handover: one that has just become clear.
    """

    def __init__(self, settings: MotionSettings, stamp: int, rays: BodyRays) -> None:
        self.ambiguity, self.moving_share, self.rig_share = np.zeros(2), 0.0, 0.0
        self._view_map, self._rays, self._keyframe, self._cells = ViewMap(), rays, rays, cells_of(rays)
        self.handover: Handover | None = None
        self._spreads, self._typical_depth = velocity_spreads(settings), settings.typical_depth
        self._handovers, self._record = Handovers(stamp), 0.0  # The largest surface of what is being followed.
        self._traffic = 0.0  # From 0 to 1: how sure it is that other bodies have lately moved in view.
        self._anchored = np.zeros(6)  # The velocity when a large surface was last followed.
        self._records = deque([math.inf], maxlen=_PROBATION)
        self._former, self._former_speeds = 0.0, np.zeros(2)  # The surface and the motion of what was before.

    def look(self, rays: BodyRays, elapsed: float) -> None:
        """Takes each frame before it is located."""
        self._rays, self._cells, self.handover, self.moving_share = rays, cells_of(rays), None, 0.0
        self._view_map.fade(elapsed)
        self._records.append(self._record)

    def take_keyframe(self) -> Array:
        """Gives the stillness to expect of each of its observations."""
        self._keyframe = self._rays
        return self._view_map.stillness(self._cells)

    def contest(self, problem: FrameProblem, usual: Array) -> Outcome | None:
        free = ~self._view_map.shows_rig(self._cells[self._rays.rows(problem.landmarks.ids, problem.sides)])
        return Contest(problem, free, self._records, usual, self._typical_depth).outcome()

    def doubt_recognition(self, jump: Array, coasted: float) -> None:
        """A place that is recognised far from where coasting led may be another that looks the same."""
        distance = float(np.linalg.norm(jump))
        self.ambiguity = self.ambiguity + np.array([distance, 0.0]) * odds(
            distance, 2 * coasted + self._typical_depth / 2
        )

    def forget(self, landmarks: Landmarks, elapsed: float) -> None:
        """While nothing can be judged, suspicion fades, or it could keep the estimate lost for good."""
        self._record, self._former = self._record * math.exp(-elapsed / _BLIND_MEMORY), 0.0
        suspects = landmarks.stillness < 0
        landmarks.stillness[suspects] = np.minimum(landmarks.stillness[suspects] + elapsed, 0.0)

    def learn(self, problem: FrameProblem, outcome: Outcome, velocity: Array, elapsed: float) -> None:
        """`velocity` is the body's by the best motion, in the window's axes."""
        self._judge(problem, outcome, SURE * min(elapsed, _LONGEST_STEP))
        best, elapsed = outcome.best, min(elapsed, _BLIND_MEMORY)  # Nothing was followed during a gap.
        self._follow_handover(problem, outcome, velocity, elapsed)
        fading = math.exp(-elapsed / _MEMORY)
        self._record = max(outcome.surface, fading * self._record)
        self._former *= fading * (self._handovers.is_pending or self._former > self._record)
        doubts = [each * self._speeds(self.velocity(problem, rival, best)) for rival, each in outcome.rivals]
        doubts.append(odds(self._former, self._record) * self._former_speeds)
        # Among other things that move, a small one may have taken over by degrees. Then the velocity has crept too.
        self._traffic = max(fading * self._traffic, odds(self.moving_share, _CROWDED))
        smallness = odds(_SMALL * self._record, outcome.surface) * self._traffic
        self._anchored = velocity if outcome.surface > _SMALL * self._record else self._anchored
        doubts.append(smallness * self._speeds(velocity - self._anchored))
        self.ambiguity = self.ambiguity + reduce(np.maximum, doubts) * elapsed

    def _follow_handover(self, problem: FrameProblem, outcome: Outcome, velocity: Array, elapsed: float) -> None:
        best, heir = outcome.best, outcome.heir
        if problem.guess.stamp - self._handovers.stamp > _BLIND_MEMORY * SECOND:  # Nothing is followed across darkness.
            self._handovers = Handovers(problem.guess.stamp)
        if outcome.custody < 0.5 and not self._handovers.is_pending:
            difference = best.shift / elapsed if best is heir else self.velocity(problem, best, heir)
            self._handovers.begin(difference)
            self._former, self._former_speeds = self._record, self._speeds(difference)
        self.handover = self._handovers.add(problem.guess.stamp, velocity)
        if self.handover:
            self.handover = handover = replace(self.handover, odds=odds(self._record, self._former))
            self._former_speeds, seconds = self._speeds(handover.velocity), (handover.until - handover.since) / SECOND
            self.ambiguity = self.ambiguity + handover.odds * self._former_speeds * seconds

    @staticmethod
    def velocity(problem: FrameProblem, one: Hypothesis, other: Hypothesis) -> Array:
        """(6,) by which one motion differs from another, in the window's axes."""
        return (one.shift - other.shift) * SECOND / float(problem.guess.stamp - problem.window.state.stamps[-1])

    def _speeds(self, velocity: Array) -> Array:
        """The speed and the rate of turn. A motion that only one camera sees may claim any speed."""
        return np.minimum(lengths(velocity.reshape(2, 3)), self._spreads[::3])

    def _judge(self, problem: FrameProblem, outcome: Outcome, evidence: float) -> None:
        best, landmarks, before = outcome.best, problem.window.landmarks, problem.landmarks.stillness
        # The rig is nearer than the scene. What stays in place behind a moving thing shows that the body rests.
        is_near = ~(problem.paired & problem.established) | (best.points[:, 3] > problem.window.inverse_depth)
        rows = self._rays.rows(problem.landmarks.ids, problem.sides)
        carried = self._rays.stayed(self._keyframe)[rows] & (is_near | best.agreeing)
        moving = reduce(or_, (rival.fitting for rival, _ in outcome.rivals), np.zeros(len(carried), bool))
        self._view_map.learn(self._cells[rows], best.agreeing, moving, carried, evidence)
        self.rig_share = np.count_nonzero(self._view_map.shows_rig(self._cells[rows])) / len(rows)
        self.moving_share = max((_share_on(problem, rival, best, carried) for rival, _ in outcome.rivals), default=0.0)
        after = np.where(best.used, np.maximum(before, 0), np.minimum(before, 0)) + evidence
        after[~best.agreeing | ((before >= 0) & ~best.used)] = -DISSENT
        landmarks.stillness[contains(problem.landmarks.ids, landmarks.ids)] = np.minimum(after, SURE)


def _share_on(problem: FrameProblem, rival: Hypothesis, best: Hypothesis, carried: Array) -> float:
    """Only a camera that sees both counts: a wrong calibration or joint reading also sets the two cameras apart."""
    still, moving = best.fitting & ~rival.agreeing, rival.fitting & ~best.agreeing & ~carried
    views = (problem.seen_by(side) for side in (LEFT, RIGHT))
    return max(
        (float(moving[own].mean()) for own in views if np.count_nonzero(still & own) >= MIN_INLIERS), default=0.0
    )
