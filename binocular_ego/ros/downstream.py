"""A node that comes after optical_flow, and learns the rig from it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from binocular_ego_interfaces import msg
from std_msgs.msg import String

from binocular_ego.io.bags.rig_messages import stamp_of
from binocular_ego.rig.rig import Rig
from binocular_ego.ros.own_messages import rig_of
from binocular_ego.ros.pairing import Pairing
from binocular_ego.ros.stage_node import LATCHED, RELIABLE, StageNode

REPAIRED = "repaired"  # The stamp of the first frame after a repair.
CHECKPOINT = "last_motion"  # The last pose, for a restarted ego_motion. It is empty before the first.
CHECK_TRACKS = "Check that optical_flow runs in this namespace, and read its diagnostics."


class DownstreamNode(StageNode):
    def __init__(self, name: str, backlog: int | None = None) -> None:
        """A `backlog` of so many messages can wait for the rig. By default that is as many as a queue holds."""
        super().__init__(name)
        self.rig: Rig | None = None
        self._parts: dict[str, Any] = {"reported_frame": String()}  # The last message on each topic of the rig.
        self._early: deque[Callable[[Rig], None]] = deque(maxlen=backlog or self.settings.ros.queue_size)

    def start(self, rig: Rig) -> None:
        """Called for the first rig, and whenever it changes."""

    def follow_rig(self) -> None:
        for kind, topic in ((String, "reported_frame"), (msg.Calibration, "rig_calibration"), (msg.Rig, "rig")):
            self.input(kind, topic, LATCHED, partial(self._on_part, topic))

    def with_rig(self, job: Callable[[Rig], None]) -> None:
        """The first frames can overtake the rig, by seconds if a network has lost it once."""
        self._early.append(job)
        self.catch_up()

    def is_ready(self) -> bool:
        """Whether it has all that the first frame needs, besides the rig."""
        return True

    @property
    def is_holding_frames(self) -> bool:
        return bool(self._early)

    def catch_up(self) -> None:
        while self.rig and self._early and self.is_ready():
            self._early.popleft()(self.rig)

    def follow_frames(self, handle: Callable[[Rig, msg.Tracks, msg.Motion], None], limit: int) -> None:
        """Has the worker handle each frame's tracks together with its motion."""
        self.follow_rig()
        paired = self.health.watch("frames")

        def on_pair(tracks: msg.Tracks, motion: msg.Motion) -> None:
            paired.tick()
            self.worker.submit("frames", limit, partial(self.with_rig, lambda rig: handle(rig, tracks, motion)))

        pairing = Pairing(on_pair, 4 * self.settings.ros.queue_size)
        sources = (
            (msg.Tracks, "tracks", CHECK_TRACKS),
            (msg.Motion, "motion", "Check that ego_motion runs and is not paused."),
        )
        for index, (kind, topic, check) in enumerate(sources):
            stream = self.health.watch(topic, f"Nothing arrives on {self.resolve_topic_name(topic)}. {check}")

            def receive(message: Any, index: int = index, tick: Callable[[], None] = stream.tick) -> None:
                tick()
                pairing.add(index, stamp_of(message), message)

            self.listen(kind, topic, RELIABLE, receive)

    def problems(self) -> list[str]:
        problems = super().problems()
        streams = self.health.streams
        if not problems and self.rig is None and self.is_holding_frames:
            return [f"Nothing has arrived on {self.resolve_topic_name('rig')}. Play or record it with the tracks."]
        if not problems and "frames" in streams and streams["frames"].is_silent and streams["motion"].times:
            return ["The stamps of tracks and motion never pair. Check that both come from the same optical_flow."]
        return problems

    def _on_part(self, topic: str, message: Any) -> None:
        parts = self._parts | {topic: message}
        if "rig" in parts:
            rig = rig_of(parts["rig"], parts["reported_frame"].data, parts.get("rig_calibration"))
            is_same_name = topic == "reported_frame" and self.rig and self.rig.reported_frame == rig.reported_frame
            if parts != self._parts and not is_same_name:
                self.rig = rig
                self.start(rig)
        self._parts = parts
        self.catch_up()
