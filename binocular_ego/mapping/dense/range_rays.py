"""A depth picture, thinned to what an occupancy grid needs."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.mapping.dense.stereo import Depth

_SPACING = 0.014  # Radians between rays.
_AROUND = np.ones((5, 5), np.uint8)


@dataclass(frozen=True, eq=False)
class RangeRays:
    """N rays from one origin, in the body's frame.

    Attributes:
        directions: (N, 3) unit vectors.
        ranges, sigmas: how far each one's surface is.
        clear: how far each is surely free.
    """

    origin: Array
    directions: Array
    ranges: Array
    sigmas: Array
    clear: Array

    @classmethod
    def of(cls, depth: Depth) -> RangeRays:
        # A matching window spills a surface's depth over its outline, so a ray is only as clear as its neighbours.
        clear = cv2.erode(np.nan_to_num(depth.distances - 2 * depth.sigmas), _AROUND)
        stride = max(round(_SPACING / depth.grid.steps[0]), 1)
        parts = depth.distances, depth.sigmas, clear
        known = np.isfinite(depth.distances[::stride, ::stride])
        placed = depth.grid.body_T_grid
        directions = depth.grid.directions(stride)[known] @ placed[:3, :3].T.astype(np.float32)
        return cls(placed[:3, 3], directions, *(each[::stride, ::stride][known] for each in parts))

    def ends(self, pose: Array, most_sigma: float) -> Array:
        """(M, 3) the surface points that are known so well, for this pose of the body."""
        sure = self.sigmas < most_sigma
        return np.asarray(
            (self.origin + self.directions[sure] * self.ranges[sure, None]) @ pose[:3, :3].T + pose[:3, 3]
        )
