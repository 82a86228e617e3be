"""What a track's neighbours say about it."""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled


def borrowed(pixels: Array, known_pixels: Array, known_values: Array) -> Array:
    """For each pixel, the median of the (M, D) values at the three nearest known pixels; zero if there are too few."""
    if len(known_pixels) < 3:
        return np.zeros((len(pixels), known_values.shape[1]))
    nearest = np.zeros((len(pixels), 3), np.int64)
    _three_nearest(pixels, known_pixels, nearest)
    return np.sort(known_values[nearest], axis=1)[:, 1]


def crowded(pixels: Array, ranks: Array, distance: float) -> Array:
    """Whether each pixel lies within `distance` of one of higher rank, or of equal rank and earlier in the list."""
    result = np.zeros(len(pixels), np.bool_)
    _crowded(pixels, ranks, np.argsort(pixels[:, 0], kind="stable"), distance, result)
    return result


@compiled
def _three_nearest(pixels: Array, known: Array, nearest: Array) -> None:
    for n in range(len(pixels)):
        first = second = third = math.inf
        for k in range(len(known)):
            distance = (pixels[n, 0] - known[k, 0]) ** 2 + (pixels[n, 1] - known[k, 1]) ** 2
            if distance < first:
                first, second, third = distance, first, second
                nearest[n, 0], nearest[n, 1], nearest[n, 2] = k, nearest[n, 0], nearest[n, 1]
            elif distance < second:
                second, third = distance, second
                nearest[n, 1], nearest[n, 2] = k, nearest[n, 1]
            elif distance < third:
                third, nearest[n, 2] = distance, k


@compiled
def _crowded(pixels: Array, ranks: Array, order: Array, distance: float, result: Array) -> None:
    for i in range(len(order)):
        for j in range(i + 1, len(order)):
            a, b = min(order[i], order[j]), max(order[i], order[j])
            if abs(pixels[a, 0] - pixels[b, 0]) > distance:
                break
            if abs(pixels[a, 1] - pixels[b, 1]) <= distance:
                result[a if ranks[a] < ranks[b] else b] = True
