"""What the pictures and their tracks show to be wrong, tallied frame by frame."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from statistics import median

from binocular_ego.arrays import SECOND
from binocular_ego.findings import Finding
from binocular_ego.messages import StereoFrame, Tracks
from binocular_ego.rig.rig import SIDES

_FEW_TRACKS, _DARK = 40, 25  # The latter is a mean grey level.
_HARMFUL_BLUR = 8.0  # Pixels.
_GAP_PERIODS, _GAP = 4.5, 0.3  # A gap is longer than both. The second is in seconds.
_NOTABLE = 3  # Frames.
_SLOWER = 3  # So many frames in a row may lack the picture of a camera that has a lower rate.


class Symptoms:
    def __init__(self) -> None:
        self._frames = self._blurred = self._gaps = 0
        self._frozen, self._dark, self._bare = Counter[str](), Counter[str](), Counter[str]()
        self._worst_blur = self._longest_gap = 0.0
        self._periods: deque[float] = deque(maxlen=15)
        self._stamp, self._absent = 0, Counter[str]()

    def add(self, frame: StereoFrame, tracks: Tracks, frozen: Sequence[bool], followed: Sequence[int]) -> None:
        """`followed` is how many tracks each camera kept from its last picture."""
        if self._frames:
            self._add_period((frame.stamp - self._stamp) / SECOND)
        self._frames, self._stamp = self._frames + 1, frame.stamp
        for side, view, is_frozen, count in zip(SIDES, frame.views, frozen, followed, strict=True):
            self._absent[side] = 0 if view else self._absent[side] + 1
            if is_frozen:
                self._frozen[side] += 1
            elif self._absent[side] > _SLOWER or (view and count < _FEW_TRACKS and self._frames > 1):
                (self._dark if view and view.image[::4, ::4].mean() < _DARK else self._bare)[side] += 1
        blur = max(view.blur for view in tracks.views if view)
        self._blurred, self._worst_blur = self._blurred + (blur > _HARMFUL_BLUR), max(self._worst_blur, blur)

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
                + ". The motion in a gap is a guess, unless the scene is recognised after it. Check the cameras' "
                "driver, and that the recorder or the network keeps up.",
                self._longest_gap,
            )
        if (most := max(self._dark.values(), default=0)) >= _NOTABLE:
            yield Finding(
                "dark",
                f"It was too dark to track in {_listed(self._dark)} (about {most * period:.1f} s). Add light, raise "
                "the exposure or the gain, and check the lens caps.",
                most * period,
            )
        for side in SIDES:
            if (share := self._bare[side] / max(self._frames, 1)) > 0.2 and self._bare[side] >= _NOTABLE:
                yield Finding(
                    "few_tracks",
                    f"The {side} camera had almost nothing to track in {share:.0%} of the frames. Check that it sends "
                    "images, and its focus and exposure.",
                )
        if self._blurred > max(0.05 * self._frames, _NOTABLE):
            yield Finding(
                "motion_blur",
                f"Motion blur reached about {self._worst_blur:.0f} pixels, which costs accuracy. Shorten the "
                "exposure, or lower gaze.max_speed.",
            )

    def _add_period(self, seconds: float) -> None:
        if seconds > max(_GAP, _GAP_PERIODS * median(self._periods or [seconds])):
            self._gaps, self._longest_gap = self._gaps + 1, max(self._longest_gap, seconds)
        self._periods.append(seconds)


def _listed(counts: Counter[str]) -> str:
    return " and ".join(f"{counts[side]} {side}" for side in SIDES if counts[side]) + " pictures"
