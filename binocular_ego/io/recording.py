"""What every kind of recording offers, and the frames made from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from pathlib import Path

from binocular_ego.io.images import read_image
from binocular_ego.messages import StereoFrame
from binocular_ego.rig.rig import RIGHT, SIDES, Rig
from binocular_ego.sensors.events import Event, ImageEvent
from binocular_ego.sensors.loop import RECORDED_PATIENCE, SensorLoop
from binocular_ego.settings import RigSettings


@dataclass(frozen=True)
class Recording:
    """`events` yields images and joint readings in order of time, and tallies what it leaves out.

    `source` says, for the report, which files and topics they come from.
    """

    rig: Rig
    left_images: int
    events: Callable[[Counter[str]], Iterator[Event]]
    source: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_files(cls, rig: Rig, files: Sequence[Sequence[tuple[int, Path | None]]]) -> Recording:
        """From each camera's stamped image files, with None for one that should be there and is not."""
        listing = sorted(
            ((stamp, side, path) for side in range(2) for stamp, path in files[side]), key=itemgetter(0, 1)
        )

        def events(counts: Counter[str]) -> Iterator[Event]:
            for stamp, side, path in listing:
                if path:
                    yield ImageEvent.of(stamp, side, partial(read_image, path))
                else:
                    counts.update([f"{SIDES[side]}_read", f"{SIDES[side]}_dropped_missing"])

        return cls(rig, sum(path is not None for _, path in files[0]), events)

    def mapped(self, change: Callable[[Event], Event]) -> Recording:
        return replace(self, events=lambda counts: (change(event) for event in self.events(counts)))

    def frames(self, settings: RigSettings, counts: Counter[str]) -> Iterator[StereoFrame]:
        for frame in SensorLoop(self.rig, settings, RECORDED_PATIENCE, counts).play(self.events(counts)):
            if frame.views[RIGHT] is None:  # A bag has no list of its images, so only this shows that one is missing.
                counts["frames_without_right_image"] += 1
            yield frame
