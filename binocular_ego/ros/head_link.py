"""A node's head, whose readings go out as joint states."""

from __future__ import annotations

from sensor_msgs.msg import JointState

from binocular_ego.hardware.head import HeadContext
from binocular_ego.hardware.head_thread import Goal, HeadThread
from binocular_ego.ros.stage_node import StageNode
from binocular_ego.ros.standard_messages import header
from binocular_ego.sensors.events import JointEvent


def link_head(node: StageNode, goal: Goal) -> HeadThread:
    output = node.output(JointState, node.settings.input.joints_topic or "joint_states")

    def publish(reading: JointEvent) -> None:
        stamped = header(reading.stamp, reading.frame)
        output.publish(JointState(header=stamped, name=list(reading.names), position=list(reading.positions)))

    context = HeadContext((), node.settings.head, lambda: int(node.get_clock().now().nanoseconds), node)
    return HeadThread(context, goal, publish, node.report)
