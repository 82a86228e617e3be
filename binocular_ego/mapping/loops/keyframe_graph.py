"""The keyframes that were looked up, as the nodes of a pose graph, and what is known of each."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.state import POSE
from binocular_ego.geometry import poses
from binocular_ego.geometry.covariances import carried, turned
from binocular_ego.mapping.loops.database import PlaceMap
from binocular_ego.mapping.loops.drift import Drift, drifted
from binocular_ego.mapping.loops.extrinsics import CaptureExtrinsics, reanchoring
from binocular_ego.mapping.loops.matching import Match
from binocular_ego.mapping.loops.place import KeyView
from binocular_ego.mapping.loops.pose_graph import ODOMETRY, Edges, PoseGraph
from binocular_ego.messages import Trajectory
from binocular_ego.odometry.estimate import WindowUpdate
from binocular_ego.rig.calibration import Calibration

_OPEN_VERTICES = 200  # Older vertices that made no place are folded into the places.


@dataclass(eq=False)
class Vertex:
    """Attributes:
    depth_sigma: the relative error that its landmarks' distances share.
    pose: in the window's world frame. `start` is the same in the odometry's map, which may move against that.
    extrinsics: of its first view. The graph's node is the body by that calibration.
    covariance: in the graph's frame. `own_covariance` is the odometry's.
    places, matches: its own places' numbers; and its matches, by their places' nodes and their candidates.
    """

    stamp: int
    drift: Drift
    scale_sigma: float
    depth_sigma: float
    views: list[KeyView]
    extrinsics: CaptureExtrinsics
    pose: Array
    start: Array
    own_covariance: Array
    covariance: Array
    places: list[int] = field(default_factory=list)
    matches: dict[tuple[int, int], Match] = field(default_factory=dict)

    def refresh(self, window: WindowUpdate) -> None:
        if (is_own := window.state.stamps == self.stamp).any():
            self.pose = window.state[POSE][is_own][0]
            self.start = window.map_T_world @ self.pose
            for view in self.views:
                view.refresh(window)
            self.extrinsics = self.views[0].extrinsics


class KeyframeGraph:
    """A map's nodes come first in the graph.

    Attributes:
        node: the newest.
        anchor: the last vertex that a loop ties to a place, and its pose in the graph.
    """

    def __init__(self, known: PlaceMap) -> None:
        self._known = known
        count = len(known.poses)
        self.graph = PoseGraph(np.arange(count), known.poses, Edges.none(), count)
        self.node = count - 1
        self.vertices: dict[int, Vertex] = {}
        self.anchor: tuple[Vertex, Array] | None = None
        self._in_window: deque[int] = deque()
        self._placeless: deque[int] = deque()
        self._scale_error_removed = 0.0  # Metres taken out of the vertices' drifts since the scale became known.
        self._folded: list[tuple[int, int, Array]] = []  # Each one's stamp, its host, and its pose against that.

    @property
    def newest(self) -> Vertex:
        return self.vertices[self.node]

    @property
    def pose(self) -> Array:
        return self.graph.pose(self.node)

    @property
    def angle_variance(self) -> float:
        """What the odometry has gathered since the last loop."""
        return self.newest.drift.angle_variance - (self.anchor[0].drift.angle_variance if self.anchor else 0.0)

    @property
    def drift(self) -> Drift:
        """The newest vertex's, as the later keyframes count theirs."""
        return replace(self.newest.drift, scale_error=self.newest.drift.scale_error + self._scale_error_removed)

    def covariance(self, node: int) -> Array:
        return self._known.covariances[node] if node < self.graph.held else self.vertices[node].covariance

    def refresh(self, window: WindowUpdate) -> list[int]:
        """Takes the window as it is now. Gives the places whose keyframes have left it."""
        settled = []
        while self._in_window and self.vertices[node := self._in_window[0]].stamp < window.state.stamps[0]:
            self.graph = self._refitted(self.graph, self._in_window.popleft())
            vertex = self.vertices[node]
            settled += vertex.places
            vertex.views = []
            vertex.matches = {}
            if not vertex.places and node > self.graph.held:
                self._placeless.append(node)
        for node in self._in_window:
            self.vertices[node].refresh(window)
        return settled

    def add(self, vertex: Vertex) -> None:
        before = self.vertices.get(self.node)
        self.node = self.node + 1
        self.vertices[self.node] = vertex
        graph = self.graph.with_node(self.node, vertex.start)
        self._in_window.append(self.node)
        vertex.drift = replace(vertex.drift, scale_error=vertex.drift.scale_error - self._scale_error_removed)
        if before:
            step = vertex.drift.since(before.drift, with_coasting=True)
            graph = graph.with_edges(Edges.one(self.node - 1, self.node, np.eye(4), step, ODOMETRY))
        graph = self._with_scale_known(graph, vertex.scale_sigma)
        # The window has moved its keyframes since they were added. Those after the last match follow it.
        nodes = np.arange(max(self._in_window[0] - 1, graph.held), self.node + 1)
        vertices = [self.vertices[node] for node in nodes.tolist()]
        own = np.array([each.pose for each in vertices])
        row = max((row for row, each in enumerate(vertices) if self.anchor and each is self.anchor[0]), default=0)
        start = vertices[0].start if nodes[row] == graph.held and not graph.is_tied else graph.pose(nodes[row])
        self.graph = _with_steps(graph, nodes, own).placed(nodes[row:], start @ poses.between(own[row], own[row:]))
        self._follow_anchor()
        if len(self._placeless) > _OPEN_VERTICES:
            self.graph, host, host_T_node = self.graph.folded(node := self._placeless.popleft())
            start, end = (reanchoring(self._extrinsics(each), vertex.extrinsics.calibration) for each in (host, node))
            self._folded.append((self.vertices.pop(node).stamp, host, start @ host_T_node @ poses.inverse(end)))

    def close(self, graph: PoseGraph, loop: Edges, is_routine: bool) -> None:
        """Takes the graph with a new loop in it. One that is not routine overrules what was known of the pose."""
        is_first_tie = graph.is_tied and not self.graph.is_tied
        self.graph = graph
        place = int(loop.earlier[-1])
        node = int(loop.later[-1])
        vertex = self.vertices[node]
        place_pose = graph.pose(place)
        pose = graph.pose(node)
        covariance = carried(self.covariance(place), place_pose, pose) + turned(loop.covariances[-1], place_pose)
        vertex.covariance = min(covariance, vertex.covariance if is_routine else covariance, key=np.trace)
        self.anchor = vertex, pose
        self._follow_anchor()
        # The vertices before it gain too, back to where they were known better.
        for earlier in (each for number, each in reversed(self.vertices.items()) if number < node):
            covariance = drifted(vertex.covariance, pose, vertex.drift, earlier.drift)
            if np.trace(covariance) >= np.trace(earlier.covariance) and not is_first_tie:
                break
            earlier.covariance = covariance

    def reopen(self, group: int) -> None:
        """Without one loop's edges."""
        graph = self.graph.without([group])
        if not graph.is_tied:
            graph = graph.moved(graph.held, self.vertices[graph.held].start @ poses.inverse(graph.pose(graph.held)))
        self.graph = graph = graph.relaxed()[0]
        matched = graph.edges.later[graph.edges.groups != ODOMETRY]
        self.anchor = (
            (self.vertices[last], graph.pose(last)) if (last := int(matched.max(initial=-1))) in self.vertices else None
        )
        self._follow_anchor()

    def settled(self, path: Trajectory, calibration: Calibration) -> tuple[PoseGraph, Trajectory | None]:
        """The graph with the steps of a refined path; and if any loop stands, the poses that it gives to the vertices.

        All of these are of the body by this calibration, and not by the one that each vertex had.
        """
        if not self.vertices:
            return self.graph, None
        graph = self.graph
        nodes = np.array(list(self.vertices))
        for node in self._in_window:
            graph = self._refitted(graph, node)
        stamps = np.array([each.stamp for each in self.vertices.values()])
        own = path.poses[np.minimum(path.stamps.searchsorted(stamps), len(path.stamps) - 1)]
        if not self.anchor:
            return graph.placed(nodes, own), None
        graph = _with_steps(self._reanchored(graph, calibration), nodes, own)
        if not graph.is_tied:
            graph = graph.moved(graph.held, own[0] @ poses.inverse(graph.pose(graph.held)))
        graph = graph.relaxed()[0]
        placed = {stamp: graph.pose(host) @ host_T_node for stamp, host, host_T_node in self._folded}
        placed |= zip(stamps.tolist(), graph.pose(nodes), strict=True)
        return graph, Trajectory(np.array(sorted(placed)), np.array([placed[stamp] for stamp in sorted(placed)]))

    def _with_scale_known(self, graph: PoseGraph, sigma: float) -> PoseGraph:
        """What the window has learnt of the scale holds for all its vertices, whose steps may then give way less."""
        edges = graph.edges
        covariances = graph.edges.covariances.copy()
        vertices = [self.vertices[node] for node in self._in_window]
        olds = np.diff([each.drift.scale_error for each in vertices])
        for node, (before, vertex), old in zip(list(self._in_window)[1:], pairwise(vertices), olds, strict=True):
            new = min(old, sigma * float(np.linalg.norm((vertex.pose - before.pose)[:3, 3])))
            vertex.drift = replace(vertex.drift, scale_error=before.drift.scale_error + new)
            covariances[(edges.groups == ODOMETRY) & (edges.later == node), :3, :3] -= (old**2 - new**2) * np.eye(3)
            self._scale_error_removed += old - new
        for vertex in vertices:
            vertex.scale_sigma = min(vertex.scale_sigma, sigma)
        return replace(graph, edges=replace(edges, covariances=covariances))

    def _extrinsics(self, node: int) -> CaptureExtrinsics | None:
        return self.vertices[node].extrinsics if node in self.vertices else None

    def _reanchored(self, graph: PoseGraph, calibration: Calibration) -> PoseGraph:
        edges = graph.edges
        extrinsics_of_nodes = map(self._extrinsics, graph.nodes.tolist())
        shifts = np.array([reanchoring(extrinsics, calibration) for extrinsics in extrinsics_of_nodes])
        starts, ends = (shifts[graph.nodes.searchsorted(each)] for each in (edges.earlier, edges.later))
        return replace(graph, edges=replace(edges, motions=starts @ edges.motions @ poses.inverse(ends)))

    def _follow_anchor(self) -> None:
        vertex = self.newest
        if self.anchor is None:
            vertex.covariance = vertex.own_covariance
        elif (anchor := self.anchor[0]) is not vertex:
            vertex.covariance = drifted(anchor.covariance, self.anchor[1], anchor.drift, vertex.drift)

    def _refitted(self, graph: PoseGraph, node: int) -> PoseGraph:
        """A match that was made while the calibration was young gains from what has been learnt since."""
        if not (matches := self.vertices[node].matches):
            return graph
        edges = graph.edges
        motions = graph.edges.motions.copy()
        for row in np.flatnonzero(edges.later == node):
            if match := matches.get((edges.earlier[row], edges.groups[row])):
                host = self._extrinsics(int(edges.earlier[row]))
                motions[row] = (
                    reanchoring(match.extrinsics, host.calibration) @ match.refitted() if host else match.refitted()
                )
        return replace(graph, edges=replace(edges, motions=motions))


def _with_steps(graph: PoseGraph, nodes: Array, path: Array) -> PoseGraph:
    """The odometry's edges from the first of those nodes on, measured anew on their poses."""
    edges = graph.edges
    motions = graph.edges.motions.copy()
    rows = np.flatnonzero((edges.groups == ODOMETRY) & (edges.earlier >= nodes[0]))
    motions[rows] = poses.between(*(path[nodes.searchsorted(each[rows])] for each in (edges.earlier, edges.later)))
    return replace(graph, edges=replace(edges, motions=motions))
