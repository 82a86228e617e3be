"""A depth camera's projector covers the scene with bright dots. They move with the rig, so they are painted out."""

from __future__ import annotations

import cv2
import numpy as np

from binocular_ego.arrays import Array

_PERIOD = 8  # Frames between two looks for dots.
_RING = cv2.circle(np.zeros((9, 9), np.uint8), (4, 4), 4, (1,))
_SPARSEST = 1500  # Pixels for each dot.
_FAINTEST = 8  # Grey levels.
_BRIGHT_TO_DARK = 6  # A scene has about as many dark specks as bright ones, and they come in clumps.
_CELLS = (8, 6)
_SLIDE = np.ones((3, 7), np.uint8)  # A change of distance moves a dot along its row.


class DotFilter:
    """For one camera. `dots` is how many were seen at the last look that found the same ones again."""

    def __init__(self) -> None:
        self.dots = 0
        self._frames = 0
        self._disc: Array | None = None  # Wider than a dot, while the filter is on.
        self._before: Array | None = None

    def cleaned(self, image: Array) -> Array:
        if self._frames % _PERIOD == 0 or self._frames == 1:
            self._look(image)
        self._frames += 1
        return image if self._disc is None else cv2.morphologyEx(image, cv2.MORPH_OPEN, self._disc)

    def _look(self, image: Array) -> None:
        """An emitter may flash in every other frame, so the filter stays on until the dots prove to be the scene's."""
        dots, width = _find_dots(image), len(_RING)
        if dots is None:
            dots, width = _find_dots(cv2.pyrDown(image)), 2 * width - 3
        if dots is None:
            return
        before, self._before = self._before, cv2.dilate(dots.view(np.uint8), _SLIDE) > 0
        stay = True
        if before is not None and before.shape == dots.shape:
            stay = bool(2 * np.count_nonzero(dots & before) > np.count_nonzero(dots))
            self.dots = stay * int(np.count_nonzero(dots))
        self._disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (width, width)) if stay else None


def _find_dots(image: Array) -> Array | None:
    """A mask of their centres, if they are strewn over most of the image."""
    smooth, fewest = cv2.GaussianBlur(image, (5, 5), 1.0), image.size // _SPARSEST
    bright = cv2.subtract(smooth, cv2.dilate(smooth, _RING))
    if np.count_nonzero(bright > _FAINTEST) < fewest or np.count_nonzero(peaks := _peaks(bright, _FAINTEST)) <= fewest:
        return None
    height = int(np.sort(bright[peaks])[-fewest - 1])
    dark = np.count_nonzero(_peaks(cv2.subtract(cv2.erode(smooth, _RING), smooth), height))
    peaks &= bright >= height // 2
    covered = cv2.resize(peaks.astype(np.float32), _CELLS, interpolation=cv2.INTER_AREA) > 1 / _SPARSEST / 2
    return peaks if _BRIGHT_TO_DARK * dark < fewest and covered.mean() > 2 / 3 else None


def _peaks(heights: Array, least: int) -> Array:
    return np.asarray((heights >= cv2.dilate(heights, np.ones((3, 3), np.uint8))) & (heights >= least))
