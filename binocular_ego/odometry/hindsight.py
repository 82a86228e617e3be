"""Mends a start that followed a moving object, by running the ego-motion backwards from where the doubt ended.

Forwards, nothing in the first frames is known to stand still. Backwards, they are reached with the scene already known.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains
from binocular_ego.estimator.factors.joint import FREE_JOINT
from binocular_ego.estimator.landmarks import MIN_ESTABLISHED
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry, TrackingState, Tracks, ViewTracks
from binocular_ego.odometry.estimate import Estimate
from binocular_ego.rig.calibration import Calibration

_START, _SETTLED = 4 * SECOND, SECOND // 3
_MAX_GUESS = 1.5  # Seconds for which an object is trusted to keep its velocity.
_AMBIGUITY, _WORTH_MENDING = 0.01, 0.04  # Metres. Mending itself errs by a few centimetres.
_JOLT = 0.1  # Metres a second, from one frame to the next.
_STEADY = 3  # The steps whose median is a velocity to go by.

Frame = tuple[Tracks, Odometry]


@dataclass(frozen=True, eq=False)
class Mended:
    """Attributes:
    path: (N, 4, 4) the poses up to now.
    doubt: how far off the last of them may still be, in metres.
    """

    path: Array
    doubt: float


class _Stage(Protocol):
    def locate(self, tracks: Tracks) -> Odometry: ...

    def adjust(self) -> Estimate: ...


class Hindsight:
    def __init__(self, new_stage: Callable[[Calibration], _Stage]) -> None:
        self._new_stage = new_stage
        self._frames: list[Frame] = []
        self._is_over = self._is_doubted = False
        self._ambiguity, self._doubted_at = 0.0, 0

    def review(self, tracks: Tracks, odometry: Odometry, learnt: Callable[[], Calibration]) -> Mended | None:
        """Takes each frame with its reckoned pose. Answers when the doubt has just ended and the path was wrong."""
        if self._is_over or (self._frames and tracks.stamp - self._frames[0][0].stamp > _START):
            self._frames, self._is_over = [], True
            return None
        frames = self._frames
        frames.append((tracks, odometry))
        handed_over = len(frames) > 2 and _is_handover(frames[-2][1], odometry)
        if handed_over or odometry.slip[0] > self._ambiguity + _AMBIGUITY / 5 or odometry.state == TrackingState.LOST:
            self._ambiguity, self._doubted_at = float(odometry.slip[0]), tracks.stamp
        self._is_doubted |= len(frames) > 1 and (handed_over or self._ambiguity >= _AMBIGUITY)
        if not self._is_doubted or not frames[-2][0].stamp < self._doubted_at + _SETTLED <= tracks.stamp:
            return None
        # The backward run needs its scale at once.
        last = next((index for index in reversed(range(len(frames))) if _is_measured(*frames[index])), 0)
        forward = [odometry for _, odometry in frames[: last + 1]]
        backward = self._backwards(frames[last::-1], odometry.rejected_ids, learnt()) if last else []
        if len(backward) < _STEADY or (path := _corrected(forward, backward[::-1])) is None:
            return None
        # The forward run is right by now, so the backward one must begin by retracing it.
        twist = np.median([each.twist for each in backward[1:][:_STEADY]], axis=0)
        if not any(_is_reverse(twist, each.twist) for each in (forward[-1], odometry)):
            return None
        now = poses.between(forward[-1].pose, np.array([each.pose for _, each in frames[last:]]))
        path = np.concatenate([path[:-1], path[-1] @ now])
        return Mended(path, float(np.linalg.norm(path[last, :3, 3] - forward[-1].pose[:3, 3])) / 3)

    def _backwards(self, frames: Sequence[Frame], rejected: Array, learnt: Calibration) -> list[Odometry]:
        """From the newest frame, for as long as the scene stays in sight."""
        (newest, trusted), motion, run = frames[0], self._new_stage(learnt.reversed()), list[Odometry]()
        # The run starts with no landmark proved, so it is first shown only those that are.
        shown = np.concatenate([view.ids for view in newest.views if view])
        moving = np.union1d(rejected, np.setdiff1d(shown, trusted.landmark_ids))
        for tracks, _ in frames:
            odometry = motion.locate(_mirrored(tracks, 2 * newest.stamp, moving))
            if not _is_sound(odometry) or (len(run) > 1 and _is_handover(run[-1], odometry)):
                break
            run.append(replace(odometry, pose=motion.adjust().reckoned))
        return run


def _corrected(forward: Sequence[Odometry], backward: Sequence[Odometry]) -> Array | None:
    """The forward path, plus the motion of what it followed. None if it was right, or if that motion is unknown.

    `backward` covers the last frames. Before those, an object is taken to have kept its velocity. The body is not: it
    may be a wearer's, or be starting from rest.
    """
    path, other = (np.array([each.pose for each in run]) for run in (forward, backward))
    steps, retraced = (poses.between(each[:-1], each[1:]) for each in (path, other))
    spans, hidden = np.diff([each.stamp for each in forward])[:, None] / SECOND, len(forward) - len(backward)
    turns, seen = path[:-1, :3, :3], np.diff(path[:, :3, 3], axis=0) / spans
    true = seen.copy()
    true[hidden:] = (turns[hidden:] @ retraced[:, :3, 3:])[:, :, 0] / spans[hidden:]
    for spell in reversed(_spells(forward, seen)):
        early, late = spell[spell < hidden], spell[spell >= hidden][:_STEADY]
        if len(early):
            after = np.median(true[early[-1] + 1 :][:_STEADY], axis=0)
            drift = np.median((true - seen)[late] if len(late) > 1 else after - seen[early[-_STEADY:]], axis=0)
            true[early] = after if len(spell) < _STEADY else seen[early] + drift * (np.linalg.norm(drift) > _JOLT)
    is_wrong, shifts = np.linalg.norm(true - seen, axis=1) > _JOLT, (true - seen) * spans
    guessed = spans[:hidden][is_wrong[:hidden]].sum()
    if np.linalg.norm(shifts[is_wrong].sum(axis=0)) < _WORTH_MENDING or guessed > _MAX_GUESS:
        return None
    steps[:hidden, :3, 3] += (shifts[:hidden, None] @ turns[:hidden])[:, 0]
    steps[hidden:] = retraced
    return poses.chained(np.concatenate([path[:1], steps]))


def _spells(run: Sequence[Odometry], velocities: Array) -> list[Array]:
    """The steps in which one thing was followed. They end where the velocity jumps, if there is doubt close by."""
    changes = np.linalg.norm(np.diff(velocities, axis=0), axis=1)
    doubts = [_is_handover(one, other) or other.slip[0] > one.slip[0] for one, other in pairwise(run)]
    jumps = np.flatnonzero(changes > max(_JOLT, 4 * float(np.median(changes)))).tolist()
    ends = [index + 1 for index in jumps if any(doubts[max(index - 1, 0) : index + _STEADY])]
    return np.split(np.arange(len(velocities)), ends)


def _is_sound(odometry: Odometry) -> bool:
    """Backwards, a joint that starts from rest stops dead. It is then taken for frozen, which hides the body's turn."""
    is_frozen = (odometry.joint_sigmas >= FREE_JOINT).any()
    return bool(odometry.state != TrackingState.LOST and odometry.slip[0] <= _AMBIGUITY and not is_frozen)


def _is_reverse(twist: Array, other: Array) -> bool:
    return bool(np.linalg.norm(twist + other) < _JOLT + np.linalg.norm(other) / 4)


def _is_handover(before: Odometry, after: Odometry) -> bool:
    """Whether the velocity jumped as other landmarks took over. After a real jolt, the same ones still agree."""
    kept = np.count_nonzero(contains(after.landmark_ids, before.landmark_ids))
    is_new = 4 * kept < len(before.landmark_ids) or len(after.rejected_ids) > len(after.landmark_ids)
    rescaling = 3 * before.scale_sigma * np.linalg.norm(before.twist[:3])
    return bool(is_new and np.linalg.norm(after.twist[:3] - before.twist[:3]) > _JOLT + rescaling)


def _is_measured(tracks: Tracks, odometry: Odometry) -> bool:
    left, right = tracks.views
    if not (left and right):
        return False
    paired = contains(odometry.landmark_ids, np.intersect1d(left.ids, right.ids))
    return bool(np.count_nonzero(paired) >= 2 * MIN_ESTABLISHED)


def _mirrored(tracks: Tracks, about: int, moving: Array) -> Tracks:
    def mirrored(view: ViewTracks) -> ViewTracks:
        kept = ~contains(moving, view.ids)
        columns = {name: getattr(view, name)[kept] for name in ("ids", "pixels", "bearings", "weights")}
        return replace(view, stamp=about - view.stamp, joints=view.joints.reversed(), **columns)

    left, right = (view and mirrored(view) for view in tracks.views)
    return Tracks(about - tracks.stamp, (left, right))
