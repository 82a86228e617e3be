"""A node that stands in for a rig, for as long as its recording or its route lasts."""

from __future__ import annotations

from rosgraph_msgs.msg import Clock
from std_msgs.msg import Empty

from binocular_ego.ros.graph import ESTIMATOR
from binocular_ego.ros.parameters import declare
from binocular_ego.ros.stage_node import END_OF_INPUT, RELIABLE, StageNode
from binocular_ego.ros.standard_messages import time_message

_DRAINING = 0.5


class SourceNode(StageNode):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._audience = declare(self, "wait_for", " ".join(ESTIMATOR), "Nodes that must run first.").split()
        self._clock_output = self.create_publisher(Clock, "/clock", RELIABLE)
        self._end = self.create_publisher(Empty, END_OF_INPUT, RELIABLE)

    def await_audience(self, topic: str) -> None:
        """Blocks until each node that it waits for listens to the topic or to the tracks."""
        topics = (topic, self.resolve_topic_name("tracks"))
        while not self.finished.wait(0.1):
            listening = {end.node_name for name in topics for end in self.get_subscriptions_info_by_topic(name)}
            if set(self._audience) <= listening:
                break
        self.finished.wait(1.0)  # Discovery finishes at each end in its own time.

    def tick(self, stamp: int) -> None:
        self._clock_output.publish(Clock(clock=time_message(stamp)))

    def announce_end(self) -> None:
        """So that no node blames a driver for the silence."""
        if not self.finished.is_set():
            self._end.publish(Empty())
            self.finished.wait(_DRAINING)
