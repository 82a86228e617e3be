"""Fourier transforms of a pyramid's levels."""

from __future__ import annotations

import cv2
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled.lanes import GREY_LEVEL


def quick_size(most: int) -> int:
    return next(size for size in range(most, 0, -1) if cv2.getOptimalDFTSize(size) == size)


def spectrum(level: Array) -> Array:
    """Of the grey levels less their mean, faded out towards the edges."""
    greys = level * np.float32(1 / GREY_LEVEL)
    return np.fft.rfft2((greys - greys.mean()) * cv2.createHanningWindow(level.shape[::-1], cv2.CV_32F))
