"""What every kind of recording offers, and the frames made from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from binocular_ego.arrays import SECOND, Array
from binocular_ego.errors import InputError, RigError
from binocular_ego.io.images import read_image
from binocular_ego.io.rig_messages import stamp_of
from binocular_ego.messages import StereoFrame
from binocular_ego.rig.rig import SIDES, Rig
from binocular_ego.rig.synchroniser import Synchroniser
from binocular_ego.settings import RigSettings

_PATIENCE = SECOND // 2
_JOINT_WAIT = 5 * SECOND


@dataclass(frozen=True)
class ImageEvent:
    stamp: int
    side: int
    decode: Callable[[], Array]

    def feed(self, synchroniser: Synchroniser) -> None:
        synchroniser.add_image(self.side, self.stamp, self.decode)


@dataclass(frozen=True)
class JointEvent:
    stamp: int
    names: Sequence[str]
    positions: Sequence[float]

    def feed(self, synchroniser: Synchroniser) -> None:
        synchroniser.joints.add(self.stamp, self.names, self.positions)


@dataclass(frozen=True)
class WheelEvent:
    """The body's (6,) velocity by wheel odometry, in its own axes."""

    stamp: int
    twist: Sequence[float]

    @classmethod
    def of_message(cls, message: Any) -> WheelEvent:
        parts = message.twist.twist.linear, message.twist.twist.angular
        return cls(stamp_of(message), [getattr(part, axis) for part in parts for axis in "xyz"])

    def feed(self, synchroniser: Synchroniser) -> None:
        synchroniser.add_wheels(self.stamp, self.twist)


Event = ImageEvent | JointEvent | WheelEvent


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
        synchroniser = Synchroniser(self.rig, settings, _PATIENCE, counts)
        pairs = 0
        for frame in self._synchronised(synchroniser, counts):
            pairs += None not in frame.views
            yield frame
        if not pairs:
            raise synchroniser.last_damage or InputError(_why_no_pairs(counts))

    def _synchronised(self, synchroniser: Synchroniser, counts: Counter[str]) -> Iterator[StereoFrame]:
        first_image = None
        for event in self.events(counts):
            event.feed(synchroniser)
            if isinstance(event, ImageEvent):
                first_image = event.stamp if first_image is None else first_image
                if event.stamp - first_image > _JOINT_WAIT:
                    _require_joints(synchroniser)
            yield from iter(synchroniser.next_frame, None)
        _require_joints(synchroniser)
        yield from iter(partial(synchroniser.next_frame, flush=True), None)


def _require_joints(synchroniser: Synchroniser) -> None:
    if silent := synchroniser.joints.silent():
        others = sorted(synchroniser.joints.other_names)
        raise RigError(
            f"The joint {', '.join(map(repr, silent))} of the URDF never reports a position. "
            + (
                f"The joint states name {', '.join(map(repr, others[:12]))}, which the URDF's head lacks. "
                if others
                else ""
            )
            + "Record every joint between the base and the cameras, under the name that the URDF gives it."
        )


def _why_no_pairs(counts: Counter[str]) -> str:
    if counts["left_dropped_before_joints"]:
        return "The images are stamped before the first joint reading. Stamp both from the same clock."
    for side in SIDES:
        if counts[f"{side}_dropped_damaged"] == counts[f"{side}_read"]:
            return f"No {side} image can be read. Check the camera's driver, or copy the recording again."
    return "The left and right stamps never come within 0.2 s of each other. Stamp both from the same clock."
