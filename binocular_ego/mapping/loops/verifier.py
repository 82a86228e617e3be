"""Decides which loop candidates are accepted. Each must agree with the odometry, and with the stronger loops."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses
from binocular_ego.mapping.loops.candidates import LoopCandidate
from binocular_ego.mapping.loops.keyframe_graph import KeyframeGraph
from binocular_ego.mapping.loops.matching import Match
from binocular_ego.mapping.loops.pose_graph import ODOMETRY, Edges, PoseGraph

GATE = 50.0  # The cost that a loop may add: ten standard deviations, since drift is not Gaussian.
MAX_TRUSTED_VARIANCE = 0.05**2  # Of drift, as an angle. Beyond it, the odometry no longer predicts a match.
_RECENT = 8  # Nodes.
_MOST_PENDING = 4
_DOMINANCE = 1.5  # By this factor a candidate's score must exceed a loop's, to replace it.
_BASELINE_ERROR = 0.005  # A share of a match's translation.


class LoopVerifier:
    """A match that is where the graph expected it is taken at once. Any other starts a pending candidate."""

    def __init__(self, keyframes: KeyframeGraph) -> None:
        self._keyframes = keyframes
        self._numbers = count()
        self.accepted: dict[int, LoopCandidate] = {}
        self.pending: list[LoopCandidate] = []

    def confirm(self, place: int, match: Match, now: int) -> bool:
        """Takes a match at the node `place` that is where it was expected. Says whether the graph accepts it."""
        keyframes, graph = self._keyframes, self._keyframes.graph
        # The odometry vouches for it, as relief would. So misses do not retract it, but a stronger loop can.
        candidate = self._current(place) or LoopCandidate(next(self._numbers), now, keyframes.node, has_relief=True)
        edge = self._edge(place, match, candidate)
        first = max(keyframes.node - _RECENT, graph.first_free)
        relaxed, cost = graph.with_edges(edge).relaxed(first)
        if not (consistent := relaxed if cost - graph.cost(first) < GATE else self._relaxed_with(graph, edge)):
            return False
        candidate.weigh(match, match.expected)
        self._note(candidate, place, match)
        self.accepted[candidate.number] = candidate
        keyframes.close(consistent, edge, is_routine=True)
        return True

    def miss(self, place: int, expected: int) -> None:
        """So many patches were not where the graph expected them."""
        if candidate := self._current(place):
            candidate.weigh(None, expected)
            if candidate.score < 0 and not candidate.has_relief:
                self._keyframes.reopen(self.accepted.pop(candidate.number).number)
                self.pending.clear()

    def propose(self, place: int, match: Match, now: int) -> Array | None:
        """Takes a match that was not predicted. Gives the body's pose by it, unless it is too poor to count."""
        keyframes = self._keyframes
        candidate = LoopCandidate(next(self._numbers), now, self._keyframes.node, place < self._keyframes.graph.held)
        candidate.weigh(match, match.expected)
        if candidate.score <= 0:
            return None
        pose = keyframes.graph.pose(place) @ match.pose
        for other in self.pending:
            # Over the scene's depth, a translation is an angle too.
            units = [[keyframes.newest.drift.depth], [1.0]]
            apart = poses.minus(pose, other.shift @ keyframes.pose).reshape(2, 3) / units
            if np.sum(apart**2) < 2 * MAX_TRUSTED_VARIANCE and other.is_of_map == candidate.is_of_map:
                if not any(
                    each.view is match.view
                    for (_, number), each in keyframes.newest.matches.items()
                    if number == other.number
                ):
                    self.support(other, place, match, match.expected)
                return pose
        candidate.score = 0.0
        self.support(candidate, place, match, match.expected)
        self.pending = sorted([*self.pending, candidate], key=lambda each: -each.score)[:_MOST_PENDING]
        return pose

    def support(self, candidate: LoopCandidate, place: int, match: Match | None, expected: int) -> None:
        """Takes what was found where a pending candidate expected it."""
        candidate.weigh(match, expected)
        if match:
            keyframes = self._keyframes
            candidate.edges = candidate.edges[candidate.edges.later > keyframes.node - _RECENT].joined(
                self._edge(place, match, candidate)
            )
            candidate.shift = keyframes.graph.pose(place) @ match.pose @ poses.inverse(keyframes.pose)
            self._note(candidate, place, match)

    def decide(self, now: int) -> None:
        """Accepts the best candidate if the graph is consistent with it, and no other possible one comes close."""
        keyframes = self._keyframes
        alive = (each for each in self.pending if each.score > 0)
        self.pending = sorted(
            (each for each in alive if each.last_node > keyframes.node - _RECENT), key=lambda each: -each.score
        )
        for candidate in (each for each in self.pending if each.has_enough_evidence(now)):
            graph, replaced = self._graph_with(candidate)
            if graph is None:
                candidate.refused = candidate.score
                continue
            if not any(self._competes(each, candidate, graph) for each in self.pending if each is not candidate):
                self.accepted = {number: each for number, each in self.accepted.items() if number not in replaced}
                self.accepted[candidate.number] = candidate
                self.pending = []
                keyframes.close(graph, candidate.edges, is_routine=False)
                candidate.edges = Edges.none()
            return

    def _current(self, place: int) -> LoopCandidate | None:
        """The loop that a match with that node's place extends: the first recent one that began after it."""
        live = (each for each in self.accepted.values() if each.last_node > self._keyframes.node - 2 * _RECENT)
        return next((each for each in live if each.first_node > place), None)

    def _note(self, candidate: LoopCandidate, place: int, match: Match) -> None:
        candidate.extend(match, self._keyframes.node, self._keyframes.graph.pose(place))
        self._keyframes.newest.matches[place, candidate.number] = match

    def _edge(self, place: int, match: Match, candidate: LoopCandidate) -> Edges:
        # The place's lengths have the scale that the odometry had there.
        sigma = np.hypot(
            vertex.scale_sigma if (vertex := self._keyframes.vertices.get(place)) else 0.0, _BASELINE_ERROR
        )
        covariance = match.covariance + np.diag(np.repeat([np.sum((sigma * match.pose[:3, 3]) ** 2), 0.0], 3))
        return Edges.one(place, self._keyframes.node, match.pose, covariance, candidate.number)

    def _competes(self, other: LoopCandidate, candidate: LoopCandidate, graph: PoseGraph) -> bool:
        """Whether the other is nearly as strong, and is possible alone but not together with the candidate."""
        is_close = 2 * other.score > candidate.score and not other.refused
        return (
            is_close
            and not self._relaxed_with(graph, other.edges)
            and bool(self._relaxed_with(self._keyframes.graph, other.edges))
        )

    def _graph_with(self, candidate: LoopCandidate) -> tuple[PoseGraph | None, list[int]]:
        """The graph with the candidate, if need be in place of weaker loops that conflict; and their numbers."""
        before = self._keyframes.graph
        if graph := self._relaxed_with(before, candidate.edges):
            return graph, []
        weaker = [number for number, each in self.accepted.items() if _DOMINANCE * each.score < candidate.score][
            -_RECENT:
        ]
        if not weaker or not (graph := self._relaxed_with(before.without(weaker), candidate.edges)):
            return None, []
        replaced = []
        for number in weaker:
            if len(own := before.edges[before.edges.groups == number]) and (kept := relaxed_with_loop(graph, own)):
                graph = kept
            else:
                replaced.append(number)
        return graph, replaced

    def _relaxed_with(self, graph: PoseGraph, loop: Edges) -> PoseGraph | None:
        keyframes = self._keyframes
        map_covariance = np.zeros((6, 6))
        if loop.earlier[-1] < graph.held and keyframes.anchor:
            variances = np.diag(keyframes.covariance(int(loop.earlier[-1])) + keyframes.anchor[0].covariance)
            map_covariance = np.diag(np.repeat(variances.reshape(2, 3).sum(axis=1), 3))
        return relaxed_with_loop(graph, loop, map_covariance)


def relaxed_with_loop(graph: PoseGraph, loop: Edges, map_covariance: Array | float = 0.0) -> PoseGraph | None:
    """The whole graph, relaxed with the loop's edges; or None if they raise its cost past the gate.

    `map_covariance` is added to the least certain step since the last loop, because the map itself has drifted.
    """
    edges = graph.edges
    place = int(loop.earlier[-1])
    vertex = int(loop.later[-1])
    steps = np.flatnonzero((edges.groups < 0) & (edges.later > max(place, graph.held)) & (edges.later <= loop.later[0]))
    # The correction can be a half turn. Relaxing finds it only if it starts at the weakest step that no loop spans.
    loops = edges[edges.groups != ODOMETRY]
    ends = [np.sort(each).searchsorted(edges.later[steps]) for each in (loops.earlier, loops.later)]
    steps = steps[ends[0] - ends[1] <= (edges.groups[steps] != ODOMETRY)]
    first_moved = int(loop.later[0])
    if place < graph.held and not graph.is_tied:
        first_moved = graph.held
    elif len(steps):
        weakest = steps[np.argmax(edges.total_variances[steps])]
        covariances = edges.covariances.copy()
        covariances[weakest] += map_covariance
        graph = replace(graph, edges=replace(edges, covariances=covariances))
        first_moved = int(edges.later[weakest])
    graph, before = graph.relaxed()
    shift = graph.pose(place) @ loop.motions[-1] @ poses.inverse(graph.pose(vertex))
    graph, after = graph.moved(first_moved, shift).with_edges(loop).relaxed()
    return graph if after - before < GATE + 3 * len(loop) else None
