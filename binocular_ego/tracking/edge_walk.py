"""Follows each edge near a seed for as far as it stays straight.

A detector on a small picture finds faint edges, but it breaks long ones, and takes the two sides of a skirting board
for one. An edge that is missing from one picture is easily matched with its neighbour.
"""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.compiled.lanes import WIDTH, filled, load, put, sample

_MIDDLE = WIDTH // 2
_ACROSS = np.arange(WIDTH, dtype=np.float32) - _MIDDLE
_STEP = 4  # Pixels between two looks at an edge. Each averages over a little more than that.
_WEAKEST = 0.25  # Of the strongest edge near a seed. A weaker one may be its echo.
_ON_LINE = 0.8  # Pixels.
_CONTRAST_CHANGE = 2.0  # An edge has ended where its contrast changes by this factor.
_MOST_MISSES = 2
_DIRECTION_WEIGHT = 36.0  # Of the seed's direction in the fit: the variance of a look over that of the direction.


def walked_edges(image: Array, seeds: Array, shortest: float) -> Array:
    """(N, 2, 2) their ends, with the brighter side on the left. Each of (S, 4) seeds is a pixel and a direction."""
    ends = np.empty((4 * len(seeds), 2, 2))
    count = _walk_from_seeds(image, seeds, shortest, ends, np.empty((3, WIDTH), np.float32))
    return ends[:count]


@compiled
def _walk_from_seeds(image: Array, seeds: Array, shortest: float, ends: Array, scratch: Array) -> int:
    count = 0
    slopes = scratch[1]
    for n in range(len(seeds)):
        x, y, dx, dy = seeds[n, 0], seeds[n, 1], seeds[n, 2], seeds[n, 3]
        _look(image, x, y, dx, dy, scratch[0], slopes)
        strongest = 0.0
        for i in range(3, WIDTH - 3):
            strongest = max(strongest, abs(slopes[i]))
        for i in range(3, WIDTH - 3):
            sign = 1.0 if slopes[i] > 0 else -1.0
            slope = sign * slopes[i]
            is_peak = (slope > sign * slopes[i - 1]) & (slope >= sign * slopes[i + 1]) & (slope > _WEAKEST * strongest)
            offset = _peak(slopes, i)
            start = x + offset * dy, y - offset * dx, sign * dx, sign * dy
            if is_peak and count < len(ends) and not _is_known(start, ends, count):
                count += _walk(image, start, slope, ends[count], scratch) > shortest
    return count


@inlined
def _walk(image: Array, start: tuple[float, float, float, float], slope: float, ends: Array, scratch: Array) -> float:
    """Fills in the ends, and gives the length. The edge's height over the start's line is a running regression."""
    x, y, dx, dy = start
    slopes = scratch[2]
    looks, sum_t, sum_tt, sum_h, sum_th = 1.0, 0.0, _DIRECTION_WEIGHT, 0.0, 0.0
    height = tilt = 0.0
    for side in range(2):
        t = reached = 0.0
        while abs(t - reached) <= _MOST_MISSES * _STEP:
            t += (2 * side - 1) * _STEP
            h = height + tilt * t
            u, v = x + t * dx + h * dy, y + t * dy - h * dx
            if not (min(u, v) > 3 and u < image.shape[1] - 4 and v < image.shape[0] - 4):
                break
            _look(image, u, v, dx, dy, scratch[0], slopes)
            best = _MIDDLE + (slopes[_MIDDLE + 1] > slopes[_MIDDLE]) - (slopes[_MIDDLE - 1] > slopes[_MIDDLE])
            miss = _peak(slopes, best)
            if abs(miss) < _ON_LINE and slope / _CONTRAST_CHANGE < slopes[best] < slope * _CONTRAST_CHANGE:
                reached = t
                looks += 1
                sum_t, sum_tt = sum_t + t, sum_tt + t * t
                sum_h, sum_th = sum_h + h + miss, sum_th + t * (h + miss)
                slope += (slopes[best] - slope) / looks
                tilt = (looks * sum_th - sum_t * sum_h) / (looks * sum_tt - sum_t * sum_t)
                height = (sum_h - tilt * sum_t) / looks
        ends[side, 0] = reached
    length = ends[1, 0] - ends[0, 0]
    for side in range(2):
        t = ends[side, 0]
        ends[side, 0] = x + t * dx + (height + tilt * t) * dy
        ends[side, 1] = y + t * dy - (height + tilt * t) * dx
    return length  # type: ignore[no-any-return]


@inlined
def _look(image: Array, x: float, y: float, dx: float, dy: float, levels: Array, slopes: Array) -> None:
    """Fills in the grey levels across a direction, and their slopes."""
    sums = filled(0)
    for along in range(-3, 4, 2):
        sums += sample(image, load(_ACROSS, 0) * dy + (x + along * dx), load(_ACROSS, 0) * -dx + (y + along * dy))
    put(levels, 0, sums)
    for i in range(1, WIDTH - 1):
        slopes[i] = levels[i + 1] - levels[i - 1]


@inlined
def _peak(slopes: Array, i: int) -> float:
    """Pixels from the middle to the vertex of the parabola through a slope and its two neighbours."""
    return i - _MIDDLE + (slopes[i + 1] - slopes[i - 1]) / (4 * slopes[i] - 2 * (slopes[i - 1] + slopes[i + 1]))  # type: ignore[no-any-return]


@inlined
def _is_known(start: tuple[float, float, float, float], ends: Array, count: int) -> bool:
    for n in range(count):
        dx, dy = ends[n, 1, 0] - ends[n, 0, 0], ends[n, 1, 1] - ends[n, 0, 1]
        x, y = start[0] - ends[n, 0, 0], start[1] - ends[n, 0, 1]
        length = math.sqrt(dx * dx + dy * dy)
        is_beside = abs((x * dx + y * dy) / length - length / 2) < length / 2 + _STEP
        if is_beside and abs(x * dy - y * dx) < 2 * length and start[2] * dx + start[3] * dy > 0.9 * length:
            return True
    return False
