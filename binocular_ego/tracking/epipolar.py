"""Finds one camera's tracks in the other camera, at any vergence and through any lens.

Both images are resampled in the same angular coordinates, along and across each epipolar plane. That rectifies just the
strip that is searched.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array, inverses, unit
from binocular_ego.compiled import compiled, inlined
from binocular_ego.geometry import rotations
from binocular_ego.rig.camera import Camera, project_ray
from binocular_ego.tracking.pyramid import dot, remove_mean, sample_patch, sample_row

LEVEL = 2
_SIDE = 7
_OUT_OF_TRUE = 0.022  # How far a rig that has not been calibrated may put a match from its curve (rad).
_MAX_PARALLAX = 0.6
_MIN_SCORE = 0.65


@dataclass(frozen=True, eq=False)
class Sight:
    """An image, and where the camera that took it was on the body."""

    camera: Camera
    pyramid: list[Array]
    body_T_camera: Array
    stamp: int


def search(
    source: Sight,
    target: Sight,
    pixels: Array,
    body_rays: Array,
    min_depth: float,
    aligned: bool,
    beyond_infinity: bool = False,
) -> tuple[Array, Array, Array]:
    """Looks for (N, 2) source pixels, whose rays at the target's time are `body_rays`.

    Returns which were found unambiguously, their pixels in the target, and the warps from source to target offsets.
    Unless the cameras are known to be `aligned`, a wider band around each curve is searched.
    `beyond_infinity` searches the half of each curve where only a swapped pair has its matches.
    """
    baseline = source.body_T_camera[:3, 3] - target.body_T_camera[:3, 3]
    normals = body_rays @ rotations.hat(baseline)
    sideways = np.sqrt(np.sum(normals**2, axis=1)) + 1e-12
    normals = normals / sideways[:, None]
    tangents = (rotations.hat(normals) @ body_rays[:, :, None])[:, :, 0] * (-1 if beyond_infinity else 1)
    axes = np.stack([body_rays, tangents, normals], axis=1)
    reach = np.minimum(np.arctan2(sideways, min_depth + body_rays @ baseline), _MAX_PARALLAX)

    step = 2**LEVEL / min(source.camera.focal, target.camera.focal)
    in_source, in_target = axes @ source.body_T_camera[:3, :3], axes @ target.body_T_camera[:3, :3]
    source_warps = source.camera.pixel_jacobians(in_source[:, 0]) @ in_source[:, 1:].swapaxes(1, 2)
    wide = min(math.ceil(_OUT_OF_TRUE / step), 12)
    band, longest = 1 if aligned else wide, int(_MAX_PARALLAX / step) + 4 * _SIDE + wide
    found = np.zeros((len(pixels), 3))
    _search(
        source.pyramid[LEVEL], target.pyramid[LEVEL], target.camera.lens, pixels / 2**LEVEL,
        source_warps * (step / 2**LEVEL), in_target, reach, step, band, 2 if beyond_infinity else wide, found,
        np.empty((_SIDE + 2 * band + 8, max(longest, _SIDE * _SIDE)), np.float32),
    )  # fmt: skip

    rows = np.flatnonzero((found[:, 2] > 0) & (sideways > 0.05 * np.linalg.norm(baseline)))
    (ray, tangent, normal), along, across = in_target[rows].swapaxes(0, 1), found[rows, :1], found[rows, 1:2]
    rays = unit(np.cos(along) * ray + np.sin(along) * tangent + across * normal)
    turned = np.stack([np.cos(along) * tangent - np.sin(along) * ray, normal], axis=2)
    return (
        rows,
        target.camera.project(rays),
        target.camera.pixel_jacobians(rays) @ turned @ inverses(source_warps[rows]),
    )


@compiled
def _search(
    source: Array, target: Array, lens: Array, pixels: Array, warps: Array, axes: Array, reach: Array, step: float,
    band: int, overshoot: int, found: Array, scratch: Array,
) -> None:  # fmt: skip
    """Fills `found` with the angles along and across the curve, and the score."""
    rows = _SIDE + 2 * band
    strip, template, best, best_rows = scratch[:rows], scratch[rows], scratch[rows + 1], scratch[rows + 2]
    for n in range(len(pixels)):
        first, length = _sample_strip(target, lens, axes[n], reach[n], step, overshoot, strip, template)
        places = length - _SIDE + 1
        if places < 3:
            continue
        warp = (warps[n, 0, 0], warps[n, 0, 1], warps[n, 1, 0], warps[n, 1, 1])
        sample_patch(source, pixels[n, 0], pixels[n, 1], warp, _SIDE, template)
        remove_mean(template, _SIDE * _SIDE)
        _correlate(strip, template, places, best, best_rows, scratch[rows + 3 :])
        winner, rival = 0, -1.0
        for i in range(places):
            if best[i] > best[winner]:
                winner = i
        for i in range(places):
            if abs(i - winner) > 2:
                rival = max(rival, best[i])
        if best[winner] > _MIN_SCORE and 1 - rival > 1.5 * (1 - best[winner]) + 0.03:
            found[n, 0], found[n, 1] = (first + winner + _SIDE // 2) * step, (best_rows[winner] - band) * step
            found[n, 2] = best[winner]


@inlined
def _sample_strip(
    image: Array, lens: Array, axes: Array, reach: float, step: float, overshoot: int, strip: Array, column: Array
) -> tuple[int, int]:
    """Samples the part of the curve that lies in the image, and returns its first step and its length."""
    start, scale = -(_SIDE // 2) - overshoot, 0.5**LEVEL
    cosine, sine, turn_cosine, turn_sine = (
        math.cos(start * step),
        math.sin(start * step),
        math.cos(step),
        math.sin(step),
    )
    first = length = 0
    for i in range(start, int(reach / step) + _SIDE // 2 + 1):
        x, y = cosine * axes[0, 0] + sine * axes[1, 0], cosine * axes[0, 1] + sine * axes[1, 1]
        z = cosine * axes[0, 2] + sine * axes[1, 2]
        cosine, sine = cosine * turn_cosine - sine * turn_sine, sine * turn_cosine + cosine * turn_sine
        u, v = project_ray(lens, x, y, z)
        if not (0 <= u * scale < image.shape[1] and 0 <= v * scale < image.shape[0]):
            if length:
                break
            continue
        next_u, next_v = project_ray(lens, x + step * axes[2, 0], y + step * axes[2, 1], z + step * axes[2, 2])
        across_u, across_v = (next_u - u) * scale, (next_v - v) * scale
        half = len(strip) // 2
        sample_row(
            image, u * scale - half * across_u, v * scale - half * across_v, across_u, across_v, column, 0, len(strip)
        )
        for row in range(len(strip)):
            strip[row, length] = column[row] - np.float32(128)
        first = first if length else i
        length += 1
    return first, length


@inlined
def _correlate(strip: Array, template: Array, places: int, best: Array, best_rows: Array, scratch: Array) -> None:
    """The best normalised correlation at each place along the strip, and the row that gave it."""
    products, sums, squares = scratch[0], scratch[1], scratch[2]
    energy = np.float32(dot(template, template, _SIDE * _SIDE))
    for top in range(len(strip) - _SIDE + 1):
        for i in range(places):
            products[i] = sums[i] = squares[i] = 0
        for row in range(_SIDE):
            for offset in range(_SIDE):
                weight, values = template[row * _SIDE + offset], strip[top + row, offset:]
                for i in range(places):
                    products[i] += weight * values[i]
                    sums[i] += values[i]
                    squares[i] += values[i] * values[i]
        for i in range(places):
            variance = squares[i] - sums[i] * sums[i] / np.float32(_SIDE * _SIDE)
            score = products[i] / np.sqrt(energy * abs(variance) + np.float32(1))
            if top == 0 or score > best[i]:
                best[i], best_rows[i] = score, top
