"""An occupancy grid from range rays, by log odds in a few layers of voxels between the floor and the robot's top.

A ray over a box says nothing of the box. So a cell is free only if its lowest layer was seen through, and no layer is
occupied. A surface with no texture ends no ray, and lets none through, so it stays unknown.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled
from binocular_ego.geometry import poses
from binocular_ego.geometry.occupancy import FREE, MAX_SIDE, OCCUPIED, UNKNOWN, OccupancyGrid
from binocular_ego.mapping.dense.floor import TOLERANCE, find_floor, on_floor
from binocular_ego.mapping.dense.range_rays import RangeRays
from binocular_ego.settings import MapSettings

LOWEST = 2 * TOLERANCE  # Metres. Anything lower cannot be told from the floor.
MOST_SIGMA = 0.08  # Metres. A surface that is known less well frees the way towards it, but marks no obstacle.
_LAYER, _RANGE = 0.2, 10.0  # Metres.
_FEWEST_POINTS = 3000  # From which the floor is found, if there are so many.
_BODY_RADIUS = 0.15  # Metres around the cameras' path that are free, since the robot or the wearer was there.
# Log odds, in units of one view that sees through a voxel. Three such views outweigh any number of earlier hits.
_HIT, _MOST, _LEAST = 2, 5, -4
_OCCUPIED_FROM, _FREE_FROM = 3, -1

PlacedRays = Sequence[tuple[RangeRays, Array]]  # Each with the body's pose, the oldest first.


def occupancy_grid(
    views: PlacedRays, landmarks: Array, path: Array, upright: Array, up: Array, is_gravity: bool,
    settings: MapSettings, saved: OccupancyGrid | None = None,
) -> OccupancyGrid:  # fmt: skip
    """`path` is (N, 3) where the cameras were. The grid's frame is beneath `upright`, or is that of a `saved` grid."""
    ends = [rays.ends(pose, MOST_SIGMA) for rays, pose in views[:: len(views) // 200 + 1]]
    sample = np.concatenate([np.zeros((0, 3)), *(each[::7] for each in ends)])
    # Of a blank floor only the edge is seen, and only the landmarks have that. They get half of the say.
    sample = np.vstack([sample[:: len(sample) // max(len(landmarks), _FEWEST_POINTS) + 1], landmarks])
    frame = saved.frame_T_grid if saved else on_floor(find_floor(sample, path, up, is_gravity), upright)
    grid_T_map = poses.inverse(frame)
    trail = (path @ grid_T_map[:3, :3].T + grid_T_map[:3, 3])[:, :2]
    known = [saved.centres(state) for state in (FREE, OCCUPIED)] if saved else [np.zeros((0, 2))] * 2
    reach = np.vstack([trail - _RANGE, trail + _RANGE, *known])
    resolution = saved.resolution if saved else settings.cell
    resolution *= math.ceil(np.ptp(reach, axis=0).max() / resolution / (MAX_SIDE - 2))
    origin = np.floor(reach.min(axis=0) / resolution) * resolution
    columns, rows = np.floor((reach.max(axis=0) - origin) / resolution).astype(int) + 1

    def cells_at(points: Array) -> tuple[Array, ...]:
        return tuple(((points - origin) / resolution).astype(int).T[::-1])

    cells = np.full((rows, columns), UNKNOWN, np.int8)
    cells[cells_at(known[0])] = FREE
    cells[cells_at(known[1])] = OCCUPIED
    offsets = (np.indices((13, 13)).reshape(2, -1).T / 6 - 1) * _BODY_RADIUS
    for offset in offsets[np.linalg.norm(offsets, axis=1) <= _BODY_RADIUS]:
        cells[cells_at(trail + offset)] = FREE
    odds = _log_odds(views, grid_T_map, origin, resolution, cells.shape, settings.robot_height)
    is_clear = odds <= _FREE_FROM
    # What a saved grid has may have been in any layer, so it goes only once all have been seen through.
    cells[is_clear[0] & ((cells != OCCUPIED) | is_clear.all(axis=0))] = FREE
    cells[odds.max(axis=0) >= _OCCUPIED_FROM] = OCCUPIED
    return _cropped(OccupancyGrid(cells, resolution, origin, frame))


def _log_odds(
    views: PlacedRays, grid_T_map: Array, origin: Array, resolution: float, shape: tuple[int, ...], height: float
) -> Array:
    """(layers, rows, columns)."""
    layers = math.ceil((height - LOWEST) / _LAYER)
    voxel = np.array([resolution, resolution, (height - LOWEST) / layers])
    odds = np.zeros((layers, *shape), np.int8)
    updated_by = np.zeros(odds.shape, np.uint16)
    for number, (rays, pose) in enumerate(views, 1):
        placed = grid_T_map @ pose
        start = (placed[:3] @ np.append(rays.origin, 1.0) - [*origin, LOWEST]) / voxel
        steps = rays.directions @ placed[:3, :3].T / voxel
        hits = np.where((rays.sigmas < MOST_SIGMA) & (rays.ranges < _RANGE), rays.ranges, np.nan).astype(float)
        clear = np.minimum(rays.clear - resolution, _RANGE).astype(float)
        _cast(odds, updated_by, number, start, steps, hits, clear)
    return odds


@compiled
def _cast(odds: Array, updated_by: Array, view: int, start: Array, steps: Array, hits: Array, clear: Array) -> None:
    """In units of voxels, with `steps` for each metre. A view changes a voxel once, and its hits come first."""
    layers, rows, columns = odds.shape
    for is_hit in (True, False):
        for n in range(len(steps)):
            stride = 0.8 / max(abs(steps[n, 0]), abs(steps[n, 1]), abs(steps[n, 2]))
            distance = hits[n] if is_hit else stride
            while distance <= (hits[n] if is_hit else clear[n]):
                x = math.floor(start[0] + distance * steps[n, 0])
                y = math.floor(start[1] + distance * steps[n, 1])
                z = math.floor(start[2] + distance * steps[n, 2])
                distance += stride
                if (z < 0 and steps[n, 2] < 0) or (z >= layers and steps[n, 2] > 0):
                    break
                if 0 <= x < columns and 0 <= y < rows and 0 <= z < layers and updated_by[z, y, x] != view:
                    updated_by[z, y, x] = view
                    odds[z, y, x] = min(odds[z, y, x] + _HIT, _MOST) if is_hit else max(odds[z, y, x] - 1, _LEAST)


def _cropped(grid: OccupancyGrid) -> OccupancyGrid:
    """To what is known, with a metre around it in which a planner can take a goal."""
    margin = math.ceil(1 / grid.resolution)
    rows, columns = (np.flatnonzero((grid.cells != UNKNOWN).any(axis=axis)) for axis in (1, 0))
    top, left = max(rows[0] - margin, 0), max(columns[0] - margin, 0)
    cells = grid.cells[top : rows[-1] + margin + 1, left : columns[-1] + margin + 1].copy()
    return OccupancyGrid(
        cells, grid.resolution, grid.origin + grid.resolution * np.array([left, top]), grid.frame_T_grid
    )


def obstacle_ranges(rays: RangeRays, floor: Array, upright_T_body: Array, height: float, beams: int) -> Array:
    """The nearest obstacle in each of so many directions, from -pi round z. NaN where none is seen.

    `floor` is in the body's frame.
    """
    points = rays.ends(np.eye(4), MOST_SIGMA)
    heights = points @ floor[:3] + floor[3]
    flat = (points[(heights > LOWEST) & (heights < height)] @ upright_T_body[:3, :3].T)[:, :2]
    bins = np.rint((np.arctan2(flat[:, 1], flat[:, 0]) + np.pi) / (2 * np.pi) * beams).astype(int) % beams
    distances = np.linalg.norm(flat, axis=1)
    order = np.lexsort([distances, bins])
    bins, distances = bins[order], distances[order]
    # The second nearest, since one point alone may be a false match.
    firsts = np.flatnonzero(np.diff(bins, prepend=-1)[:-1].astype(bool) & (np.diff(bins) == 0))
    ranges = np.full(beams, np.nan)
    ranges[bins[firsts]] = distances[firsts + 1]
    return ranges
