"""Coarse-to-fine Lucas-Kanade that allows for a known warp and an unknown change of gain and offset."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.compiled.lanes import WIDTH, filled, load, put, sample, total
from binocular_ego.geometry.warps import inverted, loaded
from binocular_ego.tracking.sampling import interior, sample_patch, square

_SIDE = 10  # With a frame, for the gradients.
_FRAMED, (_OFFSETS, _INSIDE) = square(_SIDE), interior(_SIDE)
_AREA, _COUNT = len(_INSIDE), float(_INSIDE.sum())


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
    found, scratch = guesses[rows], np.empty((3, _FRAMED.shape[1]), np.float32)
    pixels, found, warps = map(np.ascontiguousarray, (pixels, found, warps))  # Another layout would compile anew.
    for level in range(min(top_level, len(before) - 1, len(after) - 1), bottom_level - 1, -1):
        _follow_level(before[level], after[level], 0.5**level, rows, pixels, found, warps, scratch)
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
    before: Array, after: Array, scale: float, rows: Array, pixels: Array, found: Array, warps: Array, scratch: Array
) -> None:
    for n in range(len(rows)):
        row = rows[n]
        sample_patch(
            before, pixels[row, 0] * scale, pixels[row, 1] * scale, inverted(loaded(warps[row])), _FRAMED, scratch, 0
        )
        energy, goal_x, goal_y, xx, xy, yy = _gradients(scratch)
        damping = 0.01 * (xx + yy) + 1.0  # Keeps an edge from sliding along itself.
        xx, yy = xx + damping, yy + damping
        x, y, level = found[n, 0] * scale, found[n, 1] * scale, scratch[0, _SIDE * _SIDE // 2]
        for _ in range(8):
            sums = squares = along_x = along_y = filled(0)
            for i in range(0, _AREA, WIDTH):
                # Less about its own level, so that float32 keeps a faint patch's variance.
                patch = (sample(after, load(_OFFSETS, i) + x, load(_OFFSETS, _AREA + i) + y) - level) * load(_INSIDE, i)
                sums, squares = sums + patch, squares + patch * patch
                along_x, along_y = along_x + patch * load(scratch, (1, i)), along_y + patch * load(scratch, (2, i))
            gain = math.sqrt(energy / (abs(total(squares) - total(sums) ** 2 / _COUNT) + 1e-3))
            error_x, error_y = goal_x - gain * total(along_x), goal_y - gain * total(along_y)
            step_x = (yy * error_x - xy * error_y) / (xx * yy - xy * xy)
            step_y = (xx * error_y - xy * error_x) / (xx * yy - xy * xy)
            x, y = x + step_x, y + step_y
            if step_x * step_x + step_y * step_y < 0.003:
                break
        found[n, 0], found[n, 1] = x / scale, y / scale


@inlined
def _gradients(scratch: Array) -> tuple[float, float, float, float, float, float]:
    """Of the patch in the first row, into the other two. Gives the products of all three, each less its mean."""
    mean = mean_x = mean_y = tt = tx = ty = xx = xy = yy = filled(0)
    for i in range(0, _AREA, WIDTH):
        at, inside = i + _SIDE + 1, load(_INSIDE, i)
        along_x = (load(scratch, at + 1) - load(scratch, at - 1)) * 0.5
        along_y = (load(scratch, at + _SIDE) - load(scratch, at - _SIDE)) * 0.5
        mean, mean_x, mean_y = mean + load(scratch, at) * inside, mean_x + along_x * inside, mean_y + along_y * inside
        put(scratch, (1, i), along_x)
        put(scratch, (2, i), along_y)
    level, slope_x, slope_y = total(mean) / _COUNT, total(mean_x) / _COUNT, total(mean_y) / _COUNT
    for i in range(0, _AREA, WIDTH):
        inside = load(_INSIDE, i)
        template = (load(scratch, i + _SIDE + 1) - level) * inside
        along_x, along_y = (load(scratch, (1, i)) - slope_x) * inside, (load(scratch, (2, i)) - slope_y) * inside
        tt, tx, ty = tt + template * template, tx + template * along_x, ty + template * along_y
        xx, xy, yy = xx + along_x * along_x, xy + along_x * along_y, yy + along_y * along_y
        put(scratch, (1, i), along_x)
        put(scratch, (2, i), along_y)
    return total(tt), total(tx), total(ty), total(xx), total(xy), total(yy)
