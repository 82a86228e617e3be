"""Fences, tiles and shelves repeat, often too finely for the search across the cameras to see that they do."""

from __future__ import annotations

import cv2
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
_LEADS = -4, 6  # Wald's test ends when the corners on a lattice outnumber the others by one of these.
_PATCH_RADIUS, _LONGEST_PERIOD = 7, 40


def repeat_period(image: Array, corners: Array) -> float:
    """The side of a lattice's cell in pixels, if most of the (N, 2) corners lie on one. Else zero."""
    reach = _LONGEST_PERIOD + _PATCH_RADIUS
    inner = corners[((corners >= reach) & (corners < np.array(image.shape[::-1]) - reach)).all(axis=1)].astype(int)
    periods: list[float] = []
    for tried, (x, y) in enumerate(np.random.default_rng(0).permutation(inner).tolist(), 1):
        if period := _lattice_period(image[y - reach : y + reach + 1, x - reach : x + reach + 1].astype(np.float32)):
            periods.append(period)
        if (lead := 2 * len(periods) - tried) in _LEADS:
            return float(np.median(periods)) if lead > 0 else 0.0
    return 0.0


def _lattice_period(around: Array) -> float:
    """Of the patch in the middle. Any patch has copies by chance, but a lattice's face each other in two directions."""
    middle = slice(_LONGEST_PERIOD, -_LONGEST_PERIOD)
    scores = cv2.matchTemplate(around, around[middle, middle], cv2.TM_CCOEFF_NORMED)
    best_nearby = cv2.dilate(scores, np.ones((3, 3), np.uint8))
    peaks = np.argwhere((scores >= best_nearby) & (np.minimum(scores, best_nearby[::-1, ::-1]) > _COPY_CORRELATION))
    halfway = (peaks + _LONGEST_PERIOD) // 2
    shifts = peaks[scores[tuple(halfway.T)] < scores[tuple(peaks.T)] - _MIN_DIP] - _LONGEST_PERIOD
    if not len(shifts):
        return 0.0
    nearest = shifts[np.hypot(*shifts.T).argmin()]
    period = float(np.hypot(*nearest))
    is_across = np.abs(shifts @ [nearest[1], -nearest[0]]) > period**2 / 2
    return period if is_across.any() else 0.0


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
