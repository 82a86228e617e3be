"""The bag_player node. Unlike `ros2 bag play` it waits until the graph listens, and it needs only pip."""

from __future__ import annotations

import time
from importlib import import_module
from pathlib import Path
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock

from binocular_ego.arrays import SECOND
from binocular_ego.errors import InputError
from binocular_ego.io.bag_file import Bag, open_bag_file
from binocular_ego.ros.graph import ESTIMATOR, played_topics
from binocular_ego.ros.parameters import declare
from binocular_ego.ros.stage_node import RELIABLE, StageNode
from binocular_ego.ros.standard_messages import time_message

_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_CLOCK_PERIOD = SECOND // 50
_DRAINING = 0.5


class BagPlayerNode(StageNode):
    def __init__(self) -> None:
        super().__init__("bag_player")
        self._path = Path(declare(self, "bag", "", "The bag to play."))
        self._rate = declare(self, "rate", 1.0, "How many times faster than it was recorded, from 0.01 to 100.")
        self._loop = declare(self, "loop", False, "Whether to start again at the end.")
        self._audience = declare(self, "wait_for", " ".join(ESTIMATOR), "Nodes that must run first.").split()
        if not 0.01 <= self._rate <= 100:
            raise InputError(f"The rate is {self._rate:g}. Make it a number from 0.01 to 100.")
        self._path, self._topics = played_topics(self._path, self.settings)
        self._clock_output = self.create_publisher(Clock, "/clock", RELIABLE)
        self.worker.submit("play", 1, self._play)

    def _play(self) -> None:
        try:
            with open_bag_file(self._path) as bag:
                outputs = {
                    c.topic: self._advertise(c.topic, c.msgtype) for c in bag.connections if c.topic in self._topics
                }
                self.await_audience(self._audience, next(iter(self._topics.values())))
                while self._play_once(bag, outputs) and self._loop:
                    pass
        except InputError as error:
            self.failure = error
        self.finished.wait(_DRAINING)
        self.finished.set()

    def _advertise(self, topic: str, type_name: str) -> Any:
        package, _, name = type_name.replace("tf/msg/tfMessage", "tf2_msgs/msg/TFMessage").split("/")
        qos = _LATCHED if topic.endswith(("tf_static", "robot_description")) else RELIABLE
        return self.create_publisher(getattr(import_module(f"{package}.msg"), name), self._topics[topic], qos)

    def _play_once(self, bag: Bag, outputs: dict[str, Any]) -> bool:
        began, first, ticked = time.monotonic(), None, 0
        for topic, recorded, data in bag.serialised(list(outputs)):
            first = recorded if first is None else first
            if self.finished.wait(max(began + (recorded - first) / SECOND / self._rate - time.monotonic(), 0)):
                return False
            if abs(recorded - ticked) >= _CLOCK_PERIOD:
                ticked = recorded
                self._clock_output.publish(Clock(clock=time_message(recorded)))
            outputs[topic].publish(data)
        return True
