"""Brings one camera's images to 8 bits, all by the same shift."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array

_SOUND_SHARE = 0.995  # The brightest of the pixels may be hot ones, or a stuck column.
_STRIDE = 3  # Shares no factor with the period of a colour filter or of a sensor's read-out channels.


class BitDepth:
    """Sensors put 10, 12, 14 or 16 bits in a 16-bit pixel, and the message does not say which.

    A bright image proves a depth and a dark one proves nothing, so the depth only grows.
    """

    def __init__(self) -> None:
        self._shift = 0

    def reduced(self, image: Array) -> Array:
        if image.dtype == np.uint8:
            return image
        bits = int(np.quantile(image[::_STRIDE, ::_STRIDE], _SOUND_SHARE, method="lower")).bit_length()
        self._shift = max(self._shift, bits + bits % 2 - 8)
        return np.minimum(image >> self._shift, 255).astype(np.uint8)
