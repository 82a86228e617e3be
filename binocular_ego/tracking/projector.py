"""A depth camera's projector covers the scene with bright dots. They move with the rig, so they are painted out."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from binocular_ego.arrays import Array

_PERIOD, _CALM_PERIOD = 8, 24  # Frames between two looks for dots: at first or after any were seen, and otherwise.
_RING = cv2.circle(np.zeros((9, 9), np.uint8), (4, 4), 4, (1,))
_SPARSEST = 1500  # Pixels for each dot.
_FAINTEST = 8  # Grey levels.
# Bright specks for each dark one. Sunlit leaves reach the first ratio, and not the second.
_SUSPECT, _PLAIN = 4, 12
_CELLS = (8, 6)
_SLIDE = np.ones((3, 7), np.uint8)  # A change of distance moves a dot along its row.


@dataclass(frozen=True, eq=False)
class _Specks:
    """Masks of the bright and the dark ones' centres, how many times more the former are, and their greatest width."""

    bright: Array
    dark: Array
    ratio: float
    width: int


class DotFilter:
    """For one camera. `dots` is how many were seen at the last look that found the same ones again."""

    def __init__(self) -> None:
        self.dots = self._frames = 0
        self._disc: Array | None = None  # Wider than a dot, while the filter is on.
        self._before: _Specks | None = None

    def cleaned(self, image: Array) -> Array:
        period = _PERIOD if self._before or self._frames < _CALM_PERIOD else _CALM_PERIOD
        if self._frames % period == 0 or self._frames == 1:
            found = _find_specks(image, len(_RING)), _find_specks(cv2.pyrDown(image), 2 * len(_RING) - 3)
            # An emitter may flash in every other frame, so a picture with no dots changes nothing.
            if specks := next((each for each in found if each and each.ratio > _PLAIN), found[0] or found[1]):
                self._judge(specks)
        self._frames += 1
        return image if self._disc is None else cv2.morphologyEx(image, cv2.MORPH_OPEN, self._disc)

    def _judge(self, specks: _Specks) -> None:
        """Specks that move are the scene's. Those that stay are a projector's if they look it, or if the rest moves."""
        before, self._before, is_on = self._before, specks, specks.ratio > _PLAIN
        if before and before.width == specks.width:
            is_on |= self._disc is not None or not _stayed(before.dark, specks.dark)
            is_on &= _stayed(before.bright, specks.bright)
            self.dots = is_on * int(np.count_nonzero(specks.bright))
        self._disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (specks.width,) * 2) if is_on else None


def _stayed(before: Array, after: Array) -> bool:
    return bool(2 * np.count_nonzero(cv2.dilate(before.view(np.uint8), _SLIDE)[after]) > np.count_nonzero(after))


def _find_specks(image: Array, width: int) -> _Specks | None:
    """If bright ones are strewn over most of the image."""
    smooth, fewest = cv2.GaussianBlur(image, (5, 5), 1.0), image.size // _SPARSEST
    bright = cv2.subtract(smooth, cv2.dilate(smooth, _RING))
    if len(heights := bright[peaks := _peaks(bright, _FAINTEST)]) <= fewest:
        return None
    height, dark = int(np.sort(heights, kind="stable")[-fewest - 1]), cv2.subtract(cv2.erode(smooth, _RING), smooth)
    ratio = fewest / max(int(np.count_nonzero(_peaks(dark, height))), 1)
    if ratio <= _SUSPECT:
        return None
    peaks &= bright >= height // 2
    covered = cv2.resize(peaks.astype(np.float32), _CELLS, interpolation=cv2.INTER_AREA) > 1 / _SPARSEST / 2
    return _Specks(peaks, _peaks(dark, _FAINTEST), ratio, width) if covered.mean() > 2 / 3 else None


def _peaks(heights: Array, least: int) -> Array:
    return np.asarray((heights >= cv2.dilate(heights, np.ones((3, 3), np.uint8))) & (heights >= least))
