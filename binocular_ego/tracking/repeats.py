"""Fences, tiles and shelves repeat, often too finely for the search across the cameras to see that they do."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.compiled.lanes import WIDTH, filled, if_greater, load, put, root, sample
from binocular_ego.tracking.sampling import padded

_SIDE = 9  # Of a patch, in pixels.
_REACH = 20  # Pixels within which a copy is sought. The epipolar search sees wider repeats itself.
_SHIFTS = 2 * _REACH + 1
_ALONG = np.arange(padded(_SHIFTS + _SIDE), dtype=np.float32) - _REACH - _SIDE // 2
_LEAST_ENERGY = 1e-4  # Of a patch, in squared grey levels.
_COPY_CORRELATION = 0.6
_MIN_DIP = 0.2  # By how much the correlation must fall between the patch and its copy.


def has_copy(image: Array, pixels: Array, directions: Array) -> Array:
    """Whether the pattern at each of (N, 2) pixels occurs again nearby, along its (N, 2) unit direction.

    Two patches side by side must agree on the period, since any one of them may have a copy by chance.
    """
    found = np.zeros(len(pixels), bool)
    strip, scores = np.empty((_SIDE, len(_ALONG)), np.float32), np.empty(len(_ALONG), np.float32)
    _find_copies(image, pixels, directions, found, strip, scores)
    return found


@compiled
def _find_copies(image: Array, pixels: Array, directions: Array, found: Array, strip: Array, scores: Array) -> None:
    for n in range(len(pixels)):
        dx, dy = directions[n, 0], directions[n, 1]
        for i in range(0, _SHIFTS, WIDTH):
            put(scores, i, filled(0))
        for side in range(-1, 2, 2):
            for row in range(_SIDE):
                across = side * (_SIDE + 1) / 2 + row - _SIDE // 2
                x, y = pixels[n, 0] - across * dy, pixels[n, 1] + across * dx
                for i in range(0, len(_ALONG), WIDTH):
                    put(strip, (row, i), sample(image, load(_ALONG, i) * dx + x, load(_ALONG, i) * dy + y))
            _add_correlations(strip, scores)
        for way in range(-1, 2, 2):
            lowest = 1.0
            for shift in range(_REACH + 1):
                score = scores[_REACH + way * shift] / 2
                lowest = min(lowest, score)
                found[n] |= (score > _COPY_CORRELATION) & (lowest < score - _MIN_DIP)


@inlined
def _add_correlations(strip: Array, scores: Array) -> None:
    """Of the patch in the strip's middle with the patch at each shift."""
    mean = energy = 0.0
    for row in range(_SIDE):
        for column in range(_REACH, _REACH + _SIDE):
            mean += np.float64(strip[row, column]) / _SIDE**2
            energy += np.float64(strip[row, column]) ** 2
    energy = max(energy - _SIDE**2 * mean**2, _LEAST_ENERGY)
    for i in range(0, _SHIFTS, WIDTH):
        products = sums = squares = filled(0)
        for row in range(_SIDE):
            for column in range(_SIDE):
                values = load(strip, (row, i + column)) - mean
                products += values * (strip[row, _REACH + column] - mean)
                sums += values
                squares += values * values
        energies = squares - sums * sums * (1 / _SIDE**2)
        energies = if_greater(energies, _LEAST_ENERGY, energies, _LEAST_ENERGY)
        put(scores, i, load(scores, i) + products / root(energies * energy))
