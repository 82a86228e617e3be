"""An image at several scales."""

from __future__ import annotations

import cv2
import numpy as np

from binocular_ego.arrays import Array

_SMALLEST_SIDE = 24
_BLUR = np.array([0.21, 0.58, 0.21], np.float32)


def build_pyramid(image: Array) -> list[Array]:
    """float32 levels; a pixel at x in level 0 is at x / 2**n in level n."""
    # A light blur makes bilinear interpolation nearly exact, and tames noise and JPEG blocks.
    levels: list[Array] = [cv2.sepFilter2D(image, cv2.CV_32F, _BLUR, _BLUR), cv2.pyrDown(image).astype(np.float32)]
    while min(levels[-1].shape) >= 2 * _SMALLEST_SIDE or len(levels) < 3:
        levels.append(cv2.pyrDown(levels[-1]))
    return levels
