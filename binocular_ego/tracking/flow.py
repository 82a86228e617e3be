"""Coarse-to-fine Lucas-Kanade that allows for a known warp and an unknown change of gain and offset."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.tracking.pyramid import dot, remove_mean, sample_patch

_SIDE = 8
_AREA = _SIDE * _SIDE
_FRAMED = _SIDE + 2


def follow(
    before: Sequence[Array],
    after: Sequence[Array],
    pixels: Array,
    guesses: Array,
    warps: Array,
    top_level: int,
    bottom_level: int = 1,
) -> Array:
    """Where (N, 2) pixels went, to a few tenths of a pixel. (N, 2, 2) warps take offsets before to offsets after."""
    found, scratch = guesses.copy(), np.empty((5, _FRAMED**2), np.float32)
    for level in range(min(top_level, len(before) - 1, len(after) - 1), bottom_level - 1, -1):
        _follow_level(before[level], after[level], 0.5**level, pixels, found, warps, scratch)
    return found


def whole_image_shift(before: Sequence[Array], after: Sequence[Array]) -> Array:
    """The dominant shift in pixels, found with no guess."""
    level = min(2, len(before) - 1)
    window = cv2.createHanningWindow(before[level].shape[::-1], cv2.CV_32F)
    first, second = ((pyramid[level] - pyramid[level].mean()) * window for pyramid in (before, after))
    # Half-whitened correlation: pure phase correlation is too sharp for a view that also turned or grew.
    spectrum = np.fft.rfft2(second) * np.conj(np.fft.rfft2(first))
    surface = np.fft.irfft2(spectrum / np.sqrt(np.abs(spectrum) + 1e-6), first.shape)
    size = np.array(first.shape)
    peak = (np.array(np.unravel_index(surface.argmax(), first.shape)) + size // 2) % size - size // 2
    return peak[::-1] * 2.0**level


@compiled
def _follow_level(
    before: Array, after: Array, scale: float, pixels: Array, found: Array, warps: Array, scratch: Array
) -> None:
    framed, template, along_x, along_y, patch = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for n in range(len(pixels)):
        a, b, c, d = warps[n, 0, 0], warps[n, 0, 1], warps[n, 1, 0], warps[n, 1, 1]
        area = a * d - b * c
        unwarp = (d / area, -b / area, -c / area, a / area)
        sample_patch(before, pixels[n, 0] * scale, pixels[n, 1] * scale, unwarp, _FRAMED, framed)
        _gradients(framed, template, along_x, along_y)
        xx, xy, yy = dot(along_x, along_x, _AREA), dot(along_x, along_y, _AREA), dot(along_y, along_y, _AREA)
        damping = 0.01 * (xx + yy) + 1.0  # Keeps an edge from sliding along itself.
        xx, yy = xx + damping, yy + damping
        energy, goal_x, goal_y = (
            dot(template, template, _AREA),
            dot(along_x, template, _AREA),
            dot(along_y, template, _AREA),
        )
        x, y = found[n, 0] * scale, found[n, 1] * scale
        for _ in range(8):
            _sample_upright(after, x, y, patch)
            remove_mean(patch, _AREA)
            gain = math.sqrt(energy / (dot(patch, patch, _AREA) + 1e-3))
            error_x, error_y = goal_x - gain * dot(along_x, patch, _AREA), goal_y - gain * dot(along_y, patch, _AREA)
            step_x = (yy * error_x - xy * error_y) / (xx * yy - xy * xy)
            step_y = (xx * error_y - xy * error_x) / (xx * yy - xy * xy)
            x, y = x + step_x, y + step_y
            if step_x * step_x + step_y * step_y < 0.003:
                break
        found[n, 0], found[n, 1] = x / scale, y / scale


@inlined
def _gradients(framed: Array, template: Array, along_x: Array, along_y: Array) -> None:
    for row in range(_SIDE):
        for column in range(_SIDE):
            source, target = (row + 1) * _FRAMED + column + 1, row * _SIDE + column
            template[target] = framed[source]
            along_x[target] = (framed[source + 1] - framed[source - 1]) * np.float32(0.5)
            along_y[target] = (framed[source + _FRAMED] - framed[source - _FRAMED]) * np.float32(0.5)
    remove_mean(template, _AREA)
    remove_mean(along_x, _AREA)
    remove_mean(along_y, _AREA)


@inlined
def _sample_upright(image: Array, x: float, y: float, out: Array) -> None:
    """`sample_patch` with no warp. All samples then share their weights, which is several times faster."""
    left, top = x - (_SIDE - 1) / 2, y - (_SIDE - 1) / 2
    if not (0 <= left < image.shape[1] - _SIDE and 0 <= top < image.shape[0] - _SIDE):
        sample_patch(image, x, y, (1.0, 0.0, 0.0, 1.0), _SIDE, out)
        return
    u, v = np.float32(left - int(left)), np.float32(top - int(top))
    for row in range(_SIDE):
        above, below = image[int(top) + row, int(left) :], image[int(top) + row + 1, int(left) :]
        for column in range(_SIDE):
            upper = above[column] + u * (above[column + 1] - above[column])
            lower = below[column] + u * (below[column + 1] - below[column])
            out[row * _SIDE + column] = upper + v * (lower - upper)
