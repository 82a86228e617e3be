"""A scan thinned to a grid, with the patch of surface around each point."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from binocular_ego.arrays import Array, unit
from binocular_ego.registration.types import Cloud

_NEIGHBOURS = 14
_THINNESS = 1e-3  # The least variance across a patch, as a share of that along it.


class Surface:
    """Attributes:
    cloud: with covariances that are the measurement's plus the patch's, so a point may slide along its surface.
    flatness: (N,) from 0 for a blob or a line to 1 for a plane.
    """

    def __init__(self, cloud: Cloud, cell: float) -> None:
        thinned = _thinned(cloud, cell)
        self.points, self.tree = thinned.points, cKDTree(thinned.points)
        distances, rows = self.tree.query(self.points, min(_NEIGHBOURS, len(thinned)))
        self.spacing = max(cell, float(np.median(distances[:, 1:3])))
        around = self.points[rows] - self.points[rows].mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(around.swapaxes(1, 2) @ around / rows.shape[1])
        self.normals = axes[:, :, 0]
        self.flatness = np.clip(1 - 3 * variances[:, 0] / (variances[:, 1] + 1e-300), 0, 1)
        along = np.maximum(variances[:, 1:].mean(axis=1), self.spacing**2)
        across = np.maximum(variances[:, 0], _THINNESS * along)
        patches = (
            along[:, None, None] * np.eye(3)
            - (along - across)[:, None, None] * self.normals[:, :, None] * self.normals[:, None]
        )
        self.cloud = Cloud(self.points, patches if thinned.covariances is None else patches + thinned.covariances)

    @cached_property
    def rarity(self) -> Array:
        """Weights by which each plane counts about alike.

        A room's walls fit in several ways; its furniture does not.
        """
        sample = slice(None, None, max(len(self.points) // 500, 1))
        heights = self.normals @ self.points[sample].T - np.sum(self.normals * self.points, axis=1, keepdims=True)
        coplanar = (np.abs(self.normals @ self.normals[sample].T) > 0.94) & (np.abs(heights) < 1.5 * self.spacing)
        return (self.flatness + 0.1) / (0.01 + coplanar.mean(axis=1))

    def encloses(self, points: Array) -> Array:
        """Whether each point lies within the scan's extent, where it should have been seen."""
        directions, reaches = self._hull
        return np.asarray((points @ directions.T < reaches).all(axis=1))

    @cached_property
    def _hull(self) -> tuple[Array, Array]:
        directions = unit(
            np.vstack([self.normals[:: len(self.normals) // 20 + 1], np.random.default_rng(0).normal(size=(50, 3))])
        )
        directions = np.vstack([directions, -directions])
        return directions, np.percentile(self.points @ directions.T, 99, axis=0) + 0.5 * self.spacing


def cell_for(points: Array, count: int) -> float:
    """About the size of grid cell that leaves `count` points."""
    sample = points[:: max(len(points) // (20 * count), 1)]
    cell = float(np.median(np.linalg.norm(sample - np.median(sample, axis=0), axis=1)) + 1e-12) * (8 / count) ** 0.5
    for _ in range(3):
        cell *= (len(np.unique(_cells(sample, cell))) / min(count, 0.8 * len(sample))) ** 0.55
    return cell


def _cells(points: Array, cell: float) -> Array:
    return np.clip(np.floor(points / cell) + 2**20, 0, 2**21 - 1).astype(np.int64) @ [1 << 42, 1 << 21, 1]


def _thinned(cloud: Cloud, cell: float) -> Cloud:
    """Each cell's mean, with the more certain points counting for more."""
    cells = np.unique(_cells(cloud.points, cell), return_inverse=True)[1]
    weights = (
        np.ones(len(cloud))
        if cloud.covariances is None
        else 1 / (np.trace(cloud.covariances, axis1=1, axis2=2) + 1e-8 * cell**2)
    )
    shares = weights / np.bincount(cells, weights)[cells]
    points = np.column_stack([np.bincount(cells, shares * column) for column in cloud.points.T])
    if cloud.covariances is None:
        return Cloud(points)
    sums = [np.bincount(cells, shares**2 * column) for column in cloud.covariances.reshape(-1, 9).T]
    return Cloud(points, np.column_stack(sums).reshape(-1, 3, 3))
