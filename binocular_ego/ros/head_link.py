"""A node's thread that talks to the head, so that a slow device delays nothing else."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence

from sensor_msgs.msg import JointState

from binocular_ego.arrays import Array
from binocular_ego.hardware.backends import find_backend
from binocular_ego.hardware.head import Head, HeadContext
from binocular_ego.hardware.supervisor import Supervisor
from binocular_ego.rig.tree import Joint
from binocular_ego.ros.stage_node import StageNode
from binocular_ego.ros.standard_messages import header


class HeadLink:
    """`goal` gives the angles for a time, or None to stop the head."""

    def __init__(self, node: StageNode, goal: Callable[[int, Head], Array | None]) -> None:
        self._node, self._goal = node, goal
        self._backend = find_backend(node.settings.head.backend)
        self._joints: Sequence[Joint] = ()
        self._readings = node.output(JointState, node.settings.input.joints_topic or "joint_states")
        self._supervisor = Supervisor(
            lambda: self._backend(HeadContext(self._joints, node.settings.head, self._now, node))
        )
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def problems(self) -> list[str]:
        return [self._supervisor.problem] if self._supervisor.problem else []

    def drive(self, joints: Sequence[Joint]) -> None:
        self._joints = joints

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(5.0)

    def _now(self) -> int:
        return int(self._node.get_clock().now().nanoseconds)

    def _run(self) -> None:
        due, opened = time.monotonic(), self._joints
        while not self._stopping.wait(max(due - time.monotonic(), 0.001)):
            due = time.monotonic() + 1 / self._node.settings.head.rate
            if opened != self._joints:
                self._supervisor.close()
                opened = self._joints
            if opened:
                self._step()
        self._supervisor.close()

    def _step(self) -> None:
        head, goal = self._supervisor.head, None
        try:
            goal = self._goal(self._now(), head) if head else None
        except Exception as error:  # The head is stopped below.
            self._node.report(error)
        for reading in self._supervisor.step(goal):
            if self._supervisor.head and not self._supervisor.head.publishes_joints:
                message = JointState(
                    header=header(reading.stamp, reading.frame),
                    name=list(reading.names),
                    position=list(reading.positions),
                )
                self._readings.publish(message)
