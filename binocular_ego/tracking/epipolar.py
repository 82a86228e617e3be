"""Finds one camera's tracks in the other camera, at any vergence and through any lens.

Both images are resampled in the same angular coordinates, along and across each epipolar plane. That rectifies just the
strip that is searched.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.geometry import tuples
from binocular_ego.geometry.tuples import Vector, along, cross, scaled, turned
from binocular_ego.geometry.warps import Warp, inverted, product, store
from binocular_ego.rig.camera import Camera, pixel_rates, project_ray
from binocular_ego.tracking.sampling import Sampler, dot, remove_mean, sample, sample_patch, sampler, square

_Axes = tuple[Vector, Vector, Vector]  # A ray, and the directions along and across its epipolar curve.

LEVEL = 2
_SIDE = 7
_COLUMNS, _ROWS = square(_SIDE)
_LANES = 16  # Loops of a multiple of this length leave no remainder to be done one by one.
OUT_OF_TRUE = 0.035  # How far a rig that has not been calibrated may put a match from its curve (rad).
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
) -> tuple[Array, Array, Array]:
    """Looks for (N, 2) source pixels, whose rays at the target's time are `body_rays`.

    Returns which were found unambiguously, their pixels in the target, and the warps from source to target offsets.
    Unless the cameras are known to be `aligned`, a wider band around each curve is searched.
    """
    step = 2**LEVEL / min(source.camera.focal, target.camera.focal)
    wide = min(math.ceil(OUT_OF_TRUE / step), 12)
    band, longest = 1 if aligned else wide, _padded(int(_MAX_PARALLAX / step) + 4 * _SIDE + wide) + _LANES
    plan = _Plan(step, band, wide, min_depth)
    found, guesses, warps = np.zeros(len(pixels), bool), np.empty((len(pixels), 2)), np.empty((len(pixels), 2, 2))
    _search(
        _Image.of(source, _SIDE * _SIDE), _Image.of(target, longest), plan, pixels, body_rays, found, guesses, warps,
        np.zeros((_SIDE + 2 * band + 12, max(longest, _SIDE * _SIDE)), np.float32),
    )  # fmt: skip
    rows = np.flatnonzero(found)
    return rows, guesses[rows], warps[rows]


class _Image(NamedTuple):
    samples: Sampler
    lens: Array
    camera_R_body: Array
    centre: Array

    @classmethod
    def of(cls, sight: Sight, capacity: int) -> _Image:
        pose = sight.body_T_camera
        return cls(
            sampler(sight.pyramid[LEVEL], capacity), sight.camera.lens, pose[:3, :3].T.copy(), pose[:3, 3].copy()
        )


class _Plan(NamedTuple):
    """The angle between samples, and how many of them lie beside the curve and past infinity."""

    step: float
    band: int
    overshoot: int
    min_depth: float


def _padded(count: int) -> int:
    return -(-count // _LANES) * _LANES


@compiled
def _search(
    source: _Image, target: _Image, plan: _Plan, pixels: Array, body_rays: Array, found: Array, guesses: Array,
    warps: Array, scratch: Array,
) -> None:  # fmt: skip
    rows, scale, step = _SIDE + 2 * plan.band, 0.5**LEVEL, plan.step
    strip, template, best, best_rows = scratch[:rows], scratch[rows], scratch[rows + 1], scratch[rows + 2]
    here, there = source.centre, target.centre
    baseline = (here[0] - there[0], here[1] - there[1], here[2] - there[2])
    for n in range(len(pixels)):
        ray = (body_rays[n, 0], body_rays[n, 1], body_rays[n, 2])
        normal = cross(ray, baseline)
        sideways = math.sqrt(tuples.dot(normal, normal))
        if not sideways > 0.05 * math.sqrt(tuples.dot(baseline, baseline)):
            continue
        normal = scaled(normal, 1 / sideways)
        axes = ray, cross(normal, ray), normal
        reach = min(math.atan2(sideways, plan.min_depth + tuples.dot(ray, baseline)), _MAX_PARALLAX)
        in_source, in_target = _seen_from(source, axes), _seen_from(target, axes)
        first, length = _sample_strip(target, in_target, reach, plan, strip, scratch[rows + 3 :])
        places = length - _SIDE + 1
        if places < 3:
            continue
        warp = pixel_rates(source.lens, in_source[0], in_source[1], in_source[2])
        shrunk = product(warp, (step * scale, 0.0, 0.0, step * scale))
        sample_patch(source.samples, pixels[n, 0] * scale, pixels[n, 1] * scale, shrunk, _COLUMNS, _ROWS, template)
        remove_mean(template, _SIDE * _SIDE)
        _correlate(strip, template, -(-places // _LANES) * _LANES, best, best_rows, scratch[rows + 3 :])
        winner = _clear_winner(best, places)
        if winner >= 0:
            found[n] = True
            angles = (first + winner + _SIDE // 2) * step, (best_rows[winner] - plan.band) * step
            rates = _locate(target.lens, in_target, angles, guesses[n])
            store(product(rates, inverted(warp)), warps[n])


@inlined
def _locate(lens: Array, axes: _Axes, angles: tuple[float, float], pixel: Array) -> Warp:
    """Fills in the pixel at these angles along and across the curve, and returns its rates in those directions."""
    cosine, sine = math.cos(angles[0]), math.sin(angles[0])
    ray = along(along(scaled(axes[0], cosine), axes[1], sine), axes[2], angles[1])
    pixel[0], pixel[1] = project_ray(lens, ray[0], ray[1], ray[2])
    return pixel_rates(lens, ray, along(scaled(axes[1], cosine), axes[0], -sine), axes[2])


@inlined
def _seen_from(image: _Image, axes: _Axes) -> _Axes:
    turn = image.camera_R_body
    return turned(turn, axes[0]), turned(turn, axes[1]), turned(turn, axes[2])


@inlined
def _clear_winner(scores: Array, count: int) -> int:
    """The place of the best score, or -1 if it is poor or has a rival."""
    winner, rival = 0, -1.0
    for i in range(count):
        if scores[i] > scores[winner]:
            winner = i
    for i in range(count):
        if abs(i - winner) > 2:
            rival = max(rival, scores[i])
    return winner if scores[winner] > _MIN_SCORE and 1 - rival > 1.5 * (1 - scores[winner]) + 0.03 else -1


@inlined
def _sample_strip(
    image: _Image, axes: _Axes, reach: float, plan: _Plan, strip: Array, scratch: Array
) -> tuple[int, int]:
    """Samples the part of the curve that lies in the image, and returns its first step and its length."""
    start, scale, step, samples = -(_SIDE // 2) - plan.overshoot, 0.5**LEVEL, plan.step, image.samples
    cosine, sine, turn_cosine, turn_sine = (
        math.cos(start * step),
        math.sin(start * step),
        math.cos(step),
        math.sin(step),
    )
    us, vs, across_us, across_vs = scratch[0], scratch[1], scratch[2], scratch[3]
    width, height = samples.width / scale, len(samples.pixels) // samples.width / scale
    first = length = 0
    across_u = across_v = 0.0
    for i in range(start, int(reach / step) + _SIDE // 2 + 1):
        ray = along(scaled(axes[0], cosine), axes[1], sine)
        cosine, sine = cosine * turn_cosine - sine * turn_sine, sine * turn_cosine + cosine * turn_sine
        u, v = project_ray(image.lens, ray[0], ray[1], ray[2])
        if not (0 <= u < width and 0 <= v < height):
            if length:
                break
            continue
        if length % 4 == 0:  # The direction across the curve changes slowly.
            ray = along(ray, axes[2], step)
            next_u, next_v = project_ray(image.lens, ray[0], ray[1], ray[2])
            across_u, across_v = (next_u - u) * scale, (next_v - v) * scale
        us[length], vs[length], across_us[length], across_vs[length] = u * scale, v * scale, across_u, across_v
        first = first if length else i
        length += 1
    for row in range(len(strip) if length >= _SIDE else 0):
        offset, line = np.float32(row - len(strip) // 2), strip[row]
        for i in range(length):
            samples.us[i], samples.vs[i] = us[i] + offset * across_us[i], vs[i] + offset * across_vs[i]
        sample(samples, length, line)
        for i in range(length):
            line[i] -= np.float32(128)
    return first, length


@inlined
def _correlate(strip: Array, template: Array, places: int, best: Array, best_rows: Array, scratch: Array) -> None:
    """The best normalised correlation at each place along the strip, and the row that gave it."""
    products, sums, squares, column_sums, column_squares = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    energy = np.float32(dot(template, template, _SIDE * _SIDE))
    for top in range(len(strip) - _SIDE + 1):
        for i in range(places + _LANES):
            products[i] = column_sums[i] = column_squares[i] = 0
        for row in range(_SIDE):
            values, weights = strip[top + row], template[row * _SIDE :]
            for i in range(places + _LANES):
                column_sums[i] += values[i]
                column_squares[i] += values[i] * values[i]
            for i in range(places):
                total = products[i]
                for offset in range(_SIDE):
                    total += weights[offset] * values[i + offset]
                products[i] = total
        for i in range(places):
            total = energies = np.float32(0)
            for offset in range(_SIDE):
                total, energies = total + column_sums[i + offset], energies + column_squares[i + offset]
            sums[i], squares[i] = total, energies
        for i in range(places):
            variance = squares[i] - sums[i] * sums[i] / np.float32(_SIDE * _SIDE)
            score = products[i] / np.sqrt(energy * abs(variance) + np.float32(1))
            is_better = (top == 0) | (score > best[i])
            best[i], best_rows[i] = (score if is_better else best[i]), (np.float32(top) if is_better else best_rows[i])
