"""Decides which claims stand. The odometry, and the stronger claims, outvote the weaker."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses
from binocular_ego.mapping.places.claims import Claim
from binocular_ego.mapping.places.itinerary import Itinerary
from binocular_ego.mapping.places.matching import Match
from binocular_ego.mapping.places.pose_graph import ODOMETRY, Edges, PoseGraph

GATE = 50.0  # The cost that a loop may add: ten standard deviations, since drift is not Gaussian.
UNSURE = 0.05**2  # The doubt from which the odometry no longer vouches for a match.
_RECENT = 8  # Nodes.
_CHALLENGERS = 4
_OUTVOTING = 1.5
_BASELINE_ERROR = 0.005


class Jury:
    """A match that is where the graph expected it is taken at once. Any other starts a challenger, on probation."""

    def __init__(self, itinerary: Itinerary) -> None:
        self._way, self._numbers = itinerary, count()
        self.standing: dict[int, Claim] = {}
        self.challengers: list[Claim] = []

    def confirm(self, place: int, match: Match, now: int) -> bool:
        """Takes a match at the node `place` that is where it was expected. Says whether the graph bears it."""
        way, graph = self._way, self._way.graph
        claim = self._current(place) or Claim(next(self._numbers), now, way.node, is_solid=True)
        edge, first = self._edge(place, match, claim), max(way.node - _RECENT, graph.first_free)
        relaxed, cost = graph.with_edges(edge).relaxed(first)
        if not (borne := relaxed if cost - graph.cost(first) < GATE else self._tried(graph, edge)):
            return False
        claim.weigh(match, match.expected)
        self._note(claim, place, match)
        self.standing[claim.number] = claim
        way.close(borne, edge, is_routine=True)
        return True

    def miss(self, place: int, expected: int) -> None:
        """So many patches were not where the graph expected them."""
        if claim := self._current(place):
            claim.weigh(None, expected)
            if claim.score < 0 and not claim.is_solid:
                self._way.reopen(self.standing.pop(claim.number).number)
                self.challengers.clear()

    def hear(self, place: int, match: Match, now: int) -> Array | None:
        """Takes a match that nothing vouches for. Gives the body's pose by it, unless it is too poor to count."""
        way, claim = self._way, Claim(next(self._numbers), now, self._way.node, place < self._way.graph.held)
        claim.weigh(match, match.expected)
        if claim.score <= 0:
            return None
        pose = way.graph.pose(place) @ match.pose
        for other in self.challengers:
            apart = poses.minus(pose, other.shift @ way.pose).reshape(2, 3) / [[way.newest.drift.depth], [1.0]]
            if np.sum(apart**2) < 2 * UNSURE and other.is_of_map == claim.is_of_map:
                if not any(
                    each.view is match.view
                    for (_, number), each in way.newest.matches.items()
                    if number == other.number
                ):
                    self.support(other, place, match, match.expected)
                return pose
        claim.score = 0.0
        self.support(claim, place, match, match.expected)
        self.challengers = sorted([*self.challengers, claim], key=lambda each: -each.score)[:_CHALLENGERS]
        return pose

    def support(self, claim: Claim, place: int, match: Match | None, expected: int) -> None:
        """Takes what was found where a challenger expected it."""
        claim.weigh(match, expected)
        if match:
            way = self._way
            claim.edges = claim.edges[claim.edges.later > way.node - _RECENT].joined(self._edge(place, match, claim))
            claim.shift = way.graph.pose(place) @ match.pose @ poses.inverse(way.pose)
            self._note(claim, place, match)

    def judge(self, now: int) -> None:
        """The best challenger wins if the graph can bear it, and no other that could stand comes close."""
        way, alive = self._way, (each for each in self.challengers if each.score > 0)
        self.challengers = sorted(
            (each for each in alive if each.last_node > way.node - _RECENT), key=lambda each: -each.score
        )
        for claim in (each for each in self.challengers if each.is_ripe(now)):
            graph, outvoted = self._outvoting(claim)
            if graph is None:
                claim.refused = claim.score
                continue
            if not any(self._rivals(each, claim, graph) for each in self.challengers if each is not claim):
                self.standing = {number: each for number, each in self.standing.items() if number not in outvoted}
                self.standing[claim.number], self.challengers = claim, []
                way.close(graph, claim.edges, is_routine=False)
                claim.edges = Edges.none()
            return

    def _current(self, place: int) -> Claim | None:
        """The claim on which a match with that node's place bears: the first of the live ones that came after it."""
        live = (each for each in self.standing.values() if each.last_node > self._way.node - 2 * _RECENT)
        return next((each for each in live if each.first_node > place), None)

    def _note(self, claim: Claim, place: int, match: Match) -> None:
        claim.extend(match, self._way.node, self._way.graph.pose(place))
        self._way.newest.matches[place, claim.number] = match

    def _edge(self, place: int, match: Match, claim: Claim) -> Edges:
        # The place's lengths have the scale that the odometry had there.
        sigma = np.hypot(visit.scale_sigma if (visit := self._way.visits.get(place)) else 0.0, _BASELINE_ERROR)
        covariance = match.covariance + np.diag(np.repeat([np.sum((sigma * match.pose[:3, 3]) ** 2), 0.0], 3))
        return Edges.one(place, self._way.node, match.pose, covariance, claim.number)

    def _rivals(self, other: Claim, claim: Claim, graph: PoseGraph) -> bool:
        """Whether the other is nearly as strong, and could stand alone but not in the graph with the claim."""
        is_close = 2 * other.score > claim.score and not other.refused
        return is_close and not self._tried(graph, other.edges) and bool(self._tried(self._way.graph, other.edges))

    def _outvoting(self, claim: Claim) -> tuple[PoseGraph | None, list[int]]:
        """The graph with the claim, if need be in place of weaker ones that conflict with it; and their numbers."""
        before = self._way.graph
        if graph := self._tried(before, claim.edges):
            return graph, []
        weaker = [number for number, each in self.standing.items() if _OUTVOTING * each.score < claim.score][-_RECENT:]
        if not weaker or not (graph := self._tried(before.without(weaker), claim.edges)):
            return None, []
        outvoted = []
        for number in weaker:
            if len(own := before.edges[before.edges.groups == number]) and (kept := tried(graph, own)):
                graph = kept
            else:
                outvoted.append(number)
        return graph, outvoted

    def _tried(self, graph: PoseGraph, loop: Edges) -> PoseGraph | None:
        way, seam = self._way, np.zeros((6, 6))
        if loop.earlier[-1] < graph.held and way.anchor:
            variances = np.diag(way.covariance(int(loop.earlier[-1])) + way.anchor[0].covariance)
            seam = np.diag(np.repeat(variances.reshape(2, 3).sum(axis=1), 3))
        return tried(graph, loop, seam)


def tried(graph: PoseGraph, loop: Edges, seam: Array | float = 0.0) -> PoseGraph | None:
    """The whole graph, relaxed with the loop's edges; or None if they strain it too much.

    `seam` is a covariance by which the way since the last loop may give, because the map itself has drifted.
    """
    edges, place, visit = graph.edges, int(loop.earlier[-1]), int(loop.later[-1])
    way = np.flatnonzero((edges.groups < 0) & (edges.later > max(place, graph.held)) & (edges.later <= loop.later[0]))
    # The correction can be a half turn. Relaxing finds it only if it starts at the weakest step that no loop spans.
    loops = edges[edges.groups != ODOMETRY]
    ends = [np.sort(each).searchsorted(edges.later[way]) for each in (loops.earlier, loops.later)]
    way = way[ends[0] - ends[1] <= (edges.groups[way] != ODOMETRY)]
    hinge = int(loop.later[0])
    if place < graph.held and not graph.is_tied:
        hinge = graph.held
    elif len(way):
        weakest, covariances = way[np.argmax(edges.weakness[way])], edges.covariances.copy()
        covariances[weakest] += seam
        graph, hinge = replace(graph, edges=replace(edges, covariances=covariances)), int(edges.later[weakest])
    graph, before = graph.relaxed()
    shift = graph.pose(place) @ loop.motions[-1] @ poses.inverse(graph.pose(visit))
    graph, after = graph.moved(hinge, shift).with_edges(loop).relaxed()
    return graph if after - before < GATE + 3 * len(loop) else None
