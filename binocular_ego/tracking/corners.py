"""New corners, where the image has no tracks yet."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.compiled.lanes import WIDTH, Lanes, load, put, root

_MIN_STRENGTH = 1.0  # Grey levels squared per pixel, in the weaker direction: above the noise of a blank wall.
_MIN_CENTRED_STRENGTH = _MIN_STRENGTH / 2  # Without the mean gradient, which takes some from a true corner too.
_MIN_RELATIVE_STRENGTH = 0.04
_HALF = 2
_MOMENTS = 5  # The gradients' three products, and the two gradients.
# The steps of an edge's pixels, and the noise on them, pass for texture along it: up to this share of its gradients.
ALIASED_SHARE = 0.025


def find_corners(pyramid: Sequence[Array], existing: Array, spacing: float, margin: float) -> Array:
    """(N, 2) pixels, strongest first: at most one in each empty cell of a grid, and none near an existing track."""
    cell, bounds = _grid(*pyramid[0].shape, spacing, margin)
    found = np.zeros((*bounds.shape[:2], 3))
    side = int(max(cell) / 2) + 2 * _HALF + 2
    scratch = np.zeros((_MOMENTS, side * side + 2 * WIDTH), np.float32)
    _best_in_cells(pyramid[1], bounds, cell[0] / 2, cell[1] / 2, existing / 2, 0.2 * spacing, found, scratch)
    found = found.reshape(-1, 3).compress(found[:, :, 2].ravel() >= 0, 0)
    found = found.take((-found[:, 2]).argsort(kind="stable"), axis=0)
    typical = found[len(found) // 4, 2] if len(found) else 0.0
    return 2 * found[: np.count_nonzero(found[:, 2] > max(_MIN_STRENGTH, _MIN_RELATIVE_STRENGTH * typical)), :2]


@lru_cache(maxsize=16)
def _grid(height: int, width: int, spacing: float, margin: float) -> tuple[list[float], Array]:
    """A cell's size, and (rows, columns, 4) the least and the greatest x and y of each one's corner at half size."""
    rows, columns = max(round(height / spacing), 1), max(round(width / spacing), 1)
    cell = [width / columns, height / rows]
    starts = np.dstack(np.meshgrid(np.arange(columns), np.arange(rows))) * cell
    # Keeping off the cells' borders keeps new corners apart from each other.
    low = np.maximum(starts + 3, margin)
    high = np.minimum(starts + cell - 3, [width - 1 - margin, height - 1 - margin])
    return cell, np.dstack([np.ceil(low / 2), np.floor(high / 2)]).astype(np.int64, order="C")


@compiled
def _best_in_cells(
    image: Array, bounds: Array, cell_width: float, cell_height: float, existing: Array, clearance: float,
    found: Array, scratch: Array,
) -> None:  # fmt: skip
    """Shi and Tomasi's measure, which favours corners that look alike at any distance. A taken cell has -1.

    A cell has 0 if its best owes its strength to the mean gradient. Vignetting makes such a corner of any edge.
    """
    for k in range(len(existing)):
        i, j = int(existing[k, 1] / cell_height), int(existing[k, 0] / cell_width)
        if (i >= 0) & (i < found.shape[0]) & (j >= 0) & (j < found.shape[1]):
            found[i, j, 2] = -1
    for i in range(bounds.shape[0]):
        for j in range(bounds.shape[1]):
            left, top = bounds[i, j, 0], bounds[i, j, 1]
            columns, rows = bounds[i, j, 2] - left + 1, bounds[i, j, 3] - top + 1
            if found[i, j, 2] < 0 or columns < 1 or rows < 1:
                continue
            stride = columns + 2 * _HALF
            best = 0.0
            _strengths(image, left - _HALF, top - _HALF, stride, rows + 2 * _HALF, scratch)
            for k in range(len(existing)):
                u, v = existing[k, 0] - left, existing[k, 1] - top
                if (abs(u - columns / 2) < columns / 2 + clearance + 1) & (
                    abs(v - rows / 2) < rows / 2 + clearance + 1
                ):
                    for row in range(max(int(v - clearance), 0), min(int(v + clearance) + 1, rows)):
                        for column in range(max(int(u - clearance), 0), min(int(u + clearance) + 1, columns)):
                            scratch[0, row * stride + column] = 0
            for row in range(rows):
                for column in range(columns):
                    strength = scratch[0, row * stride + column]
                    if strength > best:
                        found[i, j, 0], found[i, j, 1] = left + column, top + row
                        found[i, j, 2] = strength * (scratch[1, row * stride + column] > _MIN_CENTRED_STRENGTH)
                        best = strength


@inlined
def _strengths(image: Array, left: int, top: int, stride: int, rows: int, scratch: Array) -> None:
    """Entry `row * stride + column` of `scratch[0]` is for the 5 x 5 window whose top left corner is there.

    `scratch[1]` has the same without the mean gradient.
    """
    for row in range(rows):
        for column in range(0, stride, WIDTH):
            y, x, at = top + row, left + column, row * stride + column
            along_x, along_y = (
                load(image, (y, x + 1)) - load(image, (y, x - 1)),
                load(image, (y + 1, x)) - load(image, (y - 1, x)),
            )
            put(scratch, (0, at), along_x * along_x)
            put(scratch, (1, at), along_x * along_y)
            put(scratch, (2, at), along_y * along_y)
            put(scratch, (3, at), along_x)
            put(scratch, (4, at), along_y)
    count = (rows - 2 * _HALF) * stride
    for moment in range(_MOMENTS):
        for at in range(0, count, WIDTH):
            put(scratch, (moment, at), _sum_of_five(scratch, moment, at, stride))
    for at in range(0, count, WIDTH):
        xx, xy, yy = _sum_of_five(scratch, 0, at, 1), _sum_of_five(scratch, 1, at, 1), _sum_of_five(scratch, 2, at, 1)
        sum_x, sum_y = _sum_of_five(scratch, 3, at, 1) * (1 / 5), _sum_of_five(scratch, 4, at, 1) * (1 / 5)
        put(scratch, (0, at), _strength(xx, xy, yy))
        put(scratch, (1, at), _strength(xx - sum_x * sum_x, xy - sum_x * sum_y, yy - sum_y * sum_y))


@inlined
def _strength(xx: Lanes, xy: Lanes, yy: Lanes) -> Lanes:
    """The smaller eigenvalue of the gradients' second moments, less what an edge alone would give."""
    return ((xx + yy) * (1 - 2 * ALIASED_SHARE) - root((xx - yy) * (xx - yy) + xy * xy * 4)) * (1 / 200)


@inlined
def _sum_of_five(values: Array, row: int, at: int, step: int) -> Lanes:
    """With the weights 0.5, 1.25, 1.5, 1.25 and 0.5, so that a corner is centred in its window."""
    outer = load(values, (row, at)) + load(values, (row, at + 4 * step))
    inner = load(values, (row, at + step)) + load(values, (row, at + 3 * step))
    return outer * 0.5 + inner * 1.25 + load(values, (row, at + 2 * step)) * 1.5
