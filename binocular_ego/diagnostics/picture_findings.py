"""What the pictures and their tracks show to be wrong, tallied frame by frame."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from statistics import median

import numpy as np

from binocular_ego.arrays import SECOND, contains
from binocular_ego.findings import Finding
from binocular_ego.messages import StereoFrame, Tracks
from binocular_ego.rig.rig import SIDES

POOR_SHARE = 0.1  # Of the frames. With more poor ones than this, the scene is the trouble.
_FEW_CORNERS = 40
_DARK = 25  # A mean grey level.
_EDGE = 3.0  # A track lies on an edge, and not a corner, if its two sigmas differ by more than this factor.
_HARMFUL_BLUR = 8.0  # Pixels.
_GAP_PERIODS = 4.5  # A gap is longer than so many frame periods, and than _GAP_SECONDS.
_GAP_SECONDS = 0.3
_NOTABLE = 3  # Frames.


class CornerCount:
    """Says which of a frame's cameras have followed too few corners. One of a lower rate keeps its last count."""

    def __init__(self) -> None:
        self._ids = [np.zeros(0, np.int64)] * 2
        self._absent = [0, 0]
        self._poor = [False, False]
        self._has_begun = False

    def poor(self, tracks: Tracks) -> list[bool]:
        for side, view in enumerate(tracks.views):
            self._absent[side] = 0 if view else self._absent[side] + 1
            if view:
                weights = view.weights[contains(self._ids[side], view.ids)] if self._has_begun else view.weights
                a, b, c = (np.einsum("nk,nk->n", weights[:, i], weights[:, j]) for i, j in ((0, 0), (0, 1), (1, 1)))
                # Harris's test on the 2 x 2 information: trace^2 / det < (r + 1 / r)^2, for a ratio r of its two
                # sigmas.
                corners = np.count_nonzero((a * c - b * b) * (_EDGE + 1 / _EDGE) ** 2 > (a + c) ** 2)
                self._ids[side], self._poor[side] = view.ids, bool(corners < _FEW_CORNERS)
        self._has_begun = True
        return [poor or absent > _NOTABLE for poor, absent in zip(self._poor, self._absent, strict=True)]


class PictureFindings:
    def __init__(self) -> None:
        self._frames = 0
        self._blurred = 0
        self._gaps = 0
        self._stamp = 0
        self._frozen, self._dark, self._bare = Counter[str](), Counter[str](), Counter[str]()
        self._worst_blur = self._longest_gap = 0.0
        self._dropped_in_gap = 0
        self._periods = deque[float](maxlen=15)
        self._corners = CornerCount()

    def add(self, frame: StereoFrame, tracks: Tracks, frozen: Sequence[bool]) -> None:
        if self._frames:
            self._add_period((frame.stamp - self._stamp) / SECOND, frame.dropped)
        self._frames = self._frames + 1
        self._stamp = frame.stamp
        blur = max(view.blur for view in tracks.views if view)
        self._blurred = self._blurred + (blur > _HARMFUL_BLUR)
        self._worst_blur = max(self._worst_blur, blur)
        for side, view, is_frozen, is_poor in zip(SIDES, frame.views, frozen, self._corners.poor(tracks), strict=True):
            if is_frozen:
                self._frozen[side] += 1
            elif is_poor and blur <= _HARMFUL_BLUR:
                (self._dark if view and view.image[::4, ::4].mean() < _DARK else self._bare)[side] += 1

    def findings(self) -> Iterator[Finding]:
        period = median(self._periods.copy() or [0.0])  # Another thread may be adding a frame.
        if self._frozen.total() >= _NOTABLE:
            yield Finding(
                "frozen_images",
                f"Pictures froze: {_listed(self._frozen)} repeated the one before under a fresh stamp, and were left "
                "out. Check the camera's cable, its driver and the USB bandwidth.",
            )
        if self._gaps:
            yield Finding(
                "time_gap",
                f"No frames came for {self._longest_gap:.1f} s"
                + (f", in the longest of {self._gaps} gaps" if self._gaps > 1 else "")
                + ". The motion in a gap is a guess, unless the scene is recognised after it. "
                + (
                    f"{self._dropped_in_gap} were dropped here: the computer fell behind. Free some of its time, "
                    "lower the frame rate or size, or raise ros.queue_size."
                    if self._dropped_in_gap >= self._longest_gap / period / 2
                    else "Check the cameras' driver, and that the recorder or the network keeps up."
                ),
                self._longest_gap,
            )
        if (most := max(self._dark.values(), default=0)) >= _NOTABLE:
            yield Finding(
                "dark",
                f"It was too dark to track in {_listed(self._dark)} (about {most * period:.1f} s). Add light, raise "
                "the exposure or the gain, and check the lens caps.",
                most * period,
            )
        if max(self._bare.values(), default=0) >= max(POOR_SHARE * self._frames, _NOTABLE):
            yield Finding(
                "few_tracks",
                f"There was too little texture to track in {_listed(self._bare)} of {self._frames}, so the path may be "
                "wrong there. Plain walls do that: aim the cameras at more detail, or add an IMU or wheels. If the "
                "scene has detail, check that both cameras send images, and their focus and exposure.",
            )
        if self._blurred > max(0.05 * self._frames, _NOTABLE):
            yield Finding(
                "motion_blur",
                f"Motion blur reached about {self._worst_blur:.0f} pixels, which costs accuracy. Shorten the "
                "exposure, or lower gaze.max_speed.",
            )

    def _add_period(self, seconds: float, dropped: int) -> None:
        if seconds > max(_GAP_SECONDS, _GAP_PERIODS * median(self._periods or [seconds])):
            self._gaps = self._gaps + 1
            if seconds > self._longest_gap:
                self._longest_gap = seconds
                self._dropped_in_gap = dropped
        self._periods.append(seconds)


def _listed(counts: Counter[str]) -> str:
    return " and ".join(f"{counts[side]} {side}" for side in SIDES if counts[side]) + " pictures"
