"""An image at several scales, and sampling between its pixels."""

from __future__ import annotations

import cv2
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import inlined

_SMALLEST_SIDE = 24
F32 = np.float32
_BLUR = np.array([0.21, 0.58, 0.21], F32)


def build_pyramid(image: Array) -> list[Array]:
    """float32 levels; a pixel at x in level 0 is at x / 2**n in level n."""
    # A light blur makes bilinear interpolation nearly exact, and tames noise and JPEG blocks.
    levels: list[Array] = [cv2.sepFilter2D(image, cv2.CV_32F, _BLUR, _BLUR), cv2.pyrDown(image).astype(np.float32)]
    while min(levels[-1].shape) >= 2 * _SMALLEST_SIDE or len(levels) < 3:
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


@inlined
def sample_row(
    image: Array, x: float, y: float, step_x: float, step_y: float, out: Array, start: int, count: int
) -> None:
    """Fills `out[start:start + count]` along a line. Positions outside the image, or NaN, take its border's value."""
    right, bottom = F32(image.shape[1] - 1.002), F32(image.shape[0] - 1.002)
    first_u, first_v, step_u, step_v = F32(x), F32(y), F32(step_x), F32(step_y)
    for i in range(count):
        u, v = first_u + F32(i) * step_u, first_v + F32(i) * step_v
        u, v = (u if u > F32(0) else F32(0)), (v if v > F32(0) else F32(0))
        u, v = (u if u < right else right), (v if v < bottom else bottom)
        column, row = np.uint32(u), np.uint32(v)
        u, v = u - F32(column), v - F32(row)
        next_column, next_row = column + np.uint32(1), row + np.uint32(1)
        upper = image[row, column] + u * (image[row, next_column] - image[row, column])
        lower = image[next_row, column] + u * (image[next_row, next_column] - image[next_row, column])
        out[np.uint32(start + i)] = upper + v * (lower - upper)


@inlined
def sample_patch(
    image: Array, x: float, y: float, warp: tuple[float, float, float, float], side: int, out: Array
) -> None:
    """Fills `out` with side x side samples centred on (x, y).

    `warp` takes patch offsets to image offsets, rows first.
    """
    half = (side - 1) / 2
    for row in range(side):
        start_x, start_y = x - half * warp[0] + (row - half) * warp[1], y - half * warp[2] + (row - half) * warp[3]
        sample_row(image, start_x, start_y, warp[0], warp[2], out, row * side, side)


@inlined
def sample_offsets(
    flat: Array,
    width: int,
    x: float,
    y: float,
    warp: tuple[float, float, float, float],
    xs: Array,
    ys: Array,
    out: Array,
) -> None:
    """The same at given offsets, from a flattened image. One long loop vectorises where short rows do not."""
    right, bottom, stride = F32(width - 1.002), F32(len(flat) // width - 1.002), np.int32(width)
    centre_u, centre_v, a, b, c, d = F32(x), F32(y), F32(warp[0]), F32(warp[1]), F32(warp[2]), F32(warp[3])
    beside, below, diagonal = flat[1:], flat[width:], flat[width + 1 :]
    for i in range(len(out)):
        u, v = centre_u + a * xs[i] + b * ys[i], centre_v + c * xs[i] + d * ys[i]
        u, v = (u if u > F32(0) else F32(0)), (v if v > F32(0) else F32(0))
        u, v = (u if u < right else right), (v if v < bottom else bottom)
        column, row = np.int32(u), np.int32(v)
        u, v, at = u - F32(column), v - F32(row), np.uint32(row * stride + column)
        upper, lower = flat[at] + u * (beside[at] - flat[at]), below[at] + u * (diagonal[at] - below[at])
        out[i] = upper + v * (lower - upper)


@inlined
def dot(first: Array, second: Array, count: int) -> float:
    total = F32(0)
    for i in range(count):
        total += first[i] * second[i]
    return float(total)


@inlined
def remove_mean(values: Array, count: int) -> None:
    total = F32(0)
    for i in range(count):
        total += values[i]
    for i in range(count):
        values[i] -= total / F32(count)
