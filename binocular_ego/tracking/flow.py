"""Coarse-to-fine Lucas-Kanade that allows for a known warp and an unknown change of gain and offset."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.geometry.warps import UPRIGHT, inverted, loaded
from binocular_ego.tracking.sampling import Sampler, dot, remove_mean, sample_patch, sampler, square

_SIDE = 8
_AREA = _SIDE * _SIDE
_FRAMED = _SIDE + 2
_COLUMNS, _ROWS = square(_SIDE)
_FRAMED_COLUMNS, _FRAMED_ROWS = square(_FRAMED)


def follow(
    before: Sequence[Array],
    after: Sequence[Array],
    pixels: Array,
    guesses: Array,
    warps: Array,
    top_level: int,
    bottom_level: int = 1,
    rows: Array | None = None,
) -> Array:
    """Where (N, 2) pixels went, to a few tenths of a pixel. (N, 2, 2) warps take offsets before to offsets after.

    If `rows` are given, the result is for those alone.
    """
    rows = np.arange(len(pixels)) if rows is None else rows
    found, scratch = guesses[rows], np.empty((5, _FRAMED**2), np.float32)
    pixels, found, warps = map(np.ascontiguousarray, (pixels, found, warps))  # Another layout would compile anew.
    for level in range(min(top_level, len(before) - 1, len(after) - 1), bottom_level - 1, -1):
        first, second = sampler(before[level], _FRAMED**2), sampler(after[level], _AREA)
        _follow_level(first, second, 0.5**level, rows, pixels, found, warps, scratch)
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
    before: Sampler,
    after: Sampler,
    scale: float,
    rows: Array,
    pixels: Array,
    found: Array,
    warps: Array,
    scratch: Array,
) -> None:
    framed, template, along_x, along_y, patch = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for n, row in enumerate(rows):
        unwarp = inverted(loaded(warps[row]))
        sample_patch(
            before, pixels[row, 0] * scale, pixels[row, 1] * scale, unwarp, _FRAMED_COLUMNS, _FRAMED_ROWS, framed
        )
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
            sample_patch(after, x, y, UPRIGHT, _COLUMNS, _ROWS, patch)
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
