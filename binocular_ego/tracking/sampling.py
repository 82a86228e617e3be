"""Bilinear sampling for compiled code.

One loop that both computes positions and loads pixels does not vectorise. So the positions, the loads and the blend
each get a loop of their own, which is about four times faster.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import inlined
from binocular_ego.geometry.warps import Warp

F32 = np.float32


class Sampler(NamedTuple):
    """A flattened image, and scratch space. `us` and `vs` take the positions to sample."""

    pixels: Array
    width: int
    us: Array
    vs: Array
    places: Array
    upper: Array
    lower: Array


def sampler(image: Array, capacity: int) -> Sampler:
    floats, pairs = np.empty((2, capacity), F32), np.empty((2, 2 * capacity), F32)
    places = np.empty(capacity, np.uint32)
    return Sampler(image.reshape(-1), image.shape[1], floats[0], floats[1], places, pairs[0], pairs[1])


def square(side: int) -> tuple[Array, Array]:
    """The x and y offsets of a patch's pixels from its centre, row by row."""
    down, across = np.mgrid[:side, :side].reshape(2, -1).astype(F32) - F32((side - 1) / 2)
    return across.copy(), down.copy()


@inlined
def sample(image: Sampler, count: int, out: Array) -> None:
    """At the first `count` positions. Those outside the image, or NaN, take its border's value."""
    pixels, width, us, vs, places, upper, lower = image
    right, bottom, stride, below = (
        F32(width - 1.002),
        F32(len(pixels) // width - 1.002),
        np.int32(width),
        pixels[width:],
    )
    for i in range(count):
        u, v = (us[i] if us[i] > F32(0) else F32(0)), (vs[i] if vs[i] > F32(0) else F32(0))
        u, v = (u if u < right else right), (v if v < bottom else bottom)
        column, row = np.int32(u), np.int32(v)
        us[i], vs[i], places[i] = u - F32(column), v - F32(row), row * stride + column
    for i in range(count):
        at, beside = places[i], places[i] + np.uint64(1)
        upper[2 * i], upper[2 * i + 1], lower[2 * i], lower[2 * i + 1] = (
            pixels[at],
            pixels[beside],
            below[at],
            below[beside],
        )
    for i in range(count):
        top = upper[2 * i] + us[i] * (upper[2 * i + 1] - upper[2 * i])
        out[i] = top + vs[i] * (lower[2 * i] + us[i] * (lower[2 * i + 1] - lower[2 * i]) - top)


@inlined
def sample_patch(image: Sampler, x: float, y: float, warp: Warp, xs: Array, ys: Array, out: Array) -> None:
    """At warped offsets from (x, y)."""
    us, vs = image.us, image.vs
    centre_u, centre_v, a, b, c, d = F32(x), F32(y), F32(warp[0]), F32(warp[1]), F32(warp[2]), F32(warp[3])
    for i in range(len(xs)):
        us[i], vs[i] = centre_u + a * xs[i] + b * ys[i], centre_v + c * xs[i] + d * ys[i]
    sample(image, len(xs), out)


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
