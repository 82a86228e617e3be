"""Records a live rig as a bag, on a thread of its own."""

from __future__ import annotations

import queue
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from binocular_ego.errors import OutputError
from binocular_ego.geometry import poses
from binocular_ego.io import ros_messages
from binocular_ego.io.bag_writer import StampedMessage, event_messages, write_bag
from binocular_ego.io.files import make_folder
from binocular_ego.rig.rig import Rig
from binocular_ego.sensors.events import Event

_MOST_WAITING = 1000
_RESERVE = 100 << 20  # Bytes, to finish the bag and to write the results.


class BagRecorder:
    """`dropped` counts what a slow disk could not take."""

    def __init__(self, path: Path, rig: Rig, urdf: str, tell: Callable[[str], None]) -> None:
        if path.exists():
            raise OutputError(f"{path} exists, and a recording never replaces anything. Give --record a new name.")
        make_folder(path.parent)
        self._rig, self._urdf, self.dropped = rig, urdf, 0
        self._events: queue.Queue[Event | None] = queue.Queue()
        self._path, self._tell = path, tell

    def __enter__(self) -> BagRecorder:
        self._writing = ThreadPoolExecutor(1).submit(self._write)
        return self

    def __exit__(self, *_: object) -> None:
        self._events.put(None)
        self._writing.result()

    def add(self, event: Event) -> None:
        if self._writing.done():
            return
        if self._events.qsize() < _MOST_WAITING:
            self._events.put(event)
        else:
            self.dropped += 1

    def _write(self) -> None:
        if first := self._events.get():
            try:
                write_bag(self._path, self._messages(first), maker="binocular-ego live")
            except OutputError as error:
                self._tell(f"The recording has failed, and the run goes on. {error}")
                raise

    def _messages(self, first: Event) -> Iterator[StampedMessage]:
        rig = self._rig
        if rig.joints:
            yield "/robot_description", first.stamp, ros_messages.message("std_msgs/String", data=self._urdf)
        else:  # The calibration has overruled any URDF.
            left, right = (chain.links[0] for chain in rig.chains)
            edges = [(*rig.camera_frames, poses.between(left, right))]
            edges += [(rig.body_frame, rig.camera_frames[0], left)] * (not rig.is_optical)
            yield "/tf_static", first.stamp, ros_messages.transforms(first.stamp, edges)
        yield from event_messages(rig, first)
        for event in iter(self._events.get, None):
            if shutil.disk_usage(self._path.parent).free < _RESERVE:
                self._tell("The disk is nearly full, so the recording ends here. The run goes on.")
                return
            yield from event_messages(rig, event)
