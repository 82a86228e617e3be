"""Where it is worth looking."""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array, perpendicular, unit
from binocular_ego.estimator.landmarks import MIN_INLIERS
from binocular_ego.gaze.eye import Eye
from binocular_ego.gaze.outlook import Outlook
from binocular_ego.messages import GLARE_GRID

TRAFFIC_DISCOUNT = 0.7  # The share of a direction's merit that full traffic takes away.
_DIRECTIONS = 1500
_PRIOR_WORTH = 0.6  # The worth of a direction that has not been seen, or not for long.
_EDGE_POINT = 0.12  # What a point on an edge is worth, in corners. A long edge has about thirty.
_EDGE_PATIENCE = 1.5  # Seconds. With no corners in view the pose drifts, so the edges' worth fades, down to a quarter.
# The mean worth of a view: the least that fixes a pose, such as a room's corner, and the usual one among rich texture.
_ENOUGH, _RICH = 0.12, 0.9
_MEMORY = 6.0  # Seconds for which a view is remembered.
_PASSER_BY_MEMORY = 2.5  # Seconds for which one moving object is.
_TRAFFIC_MEMORY = 20.0  # Seconds for which it is remembered that there are any.
_SHIFT_COST = 0.05  # For each radian turned.
_APART = (0.6, 1.6)  # Between these angles about the vertical, the risk that one object blocks both views fades.
_LEVELS = (-0.6, -0.45, -0.3, 0.3, 0.45, 0.6)  # Sines of elevation that part the floor and the ceiling into bands.
_SHARED_RISK = 0.7
# The risk that a person blocks a view, by the sine of its elevation: under a textured ceiling, and under a blank one.
_HEIGHTS = (-0.65, -0.2, 0.2, 0.65)
_RISKS = np.array([[0.6, 0.6, 0.45, 0.0], [0.0, 0.6, 0.6, 0.6]])


class SceneMemory:
    """The worth of each direction in the odometry frame: 1 for still texture, 0 for blank, less for glare or motion.

    A view is judged against what the place usually shows. Among plain walls, a picture is as good as can be hoped for.
    """

    def __init__(self, tracks: int) -> None:
        # A Fibonacci lattice spreads the directions evenly over the sphere.
        heights = 1 - (2 * np.arange(_DIRECTIONS) + 1) / _DIRECTIONS
        turns = np.arange(_DIRECTIONS) * math.pi * (3 - 5**0.5)
        radii = np.sqrt(1 - heights**2)
        self._directions = np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights])
        self._columns = np.ascontiguousarray(self._directions.T, np.float32)
        self._worth, self._confidence = np.zeros(_DIRECTIONS), np.zeros(_DIRECTIONS)
        self._texture = np.ones(len(_LEVELS) + 1)
        self._prior_worth = np.full(_DIRECTIONS, _PRIOR_WORTH)
        self._traffic = np.zeros(_DIRECTIONS)
        self._most_traffic = self._seconds_without_corners = 0.0
        self._usual_worth, self._views = 0.0, 0.0  # Sums over the recent views.
        self._full_cell = 0.5 * tracks / np.prod(GLARE_GRID)

    @property
    def traffic(self) -> float:
        """From 0 to 1. Where texture is scarce, a camera cannot afford to give it up for fear of passers-by."""
        return self._most_traffic * min(2 * self._richness, 1.0)

    @property
    def _richness(self) -> float:
        return min(max(self._usual_worth / max(self._views, 1.0), _ENOUGH) / _RICH, 1.0)

    def age(self, seconds: float) -> None:
        self._seconds_without_corners += seconds
        fading = math.exp(-seconds / _MEMORY)
        self._confidence *= fading
        self._usual_worth *= fading
        self._views *= fading
        self._texture += (1 - self._texture) * (1 - math.exp(-seconds / _TRAFFIC_MEMORY))
        self._traffic *= math.exp(-seconds / _PASSER_BY_MEMORY)
        self._most_traffic *= math.exp(-seconds / _TRAFFIC_MEMORY)

    def observe(self, outlook: Outlook, up: Array) -> None:
        if np.count_nonzero(outlook.still) >= MIN_INLIERS:
            self._seconds_without_corners = 0.0
        camera = outlook.eye.camera
        size = np.array([camera.width / GLARE_GRID[1], camera.height / GLARE_GRID[0]])

        def cells(pixels: Array) -> Array:
            columns, rows = np.clip(pixels // size, 0, np.array(GLARE_GRID[::-1]) - 1).astype(int).T
            return rows * GLARE_GRID[1] + columns

        tracked = cells(outlook.view.pixels)
        glare = outlook.view.glare.ravel()
        good, moving = (np.bincount(tracked, flags, glare.size) for flags in (~outlook.moving, outlook.moving))
        still = np.bincount(tracked, outlook.still, glare.size)
        texture = good + self._edge_worth(outlook) * np.bincount(cells(outlook.view.edges.pixels), None, glare.size)
        self._usual_worth += np.minimum((texture + moving) / self._full_cell, 1.0).mean()
        self._views += 1
        # New tracks among moving ones are taken to move too.
        worth = np.minimum(texture / self._full_cell, 1.0) * (still + 0.5) / (still + moving + 0.5) - glare
        pixels = camera.project(self._directions @ outlook.pose[:3, :3])
        seen = camera.sees(pixels)
        shown = cells(pixels[seen])
        self._confidence[seen] += 0.6 * (1 - self._confidence[seen])
        self._worth[seen] += 0.6 / self._confidence[seen] * (worth[shown] - self._worth[seen])
        clear = moving[shown] == 0
        self._learn_levels(up, np.flatnonzero(seen)[clear], good[shown][clear] > 0)
        crowded = seen & (moving >= np.maximum(2 * good, 3))[cells(np.nan_to_num(pixels))]
        if np.count_nonzero(crowded) >= 3:
            # People and vehicles keep their height, so they will soon be elsewhere on the same level.
            busy = self._directions[crowded]
            heights = self._directions @ up
            level = np.abs(heights[:, None] - heights[crowded]) < 0.1
            risk = (level * np.maximum(self._directions @ busy.T, 0.0) ** 3).max(axis=1)
            self._traffic += 0.3 * np.maximum(risk - self._traffic, 0.0)
            self._most_traffic = max(self._most_traffic, float(self._traffic.max()))

    def _edge_worth(self, outlook: Outlook) -> float:
        """Edges that leave the pose a guess are no reason to stay."""
        return _EDGE_POINT * outlook.is_placed * max(math.exp(-self._seconds_without_corners / _EDGE_PATIENCE), 1 / 4)

    def _learn_levels(self, up: Array, rows: Array, textured: Array) -> None:
        """Ceilings and floors, unlike walls, look much the same all over, so a blank part speaks for the rest."""
        levels = np.digitize(self._directions @ up, _LEVELS)
        counts, sums = (np.bincount(levels[rows], each, len(self._texture)) for each in (None, textured))
        middle = len(_LEVELS) // 2
        # A band that is out of view is taken to be blank if the next one towards the horizon is.
        for band in (*range(middle + 2, len(counts)), *range(middle - 2, -1, -1)):
            if not counts[band] and not sums[inner := band + np.sign(middle - band)]:
                counts[band] = counts[inner]
        rate = max(1 / self._views, 0.25)
        self._texture += rate * (sums - counts * self._texture) / np.maximum(counts, 10)
        self._texture[middle] = 1.0
        self._prior_worth = _PRIOR_WORTH * np.minimum(self._texture / 0.7, 1.0)[levels]

    def safety(self, axes: Array, other: Array, up: Array) -> Array:
        """From 0 to 1: how safe from traffic each direction is, when the other camera looks along `other`.

        A view over people's heads is safest. If there is nothing to see there, the next best is the floor close by,
        which comes second because the robot or the wearer may hide it. One person must not block both cameras.
        """
        mine, theirs = (unit(perpendicular(each, up) + 1e-9) for each in (axes, other))
        apart = np.arccos(np.clip(mine @ theirs, -1, 1))
        by_height = np.interp(axes @ up, _HEIGHTS, _RISKS[int(self._texture[-1] < 0.5)])
        risks = np.array([np.interp(apart, _APART, [_SHARED_RISK, 0.0]), by_height])
        return np.prod(1 - min(3 * self.traffic, 1.0) * risks, axis=0)

    def merits(self, axes: Array, suitability: Array, eye: Eye, present: Array, support_share: float) -> Array:
        """For each of (M, 3) directions: the view's worth, less the cost of getting there from `present`.

        `support_share` is the share of the estimate's support that this camera would give up by turning away.
        """
        halfway = unit(axes + present + 1e-9)
        inside = (
            np.vstack([axes, halfway]).astype(np.float32) @ self._columns > math.cos(max(eye.half_view, 0.1))
        ).astype(np.float32)
        expected = self._prior_worth + self._confidence * (self._worth / self._richness - self._prior_worth)
        sums = inside @ np.column_stack([expected, self._traffic, np.ones(_DIRECTIONS)]).astype(np.float32)
        means = sums[:, :2] / np.maximum(sums[:, 2:], 1)
        (worth, traffic), (_, crossed) = means.reshape(2, -1, 2).transpose(0, 2, 1)
        turn = np.arccos(np.clip(axes @ present, -1, 1))
        # The small constant keeps to the policy's directions when nothing is worth seeing.
        gain = (worth.clip(0.0, 1.0) + 0.1) * suitability * (1 - TRAFFIC_DISCOUNT * traffic)
        return gain - turn * (_SHIFT_COST + 0.5 * support_share * crossed + support_share**4 * self.traffic)


def preference(axes: Array, bearings: Array, policy: str) -> Array:
    """How well each direction suits the geometry, from 0 to 1. `bearings` are outwards and forwards."""
    outwards, forwards = bearings
    aside = np.arcsin(np.clip(axes @ outwards, -1, 1))
    ahead = 0.85 + 0.15 * axes @ np.cross(outwards, np.cross(forwards, outwards))
    level = 1 - 0.25 * (axes @ np.cross(outwards, forwards)) ** 2
    if policy == "neck":  # The baseline turns with the gaze. But no other camera covers the way back from a side.
        return ahead**3 * level
    if policy == "verged":  # Along the baseline, two views measure no distance.
        return ahead * level * np.interp(np.abs(aside), [0.3, 0.9, 1.25], [1.0, 0.8, 0.0])
    if policy == "independent":
        return ahead * level * np.interp(aside, [0.4, 0.55, 0.9, 1.3], [0.0, 1.0, 1.0, 0.0]) * (axes @ forwards > 0)
    return ahead * level * np.interp(aside, [-1.0, -0.3, 0.0, 0.5, 1.0, 1.5], [0.2, 0.72, 0.8, 1.0, 1.0, 0.8])
