"""New corners, where the image has no tracks yet."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined

_MIN_STRENGTH = 1.0  # Grey levels squared per pixel, in the weaker direction: above the noise of a blank wall.
_MIN_RELATIVE_STRENGTH = 0.04
_HALF = 2


def find_corners(pyramid: Sequence[Array], existing: Array, spacing: float, margin: float) -> Array:
    """(N, 2) pixels, strongest first: at most one in each empty cell of a grid, and none near an existing track."""
    height, width = pyramid[0].shape
    grid = (max(round(height / spacing), 1), max(round(width / spacing), 1))
    cell = np.array([width / grid[1], height / grid[0]])
    taken = np.zeros(grid, bool)
    taken[tuple((existing / cell).astype(int).T[::-1])] = True
    corners = np.argwhere(~taken)[:, ::-1] * cell
    # Keeping off the cells' borders keeps new corners apart from each other.
    low, high = (
        np.maximum(corners + 3, margin),
        np.minimum(corners + cell - 3, [width - 1 - margin, height - 1 - margin]),
    )
    bounds = np.ascontiguousarray(np.hstack([np.ceil(low / 2), np.floor(high / 2)]), dtype=np.int64)
    found = np.zeros((len(bounds), 3))
    scratch = np.empty((6, (int(cell.max() / 2) + 2 * _HALF + 2) ** 2), np.float32)
    _best_in_cells(pyramid[1], bounds, existing / 2, 0.2 * spacing, found, scratch)
    found = found[np.argsort(-found[:, 2], kind="stable")]
    typical = found[len(found) // 4, 2] if len(found) else 0.0
    return 2 * found[found[:, 2] > max(_MIN_STRENGTH, _MIN_RELATIVE_STRENGTH * typical), :2]


@compiled
def _best_in_cells(
    image: Array, bounds: Array, existing: Array, clearance: float, found: Array, scratch: Array
) -> None:
    """Shi and Tomasi's measure: the smaller eigenvalue of the gradients' second moments."""
    for n in range(len(bounds)):
        left, top = bounds[n, 0], bounds[n, 1]
        columns, rows = bounds[n, 2] - left + 1, bounds[n, 3] - top + 1
        if columns < 1 or rows < 1:
            continue
        stride = columns + 2 * _HALF
        _strengths(image, left - _HALF, top - _HALF, stride, rows + 2 * _HALF, scratch)
        strengths = scratch[3]
        for k in range(len(existing)):
            u, v = existing[k, 0] - left, existing[k, 1] - top
            for row in range(max(int(v - clearance), 0), min(int(v + clearance) + 1, rows)):
                for column in range(max(int(u - clearance), 0), min(int(u + clearance) + 1, columns)):
                    strengths[row * stride + column] = 0
        for row in range(rows):
            for column in range(columns):
                if strengths[row * stride + column] > found[n, 2]:
                    found[n, 0], found[n, 1], found[n, 2] = left + column, top + row, strengths[row * stride + column]


@inlined
def _strengths(image: Array, left: int, top: int, stride: int, rows: int, scratch: Array) -> None:
    """Entry `row * stride + column` of `scratch[3]` is for the 5 x 5 window whose top left corner is there."""
    xx, xy, yy = scratch[0], scratch[1], scratch[2]
    for row in range(rows):
        above, here, below = image[top + row - 1, left:], image[top + row, left - 1 :], image[top + row + 1, left:]
        for column in range(stride):
            along_x, along_y, at = (
                here[column + 2] - here[column],
                below[column] - above[column],
                np.uint32(row * stride + column),
            )
            xx[at], xy[at], yy[at] = along_x * along_x, along_x * along_y, along_y * along_y
    count = (rows - 2 * _HALF) * stride - 2 * _HALF
    for moment in range(3):
        _sum_of_five(scratch[moment], 1, rows * stride - 2 * _HALF, scratch[3 + moment])
        _sum_of_five(scratch[3 + moment], stride, count, scratch[moment])
    strengths = scratch[3]
    for i in range(count):
        spread = np.sqrt((xx[i] - yy[i]) * (xx[i] - yy[i]) + np.float32(4) * xy[i] * xy[i])
        strengths[i] = (xx[i] + yy[i] - spread) * np.float32(1 / 200)


@inlined
def _sum_of_five(values: Array, step: int, count: int, out: Array) -> None:
    """With the weights 0.5, 1.25, 1.5, 1.25 and 0.5, so that a corner is centred in its window."""
    second, third, fourth, fifth = values[step:], values[2 * step :], values[3 * step :], values[4 * step :]
    for i in range(count):
        outer, inner = np.float32(0.5) * (values[i] + fifth[i]), np.float32(1.25) * (second[i] + fourth[i])
        out[i] = outer + inner + np.float32(1.5) * third[i]
