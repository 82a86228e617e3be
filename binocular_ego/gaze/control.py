"""The fixation control stage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from binocular_ego.arrays import SECOND, Array, unit
from binocular_ego.estimator.landmarks import MIN_INLIERS
from binocular_ego.gaze.eye import Eye
from binocular_ego.gaze.layout import steered_joints
from binocular_ego.gaze.opening import Opening
from binocular_ego.gaze.outlook import Outlook
from binocular_ego.gaze.planner import TRAFFIC_DISCOUNT, SceneMemory, preference
from binocular_ego.gaze.pursuit import Pursuit
from binocular_ego.gaze.recollection import Recollection
from binocular_ego.gaze.rest import Rest
from binocular_ego.gaze.target import Target, described
from binocular_ego.geometry import rotations
from binocular_ego.messages import NO_TRACK, FixationState, Gaze, Odometry, TrackingState, Tracks
from binocular_ego.rig.rig import LEFT, RIGHT, Rig
from binocular_ego.rig.tree import Joint
from binocular_ego.settings import Settings

_DWELL = SECOND // 2  # The least time for which a point is pursued, before a better one is sought.
_UNSEEN_TIMEOUT = SECOND // 7  # A target whose track has been missing for so long is given up.
_BLIND_TIMEOUT = 2 * SECOND  # Still cameras recognise the scene best when the light returns.
_LOOK_AHEAD = 0.5  # Seconds for which a target must stay within the joints' limits.
_AMPLE_TRACKS = 60  # With so many still tracks, one camera can carry the estimate alone.
_SHIFT_MARGIN = 0.15  # By how much another direction must score higher, to be worth a gaze shift.
_NEAR = 0.2  # How far from the chosen direction a fixation point may lie (rad).
_BUSY = 0.2  # With more traffic than this, cameras slide out of its way. So they do when this share of a view moves.
_OUT_OF_VIEW = 1.5  # A turn of this many half views leaves most of the tracks behind.
_MIN_TURN = 0.13  # The smallest turn that is worth giving up a fixation point for (rad).


class FixationControl:
    """`update` takes each frame; `command` may be called at any rate in between."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.joints = steered_joints(rig, settings.head)
        self._settings = settings.gaze
        self._eyes = [Eye(rig, side) for side in (LEFT, RIGHT)]
        aimed = np.concatenate([eye.own for eye in self._eyes])
        self._neck = Eye(rig, LEFT, np.array([index for index in self.joints if index not in aimed], int))
        # A fixed pair on a neck: the left camera leads, and the right one can only go along.
        self._moves_as_one = not len(self._eyes[RIGHT].own) and bool(rig.chains[RIGHT].moved_by[aimed].any())
        self._rest = Rest(settings.tracking.tracks) if settings.gaze.policy == "auto" else None
        self._pursuit = Pursuit(rig, settings)
        self._memory = SceneMemory(settings.tracking.tracks)
        self._targets: list[Target | None] = [None, None]
        self._outlooks: list[Outlook | None] = [None, None]
        self._opening = Opening() if settings.gaze.policy == "auto" else None
        self._recollection = Recollection()
        self._typical = 1 / settings.motion.typical_depth
        self._ordered: Array | None = None
        self._verged = False
        self._verged_since = 0
        self._leader = LEFT
        self._stamp = self._last_found = 0
        self._last_considered = [0, 0]
        self._proven_counts = [0, 0]

    def look_at(self, point: Array | None) -> None:
        """Turns both cameras to a point of the odometry frame, until None gives them back to the planner."""
        self._ordered = None if point is None else np.append(point, 1.0)
        self._targets = [None if self._ordered is None else self._new_target(NO_TRACK, self._ordered)] * 2

    def remember(self, points: Array) -> None:
        """(N, 3) places in the odometry frame at which the policy auto should look, until none are given."""
        if self._settings.policy == "auto":
            self._recollection.points = points

    def restrict(self, limits: Sequence[Joint]) -> None:
        """Keeps within a device's limits too, given in the order of the commands."""
        for eye in (*self._eyes, self._neck):
            eye.restrict([limits[self.joints.index(index)] for index in eye.own])

    def command(self, now: int) -> Array | None:
        """The angles to send now; None before the first frame."""
        points = [target.point if target else None for target in self._targets]
        angles = self._pursuit.command(now, self._eyes, self._neck, points)
        return None if angles is None else angles[self.joints]

    def update(self, tracks: Tracks, odometry: Odometry) -> Gaze:
        elapsed = (odometry.stamp - (self._stamp or odometry.stamp)) / SECOND
        self._stamp = odometry.stamp
        self._odometry = odometry
        self._pursuit.observe(odometry, next(view for view in tracks.views if view).joints.positions)
        is_blind = odometry.state == TrackingState.LOST and not any(view and len(view.edges) for view in tracks.views)
        self._last_found = self._last_found if is_blind else odometry.stamp
        self._outlooks = [
            Outlook(eye, view, odometry, self._typical, before) if view else None
            for eye, view, before in zip(self._eyes, tracks.views, self._outlooks, strict=True)
        ]
        outlooks = [outlook for outlook in self._outlooks if outlook]
        for outlook in outlooks:
            self._typical = outlook.typical
            self._follow(outlook)
        # A head that has turned itself to a blank view has no light to wait for.
        aimed = self._targets[:1] if self._moves_as_one else self._targets
        states = {target.state if target else FixationState.SEARCHING for target in aimed}
        was_pursuing = FixationState.PURSUING in states and FixationState.SEARCHING not in states
        waiting = 0 < odometry.stamp - self._last_found < _BLIND_TIMEOUT and was_pursuing
        if self._settings.policy != "fixed" and self._ordered is None and not waiting:
            self._plan(outlooks, elapsed)
        left, right = (described(target) for target in self._targets)
        return Gaze(odometry.stamp, (left, right), self._verged or self._ordered is not None)

    def _plan(self, outlooks: Sequence[Outlook], elapsed: float) -> None:
        up = self._up()
        self._memory.age(elapsed)
        self._proven_counts = [0, 0]
        for outlook in outlooks:
            self._memory.observe(outlook, up)
            self._proven_counts[outlook.eye.side] = int(outlook.proven.sum())
        may_rest = self._rest and self._rest.holds(outlooks, self._odometry, self._memory.traffic)
        if not may_rest:
            self._choose_vergence(len(outlooks) == 2)
        if self._opening and (point := self._opening.aim(outlooks, up, self._stamp)) is not None:
            self._targets = [self._search(point), self._search(point)]
            self._interrupt_rest()
            self._verged = True
            self._verged_since = self._stamp
        elif recalled := self._recollection.aim(outlooks, self._odometry):
            self._verged = self._moves_as_one
            self._targets[recalled[0]] = self._search(recalled[1])
            self._steer(outlooks[1 - recalled[0]])
            self._interrupt_rest()
        elif may_rest:
            if any(self._targets):
                self._pursuit.rest_here()
            self._targets = [None, None]
            self._verged = False
        else:
            for outlook in outlooks:
                self._steer(outlook)

    def _interrupt_rest(self) -> None:
        """A look that was taken for another reason is no place to rest at."""
        if self._rest:
            self._rest.interrupt()

    def _new_target(self, track: int, point: Array, state: FixationState = FixationState.SHIFTING) -> Target:
        return Target(track, point, state, self._stamp, self._stamp)

    def _search(self, point: Array) -> Target:
        return self._new_target(NO_TRACK, point, FixationState.SEARCHING)

    def _follow(self, outlook: Outlook) -> None:
        if (before := self._targets[outlook.eye.side]) is None:
            return
        target = self._targets[outlook.eye.side] = before.followed(outlook, self._stamp)
        if before.state == FixationState.PURSUING and not math.isnan(target.offset):
            self._pursuit.learn(outlook.eye, target.point, outlook.view.joints.speeds)

    def _choose_vergence(self, both_see: bool) -> None:
        if self._moves_as_one:
            self._verged = True
            return
        policy, limit, sigma = self._settings.policy, self._settings.verge_scale_sigma, self._odometry.scale_sigma
        # Two cameras that look the same way are blocked by the same passer-by, so that risk needs a greater need.
        limit *= 1 + 4 * self._memory.traffic
        support = self._proven_counts[self._leader] if self._verged else max(self._proven_counts)
        is_crowded = self._memory.traffic > _BUSY and support < 3 * _AMPLE_TRACKS * self._memory.traffic
        if policy == "auto" and self._verged:
            wanted = (sigma > limit / 2 and not is_crowded) or self._stamp - self._verged_since < 2 * _DWELL
        else:
            wanted = policy == "verged" or (policy == "auto" and sigma > limit and not is_crowded)
        if wanted and not self._verged and both_see:
            # The camera with the better view keeps its point, and the other joins it.
            axes = [(self._odometry.pose @ eye.chain.pose(self._odometry.joints))[None, :3, 2] for eye in self._eyes]
            merits = [self._scores(eye, axis, axis[0], "verged")[0] for eye, axis in zip(self._eyes, axes, strict=True)]
            # A camera that cannot move must lead.
            fixed = [eye.side for eye in self._eyes if not len(eye.own)]
            self._leader = fixed[0] if fixed else int(np.argmax(merits))
            self._verged_since = self._stamp
        self._verged = wanted and (both_see or self._verged) and self._stamp - self._leader_seen() < _BLIND_TIMEOUT

    def _leader_seen(self) -> int:
        target = self._targets[self._leader]
        return max(target.seen, self._verged_since) if target else self._stamp

    def _steer(self, outlook: Outlook) -> None:
        side = outlook.eye.side
        target, other = self._targets[side], self._targets[1 - side]
        other_is_busy = other is not None and other.state != FixationState.PURSUING
        # A gaze shift loses the landmarks that are known to stand still, so the other camera must have some.
        is_needed = other_is_busy or self._is_alone(outlook.eye)
        if self._verged and side != self._leader and other:
            if target and target.track == other.track != NO_TRACK:
                self._targets[side] = target if target.seen == self._stamp else replace(target, point=other.point)
            elif not (other_is_busy and target and target.track != NO_TRACK and self._is_usable(outlook, target)):
                # Only a camera that has a point of its own waits until the leader has one.
                self._targets[side] = self._new_target(other.track, other.point)
        elif target and self._is_dodging(outlook, target, other):
            self._dodge(outlook, target, other)
        elif target is None or not self._is_usable(outlook, target):
            if not (is_needed and self._fixate_near(outlook, outlook.refuge, outlook.eye.half_view)):
                self._shift(outlook, may_stay=False)
        elif target.state == FixationState.SEARCHING:
            self._fixate_near(
                outlook, outlook.ray_to(target.point), outlook.eye.half_view if target.near else _NEAR / 2
            )
        elif target.state == FixationState.PURSUING and not other_is_busy and self._stamp - target.since > _DWELL:
            row = outlook.row_of(target.track)
            will_be_lost = not self._can_pursue(outlook.eye, target.point, _LOOK_AHEAD) or (
                row is not None and outlook.will_be_occluded(row)
            )
            if not is_needed:
                self._shift(outlook, may_stay=not will_be_lost)
            elif will_be_lost:
                self._fixate_near(outlook, outlook.refuge, outlook.eye.half_view)

    def _is_dodging(self, outlook: Outlook, target: Target, other: Target | None) -> bool:
        """In traffic, a camera that sees some still scene stays with it, unless it is already on its way elsewhere."""
        eye = outlook.eye
        if self._memory.traffic <= _BUSY or self._proven_counts[eye.side] < MIN_INLIERS:
            return False
        is_alone = self._is_alone(eye)
        other_is_away = _is_leaving(other, eye)
        if _is_leaving(target, eye):
            return is_alone and (not other_is_away or outlook.moving.mean() > _BUSY)
        return is_alone or other_is_away or target.angle < _NEAR or self._is_usable(outlook, target)

    def _dodge(self, outlook: Outlook, target: Target, other: Target | None) -> None:
        """Slides away from what covers the view, by steps so small that the still landmarks stay in it."""
        eye = outlook.eye
        turn = self._odometry.pose[:3, :3]
        if not (self._is_alone(eye) or _is_leaving(other, eye)) and self._shift(outlook, may_stay=True):
            return
        refuge = turn @ eye.within_reach(outlook.refuge @ turn, self._odometry.joints)
        if refuge @ outlook.ray_to(target.point) < math.cos(_MIN_TURN) or not self._is_usable(outlook, target):
            step = self._fixation_near(outlook, refuge, _NEAR / 2)
            self._targets[eye.side] = replace(
                step or self._search(outlook.point_along(refuge, outlook.typical)), angle=0.0
            )
        elif target.state == FixationState.SEARCHING:
            self._fixate_near(outlook, refuge, _NEAR / 2)

    def _is_alone(self, eye: Eye) -> bool:
        """Whether the estimate rests on this camera."""
        own, other = self._proven_counts[eye.side], self._proven_counts[1 - eye.side]
        return not self._moves_as_one and own >= MIN_INLIERS and other < min(own, _AMPLE_TRACKS)

    def _is_usable(self, outlook: Outlook, target: Target) -> bool:
        if target.state == FixationState.SEARCHING:
            is_blocked = outlook.moving.sum() > _AMPLE_TRACKS + 4 * outlook.still.sum()
            # While the other camera carries the estimate, this one has time to look.
            is_futile = is_blocked or not any(each and len(each.view.ids) for each in self._outlooks)
            is_fresh = target.near is None or self._stamp - target.near < (_UNSEEN_TIMEOUT if is_futile else _DWELL)
        else:
            is_fresh = self._stamp - target.seen < _UNSEEN_TIMEOUT
        return is_fresh and self._can_pursue(outlook.eye, target.point, _LOOK_AHEAD / 4)

    def _can_pursue(self, eye: Eye, point: Array, seconds: float) -> bool:
        angles = self._pursuit.angles_for(eye, point, seconds)
        if len(eye.own) < 2:  # It cannot centre the point, which must then at least stay well in view.
            pose = self._odometry.pose
            axis = pose[:3, :3] @ eye.axis_at(angles, self._odometry.joints)
            if axis @ unit(point[:3] - point[3] * pose[:3, 3]) < math.cos(0.7 * eye.half_view):
                return False
        return eye.reaches(angles, slack=min(seconds / _LOOK_AHEAD, 1.0))

    def _shift(self, outlook: Outlook, may_stay: bool) -> bool:
        """Turns to the best direction. Returns whether the camera has a new target."""
        eye = outlook.eye
        policy = "verged" if self._verged else self._settings.policy
        present = self._scores(eye, outlook.axis[None], outlook.axis, policy)[0]
        if may_stay and (present > 1.1 - _SHIFT_MARGIN or self._stamp - self._last_considered[eye.side] < _DWELL // 2):
            return False
        self._last_considered[eye.side] = self._stamp
        axes, lasting = eye.options(self._odometry.joints, self._odometry.twist, outlook.typical)
        axes = axes @ self._odometry.pose[:3, :3].T
        merits = self._scores(eye, axes, outlook.axis, policy)
        best = int(np.argmax(merits - np.maximum(1 - lasting / (4 * _LOOK_AHEAD), 0.0)))
        margin = _SHIFT_MARGIN * (1 - TRAFFIC_DISCOUNT * min(self._memory.traffic, 1.0))  # It shrinks as the merits do.
        if merits[best] < present + margin and (may_stay or self._fixate_near(outlook, outlook.axis, 1.5 * _NEAR)):
            return not may_stay
        self._targets[eye.side] = self._search(outlook.point_along(axes[best], outlook.typical))
        self._fixate_near(outlook, axes[best], _NEAR / 2)
        return True

    def _fixate_near(self, outlook: Outlook, direction: Array, reach: float) -> bool:
        """Makes a track near a direction this camera's target. Returns whether there was one."""
        if target := self._fixation_near(outlook, direction, reach):
            self._targets[outlook.eye.side] = target
        return target is not None

    def _fixation_near(self, outlook: Outlook, direction: Array, reach: float) -> Target | None:
        """A track within an angle of a direction, if there is one that can be pursued for a while."""
        for row in outlook.best_near(direction, reach, 1 / self._settings.min_distance):
            if self._can_pursue(outlook.eye, outlook.point(row), 2.5 * _LOOK_AHEAD):
                return self._new_target(int(outlook.view.ids[row]), outlook.point(row))
        return None

    def _scores(self, eye: Eye, axes: Array, present: Array, policy: str) -> Array:
        bearings = self._bearings(eye.side)
        other = self._targets[1 - eye.side]
        # The other camera can carry the estimate through a shift if it has ample support, however much this one has.
        spare = min(self._proven_counts[1 - eye.side] / (2 * _AMPLE_TRACKS), 1.0) * (not _is_leaving(other, eye))
        support_share = (
            self._proven_counts[eye.side] / max(sum(self._proven_counts), 1) * (1 - spare**2 * (policy != "verged"))
        )
        suitability = preference(axes, bearings, "neck" if self._moves_as_one else policy)
        if other and policy != "verged":
            theirs = unit(other.point[:3] - other.point[3] * self._odometry.pose[:3, 3])
            suitability = suitability * self._memory.safety(axes, theirs, self._up())
        return self._memory.merits(axes, suitability, eye, present, support_share)

    def _up(self) -> Array:
        outwards, forwards = self._bearings(LEFT)
        return rotations.hat(forwards) @ outwards

    def _bearings(self, side: int) -> Array:
        """The directions outwards along the baseline and forwards, in the odometry frame."""
        joints = self._odometry.joints.copy()
        joints[self.joints] = 0.0
        mine, theirs = (self._eyes[index].chain.pose(joints) for index in (side, 1 - side))
        return np.array([unit(mine[:3, 3] - theirs[:3, 3]), mine[:3, 2]]) @ self._odometry.pose[:3, :3].T


def _is_leaving(target: Target | None, eye: Eye) -> bool:
    return target is not None and target.angle > _OUT_OF_VIEW * eye.half_view
