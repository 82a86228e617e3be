"""Looks each keyframe up among the places, and remembers what is new in it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses
from binocular_ego.mapping.loops.candidates import LoopCandidate
from binocular_ego.mapping.loops.database import MAX_PLACES, PlaceDatabase, PlaceMap
from binocular_ego.mapping.loops.drift import Drift
from binocular_ego.mapping.loops.keyframe_graph import KeyframeGraph, Vertex
from binocular_ego.mapping.loops.matching import Match, compare, rough_pose
from binocular_ego.mapping.loops.periods import periods
from binocular_ego.mapping.loops.place import KeyView
from binocular_ego.mapping.loops.verifier import GATE, MAX_TRUSTED_VARIANCE, LoopVerifier
from binocular_ego.messages import Trajectory
from binocular_ego.odometry.estimate import WindowUpdate
from binocular_ego.rig.calibration import Calibration

_WORTH_A_LOOP = 3e-5  # The drift's variance from which a match tells more than the odometry: a way of about 2.5 depths.
_KNOWN_SCALE_SIGMA = 0.1
_COVERED = 0.55  # A place covers a view if its share in view is more than this.
_MOST_COPIES = 3  # A view that so many places cover makes no new one.


@dataclass(frozen=True, eq=False)
class Hint:
    """Where the window's world frame is said to lie in the map, and within how many metres that puts the body."""

    map_T_world: Array
    radius: float

    def allows(self, miss: Array) -> bool:
        return bool(np.linalg.norm(miss[:3]) < self.radius and np.linalg.norm(miss[3:]) < 1.0)


@dataclass(frozen=True, eq=False)
class Correction:
    """What the loops say of one keyframe.

    Attributes:
        own_pose: in the window's world frame.
        pose, covariance: in the graph's frame. The pose is None while no loop stands.
        is_undecided: whether a candidate is pending.
        remembered: (N, 3) the middles of places that are worth a look, in the window's world frame.
        loops: (L, 2, 3) the ends of the loops' edges, in the graph's frame.
    """

    stamp: int
    drift: Drift
    own_pose: Array
    pose: Array | None
    covariance: Array
    is_localised: bool
    is_full: bool
    is_undecided: bool
    remembered: Array
    loops: Array


class LoopCloser:
    def __init__(self, known: PlaceMap) -> None:
        self._known = known
        self.database = PlaceDatabase(known)
        self.keyframes = KeyframeGraph(known)
        self.verifier = LoopVerifier(self.keyframes)
        self._is_full = False
        self._has_scale = False
        self._hint: Hint | None = None
        self._now = 0
        self._ends = np.zeros((0, 2, 3))

    def refresh(self, window: WindowUpdate) -> None:
        """Takes the window as it is now."""
        for number in self.keyframes.refresh(window):
            self.database.settle(number)

    def step(self, vertex: Vertex | None, now: int, hint: Hint | None) -> Correction | None:
        """Looks a keyframe up, if there is a new one, and decides on the candidates."""
        keyframes = self.keyframes
        self._hint = hint
        self._now = now
        if hint and keyframes.vertices:
            said = hint.map_T_world @ keyframes.newest.pose
            self.verifier.pending = [
                each for each in self.verifier.pending if hint.allows(poses.minus(each.shift @ keyframes.pose, said))
            ]
        if vertex:
            keyframes.add(vertex)
            self._has_scale |= max(vertex.scale_sigma, vertex.depth_sigma) < _KNOWN_SCALE_SIGMA
            self._ends = self.database.placed(keyframes.graph)
            fresh = [view for index, view in enumerate(vertex.views) if self._is_new(view, index)]
            room = MAX_PLACES - len(self.database)
            vertex.places = [
                self.database.add(view, keyframes.node, vertex.drift.angle_variance) for view in fresh[:room]
            ]
            self._is_full |= len(fresh) > room
        if not keyframes.vertices:
            return None
        self.verifier.decide(now)
        vertex = keyframes.newest
        loops = keyframes.graph.edges[keyframes.graph.edges.groups >= 0]
        ends = keyframes.graph.pose(np.column_stack([loops.earlier, loops.later]))[:, :, :3, 3]
        return Correction(
            stamp=vertex.stamp,
            drift=keyframes.drift,
            own_pose=vertex.pose,
            pose=keyframes.pose if keyframes.anchor else None,
            covariance=vertex.covariance,
            is_localised=keyframes.graph.is_tied,
            is_full=self._is_full,
            is_undecided=bool(self.verifier.pending),
            remembered=self._remembered(),
            loops=ends,
        )

    def as_map(self, path: Trajectory, calibration: Calibration) -> PlaceMap:
        """A run that was never tied to its map adds nothing to it."""
        if self._is_unlocalised:
            return self._known
        return self.database.as_map(
            self.keyframes.settled(path, calibration)[0], self.keyframes.covariance, calibration
        )

    @property
    def _is_unlocalised(self) -> bool:
        return self.keyframes.graph.held > 0 and not self.keyframes.graph.is_tied

    def _is_new(self, view: KeyView, index: int) -> bool:
        """Looks the view up, and says whether it should become a place."""
        keyframes, outlines = self.keyframes, self.database.outlines
        is_old = outlines.angle_variances < keyframes.newest.drift.angle_variance - _WORTH_A_LOOP
        is_sure = keyframes.angle_variance < MAX_TRUSTED_VARIANCE
        is_old &= self._has_scale | (outlines.nodes < keyframes.graph.held)  # Until then, own places have no true size.
        expected = self._in_view(view, keyframes.pose, self._in_frame_of(False))
        unexplained = is_old.copy()
        for candidate in list(self.verifier.pending):
            unexplained[self._test_candidate(candidate, view, is_old)] = False
        is_found = self._follow(view, [number for number in expected if is_old[number]][:2], is_sure)
        is_sure &= not self._is_unlocalised
        # While the pose is sure, a place that is out of place is most likely a look-alike, and worth little time.
        if not is_sure or (not is_found and index == keyframes.node % len(keyframes.newest.views)):
            self._search(view, unexplained, 1 if is_sure else 3)
        covering = [number for number, share in expected.items() if share > _COVERED]
        return len(covering) < _MOST_COPIES and not any(is_found or not is_old[number] for number in covering)

    def _follow(self, view: KeyView, numbers: list[int], is_sure: bool) -> bool:
        """Looks for places where the graph expects them."""
        expected = 0
        for number in numbers:
            match, expected = self._compared(number, view, self.keyframes.pose)
            if match and not is_sure:
                return self.verifier.propose(self._node(number), match, self._now) is not None
            if (
                match
                and len(match.spots) > expected / 4
                and self.verifier.confirm(self._node(number), match, self._now)
            ):
                return True
        if numbers and is_sure:
            self.verifier.miss(self._node(numbers[-1]), expected)
        return False

    def _test_candidate(self, candidate: LoopCandidate, view: KeyView, is_old: Array) -> list[int]:
        """Looks for a place where a pending candidate expects it. Gives all that it expects."""
        pose = candidate.shift @ self.keyframes.pose
        outlines = self.database.outlines
        # The places since the odometry went astray would move with the body, so they say nothing.
        is_firm = (
            outlines.angle_variances
            <= outlines.angle_variances[outlines.nodes == candidate.edges.earlier[0]][0] + MAX_TRUSTED_VARIANCE
        )
        expected = list(self._in_view(view, pose, is_old & is_firm & self._in_frame_of(candidate.is_of_map)))
        if expected:
            self.verifier.support(candidate, self._node(expected[0]), *self._compared(expected[0], view, pose))
        return expected

    def _search(self, view: KeyView, allowed: Array, attempts: int) -> None:
        """Looks for the view among all places, by its looks alone."""
        if self._hint:
            body = self._hint.map_T_world @ self.keyframes.newest.pose
            centres, middles = self._ends.swapaxes(0, 1)
            reach = self._hint.radius + np.linalg.norm(middles - centres, axis=1)
            allowed = allowed & (np.linalg.norm(centres - body[:3, 3], axis=1) < reach)
        candidates = [each for each in self.database.alike(view, allowed) if self._could_be(each, None)]
        for _ in range(attempts):
            if not candidates:
                return
            place = self.database[number := candidates.pop(0)]
            if (guess := rough_pose(place, view)) is None or not self._could_be(number, guess):
                continue
            match, _ = compare(place, view, guess, self.keyframes.newest.scale_sigma)
            if match and (pose := self.verifier.propose(self._node(number), match, self._now)) is not None:
                explained = self._in_view(view, pose, allowed)
                candidates = [each for each in candidates if each not in explained]
                self._propose_repeats(number, view, pose, allowed)

    def _propose_repeats(self, number: int, view: KeyView, pose: Array, allowed: Array) -> None:
        """If the place's pattern repeats, the poses that are a period from this one are its rivals."""
        graph = self.keyframes.graph
        turn = graph.pose(self._node(number))[:3, :3]
        for shift in (sign * turn @ period for period in periods(self.database[number].features) for sign in (1, -1)):
            rival = poses.compose(pose[:3, :3], pose[:3, 3] + shift)
            other = next(iter(self._in_view(view, rival, allowed)), None)
            if other is not None and self._could_be(other, poses.between(graph.pose(self._node(other)), rival)):
                match, _ = self._compared(other, view, rival)
                if match:
                    self.verifier.propose(self._node(other), match, self._now)

    def _could_be(self, number: int, place_T_body: Array | None) -> bool:
        """Whether the hint, or the odometry with no loop at all, allows that pose; or with None, any near the place."""
        vertex = self.keyframes.newest
        node = self._node(number)
        if self._hint and place_T_body is not None:
            return self._hint.allows(
                poses.minus(self.keyframes.graph.pose(node) @ place_T_body, self._hint.map_T_world @ vertex.pose)
            )
        if (earlier := self.keyframes.vertices.get(node)) is None:
            return True
        dead_reckoned = poses.between(earlier.pose, vertex.pose)
        covariance = vertex.drift.since(earlier.drift, with_coasting=True)
        # A rough pose is rough, and a large variance of the heading spreads the position along an arc.
        arc = np.trace(covariance[3:, 3:]) * np.linalg.norm(dead_reckoned[:3, 3])
        covariance += np.diag(np.repeat([(0.01 * vertex.drift.depth) ** 2 + arc**2, 0.01**2], 3))
        if place_T_body is None:
            centre, middle = self.database.outlines.ends[number]
            reach = math.sqrt(2 * GATE * np.trace(covariance[:3, :3])) + np.linalg.norm(middle - centre)
            return bool(np.linalg.norm(dead_reckoned[:3, 3]) < reach)
        error = poses.minus(place_T_body, dead_reckoned)
        return bool(error @ np.linalg.solve(covariance, error) < 2 * GATE)

    def _remembered(self) -> Array:
        """Where a head that is lost or unsure should look."""
        keyframes, outlines = self.keyframes, self.database.outlines
        if self._is_unlocalised:  # A way is mostly travelled as before, so the gaze that was used on it fits.
            middles = outlines.ends[self._in_frame_of(True), 1]
            turn = keyframes.newest.pose
            return middles[:: len(middles) // 64 + 1] @ turn[:3, :3].T + turn[:3, 3]
        if keyframes.angle_variance < MAX_TRUSTED_VARIANCE:
            return np.zeros((0, 3))
        centres, middles = self.database.placed(keyframes.graph).swapaxes(0, 1)
        apart = np.linalg.norm(centres - keyframes.pose[:3, 3], axis=1) / np.linalg.norm(middles - centres, axis=1)
        near = np.flatnonzero(
            (outlines.angle_variances < keyframes.newest.drift.angle_variance - MAX_TRUSTED_VARIANCE) & (apart < 1)
        )
        world_T_graph = keyframes.newest.pose @ poses.inverse(keyframes.pose)
        return (
            middles[near[np.argsort(apart[near], kind="stable")[:16]]] @ world_T_graph[:3, :3].T + world_T_graph[:3, 3]
        )

    def _in_frame_of(self, is_map: bool) -> Array:
        """Which places have poses in the map's frame, or in the run's. Once the two are tied, all do."""
        return self.keyframes.graph.is_tied | ((self.database.outlines.nodes < self.keyframes.graph.held) == is_map)

    def _in_view(self, view: KeyView, pose: Array, allowed: Array) -> dict[int, float]:
        return self.database.in_view(view, pose, self.keyframes.graph, self._ends, allowed)

    def _compared(self, number: int, view: KeyView, pose: Array) -> tuple[Match | None, int]:
        guess = poses.between(self.keyframes.graph.pose(self._node(number)), pose)
        return compare(self.database[number], view, guess, self.keyframes.newest.scale_sigma)

    def _node(self, number: int) -> int:
        return int(self.database.outlines.nodes[number])
