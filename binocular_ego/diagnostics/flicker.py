"""A lamp that flickers under a rolling shutter lays dark bands across each picture. They are divided out.

A band scales whole rows, so it shows in the median along a row of the log picture's slope down the columns. The scene's
own edges cross few of a row's pixels, and drop out of that median.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.messages import View

_ROWS, _COLUMNS = 120, 64  # Of the small picture in which they are measured.
_CYCLES = np.arange(0.8, 20.0, 0.05)  # Bands in a picture.
_PHASES = 2 * np.pi * np.arange(1, _ROWS) / _ROWS
_WAVES = np.exp(1j * _CYCLES[:, None] * _PHASES)
_HARMONICS = 3
_FAINTEST = 0.03  # The amplitude of the log gain.


def band_cycles(pictures: Sequence[Array]) -> float:
    """How many bands lie across one camera's pictures. Zero, unless one wave is most of what changes in their rows."""
    slopes = np.array([_row_slopes(picture) for picture in pictures])
    changes = slopes - slopes.mean(axis=0)
    changes -= changes.mean(axis=1, keepdims=True)
    powers = 2 * np.mean(np.abs(changes @ _WAVES.T / len(_PHASES)) ** 2, axis=0)
    cycles = float(_CYCLES[powers.argmax()])
    amplitude = np.sqrt(2 * powers.max()) * _ROWS / (2 * np.pi * cycles)
    return cycles if powers.max() > np.mean(changes**2) / 2 and amplitude > _FAINTEST else 0.0


def without_bands(view: View, cycles: float) -> View:
    """Fits the phase and the shape of the bands, which differ from picture to picture."""
    rates = cycles * np.arange(1, _HARMONICS + 1)
    rates = rates[rates < _ROWS / 4]
    angles = _PHASES[:, None] * rates
    terms = np.column_stack([np.cos(angles), -np.sin(angles), np.ones(len(angles))])
    slopes, weights = _row_slopes(view.image), np.ones(len(angles))
    for _ in range(4):
        fit = np.linalg.lstsq(terms * weights[:, None], slopes * weights, rcond=None)[0]
        misses = np.abs(slopes - terms @ fit)
        weights = 1 / np.hypot(1, misses / (2 * np.median(misses) + 1e-6))
    height = len(view.image)
    angles = 2 * np.pi * (np.arange(height)[:, None] + 0.5) / height * rates
    logs = np.hstack([np.sin(angles), np.cos(angles)]) @ (fit[:-1] * _ROWS / (2 * np.pi * np.tile(rates, 2)))
    gains = np.exp(logs.max() - logs).astype(np.float32)
    return replace(view, image=cv2.convertScaleAbs(view.image * gains[:, None]))


def _row_slopes(picture: Array) -> Array:
    stride = max(picture.shape[1] // (4 * _COLUMNS), 1)  # Each small pixel still averages four columns.
    sampled = picture[:, ::stride].astype(np.float32)
    # Shrinking by a whole factor is far quicker, so the columns go first.
    factor = max(sampled.shape[1] // _COLUMNS, 1)
    narrow = cv2.resize(sampled, None, fx=1 / factor, fy=1, interpolation=cv2.INTER_AREA)
    small = cv2.resize(narrow, (narrow.shape[1], _ROWS), interpolation=cv2.INTER_AREA)
    slopes = np.sort(np.diff(np.log(small + 1), axis=0), axis=1)
    return np.asarray(slopes[:, slopes.shape[1] // 2])
