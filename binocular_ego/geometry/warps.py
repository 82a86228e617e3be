"""The 2 x 2 matrices that say how a patch is stretched and turned from one view to another."""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import brief, inlined

Warp = tuple[float, float, float, float]  # From a patch's offsets to an image's, rows first.
UPRIGHT = (1.0, 0.0, 0.0, 1.0)


def stretches(warps: Array) -> Array:
    """The factor by which each (2, 2) warp stretches or squeezes at worst; infinite if it mirrors."""
    result = np.empty(len(warps))
    _stretches(np.ascontiguousarray(warps), result)
    return result


@brief
def _stretches(warps: Array, out: Array) -> None:
    for n in range(len(warps)):
        out[n] = stretch(loaded(warps[n]))


@inlined
def stretch(warp: Warp) -> float:
    a, b, c, d = warp
    even, odd = math.sqrt((a + d) ** 2 + (b - c) ** 2) / 2, math.sqrt((a - d) ** 2 + (b + c) ** 2) / 2
    return max(even + odd, 1 / max(even - odd, 1e-9)) if even > odd else math.inf


@inlined
def loaded(matrix: Array) -> Warp:
    return matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]


@inlined
def store(warp: Warp, matrix: Array) -> None:
    matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1] = warp


@inlined
def product(left: Warp, right: Warp) -> Warp:
    (a, b, c, d), (e, f, g, h) = left, right
    return a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


@inlined
def inverted(warp: Warp) -> Warp:
    a, b, c, d = warp
    shrink = 1 / (a * d - b * c)
    return d * shrink, -b * shrink, -c * shrink, a * shrink


@inlined
def transposed(warp: Warp) -> Warp:
    return warp[0], warp[2], warp[1], warp[3]
