"""Many depth pictures as one scan. A point stays if other views show it too, and hardly any sees through it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from binocular_ego.arrays import Array, unit
from binocular_ego.geometry import poses
from binocular_ego.geometry.cloud import Cloud
from binocular_ego.mapping.dense.stereo import Depth, correlation

MAX_POINTS = 5_000_000  # Past this, the voxels grow.
_NEIGHBOURS = 10
_NEAREST = 4
_AGREEING = 2
_CORRELATION = 0.5
_POSE_ERROR = 0.003  # As a share of the distance.
_MOST_SIGMA = 0.012  # The same.
_VOXELS_IN_DEPTH = 300
_UPPER = np.triu_indices(3)


def fused(depths: Sequence[Depth], placed: Array, typical: float, voxel: float, proceed: Callable[[], bool]) -> Cloud:
    """`placed` has (N, 4, 4) the body's pose for each. With no size given, the voxels suit the `typical` distance."""
    if not depths:
        return Cloud(np.zeros((0, 3)), np.zeros((0, 3, 3)), np.zeros((0, 3), np.uint8), np.zeros((0, 3)))
    grids = placed @ np.array([each.grid.body_T_grid for each in depths])
    samples = np.array([_sample(depth, grid) for depth, grid in zip(depths, grids, strict=True)])
    voxels = _Voxels(voxel or typical / _VOXELS_IN_DEPTH, grids[0, :3, 3])
    for row, depth in enumerate(depths):
        others = [
            (depths[other], poses.between(grids[other], grids[row]))
            for other in _neighbours(row, depths, grids, samples)
        ]
        distances, sigmas = _agreed(depth, others, min(_AGREEING, len(depths) - 1))
        distances[~(sigmas < _MOST_SIGMA * distances)] = np.nan
        voxels.add(_cloud(depth, distances, sigmas).transformed(grids[row]))
        if not proceed():
            break
    return voxels.cloud()


def _sample(depth: Depth, grid: Array) -> Array:
    """A few of its points."""
    known = np.flatnonzero(np.isfinite(depth.distances))
    chosen = known[np.linspace(0, len(known) - 1, 37).astype(np.int64)]
    points = depth.grid.directions().reshape(-1, 3)[chosen] * depth.distances.ravel()[chosen, None]
    return points @ grid[:3, :3].T + grid[:3, 3]


def _neighbours(row: int, depths: Sequence[Depth], grids: Array, samples: Array) -> list[int]:
    """The views that see most of this one, and others from all over the run, by when a passer-by had left."""
    reach = np.linalg.norm(samples[row] - grids[row, :3, 3], axis=1).max()
    near = np.flatnonzero(np.linalg.norm(grids[:, :3, 3] - grids[row, :3, 3], axis=1) < reach)
    shares = {}
    for other in near[near != row][:: len(near) // 200 + 1].tolist():
        grid = depths[other].grid
        columns, rows, _ = grid.located((samples[row] - grids[other, :3, 3]) @ grids[other, :3, :3])
        known = cv2.remap(depths[other].distances, columns.astype("f4"), rows.astype("f4"), cv2.INTER_NEAREST)
        shares[other] = np.mean(known > 0)
    ranked = sorted((each for each in shares if shares[each] > 0.15), key=lambda each: (-shares[each], abs(each - row)))
    rest = sorted(ranked[_NEAREST:])
    return ranked[:_NEAREST] + rest[:: len(rest) // (_NEIGHBOURS - _NEAREST) + 1]


def _agreed(depth: Depth, others: Sequence[tuple[Depth, Array]], needed: int) -> tuple[Array, Array]:
    """The distances, each averaged over the views that agree with it, and their sigmas."""
    directions = depth.grid.directions()
    own = depth.distances
    grey = _grey(depth)
    is_known = np.isfinite(own)
    filled = np.where(is_known, own, _mean_of_known(own, (9, 9)))
    weights = depth.sigmas**-2
    is_outdone = np.zeros(own.shape, bool)
    shifts, agreeing, denying = np.zeros((3, *own.shape), np.float32)
    for other, other_T_own in others:
        turned = cv2.transform(directions, other_T_own[:3, :3])
        points = turned * filled[:, :, None] + other_T_own[:3, 3].astype(np.float32)
        columns, rows, expected = (np.nan_to_num(each, nan=-9.0) for each in other.grid.located(points))
        measured, sigmas, nearest = (
            cv2.remap(each, columns, rows, method, borderValue=np.nan)
            for each, method in (
                (other.distances, cv2.INTER_LINEAR),
                (other.sigmas, cv2.INTER_NEAREST),
                (cv2.erode(np.nan_to_num(other.distances), np.ones((3, 3), np.uint8)), cv2.INTER_NEAREST),
            )
        )
        slack = 3 * np.sqrt(depth.sigmas**2 + sigmas**2 + (_POSE_ERROR * expected) ** 2)
        # A person's side keeps its distance as they walk along it, but not its looks.
        is_alike = correlation(grey, cv2.remap(_grey(other), columns, rows, cv2.INTER_LINEAR), (5, 5)) > _CORRELATION
        agrees = (np.abs(measured - expected) < slack) & is_alike
        agreeing, denying = agreeing + agrees, denying + (nearest > expected + 2 * slack)
        is_outdone |= agrees & (2 * sigmas < depth.sigmas)  # That view will give the point, and more sharply.
        cosines = np.einsum("ijk,ijk->ij", turned, points) / expected
        gained = np.where(agrees, (cosines / sigmas) ** 2, 0)
        shifts, weights = shifts + np.where(agrees, cosines * (measured - expected) / sigmas**2, 0), weights + gained
    is_kept = (agreeing >= needed) & (2 * denying < agreeing + (not needed)) & ~is_outdone
    # The views share the errors of the calibration, so many are not much better than a few.
    return np.where(is_kept, own + shifts / weights, np.nan), np.sqrt(1 / weights + depth.sigmas**2 / 9)


def _cloud(depth: Depth, distances: Array, sigmas: Array) -> Cloud:
    directions = depth.grid.directions()
    smooth = _mean_of_known(distances, (5, 5))
    points = directions * smooth[:, :, None]
    # Where the mean of its neighbours is within a point's noise, the surface is smooth, and the mean is the better.
    distances = np.where(np.abs(smooth - distances) < 3 * sigmas, smooth, distances)
    across, down = (cv2.Sobel(points, cv2.CV_32F, dx, dy, ksize=5) for dx, dy in ((1, 0), (0, 1)))
    normals = np.cross(down, across)
    known = np.isfinite(distances) & (np.einsum("ijk,ijk->ij", normals, directions) < 0)
    rays = directions[known].astype(float)
    lengths = distances[known, None]
    along, sideways = sigmas[known, None, None] ** 2, (depth.grid.steps[0] / 2 * lengths[:, :, None]) ** 2
    covariances = sideways * np.eye(3) + np.maximum(along - sideways, 0) * rays[:, :, None] * rays[:, None]
    colours = depth.picture[known].reshape(len(rays), depth.picture[0, 0].size)
    return Cloud(rays * lengths, covariances, np.broadcast_to(colours[:, ::-1], rays.shape), unit(normals[known]))


def _mean_of_known(values: Array, window: tuple[int, int]) -> Array:
    counts = cv2.boxFilter(np.isfinite(values).astype(np.float32), -1, window, normalize=False)
    sums = cv2.boxFilter(np.nan_to_num(values).astype(np.float32), -1, window, normalize=False)
    return sums / np.where(counts > 0.5, counts, np.float32("nan"))


def _grey(depth: Depth) -> Array:
    picture = depth.picture if depth.picture.ndim == 2 else cv2.cvtColor(depth.picture, cv2.COLOR_BGR2GRAY)
    return picture.astype(np.float32)


class _Voxels:
    """Each holds the weighted sums of its points' positions, colours, normals and covariances."""

    def __init__(self, size: float, origin: Array) -> None:
        self._size = size
        self._origin = origin
        self._parts = [np.zeros((0, 16))]
        self._merged = 0

    def add(self, cloud: Cloud) -> None:
        assert cloud.covariances is not None and cloud.colours is not None and cloud.normals is not None
        upper = cloud.covariances[:, _UPPER[0], _UPPER[1]]
        ones = np.ones((len(cloud), 1))
        values = np.hstack([ones, cloud.points - self._origin, cloud.colours, cloud.normals, upper])
        self._parts.append(values / np.trace(cloud.covariances, axis1=1, axis2=2)[:, None])
        if sum(map(len, self._parts)) > 2 * self._merged + 500_000:
            self._merge()

    def cloud(self) -> Cloud:
        self._merge()
        means = self._parts[0][:, 1:] / self._parts[0][:, :1]
        covariances = np.empty((len(means), 3, 3))
        covariances[:, _UPPER[0], _UPPER[1]] = covariances[:, _UPPER[1], _UPPER[0]] = means[:, 9:]
        colours = np.rint(means[:, 3:6]).astype(np.uint8)
        return Cloud(means[:, :3] + self._origin, covariances, colours, unit(means[:, 6:9] + 1e-12))

    def _merge(self) -> None:
        sums = np.concatenate(self._parts)
        while True:
            cells = np.floor(sums[:, 1:4] / (sums[:, :1] * self._size)).astype(np.int64) % (1 << 21)
            rows = np.unique(cells @ [1 << 42, 1 << 21, 1], return_inverse=True)[1]
            sums = np.column_stack([np.bincount(rows, column) for column in sums.T])
            if len(sums) <= MAX_POINTS:
                break
            self._size *= 1.25
        self._parts = [sums]
        self._merged = len(sums)
