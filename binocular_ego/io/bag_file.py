"""Opening a ROS 1 or ROS 2 bag, with every way that can fail turned into one clear error."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from rosbags.highlevel import AnyReader
from rosbags.interfaces import Connection
from rosbags.typesys import Stores, get_typestore

from binocular_ego.errors import InputError

_SUFFIXES = (".mcap", ".db3", ".bag")


def bag_parts(path: Path) -> list[Path]:
    """What to hand to the reader, or nothing if `path` is not a bag."""
    if path.is_file():
        return [path.parent] if path.name == "metadata.yaml" else [path] if path.suffix in _SUFFIXES else []
    if (path / "metadata.yaml").is_file():
        return [path]
    # A recorder that was stopped hard leaves its numbered files and no metadata.
    files = sorted(file for file in path.iterdir() if file.suffix in _SUFFIXES)
    if len({(re.sub(r"_\d+$", "", file.stem), file.suffix) for file in files}) > 1:
        raise InputError(f"{path} holds several bags ({files[0].name}, {files[1].name}, ...). Give the path of one.")
    return files


class Bag:
    def __init__(self, reader: AnyReader, path: Path) -> None:
        self._reader, self.path = reader, path
        self.connections = [connection for connection in reader.connections if connection.msgcount]

    def topics(self, *types: str) -> list[str]:
        return sorted({connection.topic for connection in self.connections if connection.msgtype in types})

    def count(self, topic: str) -> int:
        return sum(connection.msgcount for connection in self.connections if connection.topic == topic)

    def messages(self, topics: Sequence[str]) -> Iterator[tuple[str, int, Any]]:
        """Each message's topic, time of recording and content, which is None if the message is damaged."""
        for connection, recorded, data in self._stored(topics):
            yield connection.topic, recorded, self._deserialise(connection, data)

    def serialised(self, topics: Sequence[str]) -> Iterator[tuple[str, int, bytes]]:
        """The same, as ROS 2 sends them."""
        for connection, recorded, data in self._stored(topics):
            if self._reader.is2:
                yield connection.topic, recorded, bytes(data)
            elif (message := self._deserialise(connection, data)) is not None:
                yield connection.topic, recorded, _as_ros2(message, connection.msgtype)

    def _stored(self, topics: Sequence[str]) -> Iterator[tuple[Connection, int, bytes]]:
        connections = [connection for connection in self.connections if connection.topic in topics]
        try:
            yield from self._reader.messages(connections) if connections else ()
        except Exception as error:  # The storage libraries raise many kinds, and each means the same here.
            raise _damaged(self.path, error) from None

    def _deserialise(self, connection: Connection, data: bytes) -> Any:
        try:
            return self._reader.deserialize(data, connection.msgtype)
        except Exception:
            return None


@contextmanager
def open_bag_file(path: Path) -> Iterator[Bag]:
    parts = bag_parts(path)
    try:
        try:
            reader = AnyReader(parts)
            reader.open()
        except Exception as error:
            if "no type definitions" not in str(error):
                raise
            # Bags from Humble and before do not carry their message definitions.
            reader = AnyReader(parts, default_typestore=get_typestore(Stores.ROS2_HUMBLE))
            reader.open()
    except Exception as error:
        raise _damaged(path, error) from None
    try:
        yield Bag(reader, path)
    finally:
        reader.close()


def _damaged(path: Path, error: Exception) -> InputError:
    detail = " ".join(str(error).split()).rstrip(".")[:200] or type(error).__name__
    return InputError(
        f"The bag {path} is truncated or damaged ({detail}). Copy it again, or repair it with `mcap recover`, "
        "`ros2 bag reindex` or `rosbag reindex`."
    )


def _as_ros2(message: Any, kind: str) -> bytes:
    """ROS 2 dropped the header's seq, and put camera_info's fields in lower case."""
    from binocular_ego.io.ros_messages import TYPES

    fields = SimpleNamespace(**{name.lower(): value for name, value in vars(message).items()})
    return bytes(TYPES.serialize_cdr(fields, kind.replace("tf/msg/tfMessage", "tf2_msgs/msg/TFMessage")))
