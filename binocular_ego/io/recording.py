"""What every kind of recording offers, and the frames made from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from binocular_ego.io.images import read_image
from binocular_ego.messages import StereoFrame
from binocular_ego.rig.rig import Rig
from binocular_ego.sensors.events import Event, ImageEvent
from binocular_ego.sensors.loop import RECORDED_PATIENCE, SensorLoop
from binocular_ego.settings import RigSettings


@dataclass(frozen=True)
class Recording:
    """`events` yields images and joint readings in order of time, and tallies what it leaves out."""

    rig: Rig
    left_images: int
    events: Callable[[Counter[str]], Iterator[Event]]

    @classmethod
    def of_files(cls, rig: Rig, files: Sequence[Sequence[tuple[int, Path]]]) -> Recording:
        """From each camera's stamped image files."""
        listing = sorted((stamp, side, path) for side in range(2) for stamp, path in files[side])
        return cls(
            rig,
            len(files[0]),
            lambda _: (ImageEvent(stamp, side, partial(read_image, path)) for stamp, side, path in listing),
        )

    def frames(self, settings: RigSettings, counts: Counter[str]) -> Iterator[StereoFrame]:
        yield from SensorLoop(self.rig, settings, RECORDED_PATIENCE, counts).play(self.events(counts))
