"""Runs the loop closer beside the odometry, and applies what it finds to the poses as they come."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains
from binocular_ego.estimator.state import POSE
from binocular_ego.geometry import poses
from binocular_ego.geometry.covariances import carried, turned
from binocular_ego.mapping.loops.database import PlaceMap
from binocular_ego.mapping.loops.drift import Drift, drifted, growth
from binocular_ego.mapping.loops.keyframe_graph import Vertex
from binocular_ego.mapping.loops.loop_closer import Correction, Hint, LoopCloser
from binocular_ego.mapping.loops.matching import MIN_MATCHES
from binocular_ego.mapping.loops.place import KeyView
from binocular_ego.messages import Odometry, TrackingState, Trajectory
from binocular_ego.odometry.estimate import WindowUpdate
from binocular_ego.odometry.planar import Plane
from binocular_ego.odometry.uncertainty import LengthErrors
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings

Pictures = tuple[Array | None, Array | None]

_PERIOD = 0.49 * SECOND  # Between two look-ups.
_LAG = 0.29 * SECOND  # From a look-up to when its result is used.
_HINT_LIFE = 10 * SECOND
_GAZE_SHIFT = 0.8  # Radians a second, from which a picture may be blurred.
_AT_REST = 1e-3  # Metres or radians.
_LOOKS_AT_REST = 4  # As many as a slow body takes of one view. More would only count the same evidence again.
_UNKNOWN_POSE_COVARIANCE = np.diag(np.repeat([1e4, 10.0], 3))


@dataclass(eq=False)
class _Keyframe:
    window: WindowUpdate
    odometry: Odometry
    drift: Drift
    pictures: Pictures | None
    looks: int = 1


@dataclass(frozen=True, eq=False)
class Tally:
    """A loop is one run of matches that agree."""

    localised: bool = False
    loops: int = 0
    places: int = 0


class Loops:
    """Only the worker thread touches the closer. A result is used at a set frame, so threads change nothing.

    If the settings waive that, it is used when it is ready, and no frame ever waits.
    """

    def __init__(self, rig: Rig, settings: Settings, known: PlaceMap) -> None:
        self._rig = rig
        self._is_repeatable = settings.map.repeatable
        self._depth = settings.motion.typical_depth
        self._closer = LoopCloser(known)
        self._worker = ThreadPoolExecutor(1)
        self._lengths = LengthErrors.of(rig, settings.calibration)
        self._job: Future[Correction | None] | None = None
        self._waiting: list[_Keyframe] = []
        self._newest: _Keyframe | None = None
        self._spare: Vertex | None = None
        self._hint: tuple[int, Hint] | None = None
        self._start = np.zeros(3)
        self._first_T_world: Array | None = None
        self._asked = -(2**62)
        self._now = 0
        self._graph_T_map: tuple[Array, Array] | None = None  # With the newest keyframe's covariance.
        self._plane = Plane(rig, np.eye(4)) if settings.motion.planar else None
        self.correction: Correction | None = None

    def add(self, odometry: Odometry, window: WindowUpdate | None, pictures: Pictures | None) -> Odometry:
        """Takes each frame's corrected pose, and gives it as the loops so far correct it."""
        self._now = odometry.stamp
        newest = self._newest
        if window and window.snapshot:
            self._newest = self._keyframe(window, odometry, pictures)
            self._waiting.append(self._newest)
            self._graph_T_map = None
        elif newest and pictures and not newest.pictures and _is_at_rest(newest.odometry, odometry):
            self._again(replace(newest, pictures=pictures))  # Its own did not arrive, and at rest no other will come.
        if self._job and (self._now - self._asked >= _LAG if self._is_repeatable else self._job.done()):
            self._collect()
        if self._job is None and self._now - self._asked >= _PERIOD:
            if newest and odometry.state != TrackingState.LOST and self._needs_another_look(newest):
                self._again(replace(newest, looks=newest.looks + 1))
            self._ask(self._now)
        return self._corrected(odometry)

    def hint(self, pose: Array, radius: float, odometry: Odometry) -> None:
        """The body is said to be near this pose in the map, at the frame that had this corrected odometry."""
        if newest := self._newest:
            in_world = newest.drift.pose @ poses.between(newest.odometry.pose, odometry.pose)
            self._hint = self._now, Hint(pose @ poses.inverse(in_world), radius)
            contradicts_estimate = not self._hint[1].allows(poses.minus(self._corrected(odometry).pose, pose))
            # The body may have been carried off unnoticed, so the odometry no longer ties it to its past.
            self._again(
                replace(
                    newest,
                    drift=newest.drift.widened(_UNKNOWN_POSE_COVARIANCE * contradicts_estimate, is_coasting=True),
                )
            )

    def finish(self) -> None:
        """Looks the last keyframe up. No more evidence will come, so nothing waits for it."""
        self._collect()
        self._ask(self._now + SECOND)
        self._collect()

    def anchors(self, path: Trajectory, calibration: Calibration) -> tuple[Trajectory | None, bool]:
        """The corrected poses of some of a path's keyframes, if any loop stands; and whether they are in the map."""
        return self._worker.submit(
            lambda own: (own.keyframes.settled(path, calibration)[1], own.keyframes.graph.is_tied), self._closer
        ).result()

    def tally(self) -> Tally:
        return self._worker.submit(
            lambda own: Tally(own.keyframes.graph.is_tied, len(own.verifier.accepted), len(own.database)), self._closer
        ).result()

    def as_map(self, path: Trajectory, calibration: Calibration) -> PlaceMap:
        return self._worker.submit(self._closer.as_map, path, calibration).result()

    def remembered(self, odometry: Odometry, pose: Array) -> Array:
        """(N, 3) where a lost or unsure head should look, if the frame of this corrected odometry has that pose."""
        if not (self.correction and len(self.correction.remembered) and (newest := self._newest)):
            return np.zeros((0, 3))
        shift = pose @ poses.between(odometry.pose, newest.odometry.pose) @ poses.inverse(newest.drift.pose)
        return self.correction.remembered @ shift[:3, :3].T + shift[:3, 3]

    def _keyframe(self, window: WindowUpdate, odometry: Odometry, pictures: Pictures | None) -> _Keyframe:
        """An odometry that has started again has a world frame of its own, and no step to its first keyframe."""
        last = self._newest
        self._start = self._start if last else odometry.pose[:3, 3]
        drift = last.drift if last else Drift(window.state[POSE][-1], self._depth, self._lengths)
        gap = None
        if last and window.state.stamps[0] > last.window.state.stamps[-1]:
            self._first_T_world = poses.between(last.window.map_T_world, window.map_T_world)
            gap = turned(growth(last.odometry, odometry), poses.inverse(last.window.map_T_world))
        window = window if self._first_T_world is None else window.transformed(self._first_T_world)
        drift = drift.stepped(window, odometry.scale_sigma)
        return _Keyframe(window, odometry, drift if gap is None else drift.widened(gap), pictures)

    def _needs_another_look(self, keyframe: _Keyframe) -> bool:
        """At rest no new keyframe comes, to give a pending candidate its evidence."""
        is_open = self.correction and self.correction.is_undecided
        return bool(is_open and not self._waiting and keyframe.looks < _LOOKS_AT_REST)

    def _again(self, keyframe: _Keyframe) -> None:
        self._newest = keyframe
        self._waiting.append(keyframe)

    def _ask(self, now: int) -> None:
        hint = self._hint[1] if self._hint and now - self._hint[0] < _HINT_LIFE else None
        keyframes = self._waiting
        self._waiting = []
        self._asked = now
        self._job = self._worker.submit(self._work, keyframes, now, hint)

    def _collect(self) -> None:
        if job := self._job:
            self._job = self._graph_T_map = None
            self.correction = job.result()

    def _work(self, keyframes: list[_Keyframe], now: int, hint: Hint | None) -> Correction | None:
        """Looks up the newest keyframe that is likely to be sharp. A later one is kept, in case it stays the last."""
        usable = [each for each in keyframes if each.pictures and _sides(each)]
        chosen = next((each for each in reversed(usable) if _is_calm(each)), usable[-1] if usable else None)
        vertex = self._spare
        self._spare = None
        if chosen:
            vertex = self._vertex(chosen)
            self._spare = None if chosen is usable[-1] else self._vertex(usable[-1])
        if keyframes:
            self._closer.refresh(keyframes[-1].window)
            for each in filter(None, (vertex, self._spare)):
                each.refresh(keyframes[-1].window)
        return self._closer.step(vertex, now, hint)

    def _vertex(self, keyframe: _Keyframe) -> Vertex:
        window = keyframe.window
        assert window.snapshot
        pictures = keyframe.pictures or ()
        pose = keyframe.drift.pose
        views = [KeyView(self._rig, window, side, pictures[side]) for side in _sides(keyframe)]  # type: ignore[arg-type,misc]
        odometry = keyframe.odometry
        stamp = int(window.state.stamps[-1])
        start = window.map_T_world @ pose
        covariance = odometry.covariance
        sigmas = odometry.scale_sigma, window.snapshot.depth_sigma
        return Vertex(stamp, keyframe.drift, *sigmas, views, views[0].extrinsics, pose, start, covariance, covariance)

    def _corrected(self, odometry: Odometry) -> Odometry:
        correction, newest = self.correction, self._newest
        if not (correction and newest) or correction.pose is None:
            return odometry
        if self._graph_T_map is None:
            state = newest.window.state
            own = next(iter(state[POSE][state.stamps == correction.stamp]), correction.own_pose)
            pose = correction.pose @ poses.between(own, newest.drift.pose)
            pose = self._plane.projected(pose) if self._plane else pose
            covariance = drifted(correction.covariance, correction.pose, correction.drift, newest.drift)
            self._graph_T_map = pose @ poses.inverse(newest.odometry.pose), covariance
        graph_T_map, covariance = self._graph_T_map
        then = newest.odometry
        pose = graph_T_map @ odometry.pose
        covariance = carried(covariance, graph_T_map @ then.pose, pose)
        if odometry.state == TrackingState.LOST:
            covariance = covariance + turned(growth(then, odometry), graph_T_map)
        if not correction.is_localised:
            covariance = self._lengths.restored(covariance, pose[:3, 3] - self._start)
        return replace(odometry, pose=pose, covariance=covariance, localised=correction.is_localised)


def _sides(keyframe: _Keyframe) -> list[int]:
    """The cameras that are worth a look-up. Of two that see much the same, one is enough."""
    assert keyframe.window.snapshot and keyframe.pictures
    snapshot = keyframe.window.snapshot
    ids = [snapshot.seen_ids[snapshot.seen_cameras == side] for side in range(2)]
    sides = [side for side in range(2) if keyframe.pictures[side] is not None and len(ids[side]) >= 2 * MIN_MATCHES]
    return sides[:1] if len(sides) == 2 and contains(ids[0], ids[1]).mean() > 0.5 else sides


def _is_calm(keyframe: _Keyframe) -> bool:
    assert keyframe.window.snapshot
    return bool(np.linalg.norm(keyframe.window.snapshot.motions[-1, :, 1], axis=1).max() < _GAZE_SHIFT)


def _is_at_rest(then: Odometry, now: Odometry) -> bool:
    return bool(np.abs(np.append(poses.minus(now.pose, then.pose), now.joints - then.joints)).max() < _AT_REST)
