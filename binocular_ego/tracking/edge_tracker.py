"""Follows straight edges, where corners are few, as points that say where their edge is and nothing along it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import SECOND, Array, Rows, contains, lengths, unit
from binocular_ego.messages import EdgePoints
from binocular_ego.tracking.epipolar import PlacedImage
from binocular_ego.tracking.segments import Segments, find_segments
from binocular_ego.tracking.template import RADIUS

_POINTS_ACROSS = 32  # On an edge as long as the picture is wide. A few short edges have as many in all.
_LIFE = 1.0  # Seconds, on average. The point that one stands for drifts away from it, along the edge.
# The standard deviations with which an edge is predicted.
_AIM_SIGMA = 0.005  # Of a camera's orientation (rad).
_SPEED_SIGMA = 0.5  # Of a new edge's unknown speed (rad/s).
_ACCELERATION_SIGMA = 2.0  # Of a change in that speed (rad/s^2).
_DIRECTION_SIGMA = 0.1  # Of its direction, from one picture to another (rad).
_PROFILE_SIGMA = 0.15  # Of its profile, as a share of the contrast.
_BRIGHTNESS_SIGMA = 0.07  # Of its brightness, as a share.
_GATE = 12.0  # The most that a match may cost, as a chi-squared.
_MIN_LEAD = 3.0  # By how much it must beat the next best.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class _Points(Rows):
    """In the body's axes.

    Attributes:
        segments: (N,) the row of each one's.
        drifts: (N, 3) how fast each ray turns; NaN until that is known.
        lives: (N,) the seconds of motion that each has left.
    """

    ids: Array
    segments: Array
    rays: Array
    drifts: Array
    lives: Array

    @classmethod
    def empty(cls) -> _Points:
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0))


class EdgeTracker:
    """For one camera. Its segments are kept in the body's axes, which takes the joints' motion out."""

    def __init__(self, mask: Array | None) -> None:
        self._mask = mask
        self._sight: PlacedImage | None = None
        self._segments = Segments.empty()
        self._points = self._adopted = _Points.empty()

    @property
    def is_active(self) -> bool:
        return len(self._points) > 0

    def clear(self) -> None:
        self._points = self._adopted = _Points.empty()

    def advance(self, sight: PlacedImage, first_id: int) -> int:
        """Moves the points onto the new picture's edges, and starts more. Gives how many ids it used."""
        segments = find_segments(sight.pyramid, sight.camera).turned(sight.body_T_camera[:3, :3])
        if self._sight and len(self._points) and len(segments):
            self._points = self._followed(segments, (sight.stamp - self._sight.stamp or 1) / SECOND, sight)
        else:
            self._points = _Points.empty()
        self._sight = sight
        self._segments = segments
        self._adopted = _Points.empty()
        new = self._started(first_id)
        self._points = self._points.joined(new)
        return len(new)

    def junctions(self, bearings: Array) -> Array:
        """Which of the camera's corners lie where two of its edges meet.

        If they meet in the room, such a corner says nothing more than they do. If one passes behind the other, it is no
        point of the room at all, and slides.
        """
        assert self._sight
        rays = bearings @ self._sight.camera_R_body
        return self._segments.junctions(rays, RADIUS / self._sight.camera.focal)

    def adopt(self, other: EdgeTracker, min_depth: float) -> None:
        """Takes the other camera's points onto the same edges in this picture, where they stand in for its own."""
        theirs, segments = other._points, self._segments
        if not (self._sight and other._sight and len(theirs) and len(segments)):
            return
        baseline = (other._sight.body_T_camera - self._sight.body_T_camera)[:3, 3]
        rays = theirs.rays + np.nan_to_num(theirs.drifts) * (self._sight.stamp - other._sight.stamp) / SECOND
        # A point at inverse distance rho is seen along ray + rho * baseline. An edge along the baseline allows any rho.
        heights, rates = rays @ segments.normals.T, segments.normals @ baseline
        prior_mean, prior_sigma = 0.15 / min_depth, 0.5 / min_depth
        inverse_distances = prior_mean - (heights + prior_mean * rates) * rates / (
            rates**2 + (_AIM_SIGMA / prior_sigma) ** 2
        )
        inverse_distances = inverse_distances.clip(0.0, 1 / min_depth)
        guesses = unit(rays[:, None] + inverse_distances[:, :, None] * baseline)
        costs = ((heights + inverse_distances * rates) / _AIM_SIGMA) ** 2 + (
            (inverse_distances - prior_mean) / prior_sigma
        ) ** 2
        rows, chosen = _matched(other._segments[theirs.segments], guesses, costs, segments)
        self._adopted = replace(
            theirs[rows], segments=chosen, rays=_onto(guesses[rows, chosen], segments.normals[chosen])
        )

    def report(self) -> EdgePoints:
        if not (self._sight and len(self._points) + len(self._adopted)):
            return EdgePoints.empty()
        own = self._points[~contains(np.sort(self._adopted.segments), self._points.segments)]
        points = own.joined(self._adopted)
        points = points[points.ids.argsort()]
        camera, turn = self._sight.camera, self._sight.body_T_camera[:3, :3]
        # An edge is two measurements, however many points stand for it.
        sigmas = self._segments.sigmas[points.segments] * np.sqrt(np.bincount(points.segments)[points.segments] / 2)
        bearings = points.rays @ turn
        weights = self._segments.normals[points.segments] @ turn / sigmas[:, None]
        found = EdgePoints(points.ids, camera.project(bearings), bearings, weights)
        found = found[camera.sees(found.pixels)]
        return found if self._mask is None else found[self._mask[tuple(found.pixels.astype(int).T[::-1])]]

    def _followed(self, segments: Segments, elapsed: float, sight: PlacedImage) -> _Points:
        old = self._points
        guesses = unit(old.rays + np.nan_to_num(old.drifts) * elapsed)
        is_new = np.isnan(old.drifts[:, 0])
        variances = _AIM_SIGMA**2 + (_ACCELERATION_SIGMA * elapsed**2) ** 2 + is_new * (_SPEED_SIGMA * elapsed) ** 2
        costs = (guesses @ segments.normals.T) ** 2 / variances[:, None]
        rows, chosen = _matched(self._segments[old.segments], guesses[:, None], costs, segments)
        old = old[rows]
        rays = _onto(old.rays, segments.normals[chosen])
        points = _Points(old.ids, chosen, rays, (rays - old.rays) / elapsed, old.lives)
        points = replace(points, lives=points.lives - self._time_in_motion(rays - old.rays, elapsed, sight))
        return points[points.lives > 0]

    def _time_in_motion(self, steps: Array, elapsed: float, sight: PlacedImage) -> float:
        """At rest the points do not age, so that no keyframe is needed."""
        pixels = float(lengths(steps).max(initial=0.0)) * sight.camera.focal
        return abs(elapsed) * (pixels > 0.3)

    def _started(self, first_id: int) -> _Points:
        """At even spaces along each segment, where it has none yet."""
        assert self._sight
        segments, old = self._segments, self._points
        spacing = self._sight.camera.width / self._sight.camera.focal / _POINTS_ACROSS
        spacing = max(min(spacing, 2 * segments.reaches.sum() / _POINTS_ACROSS), spacing / 3)
        halves = (segments.reaches / spacing).astype(np.int64)
        rows = np.repeat(np.arange(len(segments)), 2 * halves + 1)
        angles = spacing * (np.arange(len(rows)) - rows.searchsorted(rows) - halves[rows])[:, None]
        middles = segments.middles[rows]
        rays = middles * np.cos(angles) + np.cross(segments.normals[rows], middles) * np.sin(angles)
        drifts = np.full((len(rays), 3), np.nan)
        free = np.ones(len(rays), bool)
        if len(old) and len(rays):
            cosines = np.where(rows[:, None] == old.segments, rays @ old.rays.T, -1.0)
            free = cosines.max(axis=1) < math.cos(0.7 * spacing)
            drifts = np.where(cosines.max(axis=1)[:, None] > 0, old.drifts[cosines.argmax(axis=1)], np.nan)
        ids = first_id + np.arange(np.count_nonzero(free))
        # Lives differ, so that an edge never loses all its points at once.
        return _Points(ids, rows[free], rays[free], drifts[free], _LIFE * (0.5 + ids % 1000 * _GOLDEN % 1))


def _matched(sources: Segments, guesses: Array, costs: Array, segments: Segments) -> tuple[Array, Array]:
    """Which of N points, each on a row of `sources`, clearly lie on one of S segments, and on which.

    `guesses` are (N, S, 3) their rays if they lay on each, and `costs` are the (N, S) chi-squared of that.
    """
    first, second = sources.profiles[:, None], segments.profiles
    costs = costs + (lengths(first - second) / (lengths(first) + lengths(second) + 1e-9) / _PROFILE_SIGMA) ** 2
    costs += ((sources.brightness[:, None] - segments.brightness) / _BRIGHTNESS_SIGMA) ** 2
    costs += 2 * (1 - sources.normals @ segments.normals.T) / _DIRECTION_SIGMA**2
    costs[(guesses * segments.middles).sum(axis=2) < np.cos(segments.reaches + _AIM_SIGMA)] = np.inf
    chosen = costs.argmin(axis=1)
    ranked = np.sort(costs, axis=1)
    best, second_best = ranked[:, 0], ranked[:, 1:].min(axis=1, initial=np.inf)
    (rows,) = (
        (best < _GATE) & (second_best > best + _MIN_LEAD) & (best < costs.min(axis=0)[chosen] + _MIN_LEAD)
    ).nonzero()
    return rows, chosen[rows]


def _onto(rays: Array, normals: Array) -> Array:
    return unit(rays - normals * np.einsum("ni,ni->n", rays, normals)[:, None])
